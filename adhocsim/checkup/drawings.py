"""A map and a scatter plot as SVG. What a mark stands for shows when the pointer rests on it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from adhocsim.checkup.findings import Compared, clock_text, name_of
from sim_core.estimation.demand import GOOD_GEH
from sim_core.estimation.roads import Floats
from sim_core.formats.detectors.sites import Site
from sim_core.network import Network
from sim_core.network.places import Point, line_of

_CLOSE_UP_M = 70.0
_MOST_DOTS = 3000


class Map:
    """Each link is drawn a little to its own side of the road, with half an arrowhead at its end."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._lines = {link.id: np.array(line_of(network, link)) for link in network.links}
        self._boxes = np.array([(line.min(axis=0), line.max(axis=0)) for line in self._lines.values()])

    def whole(self, label: str, kinds: Mapping[str, str], sites: Sequence[Site] = (), pins: Sequence[str] = ()) -> str:
        """`kinds` gives some links a class of the style sheet. The links in `pins` are numbered."""
        low, high = self._boxes[:, 0].min(axis=0), self._boxes[:, 1].max(axis=0)
        pixel_m = max((high - low)[0] / 1000, (high - low)[1] / 700, 0.1)
        marks = [self._link(link, kinds.get(link, ""), pixel_m) for link in sorted(self._lines, key=kinds.__contains__)]
        marks += [_site(site, pixel_m) for site in sorted(sites, key=lambda site: bool(site.match.doubt))]
        for number, link in enumerate(pins, 1):
            x_m, y_m = self._lines[link].mean(axis=0)
            marks.append(
                f'<g class="pin" transform="translate({x_m:.1f} {-y_m:.1f}) scale({pixel_m:.3f})">'
                f'<title>{escape(link)}</title><circle r="10"/><text y="4.5">{number}</text></g>'
            )
        return _svg(label, "map", low - 20 * pixel_m, high + 20 * pixel_m, marks)

    def close_up(self, site: Site, point: Point) -> str:
        reach_m = max(_CLOSE_UP_M, min(1.3 * site.match.distance_m, 1000))
        low, high = np.subtract(point, reach_m), np.add(point, reach_m)
        seen = (self._boxes[:, 0] <= high).all(axis=1) & (self._boxes[:, 1] >= low).all(axis=1)
        kinds = {site.match.rival: "rival", site.match.link: "counted"}
        links = sorted(
            (link for link, shown in zip(self._lines, np.ravel(seen), strict=True) if shown), key=kinds.__contains__
        )
        marks = [self._link(link, kinds.get(link, ""), reach_m / 110) for link in links]
        return _svg(f"Around {site.detector}", "close", low, high, [*marks, _site(site, reach_m / 110)])

    def _link(self, link: str, kind: str, pixel_m: float) -> str:
        line = self._lines[link]
        ahead = np.gradient(line, axis=0)
        ahead /= np.maximum(np.hypot(*ahead.T), 1e-9)[:, None]
        aside = ahead[:, ::-1] * ((-1, 1) if self._network.left_hand else (1, -1))
        line = line + 1.5 * pixel_m * aside
        if math.dist(line[0], line[-1]) > 25 * pixel_m:
            line = np.vstack([line, line[-1] + pixel_m * (4 * aside[-1] - 7 * ahead[-1])])
        points = " ".join(f"{x_m:.1f},{-y_m:.1f}" for x_m, y_m in line.tolist())
        title = " ".join(filter(None, (link, self._network.link[link].name)))
        return f'<polyline class="{kind}" points="{points}"><title>{escape(title)}</title></polyline>'


def _site(site: Site, pixel_m: float) -> str:
    if site.point is None:
        return ""
    arrow = f'<path d="M-4,-6 0,-14 4,-6z" transform="rotate({site.heading.bearing:.0f})"/>' if site.heading else ""
    title = f"{site.detector}: {site.match.link or 'no link'}. {site.match.doubt}"
    return (
        f'<g class="site{" doubtful" * bool(site.match.doubt)}" transform="translate({site.point[0]:.1f} '
        f'{-site.point[1]:.1f}) scale({pixel_m:.3f})"><title>{escape(title)}</title><circle r="4"/>{arrow}</g>'
    )


def _svg(label: str, kind: str, low: Floats, high: Floats, marks: Iterable[str]) -> str:
    """The box has y upwards, so marks are drawn at -y."""
    box = f"{low[0]:.1f} {-high[1]:.1f} {high[0] - low[0]:.1f} {high[1] - low[1]:.1f}"
    return f'<svg class="{kind}" viewBox="{box}" role="img" aria-label="{escape(label)}">{"".join(marks)}</svg>'


def scatter(counts: Sequence[Compared]) -> str:
    """Model against count, with the band in which GEH is under 5. Of very many dots, all the misses are kept."""
    most_vph = max(max(each.count_vph, each.model_vph, 10) for each in counts)
    step_vph = next(step * 10**power for power in range(20) for step in (1, 2, 5) if step * 10**power * 6 >= most_vph)
    top_vph = math.ceil(most_vph / step_vph) * step_vph
    scale = 400 / top_vph
    flows = np.linspace(0, 1, 60) ** 2 * top_vph
    above = np.minimum(flows + GOOD_GEH**2 / 4 + GOOD_GEH * np.sqrt(flows + GOOD_GEH**2 / 16), top_vph)
    outline = np.vstack([np.column_stack([flows, above]), np.column_stack([above, flows])[::-1]]) * (scale, -scale)
    marks = [f'<polygon class="band" points="{" ".join(f"{x:.1f},{y:.1f}" for x, y in outline)}"/>']
    for vph in range(0, top_vph + 1, step_vph):
        at = vph * scale
        marks.append(
            f'<path class="grid" d="M{at:.1f},0V-400M0,{-at:.1f}H400"/><text x="{at:.1f}" y="18">{vph:,}</text>'
        )
        marks.append(f'<text class="left" x="-6" y="{4 - at:.1f}">{vph:,}</text>')
    marks.append('<text x="200" y="40">Counted, veh/h</text>')
    marks.append('<text transform="rotate(-90)" x="200" y="-52">Model, veh/h</text>')
    every = math.ceil(len(counts) / _MOST_DOTS)
    for i, (place, hour, count_vph, model_vph, geh) in enumerate(counts):
        if geh >= GOOD_GEH or i % every == 0:
            title = f"{name_of(place)} at {clock_text(hour)}: "
            title += f"counted {count_vph:,.0f}, model {model_vph:,.0f}, GEH {geh:.1f}"
            marks.append(
                f'<circle class="{"miss" if geh >= GOOD_GEH else "hit"}" cx="{count_vph * scale:.1f}" '
                f'cy="{-model_vph * scale:.1f}" r="3.5"><title>{escape(title)}</title></circle>'
            )
    return _svg("Model against counts", "scatter", np.array([-68, -48]), np.array([422, 412]), marks)
