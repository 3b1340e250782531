"""Draws the times at which vehicles arrive from outside the model.

Every headway has two parts: `fixed_s`, which passes in real time, and then `work`, of mean one, which is
used up at a pace set by the rate. What is left of both carries over from call to call, so a change of rate
takes effect at once and no law needs to know the rates to come.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.errors import InputError
from sim_core.kernels.jit import Streams, exponential, kernel, streams, uniform
from sim_core.kernels.machine import helper
from sim_core.kernels.sampling import poisson
from sim_core.laws import Composite, Law, PoissonCounts, Recorded, ShiftedExponential, Tabulated

_Table = NDArray[Any]

_SHIFTED, _COMPOSITE, _STEPS, _LINES, _RECORDED, _COUNTS = range(6)
_MAX_VPH = 1e8  # Times are kept to the microsecond.
_WARM_UP = 16  # A process starts at least this many mean headways early, to have forgotten its start.

_LAW = np.dtype(
    [(name, "i8") for name in ("kind", "first", "end")]
    + [(name, "f8") for name in ("floor_s", "min_s", "spread_s", "share", "interval_s")]
)
_PROCESS = np.dtype([("fixed_s", "f8"), ("work", "f8"), ("cursor", "i4"), ("started", "i4")])


class Schedule(NamedTuple):
    """Arrival times. Link i's in replication r are `times_s[first[r, i]:first[r, i + 1]]`, in order."""

    first: NDArray[np.int64]
    times_s: NDArray[np.float64]


class Arrivals:
    """One arrival process per link and replication, each with a random stream of its own.

    `state` holds every array that `draw` changes, for the engine's snapshot.
    """

    def __init__(self, laws: Sequence[Law], *, seed: int, replications: int) -> None:
        self._laws = laws
        distinct = {law: i for i, law in enumerate(dict.fromkeys(laws))}
        self._rows, self._points = _flatten(list(distinct))
        self._row_of = np.array([distinct[law] for law in laws], np.int32)
        self._max_vph = np.array([min(law.max_vph, _MAX_VPH) for law in distinct])[self._row_of]
        self._random = streams(replications * len(laws), seed, 0)
        self._processes = np.zeros((replications, len(laws)), _PROCESS)
        self.state: tuple[NDArray[np.generic], ...] = (self._random, self._processes.view(np.uint8))

    def draw(self, start_s: float, until_s: float, rate_vph: NDArray[np.float64]) -> Schedule:
        """The arrivals in [start_s, until_s). Consecutive calls continue the same processes."""
        rate_vph = np.ascontiguousarray(rate_vph, np.float64)
        self._check(rate_vph)
        laws = self._rows, self._row_of, self._points
        return Schedule(*_draw(*laws, self._processes, self._random, float(start_s), float(until_s), rate_vph))

    def _check(self, rate_vph: NDArray[np.float64]) -> None:
        if rate_vph.shape != self._max_vph.shape:
            raise InputError(f"inflow_vph needs one value for each of the area's {len(self._laws)} links")
        possible = (rate_vph >= 0) & (rate_vph <= self._max_vph)
        if possible.all():
            return
        i = int(possible.argmin())
        try:
            self._laws[i].check_rate(rate_vph[i])
        except ValueError as error:
            raise InputError(f"inflow_vph[{i}]: {error}") from None
        raise InputError(f"inflow_vph[{i}] is {rate_vph[i]:g}; a rate is between 0 and {_MAX_VPH:g} veh/h")


