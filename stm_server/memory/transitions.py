"""Every change of a world's state. Each transition checks first and changes after, so a refusal changes nothing."""

import math
from collections.abc import Sequence
from functools import singledispatch
from itertools import chain, repeat, starmap
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from stm_server.memory import fossils, peers, queries
from stm_server.memory.cascade import Shift, admit, cascade, drop_reads, release, reopen
from stm_server.memory.forecasting import Spans
from stm_server.memory.measurements import HOUR, Measurements, end_of
from stm_server.memory.packed import Series, pack_rows
from stm_server.memory.rules import Verdict, judge_by_counts, judge_by_value, judge_family
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import LoggedRead, instant
from stm_server.memory.world import EVER, KEPT, Process, World, family_of, remember
from stm_server.protocol import calls, replies
from stm_server.protocol.arrays import Floats
from stm_server.protocol.base import MAX_PROCESSES, Message
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import InvalidError, LimitError, NotFoundError
from stm_server.protocol.peers import TakeMeasurements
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
    _log(world, process, call.variable).assign(*instant(call.time), (reply.value, "all", None))
    return reply


def _log(world: World, process: Process, name: str) -> Timeline[LoggedRead]:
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


@_transition.register
def _read_series(call: calls.ReadSeries, world: World) -> replies.Series:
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
            _log(world, process, name).splice(call.start, math.inf, starts, ends, reads)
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


@_transition.register
def _write_series(call: calls.WriteSeries, world: World) -> replies.Outcome:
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


@_transition.register
def _measure(call: calls.Measure, world: World) -> replies.Measured:
    check_reports(call.items, world.now)
    world.check_room(report.variable for report in call.items)
    memory = call.memory if isinstance(call, TakeMeasurements) else None
    if memory:
        world.origins = dict.fromkeys((r.variable for r in call.items), replies.Origin(memory=memory, rollback=None))
    stored = [_store(world, report, memory) for report in call.items]
    news = [filed.standing for filed in stored if filed.is_new]
    changed: dict[str, tuple[float, float]] = {}
    for measurement in news:
        start, end = changed.get(measurement.variable, (math.inf, -math.inf))
        changed[measurement.variable] = min(start, measurement.start), max(end, end_of(measurement))
    live = [measurement for measurement in news if end_of(measurement) > world.committed]
    shifts = _remeasured(world, changed)
    misled = [verdict for filed in stored if filed.wrong for verdict in _misled(world, filed.wrong, filed.standing)]
    rollbacks = cascade(world, [*reopen(world), *shifts] if live else [], [*_refuted(world, live), *misled])
    world.announce("measurement", count=len(news), variables=list(changed)[:100])
    return replies.Measured(
        ids=[measurement.id for measurement, *_ in stored],
        archived=[measurement.id for measurement, *_ in stored if end_of(measurement) <= world.committed],
        rollbacks=rollbacks,
    )


def check_reports(reports: Sequence[calls.Report], now: float, before: int = 0) -> None:
    """`before` others precede them in their call."""
    for place, report in enumerate(reports, before + 1):
        start = now if report.start is None else report.start
        if report.end is not None and report.end - start < 0.001:
            raise InvalidError(f"measurement {place}: end ({report.end:g}) must be after start ({start:g})")


def _remeasured(world: World, changed: Spans) -> list[Shift]:
    world.revision += bool(changed)
    shifts = [Shift(world.variables[name], *span, "sensor") for name, span in changed.items()]
    return world.forecasting.measured(world, changed) or shifts


class _Filed(NamedTuple):
    standing: replies.Measurement
    """What now stands in a report's slot."""
    is_new: bool
    """Whether that is the report."""
    wrong: replies.Measurement | None = None
    """What it corrects."""


def _store(world: World, report: calls.Report, memory: str | None) -> _Filed:
    variable = world.variable(report.variable)
    measured = variable.measured = variable.measured or Measurements()
    start = world.now if report.start is None else report.start
    old = measured.posted.get((report.count is not None, start, report.end, memory))
    if old and old.revision > report.revision:
        return _Filed(old, False)
    world.last_measurement += old is None
    number = old.id if old else world.last_measurement
    measurement = replies.Measurement(**dict(report) | {"id": number, "start": start}, memory=memory)
    world.measurements[number] = measurement
    measured.add(measurement)
    world.families.setdefault(family_of(variable.name), set()).add(variable.name)
    return _Filed(measurement, True, old if old and _amount(old) != _amount(measurement) else None)


def _amount(measurement: replies.Measurement) -> float | None:
    """As it is read."""
    if measurement.count is None:
        return measurement.value
    return measurement.count * HOUR / (end_of(measurement) - measurement.start)


def _misled(world: World, wrong: replies.Measurement, right: replies.Measurement | None = None) -> list[Verdict]:
    """The processes that have built on a measurement that no longer stands, though no log shows it."""
    start, became = max(wrong.start, world.committed), _amount(right) if right else None
    return [
        Verdict(process.name, start, wrong.variable, "refuted", _amount(wrong), became, 0.0)
        for process in world.processes.values()
        if start < min(process.consulted.get(wrong.variable, -math.inf), end_of(wrong))
    ]


def _family_readers(world: World, measurement: replies.Measurement, became: float | None) -> list[Verdict]:
    family = world.variables.get(family_of(measurement.variable))
    span = max(measurement.start, world.committed), end_of(measurement)
    return list(judge_family(family, measurement.variable, span, became)) if family and span[0] < span[1] else []


def _refuted(world: World, measurements: list[replies.Measurement]) -> list[Verdict]:
    verdicts: list[Verdict] = []
    counted_to: dict[str, float] = {}
    for measurement in measurements:
        variable, end = world.variables[measurement.variable], end_of(measurement)
        verdicts += _family_readers(world, measurement, _amount(measurement))
        if measurement.count is None:
            verdicts += judge_by_value(variable, max(measurement.start, world.committed), end)
        elif variable.trusted:
            counted_to[variable.name] = max(end, counted_to.get(variable.name, end))
    for name, end in counted_to.items():
        verdicts += judge_by_counts(world.variables[name], end, world.committed, world.settings.evidence)
    return verdicts


@_transition.register
def _retract(call: calls.Retract, world: World) -> replies.Outcome:
    if not 0 < call.id <= world.last_measurement:
        raise NotFoundError(f"unknown measurement {call.id}")
    measurement = world.measurements.pop(call.id, None)
    if measurement is None:
        return replies.Outcome(rollbacks=[])
    variable = world.variables[measurement.variable]
    assert variable.measured is not None
    variable.measured.remove(measurement)
    fossils.drop_if_unmeasured(world, variable)
    shifts = _remeasured(world, {variable.name: (measurement.start, math.inf)})
    world.announce("measurement", count=-1, variables=[variable.name])
    misled = [*_misled(world, measurement), *_family_readers(world, measurement, None)]
    return replies.Outcome(rollbacks=cascade(world, [*reopen(world), *shifts], misled))
