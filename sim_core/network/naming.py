"""A stretch of road in the words of a traffic report."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from sim_core.network.model import Link, Network
from sim_core.network.places import line_of

_HEADINGS = ("northbound", "eastbound", "southbound", "westbound")
_NEAR = "Near "
_MOST_UNNAMED = 20
"""Links to follow in search of a name."""


class Gazetteer:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._detectors = {
            detector.link: detector.id for detector in reversed(network.detectors) if detector.id != detector.link
        }
        self._streets_at: defaultdict[str, set[str]] = defaultdict(set)
        self._neighbours: defaultdict[str, set[str]] = defaultdict(set)
        for link in network.links:
            self._neighbours[link.source].add(link.target)
            self._neighbours[link.target].add(link.source)
            for node in (link.source, link.target) if link.name else ():
                self._streets_at[node].add(link.name)

    def street(self, route: Sequence[Link]) -> str:
        """The name that most of it has, or else the street nearest its head, or else its first and last links."""
        metres: Counter[str] = Counter()
        for link in route:
            metres[link.name] += math.ceil(link.length_m) if link.name else 0
        ids = " to ".join(dict.fromkeys((route[0].id, route[-1].id)))
        return metres.most_common(1)[0][0] or self._nearby(route[-1].target) or ids

    def _nearby(self, node: str) -> str:
        """Slip roads and turning lanes have no name of their own."""
        nodes = {node}
        for _ in range(_MOST_UNNAMED if self._streets_at else 0):
            if names := [name for node in nodes for name in self._streets_at.get(node, ())]:
                return _NEAR + min(names)
            nodes = {other for node in nodes for other in self._neighbours[node]}
        return ""

    def whereabouts(self, route: Sequence[Link]) -> str:
        """Such as "eastbound, from Mill Lane to High Street". Detectors stand in for cross streets."""
        street = self.street(route).removeprefix(_NEAR)
        tail, head = (
            min(self._streets_at.get(node, set()) - {street}, default="")
            for node in (route[0].source, route[-1].target)
        )
        detectors = [self._detectors[link.id] for link in route if link.id in self._detectors]
        if tail or head:
            span = f"{tail and f'from {tail}'} {head and f'to {head}'}".strip()
        elif len(detectors) > 1:
            span = f"detectors {detectors[0]} to {detectors[-1]}"
        else:
            span = f"at detector {detectors[0]}" if detectors else ""
        return ", ".join(filter(None, (self._heading(route), span)))

    def _heading(self, route: Sequence[Link]) -> str:
        """Without a projection, a network may be a diagram that has no north."""
        if not self._network.projection:
            return ""
        (x1, y1), (x2, y2) = line_of(self._network, route[0])[0], line_of(self._network, route[-1])[-1]
        return _HEADINGS[round(math.atan2(x2 - x1, y2 - y1) / (math.pi / 2)) % 4]
