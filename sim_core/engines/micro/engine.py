"""The car-following engine's side of the engine interface."""

import os
from bisect import bisect_left
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np

from sim_core.area import Area
from sim_core.arrivals import Schedule
from sim_core.engines.arrays import ArrayEngine, Snapshot
from sim_core.engines.base import Controls, Floats, Inputs, Tally
from sim_core.engines.micro import kernels
from sim_core.engines.micro.entries import MOST_LINED_UP
from sim_core.engines.micro.roads import NONE, lay_out, with_detectors
from sim_core.engines.micro.routes import RoutePlanner
from sim_core.engines.micro.traffic import (
    LANE,
    LANE_LOG,
    LINK,
    LINK_LOG,
    PLAN,
    PLANNED,
    POOL,
    SEARCH,
    VEHICLE,
    Traffic,
)
from sim_core.engines.signals import RING, UNLIT, lay_out_signals
from sim_core.errors import InputError
from sim_core.kernels.jit import streams
from sim_core.network.movements import movements

_UPDATES_PER_THREAD = 100_000
"""A few milliseconds of work. Less is done sooner than it is handed to a thread."""
_MOST_SEARCHES = 32


class MicroEngine(ArrayEngine):
    """Moves every vehicle once a second. The network's `fleets` and `drivers` hold all its parameters.

    `threads` caps the threads that share the replications, by default at one for each core. It changes no result.
    """

    obeys = frozenset({"plans", "meters_vph", "speeds_kmh", "lanes_closed", "shares"})

    def __init__(
        self, area: Area, *, seed: int = 0, replications: int = 1, start_s: float = 0.0, threads: int | None = None
    ) -> None:
        super().__init__(area, seed=seed, replications=replications, start_s=start_s)
        self._threads = min(threads or os.cpu_count() or 1, replications)
        self._movements = movements(area.network, area.turns)
        self._planner = RoutePlanner(area, self._movements)
        self._controls = Controls()
        self._open_roads = lay_out(area, self._movements, {})
        self._programs = lay_out_signals(area, self._movements, {})
        self._obey(self._controls)
        # No lane holds more than this, since a vehicle is at least a metre long.
        self._most_vehicles = int((self._roads.lanes["length"] / self._routes.kinds["length"].min() + 2).sum()) + 1
        self._most_vehicles += MOST_LINED_UP * area.simulated
        self._traffic = traffic = self._empty_roads()
        self.state = [
            array.view(np.uint8)
            for array in (traffic.lanes, traffic.links, traffic.pool, traffic.rings, traffic.detected_s)
        ]

    def run(self, start_s: int, until_s: int, inputs: Inputs, arrivals: Schedule, tally: Tally) -> None:
        if inputs.controls != self._controls:
            self._obey(inputs.controls)
        gates = np.array([inputs.divert_share, np.minimum(inputs.limit_vph, self._open_vph), self._meters_vph])
        coming = arrivals.first[:, -1] - arrivals.first[:, 0] + self._traffic.links["waiting"].sum(axis=1)
        used = self._reserve(int(coming.max()))
        counts = np.zeros((len(tally), *tally.entered.shape))

        def simulate(replications: tuple[int, int]) -> None:
            tables = self._roads, self._routes, self._signals, self._traffic
            diverting = bool(self._controls.shares)
            kernels.simulate(*tables, replications, (start_s, until_s), gates, diverting, arrivals, counts)

        threads = min(self._threads, used * self.replications * (until_s - start_s) // _UPDATES_PER_THREAD)
        if threads <= 1:
            simulate((0, self.replications))
        else:
            bounds = (self.replications * i // threads for i in range(threads + 1))
            list(_pool(os.getpid()).map(simulate, pairwise(bounds)))
        for array, counted in zip(tally, counts, strict=True):
            array[...] = counted

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        vehicles, speed_kmh = np.array(vehicles, np.float64), np.array(speed_kmh, np.float64)
        if not vehicles.shape == speed_kmh.shape == (len(self.area.links),):
            raise InputError(f"populate needs one value for each of the area's {len(self.area.links)} links")
        self._reserve(int(np.nansum(np.clip(vehicles, 0, self._most_vehicles) + 1)))
        # The usual tables, since controls are no part of the state.
        kernels.populate(self._open_roads, self._planner.under({}), self._traffic, vehicles, speed_kmh)

    def snapshot(self) -> Snapshot:
        time_s, arrays = super().snapshot()
        used = self._traffic.pool["used"].max()
        pools = (array[:, :used].view(np.uint8).copy() for array in (self._traffic.vehicles, self._traffic.plans))
        return time_s, [*arrays, *pools]

    def restore(self, snapshot: Snapshot) -> None:
        time_s, (*arrays, vehicles, plans) = snapshot
        super().restore((time_s, arrays))
        used = self._reserve(0)
        self._traffic.vehicles[:, :used].view(np.uint8)[...] = vehicles
        self._traffic.plans[:, :used].view(np.uint8)[...] = plans

    def _obey(self, controls: Controls) -> None:
        """Make the tables that these controls call for."""
        area, before = self.area, self._controls
        if controls.plans != before.plans:
            self._programs = lay_out_signals(area, self._movements, controls.plans)
        closes = not area.index.keys().isdisjoint(controls.lanes_closed)
        roads = lay_out(area, self._movements, controls.lanes_closed) if closes else self._open_roads
        roads, self._signals = with_detectors(roads, self._programs)
        lanes = roads.lanes
        for link in area.index.keys() & controls.speeds_kmh:
            own, limit = lanes["link"] == area.index[link], controls.speeds_kmh[link] / 3.6
            lanes["limit"][own] = np.where(lanes["abreast"][own], limit, np.minimum(lanes["limit"][own], limit))
        self._roads, self._routes = roads, self._planner.under(controls.shares)
        self._meters_vph = np.array([controls.meters_vph.get(link.id, np.inf) for link in area.links])
        shut = [controls.lanes_closed.get(link.id, 0) >= link.lanes for link in area.links]
        self._open_vph = np.where(shut, 0.0, np.inf)
        self._controls = controls

    def _reserve(self, more: int) -> int:
        """Make room in the pool for so many more vehicles. Returns how many of its rows are in use."""
        traffic, used = self._traffic, int(self._traffic.pool["used"].max())
        needed, size = min(used + more + 1, self._most_vehicles), traffic.vehicles.shape[1]
        if needed > size:
            shape = self.replications, min(2 * needed, self._most_vehicles)
            vehicles, plans = np.zeros(shape, VEHICLE), np.zeros((*shape, PLANNED), PLAN)
            vehicles[:, :size], plans[:, :size] = traffic.vehicles, traffic.plans
            self._traffic = traffic._replace(vehicles=vehicles, plans=plans, listed=np.zeros(shape, np.int32))
        return used

    def _empty_roads(self) -> Traffic:
        area, rows, controllers = self.area, self.replications, len(self._signals.controllers)
        lanes = np.zeros((rows, len(self._roads.lanes)), LANE)
        lanes["head"] = lanes["tail"] = lanes["last_out"] = NONE
        links, pool = np.zeros((rows, len(area.links)), LINK), np.zeros((rows, 1), POOL)
        links["usual_speed"] = [link.speed_kmh / 3.6 for link in area.links]
        for link, departures in area.timetable.items():
            links["next_listed"][:, link] = bisect_left(departures, (self.time_s,))
        pool["unused"], pool["seed"][:, 0] = NONE, streams(rows, self.seed, 1)
        return Traffic(
            vehicles=np.zeros((rows, 0), VEHICLE),
            plans=np.zeros((rows, 0, PLANNED), PLAN),
            lanes=lanes,
            links=links,
            pool=pool,
            rings=np.zeros((rows, controllers, 2), RING),
            detected_s=np.full((rows, len(self._signals.detectors)), -np.inf),
            colours=np.full((rows, len(area.turns)), UNLIT, np.uint8),
            due_s=np.zeros((rows, controllers)),
            lane_logs=np.zeros(lanes.shape, LANE_LOG),
            link_logs=np.zeros(links.shape, LINK_LOG),
            gated=np.zeros((rows, len(area.links) + 1), np.int32),
            listed=np.zeros((rows, 0), np.int32),
            searches=np.zeros((rows, _MOST_SEARCHES), SEARCH),
        )


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """The threads that all engines of a process share. Those of a parent do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count())
