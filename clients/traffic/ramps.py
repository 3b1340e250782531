"""Traffic that appears and vanishes between stations, which an area carries forward as ramp flow."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.flows import Flows

_RAMP_DOUBT = 0.04
"""How far each link's ramp may drift in five minutes, as a share of its flow."""
_DETECTOR_DOUBT = 0.04
"""The error of a count beyond its Poisson noise, as a share."""
_MEMORY_S = 3600.0
"""How long a ramp takes to return to what is expected, where anything is."""
_LATELY_S = 600.0
FEW_VPH = 200.0
"""Flows this small say little about whether today is busier than expected."""


class RampBeliefs(NamedTuple):
    """By link, in veh/h. The arrays are replaced and never changed, so this is a snapshot."""

    arriving: Floats
    """What the links just upstream have lately sent."""
    expected_arriving: Floats
    """What they were expected to send at those times."""
    last_expected: Floats
    """The flow expected in the previous interval."""
    surprise: Floats
    """The part of recent counts that nothing upstream explained."""
    extra: Floats
    """The net flow that joins at the start of the link, beyond what is expected."""


class Ramps:
    def __init__(self, area: Area, flows: Flows) -> None:
        self._flows = flows
        self.passage_s = np.array([3.6 * link.length_m / link.speed_kmh for link in area.links])
        self._reach: Callable[[tuple[int, ...]], Floats] = lru_cache(4)(lambda links: flows.reach(np.array(links)))

    def first_beliefs(self, expected_vph: Floats) -> RampBeliefs:
        arriving, nothing = self._flows.onward(np.nan_to_num(expected_vph)), np.zeros(len(expected_vph))
        return RampBeliefs(arriving, arriving, expected_vph, nothing, nothing)

    def flows(self, beliefs: RampBeliefs, expected_vph: Floats, seconds: float) -> tuple[Floats, Floats]:
        """The flow that joins at the start of each link, and the share that leaves there."""
        # Part of what leaves a link now entered it in the previous interval.
        earlier = np.minimum(self.passage_s / seconds, 1.0) * (beliefs.last_expected - expected_vph)
        upstream = self._flows.onward(np.fmax(expected_vph + earlier, 0.0))
        busy = (beliefs.arriving + FEW_VPH) / (beliefs.expected_arriving + FEW_VPH)
        known = ~np.isnan(expected_vph)
        net = np.where(known, expected_vph - upstream, 0.0)
        # Flows that differ by a rounding error have no ramp between them.
        net = np.where(np.abs(net) < 1, 0.0, net) + beliefs.extra
        arriving = np.where(known, upstream * busy, beliefs.arriving)
        return np.maximum(net, 0.0), np.minimum(np.maximum(-net, 0.0) / np.maximum(arriving, 1.0), 1.0)

    def drift(self, beliefs: RampBeliefs, flow_vph: Floats, expected_vph: Floats, seconds: float) -> RampBeliefs:
        """The beliefs after an interval that was simulated with these flows."""
        weight, known = min(seconds / _LATELY_S, 1.0), ~np.isnan(expected_vph)
        arriving, expected = self._flows.onward(flow_vph), self._flows.onward(np.where(known, expected_vph, 0.0))
        return beliefs._replace(
            arriving=beliefs.arriving + weight * (arriving - beliefs.arriving),
            expected_arriving=beliefs.expected_arriving + weight * (expected - beliefs.expected_arriving),
            last_expected=expected_vph,
        )

    def fade(self, beliefs: RampBeliefs, expected_vph: Floats, seconds: float) -> RampBeliefs:
        """The beliefs after an interval in which nothing was measured."""
        return beliefs._replace(extra=beliefs.extra * np.where(np.isnan(expected_vph), 1, np.exp(-seconds / _MEMORY_S)))

    def correct(self, beliefs: RampBeliefs, simulated_vph: Floats, measured_vph: Floats, seconds: float) -> RampBeliefs:
        """A Kalman update, which shares each station's residual out among the links that lead to it."""
        stations = np.flatnonzero(~np.isnan(measured_vph) & self._flows.fed)
        if not stations.size:
            return beliefs
        flow, residual = np.fmax(simulated_vph, measured_vph), measured_vph - simulated_vph
        noise = counting_variance(flow, seconds) + (_DETECTOR_DOUBT * flow) ** 2
        # A residual that lasts, and that no station upstream shares, is believed where it shows.
        weight = seconds / (seconds + _LATELY_S / 2)
        surprise = beliefs.surprise + weight * (unexplained(self._flows, residual) - beliefs.surprise)
        beyond_chance = np.maximum(surprise**2 - 9 * 2 * noise * weight / (2 - weight), 0.0)
        # Going by the recent flow, or each platoon would claim a ramp of its own.
        drift = (_RAMP_DOUBT * beliefs.arriving) ** 2 * seconds / 300
        doubt = self._flows.fed * (drift + beyond_chance)
        reach = self._reach(tuple(stations.tolist()))
        pull = np.linalg.solve((reach * doubt) @ reach.T + np.diag(noise[stations]), residual[stations])
        return beliefs._replace(surprise=surprise, extra=beliefs.extra + doubt * (pull @ reach))


def counting_variance(flow_vph: Floats, seconds: float) -> Floats:
    """Of a Poisson count over that time, read as a flow. Never less than that of one vehicle."""
    variance: Floats = np.maximum(flow_vph, 3600 / seconds) * 3600 / seconds
    return variance


def unexplained(flows: Flows, residual: Floats) -> Floats:
    """What is left of each station's residual after those of the stations just upstream. Zero elsewhere."""
    return np.nan_to_num(residual - flows.from_upstream(residual))
