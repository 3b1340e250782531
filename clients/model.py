"""What a logical process needs from the model that it runs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from stm_server.protocol.calls import Input

Rows = Sequence[Sequence[float | None]]
"""[variable][step]."""


class Review(ABC):
    """Draws a model's further inputs from many sensors at once, where none alone would roll the process back."""

    variables: list[str]
    context: list[str]
    """More variables, which it is shown as they are best known, whether measured or not."""
    step_s: float
    """It is shown the last `steps` steps, of at least this length, whenever another has ended."""
    steps: int

    @abstractmethod
    def revise(self, edges: Sequence[float], measured: Rows, usual: Rows, context: Rows) -> float | None:
        """Returns the time from which `inputs_at` has changed, if it has."""

    @abstractmethod
    def inputs_at(self, time_s: float) -> dict[str, float]:
        """What `advance` is given beside its declared inputs."""


class Model(ABC):
    """A simulation of some part of a world. Four methods get it checkpoints, rollback and reconnection.

    After `restore`, the same calls must give the same observations, so a snapshot includes any random state.
    """

    inputs: Mapping[str, float | Input] = {}
    """The variables that it reads, each with the value to assume where there is no data.

    An `Input` in place of the number says more exactly what to read, under any name.
    """
    initial: Mapping[str, float | Input] = {}
    """What `begin` would like to know, in the same form. These reads are not logged."""
    resting: Mapping[str, float] = {}
    """Prefixes of the variables that `observe` may leave out, each with the value that they then have."""
    review: Review | None = None
    places: Mapping[str, float] = {}
    """Where its `costs` arise, each with the weight of its word against other models of the same place."""

    @abstractmethod
    def advance(self, start: float, end: float, inputs: Mapping[str, float]) -> None:
        """Simulate [start, end), given the mean of each input over that time."""

    @abstractmethod
    def observe(self) -> Mapping[str, float | tuple[float, float]]:
        """The estimates for the last `advance` by variable: a value, or a value and its standard deviation."""

    @abstractmethod
    def snapshot(self) -> Any:
        """A copy of all the state that `advance` changes."""

    @abstractmethod
    def restore(self, snapshot: Any) -> None:
        """Return to a snapshot, which must stay usable."""

    def begin(self, start: float, end: float, known: Mapping[str, float]) -> None:  # noqa: B027 - optional
        """Start, or start over, at `start`, given the mean of each of `initial` over the first interval."""

    def costs(self) -> Mapping[str, Any]:
        """What the last `advance` cost, for what-ifs to add up: by name, an array of [replication, place]."""
        return {}

    def heeds(self, variable: str) -> bool:
        """Whether a member of a family that it reads can change what it does. If not, a what-if spares it the work."""
        return True

    def successor(self, now: float) -> "Model | None":
        """A model to take over from `now`, for one whose area moves. This one is restored to `now` first."""
        return None

    def close(self) -> None:  # noqa: B027 - optional
        """Release what the model holds outside this process."""


def as_inputs(declared: Mapping[str, float | Input]) -> dict[str, Input]:
    return {
        name: item if isinstance(item, Input) else Input(variable=name, default=item) for name, item in declared.items()
    }
