"""The queue engine's face: the `Engine` interface over the kernels."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from sim_core.area import Area
from sim_core.arrivals import Schedule
from sim_core.engines.arrays import ArrayEngine, Snapshot
from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.engines.queue import books, clock, layout, streets
from sim_core.engines.queue.model import LONG_AGO, NONE, TICK_US, Model, Table
from sim_core.errors import InputError

TimeAdvance = Literal["auto", "event", "time"]
Clock = Callable[[Model, Table, int, int], None]

_SPARSE_CARS_PER_JUNCTION = 0.2
"""Where the two kinds of time advance break even, by `benchmarks.queues`."""

_TYPICAL_TRIP_S = 300


class QueueEngine(ArrayEngine):
    """Streets as queues of finite length. `time_advance` changes the speed, never the result."""

    def __init__(
        self,
        area: Area,
        *,
        seed: int = 0,
        replications: int = 1,
        start_s: float = 0.0,
        time_advance: TimeAdvance = "auto",
    ) -> None:
        if time_advance not in get_args(TimeAdvance):
            raise InputError(f"unknown time advance {time_advance!r}; use {', '.join(get_args(TimeAdvance))}")
        super().__init__(area, seed=seed, replications=replications, start_s=start_s)
        self._time_advance = time_advance
        self._model = m = layout.build(area, seed, replications)
        # NumPy copies plain bytes much faster than records.
        self.state = m.link_state.view(np.uint8), m.lane_state.view(np.uint8), m.passed_us, m.random

    def run(self, start_s: int, until_s: int, inputs: Inputs, arrivals: Schedule, tally: Tally) -> None:
        books.open_books(self._model, inputs, *arrivals, start_s)
        self._simulate(self._choose_clock(until_s - start_s, arrivals), arrivals.times_s, start_s, until_s)
        books.close_books(self._model, tally, until_s)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        vehicles, speed_kmh = (np.full(len(self.area.links), x, float) for x in (vehicles, speed_kmh))
        given = np.flatnonzero(~np.isnan(vehicles))
        self._model.link_state["waiting"][:, given] = 0
        simulated = given[given < self.area.simulated]
        streets.populate(self._model, simulated, vehicles, speed_kmh, self._now_us())

    def snapshot(self) -> Snapshot:
        """Of the rings it keeps only what matters: times still ahead, and places that hold a car."""
        time_s, arrays = super().snapshot()
        return time_s, [*arrays, *_pack(self._model.slots, self._now_us()), *_pack(self._model.places, 0)]

    def restore(self, snapshot: Snapshot) -> None:
        time_s, (*arrays, slots_kept, slots, places_kept, places) = snapshot
        super().restore((time_s, arrays))
        _unpack(self._model.slots, slots_kept, slots, self._now_us(), LONG_AGO)
        _unpack(self._model.places, places_kept, places, 0, NONE)

    def _simulate(self, advance: Clock, arrivals_s: Table, start_s: int, until_s: int) -> None:
        advance(self._model, arrivals_s, start_s, until_s)

    def _choose_clock(self, duration_s: int, arrivals: Schedule) -> Clock:
        if self._time_advance != "auto":
            return clock.by_events if self._time_advance == "event" else clock.by_ticks
        coming = len(arrivals.times_s) * min(_TYPICAL_TRIP_S / duration_s, 1)
        cars = max(self._model.link_state["cars"].sum(), coming)
        return clock.by_events if cars < _SPARSE_CARS_PER_JUNCTION * self._model.due.size else clock.by_ticks

    def _now_us(self) -> int:
        return int(self.time_s) * TICK_US


def _pack(array: Table, least: int) -> tuple[Table, Table]:
    """A bit for each entry, set if it is at least `least`; and by how much, in as few bytes as it takes."""
    kept = array.ravel() >= least
    excess = array.ravel().compress(kept) - least
    return np.packbits(kept), excess.astype(np.min_scalar_type(excess.max(initial=0)))


def _unpack(array: Table, kept: Table, excess: Table, least: int, blank: int) -> None:
    array.fill(blank)
    array.ravel()[np.unpackbits(kept, count=array.size).view(bool)] = excess.astype(array.dtype) + least
