"""Finds a rise or fall of all demand, which no single loop could prove in time, by pooling the loops around an area."""

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from clients.model import Review, Rows
from clients.traffic.counts import BEYOND_CHANCE, PERIOD_S, detector_variance
from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.network import JAMMED_SHARE
from sim_core.stations import stations_of
from stm_server.protocol.base import MAX_SPAN

GROWTH = "growth"
"""The name of the input: how many times as much traffic as usual sets out where nobody counts it."""

_MOST_STATIONS = 50
"""Bounds what a client of a large network reads."""
_PROVED = 2.0
"""Standard errors from the usual demand. Days do differ, so little is asked."""


class GrowthReview(Review):
    step_s, steps = PERIOD_S, 6

    def __init__(self, area: Area, filled_s: float = -math.inf) -> None:
        """Until `filled_s`, counts tell how fast the empty roads fill, and not how much traffic sets out."""
        network, self._stations = area.network, stations_of(area.network)
        centre = np.mean([(network.node[name].x_m, network.node[name].y_m) for name in sorted(area.nodes)], axis=0)

        def distance_m(link: str) -> float:
            node = network.node[network.link[link].source]
            return math.dist((node.x_m, node.y_m), centre)

        self._links = sorted(dict.fromkeys(d.link for d in network.detectors), key=distance_m)[:_MOST_STATIONS]
        self.variables, self.context = ([f"{name}:{link}" for link in self._links] for name in ("flow", "speed"))
        self._jam_kmh = JAMMED_SHARE * np.array([network.link[link].speed_kmh for link in self._links])
        self._factors: deque[tuple[float, float]] = deque(maxlen=MAX_SPAN)
        """Each holds from its time on, unless a later one does."""
        self._onset_s = filled_s

    @cached_property
    def _reach(self) -> Floats:
        """Between the stations."""
        return self._stations.reach(self._links)

    def inputs_at(self, time_s: float) -> dict[str, float]:
        return {GROWTH: next((factor for since_s, factor in reversed(self._factors) if since_s <= time_s), 1.0)}

    def revise(self, edges: Sequence[float], measured: Rows, usual: Rows, context: Rows) -> float | None:
        counted_vph, usual_vph, speed_kmh = np.array([measured, usual, context], float)
        usual_vph[np.isnan(counted_vph)] = np.nan
        flowing_vph = np.where(speed_kmh < self._jam_kmh[:, None], np.nan, usual_vph)
        held, step_s = self.inputs_at(math.inf)[GROWTH], edges[1] - edges[0]

        def fit_from(i: int) -> tuple[float, float, float]:
            factor, error, evidence = self._fit(counted_vph[:, i:], usual_vph[:, i:], step_s, held)
            if factor >= 1 or held > 1:
                return max(factor, 1.0), error, evidence
            # A jam lowers counts too, so only loops that flow can show that there is less traffic than usual.
            return self._fit(counted_vph[:, i:], flowing_vph[:, i:], step_s, held)

        fits = {start_s: fit_from(i) for i, start_s in enumerate(edges[:-1]) if start_s >= self._onset_s}
        if not fits:
            return None
        since_s = max(fits, key=lambda start_s: fits[start_s][2])
        factor, _, evidence = fits[since_s]
        if evidence > (_PROVED if held == 1 else BEYOND_CHANCE):
            self._onset_s = since_s
        elif held == 1:
            return None
        else:
            # The step of the onset holds only part of the change. A level stands until it is a standard error off.
            (factor, error, _), since_s = fits[min(fits.keys() - {self._onset_s} or fits)], edges[-2]
            if abs(factor - held) <= error:
                return None
            factor = factor if abs(factor - 1) > error else 1.0
        self._factors.append((since_s, factor))
        return since_s

    def _fit(self, counted_vph: Floats, usual_vph: Floats, step_s: float, held: float) -> tuple[float, float, float]:
        """The factor, its standard error, and by how many of those it differs from `held` without any one station."""
        seen = ~np.isnan(usual_vph)
        stations = np.flatnonzero(seen.any(axis=1))
        if len(stations) < 2:
            return held, math.inf, 0.0
        steps = seen.sum(axis=1)[stations]
        means = np.where(seen, [counted_vph, usual_vph], 0.0).sum(axis=2)[:, stations] / steps
        weights = 1 / detector_variance(held * means[1], steps * step_s)
        # Each vehicle is evidence once, at the first station that it passes.
        fresh, usually = np.linalg.lstsq(self._reach[np.ix_(stations, stations)], means.T)[0].T
        # It takes three stations' worth of evidence to outvote one that has a cause of its own.
        if (worth := weights * usually**2).sum() ** 2 <= 3 * (worth**2).sum():
            return held, math.inf, 0.0
        weights = _without_outliers(weights, fresh, usually)
        pull, information = weights * usually * (fresh - held * usually), weights * usually**2
        total = information.sum()
        shift = pull.sum() / total
        # Stations that disagree with one another show local causes, and prove less of a common one.
        misfit = weights @ (fresh - (held + shift) * usually) ** 2 / (len(stations) - 1)
        without = np.sign(shift) * (pull.sum() - pull) / np.sqrt(np.maximum(total - information, 1e-9))
        evidence = min(without.min(), abs(shift) * math.sqrt(total / max(misfit, 1.0)))
        return max(float(held + shift), 0.0), math.sqrt(max(misfit, 1.0) / total), evidence


def _without_outliers(weights: Floats, counted: Floats, usual: Floats) -> Floats:
    """A station in a local jam counts far too few. Cauchy's weights around the median ratio leave it little say."""
    ratios = counted / np.where(usual == 0, np.inf, usual)
    order = np.argsort(ratios)
    so_far = np.cumsum((np.sqrt(weights) * np.abs(usual))[order])
    median = ratios[order[np.searchsorted(so_far, so_far[-1] / 2)]]
    trusted: Floats = weights / (1 + weights * (counted - median * usual) ** 2 / _PROVED**2)
    return trusted
