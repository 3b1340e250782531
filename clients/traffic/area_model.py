"""One area of a road network, simulated by any engine, as a model for the logical process."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from clients.model import Model
from clients.traffic.assimilation import Assimilation, Beliefs, Evidence
from clients.traffic.estimates import Estimator
from clients.traffic.wiring import Given, Wiring
from sim_core.area import Area
from sim_core.engines.base import Engine, Floats, Inputs
from sim_core.flows import Flows

WARM_UP_S = 600.0
"""An engine starts this much earlier, so that the roads have their queues and platoons when it counts."""

EngineFactory = Callable[[Area, float], Engine]
"""Makes an engine for an area and a start time."""


class LinkStates(NamedTuple):
    """What a model knows of its links, apart from where each vehicle is."""

    vehicles: Floats
    speed_kmh: Floats
    beliefs: Beliefs


class AreaModel(Model):
    """Reads the flows that come from outside, and what the links that leave can take. Publishes the rest."""

    states: LinkStates
    _engine: Engine | None = None
    _observed: Mapping[str, float | tuple[float, float]]

    def __init__(self, area: Area, make_engine: EngineFactory, *, coupled: bool = True) -> None:
        self.area = area
        self._make_engine = make_engine
        self._flows = Flows(area.links, area.turns)
        self._assimilation = Assimilation(area, self._flows)
        self._estimator = Estimator(area)
        self._wiring = wiring = Wiring(area, self._flows.fed, coupled=coupled)
        self.inputs, self.initial = wiring.inputs, wiring.initial
        units = np.equal.outer(np.arange(len(area.links)), np.flatnonzero(wiring.uncertain)).astype(float)
        self._reach_squared = self._flows.steady(units) ** 2 if units.size else units

    def begin(self, time: float, known: Mapping[str, float]) -> None:
        """Warm up under the usual flows, then take the memory's densities wherever they are clearly different."""
        given = self._wiring.given(known)
        self.close()
        self._engine = self._make_engine(self.area, time - WARM_UP_S)
        beliefs = self._assimilation.first_beliefs(given.usual_vph)
        inflow_vph = np.where(np.isnan(given.usual_vph), given.inflow_vph, given.usual_vph)
        self._engine.advance(time, self._engine_inputs(given._replace(inflow_vph=inflow_vph), beliefs))
        tally = self._engine.observe()
        own = self._estimator.estimate(tally, WARM_UP_S)
        self.states = LinkStates(tally.vehicles.mean(axis=0), own.speed[0], beliefs)
        vehicles = given.density_vpkm * self._estimator.length_km
        different = np.abs(vehicles - self.states.vehicles) > 2 * np.sqrt(np.maximum(vehicles, 1.0))
        self.populate(np.where(different, vehicles, np.nan), given.speed_kmh)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        """Set the state of the simulated links whose `vehicles` is not NaN."""
        chosen = self._wiring.simulated & ~np.isnan(vehicles)
        if self._engine and chosen.any():
            speed_kmh = np.where(chosen & ~np.isnan(speed_kmh), speed_kmh, self.states.speed_kmh)
            self._engine.populate(np.where(chosen, vehicles, np.nan), speed_kmh)
            self.states = LinkStates(np.where(chosen, vehicles, self.states.vehicles), speed_kmh, self.states.beliefs)

    def advance(self, start: float, end: float, inputs: Mapping[str, float]) -> None:
        assert self._engine is not None
        given, beliefs = self._wiring.given(inputs), self.states.beliefs
        self._engine.advance(end, self._engine_inputs(given, beliefs))
        tally = self._engine.observe()
        estimates = self._estimator.estimate(tally, end - start)
        estimates.flow[1] = np.sqrt(estimates.flow[1] ** 2 + self._doubt(given, end - start))
        self._observed = self._wiring.publish(estimates)
        simulated = Evidence(estimates.flow[0], estimates.speed[0])
        beliefs = self._assimilation.drift(beliefs, simulated.flow_vph, given.usual_vph, end - start)
        self.states = LinkStates(tally.vehicles.mean(axis=0), simulated.speed_kmh, beliefs)
        if not np.isnan([given.flow_vph, given.speed_kmh, given.density_vpkm]).all():
            self._assimilate(given, simulated, (start, end))

    def _engine_inputs(self, given: Given, beliefs: Beliefs) -> Inputs:
        saturation_vph = self._estimator.saturation_vph
        joining_vph, leaving_share = self._assimilation.ramps(beliefs, given.usual_vph)
        inflow_vph = np.where(self._wiring.read, given.inflow_vph, joining_vph * self._flows.fed)
        limit_vph = np.fmin(np.fmin(given.capacity_vph, given.intake_vph), beliefs.bottleneck_vph)
        # Far more than a link can take would only wait outside, and an absurd reading must not exhaust the memory.
        inflow_vph = np.minimum(inflow_vph, 2 * saturation_vph)
        return Inputs(inflow_vph, leaving_share, np.where(limit_vph < 0.999 * saturation_vph, limit_vph, np.inf))

    def _doubt(self, given: Given, seconds: float) -> Floats:
        """The variance that each flow inherits from doubt about the level of the inputs."""
        counting_noise = given.inflow_vph * 3600 / seconds * self._wiring.boundary
        variance = np.fmax(given.inflow_spread_vph**2 - counting_noise, 0.0)
        return self._reach_squared @ variance[self._wiring.uncertain]

    def _assimilate(self, given: Given, simulated: Evidence, span: tuple[float, float]) -> None:
        measured = Evidence(given.flow_vph, given.speed_kmh)
        announced = bool((given.capacity_vph < self._estimator.saturation_vph).any())
        beliefs = self._assimilation.correct(self.states.beliefs, simulated, measured, span, announced=announced)
        self.states = self.states._replace(beliefs=beliefs)
        self.populate(self._assimilation.vehicles(simulated, measured, given.density_vpkm), given.speed_kmh)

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
