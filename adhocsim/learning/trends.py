"""Learns how a station's departure from its usual profile carries on, given its own and its neighbours'."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from adhocsim.learning.history import History
from adhocsim.learning.stations import Surroundings
from sim_core.engines.base import Floats
from sim_core.network import JAMMED_SHARE
from stm_server.protocol.settings import Gate, Term, Trend

_OWN_SMOOTHING = (1.0, 0.4, 0.08)
_NEIGHBOUR_SMOOTHING = (1.0, 0.4)
_GROUPS = (slice(0, 1), slice(1, 2), slice(2, 3), slice(3, 12))
"""The three nearest stations on each side have a weight of their own. The next nine share one."""
_FREE = 0.95
"""From this share of the free speed down to a jam, a station passes from the first regime to the second."""
_POOLED_RIDGE = 3.0
_OWN_RIDGE = 300.0
"""A station departs from the weights of all stations as if this many of its own samples confirmed them."""
_MOST_SAMPLES = 200_000
_MOST_LEADS = 30


@dataclass
class _Station:
    column: int
    terms: list[tuple[int, float]]
    """(station, smoothing)"""
    mixing: Floats
    """[term, feature]. The same features serve every station, so that they can learn from each other."""


def learn_trends(
    history: History, quantity: str, around: Mapping[str, Surroundings], free_kmh: Floats, horizon_s: float
) -> dict[str, Trend]:
    """A trend for each station in `around`. Every day is compared with the profile of the other days."""
    days = history.flow_vph if quantity == "flow" else history.speed_kmh
    measured = {link for i, link in enumerate(history.links) if not np.isnan(days[..., i]).all()}
    stations = {link: _station(history, link, around[link], measured) for link in around if link in measured}
    if len(days) < 2 or not stations:
        return {}
    recent = range(len(days))[-max(_MOST_SAMPLES // (days.shape[1] * len(stations)), 2) :]
    usual = np.array([history.usual(days, history.weekdays[day], without=day) for day in recent])
    anomaly = days[recent] - usual
    smoothed = {smoothing: _smooth(anomaly, smoothing) for smoothing in _OWN_SMOOTHING}
    columns = [station.column for station in stations.values()]
    features = np.stack(
        [
            np.stack([smoothed[smoothing][..., i] for i, smoothing in station.terms], axis=-1) @ station.mixing
            for station in stations.values()
        ],
        axis=2,
    )
    jam = np.nan_to_num(np.clip((_FREE - history.speed_kmh[recent] / free_kmh) / (_FREE - JAMMED_SHARE), 0, 1))
    anomaly, usual, jam = anomaly[..., columns], usual[..., columns], jam[..., columns, None]

    fitted = []
    for lead in range(1, min(int(np.ceil(horizon_s / history.interval_s)) + 1, _MOST_LEADS, days.shape[1] - 1) + 1):
        both = np.concatenate([features[:, :-lead], (usual[:, lead:] - usual[:, :-lead])[..., None]], axis=-1)
        gated = np.concatenate([both * (1 - jam[:, :-lead]), both * jam[:, :-lead]], axis=-1)
        target = np.where(np.isnan(anomaly[:, :-lead]), np.nan, anomaly[:, lead:])
        fitted.append(_fit(gated.reshape(-1, *gated.shape[2:]), target.reshape(-1, len(stations))))
    weights = np.array(fitted).reshape(len(fitted), len(stations), 2, -1).transpose(1, 2, 0, 3)
    return {
        link: _trend(history, quantity, station, own, free_kmh[station.column])
        for (link, station), own in zip(stations.items(), weights, strict=True)
    }


def quirks(history: History, around: Mapping[str, Surroundings]) -> dict[str, float]:
    """How much each station's flow strays from both its neighbours at once, as a multiple of the typical station's.

    What builds up along the road differs independently on the two sides, and so drops out of the product.
    """
    usual = {weekday: history.usual(history.flow_vph, weekday) for weekday in set(history.weekdays.tolist())}
    anomaly = _smooth(history.flow_vph - np.array([usual[day] for day in history.weekdays.tolist()]), 0.4)
    of = dict(zip(history.links, np.moveaxis(anomaly, -1, 0), strict=True))
    strays = {}
    for link, (upstream, downstream, _) in around.items():
        before, after = (next((name for name in side if name in around), None) for side in (upstream, downstream))
        if before and after:
            strays[link] = max(float(np.mean((of[link] - of[before]) * (of[link] - of[after]))), 0.0)
    typical = float(np.median(list(strays.values()))) if strays else 0.0
    return {link: round(max(strays.get(link, 0.0) / typical, 1.0), 2) if typical else 1.0 for link in around}


def _station(history: History, link: str, around: Surroundings, measured: set[str]) -> _Station:
    own = history.links.index(link)
    features = [[(own, smoothing)] for smoothing in _OWN_SMOOTHING]
    for side in (around.upstream, around.downstream):
        columns = [history.links.index(name) for name in side if name in measured]
        for group in _GROUPS:
            members = columns[group] or columns[-1:] or [own]
            features += [[(i, smoothing) for i in members] for smoothing in _NEIGHBOUR_SMOOTHING]
    terms = list(dict.fromkeys(term for feature in features for term in feature))
    mixing = np.array([[(term in feature) / len(feature) for feature in features] for term in terms])
    return _Station(own, terms, mixing)


def _smooth(anomaly: Floats, smoothing: float) -> Floats:
    """Exponential smoothing along each day, passing over what is missing."""
    smoothed, state = np.empty_like(anomaly), np.zeros_like(anomaly[:, 0])
    for slot in range(anomaly.shape[1]):
        smoothed[:, slot] = state = state + np.nan_to_num(smoothing * (anomaly[:, slot] - state))
    return smoothed


def _fit(features: Floats, target: Floats) -> Floats:
    """[station, feature] weights of least absolute error, from [sample, station, feature] and [sample, station]."""
    usable = ~np.isnan(target) & ~np.isnan(features).any(axis=-1)
    features, target = np.where(usable[..., None], features, 0.0), np.where(usable, target, 0.0)
    scale = np.sqrt(np.square(features).sum(axis=(0, 1)) / max(usable.sum(), 1)) + 1e-9
    features = features / scale
    pooled = _least_absolute(features[usable], target[usable], _POOLED_RIDGE, rounds=6)
    own = [
        _least_absolute(x[seen], (y - x @ pooled)[seen], _OWN_RIDGE, rounds=2)
        for x, y, seen in zip(features.swapaxes(0, 1), target.T, usable.T, strict=True)
    ]
    weights: Floats = (pooled + np.array(own)) / scale
    return weights


def _least_absolute(x: Floats, y: Floats, ridge: float, rounds: int) -> Floats:
    """By reweighted least squares. Small errors are not reweighted, which keeps it stable."""
    weights = np.zeros(x.shape[1])
    for _ in range(rounds if len(y) else 0):
        errors = np.abs(y - x @ weights)
        trust = 1 / np.maximum(errors, 0.3 * errors.mean() + 1e-9)
        trusted = x.T * (trust / trust.mean())
        weights = np.linalg.solve(trusted @ x + ridge * np.eye(len(weights)), trusted @ y)
    return weights


def _trend(history: History, quantity: str, station: _Station, weights: Floats, free_kmh: float) -> Trend:
    by_term = np.concatenate([weights[..., :-1] @ station.mixing.T, weights[..., -1:]], axis=-1)
    speed = f"speed:{history.links[station.column]}"
    return Trend(
        step=history.interval_s,
        terms=[Term(variable=f"{quantity}:{history.links[i]}", smoothing=smoothing) for i, smoothing in station.terms],
        weights=by_term.round(5).tolist(),
        gate=Gate(variable=speed, low=JAMMED_SHARE * free_kmh, high=_FREE * free_kmh) if free_kmh > 0 else None,
    )
