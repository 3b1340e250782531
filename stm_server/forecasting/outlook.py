"""What is expected of one variable without any simulator: what a forecaster says, else what its prior does."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

from stm_server.forecasting.level import Level
from stm_server.forecasting.profiles import mean_of
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.protocol.replies import COVERAGE
from stm_server.protocol.settings import Prior

NORMAL_WIDTH = round(NormalDist().inv_cdf((1 + COVERAGE) / 2), 3)
"""Half a band, in standard deviations."""
NO_PRIOR = Prior()


class Band(NamedTuple):
    """A value, and how far its band reaches to either side."""

    value: float
    below: float = 0.0
    above: float = 0.0


@dataclass(slots=True)
class Outlook:
    level: Level = field(default_factory=Level)
    published: Timeline[Band] = field(default_factory=Timeline)
    publisher: str | None = None
    """The last process to have published one."""

    # Derived.
    prior: Prior = NO_PRIOR
    persists: bool = True
    trusted: bool = True
    offsets: list[float] = field(default_factory=list)
    """What the prior's trend forecasts."""

    @property
    def dispersion(self) -> float:
        return self.level.samples[-1].dispersion if self.level.samples else 1.0

    def knows(self, *, usual: bool) -> bool:
        return bool(self.prior.usual or (self.published and not usual))

    def is_flat(self, *, usual: bool) -> bool:
        return (usual or not self.published) and (self.prior.usual is None or len(self.prior.usual.values) == 1)

    def over(self, start: float, end: float, *, usual: bool = False) -> Reading | None:
        profile, newest = self.prior.usual, self.level.newest
        if not usual and self.published and (band := self.band(start, end)):
            return Reading(band.value, "published", (band.below + band.above) / (2 * NORMAL_WIDTH))
        if usual or not (newest and self.trusted and self.persists) or end <= self.level.samples[0].start:
            return Reading(mean_of(profile, start, end), "outlook") if profile else None
        offset, error = newest.level, newest.error
        if self.offsets and self.prior.trend:
            ahead = ((start + end) / 2 - newest.end) // self.prior.trend.step
            offset, error = self.offsets[int(min(max(ahead, 0), len(self.offsets) - 1))], 0.0
        value = mean_of(profile, start, end) + offset
        return Reading(max(value, 0.0) if self.level.counted else value, "outlook", error)

    def band(self, start: float, end: float) -> Band | None:
        """The mean of what has been published, if that reaches over the interval."""
        pieces = self.published.within(start, end)
        if not pieces or pieces[0][0] > start or pieces[-1][1] < end:
            return None
        if len(pieces) == 1:
            return pieces[0][2]
        seconds = sum(b - a for a, b, _ in pieces)
        return Band(*(sum((b - a) * band[i] for a, b, band in pieces) / seconds for i in range(3)))
