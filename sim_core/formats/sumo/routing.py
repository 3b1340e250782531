"""Finds routes for the trips of a SUMO scenario, which give only their ends."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from sim_core.formats.sumo.roads import Movement, Roads
from sim_core.network.movements import reluctance_s
from sim_core.network.paths import Paths

Route = tuple[str, ...]

_MOMENTS = ((0.3, 0.049),) * 20 + ((1.5, 0.002),) * 10
"""Samples of ordinary moments and of rare jams: the spread of the logarithm of the time on each link at whose end
traffic has to stop, and the sample's weight."""


class Router:
    """SUMO sends a trip the way that is quickest as it sets off, which varies with the queues of the moment."""

    def __init__(self, roads: Roads) -> None:
        self._roads = roads
        self._time_s = np.array([3.6 * link.length_m / link.speed_kmh for link in roads.links.values()])
        self._paths = cache(self._paths_of)
        self.likely = cache(self._likely)

    def route(self, places: Sequence[Route], vehicle_class: str) -> Route | None:
        """The fastest route on empty roads that passes one of the links of each place in turn, if there is one."""
        route = places[0][:1]
        for number, place in enumerate(places[1:]):
            leg = self._paths(vehicle_class, 0).quickest(route[-1:] if number else places[0], place)
            if leg is None:
                return None
            route = (*route[:-1], *leg)
        return route or None

    def _likely(self, origin: str, destination: str, vehicle_class: str) -> list[tuple[Route, float]]:
        """The routes between two connected links that are the quickest at times, and how often, the likeliest first."""
        found: dict[Route, float] = defaultdict(float)
        for sample, (_, weight) in enumerate(_MOMENTS):
            found[self._paths(vehicle_class, sample).quickest((origin,), (destination,)) or ()] += weight
        return [(route, found[route] / sum(found.values())) for route in sorted(found, key=lambda route: -found[route])]

    def _paths_of(self, vehicle_class: str, sample: int) -> Paths:
        """Sample 0 is of empty roads."""
        roads, time_s = self._roads, self._time_s
        if not sample:
            turns = ((link, target) for link in roads.links for target in roads.onward(link, vehicle_class))
            return Paths(roads.links, time_s, {turn: _turn_s(roads.movements[turn[0]][turn[1]]) for turn in turns})
        stops = [any(way.is_lit or way.gives_way for way in roads.movements[link].values()) for link in roads.links]
        factors = np.random.default_rng(sample).lognormal(0, _MOMENTS[sample][0] * np.array(stops))
        return self._paths(vehicle_class, 0).at(time_s * factors, len(_MOMENTS))


def _turn_s(movement: Movement) -> float:
    if movement.speed_ms is None:
        return 0.0
    return movement.length_m / movement.speed_ms + reluctance_s(movement.direction, gives_way=movement.gives_way)
