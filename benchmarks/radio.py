"""What a radio costs, how fast news travels, and what that does to the forecast: `python -m benchmarks.radio`.

cost    1,000 messages over 22 miles among 5,000 vehicles, against the same 20 minutes of traffic alone.
        The road is full before the clock starts, and times are the least processor time of the repeats.
delays  `v2v` for each penetration, downstream, upstream and without oncoming relays.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

from adhocsim.running.messages import delays, study
from adhocsim.scenario.loading import load_scenario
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

    jobs = {"traffic alone": alone} | {f"{p:.0%} equipped": partial(with_radio, p) for p in (0.02, 0.1, 0.3, 1.0)}
    rounds = [[timed(job) for job in jobs.values()] for _ in range(repeats)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    for label, (seconds, said) in zip(jobs, best, strict=True):
        yield f"{engine:6}{label:15}{seconds:6.2f} s {seconds / best[0][0]:5.1f}x  {said}"


def spread(options: argparse.Namespace) -> Iterator[str]:
    for variant in ({}, {"radio.oncoming": False}, {"radio.direction": "upstream"}):
        scenario = load_scenario("v2v", variant)
        assert scenario.radio
        yield str(variant or "as bundled")
        for case in study(scenario, scenario.radio).summary["compared"]:
            yield "  " + "  ".join(f"{key} {value}" for key, value in case.items())


PARTS = {"cost": cost, "delays": spread}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--engines", nargs="+", default=["micro", "ca"])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    for part in options.parts:
        for line in PARTS[part](options):
            print(line, flush=True)


if __name__ == "__main__":
    main()
