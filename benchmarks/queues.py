"""Event-driven against time-driven advance on Galluscio's mesh: `python -m benchmarks.queues`.

The first table varies the traffic on 576 lights, as the paper's Figure 5 does. The second varies the
number of lights at a fixed total of cars, as its Figure 7 does. Times are medians of processor time.
"""

import argparse
import statistics
import time

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Inputs
from sim_core.engines.queue import QueueEngine, TimeAdvance
from sim_core.generators.mesh import mesh
from sim_core.network import Network

KINDS: tuple[TimeAdvance, ...] = ("event", "time", "auto")


def paper_mesh(side: int, cars_per_tick: float) -> Network:
    """Three lanes carry the paper's densest traffic, 35 cars a tick on 576 lights, without gridlock."""
    return mesh(side, cars_per_tick * 3600 / (4 * side), lanes=3)


def compare(side: int, cars_per_tick: float, ticks: int, repeats: int) -> None:
    area = Area(paper_mesh(side, cars_per_tick))
    inputs = Inputs.usual(area, 0)
    engines = [QueueEngine(area, time_advance=kind) for kind in KINDS]
    for engine in engines:
        engine.advance(2000, inputs)  # Fills the streets, and loads the kernels.
    seconds = [[_timed(engine, ticks, inputs) for engine in engines] for _ in range(repeats)]
    tallies = [engine.observe() for engine in engines]
    if not all(np.array_equal(tally, tallies[0]) for tally in tallies):
        raise SystemExit("the kinds of time advance gave different results")
    event_s, time_s, auto_s = (statistics.median(column) for column in zip(*seconds, strict=True))
    per_light = tallies[0].vehicle_seconds.sum() / ticks / side**2
    print(
        f"{side**2:6} {cars_per_tick:9g} {per_light:10.3f} {event_s * 1e3:9.1f} {time_s * 1e3:9.1f}"
        f" {auto_s * 1e3:9.1f} {time_s / event_s:10.2f}"
    )


def _timed(engine: QueueEngine, ticks: int, inputs: Inputs) -> float:
    before_s = time.process_time()
    engine.advance(engine.time_s + ticks, inputs)
    return time.process_time() - before_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=3600, help="the paper runs 100,000")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    header = "lights cars/tick cars/light  event ms   time ms   auto ms time/event"
    print(header)
    for cars_per_tick in (0.001, 0.01, 0.1, 0.3, 1, 3, 10, 35):
        compare(24, cars_per_tick, options.ticks, options.repeats)
    print(f"\n{header}")
    for side in (4, 8, 12, 16, 20, 24):
        compare(side, 1, options.ticks, options.repeats)


if __name__ == "__main__":
    main()
