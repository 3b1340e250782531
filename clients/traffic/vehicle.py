"""A simulator on board a vehicle, whose area moves with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from clients.traffic.area_model import AreaModel, EngineFactory
from clients.traffic.bottlenecks import BottleneckState
from clients.traffic.demand import DemandState
from clients.traffic.journey import Journey
from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.network import Network


class VehicleModel(AreaModel):
    """Hands over to a successor whenever other junctions come within reach."""

    def __init__(
        self, network: Network, journey: Journey, make_engine: EngineFactory, now: float = 0.0, **options: Any
    ) -> None:
        super().__init__(Area(network, journey.nodes_at(network, now)), make_engine, **options)
        self._journey = journey
        self._options = options
        self._predecessor: VehicleModel | None = None

    def successor(self, now: float) -> "VehicleModel | None":
        network = self.area.network
        if self._journey.nodes_at(network, now) == self.area.nodes:
            return None
        successor = VehicleModel(network, self._journey, self._make_engine, now, **self._options)
        successor._predecessor = self if self._engine else None
        successor.review = self.review
        return successor

    def begin(self, start: float, end: float, known: Mapping[str, float]) -> None:
        """New links start from the memory. Those that it still covers keep their vehicles, speed and corrections."""
        super().begin(start, end, known)
        old, self._predecessor = self._predecessor, None
        if old is None:
            return
        was = np.array([old.area.index.get(link.id, len(old.area.links)) for link in self.area.links])
        kept = was < old.area.simulated
        was = np.where(kept, was, 0)
        # Where either area reads a link's flow, it has no correction of what turns into that link.
        comparable = kept & old._flows.fed[was] & self._flows.fed

        def merge(before: tuple[Floats, ...], fresh: tuple[Floats, ...]) -> list[Floats]:
            return [np.where(comparable, a[was], b) for a, b in zip(before, fresh, strict=True)]

        capacity_vph, seen_s = merge(old.states.bottlenecks[:2], self.states.bottlenecks[:2])
        self.states = self.states._replace(
            demand=DemandState(*merge(old.states.demand, self.states.demand)),
            bottlenecks=BottleneckState(capacity_vph, seen_s, old.states.bottlenecks.watched_from_s),
        )
        self.populate(np.where(kept, old.states.vehicles[was], np.nan), old.states.speed_kmh[was])
