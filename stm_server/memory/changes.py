"""A likelihood-ratio test for a change in the rate behind noisy counts."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from stm_server.memory.measurements import HOUR

LOOK_BACK_S = 900.0
_SHORTEST_S = 60.0
_BURST_S = 120.0
"""Bursts, such as the platoons behind a signal, even out over longer times than this."""
_LEAST_EXPECTED = 0.5
"""No window is expected to be emptier than this, or a single arrival would be infinite evidence."""


class Change(NamedTuple):
    time: float
    expected: float
    measured: float


def dispersion(counts: Sequence[float]) -> float:
    """Variance over mean, where it is clearly above Poisson's 1. Differences ignore a shift of level."""
    total = sum(a + b for a, b in pairwise(counts))
    if not total:
        return 1.0
    ratio = sum((a - b) ** 2 for a, b in pairwise(counts)) / total
    return max(1.0, ratio / (1 + math.sqrt(3 / len(counts))))


def dispersion_over(seconds: float, step: float, dispersion: float) -> float:
    """The dispersion of a total over `seconds`, given that of single counts of `step` seconds."""
    return 1 + (dispersion - 1) * min(1.0, max(_BURST_S, step) / seconds)


def find_change(
    rows: Iterable[tuple[float, float, float, float]], *, evidence: float, floor: float, dispersion: float
) -> Change | None:
    """The likeliest time since which the counts have differed from what was expected, if they prove one.

    `rows` are (start, end, measured rate, expected rate), newest first. Rates closer than `floor` agree.
    """
    best, change = evidence, None
    seconds = counted = expected = 0.0
    for start, end, measured_rate, expected_rate in rows:
        if seconds >= LOOK_BACK_S:
            break
        seconds += end - start
        counted += measured_rate * (end - start) / HOUR
        expected += expected_rate * (end - start) / HOUR
        if seconds < _SHORTEST_S or abs(counted - expected) * HOUR <= floor * seconds:
            continue
        mean = max(expected, _LEAST_EXPECTED)
        ratio = mean - counted + (counted * math.log(counted / mean) if counted > 1e-9 else 0.0)
        if ratio > best and (ratio := ratio / dispersion_over(seconds, end - start, dispersion)) > best:
            best, change = ratio, Change(start, expected * HOUR / seconds, counted * HOUR / seconds)
    return change
