"""Rolling back, and how one rollback leads to the next."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from stm_server.memory.rules import Verdict, judge_readers, read_again
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import Awaited, Variable
from stm_server.memory.warnings import note_if_unheeded
from stm_server.memory.world import KEPT, Decision, Dispute, Process, World
from stm_server.protocol.replies import Cause, Rollback

MOST_RETURNS = 8
"""One cascade may send a process back for the same read this often without coming closer. Then it is damped."""
_CLOSER = 0.99
"""A gap must shrink to this share of the least so far to count, which it cannot do for ever. So every cascade ends."""


class Shift(NamedTuple):
    """What a variable reads as may have changed in [start, end)."""

    variable: Variable
    start: float
    end: float
    cause: Cause
    parent: int | None = None
    since: float = math.inf
    """When the change began, if the counts say so. Whoever it catches out goes back at least that far."""
    only: str | None = None
    """The one reader to judge."""


class _Order(NamedTuple):
    verdict: Verdict
    cause: Cause
    parent: int | None


def cascade(world: World, shifts: Iterable[Shift], refuted: Iterable[Verdict] = ()) -> list[Rollback]:
    """Judge the readers and roll them back, in rounds, until no anti-write is left to judge.

    All the verdicts of a round are reached before any is carried out, so their order does not matter.
    """
    if world.dictated is not None:
        return _repeat(world, world.dictated)
    orders = [*(_Order(verdict, "sensor", None) for verdict in refuted), *_judge(world, shifts)]
    rollbacks: list[Rollback] = []
    while orders:
        earliest: dict[str, _Order] = {}
        for order in sorted(orders, key=lambda order: (order.verdict.time, order.cause != "sensor")):
            earliest.setdefault(order.verdict.process, order)
        withdrawn: list[Shift] = []
        for name in sorted((earliest.keys() & world.processes.keys()) - world.spared):
            rollback = _deepened(world, _numbered(world, earliest[name]))
            if rollback.follows_another and _dispute(world, rollback).returns > MOST_RETURNS:
                _damp(world, name)
            else:
                rollbacks.append(rollback)
                withdrawn += roll_back(world, rollback)
        orders = _judge(world, withdrawn)
    return rollbacks


def _repeat(world: World, decisions: list[Decision]) -> list[Rollback]:
    for decision in decisions:
        if isinstance(decision, Rollback):
            roll_back(world, decision)
        else:
            _damp(world, decision)
    return [decision for decision in decisions if isinstance(decision, Rollback)]


def _judge(world: World, shifts: Iterable[Shift]) -> list[_Order]:
    read = [shift for shift in shifts if shift.variable.reads]
    for shift in read:
        note_if_unheeded(world, shift.variable)
    return [
        _Order(
            verdict._replace(time=max(min(verdict.time, shift.since), world.committed)),
            shift.cause,
            shift.parent,
        )
        for shift in read
        for verdict in judge_readers(shift.variable, shift.start, shift.end, world.committed)
        if shift.only in (None, verdict.process)
    ]


def _deepened(world: World, rollback: Rollback) -> Rollback:
    """A cycle closes in on its answer from one side, and so would leave all its reads off by nearly H the same way.

    A model adds such errors up. So a process that comes round again also redoes the reads that are half as far off.
    """
    variable, again = world.peek(rollback.variable), world.processes[rollback.process].cascade == world.cascade
    if again and rollback.follows_another and rollback.rule == "threshold" and not variable.rule.window:
        log, span = variable.reads.get(rollback.process, Timeline()), (world.committed, rollback.time)
        for start, _, was, now in read_again(variable, rollback.process, log, span):
            if now and was is not None and now.kind == "composite" and abs(now.value - was) > rollback.tolerance / 2:
                return rollback.model_copy(update={"time": max(start, world.committed)})
    return rollback


def _dispute(world: World, rollback: Rollback) -> Dispute:
    process = world.processes[rollback.process]
    gap = math.inf if rollback.was is None or rollback.became is None else abs(rollback.became - rollback.was)
    before = process.disputes.get((rollback.variable, rollback.time)) if process.cascade == world.cascade else None
    if before is None or gap < _CLOSER * before.gap:
        return Dispute(gap, 0)
    return Dispute(before.gap, before.returns + rollback.follows_another)


def _damp(world: World, name: str) -> None:
    """Put a process's rollbacks off until the next cascade, and name the cycle that led to its last one."""
    if name not in world.damped:
        world.damped.add(name)
        world.decisions.append(name)
        processes, variables = world.cycle_behind(name)
        world.announce("process", name=name, state="damped", cycle=processes, variables=variables)


