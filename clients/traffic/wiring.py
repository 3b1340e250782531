"""Which of the memory's variables an area reads and publishes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clients.inputs import InputTable, Row
from clients.observations import Observation, Observations
from clients.traffic.variables import LinkVariables
from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.flows import Flows
from stm_server.protocol.calls import Inputs

Mask = NDArray[np.bool_]
_Asked = tuple[Iterable[str], Inputs]


class Given(NamedTuple):
    """What the memory says of each link in one interval. NaN where it says nothing, or was not asked."""

    inflow_vph: Floats
    inflow_spread_vph: Floats
    capacity_vph: Floats
    intake_vph: Floats
    spillback: Floats
    affected: Floats
    usual_vph: Floats
    flow_vph: Floats
    speed_kmh: Floats
    density_vpkm: Floats


class _Layout(NamedTuple):
    """Where the rows with these columns go in a `Given`."""

    columns: Mapping[str, int]
    cells: NDArray[np.intp]
    """One that has no place goes to a spare cell at the end."""
    unplaced: list[str]


class Wiring:
    """A link's flow is published if traffic of the area turns into it, and else read. Never both."""

    def __init__(self, area: Area, *, coupled: bool, mapped: bool) -> None:
        """If the network is `mapped` with all its ramps, the usual flows of inner links have nothing to add."""
        self._links = [link.id for link in area.links]
        self._cells: dict[str, int] = {}
        """The place of each input in the flattened `Given`."""
        self._layout: _Layout | None = None
        network, view = area.network, "all" if coupled else "sensors"
        detected = network.detected.intersection(self._links)
        into = [turn for link in self._links for turn in network.turns_into[link]]
        turned_into = {turn.target for turn in into if turn.share}
        # Only diverted drivers take these, and nothing else gives their flow.
        detours = {turn.target for turn in into if turn.direction != "back"} - turned_into - detected
        detours -= {self._links[i] for i in area.entries}
        turned_into |= detours
        self.flows = Flows(area.links, area.turns, detours)
        fed = self.flows.fed
        self.mapped = mapped
        self.simulated = np.arange(len(area.links)) < area.simulated
        self.boundary = np.array([link in turned_into for link in self._links])
        self.read = self.simulated & ~fed
        self.uncertain = self.read & (self.boundary | [link in detected for link in self._links])
        saturation_vph, zeros = [link.saturation_vph for link in area.links], [0.0] * len(fed)
        used, watched, leaving = self.simulated | fed, self.uncertain | fed, fed & ~self.simulated

        shared = [
            self._ask("inflow_vph", "flow", self.read, zeros, view=view),
            self._ask("usual_vph", "flow", self.read if mapped else used, view="usual", logged=False),
        ]
        self.initial = _table(
            *shared,
            self._ask("density_vpkm", "density", self.simulated, view=view, logged=False),
            self._ask("speed_kmh", "speed", self.simulated, view=view, logged=False),
        )
        self.inputs = _table(
            *shared,
            self._ask("inflow_spread_vph", "flow", self.uncertain, view=view, spread=True),
            self._ask("capacity_vph", "capacity", used, saturation_vph, view="sensors"),
            self._ask("intake_vph", "intake", leaving, saturation_vph, view=view),
            self._ask("spillback", "spillback", leaving, zeros, view=view),
            self._ask("affected", "affected", self.read & self.boundary, zeros, view=view),
            self._ask("flow_vph", "flow", watched, view="measured", logged=False),
            self._ask("speed_kmh", "speed", watched, view="measured", logged=False),
            self._ask("density_vpkm", "density", watched & self.simulated, view="measured", logged=False),
        )
        self._publishes = {
            "flow": fed,
            "intake": self.simulated & self.boundary,
            "admitted": self.read & ~self.boundary,
            "effect": fed | (self.simulated & ~self.boundary),
            "spillback": self.simulated & self.boundary,
            "affected": fed,
        }
        published = np.array([self._publishes.get(name, self.simulated) for name in LinkVariables._fields])
        places = np.arange(2 * published.size).reshape(len(published), 2, -1)
        self._published = places.transpose(1, 0, 2)[:, published].copy()
        """[value or spread, column]: its place in the flattened `LinkVariables`."""
        fields = LinkVariables._fields
        names = (f"{fields[row]}:{self._links[i]}" for row, i in np.argwhere(published).tolist())
        self._columns = {name: column for column, name in enumerate(names)}

    def _ask(self, field: str, quantity: str, mask: Mask, defaults: list[float] | None = None, **how: Any) -> _Asked:
        chosen, first = np.flatnonzero(mask).tolist(), Given._fields.index(field) * len(self._links)
        cells = {str(first + i): first + i for i in chosen}
        self._cells |= cells
        variables = [f"{quantity}:{self._links[i]}" for i in chosen]
        return cells.keys(), Inputs(variables=variables, defaults=defaults and [defaults[i] for i in chosen], **how)

    def _layout_of(self, row: Row) -> _Layout:
        if not self._layout or self._layout.columns is not row.columns:
            cells = np.array([self._cells.get(key, -1) for key in row.columns], np.intp)
            self._layout = _Layout(row.columns, cells, [key for key in row.columns if key not in self._cells])
        return self._layout

    def given(self, values: Mapping[str, float]) -> Given:
        row, table = Row.of(values), np.full(len(Given._fields) * len(self._links) + 1, np.nan)
        table[self._layout_of(row).cells] = np.maximum(row.array, 0.0)
        return Given._make(table[:-1].reshape(len(Given._fields), -1))

    def others(self, values: Mapping[str, float]) -> dict[str, float]:
        """Those that `given` has no place for."""
        row = Row.of(values)
        return {key: row[key] for key in self._layout_of(row).unplaced if key in row} | dict(row.others)

    def publish(
        self, variables: LinkVariables, sparse: Mapping[str, Floats], others: Mapping[str, Observation], runs: int
    ) -> Observations:
        """Of the `sparse` quantities, zeros are left out. `runs` is the number of replications."""
        others = dict(others)
        for quantity, by_link in sparse.items():
            for i in (self._publishes[quantity] * by_link).nonzero()[0].tolist():
                others[f"{quantity}:{self._links[i]}"] = round(float(by_link[i]), 2)
        return Observations(self._columns, np.array(variables).take(self._published).round(2), others, runs)


def _table(*asked: _Asked) -> InputTable:
    groups = [group for _, group in asked if group.variables]
    return InputTable((key for keys, _ in asked for key in keys), groups, {})
