"""How a world is configured."""

import math
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, JsonValue, model_validator

from stm_server.protocol.base import (
    MAX_CELLS,
    MAX_SPAN,
    MAX_VARIABLES,
    Batch,
    ByName,
    Duration,
    Message,
    Name,
    Number,
    Row,
    Size,
)
from stm_server.protocol.times import Zone

OPAQUE = ("document", "history")
"""Settings that may be large and are never looked into. Checking them a second time would only copy them."""
UNDERCOUNT = 0.4
"""A sensor that counts under this share of each of its neighbours is faulty. An exit before it and an entrance after
it can explain a half, but hardly less."""
COMPARED_S = 7200.0
COMPARED_LEAST = 200
"""The time over which they are compared, and the least that the neighbours must have counted in it."""


class Rule(Message):
    """When a change of a variable is large enough to roll a process back."""

    threshold: Size | None = None
    """H, in the variable's unit. By default, the world's."""
    relative: Size = 0.0
    """Widens H to this fraction of what was read, where that is more."""
    window: Size = 0.0
    """Seconds over which both sides are averaged. A stated value is always compared as it is."""
    minimum: Number | None = None
    """No band reaches below this."""
    persists: bool = True
    """Whether the last measured level is expected to last. False for events that end."""
    effect: Name | None = None
    """A prefix such as `effect:`. Simulators then publish `effect:x`, from 0 to 1, to claim that share of the forecast
    of `flow:x` while an event changes it."""
    simulated_as: Name | None = None
    """A prefix such as `admitted:`. Where `flow:x` has no estimate, a forecast takes that of `admitted:x`. So a process
    can correct the forecast of a variable that it reads."""


class Profile(Message):
    """A step function: `values[i]` holds from `starts[i]`. The first also holds before its start."""

    starts: Batch[Number]
    values: Batch[Number]
    period: Annotated[Duration, Field(ge=60)] | None = None
    """Seconds after which it repeats."""

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if not self.starts or len(self.starts) != len(self.values) or any(a >= b for a, b in pairwise(self.starts)):
            raise ValueError("a profile needs one value for each start, and starts that increase")
        if self.period and (self.starts[0] != 0 or self.starts[-1] >= self.period):
            raise ValueError("a repeating profile starts at 0 and ends within its period")
        return self


class Term(Message):
    """How far a variable has lately been from its usual profile, exponentially smoothed."""

    variable: Name
    smoothing: Annotated[float, Field(gt=0, le=1)]
    """The weight of the newest measurement."""


class Gate(Message):
    """Slides from a trend's first regime, at `high` and above, to its second, at `low` and below."""

    variable: Name
    low: Number
    high: Number


class Trend(Message):
    """A linear forecast of how far a variable will be from its usual profile."""

    step: Duration
    terms: Row[Term]
    weights: tuple[Row[Row[Number]], Row[Row[Number]]]
    """[regime][steps ahead][term], with a last column for the change of the usual profile meanwhile."""
    gate: Gate | None = None

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        calm, other = self.weights
        if not calm or len(calm) != len(other) or any(len(row) != len(self.terms) + 1 for row in calm + other):
            raise ValueError("both regimes need as many rows, each one longer than the list of terms")
        if self.gate and self.gate.low >= self.gate.high:
            raise ValueError("a gate's low must be under its high")
        return self


class Below(Message):
    """A variable's being under a level."""

    variable: Name
    level: Number


class Prior(Message):
    """What is known of a variable before it is measured."""

    usual: Profile | None = None
    trend: Trend | None = None
    sensor: Name | None = None
    """The device that measures it. A fault in one of a sensor's variables discredits them all."""
    maximum: Number | None = None
    """A measurement above this is a fault."""
    neighbours: Batch[Name] = []
    """Counted variables that should total about the same. Counting far less than each is a fault."""
    suspect: Name | None = None
    """Why its sensor is distrusted, whatever it reports. A fault that comes and goes is not cured by a good day."""
    chance_of: Below | None = None
    """Makes the variable the probability of this, which is forecast along with the other variable."""


class Settings(Message):
    model_config = ConfigDict(use_attribute_docstrings=True)

    threshold: Size = 50.0
    """H, for variables whose rule states none."""
    composite: Literal["mean", "weighted_mean", "median", "sample"] = "mean"
    cancellation: Literal["settled", "eager"] = "settled"
    rules: ByName[Rule] = {}
    """By variable, or by a prefix that ends in `*`. The longest match applies."""
    priors: Annotated[dict[Name, Prior], Field(max_length=MAX_VARIABLES, fail_fast=True)] = {}
    evidence: Duration = 8.0
    """The log likelihood ratio at which counts prove a change."""
    interval: Annotated[Duration, Field(ge=1)] = 60.0
    """Seconds in one step of a forecast."""
    horizon: Duration = 1800.0
    """Seconds that processes run ahead of the clock."""
    max_lateness: Size = 1200.0
    """Time further behind the clock than this is committed."""
    lease: Duration = 60.0
    """Wall-clock seconds of silence after which a process is dropped."""
    settle_deadline: Duration = 3.0
    """Wall-clock seconds that readers wait for a rolled-back writer to republish."""
    clock: Literal["manual", "wall"] = "manual"
    origin: datetime | None = None
    """The date and time of world time 0."""
    timezone: Zone | None = None
    """Such as Europe/Berlin. With an origin, times are shown in it, and daily and weekly profiles keep to its clock."""
    watch: Batch[Name] = []
    """Variables to forecast besides those that are measured."""
    document: JsonValue = None
    """Anything that clients need in order to join, such as a road network. The memory never looks inside."""
    history: JsonValue = None
    """Likewise, but only for a forecaster: what it learns from, besides the archive."""

    @property
    def leads(self) -> int:
        """The number of intervals in a forecast."""
        return math.ceil(self.horizon / self.interval)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.horizon + self.max_lateness) / self.interval > MAX_SPAN:
            raise ValueError(f"horizon and max_lateness together may span at most {MAX_SPAN} intervals")
        if self.timezone and self.origin and not 1900 < self.origin.year < 2200:
            raise ValueError("with a timezone, origin must lie between 1900 and 2200")
        if len(self.watch) * self.horizon / self.interval > MAX_CELLS:
            raise ValueError(f"the watched variables may have at most {MAX_CELLS} intervals within the horizon")
        return self
