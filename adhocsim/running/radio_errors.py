"""What a radio does to the forecast: its error on board, by penetration, beside a central server and no exchange."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from adhocsim.running.by_radio import RadioRun, run_by_radio
from adhocsim.running.messages import delays, verdict
from adhocsim.running.progress import in_parts
from adhocsim.running.records import Record
from adhocsim.running.runner import Progress, run_plan
from adhocsim.scenario.plan import Plan
from adhocsim.scenario.radio import Radio
from adhocsim.scenario.radio_checks import check_radio

SPAN_S = 600.0
"""Forecasts are judged by their mean over this long, since a single interval shows little but the signals' rhythm."""
CENTRAL, SILENT = "a central server", "no exchange"
_WHOSE = "Each client has its own memory. Forecasts and scores are those of the first client that is present."

Errors = dict[float, float]
"""By the time at which the forecasts were issued."""


@dataclass(frozen=True)
class Exchanges:
    own: RadioRun
    errors: dict[str, Errors]
    """By the label of each case."""
    summary: dict[str, Any]
    """What summary.json gains."""
    notes: list[str]


async def compare_exchanges(plan: Plan, radio: Radio, progress: Progress | None = None) -> Exchanges:
    """Without `compare`, only the scenario's own penetration is run."""
    notes = [*check_radio(radio, plan.network), _WHOSE]
    shares = radio.tried(plan.scenario.compare)
    parts = in_parts(progress, len(shares) + 2 * plan.scenario.compare)
    own = await run_by_radio(plan, radio, next(parts))
    cases: list[dict[str, Any]] = []
    errors: dict[str, Errors] = {}

    def add(records: Sequence[Record], **case: Any) -> None:
        found = errors[label_of(case)] = flow_errors(records)
        cases.append(case | {"error_vph": round(fmean(found.values()), 2) if found else None})

    for share in shares:
        options = radio.model_copy(update={"penetration": share})
        run = own if share == radio.penetration else await run_by_radio(plan, options, next(parts))
        add(run.on_board, exchange="radio", penetration=share, **delays(run.messages))
    if plan.scenario.compare:
        add([await run_plan(plan, progress=next(parts))], exchange=CENTRAL)
        add((await run_by_radio(plan, None, next(parts))).on_board, exchange=SILENT)
    summary: dict[str, Any] = {
        "radio": radio.model_dump(mode="json"),
        "messages": delays(own.messages),
        "compared": cases,
    }
    summary["verdict"] = f"{verdict(delays(own.messages))} {_verdict(cases)}".strip()
    return Exchanges(own, errors, summary, notes)


def flow_errors(records: Sequence[Record]) -> Errors:
    """The mean absolute error of these memories' forecasts, on the watched links or else on those with a detector."""
    plan, misses = records[0].plan, defaultdict(list)
    span_s = max(min(SPAN_S, plan.scenario.horizon) // plan.interval, 1) * plan.interval
    links = [name for name in plan.scenario.watch if name in plan.network.link]
    for link in links or dict.fromkeys(detector.link for detector in plan.network.detectors):
        truth = records[0].truth(f"flow:{link}")
        for record in records:
            levels = record.levels(f"flow:{link}", span_s)
            for now in {row.issued_at for row in record.forecasts if row.issued_at + span_s <= plan.end}:
                real = fmean(vph for start, vph in truth.items() if now <= start < now + span_s)
                misses[now].append(abs(levels.get(now, 0.0) - real))  # No answer is no excuse.
    return {now: fmean(misses[now]) for now in sorted(misses)}


def _verdict(cases: Sequence[dict[str, Any]]) -> str:
    errors = [f"{case['error_vph']:.1f} with {label_of(case)}" for case in cases if case["error_vph"] is not None]
    return f"The error of flow, in veh/h, is {', '.join(errors)}." if errors else ""


def label_of(case: dict[str, Any]) -> str:
    return f"{100 * case['penetration']:.3g}% equipped" if "penetration" in case else str(case["exchange"])
