"""What a map alone says about traffic: where it comes in and goes out, and which roads it prefers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sim_core.network import Link, Network

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]
Place = str | tuple[str, str]
"""What can be counted: a link, or the turn from one link into another."""

_LANE_VPH = {
    "motorway": 900.0,
    "trunk": 600.0,
    "primary": 400.0,
    "secondary": 300.0,
    "tertiary": 200.0,
    "connector": 100.0,
    "unclassified": 60.0,
    "residential": 30.0,
    "living_street": 10.0,
    "service": 10.0,
}
"""The order of a lane's flow in a busy hour. Only where nothing is counted do they decide."""
_CLASS_FROM_KMH = ((95, "motorway"), (75, "trunk"), (55, "primary"), (45, "tertiary"), (0, "residential"))
_FRONTAGE_VPH_PER_KM = 8.0
"""Trips that start, and that end, along one side of a street. They are few, so that a count which the roads before
it can explain is explained by them."""
_TURN_S = {"straight": 0.0, "right": 4.0, "left": 8.0, "back": 30.0}
_SIDE_STREET_DELAY = 0.3
"""Drivers take a side street to be this much slower than its limit says."""


def road_class(link: Link) -> str:
    """As the network states it, else from the speed limit."""
    stated = link.road_class.removesuffix("_link")
    return stated if stated in _LANE_VPH else next(name for kmh, name in _CLASS_FROM_KMH if link.speed_kmh >= kmh)


@dataclass(frozen=True)
class Roads:
    """A network as arrays, which follow the order of its links and of its turns."""

    network: Network

    @cached_property
    def index(self) -> dict[Place, int]:
        """The links, and after them the turns."""
        places: list[Place] = [*self.network.link, *((turn.source, turn.target) for turn in self.network.turns)]
        return {place: i for i, place in enumerate(places)}

    @property
    def size(self) -> int:
        return len(self.network.links)

    @cached_property
    def sources(self) -> Indexes:
        return np.array([self.index[turn.source] for turn in self.network.turns], np.intp)

    @cached_property
    def targets(self) -> Indexes:
        return np.array([self.index[turn.target] for turn in self.network.turns], np.intp)

    @cached_property
    def _onward(self) -> NDArray[np.bool_]:
        """The turns that do not just lead back to where the link began."""
        link = self.network.link
        return np.array([link[t.target].target != link[t.source].source for t in self.network.turns], bool)

    @cached_property
    def ways_in(self) -> NDArray[np.bool_]:
        return ~np.isin(np.arange(self.size), self.targets[self._onward])

    @cached_property
    def ways_out(self) -> NDArray[np.bool_]:
        return ~np.isin(np.arange(self.size), self.sources[self._onward])

    @cached_property
    def length_m(self) -> Floats:
        return np.array([link.length_m for link in self.network.links])

    @cached_property
    def typical_vph(self) -> Floats:
        """A slip road carries about half of what a lane of its main road does."""
        links = self.network.links
        return np.array([_LANE_VPH[road_class(k)] * k.lanes / (1 + k.road_class.endswith("_link")) for k in links])

    @cached_property
    def frontage_vph(self) -> Floats:
        """The trips that typically start along each link. Nobody lives on a motorway or a roundabout."""
        lived_on = [road_class(link) != "motorway" and not link.roundabout for link in self.network.links]
        return np.where(lived_on, self.length_m / 1000 * _FRONTAGE_VPH_PER_KM, 0.0)

    @cached_property
    def link_s(self) -> Floats:
        """How long a link seems to take."""
        minor = np.array([_LANE_VPH[road_class(link)] < _LANE_VPH["connector"] for link in self.network.links])
        speed_kmh = np.array([link.speed_kmh for link in self.network.links])
        seconds: Floats = 3.6 * self.length_m / speed_kmh * (1 + _SIDE_STREET_DELAY * minor)
        return seconds

    @cached_property
    def turn_s(self) -> Floats:
        mirrored = {"left": "right", "right": "left"} if self.network.left_hand else {}
        return np.array([_TURN_S[mirrored.get(turn.direction, turn.direction)] for turn in self.network.turns])

    @cached_property
    def ends_m(self) -> Floats:
        """[link, start or end, x or y]"""
        node = self.network.node
        return np.array([[(node[n].x_m, node[n].y_m) for n in (k.source, k.target)] for k in self.network.links])
