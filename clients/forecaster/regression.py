"""Linear regressions, as a second opinion on the networks' medians. They know each station's own lags and ratios."""

import numpy as np

from clients.forecaster.history import Floats
from clients.forecaster.perceptron import Rows, Singles

_RIDGE = 1000.0
"""A station departs from the weights of all stations as if this many of its own examples confirmed them."""
_ROUNDS = 3


class Regression:
    def __init__(self, x: Singles, stations: Rows, wanted: Singles) -> None:
        """`wanted` is [example, lead]. An example in which it has a NaN is passed over."""
        whole = ~np.isnan(wanted).any(axis=1)
        self._spread = np.append(x.std(axis=0) + 0.02, 1) if len(x) else np.ones(x.shape[1] + 1)
        self._centre = np.append(x.mean(axis=0), 0) if len(x) else np.zeros(x.shape[1] + 1)
        z, stations, wanted = self._scaled(x[whole]), stations[whole], wanted[whole]
        self.is_fitted = len(z) > z.shape[1]
        self._pooled = _least_absolute(z, wanted, _RIDGE)
        self._own = {
            station: _least_absolute(z[own], wanted[own] - z[own] @ self._pooled, _RIDGE)
            for station in np.unique(stations).tolist()
            for own in [np.flatnonzero(stations == station)]
        }

    def __call__(self, x: Singles, stations: Rows) -> Floats:
        z = self._scaled(x)
        found = np.array(z @ self._pooled, float)
        for station in self._own.keys() & set(stations.tolist()):
            found[stations == station] += z[stations == station] @ self._own[station]
        return found

    def _scaled(self, x: Singles) -> Singles:
        with_ones = np.pad(x, ((0, 0), (0, 1)), constant_values=1)
        return np.asarray((with_ones - self._centre) / self._spread, np.float32)


def _least_absolute(x: Singles, y: Singles, ridge: float) -> Singles:
    """By reweighted least squares, with one weight for all of an example's leads."""
    weights, trust = np.zeros((x.shape[1], y.shape[1]), np.float32), np.ones(len(x), np.float32)
    for _ in range(_ROUNDS if len(x) else 0):
        trusted = x.T * trust
        weights[:] = np.linalg.solve(trusted @ x + ridge * np.eye(len(weights)), trusted @ y)
        errors = np.abs(y - x @ weights).mean(axis=1)
        trust = 1 / np.maximum(errors, errors.mean() / 2 + 1e-9)
        trust /= trust.mean()
    return weights
