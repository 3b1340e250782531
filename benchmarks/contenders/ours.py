"""adhocsim's engines."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from pathlib import Path
from statistics import median
from time import perf_counter, process_time
from timeit import timeit
from typing import NamedTuple

import numpy as np

from benchmarks.contenders import Outcome, peak_mb
from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.engines.base import Engine, Inputs, Tally
from sim_core.engines.ca import CellularAutomaton
from sim_core.formats.sumo import read_sumo
from sim_core.generators.grid import grid

_INTERVAL_S = 60


class Cost(NamedTuple):
    links: int
    update_ns: float
    engine_mb: float
    snapshot_mb: float
    snapshot_in_steps: float
    """The time of a snapshot and a restore, over that of one simulated second."""


def warm_up(name: str = "ca") -> float:
    """Compile every kernel, or load it from the cache. Returns how long that took."""
    began = perf_counter()
    engine = find_engine(name)(Area(grid(1)))
    engine.populate(*np.ones((2, len(engine.area.links))))
    drive(engine, _INTERVAL_S)
    engine.restore(engine.snapshot())
    return perf_counter() - began


def drive(engine: Engine, duration_s: int) -> list[Tally]:
    """Simulate the network's own demand, and measure every link every minute."""
    tallies, end_s = [], engine.time_s + duration_s
    while engine.time_s < end_s:
        engine.advance(min(engine.time_s + _INTERVAL_S, end_s), Inputs.usual(engine.area, engine.time_s))
        tallies.append(engine.observe())
    return tallies


def on_grid(size: int, duration_s: int, seed: int, name: str) -> Outcome:
    return _run(Area(grid(size)), duration_s, seed, name)


def on_scenario(config: Path, duration_s: int, seed: int, name: str) -> Outcome:
    return _run(Area(read_sumo(config)), duration_s, seed, name)


def _run(area: Area, duration_s: int, seed: int, name: str) -> Outcome:
    drive(find_engine(name)(area), 2 * _INTERVAL_S)  # Loads the kernels that this network needs.
    engine = find_engine(name)(area, seed=seed)
    began = process_time()
    tallies = drive(engine, duration_s)
    cpu_s = process_time() - began
    entered = sum(tally.entered[0] for tally in tallies)
    return Outcome(cpu_s, dict(zip(area.index, np.asarray(entered).tolist(), strict=True)), peak_mb())


def cost(size: int, runs: int) -> Cost:
    """What a grid costs once traffic has filled it, in processor time."""
    warm_up()
    area = Area(grid(size))
    tracemalloc.start()
    engine = CellularAutomaton(area)
    engine_mb = tracemalloc.get_traced_memory()[0] / 2**20
    tracemalloc.stop()
    _fill(engine, size)
    update_s, step_s, duration_s = [], [], 600
    for _ in range(runs):
        began = process_time()
        tallies = drive(engine, duration_s)
        step_s.append((process_time() - began) / duration_s)
        update_s.append(step_s[-1] * duration_s / sum(tally.vehicle_seconds.sum() for tally in tallies))
    snapshot_s = timeit(lambda: engine.restore(engine.snapshot()), timer=process_time, number=100) / 100
    snapshot_mb = sum(array.nbytes for array in engine.snapshot()[1]) / 2**20
    return Cost(len(area.links), 1e9 * median(update_s), engine_mb, snapshot_mb, snapshot_s / median(step_s))


def two_core_gains(size: int, replications: int, runs: int) -> tuple[float, float]:
    """How much sooner the replications finish on two threads than on one: in one engine, and in two apart.

    The two never wait for each other, so they show what the machine allows.
    """
    warm_up()
    area = Area(grid(size))
    serial, shared = (CellularAutomaton(area, replications=replications, threads=threads) for threads in (1, 2))
    halves = [CellularAutomaton(area, seed=seed, replications=replications // 2, threads=1) for seed in (1, 2)]
    for engine in (serial, shared, *halves):
        _fill(engine, size)

    def wall_s(*engines: CellularAutomaton) -> float:
        began = perf_counter()
        list(pool.map(drive, engines, repeat(900)))
        return perf_counter() - began

    with ThreadPoolExecutor(2) as pool:
        rounds = np.array([(wall_s(serial), wall_s(shared), wall_s(*halves)) for _ in range(10 * runs)])
    together, apart = np.median(rounds[:, :1] / rounds[:, 1:], axis=0).tolist()
    return together, apart


def _fill(engine: CellularAutomaton, size: int) -> None:
    """A vehicle needs at most a signal cycle for each crossing."""
    engine.advance(60 * size, Inputs.usual(engine.area, 0))
