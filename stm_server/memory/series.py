"""The transitions by which a process reads and publishes whole series."""

import math
from itertools import chain, repeat, starmap
from typing import Any

import numpy as np

from stm_server.memory.cascade import Shift, admit, cascade, drop_reads, release
from stm_server.memory.packed import pack_rows
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import LoggedRead
from stm_server.memory.world import Process, World
from stm_server.protocol import calls, replies
from stm_server.protocol.arrays import Floats
from stm_server.protocol.errors import InvalidError


def log_of(world: World, process: Process, name: str) -> Timeline[LoggedRead]:
    reads = world.variable(name).reads
    if name not in process.reads:
        process.reads.add(name)
        reads[process.name] = Timeline()
    return reads[process.name]


def caller_of(call: calls.SeriesCall[Any], world: World) -> Process:
    """The process that makes a call, if the call is neither stale nor overtaken."""
    process = world.process(call.process, call.epoch)
    if call.serial <= process.serial:
        raise InvalidError(f"serial {call.serial} was overtaken: {process.name!r} has reached {process.serial}")
    if call.start + call.step <= call.start:
        raise InvalidError(f"a step of {call.step:g} is too short at time {call.start:g}")
    return process


def read_series(call: calls.ReadSeries, world: World) -> replies.Series:
    process = caller_of(call, world)
    world.check_room(chain((item.variable for item in call.inputs.values()), *(own.variables for own in call.groups)))
    process.serial = call.serial
    drop_reads(world, process, call.start)
    edges, firm = call.edges, call.firm_steps
    starts, ends = edges[:firm], edges[1 : firm + 1]

    def read(name: str, how: calls.Input | calls.Inputs, default: float | None) -> list[float | None] | None:
        values = _look(world, process, name, edges, how, default)
        if firm and how.is_logged:
            reads = [(v, how.view, default) for v in values[:firm]] if values else [(default, how.view, default)] * firm
            log_of(world, process, name).splice(call.start, math.inf, starts, ends, reads)
        return values

    found: dict[str, list[float | None]] = {}
    for key, item in call.inputs.items():
        values = read(item.variable, item, item.default)
        if item.family:
            found |= _read_family(world, key, item.variable, edges)
        elif values:
            found[key] = values
    if not call.groups:
        return replies.Series.model_construct(values=found)
    wanted = [
        (name, group, default)
        for group in call.groups
        for name, default in zip(group.variables, group.defaults or repeat(None), strict=False)
    ]
    table = np.array([default for *_, default in wanted], float)[:, None].repeat(call.steps, axis=1)
    for row, values in enumerate(starmap(read, wanted)):
        if values:
            table[row] = values
    return replies.Series.model_construct(values=found, table=table)


def _look(
    world: World,
    process: Process,
    name: str,
    edges: list[float],
    how: calls.Input | calls.Inputs,
    default: float | None,
) -> list[float | None] | None:
    """None if the variable has no data at all."""
    variable = world.variables.get(name)
    if not (variable and variable.has_data(how.view)):
        return None
    readings = variable.series(edges, how.view, process.name, default)
    if variable.measured and not how.logged:
        given = [end for r, end in zip(readings, edges[1:], strict=True) if r and r.source == "measurement"]
        process.consulted[name] = max([process.consulted.get(name, -math.inf), *given])
    return [r and r.spread for r in readings] if how.spread else [r and r.value for r in readings]


def _read_family(world: World, key: str, family: str, edges: list[float]) -> dict[str, list[float | None]]:
    members = (world.variables[name] for name in sorted(world.families.get(family, ())) if name != family)
    return {
        key + member.name.removeprefix(family): [r.value if r else None for r in member.series(edges, "measured")]
        for member in members
    }


def write_series(call: calls.WriteSeries, world: World) -> replies.Outcome:
    process = caller_of(call, world)
    world.check_room([*call.values, *call.variables])
    edges, shifts, series = tuple(call.edges), [], _packed(call)
    for name in (*series, *sorted(process.writes - series.keys())):
        variable = world.variable(name)
        if name in series:
            variable.write(process.name, call.start, math.inf, edges, series[name])
            variable.replications = call.replications
        else:
            variable.write(process.name, call.start, math.inf)
        if variable.reads and not (variable.held and name in process.awaited):
            shifts.append(Shift(variable, call.start, math.inf, "peer", process.recovering))
    if process.name in world.newcomers:
        world.unjudged.update(shift.variable.name for shift in shifts)
        shifts = admit(world, process)
    shifts += release(world, process, process.awaited)
    process.writes.update(series)
    process.serial, process.ahead_to, process.recovering = call.serial, edges[call.firm_steps], None
    world.announce("process", name=process.name, state="published", ahead_to=process.ahead_to)
    return replies.Outcome(rollbacks=cascade(world, shifts))


def _packed(call: calls.WriteSeries) -> dict[str, bytes]:
    zeros = [0.0] * call.steps
    listed = [list(call.values.values()), [call.spreads.get(name, zeros) for name in call.values]]
    table: Floats = np.array(listed, float).reshape(2, -1, call.steps)
    values, spreads = table if call.table is None else np.concatenate([table, call.table], axis=1)
    return dict(zip([*call.values, *call.variables], pack_rows(values, spreads, call.weight), strict=True))
