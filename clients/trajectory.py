"""A model's run, interval by interval, with a checkpoint before each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from clients.model import Model, as_inputs
from clients.observations import Observations, split_off_tables
from sim_core.errors import InputError


class Step(NamedTuple):
    inputs: Mapping[str, float]
    outputs: Mapping[str, float | tuple[float, float]]
    costs: Mapping[str, Any]


class Trajectory:
    """Intervals go by number. A model is a pure function of its inputs, so a step whose inputs stand is kept."""

    def __init__(self, model: Model, interval: float) -> None:
        self.model = model
        self.interval = interval
        self.inputs = as_inputs(model.inputs)
        self.steps: dict[int, Step] = {}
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

    def extend(self, first: int, inputs: Sequence[Mapping[str, float]]) -> list[Step]:
        """Run from the checkpoint at `first` under these inputs, one mapping per interval."""
        for number, given in enumerate(inputs, first):
            if number not in self.steps or self.steps[number].inputs != given:
                self._compute(number, given)
        return [self.steps[number] for number in range(first, first + len(inputs))]

    def checkpoint(self, number: int) -> Any:
        return self._checkpoints[number]

    def excursion(self, checkpoint: Any, first: int, inputs: Sequence[Mapping[str, float]]) -> list[Step]:
        """Run from a checkpoint under other inputs, and keep nothing of it."""
        self._position = None
        self.model.restore(checkpoint)
        return [self._step(number, given) for number, given in enumerate(inputs, first)]

    def forget(self, before: int) -> None:
        for number in [number for number in self._checkpoints if number < before]:
            del self._checkpoints[number]
            self.steps.pop(number, None)

    def _compute(self, number: int, inputs: Mapping[str, float]) -> None:
        self.return_to(number)
        later = number
        while self.steps.pop(later, None):
            later += 1
            del self._checkpoints[later]
        self.steps[number] = self._step(number, inputs)
        self._checkpoints[number + 1] = self.model.snapshot()
        self._position = number + 1

    def _step(self, number: int, inputs: Mapping[str, float]) -> Step:
        self.model.advance(number * self.interval, (number + 1) * self.interval, inputs)
        observed = self.model.observe()
        return Step(inputs, observed if isinstance(observed, Observations) else dict(observed), self.model.costs())


def columns(
    steps: Sequence[Step], resting: Mapping[str, float]
) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    """The steps' values and spreads, as a series for each variable."""
    values, spreads, outputs = split_off_tables([step.outputs for step in steps])
    prefixes = tuple(resting)
    stirred = sorted({name for output in outputs for name in output if name.startswith(prefixes)}) if resting else []
    gaps = {name: next(resting[prefix] for prefix in prefixes if name.startswith(prefix)) for name in stirred}
    for name, gap in (dict.fromkeys(outputs[0], math.nan) | gaps).items():
        series: list[Any] = [output.get(name, gap) for output in outputs]
        if isinstance(series[0], tuple):
            values[name], spreads[name] = map(list, zip(*series, strict=True))
        else:
            values[name] = list(map(float, series))
        if not math.isfinite(sum(values[name])):
            raise InputError(f"the model must observe a finite value of {name!r} after every advance")
    return values, spreads
