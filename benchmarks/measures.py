"""The figures by which forecasts are judged. The scenario tests and `benchmarks.accuracy` share them."""

import asyncio
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from adhocsim.running.comparison import replicated_runs
from adhocsim.running.records import ForecastRow, Record, mean_values
from adhocsim.running.runner import TransportName, run_plan
from adhocsim.running.summaries import errors
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan

QUEUE_HAS_ARRIVED = 20
"""Vehicles on a link."""


def record_of(scenario: str, overrides: Mapping[str, Any], transport: TransportName = "memory") -> Record:
    return asyncio.run(run_plan(make_plan(load_scenario(scenario, overrides)), transport))


def forecast(record: Record, variable: str, issued_at: float) -> dict[float, float]:
    """By the start of each interval."""
    return {row.start: row.value for row in record.forecasts if (row.variable, row.issued_at) == (variable, issued_at)}


def level(record: Record, variable: str, issued_at: float | None = None) -> float:
    """The mean over the horizon of one forecast, by default the last."""
    rows = (row for row in record.forecasts if row.variable == variable)
    return mean_values(rows, lambda row: row.issued_at)[record.plan.end if issued_at is None else issued_at]


def first_shown(record: Record, variable: str, value: float) -> float:
    """When a forecast's level first reached a value."""
    levels = mean_values((row for row in record.forecasts if row.variable == variable), lambda row: row.issued_at)
    return min((time for time, mean in levels.items() if mean >= value), default=np.inf)


def mean_between(series: Mapping[float, float], start: float, end: float) -> float:
    return fmean(value for time, value in series.items() if start <= time < end)


def replicated_level(record: Record, variable: str, start: float, end: float, runs: int = 100) -> float:
    return mean_between(replicated_runs(record.plan, runs).series(variable), start, end)


def five_minute_errors(records: Sequence[Record], links: Collection[str], since: float = 0.0) -> list[float]:
    """Each run's mean absolute error of flow at five minutes, on the forecasts that all the runs gave."""
    variables = {f"flow:{link}" for link in links}
    answers = [
        {
            (row.variable, row.start): row
            for row in record.forecasts
            if row.variable in variables and since <= row.issued_at == row.end - 300 and not math.isnan(row.value)
        }
        for record in records
    ]
    shared = sorted(set.intersection(*map(set, answers)))
    return [_mean_error(record, [rows[key] for key in shared]) for record, rows in zip(records, answers, strict=True)]


def _mean_error(record: Record, rows: Iterable[ForecastRow]) -> float:
    scores = errors(record, rows)
    return fmean((score["error"] for score in scores), [score["samples"] for score in scores])


def flow_error(record: Record, links: Collection[str], span: float | None = None) -> float:
    """The mean absolute error of flow forecasts: of every interval, or of the mean over the next `span`."""
    variables = {f"flow:{link}" for link in links}
    if span is None:
        return _mean_error(record, (row for row in record.forecasts if row.variable in variables))
    misses: dict[tuple[str, float], list[float]] = {}
    truths = {variable: record.truth(variable) for variable in variables}
    for row in record.forecasts:
        if row.variable in variables and row.end <= row.issued_at + span <= record.plan.end:
            misses.setdefault((row.variable, row.issued_at), []).append(
                np.nan_to_num(row.value) - truths[row.variable][row.start]
            )
    return fmean(abs(fmean(miss)) for miss in misses.values())


class Queue(NamedTuple):
    arrival: float
    """When it reaches the watched link."""
    greatest: float
    """The most vehicles in it, on all links together."""


def queue_of(series: Sequence[Mapping[float, float]], reaches: Mapping[float, float], interval: float) -> Queue:
    times, queued = np.array(list(reaches)) + interval / 2, np.maximum.accumulate(list(reaches.values()))
    arrival = float(np.interp(QUEUE_HAS_ARRIVED, queued, times, right=np.inf))
    return Queue(arrival, max(sum(link[time] for link in series) for time in reaches))


def forecast_and_replicated_queue(record: Record, link: str, issued_at: float, runs: int = 50) -> tuple[Queue, Queue]:
    plan, variables = record.plan, [name for name in record.plan.configure.watch if name.startswith("queue:")]
    replicated = replicated_runs(plan, runs)
    forecasts = {name: forecast(record, name, issued_at) for name in variables}
    references = {name: replicated.series(name) for name in variables}
    return (
        queue_of(list(forecasts.values()), forecasts[f"queue:{link}"], plan.interval),
        queue_of(list(references.values()), references[f"queue:{link}"], plan.interval),
    )


def client_mean(record: Record, variable: str) -> float:
    """Of what the clients said of each interval as it began."""
    said = record.estimates[variable]
    return fmean(fmean(clients.values()) for start, clients in said.items() if start < record.plan.end)
