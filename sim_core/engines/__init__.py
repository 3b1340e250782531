"""Traffic engines, found by name. Other packages add theirs under the entry point `adhocsim.engines`."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from sim_core.engines.base import Engine
from sim_core.errors import InputError

_GROUP = "adhocsim.engines"
_BUILT_IN = {
    "ca": "sim_core.engines.ca:CellularAutomaton",
    "micro": "sim_core.engines.micro:MicroEngine",
    "san": "sim_core.engines.san:SanEngine",
    "queue": "sim_core.engines.queue:QueueEngine",
    "sumo": "sim_core.engines.sumo:SumoEngine",
}


@cache
def _installed() -> dict[str, str]:
    return {point.name: point.value for point in entry_points(group=_GROUP)} | _BUILT_IN


def check_engine(name: str) -> None:
    if name not in _installed():
        raise InputError(f"unknown engine {name!r}; the installed engines are {', '.join(sorted(_installed()))}")


def find_engine(name: str) -> type[Engine]:
    """Import an engine's class. Nothing is imported sooner, which keeps Numba out of the server."""
    check_engine(name)
    engine: type[Engine] = EntryPoint(name, _installed()[name], _GROUP).load()
    return engine
