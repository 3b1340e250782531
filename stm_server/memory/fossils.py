"""Frees what lies before the committed time, so that a world can run for ever."""

from stm_server.memory.outlook import MEMORY_S
from stm_server.memory.variable import Variable
from stm_server.memory.world import World


def collect(world: World) -> None:
    committed = world.committed
    for name, variable in list(world.variables.items()):
        _collect_variable(world, variable, committed)
        if variable.empty and name not in world.settings.priors:
            del world.variables[name]
            world.forecasters.pop(name, None)
    for process in world.processes.values():
        process.writes = {name for name in process.writes if _writes(world, process.name, name)}
        # A caller that missed rollbacks to committed times has to start afresh, whichever it is told of.
        fossils = sum(time < committed for _, time in process.restores)
        del process.restores[: max(fossils - 1, 0)]
    world.writes = {number: write for number, write in world.writes.items() if write[3] > committed}


def _writes(world: World, process: str, name: str) -> bool:
    variable = world.variables.get(name)
    return variable is not None and (process in variable.estimates.by_writer or process in variable.awaited)


def _collect_variable(world: World, variable: Variable, committed: float) -> None:
    variable.estimates.forget(committed)
    if variable.before_rollback:
        variable.before_rollback.forget(committed)
        if not variable.before_rollback.by_writer and not variable.held:
            variable.before_rollback = None
    for reader, log in list(variable.reads.items()):
        log.forget(committed)
        if not log:
            del variable.reads[reader]
            world.processes[reader].reads.remove(variable.name)
    if variable.measured:
        for number in variable.measured.forget(min(committed, world.now - MEMORY_S)):
            del world.measurements[number]
        if not variable.measured.posted:
            variable.measured = variable.outlook = None
