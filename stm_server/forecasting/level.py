"""How far a variable has been from its usual profile since its last change.

Each measurement carries what it and those before it imply. So when one is corrected, taken back or comes late, the
level is worked out again from there, and ends where it would have if they had all been right and on time.
"""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from stm_server.forecasting.profiles import mean_of
from stm_server.memory.changes import dispersion, dispersion_over, find_change
from stm_server.memory.measurements import HOUR, MEMORY_S
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import Variable
from stm_server.protocol.settings import Profile

FRESH_S = HOUR
"""Older measurements say nothing of the present level."""
_ENOUGH = 1000
"""This many counted arrivals fix a level to 3%. Older ones would only make it lag."""
_PROFILE_WORTH_S = 2 * HOUR
"""Until a change is found, the usual profile counts as much as this long a measurement."""
_WORTH_TELLING = 0.25
"""A level stands until it, or its standard error, is off by this share of that error. That spares most counts the
judging of all readers."""
_DISPERSED = 180
"""The counts from which their dispersion is estimated, which fix it to about a tenth."""


class Sample(NamedTuple):
    """A measurement that has ended, beside the usual profile, and the level as it then stood."""

    start: float
    end: float
    value: float
    usual: float
    level: float = 0.0
    error: float = 0.0
    changed_at: float = -math.inf
    dispersion: float = 1.0

    @property
    def arrivals(self) -> float:
        return (self.end - self.start) * self.value / HOUR


class News(NamedTuple):
    revised_from: float
    """The samples that ended by then are as they were."""
    change: float | None
    """The time of a change, if new counts prove one."""


END = attrgetter("end")
_NO_SAMPLE = Sample(-math.inf, -math.inf, 0.0, 0.0)


@dataclass(slots=True)
class Level:
    samples: list[Sample] = field(default_factory=list)
    """Oldest first."""
    forgotten: Sample = _NO_SAMPLE
    """The last one before those."""
    counted: bool = False
    fresh: bool = False

    @property
    def newest(self) -> Sample | None:
        return self.samples[-1] if self.fresh else None

    def until(self, time: float) -> list[Sample]:
        """The samples that had ended by then, unless none of them was fresh."""
        ended = self.samples[: bisect_right(self.samples, time, key=END)]
        return ended if ended and ended[-1].end >= time - FRESH_S else []

    def follow(
        self, variable: Variable, usual: Profile | None, evidence: float, changed_from: float, now: float
    ) -> News:
        """Take in the measurements that have ended by now. Those still to come are events, not evidence."""
        before, measured = self.samples[-1] if self.samples else self.forgotten, variable.measured
        lines = (measured.counts, measured.values) if measured else (Timeline[Reading](), Timeline[Reading]())
        counted_to, stated_to = (_last_end(line, now) for line in lines)
        counted, oldest = counted_to > stated_to, now - MEMORY_S
        known = self.samples if counted == self.counted else []
        revised_from = changed_from if counted == self.counted else -math.inf
        first, last = bisect_right(known, oldest, key=END), bisect_left(known, changed_from, key=END)
        self.forgotten = known[first - 1] if first else self.forgotten
        self.counted, self.fresh = counted, max(counted_to, stated_to) >= now - FRESH_S
        self.samples, unchanged = known[first:last], iter(known[max(first, last) :])
        change = None
        for a, b, item in lines[not counted].overlapping(self.samples[-1].end if self.samples else oldest, now):
            if b <= now:
                sample, old = Sample(a, b, item.value, mean_of(usual, a, b)), next(unchanged, _NO_SAMPLE)
                if old[:4] == sample[:4] and changed_from > -math.inf:
                    self.samples.append(old)
                else:
                    unchanged, revised_from = iter(()), min(revised_from, a)
                    change = self._add(sample, usual is not None, evidence, variable.tolerance(sample.value))
        if self.samples and self.samples[-1].changed_at > before.changed_at:
            return News(revised_from, self.samples[-1].changed_at)
        return News(revised_from, change if self.samples and self.samples[-1].end > before.end else None)

    def _add(self, sample: Sample, has_usual: bool, evidence: float, floor: float) -> float | None:
        last = self.samples[-1] if self.samples else self.forgotten
        level, error = (last.level, last.error) if last.end >= sample.end - FRESH_S else (0.0, 0.0)
        self.samples.append(sample)
        if not self.counted:
            self.samples[-1] = sample._replace(level=sample.value - sample.usual, changed_at=last.changed_at)
            return None
        scatter = dispersion([s.arrivals for s in self.samples[-_DISPERSED:]])
        rows = (
            (s.start, s.end, s.value, s.usual + level) for s in reversed(self.samples) if s.start >= last.changed_at
        )
        change = find_change(rows, evidence=evidence, floor=floor, dispersion=scatter)
        changed_at = change.time if change else last.changed_at
        worth_s = _PROFILE_WORTH_S if has_usual and changed_at == -math.inf else 0.0
        new_level, new_error = self._measure(changed_at, worth_s, scatter)
        ratio = new_error / (error or math.inf)
        as_sure = 1 / (1 + _WORTH_TELLING) < ratio < 1 + _WORTH_TELLING
        if change or not as_sure or abs(new_level - level) > _WORTH_TELLING * new_error:
            level, error = new_level, new_error
        self.samples[-1] = sample._replace(level=level, error=error, changed_at=changed_at, dispersion=scatter)
        return change.time if change else None

    def _measure(self, changed_at: float, profile_worth_s: float, scatter: float) -> tuple[float, float]:
        """The level and its standard error."""
        newest = self.samples[-1]
        seconds = count = excess = 0.0
        for start, end, value, usual, *_ in reversed(self.samples):
            if seconds and (start < changed_at or seconds >= FRESH_S or count >= _ENOUGH):
                break
            seconds += end - start
            count += value * (end - start) / HOUR
            excess += (value - usual) * (end - start)
        worth = seconds + profile_worth_s * max(1 - count / _ENOUGH, 0.0)
        variance = max(count, 1.0) * dispersion_over(seconds, newest.end - newest.start, scatter)
        return excess / worth, math.sqrt(variance) * HOUR / worth


def _last_end(line: Timeline[Reading], now: float) -> float:
    ended = bisect_right(line.ends, now)
    return line.ends[ended - 1] if ended else -math.inf
