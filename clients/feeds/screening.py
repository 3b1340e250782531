"""Keeps a feed's faults out of a world, and turns what detectors say into reports of links."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from unicodedata import normalize

from clients.feeds.faults import Faults
from clients.feeds.lanes import Lanes, Station
from sim_core.formats.detectors.pieces import Piece, Reading
from sim_core.formats.tables import quoted
from sim_core.network import Network
from stm_server.protocol.calls import Report
from stm_server.protocol.times import SKEW_S, YEAR_S, WorldClock

QUANTITIES = ("flow", "speed")


class Stations:
    """Where each detector's readings go. A name that is no detector's may be a link's."""

    def __init__(self, network: Network | None) -> None:
        self.links = network.link if network else None
        on_link = defaultdict(list)
        for detector in network.detectors if network else ():
            on_link[detector.link].append(detector.id)
        self.placed = {name: Station(link, tuple(names)) for link, names in on_link.items() for name in names}

    def is_link(self, name: str) -> bool:
        """Without a network, anything may be."""
        return self.links is None or name in self.links

    def of(self, name: str) -> Station | None:
        return self.placed.get(name) or (Station(name, (name,)) if self.is_link(name) else None)

    def spelled(self, name: str) -> str:
        """As the scenario has it, since an accented letter may be one character or two."""
        forms = () if name.isascii() else (normalize("NFC", name), normalize("NFD", name))
        return next((form for form in forms if form in self.placed and name not in self.placed), name)


def in_world_time(piece: Piece, clock: WorldClock | None, now_s: float) -> Iterator[Reading]:
    """A world without an origin counts from the piece's first midnight."""
    shift_s = clock.seconds(piece.origin, now_s) if clock and piece.origin else 0.0
    for reading in piece.readings:
        if clock and not piece.origin:
            shift_s = clock.unless_unix(reading.start_s, now_s) - reading.start_s
        start_s, end_s = round(reading.start_s + shift_s, 3), round(reading.end_s + shift_s, 3)
        yield reading._replace(start_s=start_s, end_s=end_s)


@dataclass
class Screen:
    stations: Stations
    clock: WorldClock | None
    is_live: bool
    """A world whose clock is set by hand takes counts ahead of it, since they may have been loaded before a replay."""
    watched: Collection[str] = ()
    """Variables that are wanted though they name no link."""
    lanes: Lanes = field(default_factory=Lanes)
    ignores_unknown: bool = False

    def reports(self, reports: Sequence[Report], now_s: float, faults: Faults) -> tuple[list[Report], list[Reading]]:
        """Those that can be posted as they are, and those that name a detector in place of a link, as readings."""
        kept, readings = [], []
        ahead = {_place(report) for report in reports if report.count is not None and self._is_ahead(report.end, now_s)}
        for report in reports:
            quantity, _, name = report.variable.partition(":")
            is_traffic = quantity in QUANTITIES
            if ahead and _place(report) in ahead and (report.count is not None or quantity == "speed"):
                faults.add("future", self._ahead(report.variable, report.end or 0.0, now_s))
            elif is_traffic and report.value is not None and report.value < 0:
                example = f"{quoted(report.variable)} was {report.value:g}"
                faults.add("impossible", f"A negative speed or flow is taken as missing: {example}.")
            elif not is_traffic or self.stations.is_link(name) or report.variable in self.watched:
                kept.append(report)
            elif name in self.stations.placed and (reading := _as_reading(report, now_s)):
                readings.append(reading)
            else:
                self._unknown(name, faults)
        return kept, readings

    def placed(self, readings: Iterable[Reading], now_s: float, faults: Faults) -> Iterator[tuple[Station, Reading]]:
        """The readings that may be added to `lanes`."""
        for reading in readings:
            if (name := self.stations.spelled(reading.detector)) != reading.detector:
                reading = reading._replace(detector=name)
            if (station := self.stations.of(reading.detector)) is None:
                self._unknown(reading.detector, faults)
            elif self._is_ahead(reading.end_s, now_s):
                faults.add("future", self._ahead(reading.detector, reading.end_s, now_s))
            else:
                yield station, reading

    def _is_ahead(self, end_s: float | None, now_s: float) -> bool:
        return (end_s or 0.0) > now_s + (SKEW_S if self.is_live else YEAR_S if now_s else math.inf)

    def _ahead(self, name: str, end_s: float, now_s: float) -> str:
        end, now = ((self.clock and self.clock.iso(round(time_s))) or f"{time_s:.0f} s" for time_s in (end_s, now_s))
        return (
            f"Counts dated in the future are left out: one of {quoted(name)} ends at {end}, and it is {now}. "
            "Check the feed's clock and time zone, and whether its times are the ends of their intervals."
        )

    def _unknown(self, name: str, faults: Faults) -> None:
        if not self.ignores_unknown:
            faults.add(
                "unknown", f"Readings are left out if the scenario has no such detector or link: {quoted(name)}."
            )


def _place(report: Report) -> tuple[str, float | None, float | None]:
    """A speed shares it with the count that it was measured with."""
    return report.variable.partition(":")[2] or report.variable, report.start, report.end


def _as_reading(report: Report, now_s: float) -> Reading | None:
    quantity, _, detector = report.variable.partition(":")
    start_s, amount = (
        now_s if report.start is None else report.start,
        report.count if quantity == "flow" else report.value,
    )
    if amount is None or report.end is None or report.end <= start_s:
        return None
    count, speed_kmh = (amount, math.nan) if quantity == "flow" else (math.nan, amount)
    return Reading(detector, "", start_s, report.end, count, speed_kmh)
