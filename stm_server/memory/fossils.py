"""Frees what lies before the committed time, so that a world can run for ever."""

from stm_server.memory.measurements import MEMORY_S
from stm_server.memory.variable import Variable
from stm_server.memory.world import World, family_of


def collect(world: World) -> None:
    committed = world.committed
    for name, variable in list(world.variables.items()):
        _collect_variable(world, variable, committed)
        if variable.empty:
            del world.variables[name]
    for process in world.processes.values():
        process.writes = {name for name in process.writes if _writes(world, process.name, name)}
        process.consulted = {name: end for name, end in process.consulted.items() if end > committed}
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
        drop_if_unmeasured(world, variable)


def drop_if_unmeasured(world: World, variable: Variable) -> None:
    if variable.measured and not variable.measured.posted:
        variable.measured, family = None, family_of(variable.name)
        world.families[family].remove(variable.name)
        if not world.families[family]:
            del world.families[family]
