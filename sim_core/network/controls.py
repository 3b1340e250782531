"""Controls: the ways in which a network is run differently from usual, each over an interval."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sim_core.record import Id, Record

_LATEST_S = 1e12
_Time = Annotated[float, Field(ge=-_LATEST_S, le=_LATEST_S, strict=True)]
_Share = Annotated[float, Field(ge=0, le=1, strict=True)]


class _Timed(Record):
    """It holds over [start, end). Of two of one kind in one place, the one that is listed later holds."""

    start: _Time | None = None
    end: _Time | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"end ({self.end:g}) must be after start ({self.start:g})")
        return self

    @property
    def span(self) -> tuple[float, float]:
        return -math.inf if self.start is None else self.start, math.inf if self.end is None else self.end


class SignalPlan(_Timed):
    """Fixed times for the phases of a node's signal, in their usual order and with their usual lights."""

    kind: Literal["plan"] = "plan"
    node: Id
    phases_s: Annotated[
        tuple[Annotated[float, Field(gt=0, le=3600, strict=True)], ...], Field(min_length=1, max_length=100)
    ]
    offset_s: _Time | None = None
    """When the first phase starts, and again every cycle. By default, the signal's usual offset."""


class Meter(_Timed):
    """Lets vehicles past the end of a link one at a time, at no more than this rate."""

    kind: Literal["meter"] = "meter"
    link: Id
    rate_vph: Annotated[float, Field(ge=0, le=100_000, strict=True)]


class SpeedLimit(_Timed):
    kind: Literal["speed_limit"] = "speed_limit"
    link: Id
    speed_kmh: Annotated[float, Field(ge=1, le=300, strict=True)]


class Closure(_Timed):
    """Nobody may enter these lanes. If they are all of the link's, drivers go round it where they can."""

    kind: Literal["closure"] = "closure"
    link: Id
    lanes: Annotated[int, Field(ge=1, strict=True)] | None = None
    """How many. By default, all."""
    diverting_share: _Share | None = None
    """The share of drivers who go round, in place of the network's usual one. The others wait."""


class Diversion(_Timed):
    """Sends a share of the drivers who would take a link round it."""

    kind: Literal["diversion"] = "diversion"
    link: Id
    share: _Share


class Split(_Timed):
    """Other turn shares out of a link. Turns that it does not name get none, and the rest end their trip."""

    kind: Literal["split"] = "split"
    link: Id
    shares: dict[Id, _Share]
    """By the link that a turn leads into."""

    @model_validator(mode="after")
    def _check_sum(self) -> Self:
        if (total := sum(self.shares.values())) > 1 + 1e-6:
            raise ValueError(f"the shares sum to {total:g}, more than 1")
        return self


Control = Annotated[SignalPlan | Meter | SpeedLimit | Closure | Diversion | Split, Field(discriminator="kind")]
