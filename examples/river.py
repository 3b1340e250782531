"""Two reaches of a river below a gauge. Flows are m³/s, and nothing here is about traffic.

python examples/river.py              a flood, in a world of its own
python examples/river.py URL NAME     the reach NAME, as a client of a server
"""

import math
import sys
from collections.abc import Mapping

import adhocsim

USUAL = 100.0


class Reach(adhocsim.Model):
    """A linear reservoir: it lets out what it holds in `delay` seconds."""

    def __init__(self, above: str = "flow:gauge", below: str = "flow:bridge", delay: float = 300.0) -> None:
        self.inputs = {above: USUAL}
        self.above, self.below, self.delay = above, below, delay
        self.volume, self.outflow = USUAL * delay, USUAL

    def advance(self, start: float, end: float, inputs: Mapping[str, float]) -> None:
        inflow, before = inputs[self.above], self.volume
        self.volume += (inflow * self.delay - before) * (1 - math.exp(-(end - start) / self.delay))
        self.outflow = inflow - (self.volume - before) / (end - start)

    def observe(self) -> dict[str, float]:
        return {self.below: self.outflow}

    def snapshot(self) -> float:
        return self.volume

    def restore(self, snapshot: float) -> None:
        self.volume = snapshot


REACHES = {"upper": Reach("flow:gauge", "flow:bridge"), "lower": Reach("flow:bridge", "flow:mouth")}

if __name__ == "__main__" and sys.argv[1:]:
    url, name = sys.argv[1:]
    adhocsim.run_model(REACHES[name], url, name)
elif __name__ == "__main__":
    with adhocsim.Sandbox(REACHES, threshold=5) as world:
        print(f"At the mouth in half an hour: {world.value('flow:mouth', 1799):.0f}")
        world.set_clock(300)
        world.measure("flow:gauge", 400, start=240)
        for rollback in world.rollbacks():
            print(f"{rollback['process']} went back to {rollback['time']:.0f} because of a {rollback['cause']}")
        print(f"And after the gauge reports a flood: {world.value('flow:mouth', 1799):.0f}")
