"""A model's run, interval by interval, with a checkpoint before each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from clients.inputs import InputTable, Row
from clients.model import Model
from clients.observations import Observations


class Step(NamedTuple):
    inputs: Row
    outputs: Mapping[str, float | tuple[float, float]]
    costs: Mapping[str, Any]


class Trajectory:
    """Intervals go by number. A model is a pure function of its inputs, so a step whose inputs stand is kept."""

    def __init__(self, model: Model, interval: float) -> None:
        self.model = model
        self.interval = interval
        self.inputs = InputTable.of(model.inputs)
        self.steps: dict[int, Step] = {}
        self.computed = 0
        """How many intervals the model has run in all, which shows that it is still at work."""
        self._checkpoints: dict[int, Any] = {}
        self._pristine = model.snapshot()
        self._position: int | None = None

    def reaches(self, number: int) -> bool:
        """Whether there is a checkpoint at the start of that interval."""
        return number in self._checkpoints

    def begin(self, number: int, known: Mapping[str, float]) -> None:
        self.model.restore(self._pristine)
        self.model.begin(number * self.interval, (number + 1) * self.interval, known)
        self.steps, self._checkpoints, self._position = {}, {number: self.model.snapshot()}, number

    def return_to(self, number: int) -> None:
        if self._position != number:
            self.model.restore(self._checkpoints[number])
            self._position = number

    def extend(self, first: int, inputs: Sequence[Row]) -> list[Step]:
        """Run from the checkpoint at `first` under these inputs, one mapping per interval."""
        for number, given in enumerate(inputs, first):
            if number not in self.steps or self.steps[number].inputs != given:
                self._compute(number, given)
        return [self.steps[number] for number in range(first, first + len(inputs))]

    def checkpoint(self, number: int) -> Any:
        return self._checkpoints[number]

    def excursion(self, checkpoint: Any, first: int, inputs: Sequence[Row]) -> list[Step]:
        """Run from a checkpoint under other inputs, and keep nothing of it."""
        self._position = None
        self.model.restore(checkpoint)
        return [self._step(number, given) for number, given in enumerate(inputs, first)]

    def forget(self, before: int) -> None:
        for number in [number for number in self._checkpoints if number < before]:
            del self._checkpoints[number]
            self.steps.pop(number, None)

    def _compute(self, number: int, inputs: Row) -> None:
        self.return_to(number)
        later = number
        while self.steps.pop(later, None):
            later += 1
            del self._checkpoints[later]
        self.steps[number] = self._step(number, inputs)
        self._checkpoints[number + 1] = self.model.snapshot()
        self._position = number + 1

    def _step(self, number: int, inputs: Row) -> Step:
        given = inputs if self.inputs is self.model.inputs else dict(inputs)
        self.model.advance(number * self.interval, (number + 1) * self.interval, given)
        self.computed += 1
        observed = self.model.observe()
        return Step(inputs, observed if isinstance(observed, Observations) else dict(observed), self.model.costs())
