"""Reads an uploaded detector file."""

from collections.abc import Mapping

from sim_core.errors import InputError
from sim_core.formats.detectors.arrival import Arrival
from sim_core.formats.detectors.pieces import Piece, read_piece
from sim_core.formats.detectors.reader import opener
from sim_core.formats.read_options import ReadOptions
from stm_server.protocol.errors import InvalidError
from stm_server.protocol.settings import Settings
from stm_server.protocol.times import WorldClock

_MOST_BYTES = 32 * 2**20
"""Unpacked. That holds the most measurements that one call takes, in the wordiest layout."""


def read_upload(body: bytes, query: Mapping[str, str], settings: Settings, now_s: float = 0.0) -> Piece:
    """The query holds reading options. Times without an offset are the world's local ones."""
    options, name = ReadOptions.model_validate({"timezone": settings.timezone, **query}), "the upload"
    clock = WorldClock.of(settings) if settings.timezone else None
    arrival = Arrival(clock.origin.timestamp() + now_s if clock else None)
    try:
        return read_piece(opener(body, name, _MOST_BYTES, options), name, options, arrival)
    except InputError as error:
        raise InvalidError(str(error)) from None
