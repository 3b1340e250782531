"""From an engine's raw tally to the traffic variables."""

from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats, Tally


class Estimates(NamedTuple):
    """Each is [2, link]: the mean over the replications, and the standard deviation of a single outcome."""

    flow: Floats
    """veh/h entering the link."""
    speed: Floats
    """km/h. The free speed on an empty link."""
    density: Floats
    """veh/km, all lanes together."""
    queue: Floats
    """Vehicles standing or crawling."""
    intake: Floats
    """veh/h that the link can take in. This is how a jam crosses into the area upstream."""


class Estimator:
    def __init__(self, area: Area) -> None:
        self.length_km, self.free_kmh, self._storage, self.saturation_vph = np.array(
            [(link.length_m / 1000, link.speed_kmh, link.storage, link.saturation_vph) for link in area.links]
        ).T

    def estimate(self, tally: Tally, seconds: float, ceiling_kmh: Floats | None = None) -> Estimates:
        """`ceiling_kmh`, where not NaN, holds back traffic that flows freely in the engine but will not on the road."""
        per_hour, count = 3600 / seconds, len(tally.entered)
        outcomes = np.array(
            [
                tally.entered * per_hour,
                self._speed(tally.vehicle_metres, tally.vehicle_seconds),
                tally.vehicle_seconds / (seconds * self.length_km),
                tally.queued_seconds / seconds,
                tally.left * per_hour,
            ]
        )
        means = outcomes.sum(axis=1) / count
        spreads = np.sqrt(np.square(outcomes - means[:, None]).sum(axis=1) / max(count - 1, 1))
        flow, speed, density, queue, intake = np.stack([means, spreads], axis=1)
        # A few replications may agree by chance, but a count is never steadier than that for long.
        flow[1] = np.maximum(flow[1], np.sqrt(flow[0] * per_hour))
        speed[0] = self._speed(tally.vehicle_metres.sum(axis=0), tally.vehicle_seconds.sum(axis=0))
        # A link that flows takes anything. A slow one takes what it lets out, or what its free space allows.
        space_vph = self.saturation_vph * (1 - density[0] * self.length_km / self._storage)
        slow_vph = np.minimum(np.maximum(intake[0], space_vph), self.saturation_vph)
        intake[0] = np.where(speed[0] < self.free_kmh / 2, slow_vph, self.saturation_vph)
        if ceiling_kmh is not None:
            held = np.fmin(speed[0], np.maximum(ceiling_kmh, 1.0))
            density *= np.maximum(speed[0], 1.0) / np.maximum(held, 1.0)
            speed[0] = held
        return Estimates(flow, speed, density, queue, intake)

    def _speed(self, metres: Floats, seconds: Floats) -> Floats:
        return np.where(seconds > 0, 3.6 * metres / np.maximum(seconds, 1e-9), self.free_kmh)
