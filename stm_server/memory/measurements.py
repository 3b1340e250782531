"""The measurements of one variable."""

import math
from dataclasses import dataclass, field

from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.protocol.replies import Measurement

HOUR = 3600.0
"""A count is read as a rate per this many seconds."""
MEMORY_S = 3 * HOUR
"""How long measurements stay in the memory, though they can no longer roll anything back."""

Slot = tuple[bool, float, float | None, str | None]
"""Whether it is a count, its start, its end and its linked memory. A later report for the same slot is a correction."""


def slot_of(measurement: Measurement) -> Slot:
    return measurement.count is not None, measurement.start, measurement.end, measurement.memory


def end_of(measurement: Measurement) -> float:
    return math.inf if measurement.end is None else measurement.end


def _rank(measurement: Measurement) -> tuple[float, ...]:
    """Posts to several memories arrive in no common order, so all put them in this one."""
    return measurement.start, measurement.revision, end_of(measurement), measurement.value or measurement.count or 0


@dataclass(slots=True)
class Measurements:
    posted: dict[Slot, Measurement] = field(default_factory=dict)
    """In the order of posting. Where two of one kind overlap, the later one shows."""
    values: Timeline[Reading] = field(default_factory=Timeline)
    counts: Timeline[Reading] = field(default_factory=Timeline)
    _mixed: bool = False
    """They were posted to more than one memory."""

    def __post_init__(self) -> None:
        self._mixed = len({slot[3] for slot in self.posted}) > 1

    def add(self, measurement: Measurement) -> None:
        self.posted.pop(slot_of(measurement), None)
        last = next(reversed(self.posted.values()), measurement)
        self.posted[slot_of(measurement)] = measurement
        if last.memory != measurement.memory or (self._mixed and _rank(measurement) < _rank(last)):
            self._mixed, self.posted = True, dict(sorted(self.posted.items(), key=lambda item: _rank(item[1])))
            self._show_all()
        else:
            self._show(measurement)

    def remove(self, measurement: Measurement) -> None:
        del self.posted[slot_of(measurement)]
        self.__post_init__()
        self._show_all()

    def forget(self, before: float) -> list[int]:
        """Drop those that are over by then, and return their ids."""
        over = [old for old in self.posted.values() if end_of(old) <= before]
        # An open-ended value is over once a later one that began by then has replaced it.
        held = [old for old in self.posted.values() if old.end is None and old.start <= before]
        over += held[:-1]
        for old in over:
            del self.posted[slot_of(old)]
        if self._mixed:
            self.__post_init__()
        self.values.forget(before)
        self.counts.forget(before)
        return [old.id for old in over]

    def _show_all(self) -> None:
        self.values, self.counts = Timeline(), Timeline()
        for measurement in self.posted.values():
            self._show(measurement)

    def _show(self, measurement: Measurement) -> None:
        start, end = measurement.start, end_of(measurement)
        if measurement.count is not None:
            self.counts.assign(start, end, Reading(measurement.count * HOUR / (end - start), "count"))
        elif measurement.value is not None:
            self.values.assign(start, end, Reading(measurement.value, "value"))
