"""Counts on links and turns, as the flows of a usual day."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sim_core.estimation.roads import Floats, Place
from sim_core.formats.detectors import Measurements

DAY_S = 86400
QUARTER_S = 900
QUARTERS = DAY_S // QUARTER_S


class Counts(NamedTuple):
    places: tuple[Place, ...]
    flow_vph: Floats
    """[quarter of an hour, place], from midnight. NaN where nothing was counted."""
    first_s: float
    """The time of day at which the counting began."""

    @classmethod
    def of(cls, found: Measurements, places: Sequence[Place]) -> "Counts":
        """`places` says where each detector stands. Several days are averaged."""
        clock_s = np.array([time_of_day_s(found, start_s) for start_s in found.start_s.tolist()])
        vehicles, known = np.zeros((2, QUARTERS, len(places)))
        for part in range(max(round(found.interval_s / QUARTER_S), 1)):
            quarters = (clock_s // QUARTER_S + part).astype(int) % QUARTERS
            np.add.at(vehicles, quarters, np.nan_to_num(found.count))
            np.add.at(known, quarters, ~np.isnan(found.count))
        with np.errstate(invalid="ignore"):
            return cls(tuple(places), vehicles / known * 3600 / found.interval_s, clock_s[0] // QUARTER_S * QUARTER_S)

    @classmethod
    def joined(cls, parts: Iterable["Counts"]) -> "Counts":
        """Places that were never counted are left out."""
        places, flows, firsts_s = zip(*parts, strict=True)
        flow_vph = np.hstack(flows)
        counted = ~np.isnan(flow_vph).all(axis=0)
        kept = [place for place, keep in zip(sum(places, ()), counted, strict=True) if keep]
        return cls(tuple(kept), flow_vph[:, counted], min(firsts_s))

    def by_hour(self) -> tuple[Floats, Floats]:
        """[hour, place], and each quarter's flow relative to its hour's. Both are NaN where nothing was counted.

        A place that missed part of an hour is taken to have risen and fallen with the others.
        """
        level = levels(self.flow_vph)[0].reshape(24, 4, 1)
        flow_vph = self.flow_vph.reshape(24, 4, -1)
        with np.errstate(invalid="ignore"):
            shape = (level + 1e-9) / (np.nansum(level + 1e-9, axis=1) / np.isfinite(level).sum(axis=1))[:, None]
            hourly = np.nansum(flow_vph, axis=1) / np.where(np.isnan(flow_vph), 0, shape).sum(axis=1)
        return hourly, shape.ravel()


def time_of_day_s(found: Measurements, start_s: float) -> float:
    moment = found.time_at(start_s)
    return moment.hour * 3600 + moment.minute * 60 + moment.second if moment else start_s % DAY_S


def levels(flow_vph: Floats) -> tuple[Floats, Floats]:
    """How busy each row is, about 1, and each column's flow at level 1. Gaps in the table bias neither."""
    known, flow_vph = ~np.isnan(flow_vph), np.nan_to_num(flow_vph)
    level = known.any(axis=1).astype(float)
    for _ in range(20):
        usual_vph = flow_vph.sum(axis=0) / np.maximum(level @ known, 1e-9)
        level = flow_vph.sum(axis=1) / np.maximum(known @ usual_vph, 1e-9)
    return np.where(known.any(axis=1), level, np.nan), usual_vph
