"""What must hold at rest. Every reader is checked, damped or not."""

import math
from collections.abc import Iterator, Mapping
from statistics import fmean

from clients.observations import tabulate
from clients.process import LogicalProcess
from stm_server.memory.variable import instant
from stm_server.memory.world import World
from stm_server.protocol.peers import WRITER
from stm_server.protocol.replies import frontier

_STANDARD_ERRORS = 2.0
"""Where writers state their replications, the rule lets a composite move by this much chance."""


def within(world: World, alive: Mapping[str, LogicalProcess]) -> Iterator[str]:
    """The problems of one memory, whose living processes are these."""
    if set(world.processes) != set(alive):
        yield f"the memory has {sorted(world.processes)}, not {sorted(alive)}"
        return
    for name, variable in world.variables.items():
        if variable.held or variable.awaited or variable.is_stale(world.now):
            yield f"{name} is still stale, and awaits {sorted(variable.awaited)}"
        for who in variable.estimates.by_writer.keys() - alive:
            if not who.startswith(WRITER):
                yield f"{name} has an estimate by {who}, who is gone"
        for reader, log in variable.reads.items():
            for start, end, (was, view, default) in log.overlapping(world.committed):
                now = variable.reader(view, reader, default, end)(start, end)
                if now is None or was is None:
                    agrees = now is was
                else:
                    allowed = max(variable.tolerance(was), _STANDARD_ERRORS * variable.standard_error(now))
                    agrees = abs(now.value - was) <= allowed
                if not agrees:
                    yield f"{reader} read {name} at {start:g} as {was}, which is now {now}"
    for name, process in alive.items():
        yield from _cancelled_estimates(world, name, process)


def _cancelled_estimates(world: World, name: str, process: LogicalProcess) -> Iterator[str]:
    """What the memory holds of a process must be what that process computes from the reads in the log."""
    trajectory, interval = process._trajectory, world.settings.interval
    numbers = range(int(world.now // interval), int(world.processes[name].ahead_to // interval))
    steps = [trajectory.steps[number] for number in numbers]
    variables, table, _ = tabulate([step.outputs for step in steps], process.model.resting)
    for variable, values in zip(variables, table[0].tolist(), strict=True):
        line = world.peek(variable).estimates.by_writer.get(name)
        held = {start // interval: estimate[0] for start, _, estimate in line.overlapping()} if line else {}
        resting = next((value for prefix, value in process.model.resting.items() if variable.startswith(prefix)), None)
        if [held.get(number, resting) for number in numbers] != values:
            yield f"{name}'s estimates of {variable} are not those of its present run"
    for key, item in trajectory.inputs.items():
        if item.is_logged:
            log = world.variables[item.variable].reads[name].within(numbers.start * interval, numbers.stop * interval)
            if [read[0] for _, _, read in log] != [step.inputs.get(key) for step in steps]:
                yield f"{name} ran on values of {item.variable} other than those logged"


def between(worlds: Mapping[str, World], centre: str | None) -> Iterator[str]:
    """Whatever a memory's processes read, and all in a centre, must be as if there were one memory."""
    if len({world.now for world in worlds.values()}) > 1:
        yield f"the clocks differ: { {name: world.now for name, world in worlds.items()} }"
        return
    everything = {name for world in worlds.values() for name in world.variables}
    for memory, world in worlds.items():
        read = {name: log.items[0][1] for name, v in world.variables.items() for log in v.reads.values()}
        for name, view in sorted((dict.fromkeys(everything, "all") if memory == centre else read).items()):
            posted = [stated for other in worlds.values() for stated in _stated(other, name, first_hand=True)]
            if sorted(posted) != sorted(_stated(world, name, first_hand=False)):
                yield f"{memory} does not have the measurements of {name}"
            if view == "all" and (time := _first_difference(worlds, world, name)) is not None:
                yield f"{memory} does not have the mean of all writers of {name} at {time:g}"


def _stated(world: World, name: str, *, first_hand: bool) -> list[tuple[float, float | None]]:
    measured = world.variables[name].measured if name in world.variables else None
    return [(m.start, m.value) for m in (measured.posted.values() if measured else ()) if not (first_hand and m.memory)]


def _first_difference(worlds: Mapping[str, World], world: World, name: str) -> float | None:
    span = world.committed, frontier(world.now, world.settings.interval, world.settings.horizon)
    lines = [
        line
        for other in worlds.values()
        for writer, line in (other.variables[name].estimates.by_writer.items() if name in other.variables else ())
        if writer in other.processes
    ]
    composite = world.peek(name).composite()
    for time in sorted({start for line in (composite, *lines) for start, _, _ in line.within(*span)}):
        written = [estimate[0] for line in lines for _, _, estimate in line.overlapping(*instant(time))]
        held = [reading.value for _, _, reading in composite.overlapping(*instant(time))]
        if not (written and held and math.isclose(fmean(written), held[0], abs_tol=1e-6)):
            return time
    return None
