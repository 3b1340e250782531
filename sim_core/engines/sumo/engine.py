"""SUMO behind the interface of every engine."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.engines.base import Engine, Floats, Inputs, Tally
from sim_core.engines.sumo.build import build
from sim_core.engines.sumo.plan import Plan
from sim_core.engines.sumo.worker import Worker
from sim_core.formats.sumo.netconvert import sumo_home
from sim_core.network import LANE_CAPACITY_VPH


class _Snapshot(NamedTuple):
    time_s: float
    arrivals: list[NDArray[Any]]
    simulation: tuple[object, ...]


class SumoEngine(Engine):
    """Simulates an area in SUMO, in a process of its own. Call `close` to end that process."""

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
            self._worker.call("start", self._prepare(self._worker.folder))
        except BaseException:
            self.close()
            raise

    def _prepare(self, folder: Path) -> Plan:
        """Write the files that SUMO is to load."""
        return Plan(*build(self.area, self.replications, self.time_s, folder), self.seed, begin_s=0)

    def advance(self, until_s: float, inputs: Inputs) -> None:
        self._check_advance(until_s, inputs)
        self._unchanged_since = None
        arrivals = self._draw(until_s, inputs.inflow_vph)
        limit_vph = np.minimum(inputs.limit_vph, self._capacity_vph)
        tally = self._worker.call("advance", arrivals, self._tile(inputs.divert_share), self._tile(limit_vph))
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

    def close(self) -> None:
        self._worker.close()

    def _tile(self, per_link: Floats) -> Floats:
        return np.tile(per_link, self.replications)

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
