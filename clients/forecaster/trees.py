"""Boosted trees, as another opinion on the networks' medians. They are better at small and abrupt effects."""

import numpy as np

from clients.forecaster.history import Floats
from clients.forecaster.perceptron import Rows, Singles

_MOST_EXAMPLES = 25_000
_OPTIONS = {"max_iter": 100, "max_leaf_nodes": 24, "min_samples_leaf": 40, "max_features": 0.3, "max_bins": 63}


class Trees:
    """A model for each of up to three leads. The leads in between take their correction from those."""

    def __init__(self, x: Singles, groups: Rows, wanted: Singles, random: np.random.Generator) -> None:
        """`wanted` is [example, lead], and NaN where it was not measured."""
        from sklearn.ensemble import HistGradientBoostingRegressor  # A fleet without a history does without it.

        leads, order = wanted.shape[1], random.permutation(len(x))
        self._leads = sorted({0, max(leads // 2 - 1, 0), max(leads - 2, 0)})
        self._spread = np.array([np.interp(range(leads), self._leads, unit) for unit in np.eye(len(self._leads))])
        self._models = {}
        for place, lead in enumerate(self._leads):
            target = wanted[:, lead]
            if len(rows := order[~np.isnan(target[order])][:_MOST_EXAMPLES]):
                model = HistGradientBoostingRegressor(
                    "absolute_error", early_stopping=False, random_state=0, **_OPTIONS
                )
                self._models[place] = model.fit(np.column_stack([x[rows], groups[rows]]), target[rows])

    def departure(self, x: Singles, groups: Rows, others: Floats) -> Floats:
        """How far they are from other medians, which are [example, lead]."""
        found, inputs = np.zeros((len(x), len(self._leads))), np.column_stack([x, groups])
        for place, model in self._models.items():
            found[:, place] = model.predict(inputs) - others[:, self._leads[place]]
        departure: Floats = found @ self._spread
        return departure
