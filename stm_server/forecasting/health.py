"""Finds sensors that are stuck, dead or implausible."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Literal, NamedTuple

from stm_server.forecasting.level import END, Sample
from stm_server.forecasting.outlook import Outlook
from stm_server.memory.measurements import HOUR, MEMORY_S
from stm_server.protocol.settings import COMPARED_LEAST, COMPARED_S, UNDERCOUNT

_PROBATION_S = 24 * HOUR
"""Undercounting comes and goes, so a sensor that has done it stays distrusted for this long."""
_STUCK_S = 1800.0
_STUCK_ODDS = 1e-9
_DEAD_S = 900.0
_DEAD_MISSED = 60
"""Arrivals that were expected while it counted none."""


class Fault(NamedTuple):
    status: Literal["stuck", "dead", "implausible"]
    reason: str
    until: float = -math.inf
    """It stands until then, even if the measurements look right again."""


class Finding(NamedTuple):
    """What the measurements that had ended by a time said of their sensor."""

    time: float
    fault: Fault | None


@dataclass(slots=True)
class Sensor:
    findings: list[Finding] = field(default_factory=list)
    """The recent changes of verdict, so that one can be undone with the measurement that led to it."""

    # Derived.
    variables: list[str] = field(default_factory=list)
    suspect: Fault | None = None
    fault: Fault | None = None

    def examine(self, outlook_of: Callable[[str], Outlook], changed_from: float, now: float) -> None:
        """Judge again every measurement that ended after `changed_from`."""
        levels = [outlook_of(name).level for name in self.variables]
        ends = {s.end for own in levels for s in own.samples[bisect_right(own.samples, changed_from, key=END) :]}
        forgotten = max(sum(finding.time <= now - MEMORY_S for finding in self.findings) - 1, 0)
        changed_from = max(changed_from, now - MEMORY_S)
        self.findings = [finding for finding in self.findings[forgotten:] if finding.time <= changed_from]
        fault = self.findings[-1].fault if self.findings else None
        for time in sorted(ends):
            found = next(filter(None, (_find_fault(name, outlook_of, time) for name in self.variables)), None)
            lasts = fault and fault.until > max(time, found.until if found else time)
            if not lasts and found != fault:
                self.findings.append(Finding(time, fault := found))
        over = fault and fault.until <= now and not any(level.fresh for level in levels)
        self.fault = self.suspect or (None if over else fault)


def _find_fault(name: str, outlook_of: Callable[[str], Outlook], time: float) -> Fault | None:
    """What is wrong with a variable's newest measurements as of that time, if anything."""
    outlook = outlook_of(name)
    if not (samples := outlook.level.until(time)):
        return None
    newest, maximum = samples[-1], outlook.prior.maximum
    if maximum is not None and newest.value > maximum:
        reason = f"{name} was {newest.value:.0f}, above the possible {maximum:.0f}"
        return Fault("implausible", reason, newest.end + _STUCK_S)
    if not outlook.level.counted:
        return None
    others = [own for other in outlook.prior.neighbours if (own := outlook_of(other).level.until(time))]
    run = list(takewhile(lambda sample: sample.value == newest.value, reversed(samples)))
    if newest.value:
        return _stuck(run) or _undercounting(samples, others)
    return _dead(run, samples, others)


def _count(samples: Sequence[Sample], since: float = -math.inf) -> float:
    return sum(s.arrivals for s in samples if s.start >= since)


def _rate(samples: Sequence[Sample], since: float) -> float:
    seconds = sum(s.end - s.start for s in samples if s.start >= since)
    return _count(samples, since) * HOUR / seconds if seconds else 0.0


def _stuck(run: Sequence[Sample]) -> Fault | None:
    seconds, count = run[0].end - run[-1].start, run[0].arrivals
    # No Poisson count repeats with better odds than that of its own mode.
    log_odds = (len(run) - 1) * (count * math.log(count) - count - math.lgamma(count + 1))
    if seconds < _STUCK_S or log_odds > math.log(_STUCK_ODDS):
        return None
    return Fault("stuck", f"it has counted exactly {count:.0f} in each of the last {len(run)} intervals")


def _dead(run: Sequence[Sample], samples: Sequence[Sample], others: Sequence[Sequence[Sample]]) -> Fault | None:
    since, seconds = run[-1].start, run[0].end - run[-1].start
    if others:
        # If a neighbour counts nothing either, the road is closed and the sensor is right.
        expected = min(_count(other, since) for other in others)
    elif any(sample.usual for sample in samples):
        expected = sum((s.end - s.start) * s.usual / HOUR for s in run)
    else:
        expected = _rate(samples[: -len(run)], since - _DEAD_S) * seconds / HOUR
    if seconds < _DEAD_S or expected < _DEAD_MISSED:
        return None
    return Fault("dead", f"it has counted nothing for {seconds / 60:.0f} minutes, when {expected:.0f} were expected")


def _undercounting(samples: Sequence[Sample], others: Sequence[Sequence[Sample]]) -> Fault | None:
    since = samples[-1].end - COMPARED_S
    if len(others) < 2 or samples[0].start > since or min(_count(other, since) for other in others) < COMPARED_LEAST:
        return None
    # Zeros are the test for a dead sensor's business, and should not put one that revives on probation.
    alive = max((sample.end for sample in samples if not sample.value), default=since)
    if alive > since + COMPARED_S / 2:
        return None
    since = max(since, alive)
    least = min(_rate(other, since) for other in others)
    if _rate(samples, since) >= UNDERCOUNT * least:
        return None
    reason = f"it counted {_rate(samples, since) / least:.0%} of what its neighbours on both sides did"
    return Fault("implausible", reason, samples[-1].end + _PROBATION_S)
