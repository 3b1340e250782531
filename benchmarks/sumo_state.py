"""What saving and loading SUMO's state costs beside simulating, and how often a replay repeats its original.

Run as `python -m benchmarks.sumo_state`. It needs the extra `sumo`.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from statistics import median

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats, Inputs
from sim_core.engines.sumo import SumoEngine
from sim_core.generators.campus import campus

MINUTES = 60


def main() -> None:
    area = Area(campus())
    surge = Inputs.usual(area, 0)
    surge.inflow_vph[area.index["A"]] = 600
    took_s: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        start_s = time.perf_counter()
        yield
        took_s[name].append(time.perf_counter() - start_s)

    def minute() -> Floats:
        with timed("advance 60 s"):
            engine.advance(engine.time_s + 60, surge)
        return np.array(engine.observe())

    same_counts = same_tally = same_replays = 0
    with closing(SumoEngine(area, seed=1)) as engine:
        engine.advance(600, surge)
        for _ in range(MINUTES):
            with timed("snapshot"):
                snapshot = engine.snapshot()
            original, replays = minute(), []
            for _ in range(2):
                with timed("restore"):
                    engine.restore(snapshot)
                replays.append(minute())
            same_counts += np.array_equal(original[:2], replays[0][:2])
            same_tally += np.array_equal(original, replays[0])
            same_replays += np.array_equal(replays[0], replays[1])

    for name, times_s in took_s.items():
        ratio = median(times_s) / median(took_s["advance 60 s"])
        print(f"{name:13} {1000 * median(times_s):6.1f} ms  {ratio:.2f} × advance")
    print(f"Of {MINUTES} minutes on the campus, a replay had the original's counts in {same_counts},")
    print(f"its whole tally in {same_tally}, and the whole tally of another replay in {same_replays}.")


if __name__ == "__main__":
    main()
