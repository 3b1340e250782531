"""Which of the memory's variables an area reads and publishes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clients.observations import Observation, Observations
from clients.traffic.variables import LinkVariables
from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.flows import Flows
from stm_server.protocol.calls import Input

Mask = NDArray[np.bool_]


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


class Wiring:
    """A link's flow is published if traffic of the area turns into it, and else read. Never both."""

    def __init__(self, area: Area, *, coupled: bool, mapped: bool) -> None:
        """If the network is `mapped` with all its ramps, the usual flows of inner links have nothing to add."""
        self._links = [link.id for link in area.links]
        self._cells: dict[str, int] = {}
        network, view = area.network, "all" if coupled else "sensors"
        detected = {detector.link for detector in network.detectors}
        into = [turn for turn in network.turns if turn.target in area.index]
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

        shared = {
            **self._ask("inflow_vph", "flow", self.read, zeros, view=view),
            **self._ask("usual_vph", "flow", self.read if mapped else used, view="usual", logged=False),
        }
        self.initial = shared | {
            **self._ask("density_vpkm", "density", self.simulated, view=view, logged=False),
            **self._ask("speed_kmh", "speed", self.simulated, view=view, logged=False),
        }
        self.inputs = shared | {
            **self._ask("inflow_spread_vph", "flow", self.uncertain, view=view, spread=True),
            **self._ask("capacity_vph", "capacity", used, saturation_vph, view="sensors"),
            **self._ask("intake_vph", "intake", leaving, saturation_vph, view=view),
            **self._ask("spillback", "spillback", leaving, zeros, view=view),
            **self._ask("affected", "affected", self.read & self.boundary, zeros, view=view),
            **self._ask("flow_vph", "flow", watched, view="measured", logged=False),
            **self._ask("speed_kmh", "speed", watched, view="measured", logged=False),
            **self._ask("density_vpkm", "density", watched & self.simulated, view="measured", logged=False),
        }
        self._publishes = {
            "flow": fed,
            "intake": self.simulated & self.boundary,
            "admitted": self.read & ~self.boundary,
            "effect": fed | (self.simulated & ~self.boundary),
            "spillback": self.simulated & self.boundary,
            "affected": fed,
        }
        self._published = np.array([self._publishes.get(name, self.simulated) for name in LinkVariables._fields])
        names = (f"{LinkVariables._fields[row]}:{self._links[i]}" for row, i in np.argwhere(self._published).tolist())
        self._columns = {name: column for column, name in enumerate(names)}

    def _ask(
        self, field: str, quantity: str, mask: Mask, defaults: list[float] | None = None, **how: Any
    ) -> dict[str, Input]:
        """`_cells` holds each input's place in the flattened `Given`."""
        asked, first = {}, Given._fields.index(field) * len(self._links)
        for i in np.flatnonzero(mask).tolist():
            name, default = str(len(self._cells)), {"default": defaults[i]} if defaults else {}
            asked[name] = Input(variable=f"{quantity}:{self._links[i]}", **default, **how)
            self._cells[name] = first + i
        return asked

    def given(self, values: Mapping[str, float]) -> Given:
        table = np.full(len(Given._fields) * len(self._links), np.nan)
        own = [name for name in values if name in self._cells]
        table[[self._cells[name] for name in own]] = [values[name] for name in own]
        return Given(*np.maximum(table, 0.0).reshape(len(Given._fields), -1))

    def others(self, values: Mapping[str, float]) -> dict[str, float]:
        """Those that `given` has no place for."""
        return {name: values[name] for name in values.keys() - self._cells.keys()}

    def publish(
        self, variables: LinkVariables, sparse: Mapping[str, Floats], others: Mapping[str, Observation]
    ) -> Observations:
        """Of the `sparse` quantities, zeros are left out."""
        others = dict(others)
        for quantity, by_link in sparse.items():
            for i in np.flatnonzero(self._publishes[quantity] * by_link).tolist():
                others[f"{quantity}:{self._links[i]}"] = round(float(by_link[i]), 2)
        return Observations(self._columns, np.array(variables).transpose(1, 0, 2)[:, self._published].round(2), others)
