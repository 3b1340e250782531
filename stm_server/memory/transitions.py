"""Every change of a world's state. Each transition checks first and changes after, so a refusal changes nothing."""

import math
from functools import singledispatch
from typing import Any

from pydantic import ValidationError

from stm_server.memory import fossils, peers, posting, queries, series
from stm_server.memory.cascade import Shift, admit, cascade, drop_reads, release, reopen
from stm_server.memory.packed import Series
from stm_server.memory.variable import instant
from stm_server.memory.world import EVER, KEPT, Process, World, remember
from stm_server.protocol import calls, replies
from stm_server.protocol.base import MAX_PROCESSES, SERIAL_LEAP, Message
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import InvalidError, LimitError, NotFoundError
from stm_server.protocol.settings import OPAQUE, Settings

_COLLECT_EVERY_S = 300.0
_REPLY_BYTES = 32 << 20
"""All the replies that a world remembers may come to this."""


def apply(world: World, call: Call[Reply], key: str | None = None) -> Reply:
    """Carry out a call. One that repeats an idempotency `key` gets the first reply, and does nothing."""
    if not call.mutates:
        answer: Reply = queries.answer(call, world)  # type: ignore[assignment]
        return answer
    world.decisions, world.origins = [], {}
    if repeated := first_reply(world, call, key):
        return repeated
    reply: Reply = _transition(call, world)  # type: ignore[assignment]
    if key:
        remember_reply(world, f"{call.route} {key}", reply.model_dump_json())
    return reply


def first_reply(world: World, call: Call[Reply], key: str | None) -> Reply | None:
    text = key and world.replies.get(f"{call.route} {key}")
    return call.reply_type().model_validate_json(text) if text else None


def remember_reply(world: World, key: str, text: str) -> None:
    remember(world.replies, key, text)
    if len(text) > _REPLY_BYTES / KEPT:
        excess = sum(map(len, world.replies.values())) - _REPLY_BYTES
        while excess > 0 and len(world.replies) > 1:
            excess -= len(world.replies.pop(next(iter(world.replies))))


@singledispatch
def _transition(call: Call[Any], world: World) -> Message:
    return world.forecasting.answer(world, call)


_transition.register(series.read_series)
_transition.register(series.write_series)
_transition.register(posting.measure)
_transition.register(posting.retract)
_transition.register(peers.take_estimates)
_transition.register(peers.mark_peer)


@_transition.register
def _configure(call: calls.Configure, world: World) -> replies.WorldState:
    fields = dict(world.settings) | {name: getattr(call, name) for name in call.model_fields_set}
    opaque = {name: fields.pop(name) for name in OPAQUE}
    try:
        settings = Settings(**fields).model_copy(update=opaque)
    except ValidationError as error:
        raise InvalidError(error.errors()[0]["msg"]) from None
    world.check_room(settings.priors)
    if settings != world.settings:
        world.settings = settings
        world.derive()
        world.announce("settings")
        shifts = world.forecasting.configured(world)
        everything = [Shift(variable, *EVER, "peer") for variable in world.variables.values()]
        cascade(world, [*reopen(world), *shifts, *everything])
    return queries.describe(world)


@_transition.register
def _set_clock(call: calls.SetClock, world: World) -> replies.Clock:
    if call.speed is not None:
        world.speed = call.speed
    before = world.now
    if call.now is not None and call.now > before:
        world.forecasting.ticking(world, call.now)
        world.now = call.now
        cascade(world, [*reopen(world), *world.forecasting.ticked(world, before)])
        if world.now // _COLLECT_EVERY_S > before // _COLLECT_EVERY_S:
            fossils.collect(world)
    world.announce("clock", now=world.now, speed=world.speed)
    return replies.Clock(now=world.now, speed=world.speed)


@_transition.register
def _join(call: calls.Join, world: World) -> replies.Joined:
    if call.name not in world.processes:
        if len(world.processes) >= MAX_PROCESSES:
            raise LimitError(f"a world holds at most {MAX_PROCESSES} processes")
        world.processes[call.name] = Process(call.name, world.departed.pop(call.name, -1) + 1, world.now)
        world.announce("process", name=call.name, state="joined")
        if call.awaited and world.settings.cancellation == "settled":
            world.newcomers.add(call.name)
    process = world.processes[call.name]
    if process.instance and call.instance not in (None, process.instance):
        process.serial += SERIAL_LEAP  # Or a successor would start at the same serial as one that never got a call in.
    process.instance = call.instance
    return replies.Joined(name=process.name, epoch=process.epoch, serial=process.serial)


@_transition.register
def _leave(call: calls.Leave, world: World) -> replies.Outcome:
    if call.process in world.departed:
        return replies.Outcome(rollbacks=[])
    process = world.process(call.process)
    drop_reads(world, process, -math.inf)
    shifts = release(world, process, process.awaited) + admit(world, process)
    for name in sorted(process.writes):
        world.variables[name].write(process.name, *EVER)
        shifts.append(Shift(world.variables[name], *EVER, "peer"))
    shifts += world.forecasting.left(world, process.name)
    del world.processes[process.name]
    world.damped.discard(process.name)
    remember(world.departed, process.name, process.epoch)
    world.announce("process", name=process.name, state="left")
    return replies.Outcome(rollbacks=cascade(world, shifts))


@_transition.register
def _release(call: calls.Release, world: World) -> replies.Outcome:
    process = world.process(call.process)
    world.announce("process", name=process.name, state="released")
    return replies.Outcome(rollbacks=cascade(world, release(world, process, process.awaited) + admit(world, process)))


@_transition.register
def _write(call: calls.Write, world: World) -> replies.Written:
    process = world.process(call.process, call.epoch)
    world.check_room([call.variable])
    variable = world.variable(call.variable)
    world.last_write += 1
    world.writes[world.last_write] = process.name, variable.name, call.start, call.end
    estimate = call.value, 0.0, call.weight, world.last_write
    variable.write(process.name, call.start, call.end, (call.start, call.end), (estimate,))
    process.writes.add(variable.name)
    process.ahead_to = max(process.ahead_to, call.end)
    awaited = variable.awaited.get(process.name)
    shifts = [Shift(variable, call.start, call.end, "peer", awaited.rollback if awaited else None)]
    if not awaited:
        world.cascade += 1
    elif call.end >= awaited.end:
        shifts += release(world, process, [variable.name])
    world.announce("process", name=process.name, state="published", ahead_to=process.ahead_to)
    return replies.Written(id=world.last_write, rollbacks=cascade(world, shifts))


@_transition.register
def _anti_write(call: calls.AntiWrite, world: World) -> replies.Written:
    if not 0 < call.id <= world.last_write:
        raise NotFoundError(f"unknown write {call.id}")
    writer, name, start, end = world.writes.pop(call.id, ("", "", 0.0, 0.0))
    variable = world.peek(name)
    for estimates in (variable.estimates, variable.shown):
        for a, b, estimate in estimates.by_writer.get(writer, Series()).within(start, end):
            if estimate[3] == call.id:
                estimates.splice(writer, a, b)
    world.cascade += 1
    return replies.Written(id=call.id, rollbacks=cascade(world, [Shift(variable, start, end, "peer")]))


@_transition.register
def _read(call: calls.Read, world: World) -> replies.Value:
    process = world.process(call.process, call.epoch)
    world.check_room([call.variable])
    reply = queries.value(world.variable(call.variable), call.time, process.name)
    series.log_of(world, process, call.variable).assign(*instant(call.time), (reply.value, "all", None))
    return reply
