"""The transitions by which measurements are posted and taken back, and whom those prove wrong."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from stm_server.memory import fossils
from stm_server.memory.cascade import Shift, cascade, reopen
from stm_server.memory.forecasting import Spans
from stm_server.memory.measurements import HOUR, Measurements, end_of
from stm_server.memory.rules import Verdict, judge_by_counts, judge_by_value, judge_family
from stm_server.memory.world import World, family_of
from stm_server.protocol import calls, replies
from stm_server.protocol.errors import InvalidError, NotFoundError
from stm_server.protocol.peers import TakeMeasurements


def measure(call: calls.Measure, world: World) -> replies.Measured:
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


def retract(call: calls.Retract, world: World) -> replies.Outcome:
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
