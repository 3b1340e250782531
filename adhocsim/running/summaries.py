"""The contents of summary.json."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from statistics import fmean
from typing import Any

from adhocsim.running.records import ForecastRow, Record, mean_values
from sim_core.controller import ignored
from sim_core.engines import find_engine
from sim_core.network import Network


def summarise(record: Record) -> dict[str, Any]:
    plan, rollbacks = record.plan, record.rollbacks
    by_process = Counter(dict.fromkeys(plan.document.clients, 0))
    by_process.update(rollback.process for rollback in rollbacks)
    engines = [client.engine for client in plan.document.clients.values()]
    engines += [plan.scenario.real_world.engine] if record.links else []
    return {
        "title": plan.scenario.title,
        "seed": plan.scenario.seed,
        "start": plan.start,
        "end": plan.end,
        "interval": plan.interval,
        "origin": plan.configure.origin.isoformat() if plan.configure.origin else None,
        "clients": len(by_process),
        "rollbacks": {
            "total": len(rollbacks),
            "by_cause": {cause: sum(r.cause == cause for r in rollbacks) for cause in ("sensor", "peer")},
            "by_process": dict(by_process),
        },
        "final_forecast": _final_forecast(record.forecasts),
        "scores": [score.model_dump() for score in record.scores],
        "unmeasured_errors": unmeasured_errors(record),
        "sensors": [sensor.model_dump() for sensor in record.sensors],
        "faults": [
            {"sensor": name, "status": status, "since": since, "reason": reason}
            for (name, status), (since, reason) in record.faults.items()
        ],
        "delay_veh_h": round(float(record.links.delay_veh_h.sum()), 2) if record.links else None,
        "steering": [item.model_dump(mode="json") for item in record.recommendations],
        "gridlocks": [lock.model_dump(mode="json") for lock in record.links.gridlocks.found] if record.links else [],
        "notes": [*plan.notes, *ignored_controls(plan.network, engines)],
    }


def ignored_controls(network: Network, engines: Iterable[str]) -> list[str]:
    """A sentence for each kind of the network's controls that one of these engines does not carry out."""
    kinds = {control.kind for control in network.controls}
    if network.drivers.jam_diverting_share:
        kinds.add("diversion")
    names = sorted(set(engines)) if kinds else []
    return [note for name in names for note in ignored(kinds, find_engine(name).obeys, f"The engine {name!r}")]


def _final_forecast(rows: list[ForecastRow]) -> dict[str, float]:
    """The mean over the horizon of the last forecast issued."""
    last = (row for row in rows if row.issued_at == rows[-1].issued_at)
    return {variable: round(level, 2) for variable, level in mean_values(last, lambda row: row.variable).items()}


def unmeasured_errors(record: Record) -> list[dict[str, Any]]:
    """Scores for the variables that the memory could not score, because it never saw what they turned out to be."""
    scored = {score.variable for score in record.scores}
    return errors(record, (row for row in record.forecasts if row.variable not in scored))


def errors(record: Record, rows: Iterable[ForecastRow]) -> list[dict[str, Any]]:
    """Mean absolute error and coverage against the real world, by variable and horizon."""
    truths: dict[str, dict[float, float]] = {}
    outcomes = defaultdict(list)
    for row in rows:
        if row.variable not in truths:
            truths[row.variable] = record.truth(row.variable)
        truth = truths[row.variable].get(row.start, math.nan)
        if not math.isnan(truth - row.value):
            outcomes[row.variable, row.end - row.issued_at].append(
                (abs(row.value - truth), row.low <= truth <= row.high)
            )
    return [
        {
            "variable": variable,
            "horizon": horizon,
            "samples": len(pairs),
            "error": fmean(error for error, _ in pairs),
            "in_band": fmean(hit for _, hit in pairs),
        }
        for (variable, horizon), pairs in sorted(outcomes.items())
    ]
