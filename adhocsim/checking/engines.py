"""A traffic engine as a model, so that one check serves both."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from adhocsim.checking.trials import Trial, held
from clients.model import Model
from sim_core.area import Area
from sim_core.engines.base import Controls, Engine, Inputs
from sim_core.generators.corridor import corridor

_LINK = "eb1"
_EVENTS = {
    "no demand": {"demand": 0.0},
    "more demand than the roads take": {"demand": 40.0},
    f"{_LINK} closed": {"closed": 1.0},
    f"all traffic diverted from {_LINK}": {"diverted": 1.0},
    f"a speed limit, a meter and a closed lane on {_LINK}": {"controlled": 1.0},
}


class EngineOnCorridor(Model):
    """On a busy stretch of the corridor."""

    inputs = {"demand": 4.0}

    def __init__(self, kind: type[Engine]) -> None:
        self.engine = kind(Area(corridor(crossings=2)), seed=1)

    def events(self) -> list[Trial]:
        return [held(self, changes, label) for label, changes in _EVENTS.items()]

    def advance(self, start: float, end: float, inputs: Mapping[str, float]) -> None:
        area = self.engine.area
        flows, link = Inputs.usual(area, start), area.index[_LINK]
        flows.inflow_vph[:] *= inputs["demand"]
        flows.divert_share[link] = inputs.get("diverted", 0.0)
        flows.limit_vph[link] = 0.0 if "closed" in inputs else np.inf
        if "controlled" in inputs:
            flows = flows.under(Controls(speeds_kmh={_LINK: 20}, meters_vph={_LINK: 300}, lanes_closed={_LINK: 1}))
        self.engine.advance(end, flows)

    def observe(self) -> Any:
        return self.engine.observe()._asdict()

    def snapshot(self) -> Any:
        return self.engine.snapshot()

    def restore(self, snapshot: Any) -> None:
        self.engine.restore(snapshot)

    def close(self) -> None:
        self.engine.close()
