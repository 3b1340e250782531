"""Which states a call has changed, and from when."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from stm_server.memory.world import World
from stm_server.mesh.states import EARLIEST, LATEST, Part, forecasts_of, is_recomputed
from stm_server.protocol import calls
from stm_server.protocol.peers import TakeMeasurements


class Change(NamedTuple):
    part: Part
    variables: Collection[str]
    since: float = EARLIEST
    rollback: int | None = None


class Changes:
    def __init__(self, world: World) -> None:
        self._world = world
        self._processes = dict(world.processes)
        """Kept for one call longer than the world does, to know what a process that has left had written."""
        self._withheld = {
            name: world.variables[name].awaited[process.name].rollback
            for process in world.processes.values()
            for name in process.awaited
        }
        """The variables that are being computed again, each with the first rollback that it awaits."""
        self._newcomers: set[str] = set()
        self.first_series: set[str] = set()
        """While newcomers are awaited here, readers elsewhere are not judged by the first of them either."""

    def after(self, call: calls.Call[Any]) -> Iterator[Change]:
        """To be exhausted after each call, before the next."""
        world = self._world
        match call:
            case calls.Join() if call.name in world.processes:
                self._processes[call.name] = world.processes[call.name]
                self._newcomers = set(world.newcomers)
            case calls.Write():
                yield from self._written({call.variable}, call.start)
            case calls.WriteSeries() if call.process in world.processes:
                yield from self._series(call)
            case calls.Release() if call.process in world.processes:
                yield from self._written(world.processes[call.process].writes & self._withheld.keys(), EARLIEST)
            case calls.AntiWrite() | calls.Configure():
                yield Change("estimated", set().union(*(process.writes for process in world.processes.values())))
            case calls.PublishOutlooks():
                yield Change("expected", self._outlooks(call.process), call.start)
            case calls.Leave() if process := self._processes.pop(call.process, None):
                yield from self._written(process.writes, EARLIEST)
                yield Change("expected", self._outlooks(process.name))
            case calls.Measure() if not isinstance(call, TakeMeasurements):
                since: dict[str, float] = {}
                for report in call.items:
                    start = world.now if report.start is None else report.start
                    since[report.variable] = min(start, since.get(report.variable, start))
                yield from (Change("reported", [name], start) for name, start in since.items())
            case calls.Retract():
                announced = (event.data["variables"] for event in reversed(world.events) if event.kind == "measurement")
                yield Change("reported", next(announced, ()))
        if not world.newcomers:
            yield from self.release_first_series()
        for decision in world.decisions:
            if not isinstance(decision, str):
                yield from self._rolled_back(decision.process, decision.time, decision.id)

    def release_first_series(self) -> Iterator[Change]:
        if self.first_series:
            names, self.first_series = self.first_series, set()
            yield from self._written(names, EARLIEST)

    def _series(self, call: calls.WriteSeries) -> Iterator[Change]:
        writes = self._world.processes[call.process].writes
        if call.process in self._newcomers:
            self._newcomers.remove(call.process)
            self.first_series |= writes
        else:
            yield from self._written(writes, call.start)

    def _written(self, names: set[str], since: float) -> Iterator[Change]:
        yield Change("estimated", names - self._withheld.keys(), since)
        by_rollback: dict[int, list[str]] = {}
        for name in names & self._withheld.keys():
            variable = self._world.peek(name)
            if not is_recomputed(self._world, variable):
                by_rollback.setdefault(self._withheld.pop(name), []).append(name)
            elif not variable.held:
                by_rollback.setdefault(self._withheld[name], []).append(name)
        yield from (Change("estimated", own, EARLIEST, rollback) for rollback, own in sorted(by_rollback.items()))

    def _rolled_back(self, process: str, time: float, rollback: int) -> Iterator[Change]:
        """Where estimates are held, peers are told only that. Where they are withdrawn at once, they are there too."""
        world = self._world
        awaited = world.processes[process].awaited
        fresh = awaited - self._withheld.keys()
        self._withheld.update(dict.fromkeys(fresh, rollback))
        yield Change("estimated", fresh, LATEST, rollback)
        yield Change("estimated", [name for name in awaited if not world.variables[name].held], time, rollback)

    def _outlooks(self, process: str) -> list[str]:
        return [name for name, outlook in forecasts_of(self._world).outlooks.items() if outlook.publisher == process]
