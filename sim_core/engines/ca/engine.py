"""The automaton's side of the engine interface."""

import math
from collections import deque
from contextlib import suppress

import numpy as np

from sim_core.area import Area
from sim_core.arrivals import Schedule
from sim_core.engines.arrays import Snapshot
from sim_core.engines.base import Controls, Floats, Inputs, Tally
from sim_core.engines.ca import kernels
from sim_core.engines.ca.positions import positions
from sim_core.engines.ca.roads import Layout
from sim_core.engines.ca.traffic import GATE, LANE_LOG, LINK_LOG, VEHICLE, Traffic, Workspace
from sim_core.engines.positions import Positions
from sim_core.engines.settings import ControlledEngine, Settings
from sim_core.engines.switching import RING
from sim_core.errors import InputError
from sim_core.kernels.jit import streams
from sim_core.kernels.marks import no_marks
from sim_core.kernels.threads import cores, side_by_side

_UPDATES_PER_THREAD = 1_000_000
"""A few milliseconds of work. Less is done sooner than a thread is started."""
_UPDATES_PER_PART = 100_000
"""Enough to be worth bringing a replication into a core's cache."""
_EMPTY_LANES_PER_UPDATE = 8
"""Empty roads are not quite free: each `advance` sets their gates and reports on them."""


class CellularAutomaton(ControlledEngine):
    """Moves every vehicle once a second.

    `slowdown` is the chance that a vehicle dawdles in a step. By default each link gets the chance that
    gives it its capacity. `threads` caps the threads that share the replications, by default at one for
    each core. It does not change the results.
    """

    def __init__(
        self,
        area: Area,
        *,
        seed: int = 0,
        replications: int = 1,
        start_s: float = 0.0,
        slowdown: float | None = None,
        threads: int | None = None,
    ) -> None:
        if slowdown is not None and not 0 <= slowdown < 1:
            raise InputError(f"slowdown is a probability from 0 up to but not including 1, not {slowdown:g}")
        super().__init__(area, seed=seed, replications=replications, start_s=start_s)
        self._layout = Layout(area, self._movements, self._usual, slowdown)
        roads = self._roads = self._layout.roads
        all_way = (roads.turns["takes_turns"] & roads.turns["halts"]).any()
        self._traffic = traffic = Traffic(
            vehicles=np.zeros((replications, roads.slots), VEHICLE),
            counts=np.zeros((replications, len(roads.lanes)), np.int32),
            occupied=no_marks(replications, len(roads.lanes)),
            gates=np.zeros((replications, len(area.links)), GATE),
            held_s=np.full((replications, len(roads.lanes)), np.inf),
            booked_s=np.full((replications, len(roads.turns) if all_way else 0), -np.inf),
            rings=np.zeros((replications, len(roads.signals.controllers), 2), RING),
            detected_s=np.full((replications, len(roads.lanes)), -np.inf),
            # Only a row's first stream is used. The rest keep two threads off one cache line.
            random=streams(replications, seed, 1).reshape(replications, 1).repeat(16, axis=1),
        )
        traffic.gates["left_s"] = -np.inf
        self.state = (*(array.view(np.uint8) for array in traffic[1:-1]), traffic.random[:, 0])
        self._threads = min(threads or cores(), replications)
        self._work = self._new_workspace()

    def follow(self, settings: Settings) -> None:
        self._layout.follow(settings)
        self._roads = self._layout.roads

    def run(self, start_s: int, until_s: int, inputs: Inputs, arrivals: Schedule, tally: Tally) -> None:
        inputs = Inputs(*map(self._per_link, inputs))

        def simulate(replications: tuple[int, int], part_s: tuple[int, int]) -> None:
            span_s = start_s, until_s
            kernels.simulate(
                self._roads, self._traffic, self._work, replications, span_s, part_s, inputs, arrivals, tally
            )

        counts = self._traffic.counts
        updates_per_s = int(counts.sum()) + counts.size // _EMPTY_LANES_PER_UPDATE + 1
        threads = min(self._threads, updates_per_s * (until_s - start_s) // _UPDATES_PER_THREAD)
        if threads <= 1:
            simulate((0, self.replications), (start_s, until_s))
            return
        # Cores differ in speed, so threads take turns at the replications, in ever shorter parts, and end together.
        waiting = deque((r, start_s) for r in range(self.replications))
        shortest_s = math.ceil(_UPDATES_PER_PART * self.replications / updates_per_s)

        def take_turns(_thread: int) -> None:
            with suppress(IndexError):
                while True:
                    r, from_s = waiting.popleft()
                    to_s = min(from_s + max((until_s - from_s) // 2, shortest_s), until_s)
                    simulate((r, r + 1), (from_s, to_s))
                    if to_s < until_s:
                        waiting.append((r, to_s))

        side_by_side(take_turns, threads)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        self._obey(Controls())
        kernels.populate(self._roads, self._traffic, self._per_link(vehicles), self._per_link(speed_kmh))

    def positions(self) -> Positions:
        return positions(self._roads, self._traffic)

    def snapshot(self) -> Snapshot:
        time_s, arrays = super().snapshot()
        packed = np.zeros(self._traffic.counts.sum(), VEHICLE)
        kernels.copy_vehicles(self._roads.lanes, self._traffic.counts, self._traffic.vehicles, packed, False)
        return time_s, [*arrays, packed]

    def restore(self, snapshot: Snapshot) -> None:
        time_s, (*arrays, packed) = snapshot
        super().restore((time_s, arrays))
        kernels.copy_vehicles(self._roads.lanes, self._traffic.counts, self._traffic.vehicles, packed, True)

    def _per_link(self, values: Floats) -> Floats:
        """Kernels check no bounds, and compile again for each new kind of array."""
        values = np.array(values, np.float64)
        if values.shape != (len(self.area.links),):
            raise InputError(f"expected a value for each of {len(self.area.links)} links, got {values.shape}")
        return values

    def _new_workspace(self) -> Workspace:
        roads, rows = self._roads, self.replications
        return Workspace(
            lanes=np.zeros((rows, len(roads.lanes)), LANE_LOG),
            links=np.zeros((rows, len(roads.links)), LINK_LOG),
            colours=np.zeros((rows, len(roads.turns)), np.uint8),
            changes_s=np.zeros((rows, len(roads.signals.controllers))),
            arriving=np.zeros((rows, len(roads.lanes)), np.int32),
            abreast=np.zeros((rows, len(roads.lanes)), np.int32),
            gated=no_marks(rows, len(roads.links)),
        )