def reopen(world: World) -> list[Shift]:
    """Begin a new cascade, in which the damped processes are judged afresh."""
    world.cascade += 1
    damped, world.damped = sorted(world.damped), set()
    return [
        Shift(world.variables[variable], -math.inf, math.inf, "peer", only=name)
        for name in damped
        for variable in sorted(world.processes[name].reads)
    ]


def _numbered(world: World, order: _Order) -> Rollback:
    number = world.rollbacks[-1].id + 1 if world.rollbacks else 1
    origin = world.origins.get(order.verdict.variable) if order.parent is None else None
    return Rollback(
        id=number, at=world.now, cause=order.cause, parent=order.parent, origin=origin, **order.verdict._asdict()
    )


def roll_back(world: World, rollback: Rollback) -> list[Shift]:
    """Drop the process's reads and estimates from that time on. Returns the anti-writes to judge at once."""
    world.decisions.append(rollback)
    world.rollbacks.append(rollback)
    if len(world.rollbacks) > KEPT:
        world.rollbacks.popleft()
    world.announce("rollback", **rollback.model_dump())
    process, time = world.processes[rollback.process], rollback.time
    dispute = _dispute(world, rollback)
    if process.cascade != world.cascade:
        process.cascade, process.disputes = world.cascade, {}
    process.disputes[rollback.variable, time] = dispute
    # Eager anti-writes would chase each other round a cycle for ever, so there they wait too. And each sends a reader
    # back twice for the same read, so more than a few in one cascade would get a mere follower damped.
    holds = world.settings.cancellation == "settled" or dispute.returns > 0 or len(process.disputes) > MOST_RETURNS / 4
    process.epoch += 1
    process.rollbacks += 1
    process.recovering = rollback.id
    process.ahead_to = min(process.ahead_to, time)
    process.restores = [
        *(restore for restore in process.restores if restore[1] < time),
        (process.epoch, time),
    ]
    drop_reads(world, process, time)
    shifts = []
    for name in sorted(process.writes):
        variable = world.variables[name]
        line = variable.estimates.by_writer.get(process.name)
        if not line or line.ends[-1] <= time:
            continue
        end = line.ends[-1]
        if not variable.awaited:
            variable.before_rollback = variable.estimates.copy()
            if holds:
                variable.held = Awaited(rollback.id, time, end)
        elif variable.held and not variable.held.rollback:  # So far, only a linked memory was awaited.
            variable.held.rollback = rollback.id
        variable.awaited.setdefault(process.name, Awaited(rollback.id, time, end))
        process.awaited.add(name)
        variable.write(process.name, time, end)
        if not variable.held:
            shifts.append(Shift(variable, time, end, "peer", rollback.id))
    return shifts


def drop_reads(world: World, process: Process, time: float) -> None:
    """A read that straddles the time goes whole, since its mean says nothing of the part before."""
    for name in list(process.reads):
        reads = world.variables[name].reads
        log = reads[process.name]
        if log.ends[-1] > time:
            log.cut(min(time, log.starts[log.span(time, math.inf)[0]]))
            if not log:
                del reads[process.name]
                process.reads.remove(name)


def release(world: World, process: Process, names: Iterable[str]) -> list[Shift]:
    """Stop awaiting a process for these variables."""
    names = sorted(names)
    process.awaited.difference_update(names)
    return [shift for name in names for shift in stop_awaiting(world.variables[name], process.name)]


def stop_awaiting(variable: Variable, writer: str) -> list[Shift]:
    """A variable that awaits nobody else shows its readers the new composite."""
    if not (variable.awaited.pop(writer, None) and variable.held and not variable.awaited):
        return []
    held, variable.held = variable.held, None
    return [Shift(variable, held.start, held.end, "peer", held.rollback or None)]


def admit(world: World, process: Process) -> list[Shift]:
    """Stop awaiting a newcomer. After the last, readers are judged against all the first series together."""
    world.newcomers.discard(process.name)
    if world.newcomers:
        return []
    names, world.unjudged = sorted(world.unjudged & world.variables.keys()), set()
    return [Shift(world.variables[name], -math.inf, math.inf, "peer") for name in names]
