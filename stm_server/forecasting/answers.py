"""Answers to the calls for forecasts, scores and sensors."""

from functools import singledispatch
from typing import Any

import numpy as np

from stm_server.forecasting.issuing import forecast, forecast_names
from stm_server.forecasting.past import Tabulation
from stm_server.forecasting.pulse import SILENT_S
from stm_server.forecasting.state import State
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import cover
from stm_server.memory.world import World
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message


@singledispatch
def answer(call: calls.Call[Any], state: State, world: World) -> Message:
    raise NotImplementedError(type(call))


@answer.register
def _forecast(call: calls.GetForecast, state: State, world: World) -> replies.Forecast:
    return forecast(state, world, call.wanted or forecast_names(state, world))


@answer.register
def _scores(call: calls.GetScores, state: State, world: World) -> replies.Scores:
    names = [name for name in ([call.variable] if call.variable else state.scores.rows) if name in state.scored]
    skill, outlooks = state.scores.skill_of(names, state.scores.leads), list(map(state.outlook_of, names))
    shares = skill.share(np.array([bool(outlook.published) for outlook in outlooks], bool)[:, None])
    sums = [skill.error, skill.persistence_error, skill.outlook_error, skill.usual_error, skill.in_band]
    tried = skill.samples > 0
    table = np.array([skill.samples, shares, *(np.array(sums) / np.maximum(skill.samples, 1))])[:, tried].T.tolist()
    return replies.Scores(
        items=[
            replies.Score(
                variable=names[row],
                horizon=(lead + 1) * state.interval,
                samples=samples,
                error=error,
                persistence=persistence,
                outlook=outlook,
                usual=usual if outlooks[row].prior.usual else None,
                in_band=in_band,
                weight=share,
            )
            for (row, lead), (samples, share, error, persistence, outlook, usual, in_band) in zip(
                np.argwhere(tried).tolist(), table, strict=True
            )
        ]
    )


@answer.register
def _sensors(call: calls.GetSensors, state: State, world: World) -> replies.Sensors:
    items = []
    for name, sensor in state.sensors.items():
        status: Any = "ok"
        reason = None
        if sensor.fault:
            status, reason = sensor.fault.status, sensor.fault.reason
        elif state.pulses[name].is_overdue(world.now, max(SILENT_S, 3 * world.settings.interval), state.started):
            status, reason = "silent", "it has sent no recent report"
        items.append(replies.SensorState(name=name, variables=sensor.variables, status=status, reason=reason))
    return replies.Sensors(items=items)


@answer.register
def _past(call: calls.GetPast, state: State, world: World) -> replies.Past:
    table = Tabulation(call)
    for name in dict.fromkeys(call.variables):
        if measured := world.peek(name).measured:
            end = min(call.start + call.steps * call.step, world.now)
            pieces = cover([measured.values, measured.counts], call.start, end) if call.start < end else ()
            table.add(name, [(a, b, reading.value) for a, b, reading in pieces if reading])
    distrusted = [name for name in call.variables if not state.outlook_of(name).trusted]
    return replies.Past.model_construct(
        values=table.means(), distrusted=distrusted, archived=False, now=world.now, revision=world.revision
    )


@answer.register
def _detail(call: calls.GetDetail, state: State, world: World) -> replies.Detail:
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
        forecast=forecast(state, world, [variable.name]).items,
    )
