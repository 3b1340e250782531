"""Past measurements arranged by day, and the usual day that they add up to."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from adhocsim.learning.stations import Surroundings
from sim_core.engines.base import Floats
from sim_core.errors import InputError
from sim_core.formats.detectors import Measurements
from stm_server.protocol.settings import COMPARED_LEAST, COMPARED_S, UNDERCOUNT

DAY_S = 86400
_SMOOTHING_S = 900
"""The half-width of the triangle that smooths a profile."""
_DAY_TYPES = np.array([0, 0, 0, 0, 0, 1, 2])
"""Working days, Saturday and Sunday."""
_OUTLIER = 1.0
"""A flow further from usual than this many standard deviations of a count weighs less, as in Huber's mean."""
_ROUNDS = 3
_CHRONIC = 0.05
"""A station that undercounts for more than this share of its history is not learned from."""


@dataclass
class History:
    """`flow_vph` and `speed_kmh` are [day, interval of the day, station], and NaN where missing."""

    links: tuple[str, ...]
    interval_s: float
    weekdays: NDArray[np.intp]
    flow_vph: Floats
    speed_kmh: Floats

    @classmethod
    def of(cls, measurements: Measurements) -> "History":
        """By the file's own clock, so that rush hour stays put when daylight saving begins."""
        step, origin = measurements.interval_s, measurements.origin
        if DAY_S % step:
            raise InputError(f"detectors.history: its interval of {step:g} s does not divide a day")
        clock_s = measurements.start_s.copy()
        if origin and origin.tzinfo:
            moments = (measurements.time_at(start_s) for start_s in clock_s.tolist())
            clock_s = np.array([(moment - origin) / timedelta(seconds=1) for moment in moments if moment])
        days, day = np.unique(clock_s // DAY_S, return_inverse=True)
        flow, speed = np.full((2, len(days), round(DAY_S / step), len(measurements.detectors)), np.nan)
        slot = (clock_s % DAY_S // step).astype(int)
        flow[day, slot], speed[day, slot] = measurements.count * 3600 / step, measurements.speed_kmh
        weekdays = (days.astype(np.intp) + origin.weekday()) % 7 if origin else np.zeros(len(days), np.intp)
        return cls(measurements.detectors, step, weekdays, flow, speed)

    def usual(self, days: Floats, weekday: int, without: int | None = None) -> Floats:
        """[interval, station] for a day of the week. Days of its own type count most, then those like it."""
        types, own = _DAY_TYPES[self.weekdays], _DAY_TYPES[weekday]
        weights = np.where(types == own, 1.0, np.where((types > 0) == (own > 0), 0.25, 1e-6))
        if without is not None:
            weights[without] = 0
        reach = max(round(_SMOOTHING_S / self.interval_s), 1)
        shifts = np.arange(1 - reach, reach)
        # [shift, day, interval, station]: each interval draws on its neighbours, the nearer the more.
        nearby = np.array([np.roll(days, shift, axis=1) for shift in shifts])
        trust = np.multiply.outer(reach - np.abs(shifts), weights)[..., None, None] * ~np.isnan(nearby)
        usual = _weighted_mean(nearby, trust)
        if days is self.flow_vph:
            # One day's incident should not leave a dent in every later forecast.
            nearby += shifts[:, None, None, None] * (np.roll(usual, -1, axis=0) - np.roll(usual, 1, axis=0)) / 2
            noise = _OUTLIER * np.sqrt(usual * 3600 / self.interval_s + 1)
            for _ in range(_ROUNDS):
                usual = _weighted_mean(nearby, trust / np.fmax(np.abs(nearby - usual), noise))
        return np.maximum(usual, 0.0)

    def discard_undercounts(self, around: Mapping[str, Surroundings]) -> dict[str, str]:
        """Blank what the memory would distrust if it were live. Returns the chronic stations, with the reason."""
        block = max(round(COMPARED_S / self.interval_s), 1)
        flat = self.flow_vph.reshape(-1, len(self.links))
        starts = np.arange(0, len(flat), block)
        with np.errstate(invalid="ignore"):
            rates = np.add.reduceat(np.nan_to_num(flat), starts) / np.add.reduceat(~np.isnan(flat), starts)
        chronic, wrong = {}, np.zeros(flat.shape, bool)
        for i, link in enumerate(self.links):
            if len(neighbours := around[link].comparable) == 2:
                least = rates[:, [self.links.index(name) for name in neighbours]].min(axis=1)
                compared = (least * COMPARED_S / 3600 >= COMPARED_LEAST) & ~np.isnan(rates[:, i])
                low = compared & (rates[:, i] < UNDERCOUNT * least)
                wrong[:, i] = np.repeat(low, block)[: len(flat)]
                if low.sum() > max(_CHRONIC * compared.sum(), 1):
                    wrong[:, i] = True
                    share = low.sum() / compared.sum()
                    chronic[link] = (
                        f"in {share:.0%} of its history it counted under {UNDERCOUNT:.0%} of both neighbours"
                    )
        self.flow_vph[wrong.reshape(self.flow_vph.shape)] = self.speed_kmh[wrong.reshape(self.flow_vph.shape)] = np.nan
        return chronic


def _weighted_mean(nearby: Floats, weights: Floats) -> Floats:
    """Times of day that were never measured are interpolated. A station that never was stays NaN."""
    with np.errstate(invalid="ignore"):
        day: Floats = np.nansum(weights * nearby, axis=(0, 1)) / weights.sum(axis=(0, 1))
    slots = np.arange(len(day))
    for column in day.T:
        if (seen := ~np.isnan(column)).any() and not seen.all():
            column[:] = np.interp(slots, slots[seen], column[seen], period=len(day))
    return day
