"""The queue engine over MPI on the 576-light mesh: `python -m benchmarks.parallel`.

Speedup is against the plain sequential engine, timed just before on rank 0 while the other ranks sleep.
Wall times are medians, and leave out starting Python and laying out the network. `bound` is the
speedup that the busiest rank's computing alone would allow, which a busy machine disturbs less.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from adhocsim.parallel import all_ranks_or_none, rank, simulate_parallel
from benchmarks.queues import paper_mesh
from sim_core.area import Area
from sim_core.engines.base import Inputs, Tally
from sim_core.engines.queue import QueueEngine, TimeAdvance
from sim_core.errors import missing_extra
from sim_core.network import Network

_INTERVAL_S = 600
_CARS_PER_TICK = {"sparse": 0.01, "dense": 35}


def _sequential(network: Network, ticks: int, kind: TimeAdvance) -> tuple[list[Tally], float, float]:
    """The tallies, the wall time and the processor time."""
    engine, tallies = QueueEngine(Area(network), time_advance=kind), []
    wall_s, compute_s = time.perf_counter(), time.process_time()
    for start_s in range(0, ticks, _INTERVAL_S):
        engine.advance(min(start_s + _INTERVAL_S, ticks), Inputs.usual(engine.area, start_s))
        tallies.append(engine.observe())
    return tallies, time.perf_counter() - wall_s, time.process_time() - compute_s


def _sleep_until_all_are_here() -> None:
    from mpi4py import MPI

    request = MPI.COMM_WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.01)


def _compare(traffic: str, kind: TimeAdvance, ticks: int, repeats: int) -> None:
    network = paper_mesh(24, _CARS_PER_TICK[traffic])
    simulate_parallel(network, 60, time_advance=kind)  # Loads the kernels.
    samples = []
    for _ in range(repeats):
        alone = _sequential(network, ticks, kind) if rank() == 0 else None
        _sleep_until_all_are_here()
        run = simulate_parallel(network, ticks, _INTERVAL_S, time_advance=kind)
        if run and alone:
            if not np.array_equal(run.tallies, alone[0]):
                raise RuntimeError("the parallel run differs from the sequential one")
            samples.append((*alone[1:], run.wall_s, max(report.compute_s for report in run.ranks)))
    if run:
        alone_s, alone_compute_s, wall_s, compute_s = map(statistics.median, zip(*samples, strict=True))
        cars, nulls, size, _ = np.sum(run.ranks, axis=0)
        print(
            f"{len(run.ranks):5} {traffic:7} {kind:7} {alone_s:12.3f} {wall_s:10.3f} {alone_s / wall_s:7.2f}"
            f" {alone_compute_s / compute_s:5.2f} {cars:12.0f} {nulls:13.0f} {size / 1000:7.0f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2])
    parser.add_argument("--ticks", type=int, default=7200, help="the paper runs 100,000")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_rank:
        with all_ranks_or_none():
            for traffic in _CARS_PER_TICK:
                _compare(traffic, "event", options.ticks, options.repeats)
                _compare(traffic, "time", options.ticks, options.repeats)
        return
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    if mpiexec is None:
        raise SystemExit(missing_extra("mpi", "this benchmark"))
    print("ranks traffic advance sequential s parallel s speedup bound car messages null messages      kB", flush=True)
    for ranks in options.ranks:
        worker = [sys.executable, "-m", "benchmarks.parallel", "--as-rank", *sys.argv[1:]]
        subprocess.run([mpiexec, "-n", str(ranks), *worker], check=True)


if __name__ == "__main__":
    main()
