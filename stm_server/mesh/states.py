"""From a world to the states that it gives, and from a peer's states to the calls that take them in."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import Any, Literal

from stm_server.forecasting import Forecasts
from stm_server.memory.estimates import Estimates
from stm_server.memory.measurements import end_of
from stm_server.memory.packed import Series
from stm_server.memory.variable import Variable
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.base import LARGEST, MAX_BATCH
from stm_server.protocol.peers import (
    WRITER,
    Estimated,
    Expected,
    Reported,
    State,
    TakeEstimates,
    TakeMeasurements,
    TakeOutlooks,
)
from stm_server.protocol.replies import Measurement

Part = Literal["estimated", "expected", "reported"]
PARTS: tuple[Part, ...] = ("reported", "expected", "estimated")
EARLIEST, LATEST = -LARGEST, LARGEST
"""A state since the first is whole. One since the second changes no value."""


def is_recomputed(world: World, variable: Variable) -> bool:
    """Whether a process of this memory has been rolled back, and has yet to publish the variable again."""
    return any(writer in world.processes for writer in variable.awaited)


def compose(world: World, part: Part, name: str, since: float, rollback: int | None) -> State:
    if part == "reported":
        reports = [_report(own) for own in _posted(world, name, None, since)[-MAX_BATCH:]]
        return Reported.model_construct(variable=name, since=since, reports=reports)
    since = max(since, world.committed, EARLIEST)
    return _estimated(world, name, since, rollback) if part == "estimated" else _expected(world, name, since)


def blank(part: Part, name: str) -> State:
    kinds: dict[Part, type[State]] = {"estimated": Estimated, "expected": Expected, "reported": Reported}
    return kinds[part](variable=name, since=EARLIEST)


def rows(state: State) -> int:
    return len(state.reports if isinstance(state, Reported) else getattr(state, "pieces", ()))


def _estimated(world: World, name: str, since: float, rollback: int | None) -> Estimated:
    """As readers here would see it, if there were no other memory."""
    variable = world.peek(name)
    held = variable.held if is_recomputed(world, variable) else None
    every = variable.shown if held else variable.estimates
    own = {writer: line for writer, line in every.by_writer.items() if writer in world.processes}
    pieces = []
    if own and since < LATEST:
        estimates = every if len(own) == len(every.by_writer) else Estimates(own)
        composite = estimates.composite(variable.method, ("", name)).within(since, LATEST)[:MAX_BATCH]
        weights = _weights(own.values(), [start for start, _, _ in composite], variable.method == "weighted_mean")
        pieces = [
            (start, end, reading.value, min(reading.spread, LARGEST), min(weight, LARGEST))
            for (start, end, reading), weight in zip(composite, weights, strict=True)
        ]
    return Estimated.model_construct(
        variable=name,
        since=since,
        pieces=pieces,
        replications=variable.replications,
        held_from=max(held.start, EARLIEST) if held else None,
        rollback=rollback,
    )


def _weights(lines: Iterable[Series], times: list[float], weighted: bool) -> list[float]:
    """At each time, the writers' weights together, or else their number."""
    weights = [0.0] * len(times)
    for line in lines if times else ():
        for start, end, estimate in line.overlapping(times[0]):
            for i in range(bisect_left(times, start), bisect_left(times, end)):
                weights[i] += estimate[2] if weighted else 1.0
    return weights


def _expected(world: World, name: str, since: float) -> Expected:
    outlook = forecasts_of(world).outlook_of(name)
    own = outlook.published.within(since, LATEST) if outlook.publisher in world.processes else []
    pieces = [
        (start, end, value, min(below, LARGEST), min(above, LARGEST)) for start, end, (value, below, above) in own
    ]
    return Expected.model_construct(variable=name, since=since, pieces=pieces)


def parts_from(world: World, name: str, memory: str | None) -> Iterator[Part]:
    """What the world has of a variable from a linked memory or, for None, at first hand."""
    if not (variable := world.variables.get(name)):
        return
    writers = world.processes if memory is None else (WRITER + memory,)
    if variable.measured and any(measurement.memory == memory for measurement in variable.measured.posted.values()):
        yield "reported"
    outlook = forecasts_of(world).outlook_of(name)
    if outlook.published and outlook.publisher in writers:
        yield "expected"
    if any(writer in writers for writer in (*variable.estimates.by_writer, *variable.awaited)):
        yield "estimated"


def holdings(world: World) -> dict[str, set[str]]:
    """By linked memory, the variables that the world has from it."""
    found: dict[str, set[str]] = {}
    for name, variable in world.variables.items():
        outlook = forecasts_of(world).outlook_of(name)
        writers = {*variable.estimates.by_writer, *variable.awaited, outlook.publisher if outlook.published else None}
        memories = {writer.removeprefix(WRITER) for writer in writers if writer and writer not in world.processes}
        memories.update(m.memory for m in (variable.measured.posted.values() if variable.measured else ()) if m.memory)
        for memory in memories:
            found.setdefault(memory, set()).add(name)
    return found


def take(
    world: World, memory: str, reported: list[Reported], expected: list[Expected], estimated: list[Estimated]
) -> Iterator[calls.Call[Any]]:
    """Measurements go first, so that a process which both prove wrong is rolled back by the sensor."""
    yield from _remeasure(world, memory, reported)
    if expected:
        yield TakeOutlooks.model_construct(memory=memory, states=expected)
    if estimated:
        yield TakeEstimates.model_construct(memory=memory, states=estimated)


def _remeasure(world: World, memory: str, states: Iterable[Reported]) -> Iterator[calls.Call[Any]]:
    """Only what differs is posted or taken back, so a state that comes again rolls nobody back.

    What is over and committed stays, since the peer may merely have forgotten it sooner.
    """
    gone, news = list[int](), list[calls.Report]()
    for state in states:
        revisions = {_slot(report): report.revision for report in state.reports}
        kept = []
        for old in _posted(world, state.variable, memory, state.since):
            if revisions.get(_slot(old), -1) >= old.revision:
                kept.append(_report(old))
            elif end_of(old) > world.committed or _slot(old) in revisions:
                gone.append(old.id)
        # Where two overlap the later shows, so all that follow the first difference are posted again, in order.
        differs = (i for i, (old, new) in enumerate(zip(kept, state.reports, strict=False)) if old != new)
        news += state.reports[next(differs, len(kept)) :]
    yield from (calls.Retract(id=number) for number in gone)
    if news:
        yield TakeMeasurements.model_construct(memory=memory, items=news)


def forecasts_of(world: World) -> Forecasts:
    assert isinstance(world.forecasting, Forecasts)
    return world.forecasting


def _posted(world: World, name: str, memory: str | None, since: float) -> list[Measurement]:
    measured = world.peek(name).measured
    return [m for m in (measured.posted.values() if measured else ()) if m.start >= since and m.memory == memory]


def _report(measurement: Measurement) -> calls.Report:
    return calls.Report.model_validate(measurement, from_attributes=True)


def _slot(report: calls.Report | Measurement) -> tuple[bool, float | None, float | None]:
    return report.count is None, report.start, report.end
