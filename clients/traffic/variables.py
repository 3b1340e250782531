"""From an engine's raw tally to the traffic variables."""

import math
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats, Tally
from sim_core.kernels.jit import inlined, kernel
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
        self, tally: Tally, seconds: float, offered_vph: Floats, waited: Floats | float = 0.0
    ) -> LinkVariables:
        """`offered_vph` came from outside, where `waited` vehicles stood at the start."""
        variables = _estimate(np.array(tally, float), float(seconds), self._links)
        held = np.maximum(waited, tally.waiting.mean(axis=0)) ** 2 > offered_vph * seconds / 3600
        admitted_vph = np.where(held, variables[0, 0], offered_vph)
        admitted = np.array([admitted_vph, np.sqrt(admitted_vph * 3600 / seconds)])
        return LinkVariables._make([*variables, admitted])


@kernel
def _estimate(tallies: Floats, seconds: float, links: Floats) -> Floats:
    """From [field of `Tally`, replication, link] to [field of `LinkVariables`, mean or deviation, link]."""
    per_hour, replications = 3600 / seconds, tallies.shape[1]
    outcomes, estimates = np.empty((5, replications)), np.empty((5, 2, len(links)))
    for i, (length_km, free_kmh, storage, saturation_vph) in enumerate(links):
        all_metres = all_seconds = at_first = 0.0
        for r in range(replications):
            entered, left, driven_s, metres, queued_s, vehicles, _ = tallies[:, r, i]
            at_first += (vehicles + left - entered) / replications
            outcomes[0, r] = entered * per_hour
            outcomes[1, r] = _speed(metres, driven_s, free_kmh)
            outcomes[2, r] = driven_s / (seconds * length_km)
            outcomes[3, r] = queued_s / seconds
            outcomes[4, r] = left * per_hour
            all_metres, all_seconds = all_metres + metres, all_seconds + driven_s
        for row in range(5):
            estimates[row, 0, i], estimates[row, 1, i] = _mean_and_deviation(outcomes[row])
        flow, speed, density, _, intake = estimates[:, :, i]
        # A few replications may agree by chance, but a count is never steadier than that for long.
        flow[1] = max(flow[1], math.sqrt(flow[0] * per_hour))
        speed[0] = _speed(all_metres, all_seconds, free_kmh)
        # A link that flows takes anything. A slow one takes what it lets out, or what its free space allows.
        # Space is judged before the link filled, or its intake would depend on the very flow that it limits.
        space_vph = saturation_vph * (1 - min(at_first, density[0] * length_km) / storage)
        slow = speed[0] < JAMMED_SHARE * free_kmh
        intake[0] = min(max(intake[0], space_vph), saturation_vph) if slow else saturation_vph
    return estimates


@inlined
def _speed(metres: float, seconds: float, free_kmh: float) -> float:
    return 3.6 * metres / seconds if seconds > 0 else free_kmh


@inlined
def _mean_and_deviation(outcomes: Floats) -> tuple[float, float]:
    mean, squares = outcomes.sum() / len(outcomes), 0.0
    for outcome in outcomes:
        squares += (outcome - mean) ** 2
    return mean, math.sqrt(squares / max(len(outcomes) - 1, 1))
