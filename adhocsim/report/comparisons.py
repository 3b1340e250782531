"""The slides' comparisons: clients against replicated runs of the whole network, and coupled against uncoupled."""

from collections.abc import Iterator
from statistics import fmean

from adhocsim.report.blocks import Line, Plot, Series, chart, intervals_per_cycle, plot
from adhocsim.report.page import Block
from adhocsim.running.comparison import REPLICATED_RUNS, Comparison
from adhocsim.running.records import Record


def comparisons(record: Record, comparison: Comparison) -> Iterator[Block | None]:
    plan, replicated = record.plan, comparison.replicated
    window = intervals_per_cycle(plan.network, plan.interval) * plan.interval
    averaged = f"Points are means over {window:g} s."

    def draw(variable: str, *lines: Line) -> Plot:
        yardstick: Line = f"mean of {REPLICATED_RUNS} replicated runs", "ink", "line", replicated.series(variable)
        every = yardstick, *lines
        means = [(label, colour, style, _means(series, window, plan.end)) for label, colour, style, series in every]
        return plot(variable, means, shift=window / 2)

    for variable in record.compared:
        said = record.estimates.get(variable, {})
        name = min((client for clients in said.values() for client in clients), default="")
        single = {time: clients[name] for time, clients in said.items() if name in clients}
        mean = _client_mean(record, variable)
        yield chart(
            f"Clients against replicated runs: {variable}",
            f"What the clients said of each interval as it began. The replicated runs know the demand. {averaged}",
            [
                draw(
                    variable,
                    (f"a single client, {name}", "green", "thin", single),
                    ("client mean", "blue", "line", mean),
                )
            ],
        )
        coupled, alone = (run.levels(variable) for run in (record, comparison.uncoupled))
        truth = replicated.series(variable)
        known = {now: fmean(v for t, v in truth.items() if now <= t < now + plan.scenario.horizon) for now in coupled}
        lines: list[Line] = [
            (f"mean of {REPLICATED_RUNS} replicated runs", "ink", "line", known),
            ("uncoupled", "orange", "dashed", alone),
            ("coupled", "blue", "line", coupled),
        ]
        yield chart(
            f"Coupled against uncoupled: {variable}",
            "The mean of the whole forecast, by when it was issued. Coupled clients hear from their peers, and "
            "uncoupled ones only from the detectors in their area. The replicated runs know what is coming.",
            [plot(variable, lines)],
        )


def _client_mean(record: Record, variable: str) -> Series:
    return {time: fmean(said.values()) for time, said in record.estimates.get(variable, {}).items() if said}


def _means(series: Series, window: float, end: float) -> Series:
    groups: dict[float, list[float]] = {}
    for time, value in series.items():
        if (start := time // window * window) + window <= end:
            groups.setdefault(start, []).append(value)
    return {start: fmean(values) for start, values in groups.items()}
