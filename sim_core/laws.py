"""Arrival laws, as users declare them. `sim_core.arrivals` draws from them.

A law gives the pattern of arrivals. How many there are is always set by the rate of the moment.
"""

import math
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from sim_core.record import Record


class _Law(Record):
    @property
    def floor_s(self) -> float:
        """The part of the mean headway that does not shrink as the rate grows."""
        return 0.0

    @property
    def max_vph(self) -> float:
        """The highest rate that the law can follow."""
        return 3600 / self.floor_s if self.floor_s else math.inf

    def check_rate(self, rate_vph: float) -> None:
        """Raise ValueError if no arrivals of this pattern have that rate."""
        if rate_vph > self.max_vph:
            raise ValueError(
                f"{rate_vph:g} veh/h is a mean headway of {3600 / rate_vph:.3g} s, but the arrival law needs"
                f" at least {self.floor_s:.3g} s; shorten its headways, or keep to {self.max_vph:g} veh/h"
            )


class Exponential(_Law):
    """Independent exponential headways: a Poisson process."""

    kind: Literal["exponential"] = "exponential"


class PoissonCounts(_Law):
    """A Poisson number of vehicles in each interval, evenly spaced within it."""

    kind: Literal["poisson"] = "poisson"
    interval_s: Annotated[float, Field(ge=0.1)] = 30.0


class ShiftedExponential(_Law):
    """A minimum headway, plus an exponential time that makes up the mean."""

    kind: Literal["shifted"] = "shifted"
    min_headway_s: NonNegativeFloat

    @property
    def floor_s(self) -> float:
        return self.min_headway_s


class Composite(_Law):
    """Schuhl's mixture. Constrained vehicles have shifted exponential headways, and the rest exponential.

    The constrained ones keep their headways at any rate. The free ones make up the mean.
    """

    kind: Literal["composite"] = "composite"
    constrained_share: Annotated[float, Field(ge=0, lt=1)]
    min_headway_s: NonNegativeFloat
    constrained_headway_s: PositiveFloat
    """The mean headway of constrained vehicles, the minimum included."""

    @property
    def floor_s(self) -> float:
        return self.constrained_share * self.constrained_headway_s

    @model_validator(mode="after")
    def _check_minimum(self) -> Self:
        if self.min_headway_s > self.constrained_headway_s:
            raise ValueError(
                f"min_headway_s ({self.min_headway_s:g}) is above the mean,"
                f" constrained_headway_s ({self.constrained_headway_s:g})"
            )
        return self


class Tabulated(_Law):
    """Headways from a table of their distribution function, stretched to follow the rate."""

    kind: Literal["tabulated"] = "tabulated"
    points: Annotated[tuple[tuple[NonNegativeFloat, NonNegativeFloat], ...], Field(min_length=1)]
    """(headway in seconds, the probability of that headway or less), ending at probability 1."""
    interpolate: bool = False
    """Whether headways fall between the points, too."""

    @property
    def flow_vph(self) -> float:
        """The rate at which headways are those of the table."""
        return 3600 / self._mean_s()

    def _mean_s(self) -> float:
        return math.prod(self.points[0]) + sum(
            (reached - before) * ((shorter_s + headway_s) / 2 if self.interpolate else headway_s)
            for (shorter_s, before), (headway_s, reached) in pairwise(self.points)
        )

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        for earlier, later in pairwise(self.points):
            if later[0] <= earlier[0] or later[1] < earlier[1]:
                raise ValueError(f"headways must rise and probabilities not fall, but {later} follows {earlier}")
        if abs(self.points[-1][1] - 1) > 1e-9:
            raise ValueError(f"probabilities are cumulative and must end at 1, not {self.points[-1][1]:g}")
        if not self._mean_s():
            raise ValueError("the table's mean headway is zero; give some probability to a longer one")
        return self


class Recorded(_Law):
    """Observed arrivals, played from time 0 and repeated, faster or slower to follow the rate."""

    kind: Literal["recorded"] = "recorded"
    times_s: Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1)]
    duration_s: PositiveFloat
    """How long the recording lasted."""

    @property
    def flow_vph(self) -> float:
        """The rate at which vehicles arrive at exactly the recorded times."""
        return len(self.times_s) * 3600 / self.duration_s

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        for earlier, later in pairwise(self.times_s):
            if later < earlier:
                raise ValueError(f"times_s must be in order, but {later:g} follows {earlier:g}")
        if self.times_s[-1] >= self.duration_s:
            raise ValueError(f"duration_s must be later than the last arrival, at {self.times_s[-1]:g} s")
        return self


Law = Annotated[
    Exponential | PoissonCounts | ShiftedExponential | Composite | Tabulated | Recorded,
    Field(discriminator="kind"),
]
