"""Finds a feed's interval from its times, where no message states it and none holds enough rows to show it."""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise

_MOST_WITNESSES = 200
_TIMES_KEPT = 12
_TIMES_TO_BE_SURE = 6
_USUAL_S = (300, 900, 3600)


class Cadence:
    def __init__(self, times: Mapping[str, list[float]] | None = None) -> None:
        self.times = dict(times or {})
        """The latest few of each of the first detectors, in the order in which they came."""
        self.interval_s = _shortest_common_step(self.times)

    @property
    def is_sure(self) -> bool:
        """The first steps may be gaps, which late readings are yet to fill."""
        return any(len(times) >= _TIMES_TO_BE_SURE for times in self.times.values())

    def learn(self, seen: Mapping[str, list[float]]) -> float | None:
        news = {
            name: times
            for name, given in seen.items()
            if (times := list(dict.fromkeys([*self.times.get(name, ()), *given]))[-_TIMES_KEPT:])
            != self.times.get(name)
        }
        if news:
            self.interval_s = _shortest_common_step(self.times | news) or self.interval_s
            self.times |= {name: news[name] for name in news if name in self.times or len(self.times) < _MOST_WITNESSES}
        # Detectors that have long kept another pace than the rest have an interval of their own.
        own = [sorted(news.get(name) or self.times.get(name, [])) for name in seen]
        steps_s = {round(later - earlier, 3) for times in own for earlier, later in pairwise(times)}
        is_regular = len(steps_s) == 1 and min(map(len, own)) >= _TIMES_TO_BE_SURE and 1 <= min(steps_s) <= 86400
        return min(steps_s) if is_regular else self.interval_s


def could_be_longer(start_s: float, end_s: float, now_s: float) -> bool:
    """Whether a reading could cover one of the usual, longer intervals instead, and be over by now."""
    return any(end_s - start_s < usual_s <= now_s - start_s and not start_s % usual_s for usual_s in _USUAL_S)


def _shortest_common_step(times: Mapping[str, list[float]]) -> float | None:
    """Longer steps are gaps, and rare ones are errors."""
    steps = Counter(round(later - earlier, 3) for own in times.values() for earlier, later in pairwise(sorted(own)))
    steps = Counter({step_s: count for step_s, count in steps.items() if 1 <= step_s <= 86400})
    most = max(steps.values(), default=0)
    return min((step_s for step_s, count in steps.items() if count >= max(most / 5, min(most, 2))), default=None)
