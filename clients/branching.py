"""A process's part in a what-if: it runs its model again from a checkpoint, and hands in the differences."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from clients.inputs import Row
from clients.model import Model
from clients.observations import tabulate
from clients.trajectory import Step, Trajectory
from stm_server.protocol.branches import Costs, Task, overlay
from stm_server.protocol.calls import Input

_log = logging.getLogger(__name__)

_MOST_BASES = 16
"""As many as a world runs at once."""


class _Base(NamedTuple):
    """The live run as it stood when a branch began. The live run itself may be rolled back meanwhile."""

    trajectory: Trajectory
    checkpoints: Sequence[Any]
    steps: Sequence[Step]


class BranchRunner:
    def __init__(self) -> None:
        self._bases: dict[int, _Base] = {}

    def serve(self, task: Task, trajectory: Trajectory) -> dict[str, Any]:
        """The fields of the answer. Whatever the model does with the changes, the live run goes on."""
        try:
            base = self._base(task, trajectory)
            return _answer(task, base) if base else {"withdrawn": True}
        except Exception as error:
            _log.warning("what-if %d failed", task.id, exc_info=True)
            return {"error": f"{type(error).__name__}: {error}"[:500]}

    def _base(self, task: Task, trajectory: Trajectory) -> _Base | None:
        base = self._bases.get(task.id)
        if base is None or base.trajectory is not trajectory:
            first = round(task.start / task.step)
            numbers = range(first, first + task.steps)
            if task.step != trajectory.interval or not all(number in trajectory.steps for number in numbers):
                return None
            base = _Base(trajectory, list(map(trajectory.checkpoint, numbers)), [trajectory.steps[n] for n in numbers])
            self._bases = dict([*self._bases.items(), (task.id, base)][-_MOST_BASES:])
        return base


def _answer(task: Task, base: _Base) -> dict[str, Any]:
    model, inputs = base.trajectory.model, _inputs(task, base)
    first = next((i for i, step in enumerate(base.steps) if step.inputs != inputs[i]), task.steps)
    steps = list(base.steps[:first])
    if first < task.steps:
        steps += base.trajectory.excursion(
            base.checkpoints[first], round(task.start / task.step) + first, inputs[first:]
        )
    costs = {}
    for name in base.steps[0].costs:
        before, after = (np.sum([step.costs[name] for step in run], 0, float) for run in (base.steps, steps))
        changes = (after - before).tolist() if first < task.steps else []
        costs[name] = Costs(base=before.mean(axis=0).tolist(), changes=changes)
    differences = _differences(base.steps, steps, model) if first < task.steps else {}
    return {"computed": first < task.steps, "differences": differences, "places": dict(model.places), "costs": costs}


def _inputs(task: Task, base: _Base) -> list[Row]:
    """What the live run read, plus the others' differences, with the changes laid over it.

    Reading the memory afresh would bring in drift that was too small for a rollback, and pass it off as an effect.
    """
    changed: list[dict[str, float]] = [{} for _ in base.steps]
    for key, item in _declared(task, base).items():
        stated = [change for change in task.changes if change.variable == item.variable and item.view != "usual"]
        differences = task.differences.get(item.variable) if item.view == "all" else None
        if item.spread or not (stated or differences):
            continue
        series = [step.inputs.get(key) for step in base.steps]
        if differences:
            series = [None if value is None else value + d for value, d in zip(series, differences, strict=True)]
        for given, value in zip(changed, overlay(series, stated, task.start, task.step), strict=True):
            if value is not None:
                given[key] = value
    return [step.inputs | given for step, given in zip(base.steps, changed, strict=True)]


def _declared(task: Task, base: _Base) -> Mapping[str, Input]:
    """The model's inputs that change. Of a family, those are the members that the model heeds."""
    stated = [change.variable for change in task.changes]
    declared = base.trajectory.inputs.among([*stated, *task.differences])
    for key, item in base.trajectory.inputs.families.items():
        for name in stated:
            if name.startswith(item.variable) and base.trajectory.model.heeds(name):
                declared[key + name.removeprefix(item.variable)] = Input(variable=name, view=item.view)
    return declared


def _differences(base: Sequence[Step], changed: Sequence[Step], model: Model) -> dict[str, list[float]]:
    variables, table, _ = tabulate([step.outputs for step in (*base, *changed)], model.resting)
    differences = table[0, :, len(base) :] - table[0, :, : len(base)]
    rows = np.flatnonzero(differences.any(axis=1)).tolist()
    return {variables[row]: differences[row].tolist() for row in rows if model.heeds(variables[row])}
