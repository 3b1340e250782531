"""The traffic that wants to use an area: its entries, its on-ramps as flows, and its off-ramps as shares.

Where the usual flow rises from one link to the next, the difference joins there. Where it falls, that share leaves.
So whatever happens to the traffic upstream reaches the links downstream, less what turns off on the way.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from clients.traffic.counts import DETECTOR_ERROR, RECENT_S, counting_variance
from clients.traffic.wiring import Given, Wiring
from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.flows import Flows
from sim_core.network import Entry

_RAMP_VARIATION = 0.2
"""How far the flow of one ramp, entry or turn is from usual on a given day, as a share."""
_PERSISTENCE_S = 3600.0
"""How long a departure from the usual flow lasts."""


class DemandState(NamedTuple):
    """By link. The arrays are replaced and never changed, so this is a snapshot."""

    counted_s: Floats
    """For how long its station has counted demand, with older counts discounted."""
    excess_vph: Floats
    """By how much those counts exceeded what the usual flows would have given."""
    entering_vph: Floats
    """What has lately come in from outside. It stands in for the usual flow where there is none."""
    correction_vph: Floats
    """The flow that joins at its start beyond what is usual, which explains the excess."""


class Loading(NamedTuple):
    """The demand of one interval, as an engine takes it."""

    flows: Flows
    """With the shares of the time of day."""
    inflow_vph: Floats
    divert_share: Floats
    usual_vph: Floats
    """With no link left unknown."""

    def demand_vph(self) -> Floats:
        """What each link would carry if nothing held traffic up."""
        return self.flows.steady(self.inflow_vph, entering=1 - self.divert_share)


class Demand:
    def __init__(self, area: Area, flows: Flows, wiring: Wiring, *, sets_shares: bool) -> None:
        """Unless the engine `sets_shares`, a ramp's traffic is made up for at the start of each branch."""
        self._flows = flows
        self._wiring = wiring
        self._joining = {i: entry for i, entry in area.entries.items() if flows.fed[i]}
        alone = np.bincount(flows.targets, minlength=len(area.links)) == 1
        alone[list(area.entries)] = False
        # At a fork whose branches get no other traffic, their flows give the shares away.
        self._forks = (np.bincount(flows.sources, ~alone[flows.targets])[flows.sources] == 0) & sets_shares
        self._continuing = np.bincount(flows.sources, flows.shares)[flows.sources]

    def expect(self, given: Given, start_s: float, end_s: float, growth: float = 1.0) -> Given:
        """`growth` multiplies the usual flows, and the entries that neither a sensor nor a peer tells of."""
        usual_vph = given.usual_vph
        if self._wiring.mapped:
            added_vph = np.fmax(usual_vph, 0.0)
            added_vph[list(self._joining)] = [_mean_vph(entry, start_s, end_s) for entry in self._joining.values()]
            usual_vph = self._flows.steady(added_vph)
        untold = (given.inflow_vph == given.usual_vph) & np.isnan(given.flow_vph)
        return given._replace(inflow_vph=given.inflow_vph * np.where(untold, growth, 1), usual_vph=growth * usual_vph)

    def first_state(self, given: Given) -> DemandState:
        nothing = np.zeros(len(given.inflow_vph))
        return DemandState(nothing, nothing, np.nan_to_num(given.inflow_vph), nothing)

    def load(self, state: DemandState, given: Given) -> Loading:
        flows, usual_vph = self._flows, given.usual_vph
        if np.isnan(usual_vph).any():
            usual_vph = flows.steady(state.entering_vph, usual_vph)
        flows = self._fitted(usual_vph)
        wanted_vph = usual_vph
        if state.correction_vph.any():
            wanted_vph = np.maximum(usual_vph + flows.steady(state.correction_vph), 0.0)
            flows = self._fitted(wanted_vph)
        arriving_vph = flows.onward(wanted_vph)
        # Flows that differ by a rounding error have no ramp between them.
        net_vph = np.where(flows.fed & (np.abs(wanted_vph - arriving_vph) >= 1), wanted_vph - arriving_vph, 0.0)
        inflow_vph = np.where(self._wiring.read, given.inflow_vph + state.correction_vph, net_vph)
        divert_share = np.maximum(-net_vph, 0.0) / np.maximum(arriving_vph, 1.0)
        return Loading(flows, np.maximum(inflow_vph, 0.0), divert_share, usual_vph)

    def _fitted(self, flow_vph: Floats) -> Flows:
        flows = self._flows
        if not self._forks.any():
            return flows
        branches_vph = np.bincount(flows.sources, flow_vph[flows.targets])[flows.sources]
        shares = self._continuing * flow_vph[flows.targets] / np.maximum(branches_vph, 1.0)
        differs = np.bincount(flows.sources, np.abs(shares - flows.shares) * branches_vph >= 1)[flows.sources] > 0
        changed = self._forks & differs
        return flows.under(np.where(changed, shares, flows.shares)) if changed.any() else flows

    def age(self, state: DemandState, given: Given, seconds: float) -> DemandState:
        """The state after an interval, before its counts are taken in."""
        if not (state.excess_vph.any() or state.correction_vph.any()):
            return state
        lasting = np.where(np.isnan(given.usual_vph), 1.0, np.exp(-seconds / _PERSISTENCE_S))
        # An excess that is still being counted follows its counts. If it faded too, it would stay short of them.
        excess_vph = state.excess_vph * np.where(np.isnan(given.flow_vph), lasting, 1.0)
        return state._replace(excess_vph=excess_vph, correction_vph=state.correction_vph * lasting)

    def correct(
        self, state: DemandState, loading: Loading, uncorrected_vph: Floats, counted_vph: Floats, seconds: float
    ) -> DemandState:
        """Share out what the stations count beyond the simulation among the ramps and turns that lead to them."""
        flows, read, counted = loading.flows, self._wiring.read, ~np.isnan(counted_vph)
        counted_s = np.where(counted, state.counted_s * np.exp(-seconds / RECENT_S) + seconds, state.counted_s)
        weight = seconds * counted / np.maximum(counted_s, seconds)
        excess_vph = np.nan_to_num(counted_vph - uncorrected_vph)
        excess_vph = state.excess_vph + weight * (excess_vph - state.excess_vph)
        inflow_weight = np.where(counted, weight, 1 - np.exp(-seconds / RECENT_S))
        entering_vph = state.entering_vph + read * inflow_weight * (
            loading.inflow_vph - state.correction_vph - state.entering_vph
        )
        stations = np.flatnonzero((counted_s > 0) & flows.fed)
        if not stations.size:
            return state._replace(counted_s=counted_s, excess_vph=excess_vph, entering_vph=entering_vph)

        level_vph = np.fmax(loading.usual_vph, loading.usual_vph + excess_vph)
        ramp_vph = np.abs(loading.usual_vph - flows.onward(loading.usual_vph))
        unknown = flows.fed | (read & ~self._wiring.boundary & (counted_s == 0))
        noise = counting_variance(level_vph[stations], counted_s[stations])
        evidence = flows.reach(stations), excess_vph[stations], noise
        # On a day whose counts scatter no more than chance makes them, there is nothing to explain (James and Stein).
        unusual = 1 - len(stations) / max((excess_vph[stations] ** 2 / noise).sum(), len(stations))
        joining = unusual * unknown * ((_RAMP_VARIATION * ramp_vph) ** 2 + (DETECTOR_ERROR * level_vph) ** 2)
        turning = unusual * (_RAMP_VARIATION * level_vph) ** 2
        # A ramp that seems far from usual is allowed to be, so one large change is not smeared over its neighbours.
        first_vph = flows.explain(*evidence, joining, turning)
        correction_vph = flows.explain(*evidence, joining + unknown * first_vph**2, turning)
        return DemandState(counted_s, excess_vph, entering_vph, correction_vph)


def _mean_vph(entry: Entry, start_s: float, end_s: float) -> float:
    edges = [start_s, *(time for time, _ in entry.flow_vph if start_s < time < end_s), end_s]
    return sum(entry.rate_vph(a) * (b - a) for a, b in pairwise(edges)) / (end_s - start_s)
