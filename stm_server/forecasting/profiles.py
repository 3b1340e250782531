"""The arithmetic of usual profiles."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import lru_cache

from stm_server.protocol.settings import Prior, Profile, Settings
from stm_server.protocol.times import WorldClock

_DAY_S = 86400


class _Local(Profile):
    """A profile of whole days, which keeps to the local clock."""

    shift_s: Callable[[float], float]


@lru_cache(maxsize=64)
def _shifts(clock: WorldClock, _zone: str) -> Callable[[float], float]:
    """All variables ask about the same few times. Origins in different zones are equal, so the zone is in the key."""
    return lru_cache(maxsize=4096)(clock.shift_s)


def on_local_time(prior: Prior, settings: Settings) -> Prior:
    """In a world with a time zone, a profile that repeats by days or weeks moves with daylight saving."""
    usual = prior.usual
    if (
        usual
        and usual.period
        and not usual.period % _DAY_S
        and settings.timezone
        and (clock := WorldClock.of(settings))
    ):
        local = _Local.model_construct(**dict(usual), shift_s=_shifts(clock, settings.timezone))
        return prior.model_copy(update={"usual": local})
    return prior


def mean_of(profile: Profile | None, start: float, end: float) -> float:
    """The mean of a profile over [start, end). No profile is zero."""
    if profile is None:
        return 0.0
    starts, values, period = profile.starts, profile.values, profile.period
    if len(values) == 1:
        return values[0]
    span = end - start
    if type(profile) is _Local:
        start += profile.shift_s(start)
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
