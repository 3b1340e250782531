"""The script of a simulated real world."""

from typing import Self

from pydantic import NonNegativeFloat, model_validator

from sim_core.record import Record


class ScriptedEvent(Record):
    """Something that happens in the real world from `time` on. Only an `announced` capacity is told to anyone."""

    time: float
    until: float | None = None
    link: str | None = None
    flow_vph: NonNegativeFloat | None = None
    """The demand that enters at `link`."""
    factor: NonNegativeFloat | None = None
    """Multiplies the demand at `link`, or without one at every entry."""
    capacity_vph: NonNegativeFloat | None = None
    """The most that `link` lets in."""
    announced: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.flow_vph, self.factor, self.capacity_vph].count(None) != 2:
            raise ValueError("give exactly one of flow_vph, factor and capacity_vph")
        if self.link is None and self.factor is None:
            raise ValueError("say which link it happens on")
        if self.announced and self.capacity_vph is None:
            raise ValueError("only a capacity can be announced")
        if self.until is not None and self.until <= self.time:
            raise ValueError("until must be after time")
        return self
