"""Keeps faulty detectors out of what is learned."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from clients.forecaster.history import FLOW, Floats, History
from clients.forecaster.stations import surroundings
from sim_core.network import Link, Network
from stm_server.protocol.settings import COMPARED_LEAST, COMPARED_S, UNDERCOUNT

Mask = NDArray[np.bool_]

_MOST_PER_LANE_VPH = 7200.0
"""Three times what a lane carries, so that a network with too few lanes does not discredit its detectors."""
_MOST_KMH = 250.0
_CHRONIC = 0.05
"""A station that undercounts for more than this share of its history is not learned from."""


def most_possible(link: Link) -> tuple[float, float]:
    """Flow and speed."""
    return _MOST_PER_LANE_VPH * link.lanes, _MOST_KMH


def screened(history: History, network: Network) -> tuple[History, dict[str, str]]:
    """Without the readings that a live world would distrust. Also gives the chronic stations, each with the reason."""
    if not history.days:
        return history, {}
    values = history.values.reshape(-1, len(history.links), 2)
    most = np.array([most_possible(network.link[link]) for link in history.links])
    wrong = ((values < 0) | (values > most)).any(axis=-1)
    wrong |= _frozen(np.where(wrong, np.nan, values[..., FLOW]), history)
    undercounting, chronic = _undercounting(np.where(wrong, np.nan, values[..., FLOW]), history, network)
    kept = np.where((wrong | undercounting)[..., None], np.nan, values)
    return replace(history, values=kept.reshape(history.values.shape)), chronic


def _frozen(flow_vph: Floats, history: History) -> Mask:
    """Where a dead or stuck detector gave the same count for over an hour, while the road is usually busy."""
    usual = {kind: np.nan_to_num(history.usual(kind)[..., FLOW]) for kind in set(history.day_types)}
    expected = np.concatenate([usual[kind] for kind in history.day_types]) * history.interval_s / 3600
    frozen = np.zeros(flow_vph.shape, bool)
    for i, series in enumerate(flow_vph.T):
        firsts = np.flatnonzero(np.diff(series, prepend=np.nan) != 0)
        lengths = np.diff(firsts, append=len(series))
        long = (lengths * history.interval_s > 3600) & (lengths > 3)
        frozen[:, i] = np.repeat(long & (np.add.reduceat(expected[:, i], firsts) >= COMPARED_LEAST), lengths)
    return frozen


def _undercounting(flow_vph: Floats, history: History, network: Network) -> tuple[Mask, dict[str, str]]:
    block = max(round(COMPARED_S / history.interval_s), 1)
    starts = np.arange(0, len(flow_vph), block)
    with np.errstate(invalid="ignore"):
        rates = np.add.reduceat(np.nan_to_num(flow_vph), starts) / np.add.reduceat(~np.isnan(flow_vph), starts)
    index = {link: i for i, link in enumerate(history.links) if not np.isnan(rates[:, i]).all()}
    chronic, wrong = {}, np.zeros(flow_vph.shape, bool)
    for link, around in surroundings(network, index, index).items():
        if len(around.comparable) == 2:
            i, least = index[link], rates[:, [index[name] for name in around.comparable]].min(axis=1)
            compared = (least * COMPARED_S / 3600 >= COMPARED_LEAST) & ~np.isnan(rates[:, i])
            low = compared & (rates[:, i] < UNDERCOUNT * least)
            wrong[:, i] = np.repeat(low, block)[: len(flow_vph)]
            if low.sum() > max(_CHRONIC * compared.sum(), 1):
                wrong[:, i], share = True, low.sum() / compared.sum()
                chronic[link] = f"in {share:.0%} of its history it counted under {UNDERCOUNT:.0%} of both neighbours"
    return wrong, chronic
