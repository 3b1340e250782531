"""Signal programs: fixed-time or actuated, as one sequence of phases or as the rings of a NEMA controller."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from sim_core.record import Record, unless_set


def most_open(lights: Iterable[str]) -> str:
    """Of a protected green `G`, a permitted one `g`, yellow `y` and red `r`."""
    return min(lights, key="Ggyr".index)


class Actuation(Record):
    """A phase lasts from its `min_s` to its `max_s`, and ends in between once its traffic leaves a gap."""

    min_s: tuple[PositiveFloat, ...]
    max_s: tuple[PositiveFloat, ...]
    gap_s: tuple[PositiveFloat, ...]
    """For each phase, the time without a vehicle on its detectors that ends it."""
    setback_s: NonNegativeFloat = 2.0
    """How far before the stop line the detectors end, as a time at the speed limit."""
    detector_m: NonNegativeFloat = 0.0
    """How long they are."""
    recall: tuple[NonNegativeInt, ...] = ()
    """The green phases that a ring serves even when nobody waits for them. It skips the others then."""


class Signal(Record):
    """A program. Unless it is actuated, its first phase starts at `offset_s`, and again every cycle."""

    phases_s: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)]
    offset_s: float = 0.0
    actuation: Actuation | None = unless_set(None)
    rings: tuple[tuple[tuple[NonNegativeInt, ...], ...], ...] = unless_set(())
    """For each ring, and each side of the barriers, the numbers of its green phases in order.

    Rings run at once, and cross a barrier together. The phases from one green up to the next are its clearance.
    """
    controller: str = unless_set("")
    """Nodes that name the same controller switch together."""

    @property
    def greens(self) -> list[int]:
        """The phases that the rings list."""
        return sorted({phase for ring in self.rings for side in ring for phase in side})

    @property
    def cycle_s(self) -> float:
        if not self.rings:
            return sum(self.phases_s)
        split_s = {start: sum(self.phases_s[start:end]) for start, end in pairwise([*self.greens, len(self.phases_s)])}
        sides = zip(*self.rings, strict=True)
        return sum(max(sum(split_s[phase] for phase in ring) for ring in side) for side in sides)

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.phases_s)
        if actuation := self.actuation:
            if any(len(times_s) != count for times_s in (actuation.min_s, actuation.max_s, actuation.gap_s)):
                raise ValueError(f"min_s, max_s and gap_s need a value for each of the {count} phases")
            if any(least > most for least, most in zip(actuation.min_s, actuation.max_s, strict=True)):
                raise ValueError("a phase's min_s is above its max_s")
            if not set(actuation.recall) <= set(self.greens):
                raise ValueError("recall names a phase that no ring lists")
        if self.rings:
            if len(self.rings) > 2 or len({len(ring) for ring in self.rings}) > 1 or not self.rings[0]:
                raise ValueError("a signal has one or two rings, with the same number of sides")
            if not all(side for ring in self.rings for side in ring):
                raise ValueError("each ring needs a green phase on each side of the barriers")
            if self.greens[0] != 0 or self.greens[-1] >= count:
                raise ValueError(f"the rings' phases are numbered from 0, which is a green, to at most {count - 1}")
        return self