class AreaArrivals(Arrivals):
    """Those of an area's entries. Where it has a timetable, its vehicles come at their own times.

    A rate under the usual one leaves some of them out, and a rate over it adds others by the entry's law.
    """

    def __init__(self, area: Area, *, seed: int, replications: int) -> None:
        super().__init__(area.laws, seed=seed, replications=replications)
        self._area = area
        listed = [[time_s for time_s, _ in area.timetable.get(i, ())] for i in range(len(area.links))]
        self._first = np.cumsum([0, *map(len, listed)])
        self._times_s = np.array([time_s for times_s in listed for time_s in times_s], np.float64)
        self._is_listed = np.diff(self._first) > 0
        self._nobody = Schedule(np.zeros((replications, len(area.links) + 1), np.int64), np.zeros(0))

    def draw(self, start_s: float, until_s: float, rate_vph: NDArray[np.float64]) -> Schedule:
        if not len(self._times_s):
            return super().draw(start_s, until_s, rate_vph)
        usual_vph, changes_s = self._area.usual_demand(start_s)
        if until_s > math.ceil(min(changes_s, until_s)) or start_s < 0:
            return super().draw(start_s, until_s, rate_vph)
        listed_vph = np.minimum(usual_vph * self._is_listed, np.maximum(rate_vph, 0))
        others_vph = rate_vph - listed_vph
        others = super().draw(start_s, until_s, others_vph) if others_vph.any() else self._nobody
        timetable = self._first, self._times_s, listed_vph, usual_vph
        return Schedule(*_add_listed(others, *timetable, self._random, float(start_s), float(until_s)))


