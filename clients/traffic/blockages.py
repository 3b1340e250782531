"""Finds the link whose blockage explains a sudden fall of the counts beyond it, by a likelihood ratio test."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clients.traffic.counts import BEYOND_CHANCE, PERIOD_S, counting_variance, detector_variance
from clients.traffic.demand import DemandState
from clients.traffic.wiring import Mask
from sim_core.engines.base import Floats
from sim_core.flows import Flows

BLOCKED_SHARE = 2 / 3
"""A link that lets in less than this share of its traffic is blocked, as by the loss of one lane in three."""


class Comparison(NamedTuple):
    """One measured interval. Arrays are by link."""

    start_s: float
    end_s: float
    counted_vph: Floats
    """NaN without a station."""
    simulated_vph: Floats
    simulated_kmh: Floats
    uncorrected_vph: Floats
    """What would have been simulated without the corrections of demand."""
    demand: DemandState
    """As it was at the start."""


class Blockage(NamedTuple):
    link: int
    capacity_vph: float
    onset: Comparison


def fit_loss(reach: Floats, shortfall_vph: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """For each link, the flow whose loss there best explains what the stations lack, and its standard error."""
    weights = ~np.isnan(shortfall_vph) / variance
    information = weights @ reach**2
    with np.errstate(divide="ignore"):
        error_vph = information**-0.5
    return (weights * np.nan_to_num(shortfall_vph)) @ reach / np.maximum(information, 1e-30), error_vph


def find_blockage(flows: Flows, recent: Sequence[Comparison], demand_vph: Floats) -> Blockage | None:
    """The likeliest, over all links whose demand is not NaN and all onsets, if the counts prove one."""
    stations = np.flatnonzero(flows.fed & ~np.isnan(recent[-1].counted_vph))
    if not len(stations):
        return None
    series = np.array([(c.counted_vph, c.uncorrected_vph) for c in recent])
    reach, best, found = None, BEYOND_CHANCE, None
    for first, onset in enumerate(recent):
        counted_vph, expected_vph = series[first:].mean(axis=0)
        # Each station is held to its own recent level, so that a wrong demand is not taken for a blockage.
        # A moment's count is no level yet. Its noise must not hide what would be plain without it.
        before_s = onset.demand.counted_s
        known = np.minimum(before_s / PERIOD_S, 1.0)
        level_vph = np.maximum(expected_vph + known * onset.demand.excess_vph, 0.0)
        variance = detector_variance(level_vph, recent[-1].end_s - onset.start_s)
        variance += known**2 * counting_variance(level_vph, np.maximum(before_s, 1.0))
        shortfall_vph, variance = (level_vph - counted_vph)[stations], variance[stations]
        if np.nansum(np.maximum(shortfall_vph, 0.0) ** 2 / variance) <= best**2:
            continue
        reach = flows.reach(stations) if reach is None else reach
        loss_vph, error_vph = fit_loss(reach, shortfall_vph, variance)
        passing_vph = np.where(np.isnan(counted_vph), level_vph - loss_vph, counted_vph)
        ceiling_vph = BLOCKED_SHARE * np.minimum(level_vph, demand_vph)
        blocked = (np.maximum(passing_vph, level_vph - loss_vph) < ceiling_vph) & _last_of_row(
            flows, loss_vph / error_vph
        )
        lost_vph = np.minimum(loss_vph, level_vph)
        evidence = np.sqrt(np.where(blocked, lost_vph * (2 * loss_vph - lost_vph), 0.0)) / error_vph
        if evidence.max() > best:
            link = int(evidence.argmax())
            best, found = evidence[link], Blockage(link, max(float(passing_vph[link]), 0.0), onset)
    return found


def _last_of_row(flows: Flows, evidence: Floats) -> Mask:
    """Of links in a row that no station tells apart, the last is chosen, since it holds up the least traffic."""
    alone = np.bincount(flows.targets, minlength=len(evidence)) == 1
    alike = alone[flows.targets] & np.isclose(evidence[flows.sources], evidence[flows.targets])
    last: Mask = np.bincount(flows.sources, alike, len(evidence)) == 0
    return last
