"""Answers to the calls that change nothing."""

import math
from functools import singledispatch
from typing import Any

from stm_server.memory.forecasts import Forecaster, Occasion
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import Variable, instant
from stm_server.memory.world import World
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message

_SILENT_S = 900.0
"""A sensor is silent after this long without a report, or three of its own intervals if that is longer."""


@singledispatch
def answer(call: calls.Call[Any], world: World) -> Message:
    raise NotImplementedError(type(call))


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


def forecast(world: World, variable: str | None = None, *, issue: bool = False) -> replies.Forecast:
    settings = world.settings
    names = [variable] if variable else sorted({*settings.watch, *world.forecasters})
    events = (other.measured for other in world.variables.values() if other.measured and not other.rule.persists)
    starts = (start for event in events for start, _, _ in event.values.overlapping(world.now - settings.horizon))
    occasion = Occasion(world.now, settings.interval, settings.horizon, issue, min(starts, default=math.inf))
    rows = [
        row for name in names for row in world.forecasters.get(name, Forecaster()).forecast(world.peek(name), occasion)
    ]
    return replies.Forecast(issued_at=world.now, items=rows)


@answer.register
def _world(call: calls.GetWorld, world: World) -> replies.WorldState:
    return describe(world)


@answer.register
def _document(call: calls.GetDocument, world: World) -> replies.Document:
    return replies.Document.model_construct(document=world.settings.document)


@answer.register
def _wait(call: calls.Wait, world: World) -> replies.Clock:
    world.process(call.process, call.epoch)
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
                damped=name in world.damped,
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
    series = {name: world.peek(name).series(edges) for name in call.variables}
    return replies.Table.model_construct(
        values={name: [r.value if r else None for r in readings] for name, readings in series.items()},
        sources={name: [r.source if r else "none" for r in readings] for name, readings in series.items()},
    )


@answer.register
def _measurements(call: calls.GetMeasurements, world: World) -> replies.Measurements:
    return replies.Measurements(
        items=[
            measurement
            for measurement in world.measurements.values()
            if call.variable in (None, measurement.variable) and measurement.variable.startswith(call.prefix)
        ]
    )


@answer.register
def _sensors(call: calls.GetSensors, world: World) -> replies.Sensors:
    items = []
    for name, sensor in world.sensors.items():
        status: Any = "ok"
        reason = None
        if sensor.fault:
            status, reason = sensor.fault.status, sensor.fault.reason
        elif all(_is_silent(world, world.variables[variable]) for variable in sensor.variables):
            status, reason = "silent", "it has sent no recent report"
        items.append(replies.SensorState(name=name, variables=sensor.variables, status=status, reason=reason))
    return replies.Sensors(items=items)


def _is_silent(world: World, variable: Variable) -> bool:
    if not variable.outlook or not variable.outlook.samples:
        return world.now > max(_SILENT_S, 3 * world.settings.interval)
    newest = variable.outlook.samples[-1]
    return world.now - newest.end > max(_SILENT_S, 3 * (newest.end - newest.start))


@answer.register
def _rollbacks(call: calls.GetRollbacks, world: World) -> replies.Rollbacks:
    return replies.Rollbacks(
        items=[item for item in world.rollbacks if item.id > call.after and call.process in (None, item.process)]
    )


@answer.register
def _forecast(call: calls.GetForecast, world: World) -> replies.Forecast:
    return forecast(world, call.variable)


@answer.register
def _scores(call: calls.GetScores, world: World) -> replies.Scores:
    return replies.Scores(
        items=[
            score
            for name, forecaster in sorted(world.forecasters.items())
            if call.variable in (None, name)
            for score in forecaster.scores(world.variables[name], world.settings.interval)
        ]
    )


@answer.register
def _detail(call: calls.GetDetail, world: World) -> replies.Detail:
    variable, settings = world.peek(call.variable), world.settings
    span = (
        world.now - max(settings.max_lateness, settings.horizon),
        world.now + settings.horizon + settings.interval,
    )

    def pieces(line: Timeline[Reading]) -> list[replies.Piece]:
        return [(a, b, reading.value) for a, b, reading in line.within(*span)]

    measured, before = variable.measured, variable.before_rollback
    return replies.Detail(
        variable=variable.name,
        measured=[*pieces(measured.counts), *pieces(measured.values)] if measured else [],
        estimates={
            writer: [(a, b, estimate[0]) for a, b, estimate in line.within(*span)]
            for writer, line in sorted(variable.estimates.by_writer.items())
        },
        before_rollback=pieces(before.composite(variable.method)) if before else [],
        forecast=forecast(world, variable.name).items,
    )
