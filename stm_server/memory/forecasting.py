"""All that the memory knows of forecasting. Without any, a read falls back on nothing."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

from stm_server.memory.reading import Reading
from stm_server.protocol.base import Message
from stm_server.protocol.calls import Call

if TYPE_CHECKING:
    from stm_server.memory.cascade import Shift
    from stm_server.memory.world import World

Spans = Mapping[str, tuple[float, float]]
"""A start and an end, by variable."""


class Outlook(Protocol):
    """What is expected of one variable where it is neither measured nor estimated."""

    trusted: bool
    """Whether its measurements count."""

    @property
    def dispersion(self) -> float:
        """The variance of its counts over their mean."""

    def over(self, start: float, end: float, *, usual: bool = False) -> Reading | None:
        """Its mean over an interval. With `usual`, whatever has been measured lately is left aside."""

    def knows(self, *, usual: bool) -> bool:
        """Whether `over` has anything to say without measurements."""

    def is_flat(self, *, usual: bool) -> bool:
        """Whether it then says the same of every interval."""


class Forecasting:
    """Is told what happens to a world, gives its variables their outlooks, and returns where those have shifted."""

    def configured(self, world: "World") -> list["Shift"]:
        return []

    def measured(self, world: "World", changed: Spans) -> list["Shift"]:
        """Measurements within these spans were posted, corrected or taken back. The shifts cover those too."""
        return []

    def ticking(self, world: "World", now: float) -> None:
        """The clock is about to move to `now`."""

    def ticked(self, world: "World", before: float) -> list["Shift"]:
        return []

    def left(self, world: "World", process: str) -> list["Shift"]:
        return []

    def answer(self, world: "World", call: Call[Any]) -> Message:
        """Carry out a call that is not the memory's own."""
        raise NotImplementedError(type(call))
