"""What the network sees of a station: how it and its neighbours have lately differed from usual, and what is usual."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clients.forecaster.history import FLOW, SPEED, Floats
from clients.forecaster.perceptron import Singles
from clients.forecaster.stations import Surroundings

SPANS = (1, 2, 4, 12, 24)
"""A station's own past is summed up by its means over this many intervals."""
_REACH = 4
"""Neighbours on each side."""
CARRIED = 2
"""A missing reading is taken to be like the last, for this many intervals. After that the neighbours speak for it."""
_SEARCHED = 3 * _REACH
_FAR = slice(_REACH, 2 * _REACH), slice(2 * _REACH, _SEARCHED)


class Scene(NamedTuple):
    """Consecutive intervals. Arrays are [interval, station, quantity]."""

    readings: Floats
    usual: Floats
    """It runs on for as many intervals as are forecast."""
    day_share: Floats
    """How much of the day has passed at each reading."""


class Layout:
    """The stations' places along the roads, and the sizes that make their readings comparable."""

    def __init__(self, links: Sequence[str], around: Mapping[str, Surroundings], scale: Floats, level: Floats) -> None:
        """`scale` is [station, quantity]'s typical departure from usual, and `level` its value on a busy, free road."""
        self.scale, self.level = scale, level
        index = {link: i for i, link in enumerate(links)}
        self._near = np.tile(np.arange(len(links))[:, None], (2, 1, _SEARCHED))
        """[side, station, rank]. Where a road ends, the last station repeats."""
        self._distance_m = np.full(self._near.shape, np.inf)
        for i, link in enumerate(links):
            for side, met in enumerate(around[link]):
                for rank, neighbour in enumerate(met[:_SEARCHED]):
                    self._near[side, i, rank:] = index[neighbour.link]
                    self._distance_m[side, i, rank] = neighbour.distance_m

    def describe(self, scene: Scene, leads: int, rows: NDArray[np.intp]) -> tuple[Singles, Floats, NDArray[np.bool_]]:
        """For the intervals `rows`: [row, station, feature], the latest values, and whether they were measured."""
        usual = np.nan_to_num(scene.usual)
        past = usual[: len(scene.readings)]
        departure = (scene.readings - scene.usual[: len(past)]) / self.scale
        fresh = ~np.isnan(departure)
        for _ in range(CARRIED):
            departure[1:] = np.where(np.isnan(departure[1:]), departure[:-1], departure[1:])
        known = ~np.isnan(departure)
        departure, remoteness = self._interpolate(departure, past)
        latest = past + departure * self.scale
        share = (latest / self.level).astype(np.float32)
        usual_share = (usual / self.level).astype(np.float32)
        now, before, earlier = (share[np.maximum(rows - lag, 0)] for lag in range(3))
        off = {span: _mean(departure, rows, span) for span in SPANS}
        own = [*off.values(), now, now - before, before - earlier, ~fresh[rows], remoteness[rows]]
        own += [_mean(share, rows, span) - now for span in SPANS[1:-1]]
        ahead = [usual_share[rows + lead] - usual_share[rows] for lead in _sampled(leads)]
        everywhere = [np.broadcast_to(off[span].mean(axis=1, keepdims=True), now.shape) for span in (1, 4)]
        angle = 2 * np.pi * scene.day_share[rows, None, None] * np.ones((len(self.scale), 1))
        seen = np.concatenate([off[1], off[4][..., FLOW:SPEED], now[..., SPEED:], (now - earlier)[..., SPEED:]], -1)
        others = seen[:, self._near[..., :_REACH]].transpose(0, 2, 1, 3, 4).reshape(*now.shape[:2], -1)
        # Between two stations, a difference in what is unusual is traffic that is piling up or draining away.
        for span, reach in ((1, 3), (4, 1)):
            gaps = (off[span] * self.scale)[:, self._near[..., :reach]] - (off[span] * self.scale)[:, None, :, None]
            own.append((gaps / self.scale[:, None]).transpose(0, 2, 1, 3, 4).reshape(*now.shape[:2], -1))
        own += [off[1] - off[4], usual_share[rows]]
        # Traffic crosses many stations in one interval, so those further off count too, in groups.
        own += [
            seen[:, self._near[..., far]].mean(axis=3).transpose(0, 2, 1, 3).reshape(*now.shape[:2], -1) for far in _FAR
        ]
        parts = [*own, *ahead, *everywhere, np.sin(angle), np.cos(angle), others]
        return np.concatenate(parts, axis=-1, dtype=np.float32), latest[rows], known[rows]

    def between(self, values: Floats, usual: Floats) -> Floats:
        """Fill the gaps in [time, station, quantity] from the stations on either side. NaN if there are none."""
        departure, remoteness = self._interpolate((values - usual) / self.scale, np.nan_to_num(usual))
        return np.where(remoteness < 1, usual + departure * self.scale, np.nan)

    def _interpolate(self, departure: Floats, usual: Floats) -> tuple[Floats, Floats]:
        """Fill the gaps with the usual value times the ratio to theirs of the nearest station on each side.

        Also gives how far off those are, from 0 for a station that reports to 1 for one with none around it.
        """
        time, station, quantity = np.nonzero(np.isnan(departure) & (usual > 0))
        ratio = departure * self.scale / (usual + self.scale)
        candidates = ratio[time[:, None], self._near[:, station], quantity[:, None]]
        distance_m = np.where(np.isnan(candidates), np.inf, self._distance_m[:, station])
        nearest = distance_m.argmin(axis=-1, keepdims=True)
        closeness = 1000 / np.take_along_axis(distance_m, nearest, -1)[..., 0]
        total = (closeness * np.nan_to_num(np.take_along_axis(candidates, nearest, -1)[..., 0])).sum(axis=0)
        filled, remoteness = np.nan_to_num(departure), np.zeros(departure.shape)
        gaps = time, station, quantity
        filled[gaps] = total / (closeness.sum(axis=0) + 1e-9) * (usual[gaps] / self.scale[station, quantity] + 1)
        remoteness[gaps] = 1 / (1 + closeness.sum(axis=0))
        return filled, remoteness


def _mean(series: NDArray[np.floating], rows: NDArray[np.intp], span: int) -> Singles:
    """Over the `span` intervals up to each of the rows."""
    total = sum((series[np.maximum(rows - lag, 0)] for lag in range(1, span)), start=series[rows])
    return (total / span).astype(np.float32)


def _sampled(leads: int) -> list[int]:
    """1, 2, 4 and so on, and the last."""
    return sorted({min(2**power, leads) for power in range(leads.bit_length() + 1)})
