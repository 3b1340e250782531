"""From an engine's raw tally to the traffic variables."""

import math
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats, Tally
from sim_core.kernels.machine import bare_kernel, helper
from sim_core.network import JAMMED_SHARE


class LinkVariables(NamedTuple):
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
    admitted: Floats
    """veh/h that get in at an entry: exactly those that were offered, unless a queue beyond chance waits outside."""


class Estimator:
    def __init__(self, area: Area) -> None:
        self._links = np.array(
            [(link.length_m / 1000, link.speed_kmh, link.storage, link.saturation_vph) for link in area.links]
        )
        self.length_km, free_kmh, self.storage, self.saturation_vph = self._links.T
        self.passage_s = 3600 * self.length_km / free_kmh

    def estimate(
        self, tally: Tally, seconds: float, offered_vph: Floats, waited: Floats | None = None
    ) -> LinkVariables:
        """`offered_vph` came from outside, where `waited` vehicles stood at the start."""
        estimates = np.empty((len(LinkVariables._fields), 2, len(self._links)))
        waited = np.zeros(len(self._links)) if waited is None else waited
        _estimate(np.array(tally, float), float(seconds), self._links, offered_vph, waited, estimates)
        return LinkVariables._make(estimates)


@bare_kernel
def _estimate(
    tallies: Floats, seconds: float, links: Floats, offered_vph: Floats, waited: Floats, estimates: Floats
) -> None:
    """From [field of `Tally`, replication, link] to [field of `LinkVariables`, mean or deviation, link]."""
    per_hour, replications = 3600 / seconds, tallies.shape[1]
    for i in range(len(links)):
        length_km, free_kmh, storage, saturation_vph = links[i]
        all_metres = all_seconds = at_first = waiting = driven = 0.0
        flow = speed = density = queue = intake = 0.0, 0.0
        for r in range(replications):
            entered, left, driven_s, metres, queued_s, vehicles, outside = tallies[:, r, i]
            at_first += (vehicles + left - entered) / replications
            flow = _add(flow, entered * per_hour)
            speed = _add(speed, 3.6 * metres / driven_s if driven_s > 0 else free_kmh)
            driven += driven_s > 0
            density = _add(density, driven_s / (seconds * length_km))
            queue = _add(queue, queued_s / seconds)
            intake = _add(intake, left * per_hour)
            all_metres, all_seconds, waiting = all_metres + metres, all_seconds + driven_s, waiting + outside
        for row, (total, squares) in enumerate((flow, speed, density, queue, intake)):
            estimates[row, 0, i] = mean = total / replications
            estimates[row, 1, i] = math.sqrt(max(squares - total * mean, 0.0) / max(replications - 1, 1))
        flow_vph, density_vpkm, left_vph = estimates[0, 0, i], estimates[2, 0, i], estimates[4, 0, i]
        # A few replications may agree by chance, but a count is never steadier than that for long.
        estimates[0, 1, i] = max(estimates[0, 1, i], math.sqrt(flow_vph * per_hour))
        # The mean of the replications that had traffic. Pooled, one that locks up would outweigh all the rest.
        estimates[1, 0, i] = free_kmh + (speed[0] - replications * free_kmh) / max(driven, 1.0)
        # A link that flows takes anything. A slow one takes what it lets out, or what its free space allows.
        # Space is judged before the link filled, or its intake would depend on the very flow that it limits.
        space_vph = saturation_vph * (1 - min(at_first, density_vpkm * length_km) / storage)
        slow = 3.6 * all_metres < JAMMED_SHARE * free_kmh * all_seconds
        estimates[4, 0, i] = min(max(left_vph, space_vph), saturation_vph) if slow else saturation_vph
        most_waiting = max(waited[i], waiting / replications)
        admitted_vph = flow_vph if most_waiting * most_waiting > offered_vph[i] / per_hour else offered_vph[i]
        estimates[5, 0, i], estimates[5, 1, i] = admitted_vph, math.sqrt(admitted_vph * per_hour)


@helper
def _add(sums: tuple[float, float], outcome: float) -> tuple[float, float]:
    """To the sum of the outcomes, and that of their squares."""
    return sums[0] + outcome, sums[1] + outcome * outcome
