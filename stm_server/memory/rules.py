"""Who must roll back, and to when. These functions judge; `world` carries out the verdicts."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate, groupby, pairwise
from operator import itemgetter
from typing import Literal, NamedTuple

from stm_server.memory.changes import LOOK_BACK_S, Change, find_change
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import LoggedRead, Variable, instant

_OUTLOOK_ERRORS = 1.5
"""A level that moves by fewer standard errors than this is not worth a rollback, whatever H is."""
_COMPOSITE_ERRORS = 2.0
"""Nor is a mean of replications that moves by fewer than this."""


class Verdict(NamedTuple):
    process: str
    time: float
    variable: str
    rule: Literal["threshold", "window", "change", "refuted"]
    was: float | None
    became: float | None
    tolerance: float


class _Gap(NamedTuple):
    """A logged read beside what the same read would return now."""

    start: float
    was: float
    became: float
    tolerance: float
    variance: float
    """Of `became`, by the chance in its writers' replications."""


def judge_readers(variable: Variable, start: float, end: float, committed: float) -> Iterator[Verdict]:
    """The rollback rule, |G(t) − v| > H, for the reads that a change in [start, end) bears on."""
    window = variable.rule.window
    span = max(start - window, committed), end + window
    for readers, log in _alike(variable, start, end, window):
        if verdict := _judge_log(variable, readers[0], log, span, start):
            yield from (verdict._replace(process=reader) for reader in readers)


def _alike(
    variable: Variable, start: float, end: float, margin: float = 0.0
) -> list[tuple[list[str], Timeline[LoggedRead]]]:
    """The readers of [start, end), grouped by that part of their logs. Those that read the same are judged as one."""
    groups: list[tuple[list[str], Timeline[LoggedRead]]] = []
    for reader, whole in variable.reads.items():
        if whole.ends[-1] <= start or end <= whole.starts[0]:
            continue
        log = whole.around(start - margin, end + margin)
        if groups and groups[-1][1] == log and variable.method != "sample":
            groups[-1][0].append(reader)
        else:
            groups.append(([reader], log))
    return groups


def _judge_log(
    variable: Variable, reader: str, log: Timeline[LoggedRead], span: tuple[float, float], changed_from: float
) -> Verdict | None:
    window, least, verdicts, gaps = variable.rule.window, variable.threshold, [], []
    for a, b, was, reading in read_again(variable, reader, log, span):
        became, kind = (reading.value, reading.kind) if reading else (None, "none")
        if not window and (became == was or (was is not None and became is not None and abs(became - was) <= least)):
            continue
        tolerance, error = variable.tolerance(was or 0.0), variable.standard_error(reading) if reading else 0.0
        if reading and kind == "outlook":
            tolerance = max(tolerance, _OUTLOOK_ERRORS * reading.spread)
        if was is None or became is None:
            broken = was is not became
        elif kind == "count" or (window and kind != "value"):
            # Counts are too noisy for H, and have a test of their own.
            gaps.append(_Gap(a, was, was if kind == "count" else became, tolerance, error**2))
            continue
        else:
            tolerance = max(tolerance, _COMPOSITE_ERRORS * error)
            broken = abs(became - was) > tolerance
        if broken:
            time = changed_from if a < changed_from < b else a
            verdicts.append(Verdict(reader, time, variable.name, "threshold", was, became, tolerance))
            break
    if window and (gap := _first_broken_window(gaps, window, log)):
        verdicts.append(Verdict(reader, gap.start, variable.name, "window", gap.was, gap.became, gap.tolerance))
    return min(verdicts, key=lambda verdict: verdict.time, default=None)


def read_again(
    variable: Variable, reader: str, log: Timeline[LoggedRead], span: tuple[float, float]
) -> Iterator[tuple[float, float, float | None, Reading | None]]:
    """The start and end of each read in the span, what it returned, and what it would return now."""
    first = log.span(*span)[0]
    for (view, default), run in groupby(log.items[first : log.span(*span)[1]], itemgetter(1, 2)):
        values = [read[0] for read in run]
        own = slice(first, first := first + len(values))
        starts, ends = log.starts[own], log.ends[own]
        yield from zip(starts, ends, values, variable.readings(starts, ends, view, reader, default), strict=True)


