"""One branch. Processes hand in their differences round by round, until no reader would have to roll back."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stm_server.branching.costs import add_up
from stm_server.memory.reading import Reading
from stm_server.memory.world import World
from stm_server.protocol import branches
from stm_server.protocol.calls import Report
from stm_server.protocol.errors import InvalidError

_Series = NDArray[np.float64]

MOST_ROUNDS = 30
_DEVIATIONS = 2.0
"""Of a single outcome. Between two means of eight replications, chance alone rarely reaches that."""


class Rounds:
    def __init__(self, number: int, call: branches.OpenBranch, world: World, members: Iterable[str]) -> None:
        """`members` are the processes that serve branches."""
        self.id, self._world, self._request = number, world, call.request
        self._step = step = world.settings.interval
        self._start, self._steps = world.now // step * step, world.settings.leads
        self._changes = [self._checked(place, change) for place, change in enumerate(call.changes)]
        self._members = set(members)
        self.due = set(self._members)
        """Those who have yet to hand in this round."""
        self.state: Literal["running", "done", "failed"] = "running"
        self._round = 1
        self._answers: dict[str, branches.FinishTask] = {}
        self._differences: dict[str, _Series] = {}
        self._given: dict[str, dict[str, _Series]] = defaultdict(dict)
        self._bases: dict[str, list[Reading | None]] = {}
        self._computed: set[str] = set()
        self._notes = [f"{name} does not serve what-ifs." for name in sorted(world.processes.keys() - self._members)]
        self._notes += [f"No process reads {name}." for name in self._unread()]
        self._result: branches.Branch | None = None
        self.review()

    def task(self, process: str) -> branches.Task:
        return branches.Task.model_construct(
            id=self.id,
            round=self._round,
            start=self._start,
            step=self._step,
            steps=self._steps,
            changes=self._changes,
            differences={name: series.tolist() for name, series in self._given[process].items()},
        )

    def hand_in(self, answer: branches.FinishTask) -> None:
        if answer.round != self._round or answer.process not in self.due:
            return None  # A repeat.
        if any(len(series) != self._steps for series in answer.differences.values()):
            raise InvalidError(f"differences: each needs a value for every one of the {self._steps} intervals")
        if any(len(row) != len(answer.places) for cost in answer.costs.values() for row in (cost.base, *cost.changes)):
            raise InvalidError(f"costs: each row needs a value for every one of the {len(answer.places)} places")
        if answer.error:
            return self.fail(f"{answer.process} cannot simulate it: {answer.error}")
        if answer.withdrawn:
            self._drop(answer.process)
        else:
            self._answers[answer.process] = answer
            self._computed |= {answer.process} if answer.computed else set()
            self.due.remove(answer.process)
        return self.review()

    def fail(self, cause: str) -> None:
        self.state, self.due = "failed", set()
        self._notes.insert(0, cause)

    def review(self) -> None:
        """Stop waiting for those who have left the world. If the round is complete, begin another or finish."""
        for name in sorted(self.due - self._world.processes.keys()):
            self._drop(name)
        if self.due or self.state != "running":
            return
        self._differences = self._composites()
        readers = self._outdated()
        if readers and self._round < MOST_ROUNDS:
            self._round, self.due = self._round + 1, set(readers)
            for reader, news in readers.items():
                self._given[reader] |= news
            return
        if readers:
            self._notes.append(f"The processes still disagreed after {MOST_ROUNDS} rounds, so it is approximate.")
        self.state = "done"
        totals, places = add_up(list(self._answers.values()))
        self._result = self.describe().model_copy(
            update={"totals": totals, "places": places, "variables": self._pairs()}
        )
        self._answers, self._differences, self._bases, self._given = {}, {}, {}, {}

    def describe(self) -> branches.Branch:
        return self._result or branches.Branch.model_construct(
            id=self.id,
            state=self.state,
            start=self._start,
            step=self._step,
            steps=self._steps,
            changes=self._changes,
            request=self._request,
            notes=list(self._notes),
            computed=sorted(self._computed),
        )

    def _drop(self, process: str) -> None:
        self.due.remove(process)
        self._members.remove(process)
        self._notes.append(f"{process} left, or moved on, before it had finished.")

    def _checked(self, place: int, change: Report) -> Report:
        now, end = self._world.now, self._start + self._steps * self._step
        start = now if change.start is None else change.start
        if change.end is not None and change.end <= max(start, now):
            raise InvalidError(f"changes.{place}: end ({change.end:g}) must be after start, and after now ({now:g})")
        if start >= end:
            raise InvalidError(f"changes.{place}: start ({start:g}) must be before the horizon ({end:g})")
        return change.model_copy(update={"start": start})

    def _unread(self) -> list[str]:
        def is_read(name: str) -> bool:
            variable = self._world.variables.get(name)
            return bool(variable and (variable.reads or variable.estimates.by_writer))

        names = dict.fromkeys(change.variable for change in self._changes)
        return [name for name in names if not (is_read(name) or is_read(name.partition(":")[0] + ":"))]

    def _composites(self) -> dict[str, _Series]:
        """Each variable's mean difference over its writers. One that no change has reached differs by nothing."""
        found: dict[str, dict[str, list[float]]] = defaultdict(dict)
        for process, answer in sorted(self._answers.items()):
            for name, series in answer.differences.items():
                found[name][process] = series
        composites = {}
        for name, by_writer in found.items():
            writers = self._members.intersection(self._world.peek(name).estimates.by_writer).union(by_writer)
            composites[name] = np.sum(list(by_writer.values()), axis=0) / len(writers)
        return composites

    def _outdated(self) -> dict[str, dict[str, _Series]]:
        """By reader, the differences that have moved by more than their variable's rule allows since it was told.

        Two runs that differ at all soon differ by chance everywhere. That must not spread over the whole world, so a
        move must also be larger than the variable's own scatter.
        """
        outdated: dict[str, dict[str, _Series]] = defaultdict(dict)
        nothing = np.zeros(self._steps)
        for name in sorted({*self._differences, *(name for given in self._given.values() for name in given)}):
            variable, difference = self._world.peek(name), self._differences.get(name, nothing)
            width = min(max(round(variable.rule.window / self._step), 1), self._steps)
            window = np.full(width, 1 / width)
            for reader in sorted(self._members.intersection(variable.reads)):
                given = self._given[reader].get(name, nothing)
                moved = np.abs(np.convolve(difference - given, window, "valid"))
                if moved.max() <= variable.threshold:
                    continue
                base, spread = np.array([(x.value, x.spread) if x else (0, 0) for x in self._readings(name)]).T
                relative = variable.rule.relative * np.abs(np.convolve(base + given, window, "valid"))
                scatter = _DEVIATIONS * np.sqrt(np.convolve(spread**2, window, "valid") / width)
                if (moved > np.maximum(variable.threshold, np.maximum(relative, scatter))).any():
                    outdated[reader][name] = difference
        return outdated

    def _readings(self, name: str) -> list[Reading | None]:
        if name not in self._bases:
            edges = [self._start + i * self._step for i in range(self._steps + 1)]
            self._bases[name] = self._world.peek(name).series(edges)
        return self._bases[name]

    def _pairs(self) -> dict[str, branches.Pair]:
        pairs, nothing = {}, np.zeros(self._steps)
        for name in sorted({*self._differences, *(change.variable for change in self._changes)}):
            base = [reading.value if reading else None for reading in self._readings(name)]
            differences = self._differences.get(name, nothing).tolist()
            simulated = [(value or 0.0) + d if d else value for value, d in zip(base, differences, strict=True)]
            stated = [change for change in self._changes if change.variable == name]
            changed = branches.overlay(simulated, stated, self._start, self._step)
            if changed != base:
                pairs[name] = branches.Pair.model_construct(base=base, changed=changed)
        return pairs
