"""What a report says of a radio: the delays of test messages, or what it did to the forecast."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from adhocsim.report import blocks
from adhocsim.report.page import Block, page
from adhocsim.running.messages import Study
from adhocsim.running.radio_errors import CENTRAL, SILENT, SPAN_S, Exchanges, label_of
from sim_core.radio.propagation import Message
from sim_core.radio.tracing import Point, Trace

_COLOURS: tuple[blocks.Colour, ...] = ("orange", "pink", "green", "blue", "faint", "muted")
_YARDSTICKS: dict[str, blocks.Colour] = {CENTRAL: "ink", SILENT: "muted"}
_POINTS = 400
_TRACK_POINTS, _MOST_TRACKS = 60, 400


def of_messages(study: Study) -> str:
    summary = study.summary
    radio, own = summary["radio"], summary["messages"]
    figures = {
        f"equipped, in {radio['traffic']} traffic": _percent(radio["penetration"]),
        f"messages arrived {radio['direction']}": _arrived(own),
        "s median delay": own["median_s"],
        "s for nine in ten": own["p90_s"],
        "hops on average": own["mean_hops"],
    }
    columns = "Traffic", ">Equipped", ">Arrived", ">Median, s", ">Nine in ten, s", ">Longest, s", ">Mean hops"
    rows = [
        (
            case["traffic"],
            _percent(case["penetration"]),
            _arrived(case),
            *(case[key] for key in ("median_s", "p90_s", "longest_s", "mean_hops")),
        )
        for case in summary["compared"]
    ]
    text = (
        f"With a range of {radio['range_m']:g} m, {radio['hop_delay_s']:g} s a hop and {_percent(radio['loss'])} loss. "
        "A dash means that too few arrived."
    )
    return page(
        summary,
        [
            blocks.tiles(figures),
            *(_distribution(study, traffic) for traffic in ("heavy", "light")),
            _way(study.trace),
            blocks.table("Delay by penetration", text, columns, rows),
        ],
    )


def of_exchanges(exchanges: Exchanges) -> Iterator[Block | None]:
    cases, errors = exchanges.summary["compared"], exchanges.errors
    by_radio = {100 * case["penetration"]: case["error_vph"] for case in cases if "penetration" in case}
    text = f"Mean absolute error of the flow over the next {SPAN_S / 60:g} min, as each client's memory forecast it."
    if len(cases) > 1 and all(errors.values()):
        lines: list[blocks.Line] = [
            (label_of(case), _YARDSTICKS[label_of(case)], "dashed", dict.fromkeys(by_radio, case["error_vph"]))
            for case in cases
            if "penetration" not in case
        ]
        plot = blocks.plot("flow", [*lines, ("by radio", "blue", "line", by_radio)], x_label="% of vehicles equipped")
        yield blocks.chart("Forecast error against penetration", f"{text} Lower is better.", [plot])
    colours = cycle(_COLOURS)
    lines = [
        (label, _YARDSTICKS[label], "dashed", series)
        if label in _YARDSTICKS
        else (label, next(colours), "line", series)
        for label, series in errors.items()
    ]
    plots = [blocks.plot("flow", lines)] if all(errors.values()) else []
    yield blocks.chart(
        "Forecast error through the run",
        "The same, by when the forecast was issued." if len(cases) > 1 else text,
        plots,
    )
    rows = [
        (label_of(case), case["error_vph"], _arrived(case), case.get("median_s"), case.get("p90_s")) for case in cases
    ]
    columns = "With", ">Error, veh/h", ">Letters arrived", ">Median delay, s", ">Nine in ten, s"
    yield blocks.table("Exchange between memories", "A letter holds one memory's states for another.", columns, rows)


def _arrived(case: dict[str, Any]) -> str | None:
    return f"{case['received']:,} of {case['sent']:,}" if "sent" in case else None


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _delays_s(messages: Sequence[Message]) -> list[float]:
    return sorted(message.received - message.sent for message in messages if message.received is not None)


def _distribution(study: Study, traffic: str) -> Block | None:
    cases = {share: sent for (kind, share), sent in study.cases.items() if kind == traffic and sent}
    delays_s = {share: _delays_s(sent) for share, sent in cases.items()}
    longest_s = max((each[-1] for each in delays_s.values() if each), default=0.0)
    times_s, own = np.linspace(0, 1.02 * longest_s or 1, _POINTS), study.summary["radio"]["penetration"]
    colours, lines = cycle(_COLOURS), list[blocks.Line]()
    for share, sent in cases.items():
        arrived = 100 * np.searchsorted(delays_s[share], times_s, side="right") / len(sent)
        series = dict(zip(times_s.round(6).tolist(), arrived.tolist(), strict=True))
        lines.append((f"{_percent(share)} equipped", "ink" if share == own else next(colours), "line", series))
    plot = blocks.plot("delay", lines, x_label="delay, s") | {"unit": "% of messages"}
    text = "The share of messages that have arrived within a delay. A long slope is a long tail."
    return blocks.chart(f"Delay in {traffic} traffic", text, [plot] if lines else [])


def _way(trace: Trace) -> Block:
    def rounded(points: Sequence[Point]) -> list[Point]:
        return [(round(time_s, 6), round(along_m)) for time_s, along_m in points]

    ending = (
        ""
        if trace.messages[0].hops
        else " It had not arrived when it was last seen, and is drawn to where it came nearest."
    )
    return {
        "kind": "message",
        "title": "One message, jumping and riding",
        "text": f"The first one sent, among the equipped vehicles.{ending}",
        "distance": trace.distance_m,
        "legs": [{"jumps": leg.jumps, "points": rounded(leg.points)} for leg in trace.legs()],
        "tracks": [rounded(track) for track in trace.tracks(_TRACK_POINTS, _MOST_TRACKS)],
        "wide": True,
    }
