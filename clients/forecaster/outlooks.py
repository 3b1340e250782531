"""From the latest readings to outlooks, with bands that also hold at the stations which do not report."""

from collections import deque
from typing import NamedTuple

import numpy as np

from clients.forecaster.calendar import DAY_S
from clients.forecaster.features import SPANS, Scene
from clients.forecaster.history import QUANTITIES, Floats, History
from clients.forecaster.predictor import Prediction, Predictor
from stm_server.protocol.replies import COVERAGE

SEEN_STEPS = SPANS[-1]
_TURNS = 4
"""Each reporting station is left out once in this many intervals."""


class Outlooks(NamedTuple):
    """By variable, a series of the history's intervals."""

    values: dict[str, list[float]]
    lows: dict[str, list[float]]
    highs: dict[str, list[float]]


class Issuer:
    """Forecasts each reporting station in turn as if it were hidden, and sees how far out of its band it then falls."""

    def __init__(self) -> None:
        self._trials: dict[float, tuple[Prediction, Floats]] = {}
        """By the time that they forecast from, with NaN for the stations that were not left out and 1 for the rest."""
        self._misses: deque[Floats] = deque(maxlen=2 * SEEN_STEPS)
        """For each recent trial, [error, quantity] as multiples of the band's reach on that side."""

    def issue(self, history: History, predictor: Predictor, readings: Floats, start_s: float, steps: int) -> Outlooks:
        """`readings` are [interval, station, quantity], and end at `start_s`."""
        step_s, last = history.interval_s, np.array([len(readings) - 1])
        clock_s = history.calendar.clocks_s(start_s + step_s * np.arange(-len(readings), max(steps, predictor.leads)))
        scene = Scene(readings, history.usual_at(clock_s), clock_s[: len(readings)] % DAY_S / DAY_S)
        self._check_trials(readings, start_s, step_s)
        reporting = ~np.isnan(readings[-1]).all(axis=-1)
        left_out = (reporting & ((np.cumsum(reporting) + start_s // step_s) % _TURNS == 0))[:, None]
        trial = predictor.predict(scene._replace(readings=np.where(left_out, np.nan, readings)), last, roughly=True)
        self._trials[start_s] = trial, np.where(left_out, 1.0, np.nan)

        value, low, high, jam, measured = (part[0] for part in predictor.predict(scene, last))
        widening = np.where(measured, 1.0, self._widening())[:, None]
        # Past the last lead, a station stays as far from usual as it then is.
        leads = np.minimum(np.arange(steps), predictor.leads - 1)
        usual = np.nan_to_num(scene.usual[len(readings) :]).swapaxes(0, 1)
        bands = np.array([value, value - widening * (value - low), value + widening * (high - value)])[:, :, leads]
        bands = np.maximum(bands + usual[:, :steps] - usual[:, leads], 0.0).round(2)
        names = [f"{quantity}:{link}" for link in history.links for quantity in QUANTITIES]
        values, lows, highs = (_by_name(names, part.swapaxes(1, 2).reshape(-1, steps)) for part in bands)
        values |= _by_name([f"jam:{link}" for link in history.links], jam[:, leads].round(4))
        return Outlooks(values, lows, highs)

    def _check_trials(self, readings: Floats, now_s: float, step_s: float) -> None:
        """A trial is judged once all its leads have been measured, or as many as can still be seen."""
        for start_s, ((value, low, high, *_), chosen) in list(self._trials.items()):
            passed, leads = round((now_s - start_s) / step_s), min(value.shape[2], len(readings))
            if passed >= leads or passed < 0:
                del self._trials[start_s]
            if passed == leads:
                value, low, high = (part[0, :, :leads] for part in (value, low, high))
                error = readings[-leads:].swapaxes(0, 1) - value
                reach = np.maximum(np.where(error < 0, value - low, high - value), 1e-3)
                self._misses.append((np.abs(error) / reach * chosen[:, None]).reshape(-1, len(QUANTITIES)))

    def _widening(self) -> Floats:
        """For each quantity, the factor at which the bands would have held as often as they should."""
        misses = np.concatenate([np.empty((0, len(QUANTITIES))), *self._misses]).T
        seen = [own[~np.isnan(own)] for own in misses]
        return np.array([np.quantile(own, COVERAGE) if len(own) * (1 - COVERAGE) > 2 else 1.0 for own in seen])


def _by_name(names: list[str], table: Floats) -> dict[str, list[float]]:
    return {name: row.tolist() for name, row in zip(names, table, strict=True) if not np.isnan(row).any()}
