"""What a radio costs, how fast news travels, and what that does to the forecast: `python -m benchmarks.radio`.

cost      1,000 messages over 22 miles among 5,000 vehicles, against the same 20 minutes of traffic alone.
          The road is full before the clock starts, and times are the least processor time of the repeats.
delays    `v2v` for each penetration, downstream, upstream and without oncoming relays.
forecast  `mobile` with a memory in each client, beside a central server and no exchange. It takes minutes a seed.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from adhocsim.running import jobs
from adhocsim.running.messages import delays
from clients.feeds.realities import Script
from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.generators.dual_carriageway import dual_carriageway
from sim_core.radio.options import RadioOptions
from sim_core.radio.propagation import Trial, propagate
from sim_core.radio.watching import Watch

MILES, MESSAGES, FILLED_S, WINDOW_S = 22, 1000, 1800, 1200


def cost(options: argparse.Namespace) -> Iterator[str]:
    for engine in options.engines:
        yield from _cost_on(engine, options.repeats)


def _cost_on(engine: str, repeats: int) -> Iterator[str]:
    area = Area(dual_carriageway(MILES))
    script = Script(find_engine(engine)(area))
    script.advance(FILLED_S)
    filled, vehicles = script.engine.snapshot(), round(script.engine.observe().vehicles.sum())

    def alone() -> str:
        """As `adhocsim simulate` runs it, a minute at a time."""
        while script.engine.time_s < FILLED_S + WINDOW_S:
            script.advance(min(script.engine.time_s + 60, FILLED_S + WINDOW_S))
        return f"{vehicles:,} vehicles"

    def with_radio(penetration: float) -> str:
        trial = Trial(area, RadioOptions(penetration=penetration), "eb1", f"eb{MILES + 1}", range(2, 2 + MESSAGES))
        watch = Watch(script.engine, engine, script.advance)
        propagate([trial], lambda now_s: watch.at(FILLED_S + now_s), WINDOW_S)
        alone()
        return "{received:,} of {sent:,} arrived".format(**delays(trial.messages))

    def timed(work: Callable[[], str]) -> tuple[float, str]:
        script.engine.restore(filled)
        began_s = time.process_time()
        said = work()
        return time.process_time() - began_s, said

    cases = {"traffic alone": alone} | {f"{p:.0%} equipped": partial(with_radio, p) for p in (0.02, 0.1, 0.3, 1.0)}
    rounds = [[timed(job) for job in cases.values()] for _ in range(repeats)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    for label, (seconds, said) in zip(cases, best, strict=True):
        yield f"{engine:6}{label:15}{seconds:6.2f} s {seconds / best[0][0]:5.1f}x  {said}"


def spread(options: argparse.Namespace) -> Iterator[str]:
    for variant in ({}, {"radio.oncoming": False}, {"radio.direction": "upstream"}):
        yield str(variant or "as bundled")
        yield from _lines(jobs.run("v2v", variant).summary["compared"])


def forecast(options: argparse.Namespace) -> Iterator[str]:
    for seed in range(options.seeds):
        keys = {"seed": seed, "compare": True, "radio.penetration": 1, "duration": options.duration}
        yield f"seed {seed}"
        yield from _lines(jobs.run("mobile", keys).summary["compared"])


def _lines(cases: list[dict[str, Any]]) -> Iterator[str]:
    return ("  " + "  ".join(f"{key} {value}" for key, value in case.items()) for case in cases)


PARTS = {"cost": cost, "delays": spread, "forecast": forecast}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["cost", "delays"])
    parser.add_argument("--engines", nargs="+", default=["micro", "ca"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--duration", type=int, default=2700, help="of `mobile`")
    options = parser.parse_args()
    for part in options.parts:
        for line in PARTS[part](options):
            print(line, flush=True)


if __name__ == "__main__":
    main()
