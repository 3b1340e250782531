"""What a memory wants from its peers: what it watches, and what its living processes have read."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from stm_server.forecasting import trends
from stm_server.memory.world import World, family_of
from stm_server.mesh.states import forecasts_of
from stm_server.protocol import calls
from stm_server.protocol.base import View
from stm_server.protocol.peers import Want

Need = tuple[str, Want]
Reader = tuple[str, str]
"""A kind, such as `process`, and a name."""


class Wants:
    def __init__(self) -> None:
        self._by_reader: dict[Reader, set[Need]] = {}
        self._readers: Counter[Need] = Counter()

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._readers)

    def of(self, name: str) -> Want:
        if (name, "all") in self._readers:
            return "all"
        return "sensors" if any((own, "sensors") in self._readers for own in (name, family_of(name))) else "nothing"

    def needs(self, reader: Reader) -> set[Need]:
        return self._by_reader.get(reader, set())

    def replace(self, reader: Reader, needs: set[Need]) -> set[str]:
        """Returns the variables that the memory as a whole now wants more or less of."""
        before = self._by_reader.pop(reader, set())
        if needs:
            self._by_reader[reader] = needs
        changed = {name for name, want in needs - before if (name, want) not in self._readers}
        self._readers.update(needs - before)
        for need in before - needs:
            self._readers[need] -= 1
            if not self._readers[need]:
                del self._readers[need]
                changed.add(need[0])
        return changed


def read_by(call: calls.Read | calls.ReadSeries | calls.TableQuery[Any]) -> set[Need]:
    if isinstance(call, calls.Read):
        return {(call.variable, "all")}
    if isinstance(call, calls.TableQuery):
        return set(_needs(call.variables, "measured" if isinstance(call, calls.GetPast) else call.view))
    needs = {need for item in call.inputs.values() for need in _needs([item.variable], item.view)}
    return needs.union(*(_needs(group.variables, group.view) for group in call.groups))


def judged_with(world: World, call: calls.WriteSeries) -> set[Need]:
    """A sensor's counts are held against the estimates of all writers together, since one's alone are as noisy."""
    priors = world.settings.priors
    return {(name, "all") for name in (*call.values, *call.variables) if name in priors and priors[name].sensor}


def logged(world: World, process: str) -> set[Need]:
    """All that a store remembers of a process's reads."""
    logs = ((name, world.variables[name].reads[process]) for name in world.processes[process].reads)
    return {need for name, log in logs for need in _needs([name], log.items[0][1])}


def watched(world: World) -> set[Need]:
    """With all that goes into their forecasts."""
    needs = set[Need]()
    for name in world.settings.watch:
        rule, place = world.peek(name).rule, name.removeprefix(family_of(name))
        companions = (prefix + place for prefix in (rule.effect, rule.simulated_as) if prefix)
        needs.update(_needs([name, *companions], "all"))
    return needs


def with_evidence(world: World, needs: set[Need]) -> set[Need]:
    """Each memory works out for itself whether a sensor is sound, and where its trend leads."""
    priors, sensors, others = world.settings.priors, forecasts_of(world).sensors, set[str]()
    for prior in filter(None, (priors.get(name) for name, _ in needs)):
        others.update(trends.drawn_on(prior.trend) if prior.trend else ())
        for name in sensors[prior.sensor].variables if prior.sensor else ():
            others.update([name, *priors[name].neighbours])
    return needs.union(_needs(others, "measured"))


def _needs(names: Iterable[str], view: View) -> Iterator[Need]:
    """Every memory has the usual profiles in its settings."""
    want: Want = "all" if view == "all" else "sensors"
    return ((name, want) for name in names if view != "usual")
