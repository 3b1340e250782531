"""The arithmetic of usual profiles."""

import math
from bisect import bisect_right

from stm_server.protocol.settings import Profile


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
