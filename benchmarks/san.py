"""Table 3 of Jungblut-Hessel and others, beside a bare Numba loop: `python -m benchmarks.san`.

Each city starts with 16 vehicles in every section, and runs for 4000 s in `SanEngine`. The entries get more
than they can take, so that the small cities stay loaded like the large ones instead of draining.
Nobody reroutes, so the centre slowly locks, and iterations that move nothing are cheaper. The first minute,
in which all cities are equally busy, is therefore also given alone. Times are processor time.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.automata import Automaton, Event, Model, simulate
from sim_core.engines.base import Inputs
from sim_core.engines.san import SanEngine, VehicleType
from sim_core.generators.city import city
from sim_core.generators.corridor import corridor
from sim_core.kernels.jit import Streams, kernel, streams, uniform

FLEET = (VehicleType(weight=19), VehicleType(size=2, top_speed_kmh=40))
ENTRY_VPH = 1500
FIRST_S = 60

# Districts to a side: the paper's kilobytes, clock step in µs, CPU seconds and iterations.
PAPER = {
    1: (1264, 4167, 3.74, 960_000),
    2: (1376, 916, 17.38, 4_370_000),
    4: (1832, 216, 75.73, 18_500_000),
    8: (3696, 52, 387.65, 76_100_000),
    16: (11_264, 12, 1664.48, 308_000_000),
    32: (40_960, 3, 7352.96, 1_245_000_000),
}


class Span(NamedTuple):
    cpu_s: float
    iterations: int
    moves: float

    @property
    def ns(self) -> float:
        return self.cpu_s / self.iterations * 1e9

    def __str__(self) -> str:
        return f"{self.ns:7.1f} {self.moves / self.iterations:6.1%}"


def run_city(side: int, duration_s: int) -> tuple[Span, Span]:
    """Print a row of the table, and return the whole run and its first minute."""
    area = Area(city(side, ENTRY_VPH))
    engine = SanEngine(area, fleet=FLEET)
    engine.populate(np.full(len(area.links), 16.0), np.full(len(area.links), 10.0))
    inputs, start = Inputs.usual(area, 0), engine.snapshot()
    engine.advance(1, inputs)  # Loads the kernel.
    engine.restore(start)
    first, rest = _timed(engine, FIRST_S, inputs), _timed(engine, duration_s, inputs)
    whole = Span(first.cpu_s + rest.cpu_s, first.iterations + rest.iterations, first.moves + rest.moves)
    kilobytes, step_us, cpu_s, iterations = PAPER[side]
    print(
        f"{engine.sections:8} {engine.model_bytes / 1e3:7.0f} ({kilobytes:5})"
        f" {1e6 / engine.clock_hz:7.1f} ({step_us:4})"
        f" {whole.cpu_s:6.2f} ({cpu_s:7.2f}) {whole.iterations / 1e6:7.1f} ({iterations / 1e6:6.1f})"
        f" {whole} {engine.observe().vehicles.mean():5.1f} {first}",
        flush=True,
    )
    return whole, first


def _timed(engine: SanEngine, until_s: int, inputs: Inputs) -> Span:
    before_s = time.process_time()
    engine.advance(until_s, inputs)
    return Span(time.process_time() - before_s, engine.iterations, float(engine.observe().left.sum()))


@kernel
def _bare_loop(counts: NDArray[np.int32], random: Streams, iterations: int) -> None:
    """A ring of queues: pick one, and move a vehicle on if there is one and it has room."""
    for _ in range(iterations):
        here = int(uniform(random, 0) * len(counts))
        ahead = (here + 1) % len(counts)
        if counts[here] > 0 and counts[ahead] < 25:
            counts[here] -= 1
            counts[ahead] += 1


def bare_loop_ns(sections: int, iterations: int = 50_000_000) -> float:
    counts, random = np.full(sections, 16, np.int32), streams(1, 0)
    _bare_loop(counts, random, 1)
    before_s = time.process_time()
    _bare_loop(counts, random, iterations)
    return (time.process_time() - before_s) / iterations * 1e9


def client_call_ms(calls: int = 2000) -> float:
    """A forecasting client's step: half the corridor, 8 replications, 60 s and a snapshot."""
    area = Area(corridor(), [f"x{k}" for k in range(1, 6)])
    engine, inputs = SanEngine(area, replications=8), Inputs.usual(area, 0)
    inputs.inflow_vph[area.from_outside] = 100
    engine.advance(600, inputs)
    before_s = time.process_time()
    for _ in range(calls):
        engine.advance(engine.time_s + 60, inputs)
        engine.snapshot()
    return (time.process_time() - before_s) / calls * 1e3


def compare_methods(queues: int = 1000, duration_s: float = 10_000) -> None:
    """The general library on a line of queues. The time to lay the model out is taken off."""
    up, down = {n: n + 1 for n in range(5)}, {n + 1: n for n in range(5)}
    events = [Event(f"in {i}", 0.2, {str(i): up}) for i in range(queues)]
    events += [Event(f"out {i}", 0.3, {str(i): down}) for i in range(queues)]
    events += [Event(f"on {i}", 1.0, {str(i): down, str(i + 1): up}) for i in range(queues - 1)]
    model = Model([Automaton(str(i), range(6)) for i in range(queues)], events)
    for method in ("san-1", "san-2", "event-list"):
        cpu_s = []
        for until_s in (0, 0, duration_s):
            before_s = time.process_time()
            trace = simulate(model, [until_s], method=method)
            cpu_s.append(time.process_time() - before_s)
        ns = (cpu_s[2] - cpu_s[1]) / sum(trace.fired.values()) * 1e9
        print(f"library, {queues} automata, {method}: {ns:.0f} ns per event fired")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--duration", type=int, default=4000, help="simulated seconds; the paper's is 4000")
    options = parser.parse_args()
    if options.duration <= FIRST_S:
        parser.error(f"--duration must be more than {FIRST_S}")
    print(f"{'The paper is in brackets.':97}first minute")
    print(
        f"sections {'kB':>15} {'clock step, µs':>14} {'CPU s':>16} {'iterations, 10^6':>16}"
        " ns/iter  moves  load ns/iter  moves"
    )
    runs = [run_city(side, options.duration) for side in options.sides]
    bare_ns = bare_loop_ns(88 * options.sides[-1] ** 2)
    print(f"bare Numba loop: {1e3 / bare_ns:.0f} million iterations/s")
    for name, small, large in zip(("whole run", "first minute"), runs[0], runs[-1], strict=True):
        print(
            f"last city, {name}: {1e3 / large.ns:.1f} million iterations/s; an iteration takes"
            f" {large.ns / small.ns:.2f} times the first city's and {large.ns / bare_ns:.1f} times the bare loop's"
        )
    print(f"client call: {client_call_ms():.2f} ms")
    compare_methods()


if __name__ == "__main__":
    main()