@kernel
def _add_listed(
    others: Schedule,
    first_listed: NDArray[np.int64],
    listed_s: NDArray[np.float64],
    rate_vph: NDArray[np.float64],
    usual_vph: NDArray[np.float64],
    random: Streams,
    start_s: float,
    until_s: float,
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    first, times, links = np.zeros_like(others.first), [0.0][:0], len(rate_vph)
    for r in range(len(first)):
        first[r, 0] = len(times)
        for i in range(links):
            drawn, own_s = others.first[r, i], listed_s[first_listed[i] : first_listed[i + 1]]
            for time_s in own_s[_count_before(own_s, start_s) : _count_before(own_s, until_s)]:
                while drawn < others.first[r, i + 1] and others.times_s[drawn] < time_s:
                    times.append(others.times_s[drawn])
                    drawn += 1
                if rate_vph[i] == usual_vph[i] or uniform(random, r * links + i) * usual_vph[i] < rate_vph[i]:
                    times.append(time_s)
            for later in range(drawn, others.first[r, i + 1]):
                times.append(others.times_s[later])
            first[r, i + 1] = len(times)
    return first, np.array(times)


@helper
def _count_before(times_s: NDArray[np.float64], time_s: float) -> int:
    """A binary search. NumPy's takes seconds to compile."""
    low, high = 0, len(times_s)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times_s[middle] < time_s else (low, middle)
    return low


def _flatten(laws: list[Law]) -> tuple[_Table, _Table]:
    """A row for each law, and the points of their tables as (time in mean headways, probability)."""
    rows = np.zeros(len(laws), _LAW)
    points: list[tuple[float, float]] = []
    for row, law in zip(rows, laws, strict=True):
        row["first"], row["floor_s"] = len(points), law.floor_s
        match law:
            case PoissonCounts():
                row["kind"], row["interval_s"] = _COUNTS, law.interval_s
            case ShiftedExponential():
                row["min_s"] = law.min_headway_s
            case Composite():
                row["kind"], row["share"], row["min_s"] = _COMPOSITE, law.constrained_share, law.min_headway_s
                row["spread_s"] = law.constrained_headway_s - law.min_headway_s
            case Tabulated():
                row["kind"], per_s = _LINES if law.interpolate else _STEPS, law.flow_vph / 3600
                points += [(headway_s * per_s, probability) for headway_s, probability in law.points]
            case Recorded():
                row["kind"], per_s = _RECORDED, law.flow_vph / 3600
                points += [(time_s * per_s, 0.0) for time_s in (*law.times_s, law.duration_s + law.times_s[0])]
        row["end"] = len(points)
    return rows, np.array(points).reshape(-1, 2)


@kernel
def _draw(
    laws: _Table,
    law_of: _Table,
    points: _Table,
    processes: _Table,
    random: Streams,
    start_s: float,
    until_s: float,
    rate_vph: NDArray[np.float64],
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    replications, links = processes.shape
    first = np.zeros((replications, links + 1), np.int64)
    times = [0.0][:0]
    for r in range(replications):
        first[r, 0] = len(times)
        for i in range(links):
            if rate_vph[i] > 0:
                law, own, mean_s = laws[law_of[i]], random[r * links + i :], 3600 / rate_vph[i]
                if law.kind == _COUNTS:
                    _add_counts(law.interval_s, own, start_s, until_s, mean_s, times)
                else:
                    _add_headways(law, points, processes[r, i], own, start_s, until_s, mean_s, times)
            first[r, i + 1] = len(times)
    return first, np.array(times)


@helper
def _add_counts(
    interval_s: float, random: Streams, start_s: float, until_s: float, mean_s: float, times: list[float]
) -> None:
    """An interval that a call cuts is drawn in parts, whose sum is Poisson too."""
    for k in range(math.floor(start_s / interval_s), math.ceil(until_s / interval_s)):
        from_s = max(k * interval_s, start_s)
        span_s = min((k + 1) * interval_s, until_s) - from_s
        count = poisson(random, 0, span_s / mean_s)
        for nth in range(count):
            times.append(from_s + (nth + 0.5) * span_s / count)


@helper
def _add_headways(
    law: Any,
    points: _Table,
    process: Any,
    random: Streams,
    start_s: float,
    until_s: float,
    mean_s: float,
    times: list[float],
) -> None:
    time_s = start_s if process.started else _start(law, points, process, random, start_s, mean_s)
    work_s = max(mean_s - law.floor_s, 0.0)
    while True:
        # Rounding keeps an arrival that is due on a whole second from slipping into the one before.
        due_s = np.rint((time_s + process.fixed_s + process.work * work_s) * 1e6) / 1e6
        if due_s >= until_s:
            break
        time_s = due_s
        if time_s >= start_s:
            times.append(time_s)
        _next_headway(law, points, process, random)
    past_fixed_s = until_s - time_s - process.fixed_s
    process.fixed_s = max(-past_fixed_s, 0.0)
    if past_fixed_s > 0 and work_s > 0:
        process.work = max(process.work - past_fixed_s / work_s, 0.0)


@helper
def _start(law: Any, points: _Table, process: Any, random: Streams, start_s: float, mean_s: float) -> float:
    """Begin some way before `start_s`: at a repeat of the recording, or else at a random time."""
    process.started = 1
    if law.kind == _RECORDED:
        process.work = points[law.first, 0]
        period_s: float = (law.end - law.first - 1) * mean_s
        return float(np.floor(start_s / period_s) * period_s)
    _next_headway(law, points, process, random)
    return start_s - _WARM_UP * (1 + uniform(random, 0)) * mean_s


@helper
def _next_headway(law: Any, points: _Table, process: Any, random: Streams) -> None:
    process.fixed_s = 0.0
    if law.kind == _SHIFTED:
        process.fixed_s, process.work = law.min_s, exponential(random, 0)
    elif law.kind == _COMPOSITE:
        if uniform(random, 0) < law.share:
            process.fixed_s, process.work = law.min_s + law.spread_s * exponential(random, 0), 0.0
        else:
            process.work = exponential(random, 0) / (1 - law.share)
    elif law.kind == _RECORDED:
        at = law.first + process.cursor
        process.work = points[at + 1, 0] - points[at, 0]
        process.cursor = (process.cursor + 1) % (law.end - law.first - 1)
    else:
        process.work = _look_up(points, law.first, law.end, law.kind == _LINES, uniform(random, 0))


@helper
def _look_up(points: _Table, first: int, end: int, interpolate: bool, draw: float) -> float:
    at = first
    while at + 1 < end and draw >= points[at, 1]:
        at += 1
    if not interpolate or at == first:
        return float(points[at, 0])
    short = (points[at, 1] - draw) / (points[at, 1] - points[at - 1, 1])
    return float(points[at, 0] - short * (points[at, 0] - points[at - 1, 0]))
