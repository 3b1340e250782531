"""One area of a road network, simulated by any engine, as a model for the logical process."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from clients.model import Model
from clients.traffic.bottlenecks import BottleneckBeliefs, Bottlenecks
from clients.traffic.control_variate import SamplingError, follow_sampling_error
from clients.traffic.expectations import Expectations
from clients.traffic.ramps import RampBeliefs, Ramps
from clients.traffic.variables import Estimator, LinkVariables
from clients.traffic.wiring import Given, Wiring
from sim_core.area import Area
from sim_core.engines.base import Engine, Floats, Inputs, Tally
from sim_core.flows import Flows

WARM_UP_S = 600.0
"""An engine starts this much earlier, so that the roads have their queues and platoons when it counts."""

EngineFactory = Callable[[Area, float], Engine]
"""Makes an engine for an area and a start time."""


class LinkStates(NamedTuple):
    """What a model knows of its links, apart from where each vehicle is."""

    vehicles: Floats
    speed_kmh: Floats
    ramps: RampBeliefs
    bottlenecks: BottleneckBeliefs
    sampling_error: SamplingError


class AreaModel(Model):
    """Reads the flows that come from outside, and what the links that leave can take. Publishes the rest."""

    states: LinkStates
    _engine: Engine | None = None
    _observed: Mapping[str, float | tuple[float, float]]

    def __init__(
        self,
        area: Area,
        make_engine: EngineFactory,
        *,
        coupled: bool,
        guides: Mapping[str, float],
        opens_s: float | None,
    ) -> None:
        """The options are those of the document."""
        self.area = area
        self._opens_s = -np.inf if opens_s is None else opens_s
        self._make_engine = make_engine
        self._flows = flows = Flows(area.links, area.turns)
        self._wiring = wiring = Wiring(area, flows.fed, guides, coupled=coupled)
        self._estimator = Estimator(area)
        self._expectations = Expectations(flows, wiring, np.array([guides.get(link.id, 1) for link in area.links]))
        self._ramps = Ramps(area, flows)
        self._bottlenecks = Bottlenecks(area, flows, wiring.guided)
        # Far more than a link can take would only wait outside, and an absurd reading must not exhaust the memory.
        self._most_vph = np.minimum(2 * self._estimator.saturation_vph, [0.999 * law.max_vph for law in area.laws])
        self.inputs, self.initial = wiring.inputs, wiring.initial
        units = np.equal.outer(np.arange(len(area.links)), np.flatnonzero(wiring.uncertain)).astype(float)
        self._reach_squared = flows.steady(units) ** 2 if units.size else units

    def begin(self, start: float, end: float, known: Mapping[str, float]) -> None:
        """Warm up under the usual flows, then take the memory's densities wherever they are clearly different."""
        given, anything = self._wiring.given(known), np.full(len(self.area.links), np.inf)
        self.close()
        warm_up_s = min(max(start - self._opens_s, 1.0), WARM_UP_S)
        self._engine = engine = self._make_engine(self.area, start - warm_up_s)
        ramps = self._ramps.first_beliefs(given.usual_vph)
        inflow_vph = np.where(np.isnan(given.usual_vph), given.inflow_vph, given.usual_vph)
        self._advance_engine(start, inflow_vph, ramps, given.usual_vph, anything)
        tally = engine.observe()
        speed_kmh = self._estimator.estimate(tally, warm_up_s, anything).speed[0]
        sampling_error = SamplingError(np.zeros(len(speed_kmh)), tally.waiting.mean(axis=0))
        self.states = LinkStates(
            tally.vehicles.mean(axis=0), speed_kmh, ramps, self._bottlenecks.first_beliefs(), sampling_error
        )
        if np.isnan(given.density_vpkm).all():
            return
        # Behind a signal, no one moment is like the mean of an interval. So try the interval, and compare the means.
        warm = engine.snapshot()
        self._advance_engine(end, given.inflow_vph, ramps, given.usual_vph, anything)
        tried = engine.observe().vehicle_seconds.mean(axis=0) / (end - start)
        engine.restore(warm)
        missing = given.density_vpkm * self._estimator.length_km - tried
        clearly = np.abs(missing) > 2 * np.sqrt(np.maximum(tried / engine.replications, 0.25))
        self.populate(np.where(clearly, np.maximum(self.states.vehicles + missing, 0.0), np.nan), given.speed_kmh)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        """Set the state of the simulated links whose `vehicles` is not NaN."""
        chosen = self._wiring.simulated & ~np.isnan(vehicles)
        if self._engine and chosen.any():
            speed_kmh = np.where(chosen & ~np.isnan(speed_kmh), speed_kmh, self.states.speed_kmh)
            self._engine.populate(np.where(chosen, vehicles, np.nan), speed_kmh)
            vehicles = np.where(chosen, vehicles, self.states.vehicles)
            sampling_error = SamplingError(*(array * ~chosen for array in self.states.sampling_error))
            self.states = self.states._replace(vehicles=vehicles, speed_kmh=speed_kmh, sampling_error=sampling_error)

    def advance(self, start: float, end: float, inputs: Mapping[str, float]) -> None:
        assert self._engine is not None
        given, states, seconds = self._wiring.given(inputs), self.states, end - start
        # Where history guides, an inferred bottleneck eases as the station's outlook does.
        inferred_vph = np.fmax(states.bottlenecks.capacity_vph, given.outlook_vph)
        limit_vph = np.fmin(np.fmin(given.capacity_vph, given.intake_vph), inferred_vph)
        limit_vph = np.where(limit_vph < 0.999 * self._estimator.saturation_vph, limit_vph, np.inf)
        expected_vph = self._expectations.flow_vph(given, blocked=limit_vph < given.usual_vph)
        applied = self._advance_engine(end, given.inflow_vph, states.ramps, expected_vph, limit_vph)

        tally = self._engine.observe()
        estimates = self._estimator.estimate(tally, seconds, self._expectations.speed_kmh(given))
        sampling_error = self._follow_sampling_error(applied, tally, seconds)
        estimates.flow[0] = np.maximum(estimates.flow[0] - sampling_error.excess_vph, 0.0)
        estimates.flow[1] = np.sqrt(estimates.flow[1] ** 2 + self._doubt(given, seconds))
        self._observed = self._wiring.publish(estimates)
        ramps = self._ramps.drift(states.ramps, estimates.flow[0], expected_vph, seconds)
        self.states = LinkStates(
            tally.vehicles.mean(axis=0), estimates.speed[0], ramps, states.bottlenecks, sampling_error
        )
        if np.isnan([given.flow_vph, given.speed_kmh, given.density_vpkm]).all():
            self.states = self.states._replace(ramps=self._ramps.fade(ramps, expected_vph, seconds))
        else:
            self._assimilate(given, estimates, (start, end))

    def _advance_engine(
        self, end: float, inflow_vph: Floats, ramps: RampBeliefs, expected_vph: Floats, limit_vph: Floats
    ) -> Inputs:
        assert self._engine is not None
        joining_vph, leaving_share = self._ramps.flows(ramps, expected_vph, end - self._engine.time_s)
        inflow_vph = np.where(self._wiring.read, inflow_vph, joining_vph * self._flows.fed)
        inputs = Inputs(np.minimum(inflow_vph, self._most_vph), leaving_share, limit_vph)
        self._engine.advance(end, inputs)
        return inputs

    def _follow_sampling_error(self, applied: Inputs, tally: Tally, seconds: float) -> SamplingError:
        if not self._bottlenecks.uninterrupted[: self.area.simulated].any():
            return self.states.sampling_error
        metres, driven_s = tally.vehicle_metres.sum(axis=0), tally.vehicle_seconds.sum(axis=0)
        free = self._bottlenecks.uninterrupted & (3.6 * metres >= 0.75 * self._estimator.free_kmh * driven_s)
        return follow_sampling_error(
            self.states.sampling_error, self._flows, applied, tally, seconds, self._ramps.passage_s, free
        )

    def _doubt(self, given: Given, seconds: float) -> Floats:
        """The variance that each flow inherits from doubt about the level of the inputs."""
        counting_noise = given.inflow_vph * 3600 / seconds * self._wiring.boundary
        variance = np.fmax(given.inflow_spread_vph**2 - counting_noise, 0.0)
        return self._reach_squared @ variance[self._wiring.uncertain]

    def _assimilate(self, given: Given, simulated: LinkVariables, span: tuple[float, float]) -> None:
        """Let an interval's measurements correct the bottlenecks, the ramps and the vehicles on the road."""
        states, jammed = self.states, self._bottlenecks.jammed
        announced = (given.capacity_vph < self._estimator.saturation_vph).any()
        bottlenecks = (
            self._bottlenecks.first_beliefs()
            if announced
            else self._bottlenecks.infer(states.bottlenecks, simulated, given, span)
        )
        limited = np.isfinite(bottlenecks.capacity_vph) | np.isfinite(states.bottlenecks.capacity_vph)
        # In and below a jam, a count tells of capacity and not of demand.
        held = limited | jammed(given.speed_kmh) | jammed(simulated.speed[0])
        held |= self._flows.steady(limited.astype(float)) > 0.5
        demand_vph = np.where(held | self._wiring.guided, np.nan, given.flow_vph)
        ramps = self._ramps.correct(states.ramps, simulated.flow[0], demand_vph, span[1] - span[0])
        self.states = states._replace(ramps=ramps, bottlenecks=bottlenecks)
        implied = self._bottlenecks.density_vpkm(simulated, given)
        density_vpkm = np.where(np.isnan(given.density_vpkm), implied, given.density_vpkm)
        self.populate(density_vpkm * self._estimator.length_km, given.speed_kmh)

    def observe(self) -> Mapping[str, float | tuple[float, float]]:
        return self._observed

    def snapshot(self) -> Any:
        return (self._engine.snapshot(), self.states) if self._engine else None

    def restore(self, snapshot: Any) -> None:
        if snapshot and self._engine:
            state, self.states = snapshot
            self._engine.restore(state)

    def close(self) -> None:
        if self._engine:
            self._engine.close()
            self._engine = None
