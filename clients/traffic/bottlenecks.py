"""Infers an unannounced incident from the detectors, and the jam that it has caused so far."""

from typing import NamedTuple

import numpy as np

from clients.traffic.ramps import counting_variance, unexplained
from clients.traffic.variables import LinkVariables
from clients.traffic.wiring import Given, Mask
from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.flows import Flows
from sim_core.network import JAMMED_SHARE

_COLLAPSE = 0.3
"""The loss of this share of the flow is a blockage, not a ramp."""
_BEYOND_THE_RUSH = 0.5
"""Jams that recur cost a good part of the usual flow, but leave more than this share."""
_RECOVERY = 1.25
_UNCONFIRMED_S = 600.0
"""How long a blockage is believed in before its jam shows at a station upstream."""


class BottleneckBeliefs(NamedTuple):
    """By link. The arrays are replaced and never changed, so this is a snapshot."""

    capacity_vph: Floats
    """The most that the link lets in, or inf."""
    trusted_until_s: Floats
    """A measurement that ends after this must confirm it."""


class Bottlenecks:
    """Only roads that nothing interrupts are judged: at a signal or a give-way line, slow traffic is no news."""

    def __init__(self, area: Area, flows: Flows, guided: Mask) -> None:
        self._flows = flows
        self._guided = guided
        self._free_kmh = np.array([link.speed_kmh for link in area.links])
        self.uninterrupted = np.array(
            [
                area.network.node[link.target].signal is None
                and not any(turn.yields_to for turn in area.network.turns_from[link.id])
                for link in area.links
            ]
        )
        self._open_road = flows.onward(1.0 * ~self.uninterrupted) < 0.1

    def first_beliefs(self) -> BottleneckBeliefs:
        return BottleneckBeliefs(np.full(len(self._free_kmh), np.inf), np.zeros(len(self._free_kmh)))

    def jammed(self, speed_kmh: Floats) -> Mask:
        jammed: Mask = self.uninterrupted & (speed_kmh < JAMMED_SHARE * self._free_kmh)
        return jammed

    def infer(
        self, beliefs: BottleneckBeliefs, simulated: LinkVariables, given: Given, span: tuple[float, float]
    ) -> BottleneckBeliefs:
        """A station at the head of a jam counts the bottleneck's capacity. So does one whose flow has collapsed."""
        start, end = span
        flow, was = given.flow_vph, np.isfinite(beliefs.capacity_vph)
        # A station that has gone silent, or is no longer trusted, cannot vouch for its bottleneck for ever.
        unheard = np.isnan(flow) & (end <= beliefs.trusted_until_s + _UNCONFIRMED_S)
        lingering_vph, stations = np.where(unheard, beliefs.capacity_vph, np.inf), self._flows.fed & ~np.isnan(flow)
        if not stations.any():
            return beliefs._replace(capacity_vph=lingering_vph)
        jammed = self.jammed(given.speed_kmh)
        jam_upstream = self._flows.from_upstream(np.where(np.isnan(given.speed_kmh), np.nan, jammed)) > 0.5
        # Where history guides, its outlooks already hold the jams that recur, and the odd undercount.
        low = np.where(np.isnan(flow), np.nan, flow < _BEYOND_THE_RUSH * given.usual_vph)
        head = jam_upstream & ~jammed & (~self._guided | ((low == 1) & (self._flows.from_upstream(low) > 0.5)))
        loss = -unexplained(self._flows, flow - simulated.flow[0])
        beyond_chance = 3 * np.sqrt(counting_variance(simulated.flow[0], end - start))
        collapsed = self._open_road & ~self._guided & ~jammed & ~np.isnan(given.usual_vph)
        collapsed &= loss > np.maximum(_COLLAPSE * simulated.flow[0], beyond_chance)
        unconfirmed = was & (end <= beliefs.trusted_until_s) & (flow < _RECOVERY * beliefs.capacity_vph)
        found = stations & (head | collapsed | unconfirmed)
        capacity = np.where(was & (flow < _RECOVERY * beliefs.capacity_vph), (flow + beliefs.capacity_vph) / 2, flow)
        until = np.where(head, end, np.where(was, beliefs.trusted_until_s, end + _UNCONFIRMED_S))
        return BottleneckBeliefs(
            np.where(found, capacity, lingering_vph), np.where(found, until, beliefs.trusted_until_s)
        )

    def density_vpkm(self, simulated: LinkVariables, given: Given) -> Floats:
        """The density that flow and speed imply, where the simulation has the speed badly wrong. Else NaN."""
        wrong = self.uninterrupted & (np.abs(given.speed_kmh - simulated.speed[0]) > 0.25 * self._free_kmh)
        carried = np.where(np.isnan(given.flow_vph), simulated.flow[0], given.flow_vph)
        return np.where(wrong & (given.speed_kmh > 0), carried / np.maximum(given.speed_kmh, 1e-3), np.nan)
