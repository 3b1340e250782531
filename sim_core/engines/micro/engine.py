"""The car-following engine's side of the engine interface."""

from bisect import bisect_left
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from sim_core.area import Area
from sim_core.arrivals import Schedule
from sim_core.engines.arrays import Snapshot
from sim_core.engines.base import Controls, Floats, Inputs, Tally
from sim_core.engines.micro import kernels, placement
from sim_core.engines.micro.entries import MOST_LINED_UP
from sim_core.engines.micro.positions import blank_tape, play_back, positions
from sim_core.engines.micro.roads import NONE, lay_out, pace_ms, with_detectors, with_speeds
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
from sim_core.engines.positions import Positions
from sim_core.engines.settings import ControlledEngine, Settings
from sim_core.engines.signals import UNLIT
from sim_core.engines.switching import RING
from sim_core.errors import InputError
from sim_core.kernels.jit import streams
from sim_core.kernels.threads import cores, side_by_side
from sim_core.network.controls import Split

_UPDATES_PER_THREAD = 100_000
"""A few milliseconds of work. Less is done sooner than it is handed to a thread."""
_MOST_SEARCHES = 32


class MicroEngine(ControlledEngine):
    """Moves every vehicle once a second. The network's `fleets` and `drivers` hold all its parameters.

    `threads` caps the threads that share the replications, by default at one for each core. It changes no result.
    """

    recorded: list[Positions] | None = None
    """While this is a list, `advance` adds the positions at the end of each second."""

    def __init__(
        self, area: Area, *, seed: int = 0, replications: int = 1, start_s: float = 0.0, threads: int | None = None
    ) -> None:
        super().__init__(area, seed=seed, replications=replications, start_s=start_s)
        self._threads = min(threads or cores(), replications)
        self._planner = RoutePlanner(area, self._movements)
        self._lay_out = lru_cache(2)(partial(lay_out, area, self._movements))
        self.follow(self._usual)
        # No lane holds more than this, since a vehicle is at least a metre long.
        self._most_vehicles = int((self._roads.lanes["length"] / self._routes.kinds["length"].min() + 2).sum()) + 1
        self._most_vehicles += MOST_LINED_UP * area.simulated
        self._traffic = traffic = self._empty_roads()
        self.state = [
            array.view(np.uint8)
            for array in (traffic.lanes, traffic.links, traffic.pool, traffic.rings, traffic.detected_s)
        ]

    def follow(self, settings: Settings) -> None:
        roads = self._lay_out(tuple(settings.open_lanes.tolist()))
        usual_ms, speeds_ms = (pace_ms(self.area.network, each.speed_kmh / 3.6) for each in (self._usual, settings))
        self._roads, self._signals = with_detectors(with_speeds(roads, usual_ms, speeds_ms), settings.signals)
        self._routes = self._planner.under(settings.share_so_far)
        self._diverting = not np.array_equal(settings.share_so_far, self._usual.share_so_far)
        with np.errstate(divide="ignore"):
            self._meters_vph = 3600 / settings.meter_s

    def _under(self, controls: Controls) -> Settings:
        """Where vehicles come by a timetable, their routes already hold the shares that each period has."""
        if self.area.timetable and controls.shares:
            splits = [(each.link, each.shares) for each in self.area.network.controls if isinstance(each, Split)]
            others = {link: shares for link, shares in controls.shares.items() if (link, shares) not in splits}
            controls = replace(controls, shares=others)
        return super()._under(controls)

    def run(self, start_s: int, until_s: int, inputs: Inputs, arrivals: Schedule, tally: Tally) -> None:
        gates = np.array([inputs.divert_share, inputs.limit_vph, self._meters_vph])
        used = self._reserve(int((arrivals.first[:, -1] - arrivals.first[:, 0]).max()))
        tape = blank_tape(self._traffic, 0 if self.recorded is None else until_s - start_s)

        def simulate(replications: tuple[int, int]) -> None:
            tables = self._roads, self._routes, self._signals, self._traffic
            kernels.simulate(*tables, replications, (start_s, until_s), gates, self._diverting, arrivals, tally, tape)

        threads = min(self._threads, used * self.replications * (until_s - start_s) // _UPDATES_PER_THREAD)
        if threads <= 1:
            simulate((0, self.replications))
        else:
            bounds = [self.replications * i // threads for i in range(threads + 1)]
            side_by_side(lambda i: simulate((bounds[i], bounds[i + 1])), threads)
        if self.recorded is not None:
            self.recorded += play_back(self._roads, tape)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        vehicles, speed_kmh = np.array(vehicles, np.float64), np.array(speed_kmh, np.float64)
        if not vehicles.shape == speed_kmh.shape == (len(self.area.links),):
            raise InputError(f"populate needs one value for each of the area's {len(self.area.links)} links")
        self._reserve(int(np.nansum(np.clip(vehicles, 0, self._most_vehicles) + 1)))
        self._obey(Controls())
        placement.populate(self._roads, self._routes, self._traffic, vehicles, speed_kmh)

    def positions(self) -> Positions:
        return positions(self._roads, self._traffic)

    def lost_in_junctions_s(self) -> Floats:
        return self._traffic.links["lost_before_s"].copy()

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

    def _reserve(self, more: int) -> int:
        """Make room in the pool for those who wait, and so many more. Returns how many of its rows are in use."""
        traffic, used = self._traffic, int(self._traffic.pool["used"].max())
        needed, size = (
            min(used + int(traffic.links["waiting"].sum(axis=1).max()) + more + 1, self._most_vehicles),
            traffic.vehicles.shape[1],
        )
        if needed > size:
            shape = self.replications, min(2 * needed, self._most_vehicles)
            vehicles, plans = np.zeros(shape, VEHICLE), np.zeros((*shape, PLANNED), PLAN)
            vehicles[:, :size], plans[:, :size] = traffic.vehicles, traffic.plans
            self._traffic = traffic._replace(vehicles=vehicles, plans=plans, listed=np.zeros(shape, np.uint32))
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
            gated=np.zeros((rows, len(area.links) + 1), np.uint32),
            listed=np.zeros((rows, 0), np.uint32),
            searches=np.zeros((rows, _MOST_SEARCHES), SEARCH),
        )
