"""One area of a road network, simulated by any engine, as a model for the logical process."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clients.model import Model
from clients.observations import Observations
from clients.traffic.area_controls import AreaControls
from clients.traffic.blockages import Comparison
from clients.traffic.bottlenecks import Bottlenecks, BottleneckState
from clients.traffic.control_variate import SamplingError, follow_sampling_error, rerouted
from clients.traffic.costs import costs, free_ms, places
from clients.traffic.counts import counting_variance
from clients.traffic.demand import Demand, DemandState, Loading
from clients.traffic.effects import Effects, trace_effects
from clients.traffic.growth import GROWTH, GrowthReview
from clients.traffic.variables import Estimator, LinkVariables
from clients.traffic.wiring import Given, Mask, Wiring
from sim_core.area import Area
from sim_core.controller import Recent
from sim_core.engines.base import Controls, Engine, Floats, Inputs, Tally

WARM_UP_S = 600.0
"""An engine starts this much earlier, so that the roads have their queues and platoons when it counts."""

EngineFactory = Callable[[Area, float], Engine]
"""Makes an engine for an area and a start time."""


class LinkStates(NamedTuple):
    """What a model knows of its links, apart from where each vehicle is."""

    vehicles: Floats
    speed_kmh: Floats
    demand: DemandState
    bottlenecks: BottleneckState
    sampling_error: SamplingError
    effects: Effects


class AreaModel(Model):
    """Reads the flows that come from outside, and what the links that leave can take. Publishes the rest."""

    resting = dict.fromkeys((f"{quantity}:" for quantity in Effects._fields), 0.0)
    states: LinkStates
    _engine: Engine | None = None
    _demand: Demand
    _observed: Observations

    def __init__(self, area: Area, make_engine: EngineFactory, *, coupled: bool, opens_s: float | None) -> None:
        """The options are those of the document."""
        self.area = area
        self._opens_s = -np.inf if opens_s is None else opens_s
        self._make_engine = make_engine
        self._wiring = wiring = Wiring(area, coupled=coupled, mapped=opens_s is not None)
        self._flows = flows = wiring.flows
        self._estimator = Estimator(area)
        self._bottlenecks = Bottlenecks(area)
        self._predictable = self._bottlenecks.uninterrupted & ~rerouted(area)
        # Far more than a link can take would only wait outside, and an absurd reading must not exhaust the memory.
        self._most_vph = np.minimum(2 * self._estimator.saturation_vph, [0.999 * law.max_vph for law in area.laws])
        self._controls = controls = AreaControls(area, coupled=coupled)
        self.inputs, self.initial = wiring.inputs | controls.inputs, wiring.initial | controls.initial
        self.places, self._free_ms = places(area), free_ms(area.links)
        self.review = GrowthReview(area, self._opens_s + WARM_UP_S)
        units = np.equal.outer(np.arange(len(area.links)), np.flatnonzero(wiring.uncertain)).astype(float)
        self._reach_squared = flows.steady(units) ** 2

    def begin(self, start: float, end: float, known: Mapping[str, float]) -> None:
        """Warm up under the usual flows, then take the memory's densities wherever they are clearly different."""
        anything = np.full(len(self.area.links), np.inf)
        self.close()
        warm_up_s = min(max(start - self._opens_s, 1.0), WARM_UP_S)
        self._engine = engine = self._make_engine(self.area, start - warm_up_s)
        self._demand = Demand(self.area, self._flows, self._wiring, sets_shares="shares" in engine.obeys)
        given = self._demand.expect(self._wiring.given(known), start, end)
        demand = self._demand.first_state(given)
        usual = given._replace(inflow_vph=np.where(np.isnan(given.usual_vph), given.inflow_vph, given.usual_vph))
        controller = self._controls.controller
        controller.recent = Recent(*np.zeros((2, len(anything))))
        tally = self._controls.advance(engine, start, self._inputs(self._demand.load(demand, usual), anything), known)
        self.states = LinkStates(
            tally.vehicles.mean(axis=0),
            self._estimator.estimate(tally, warm_up_s, usual.inflow_vph).speed[0],
            demand,
            self._bottlenecks.first_state(start),
            SamplingError(np.zeros(len(anything)), tally.waiting.mean(axis=0)),
            Effects.none(len(anything)),
        )
        if np.isnan(given.density_vpkm).all():
            return
        # Behind a signal, no one moment is like the mean of an interval. So try the interval, and compare the means.
        warm = self.snapshot()
        trial = self._controls.advance(engine, end, self._inputs(self._demand.load(demand, given), anything), known)
        tried = trial.vehicle_seconds.mean(axis=0) / (end - start)
        self.restore(warm)
        missing = given.density_vpkm * self._estimator.length_km - tried
        clearly = missing**2 > np.maximum(tried, 1.0)  # More than a standard deviation of a Poisson count.
        self.populate(np.where(clearly, np.maximum(self.states.vehicles + missing, 0.0), np.nan), given.speed_kmh)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        """Set the state of the simulated links whose `vehicles` is not NaN."""
        chosen = self._wiring.simulated & ~np.isnan(vehicles)
        if self._engine and chosen.any():
            speed_kmh = np.where(chosen & ~np.isnan(speed_kmh), speed_kmh, self.states.speed_kmh)
            self._engine.populate(np.where(chosen, vehicles, np.nan), speed_kmh)
            vehicles = np.where(chosen, vehicles, self.states.vehicles)
            error = SamplingError(*(array * ~chosen for array in self.states.sampling_error))
            self.states = self.states._replace(vehicles=vehicles, speed_kmh=speed_kmh, sampling_error=error)

    def advance(self, start: float, end: float, inputs: Mapping[str, float]) -> None:
        assert self._engine is not None
        given = self._demand.expect(self._wiring.given(inputs), start, end, inputs.get(GROWTH, 1.0))
        states, seconds, others = self.states, end - start, self._wiring.others(inputs)
        loading = self._demand.load(states.demand, given)
        limit_vph = np.fmin(np.fmin(given.capacity_vph, given.intake_vph), states.bottlenecks.capacity_vph)
        applied = self._inputs(loading, np.where(self._restricts(limit_vph), limit_vph, np.inf))
        tally = self._controls.advance(self._engine, end, applied, others)
        self._costs = {name: hours.astype(np.float32) for name, hours in costs(tally, seconds, self._free_ms).items()}
        controlled = self._controls.causes(others, start, end)

        variables = self._estimator.estimate(tally, seconds, applied.inflow_vph, states.sampling_error.waiting)
        error = self._follow_sampling_error(loading, applied, tally, controlled, variables, seconds)
        variables.flow[0] = np.maximum(variables.flow[0] - error.excess_vph, 0.0)
        variables.flow[1] = np.sqrt(variables.flow[1] ** 2 + self._inherited_variance(given, seconds))
        effects = self._trace_effects(loading, given, controlled, variables, seconds)
        self._observed = self._wiring.publish(
            variables, effects._asdict(), self._controls.published, self._engine.replications
        )
        demand = self._demand.age(states.demand, given, seconds)
        # A view would keep all the variables alive in the checkpoint.
        vehicles, speed_kmh = tally.vehicles.mean(axis=0), variables.speed[0].copy()
        self.states = LinkStates(vehicles, speed_kmh, demand, states.bottlenecks, error, effects)
        if not np.isnan([given.flow_vph, given.speed_kmh, given.density_vpkm]).all():
            self._assimilate(loading, given, variables, start, end)

    def _restricts(self, limit_vph: Floats) -> Mask:
        """A limit that differs from the link's own capacity by a rounding error is none."""
        restricts: Mask = limit_vph < self._estimator.saturation_vph - 1
        return restricts

    def _inputs(self, loading: Loading, limit_vph: Floats) -> Inputs:
        inputs = Inputs(np.minimum(loading.inflow_vph, self._most_vph), loading.divert_share, limit_vph)
        return inputs.under(Controls(shares=loading.flows.changes()))

    def _follow_sampling_error(
        self,
        loading: Loading,
        applied: Inputs,
        tally: Tally,
        controlled: Mask,
        variables: LinkVariables,
        seconds: float,
    ) -> SamplingError:
        before, free = self.states.sampling_error, self._predictable & ~controlled
        if not free[: self.area.simulated].any():
            return SamplingError(np.zeros(len(free)), tally.waiting.mean(axis=0))
        free &= ~self._bottlenecks.jammed(variables.speed[0])
        passage_s = self._estimator.passage_s
        return follow_sampling_error(before, loading.flows, applied, tally, seconds, passage_s, free)

    def _inherited_variance(self, given: Given, seconds: float) -> Floats:
        """What each flow inherits from the uncertain level of the flows that are read."""
        counting_noise = given.inflow_vph * 3600 / seconds * self._wiring.boundary
        variance = np.fmax(given.inflow_spread_vph**2 - counting_noise, 0.0)
        inherited: Floats = self._reach_squared @ variance[self._wiring.uncertain]
        return inherited

    def _trace_effects(
        self, loading: Loading, given: Given, controlled: Mask, variables: LinkVariables, seconds: float
    ) -> Effects:
        causes = self._restricts(given.capacity_vph)
        if causes.any():
            demand_vph = loading.demand_vph()
            causes &= given.capacity_vph < demand_vph + np.sqrt(counting_variance(demand_vph, seconds))
        half_full = 2 * variables.density[0] * self._estimator.length_km > self._estimator.storage
        congested = self._bottlenecks.jammed(variables.speed[0]) | half_full
        return trace_effects(self.states.effects, loading, given, causes | controlled, congested)

    def _assimilate(self, loading: Loading, given: Given, simulated: LinkVariables, start: float, end: float) -> None:
        """Let an interval's measurements correct the bottlenecks, the demand and the vehicles on the road."""
        states, flows, jammed = self.states, loading.flows, self._bottlenecks.jammed
        # What a stated event explains needs no other cause.
        counted_vph = np.where(states.effects.effect > 0, np.nan, given.flow_vph)
        uncorrected_vph = simulated.flow[0] - flows.steady(states.demand.correction_vph)
        inside = [np.where(flows.fed, counted_vph, np.nan), given.speed_kmh, given.density_vpkm]
        if not np.isfinite([*inside, states.bottlenecks.capacity_vph]).any():  # Entries alone tell only of demand.
            corrected = self._demand.correct(states.demand, loading, uncorrected_vph, counted_vph, end - start)
            self.states = states._replace(demand=corrected)
            return
        latest = Comparison(
            start, end, counted_vph, simulated.flow[0], simulated.speed[0], uncorrected_vph, states.demand
        )
        bottlenecks, demand = self._bottlenecks.infer(states.bottlenecks, loading, given, latest)
        if demand is None:
            # In a jam and at its head, a count tells of capacity and not of demand.
            limited = np.isfinite(bottlenecks.capacity_vph) | np.isfinite(states.bottlenecks.capacity_vph)
            held = flows.fed & (limited | jammed(given.speed_kmh) | jammed(simulated.speed[0]))
            if held.any():
                missed_vph = np.where(held, counted_vph - simulated.flow[0], np.nan)
                counted_vph = np.where(held, np.nan, counted_vph - flows.from_upstream(missed_vph))
            demand = self._demand.correct(states.demand, loading, uncorrected_vph, counted_vph, end - start)
        self.states = states._replace(demand=demand, bottlenecks=bottlenecks)
        density_vpkm, speed_kmh = self._bottlenecks.jam(flows, simulated, given)
        density_vpkm = np.where(np.isnan(given.density_vpkm), density_vpkm, given.density_vpkm)
        self.populate(density_vpkm * self._estimator.length_km, speed_kmh)

    def observe(self) -> Observations:
        return self._observed

    def heeds(self, variable: str) -> bool:
        return self._controls.heeds(variable)

    def costs(self) -> Mapping[str, NDArray[np.float32]]:
        """In single precision, since they are kept for every interval and replication."""
        return self._costs

    def snapshot(self) -> Any:
        if not self._engine:
            return None
        return self._engine.snapshot(), self.states, self._controls.controller.recent

    def restore(self, snapshot: Any) -> None:
        if snapshot and self._engine:
            state, self.states, self._controls.controller.recent = snapshot
            self._engine.restore(state)

    def close(self) -> None:
        if self._engine:
            self._engine.close()
            self._engine = None
