"""The queue engine's face: the `Engine` interface over the kernels."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from sim_core.area import Area
from sim_core.arrivals import Schedule
from sim_core.engines.arrays import Snapshot
from sim_core.engines.base import Controls, Floats, Inputs, Tally
from sim_core.engines.queue import books, clock, streets
from sim_core.engines.queue.layout import Layout
from sim_core.engines.queue.model import NONE, TICK_US, Model
from sim_core.engines.settings import ControlledEngine, Settings
from sim_core.engines.windows import LONG_AGO, Shown
from sim_core.errors import InputError
from sim_core.kernels.records import Table
from sim_core.kernels.threads import cores, side_by_side

TimeAdvance = Literal["auto", "event", "time"]
Clock = Callable[[Model, Table, int, int], None]

_SPARSE_CARS_PER_JUNCTION = 0.2
"""Where the two kinds of time advance break even, by `benchmarks.queues`."""

_TYPICAL_TRIP_S = 300
_ARRIVALS_PER_THREAD = 1_000
"""A millisecond of work or more. Less is done sooner than another thread wakes."""


class QueueEngine(ControlledEngine):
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
        self._layout = Layout(area, self._movements, self._usual)
        self._model = m = self._layout.build(seed, replications)
        # NumPy copies plain bytes much faster than records.
        self.state = [array.view(np.uint8) for array in (m.link_state, m.lane_state, m.passed_us, m.random, *m.shown)]

    def follow(self, settings: Settings) -> None:
        self._model = self._layout.follow(self._model, settings)

    def run(self, start_s: int, until_s: int, inputs: Inputs, arrivals: Schedule, tally: Tally) -> None:
        books.open_books(self._model, inputs, *arrivals, start_s)
        self._simulate(self._choose_clock(until_s - start_s, arrivals), arrivals.times_s, start_s, until_s)
        books.close_books(self._model, tally, until_s)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        vehicles, speed_kmh = (np.full(len(self.area.links), x, float) for x in (vehicles, speed_kmh))
        self._obey(Controls())
        given = np.flatnonzero(~np.isnan(vehicles))
        self._model.link_state["waiting"][:, given] = 0
        simulated = given[given < self.area.simulated]
        streets.populate(self._model, simulated, vehicles, speed_kmh, self._now_us())

    def snapshot(self) -> Snapshot:
        """Of the rings it keeps only what matters: times still ahead, and places that hold a car."""
        time_s, arrays = super().snapshot()
        m, now_us = self._model, self._now_us()
        ready = _pack(m.ready_us[m.places != NONE], now_us)
        return time_s, [*arrays, *_pack(m.slots, now_us), *_pack(m.places, 0), *ready]

    def restore(self, snapshot: Snapshot) -> None:
        time_s, (*arrays, slots_kept, slots, places_kept, places, ready_kept, ready) = snapshot
        super().restore((time_s, arrays))
        m, now_us, ready_us = self._model, self._now_us(), np.empty(len(places), np.int64)
        _unpack(m.slots, slots_kept, slots, now_us, LONG_AGO)
        _unpack(m.places, places_kept, places, 0, NONE)
        _unpack(ready_us, ready_kept, ready, now_us, LONG_AGO)
        m.ready_us[m.places != NONE] = ready_us

    def _simulate(self, advance: Clock, arrivals_s: Table, start_s: int, until_s: int) -> None:
        threads = min(cores(), self.replications, len(arrivals_s) // _ARRIVALS_PER_THREAD)
        if threads <= 1:
            return advance(self._model, arrivals_s, start_s, until_s)
        shares = [slice(*(self.replications * n // threads for n in (i, i + 1))) for i in range(threads)]
        return side_by_side(lambda i: advance(_some(self._model, shares[i]), arrivals_s, start_s, until_s), threads)

    def _choose_clock(self, duration_s: int, arrivals: Schedule) -> Clock:
        if self._time_advance != "auto":
            return clock.by_events if self._time_advance == "event" else clock.by_ticks
        coming = len(arrivals.times_s) * min(_TYPICAL_TRIP_S / duration_s, 1)
        cars = max(self._model.link_state["cars"].sum(), coming)
        return clock.by_events if cars < _SPARSE_CARS_PER_JUNCTION * self._model.due.size else clock.by_ticks

    def _now_us(self) -> int:
        return int(self.time_s) * TICK_US


def _some(m: Model, replications: slice) -> Model:
    """The same tables, with views of some of the replications."""
    shown = Shown._make(array[replications] for array in m.shown)
    first = Model._fields.index("link_state")
    return Model._make([*m[:first], *(shown if table is m.shown else table[replications] for table in m[first:])])


def _pack(array: Table, least: int) -> tuple[Table, Table]:
    """A bit for each entry, set if it is at least `least`; and by how much, in as few bytes as it takes."""
    kept = array.ravel() >= least
    excess = array.ravel().compress(kept) - least
    return np.packbits(kept), excess.astype(np.min_scalar_type(excess.max(initial=0)))


def _unpack(array: Table, kept: Table, excess: Table, least: int, blank: int) -> None:
    array.fill(blank)
    array.ravel()[np.unpackbits(kept, count=array.size).view(bool)] = excess.astype(array.dtype) + least
