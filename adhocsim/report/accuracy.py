"""How good the forecasts were: beside what happened, by horizon, and by station."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

from adhocsim.report.blocks import Line, Plot, chart, plot, table
from adhocsim.report.page import Block
from adhocsim.running.records import ForecastRow, Record
from stm_server.protocol.replies import Score

UNITS = {"flow": "veh/h", "speed": "km/h", "density": "veh/km"}

_LEAD_S = 900.0
"""Forecasts are drawn and ranked this far ahead, or at the horizon if that is nearer."""
_MOST_POINTS = 100_000
"""Intervals times variables to draw. Watched variables come first."""
_WORST = 5
_Key = TypeVar("_Key", str, float)


def pooled(scores: Sequence[Score], field: str) -> float:
    """The mean of a field over all samples. NaN unless every score has it, as rivals must share their samples."""
    values = [getattr(score, field) for score in scores]
    if not values or None in values:
        return math.nan
    return float(sum(v * s.samples for v, s in zip(values, scores, strict=True)) / sum(s.samples for s in scores))


def lead_of(record: Record) -> float:
    plan = record.plan
    return math.ceil(min(_LEAD_S, plan.scenario.horizon, (plan.end - plan.start) / 6) / plan.interval) * plan.interval


def by_quantity(scores: Iterable[Score]) -> dict[str, list[Score]]:
    return _group(scores, lambda score: score.variable.partition(":")[0])


def against_reality(record: Record) -> Block | None:
    plan, lead = record.plan, lead_of(record)
    rows: dict[str, list[ForecastRow]] = defaultdict(list)
    for row in record.forecasts:
        if row.end - row.issued_at == lead and row.end <= plan.end:
            rows[row.variable].append(row)
    room = max(int(_MOST_POINTS * plan.interval / (plan.end - plan.start)), 1)
    names = [name for name in dict.fromkeys((*plan.configure.watch, *rows)) if name in rows]
    text = "Each point was forecast that long before its interval ended."
    if len(names) > room:
        text += f" These are {room} of the {len(names)} variables in forecasts.csv."
    plots = [_beside_truth(record, name, rows[name]) for name in names[:room]]
    return chart(f"The forecast {lead / 60:g} min ahead, and what happened", text, plots, wide=True)


def _beside_truth(record: Record, variable: str, rows: Sequence[ForecastRow]) -> Plot:
    value, low, high = ({row.start: getattr(row, field) for row in rows} for field in ("value", "low", "high"))
    truth = {start: seen for start, seen in record.truth(variable).items() if start < record.plan.end}
    lines: list[Line] = [("forecast", "blue", "line", value), ("what happened", "ink", "dots", truth)]
    return plot(variable, lines, band=(low, high), shift=record.plan.interval / 2)


def by_horizon(record: Record) -> Iterator[Block | None]:
    for quantity, scores in by_quantity(record.scores).items():
        horizons = _group(scores, lambda score: score.horizon / 60)
        error, outlook, usual, persistence = (
            {minutes: mean for minutes, group in horizons.items() if math.isfinite(mean := pooled(group, field))}
            for field in ("error", "outlook", "usual", "persistence")
        )
        lines: list[Line] = [
            ("last value", "orange", "dashed", persistence),
            ("usual profile", "muted", "thin", usual),
            ("without clients", "green", "dashed", outlook),
            ("forecast", "blue", "line", error),
        ]
        yield chart(
            f"Error of {quantity} by horizon",
            "Mean absolute error at all trusted detectors, beside plainer forecasts. Lower is better.",
            [plot(quantity, lines, x_label="minutes ahead")],
        )


def worst_stations(record: Record) -> Iterator[Block | None]:
    lead = lead_of(record)
    station = {variable: sensor.name for sensor in record.sensors for variable in sensor.variables}
    for quantity, scores in by_quantity(score for score in record.scores if score.horizon == lead).items():
        worst = sorted(scores, key=lambda score: -score.error)[:_WORST]
        yield table(
            f"Worst stations for {quantity}",
            f"Mean absolute error in {UNITS.get(quantity, quantity)}, {lead / 60:g} min ahead.",
            ("Station", ">Forecast", ">Last value", ">Without clients", ">In 90% band", ">Intervals"),
            [
                (_place(s.variable, station), s.error, s.persistence, s.outlook, f"{s.in_band:.0%}", s.samples)
                for s in worst
            ],
        )


def _place(variable: str, station: Mapping[str, str]) -> str:
    link = variable.partition(":")[2]
    name = station.get(variable, link)
    return name if name == link else f"{name} on {link}"


def _group(scores: Iterable[Score], key: Callable[[Score], _Key]) -> dict[_Key, list[Score]]:
    groups = defaultdict(list)
    for score in scores:
        groups[key(score)].append(score)
    return dict(groups)
