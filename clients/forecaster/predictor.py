"""Learns from a history to forecast every station's flow and speed, their bands, and the odds of a jam."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clients.forecaster.calendar import DAY_S
from clients.forecaster.examples import showings
from clients.forecaster.features import Layout, Scene
from clients.forecaster.history import FLOW, SPEED, Floats, History
from clients.forecaster.perceptron import Perceptron, Rows, Singles
from clients.forecaster.regression import Regression
from clients.forecaster.stations import surroundings
from clients.forecaster.trees import Trees
from sim_core.network import JAMMED_SHARE, Network
from stm_server.protocol.replies import COVERAGE

_MEMBERS = 3
"""Networks whose forecasts are averaged."""
_MOST_SAMPLES = 60_000
"""Intervals times stations that are drawn each time that the history is shown."""
_QUANTILES = np.array([0.5, (1 - COVERAGE) / 2, (1 + COVERAGE) / 2] * 2, np.float32)
_JAM_WEIGHT = 0.3


class Prediction(NamedTuple):
    """Arrays begin [row, station, lead], and are NaN for what a station has no history of."""

    value: Floats
    low: Floats
    high: Floats
    """These three go on with [quantity]."""
    jam: Floats
    reporting: NDArray[np.bool_]
    """[row, station, quantity]: whether the forecast could draw on the station's own readings."""


