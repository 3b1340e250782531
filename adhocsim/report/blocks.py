"""The kinds of block that a report is made of, as the data that their drawing code takes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from adhocsim.report.page import Block
from sim_core.engines.base import Floats
from sim_core.network import Network

Series = Mapping[float, float]
Plot = dict[str, Any]
Colour = Literal["ink", "muted", "faint", "orange", "blue", "green", "pink"]
Style = Literal["line", "thin", "dashed", "steps", "dots"]
Line = tuple[str, Colour, Style, Series]

_MOST_CELLS = 200_000
"""Links times intervals of one quantity on the map. Beyond it, neighbouring intervals are averaged."""
_DRAWN = {
    "nodes": {"__all__": {"id", "x_m", "y_m"}},
    "links": {"__all__": {"id", "source", "target", "length_m", "lanes", "speed_kmh", "shape_m"}},
    "turns": {"__all__": {"source", "target", "share", "direction"}},
    "detectors": {"__all__": {"link"}},
}


def plain(values: Iterable[float]) -> list[float | None]:
    """Rounded for JSON, where what is unknown is null."""
    return [round(value, 2) if math.isfinite(value) else None for value in values]


def intervals_per_cycle(network: Network, interval: float) -> int:
    """How many intervals to average. A mean over less than a cycle of the signals shows little but their rhythm."""
    cycle = max((node.signal.cycle_s for node in network.nodes if node.signal), default=0.0)
    return max(round(cycle / interval), 1)


def tiles(figures: Mapping[str, str | float | None]) -> Block:
    return {"kind": "tiles", "items": [[label, figure] for label, figure in figures.items() if figure is not None]}


def table(title: str, text: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> Block | None:
    """A column whose heading starts with ">" holds numbers."""
    return {"kind": "table", "title": title, "text": text, "columns": columns, "rows": rows} if rows else None


def plot(
    variable: str,
    lines: Sequence[Line],
    *,
    band: tuple[Series, Series] | None = None,
    x_label: str | None = None,
    shift: float = 0.0,
) -> Plot:
    """The last line lies on top. Without a label, x is world time. `shift` moves points to their interval's middle."""
    xs = sorted({x for *_, series in lines for x in series})

    def column(series: Series) -> list[float | None]:
        return plain(series.get(x, math.nan) for x in xs)

    return {
        "variable": variable,
        "x": [x + shift for x in xs],
        "xLabel": x_label,
        "series": [
            {"label": label, "colour": colour, "style": style, "values": column(series)}
            for label, colour, style, series in lines
            if series
        ],
        "band": band and {"label": "90% band", "colour": "blue", "low": column(band[0]), "high": column(band[1])},
    }


def chart(title: str, text: str, plots: Sequence[Plot], *, wide: bool = False) -> Block | None:
    """Shows one plot at a time, chosen by its variable."""
    return {"kind": "chart", "title": title, "text": text, "plots": plots, "wide": wide} if plots else None


def roads(
    title: str,
    network: Network,
    quantities: Mapping[str, Floats],
    edges: Sequence[float],
    distrusted: Iterable[str] = (),
) -> Block | None:
    """A map with a time slider, and a time-space diagram. Each quantity is an array of [interval, link]."""
    intervals = len(edges) - 1
    if intervals < 1:
        return None
    cycle = intervals_per_cycle(network, edges[1] - edges[0])
    merged = min(cycle * math.ceil(intervals * len(network.links) / cycle / _MOST_CELLS), intervals)
    return {
        "kind": "roads",
        "title": title,
        "text": f"Means over {edges[merged] - edges[0]:g} s.",
        "network": network.model_dump(include=_DRAWN),
        "start": edges[0],
        "step": edges[merged] - edges[0],
        "quantities": {name: [plain(row) for row in _merge(x, merged).T.tolist()] for name, x in quantities.items()},
        "distrusted": list(distrusted),
        "wide": True,
    }


def _merge(values: Floats, count: int) -> Floats:
    """The mean of each `count` rows, leaving out NaN."""
    firsts, known = np.arange(0, len(values), count), np.isfinite(values)
    with np.errstate(invalid="ignore"):
        means: Floats = np.add.reduceat(np.where(known, values, 0), firsts) / np.add.reduceat(known * 1, firsts)
    return means.round(1)
