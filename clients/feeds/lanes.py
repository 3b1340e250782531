"""Sums the lanes and the detectors of a link, whenever and in whatever order their readings come."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from clients.feeds.faults import Faults
from sim_core.formats.detectors.measurements import sum_parts
from sim_core.formats.detectors.pieces import Reading
from sim_core.formats.tables import quoted
from stm_server.protocol.calls import Report

_KEPT_S = 3 * 3600
_MOST_KEPT = 200_000
"""How long, and of how many intervals, the parts are kept for one that is late or corrected."""
_PATIENCE_S = 120.0
"""A part is overdue after this long, or two intervals if that is longer."""


class Station(NamedTuple):
    """The detectors that together count a link."""

    link: str
    detectors: tuple[str, ...]


class _Slot(NamedTuple):
    station: Station
    start_s: float
    end_s: float


@dataclass(slots=True)
class _Parts:
    since_s: float
    values: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
    """The count and the speed, by detector and lane."""


class Lanes:
    """A sum is given once it has a count from every lane that its detectors have ever reported."""

    def __init__(self, saved: Any = None) -> None:
        self._known: dict[str, set[str]] = {}
        self._parts: dict[_Slot, _Parts] = {}
        """Oldest first."""
        self._waiting: dict[_Slot, bool] = {}
        """Those that lack a part, and whether that has been named as a fault."""
        if saved:
            self._known = {detector: set(lanes) for detector, lanes in saved["known"].items()}
            for link, detectors, start_s, end_s, since_s, named, values in saved["waiting"]:
                slot = _Slot(Station(link, tuple(detectors)), start_s, end_s)
                self._parts[slot] = _Parts(since_s, {(a, b): (count, kmh) for a, b, count, kmh in values})
                self._waiting[slot] = named

    def saved(self) -> Any:
        """As JSON, what cannot be had from the server: the lanes, and the parts that wait."""
        waiting = [
            [*slot.station, *slot[1:], parts.since_s, named, [(*part, *value) for part, value in parts.values.items()]]
            for slot, named in self._waiting.items()
            for parts in [self._parts[slot]]
        ]
        return {"known": {detector: sorted(lanes) for detector, lanes in self._known.items()}, "waiting": waiting}

    def add(self, readings: Iterable[tuple[Station, Reading]], now_s: float) -> tuple[list[Report], list[str]]:
        """The sums that are now whole, and a phrase for each of the others that says what it lacks."""
        reports, touched, lacking = list[Report](), dict[_Slot, None](), []
        for station, (detector, lane, start_s, end_s, *values) in readings:
            slot = _Slot(station, start_s, end_s)
            if not (lane or station.detectors[1:] or detector in self._known):
                reports += _reports(slot, *values)
                continue
            self._known.setdefault(detector, set()).add(lane)
            parts = self._parts.setdefault(slot, _Parts(now_s)).values
            old = parts.get((detector, lane), values)
            count, speed_kmh = (was if math.isnan(new) else new for was, new in zip(old, values, strict=True))
            parts[detector, lane], touched[slot] = (count, speed_kmh), None
        for slot in touched:
            if lack := self._lack(slot):
                self._waiting.setdefault(slot, False)
                lacking.append(lack)
            else:
                self._waiting.pop(slot, None)
                reports += _reports(slot, *sum_parts([self._parts[slot].values[part] for part in self._needed(slot)]))
        return reports, lacking

    def review(self, now_s: float, faults: Faults) -> None:
        """Name the sums that have waited too long, and forget the oldest parts."""
        for slot, named in self._waiting.items():
            if not named and now_s - self._parts[slot].since_s > max(_PATIENCE_S, 2 * (slot.end_s - slot.start_s)):
                self._waiting[slot] = True
                faults.add("lanes", f"A link has no count while one of its lanes has none: {self._lack(slot)}.")
        old: list[_Slot] = []
        for slot, parts in self._parts.items():
            if parts.since_s > now_s - _KEPT_S and len(self._parts) - len(old) <= _MOST_KEPT:
                break
            old.append(slot)
        for slot in old:
            del self._parts[slot]
            self._waiting.pop(slot, None)

    def _needed(self, slot: _Slot) -> Iterator[tuple[str, str]]:
        """A detector's own total stands for its lanes."""
        for detector in slot.station.detectors:
            lanes = self._known.get(detector, set()) - {""}
            has_total = not math.isnan(self._parts[slot].values.get((detector, ""), (math.nan,))[0])
            yield from ((detector, lane) for lane in (sorted(lanes) if lanes and not has_total else [""]))

    def _lack(self, slot: _Slot) -> str | None:
        values = self._parts[slot].values
        for detector, lane in self._needed(slot):
            if math.isnan(values.get((detector, lane), (math.nan,))[0]):
                return f"{quoted(slot.station.link)} lacks {f'lane {quoted(lane)} of ' * bool(lane)}{quoted(detector)}"
        return None


def _reports(slot: _Slot, count: float, speed_kmh: float) -> Iterator[Report]:
    return link_reports(slot.station.link, slot.start_s, slot.end_s, count, speed_kmh)


def link_reports(link: str, start_s: float, end_s: float, count: float, speed_kmh: float) -> Iterator[Report]:
    """What is missing is left out."""
    if not math.isnan(count):
        yield Report(variable=f"flow:{link}", count=count, start=start_s, end=end_s)
    if not math.isnan(speed_kmh):
        yield Report(variable=f"speed:{link}", value=speed_kmh, start=start_s, end=end_s)