class Predictor:
    def __init__(self, history: History, network: Network, leads: int) -> None:
        """The history must be enough. Each of its latest days is compared with the usual day of all the others."""
        self.leads = leads
        days = history.latest_days
        readings = history.values[days.start :].reshape(-1, *history.values.shape[2:])
        usual = np.concatenate([history.usual(history.day_types[day], without=day) for day in days])
        # A station that has long been silent is still forecast, from its usual day and its neighbours.
        self._known = (~np.isnan(history.values)).any(axis=1).sum(axis=0) > 1
        departures = np.abs(readings - usual)
        samples = (departures >= 0).sum(axis=0)
        mean = np.nan_to_num(usual).mean(axis=0)
        scale = np.maximum(np.where(samples, np.nansum(departures, axis=0) / np.maximum(samples, 1), mean / 10), 1.0)
        free_kmh = np.nan_to_num(history.free_kmh(), nan=1.0)
        level = np.stack([np.nan_to_num(usual[..., FLOW]).max(axis=0) + scale[:, FLOW], free_kmh], axis=-1)
        # Speeds are on one scale everywhere, so that what a jam does at one station teaches of all the others.
        scale[:, SPEED] = free_kmh / 10
        stations = [link for link, known in zip(history.links, self._known, strict=True) if known.any()]
        self._layout = Layout(history.links, surroundings(network, history.links, stations), scale, level)
        self._jam_kmh = JAMMED_SHARE * free_kmh
        day_share = np.arange(len(readings)) * history.interval_s % DAY_S / DAY_S
        self._fit(Scene(readings, np.concatenate([usual, usual[:leads]]), day_share), history.values.shape[1])

    def predict(self, scene: Scene, rows: Rows, *, roughly: bool = False) -> Prediction:
        """The forecasts that are made once each of the intervals `rows` has been measured. `roughly` is quicker."""
        features, latest, reporting = self._layout.describe(scene, self.leads, rows)
        x, stations = features.reshape(-1, features.shape[-1]), np.tile(np.arange(len(self._known)), len(rows))
        outputs = np.mean([member(x, stations) for member in self._members], axis=0, dtype=float)
        outputs = outputs.reshape(len(x), self.leads, -1)
        # Each median, and its band with it, moves to the mean of all the opinions: three on flow, and two on speed.
        for own, regression in self._regressions.items():
            chosen = (reporting[..., FLOW].ravel() == own) & regression.is_fitted
            outputs[chosen, :, :3] += (regression(x[chosen], stations[chosen]) - outputs[chosen, :, 0])[..., None] / 2
        if not roughly:
            outputs[..., :3] += self._trees[FLOW].departure(x, stations, outputs[..., 0])[..., None] / 3
            outputs[..., 3:6] += self._trees[SPEED].departure(x, stations, outputs[..., 3])[..., None] / 2
        outputs = outputs.reshape(*features.shape[:2], self.leads, -1)
        quantiles = outputs[..., :-1].reshape(*outputs.shape[:3], 2, -1) * self._layout.scale[:, None, :, None]
        quantiles = np.maximum(quantiles + self._base(scene, rows, latest)[..., None], 0.0)
        value, low, high = np.moveaxis(np.where(self._known[:, None, :, None], quantiles, np.nan), -1, 0)
        # For a station that does not report, its neighbours' forecasts are another.
        by_lead = np.where(reporting[:, :, None], value, np.nan).swapaxes(1, 2)
        usual = self._ahead(scene.usual, rows).swapaxes(1, 2)
        between = self._layout.between(*(part.reshape(-1, *part.shape[2:]) for part in (by_lead, usual)))
        shift = np.nan_to_num(between.reshape(by_lead.shape).swapaxes(1, 2) - value) / 2
        value, low, high = (np.maximum(part + shift, 0.0) for part in (value, low, high))
        jam = np.where(self._known[:, SPEED, None], _logistic(outputs[..., -1]), np.nan)
        return Prediction(value, np.minimum(low, value), np.maximum(high, value), jam, reporting)

    def _ahead(self, series: Floats, rows: Rows) -> Floats:
        """[row, station, lead, quantity]."""
        ahead: Floats = series[rows[:, None] + np.arange(1, self.leads + 1)]
        return ahead.swapaxes(1, 2)

    def _base(self, scene: Scene, rows: Rows, latest: Floats) -> Floats:
        """What the networks correct: the usual flow, and the latest speed."""
        base = np.nan_to_num(self._ahead(scene.usual, rows))
        base[..., SPEED] = latest[:, :, None, SPEED]
        return base

    def _fit(self, scene: Scene, per_day: int) -> None:
        random, (times, stations, _) = np.random.default_rng(0), scene.readings.shape
        measured = np.where(np.isnan(scene.usual[:times]), np.nan, scene.readings)
        future = np.concatenate([measured, np.full((self.leads, stations, 2), np.nan)])
        samples = []
        # Errors count in veh/h, so ramps and nights are drawn less often than a main road by day.
        size = self._layout.scale[:, FLOW] / np.percentile(self._layout.scale[self._known[:, FLOW], FLOW], 75)
        load = np.nan_to_num(scene.usual[:times, :, FLOW]) / self._layout.level[:, FLOW]
        odds = size**2 * load / np.percentile(load[load > 0], 75)
        for shown in showings(scene, self._layout.level[:, SPEED], per_day, random):
            rows = random.permutation(times)[: max(_MOST_SAMPLES // stations, 1)]
            features, latest, reporting = self._layout.describe(shown, self.leads, rows)
            truth = self._ahead(future, rows)
            wanted = ((truth - self._base(shown, rows, latest)) / self._layout.scale[:, None]).astype(np.float32)
            jammed = np.where(np.isnan(truth[..., SPEED]), np.nan, truth[..., SPEED] < self._jam_kmh[:, None])
            groups = np.broadcast_to(np.arange(stations), features.shape[:2])
            used = ~np.isnan(wanted).all(axis=(2, 3)) & (random.random(groups.shape) < odds[rows])
            parts = features, groups, wanted, jammed.astype(np.float32), reporting[..., FLOW]
            samples.append([part[used] for part in parts])
        x, groups, wanted, jammed, reporting = map(np.concatenate, zip(*samples, strict=True))
        urgency = 1 / np.arange(1, self.leads + 1, dtype=np.float32)[:, None]

        def gradient(outputs: Singles, rows: Rows) -> Singles:
            """Of the pinball loss for each quantile, and of the log loss for the jam."""
            outputs, target = outputs.reshape(len(rows), self.leads, -1), wanted[rows].repeat(3, axis=-1)
            slope = np.empty_like(outputs)
            slope[..., :-1] = ((outputs[..., :-1] > target) - _QUANTILES) * ~np.isnan(target)
            slope[..., -1] = _JAM_WEIGHT * np.nan_to_num(_logistic(outputs[..., -1]) - jammed[rows])
            slope *= urgency
            return slope.reshape(len(rows), -1)

        outputs = (len(_QUANTILES) + 1) * self.leads
        self._members = [Perceptron(x.shape[1], stations, outputs, seed) for seed in range(_MEMBERS)]
        for member in self._members:
            member.fit(x, groups, gradient)
        self._trees = [Trees(x, groups, wanted[..., quantity], random) for quantity in (FLOW, SPEED)]
        self._regressions = {
            own: Regression(x[reporting == own], groups[reporting == own], wanted[reporting == own, :, FLOW])
            for own in (True, False)
        }


def _logistic(log_odds: Floats | Singles) -> Floats:
    return 0.5 + 0.5 * np.tanh(log_odds / 2, dtype=float)
