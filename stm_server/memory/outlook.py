"""What a variable's measurements say about its future."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from stm_server.memory.changes import dispersion, dispersion_over, find_change
from stm_server.memory.measurements import HOUR, Measurements
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.protocol.settings import Profile, Trend

MEMORY_S = 3 * HOUR
"""How long measurements stay in the memory after they can no longer roll anything back."""
FRESH_S = HOUR
"""Older measurements say nothing of the present level."""
_ENOUGH = 1000
"""This many counted arrivals fix a level to 3%. Older ones would only make it lag."""
_PROFILE_WORTH_S = 2 * HOUR
"""Until a change is found, the usual profile counts as much as this long a measurement."""
_WORTH_TELLING = 0.25
"""A level stands until it is off by this many standard errors, which spares most counts the judging of all readers."""


def mean_of(profile: Profile | None, start: float, end: float) -> float:
    """The mean of a profile over [start, end). No profile is zero."""
    if profile is None:
        return 0.0
    starts, values, period = profile.starts, profile.values, profile.period
    if len(values) == 1:
        return values[0]
    span = end - start
    if period:
        start, span = start % period, min(span, period)
    i = max(bisect_right(starts, start) - 1, 0)
    total, left = 0.0, span
    while True:
        width = (starts[i + 1] if i + 1 < len(starts) else period or math.inf) - start
        if width >= left:
            return values[i] if left == span else (total + values[i] * left) / span
        total, left, i = total + values[i] * width, left - width, (i + 1) % len(starts)
        start = starts[i]


class Sample(NamedTuple):
    """A measurement that has ended, beside the usual profile."""

    start: float
    end: float
    value: float
    usual: float


_END = attrgetter("end")


@dataclass(slots=True)
class Outlook:
    """The usual profile plus an offset: the level since the last change, or a trend's forecast."""

    samples: list[Sample] = field(default_factory=list)
    """Oldest first, and empty unless the newest is fresh."""
    counted: bool = False
    dispersion: float = 1.0
    changed_at: float = -math.inf
    level: float = 0.0
    error: float = 0.0
    offsets: list[float] = field(default_factory=list)
    """A trend's forecast for each `step` after the newest sample."""
    step: float = 0.0
    _anomalies: dict[float, float] = field(default_factory=dict)

    def over(self, start: float, end: float, usual: Profile | None) -> Reading | None:
        if not self.samples or end <= self.samples[0].start:
            return Reading(mean_of(usual, start, end), "outlook") if usual else None
        offset = self.level
        if self.offsets:
            ahead = ((start + end) / 2 - self.samples[-1].end) // self.step
            offset = self.offsets[int(min(max(ahead, 0), len(self.offsets) - 1))]
        value = mean_of(usual, start, end) + offset
        return Reading(max(value, 0.0) if self.counted else value, "outlook", self.error)

    def gather(self, measured: Measurements, usual: Profile | None, changed_from: float, now: float) -> None:
        """Take in the measurements that have ended by now. Those still to come are events, not evidence."""
        counted_to, stated_to = (_last_end(line, now) for line in (measured.counts, measured.values))
        counted, oldest = counted_to > stated_to, now - MEMORY_S
        if max(counted_to, stated_to) < now - FRESH_S:
            self.samples = []
        else:
            known = self.samples if counted == self.counted else []
            kept = known[bisect_right(known, oldest, key=_END) : bisect_left(known, changed_from, key=_END)]
            line = measured.counts if counted else measured.values
            pieces = line.overlapping(kept[-1].end if kept else oldest, now)
            self.samples = kept + [Sample(a, b, item.value, mean_of(usual, a, b)) for a, b, item in pieces if b <= now]
        self.counted = counted
        self._anomalies.clear()
        self.dispersion = dispersion([(s.end - s.start) * s.value / HOUR for s in self.samples[-180:]])

    def follow_level(self, *, has_usual: bool, evidence: float, floor: float) -> float | None:
        """Refine the level. Returns the time of a change, if the newest counts prove one."""
        self.offsets = []
        if not self.counted or not self.samples:
            self.level = self.samples[-1].value - self.samples[-1].usual if self.samples else 0.0
            self.error = 0.0
            return None
        since = [sample for sample in reversed(self.samples) if sample.start >= self.changed_at]
        rows = ((s.start, s.end, s.value, s.usual + self.level) for s in since)
        change = find_change(rows, evidence=evidence, floor=floor, dispersion=self.dispersion)
        if change:
            self.changed_at = change.time
        level, error = self._measure_level(_PROFILE_WORTH_S if has_usual and self.changed_at == -math.inf else 0.0)
        if (
            change
            or not 0.8 < error / (self.error or math.inf) < 1.25
            or abs(level - self.level) > _WORTH_TELLING * error
        ):
            self.level, self.error = level, error
        return change.time if change else None

    def _measure_level(self, profile_worth_s: float) -> tuple[float, float]:
        newest = self.samples[-1]
        seconds = count = excess = 0.0
        for start, end, value, usual in reversed(self.samples):
            if seconds and (start < self.changed_at or seconds >= FRESH_S or count >= _ENOUGH):
                break
            seconds += end - start
            count += value * (end - start) / HOUR
            excess += (value - usual) * (end - start)
        worth = seconds + profile_worth_s * max(1 - count / _ENOUGH, 0.0)
        variance = max(count, 1.0) * dispersion_over(seconds, newest.end - newest.start, self.dispersion)
        return excess / worth, math.sqrt(variance) * HOUR / worth

    def anomaly(self, smoothing: float) -> float:
        """How far the samples have been from the usual profile, exponentially smoothed."""
        if smoothing not in self._anomalies:
            smoothed = 0.0
            for sample in self.samples:
                smoothed += smoothing * (sample.value - sample.usual - smoothed)
            self._anomalies[smoothing] = smoothed
        return self._anomalies[smoothing]

    def follow_trend(self, trend: Trend, usual: Profile | None, outlook_of: Callable[[str], "Outlook | None"]) -> None:
        """Forecast the offsets from this variable's samples and those of the trend's other variables."""
        if not self.samples:
            return
        newest = self.samples[-1]

        def current(variable: str) -> "Outlook | None":
            other = outlook_of(variable)
            return other if other and other.samples and other.samples[-1].end >= newest.start else None

        # A variable that has not reported is taken to be as far from usual as this one.
        terms = [(current(term.variable) or self).anomaly(term.smoothing) for term in trend.terms]
        share = 0.0
        if trend.gate and (gate := current(trend.gate.variable)):
            share = min(max((trend.gate.high - gate.samples[-1].value) / (trend.gate.high - trend.gate.low), 0), 1)
        self.step, self.offsets, self.error = trend.step, [], 0.0
        for ahead, rows in enumerate(zip(*trend.weights, strict=True)):
            start = newest.end + ahead * trend.step
            features = (*terms, mean_of(usual, start, start + trend.step) - newest.usual)
            first, second = (sum(w * x for w, x in zip(row, features, strict=True)) for row in rows)
            self.offsets.append(first + share * (second - first))


def _last_end(line: Timeline[Reading], now: float) -> float:
    ended = bisect_right(line.ends, now)
    return line.ends[ended - 1] if ended else -math.inf
