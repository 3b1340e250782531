"""Traffic engines, found by name. Other packages add theirs under the entry point `adhocsim.engines`."""

from importlib.metadata import EntryPoint, entry_points

from sim_core.engines.base import Engine
from sim_core.errors import InputError

_GROUP = "adhocsim.engines"
_BUILT_IN = {
    "ca": "sim_core.engines.ca:CellularAutomaton",
    "san": "sim_core.engines.san:SanEngine",
    "queue": "sim_core.engines.queue:QueueEngine",
    "sumo": "sim_core.engines.sumo:SumoEngine",
}


def find_engine(name: str) -> type[Engine]:
    """Import an engine's class. Nothing is imported sooner, which keeps Numba out of the server."""
    known = {point.name: point.value for point in entry_points(group=_GROUP)} | _BUILT_IN
    if name not in known:
        raise InputError(f"unknown engine {name!r}; the installed engines are {', '.join(sorted(known))}")
    engine: type[Engine] = EntryPoint(name, known[name], _GROUP).load()
    return engine