def _first_broken_window(gaps: list[_Gap], window: float, log: Timeline[LoggedRead]) -> _Gap | None:
    """The means of the first window whose sides differ, and the time of the first read in it to blame.

    Each window is pooled with the next, so that a platoon that is just inside its edge counts by half.
    """
    if all(abs(gap.became - gap.was) <= gap.tolerance for gap in gaps):
        return None
    windows = list(_windows(gaps, window, log))
    differences = [0.0, *accumulate(gap.became - gap.was for gap in gaps)]
    tolerances = [0.0, *accumulate(gap.tolerance for gap in gaps)]
    for (a, b), (c, d) in list(pairwise(windows)) or [(only, only) for only in windows]:
        difference = differences[b] - differences[a] + differences[d] - differences[c]
        if abs(difference) <= tolerances[b] - tolerances[a] + tolerances[d] - tolerances[c]:
            continue
        inside = gaps[a:b] + gaps[c:d]
        _, was, became, tolerance, variance = (sum(column) / len(inside) for column in zip(*inside, strict=True))
        tolerance = max(tolerance, _COMPOSITE_ERRORS * math.sqrt(variance / (b - a)))
        if abs(became - was) > tolerance:
            sign = math.copysign(1, became - was)
            blamed = next((gap for gap in inside if sign * (gap.became - gap.was) > gap.tolerance), inside[0])
            return _Gap(blamed.start, was, became, tolerance, variance)
    return None


def _windows(gaps: list[_Gap], window: float, log: Timeline[LoggedRead]) -> Iterator[tuple[int, int]]:
    """The place in `gaps` of each window's first, and one past its last."""
    starts = [gap.start for gap in gaps]
    for first, opening in enumerate(starts):
        last = bisect_left(starts, opening + window, first + 1)
        # Part of a window may hold the peak of a cycle without its trough, so only a short log is judged on one.
        cut_short = bisect_left(log.starts, opening + window) - bisect_left(log.starts, opening) > last - first
        if not cut_short and (opening + window <= log.ends[-1] or opening == log.starts[0]):
            yield first, last


def judge_by_value(variable: Variable, start: float, end: float) -> Iterator[Verdict]:
    """The writers whose estimates a value stated for [start, end) refutes."""
    for writer, line in variable.estimates.by_writer.items():
        for a, b, (estimate, *_) in line.within(start, end):
            stated = variable.over(a, b, "measured")
            if stated and abs(stated.value - estimate) > (tolerance := variable.tolerance(estimate)):
                yield Verdict(writer, a, variable.name, "refuted", estimate, stated.value, tolerance)
                break


def judge_family(family: Variable, member: str, span: tuple[float, float], became: float | None) -> Iterator[Verdict]:
    """The readers of a whole family, one of whose members has changed within the span. Any change counts."""
    for reader, log in family.reads.items():
        if pieces := log.within(*span):
            yield Verdict(reader, pieces[0][0], member, "threshold", None, became, 0.0)


def judge_by_counts(variable: Variable, end: float, committed: float, evidence: float) -> Iterator[Verdict]:
    """The readers and writers whom the counts up to `end` prove wrong."""
    if not variable.measured:
        return
    stated, dispersion = variable.measured.values, variable.outlook.dispersion if variable.outlook else 1.0
    recent = variable.measured.counts.overlapping(max(end - LOOK_BACK_S, committed), end)
    counts = [(a, b, reading.value) for a, b, reading in recent if not (stated and stated.within(a, b))][::-1]
    if not counts:
        return
    floor = variable.tolerance(counts[0][2])

    def test(rows: Iterator[tuple[float, float, float, float]]) -> Change | None:
        return find_change(rows, evidence=evidence, floor=floor, dispersion=dispersion)

    for readers, log in _alike(variable, counts[-1][0], end):
        if change := test(_beside_reads(counts, log)):
            for reader in readers:
                yield Verdict(reader, change.time, variable.name, "change", change.expected, change.measured, floor)

    # One writer's estimate is as noisy as the counts, so the test is of the composite.
    unused = [count for count in counts if count[0] >= variable.refuted_until]
    if variable.estimates.by_writer and (change := test(_beside(unused, variable.composite(until=end)))):
        variable.refuted_until = end
        for writer, line in variable.estimates.by_writer.items():
            if pieces := line.within(change.time, end):
                own = sum((b - a) * item[0] for a, b, item in pieces) / sum(b - a for a, b, _ in pieces)
                if abs(own - change.measured) > floor:
                    yield Verdict(writer, change.time, variable.name, "refuted", own, change.measured, floor)


_Counts = list[tuple[float, float, float]]


def _beside_reads(counts: _Counts, log: Timeline[LoggedRead]) -> Iterator[tuple[float, float, float, float]]:
    for start, end, rate in counts:
        i = bisect_left(log.starts, end) - 1
        if i < 0:
            return
        # The read of an instant stands for the time until the next read.
        stands = log.ends[i] > start or (log.ends[i] == instant(log.starts[i])[1] and i + 1 < len(log.starts))
        if stands and (was := log.items[i][0]) is not None:
            yield start, end, rate, was


def _beside(counts: _Counts, line: Timeline[Reading]) -> Iterator[tuple[float, float, float, float]]:
    for start, end, rate in counts:
        if pieces := line.within(start, end):
            seconds = sum(b - a for a, b, _ in pieces)
            yield start, end, rate, sum((b - a) * reading.value for a, b, reading in pieces) / seconds
