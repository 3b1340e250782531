"""SUMO as an engine, through libsumo. It needs the extra `sumo`.

`engine`, `scenario`, `build` and `plan` run in the caller's process. The other modules
run in the process that `worker` starts, because libsumo holds one simulation per process.
"""

from sim_core.engines.sumo.engine import SumoEngine
from sim_core.engines.sumo.scenario import SumoScenario

__all__ = ["SumoEngine", "SumoScenario"]
