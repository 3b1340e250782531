"""SUMO behind the interface of every engine."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.engines.base import ControlKind, Controls, Engine, Floats, Inputs, Tally
from sim_core.engines.positions import Positions
from sim_core.engines.sumo.build import build
from sim_core.engines.sumo.plan import Orders, Plan, Road, Timing, Turns, light, stages
from sim_core.engines.sumo.worker import Worker
from sim_core.errors import InputError
from sim_core.formats.sumo.netconvert import sumo_home
from sim_core.network import LANE_CAPACITY_VPH, Signal


class _Snapshot(NamedTuple):
    time_s: float
    arrivals: list[NDArray[Any]]
    simulation: tuple[object, ...]


class SumoEngine(Engine):
    """Simulates an area in SUMO, in a process of its own. Call `close` to end that process."""

    obeys = frozenset(get_args(ControlKind))

    def __init__(self, area: Area, *, seed: int = 0, replications: int = 1, start_s: float = 0.0) -> None:
        # Workers import this package too, and are better off without Numba.
        from sim_core.arrivals import Arrivals

        sumo_home("The SUMO engine")
        super().__init__(area, seed=seed, replications=replications, start_s=start_s)
        self._arrivals = Arrivals(area.laws, seed=seed, replications=replications)
        self._tally = Tally(*np.zeros((len(Tally._fields), replications, len(area.links))))
        # SUMO has no capacities. One that is stated, and below what its drivers reach, acts as a limit.
        stated = [link.saturation_vph < link.lanes * LANE_CAPACITY_VPH for link in area.links]
        self._capacity_vph = np.where(stated, [link.saturation_vph for link in area.links], np.inf)
        self._unchanged_since: _Snapshot | None = None
        self._worker = Worker()
        try:
            self._plan = self._prepare(self._worker.folder)
            self._clock_s = self._plan.begin_s - self._begins_s
            """What SUMO's clock shows at our time 0."""
            self._worker.call("start", self._plan)
        except BaseException:
            self.close()
            raise

    @property
    def _begins_s(self) -> float:
        """Our time when SUMO starts."""
        return self.time_s

    def _prepare(self, folder: Path) -> Plan:
        """Write the files that SUMO is to load."""
        return Plan(*build(self.area, self.replications, self.time_s, folder), self.seed, begin_s=0)

    def advance(self, until_s: float, inputs: Inputs) -> None:
        self._check_advance(until_s, inputs)
        self._unchanged_since = None
        arrivals = self._draw(until_s, inputs.inflow_vph)
        limit_vph = np.minimum(inputs.limit_vph, self._capacity_vph)
        limits = self._tile(inputs.divert_share), self._tile(limit_vph)
        tally = self._worker.call("advance", arrivals, *limits, self._orders(inputs.controls))
        self._tally = Tally(*tally.reshape(len(Tally._fields), self.replications, -1))
        self.time_s = until_s

    def observe(self) -> Tally:
        return self._tally

    def snapshot(self) -> _Snapshot:
        if self._unchanged_since is None:
            arrivals = [array.copy() for array in self._arrivals.state]
            self._unchanged_since = _Snapshot(self.time_s, arrivals, self._worker.call("save"))
        return self._unchanged_since

    def restore(self, snapshot: _Snapshot) -> None:
        if snapshot is self._unchanged_since:
            return
        self._worker.call("load", *snapshot.simulation)
        self.time_s, self._unchanged_since = snapshot.time_s, snapshot
        for array, saved in zip(self._arrivals.state, snapshot.arrivals, strict=True):
            array[...] = saved

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        self._unchanged_since = None
        self._worker.call("populate", self._tile(vehicles), self._tile(speed_kmh))

    def positions(self) -> Positions:
        return Positions(*self._worker.call("positions", len(self.area.links)))

    def close(self) -> None:
        self._worker.close()

    def _tile(self, per_link: Floats) -> Floats:
        return np.tile(per_link, self.replications)

    def _orders(self, controls: Controls) -> Orders:
        area, orders = self.area, Orders([], {}, {}, {}, {}, {})
        simulated = {link.id for link in area.links[: area.simulated]}
        for first in range(0, len(self._plan.roads), len(area.links)):
            for link in controls.meters_vph.keys() & simulated:
                orders.meters_vph[first + area.index[link]] = controls.meters_vph[link]
            for link in controls.speeds_kmh.keys() & simulated:
                orders.speeds_ms[first + area.index[link]] = controls.speeds_kmh[link] / 3.6
            for link in sorted(controls.lanes_closed.keys() & area.index.keys()):
                orders.lanes_closed[first + area.index[link]] = controls.lanes_closed[link]
            for link in controls.shares.keys() & simulated:
                turns = self._turns(link, controls.shares[link])
                orders.turns[first + area.index[link]] = tuple((first + i, share) for i, share in turns)
            for name in sorted(controls.plans.keys() & area.nodes):
                orders.timings.append(self._timing(name, controls.plans[name], self._plan.roads[first:]))
        return orders

    def _turns(self, link: str, shares: Mapping[str, float]) -> Turns:
        turns = self.area.network.turns_from[link]
        return tuple((self.area.index[turn.target], shares.get(turn.target, 0.0)) for turn in turns)

    def _timing(self, name: str, plan: Signal, roads: list[Road]) -> Timing:
        network, index = self.area.network, self.area.index
        usual = network.node[name].signal
        if usual is None or len(plan.phases_s) != len(usual.phases_s):
            raise InputError(f"a plan for node {name!r} needs a signal there with {len(plan.phases_s)} phases")
        parts = stages(plan.model_copy(update={"rings": usual.rings}))
        lights = {
            (roads[index[turn.source]].edges[-1], roads[index[turn.target]].edges[0]): "".join(
                light(turn, shown) for _, shown in parts
            )
            for turn in self.area.turns
            if (end := network.node[network.link[turn.source].target]).id == name
            or (usual.controller and end.signal and end.signal.controller == usual.controller)
        }
        return Timing([seconds for seconds, _ in parts], plan.offset_s + self._clock_s, lights, not usual.rings)

    def _draw(self, until_s: float, inflow_vph: Floats) -> list[list[int]]:
        """For each second, the road of each vehicle that arrives in it."""
        schedule = self._arrivals.draw(self.time_s, until_s, inflow_vph)
        counts = np.diff(schedule.first).ravel()
        seconds: list[list[int]] = [[] for _ in range(int(until_s - self.time_s))]
        for road in np.flatnonzero(counts).tolist():
            first = schedule.first[divmod(road, len(self.area.links))]
            for time_s in schedule.times_s[first : first + counts[road]].tolist():
                seconds[int(time_s // 1 - self.time_s)].append(road)
        return seconds
