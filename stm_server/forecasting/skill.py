"""How past forecasts have turned out, and what that says of the simulators' share and of the bands' width."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from stm_server.memory.variable import Variable
from stm_server.protocol.replies import COVERAGE

SHARES = (1.0, 0.75, 0.5, 0.3, 0.15, 0.0)
"""The simulators' shares that compete. The one with the least recent error is used."""
_TRIAL = 10
_REMEMBERED = 200
"""That choice weighs about this many forecasts. Beside a prior it is first made after `_TRIAL`. Beside a forecaster it
waits for them all, or a quiet night would decide who forecasts the morning's jam."""
_DECAY = 1 - 1 / _REMEMBERED
_BEYOND_CHANCE = 1 - _REMEMBERED**-0.5
"""A mean of that many errors is uncertain by about their size over the root of their number."""
_WIDTH_STEP = 0.1
ERROR_SMOOTHING = 0.2


def adapted(width: float, missed: bool, misses: float = 1 - COVERAGE) -> float:
    """Widen after a miss and narrow after a hit, in the proportion that balances at that share of misses."""
    return width * math.exp(_WIDTH_STEP * (missed - misses))


class Issued(NamedTuple):
    """What a forecast for one interval said."""

    lead: int
    value: float
    low: float
    high: float
    composite: float
    outlook: float
    persistence: float
    usual: float


class Skill(NamedTuple):
    """The record of one variable at one lead. The errors are sums."""

    samples: int = 0
    error: float = 0.0
    persistence_error: float = 0.0
    outlook_error: float = 0.0
    usual_error: float = 0.0
    in_band: int = 0
    losses: tuple[float, ...] = (0.0,) * len(SHARES)
    square_error: float = 0.0
    widening: float = 1.0

    def share(self, untried: float) -> float:
        """The best of six always looks a little better, so a forecaster yields only to one that is clearly so."""
        if self.samples < (_TRIAL if untried else _REMEMBERED):
            return untried
        least = min(self.losses)
        return SHARES[self.losses.index(least)] if untried or least < _BEYOND_CHANCE * self.losses[-1] else 0.0

    def after(self, issued: Issued, truth: float) -> "Skill":
        error, hit = abs(issued.value - truth), issued.low <= truth <= issued.high
        off, gap = issued.outlook - truth, issued.composite - issued.outlook
        return Skill(
            self.samples + 1,
            self.error + error,
            self.persistence_error + abs(issued.persistence - truth),
            self.outlook_error + abs(off),
            self.usual_error + abs(issued.usual - truth),
            self.in_band + hit,
            tuple([_DECAY * loss + abs(off + share * gap) for share, loss in zip(SHARES, self.losses, strict=True)]),
            self.square_error + ERROR_SMOOTHING * (error**2 - self.square_error),
            min(max(adapted(self.widening, not hit), 1 / 8), 8.0),
        )


UNTRIED = Skill()


@dataclass(slots=True)
class Scorecard:
    """One variable's forecasts and scores. Until an interval is committed, its measurement may still change."""

    skills: dict[int, Skill] = field(default_factory=dict)
    """By lead."""
    committed: dict[int, Skill] = field(default_factory=dict)
    """The same, without the intervals that are still in `issued`."""
    issued: dict[int, list[Issued]] = field(default_factory=dict)
    truths: dict[int, float] = field(default_factory=dict)
    """Both by the number of the interval."""

    def score(self, variable: Variable, now: float, interval: float, committed: float, changed: float) -> list[int]:
        """Bring the skills up to measurements that have changed from that time on. Returns the new intervals."""
        truths = {}
        for number in sorted(number for number in self.issued if (number + 1) * interval <= now):
            start, end = number * interval, (number + 1) * interval
            if number in self.truths and end <= changed:
                truths[number] = self.truths[number]
            elif truth := variable.over(start, end, "measured"):
                truths[number] = truth.value
        news = [number for number in truths if number not in self.truths]
        as_before = list(truths.items())[: len(self.truths)] == list(self.truths.items())
        if not as_before:
            self.skills = dict(self.committed)
        for number in news if as_before else truths:
            self._learn(self.skills, number, truths[number])
        for number in [number for number in sorted(self.issued) if (number + 1) * interval < committed]:
            if number in truths:
                self._learn(self.committed, number, truths.pop(number))
            del self.issued[number]
        self.truths = truths
        return [number for number in news if number in truths]

    def _learn(self, skills: dict[int, Skill], number: int, truth: float) -> None:
        for issued in self.issued[number]:
            skills[issued.lead] = skills.get(issued.lead, UNTRIED).after(issued, truth)


class Margin(NamedTuple):
    """How far, as shares of the value, a band must reach beyond the simulators' own spread where no sensor checks it.

    It is learned by leaving out, in turn, the variables of the same family that are measured.
    """

    below: float
    above: float

    def after(self, value: float, half_width: float, truth: float) -> "Margin":
        below, above = (math.hypot(half_width, share * value) for share in self)
        return Margin(
            *(
                min(max(adapted(share, missed, (1 - COVERAGE) / 2), 0.01), 10.0)
                for share, missed in zip(self, (truth < value - below, truth > value + above), strict=True)
            )
        )
