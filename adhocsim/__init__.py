"""Ad hoc distributed simulation.

The names here are the public Python API. They are imported on first use, which keeps the command line quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adhocsim.checking import check_engine as check_engine
    from adhocsim.running.advice import advise as advise
    from adhocsim.running.jobs import backtest as backtest
    from adhocsim.running.jobs import run as run
    from adhocsim.running.jobs import simulate as simulate
    from adhocsim.running.own_model import Sandbox as Sandbox
    from adhocsim.running.own_model import run_model as run_model
    from adhocsim.running.results import Results as Results
    from adhocsim.scenario.networks import read_network as read_network
    from clients.model import Model as Model
    from sim_core.area import Area as Area
    from sim_core.engines.base import Engine as Engine
    from sim_core.engines.base import Inputs as Inputs
    from sim_core.engines.base import Tally as Tally
    from sim_core.errors import InputError as InputError
    from sim_core.formats.detectors import read_measurements as read_measurements
    from sim_core.formats.read_options import ReadOptions as ReadOptions
    from stm_server.protocol.calls import Input as Input
    from stm_server.protocol.errors import StmError as StmError

_HOMES = {
    "Area": "sim_core.area",
    "Engine": "sim_core.engines.base",
    "Input": "stm_server.protocol.calls",
    "InputError": "sim_core.errors",
    "Inputs": "sim_core.engines.base",
    "Model": "clients.model",
    "ReadOptions": "sim_core.formats.read_options",
    "Results": "adhocsim.running.results",
    "Sandbox": "adhocsim.running.own_model",
    "StmError": "stm_server.protocol.errors",
    "Tally": "sim_core.engines.base",
    "advise": "adhocsim.running.advice",
    "backtest": "adhocsim.running.jobs",
    "check_engine": "adhocsim.checking",
    "read_measurements": "sim_core.formats.detectors",
    "read_network": "adhocsim.scenario.networks",
    "run": "adhocsim.running.jobs",
    "run_model": "adhocsim.running.own_model",
    "simulate": "adhocsim.running.jobs",
}

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'adhocsim' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
