"""Answers to the calls that change nothing."""

from collections.abc import Iterable
from functools import singledispatch
from operator import attrgetter
from typing import Any

from stm_server.memory.variable import Variable, instant
from stm_server.memory.warnings import warnings
from stm_server.memory.world import World, family_of
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message
from stm_server.protocol.errors import ReconfiguredError


@singledispatch
def answer(call: calls.Call[Any], world: World) -> Message:
    return world.forecasting.answer(world, call)


def describe(world: World) -> replies.WorldState:
    fields = replies.WorldState.model_fields
    return replies.WorldState(
        **{name: value for name, value in world.settings if name in fields},
        name=world.name,
        now=world.now,
        speed=world.speed,
        settled=world.settled,
        last_event=world.last_event,
    )


def value(variable: Variable, time: float, reader: str = "") -> replies.Value:
    reading = variable.over(*instant(time), name=reader)
    if reading is None:
        return replies.Value(value=None, source="none")
    stale = reading.kind == "composite" and variable.is_stale(time)
    return replies.Value(value=reading.value, source=reading.source, stale=stale)


@answer.register
def _world(call: calls.GetWorld, world: World) -> replies.WorldState:
    return describe(world)


@answer.register
def _document(call: calls.GetDocument, world: World) -> replies.Document:
    return replies.Document.model_construct(document=getattr(world.settings, call.part))


@answer.register
def _digest(call: calls.GetDigest, world: World) -> replies.Digest:
    return replies.Digest(digest=world.digest)


@answer.register
def _wait(call: calls.Wait, world: World) -> replies.Clock:
    world.process(call.process, call.epoch)
    if call.digest is not None and call.digest != world.digest:
        raise ReconfiguredError("the settings have changed; get them again")
    return replies.Clock(now=world.now, speed=world.speed)


@answer.register
def _processes(call: calls.GetProcesses, world: World) -> replies.Processes:
    return replies.Processes(
        items=[
            replies.ProcessState(
                name=name,
                epoch=process.epoch,
                ahead_to=process.ahead_to,
                rollbacks=process.rollbacks,
                awaited=bool(process.awaited),
                damped=world.is_stuck(name),
                variables=sorted(v for v in process.writes if _still_writes(world, name, v))
                if call.variables
                else None,
            )
            for name, process in sorted(world.processes.items())
        ]
    )


def _still_writes(world: World, process: str, name: str) -> bool:
    variable = world.variables[name]
    line = variable.estimates.by_writer.get(process)
    return process in variable.awaited or bool(line and line.ends[-1] > world.now)


@answer.register
def _value(call: calls.GetValue, world: World) -> replies.Value:
    return value(world.peek(call.variable), world.now if call.time is None else call.time)


@answer.register
def _table(call: calls.GetTable, world: World) -> replies.Table:
    edges = [call.start + i * call.step for i in range(call.steps + 1)]
    series = {name: world.peek(name).series(edges, call.view) for name in call.variables}
    return replies.Table.model_construct(
        values={name: [r.value if r else None for r in readings] for name, readings in series.items()},
        sources={name: [r.source if r else "none" for r in readings] for name, readings in series.items()},
    )


@answer.register
def _measurements(call: calls.GetMeasurements, world: World) -> replies.Measurements:
    candidates: Iterable[replies.Measurement] = world.measurements.values()
    if family := family_of(call.variable or call.prefix):  # A few incidents are asked for among a million readings.
        measured = (world.peek(name).measured for name in world.families.get(family, ()))
        candidates = sorted((item for own in measured if own for item in own.posted.values()), key=attrgetter("id"))
    return replies.Measurements(
        items=[
            measurement
            for measurement in candidates
            if call.variable in (None, measurement.variable) and measurement.variable.startswith(call.prefix)
        ]
    )


@answer.register
def _rollbacks(call: calls.GetRollbacks, world: World) -> replies.Rollbacks:
    return replies.Rollbacks(
        items=[item for item in world.rollbacks if item.id > call.after and call.process in (None, item.process)]
    )


@answer.register
def _warnings(call: calls.GetWarnings, world: World) -> replies.Warnings:
    return replies.Warnings(items=warnings(world))
