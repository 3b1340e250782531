"""Turns an uploaded detector file into reports."""

from collections.abc import Mapping
from datetime import datetime

from pydantic import ValidationError

from sim_core.errors import InputError
from sim_core.formats.read_options import ReadOptions
from stm_server.protocol.calls import Report
from stm_server.protocol.errors import InvalidError
from stm_server.protocol.settings import Settings

_MOST_BYTES = 32 * 2**20
"""Unpacked. That holds the most measurements that one call takes, in the wordiest layout."""


def read_upload(body: bytes, query: Mapping[str, str], settings: Settings) -> list[Report]:
    """The query holds reading options. In a world without a network, a detector is taken to be named for its link."""
    # Imported here, so that a server starts without NumPy.
    from clients.feeds.realities import reports_of
    from clients.traffic.document import TrafficDocument
    from sim_core.formats.detectors import read_measurements

    try:
        network = TrafficDocument.model_validate(settings.document).network
    except ValidationError:
        network = None
    try:
        found = read_measurements(
            body, ReadOptions.model_validate(dict(query)), name="the upload", max_bytes=_MOST_BYTES
        )
        if network:
            link_of = {detector.id: detector.link for detector in network.detectors}
            link_of |= {name: name for name in found.detectors if name not in link_of and name in network.link}
            found = found.by_link(link_of)
    except InputError as error:
        raise InvalidError(str(error)) from None
    return list(reports_of(found, range(len(found.start_s)), shift_s=_seconds_between(settings.origin, found.origin)))


def _seconds_between(world: datetime | None, file: datetime | None) -> float:
    """A world without an origin counts from the file's first midnight. Without a zone, both keep the same clock."""
    if not (world and file):
        return 0.0
    if world.tzinfo and file.tzinfo:
        return file.timestamp() - world.timestamp()
    return (file.replace(tzinfo=None) - world.replace(tzinfo=None)).total_seconds()
