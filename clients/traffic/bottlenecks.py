"""Infers from the detectors a bottleneck that nobody announced, and the jam that it has caused so far."""

from typing import NamedTuple

import numpy as np

from clients.traffic.blockages import BLOCKED_SHARE, Comparison, find_blockage, fit_loss
from clients.traffic.counts import BEYOND_CHANCE, PERIOD_S, RECENT_S, detector_variance
from clients.traffic.demand import DemandState, Loading
from clients.traffic.variables import LinkVariables
from clients.traffic.wiring import Given, Mask
from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.flows import Flows
from sim_core.network import JAMMED_SHARE


class BottleneckState(NamedTuple):
    """The arrays are replaced and never changed, so this is a snapshot."""

    capacity_vph: Floats
    """The most that each link lets in, or inf."""
    seen_s: Floats
    """When a count last bore that out."""
    watched_from_s: float
    """Until then, counts that disagree show a wrong demand and not a blockage."""
    recent: tuple[Comparison, ...] = ()
    """The latest intervals in a row, since the last blockage was found."""


class Bottlenecks:
    """Speeds are judged only on roads that nothing interrupts: at a signal or a give-way line, slow is no news."""

    def __init__(self, area: Area) -> None:
        self._free_kmh = np.array([link.speed_kmh for link in area.links])
        self._jam_vpkm = np.array([1000 * link.storage / link.length_m for link in area.links])
        saturation_vph = np.array([link.saturation_vph for link in area.links])
        self._wave_kmh = saturation_vph / np.maximum(self._jam_vpkm - saturation_vph / self._free_kmh, 1.0)
        self._leaving = np.arange(len(area.links)) >= area.simulated
        self.uninterrupted = np.array(
            [
                area.network.node[link.target].signal is None
                and not any(turn.yields_to for turn in area.network.turns_from[link.id])
                for link in area.links
            ]
        )

    def first_state(self, start_s: float) -> BottleneckState:
        links = len(self._free_kmh)
        return BottleneckState(np.full(links, np.inf), np.zeros(links), start_s + PERIOD_S)

    def jammed(self, speed_kmh: Floats) -> Mask:
        jammed: Mask = self.uninterrupted & (speed_kmh < JAMMED_SHARE * self._free_kmh)
        return jammed

    def infer(
        self, state: BottleneckState, loading: Loading, given: Given, latest: Comparison
    ) -> tuple[BottleneckState, DemandState | None]:
        """Also returns the demand as it was before a blockage that is found only now, and that has misled it."""
        state = self._follow(state, loading, given, latest)
        if latest.start_s < state.watched_from_s:
            return state, None
        # In and beyond a jam, the jam is cause enough for a low count.
        known = np.isfinite(state.capacity_vph) | self.jammed(given.speed_kmh) | self.jammed(latest.simulated_kmh)
        explained = loading.flows.steady(known.astype(float)) > 0.5
        latest = latest._replace(counted_vph=np.where(explained, np.nan, latest.counted_vph))
        earlier = state.recent if state.recent and state.recent[-1].end_s == latest.start_s else ()
        recent = (*(old for old in earlier if old.start_s >= latest.end_s - RECENT_S), latest)
        demand_vph = np.where(loading.flows.fed & ~explained, given.usual_vph, np.nan)
        if not (found := find_blockage(loading.flows, recent, demand_vph)):
            return state._replace(recent=recent), None
        here = np.arange(len(demand_vph)) == found.link
        capacity_vph = np.where(here, found.capacity_vph, state.capacity_vph)
        seen_s = np.where(here, latest.end_s, state.seen_s)
        return state._replace(capacity_vph=capacity_vph, seen_s=seen_s, recent=()), found.onset.demand

    def _follow(self, state: BottleneckState, loading: Loading, given: Given, latest: Comparison) -> BottleneckState:
        """A station at the head of a jam counts a capacity. A blockage lasts while the next stations bear it out."""
        flows, was = loading.flows, np.isfinite(state.capacity_vph)
        counted = flows.fed & ~np.isnan(latest.counted_vph)
        heads = counted & self._heads(flows, given.speed_kmh, open_ended=latest.start_s >= state.watched_from_s)
        if not (heads | was).any():
            return state
        first_met = flows.under(flows.shares * ~counted[flows.sources]).reach(np.flatnonzero(counted))
        variance = detector_variance(latest.simulated_vph, latest.end_s - latest.start_s)
        loss_vph, error_vph = fit_loss(
            first_met, (latest.simulated_vph - latest.counted_vph)[counted], variance[counted]
        )
        passing_vph = np.maximum(latest.simulated_vph - loss_vph, 0.0)
        alike = np.abs(passing_vph - state.capacity_vph) < BEYOND_CHANCE * error_vph
        passing_vph = np.where(alike, (passing_vph + state.capacity_vph) / 2, passing_vph)
        heard = np.isfinite(error_vph)
        seen = heads | (was & heard & (passing_vph < BLOCKED_SHARE * loading.demand_vph()))
        # A station that does not see the queue shows that the missing traffic has gone elsewhere.
        unhindered = latest.counted_vph - latest.simulated_vph > BEYOND_CHANCE * np.sqrt(variance)
        unhindered |= (
            ~self.jammed(given.speed_kmh) & self.jammed(latest.simulated_kmh / JAMMED_SHARE) & (given.speed_kmh > 0)
        )
        refuted = seen & (flows.from_upstream(np.where(np.isnan(latest.counted_vph), np.nan, unhindered)) > 0)
        if refuted.any():
            seen, state = seen & ~refuted, state._replace(watched_from_s=latest.end_s + RECENT_S)
        # A station that has gone silent, or is no longer trusted, cannot vouch for its bottleneck for ever.
        lingering = ~heard & (latest.end_s <= state.seen_s + RECENT_S)
        capacity_vph = np.where(seen, passing_vph, np.where(lingering, state.capacity_vph, np.inf))
        return state._replace(capacity_vph=capacity_vph, seen_s=np.where(seen, latest.end_s, state.seen_s))

    def _heads(self, flows: Flows, speed_kmh: Floats, *, open_ended: bool) -> Mask:
        """The stations that flow just beyond a jam. If `open_ended`, also the last of the road, if it is jammed."""
        jammed, unmeasured = self.jammed(speed_kmh), np.isnan(speed_kmh)
        if not jammed.any():
            return jammed
        jam_upstream = flows.from_upstream(np.where(unmeasured, np.nan, jammed)) > 0.5
        last = flows.from_downstream(np.where(unmeasured & ~self._leaving, np.nan, 1.0)) == 0
        heads: Mask = np.where(jammed, last & ~self._leaving & open_ended, jam_upstream)
        return heads

    def jam(self, flows: Flows, simulated: LinkVariables, given: Given) -> tuple[Floats, Floats]:
        """The density and speed of links that the stations and the simulation disagree on being jammed. Else NaN."""
        speed_kmh, unmeasured = given.speed_kmh, np.isnan(given.speed_kmh)
        if (jammed := self.jammed(speed_kmh)).any():
            at_stations = np.where(unmeasured, np.nan, jammed)
            ahead = flows.from_downstream(at_stations)
            between = unmeasured & (flows.from_upstream(at_stations) > 0.5) & (ahead > 0.5)
            ahead_kmh = flows.from_downstream(at_stations * speed_kmh) / np.maximum(ahead, 0.5)
            speed_kmh = np.where(between, ahead_kmh, speed_kmh)
        wrong = (speed_kmh > 0) & (self.jammed(speed_kmh) != self.jammed(simulated.speed[0]))
        carried_vph = np.where(np.isnan(given.flow_vph), simulated.flow[0], given.flow_vph)
        density_vpkm = carried_vph / np.where(wrong, speed_kmh, np.nan)
        # Drivers in an engine queue more tightly than real ones, so with no more vehicles the jam would shrink.
        queued_vpkm = self._jam_vpkm - carried_vph / self._wave_kmh
        density_vpkm = np.where(self.jammed(speed_kmh), np.maximum(density_vpkm, queued_vpkm), density_vpkm)
        return density_vpkm, np.where(wrong, carried_vph / np.maximum(density_vpkm, 1e-9), speed_kmh)
