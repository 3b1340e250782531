"""Finds sensors that are stuck, dead or implausible."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Literal

from stm_server.memory.measurements import HOUR
from stm_server.memory.outlook import Sample
from stm_server.memory.variable import Variable

_PROBATION_S = 24 * HOUR
"""Undercounting comes and goes, so a sensor that has done it stays distrusted for this long."""
_STUCK_S = 1800.0
_STUCK_ODDS = 1e-9
_DEAD_S = 900.0
_DEAD_MISSED = 60
"""Arrivals that were expected while it counted none."""
COMPARED_S = 2 * HOUR
COMPARED_LEAST = 200
"""Neighbours that counted fewer than this prove nothing."""
UNDERCOUNT = 0.4
"""An exit before a station and an entrance after it can explain a half, but hardly less."""


@dataclass(slots=True)
class Fault:
    status: Literal["stuck", "dead", "implausible"]
    reason: str
    until: float = -math.inf
    """It stands until then, even if the measurements look right again."""


@dataclass(slots=True)
class Sensor:
    variables: list[str] = field(default_factory=list)
    fault: Fault | None = None


def find_fault(variable: Variable, neighbours: Sequence[Variable]) -> Fault | None:
    """What is wrong with the newest measurements of a variable, if anything."""
    if not variable.outlook or not (samples := variable.outlook.samples):
        return None
    newest, maximum = samples[-1], variable.prior.maximum
    if maximum is not None and newest.value > maximum:
        reason = f"{variable.name} was {newest.value:.0f}, above the possible {maximum:.0f}"
        return Fault("implausible", reason, newest.end + _STUCK_S)
    if not variable.outlook.counted:
        return None
    others = [other.outlook.samples for other in neighbours if other.outlook and other.outlook.samples]
    run = list(takewhile(lambda sample: sample.value == newest.value, reversed(samples)))
    if newest.value:
        return _stuck(run) or _undercounting(samples, others)
    return _dead(run, samples, others)


def _count(samples: Sequence[Sample], since: float = -math.inf) -> float:
    return sum((s.end - s.start) * s.value / HOUR for s in samples if s.start >= since)


def _rate(samples: Sequence[Sample], since: float) -> float:
    seconds = sum(s.end - s.start for s in samples if s.start >= since)
    return _count(samples, since) * HOUR / seconds if seconds else 0.0


def _stuck(run: Sequence[Sample]) -> Fault | None:
    seconds, count = run[0].end - run[-1].start, _count(run[:1])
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
