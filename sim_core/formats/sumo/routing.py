"""Finds routes for the trips of a SUMO scenario, which give only their ends."""

from collections.abc import Sequence
from functools import cache, lru_cache
from heapq import heappop, heappush

from sim_core.formats.sumo.roads import Movement, Roads

Route = tuple[str, ...]
_CACHED_LINKS = 2_000_000
_GIVING_WAY_S = 1.5
_TURNING_BACK_S = 5.0
"""What SUMO's router adds for these manoeuvres."""


class Router:
    """The fastest routes on empty roads. Trips from one place share a search."""

    def __init__(self, roads: Roads) -> None:
        self._time_s = {link.id: 3.6 * link.length_m / link.speed_kmh for link in roads.links.values()}
        self._onward = cache(
            lambda kind: {
                link: [(to, _turn_s(roads.movements[link][to]) + self._time_s[to]) for to in roads.onward(link, kind)]
                for link in roads.links
            }
        )
        self._search = lru_cache(_CACHED_LINKS // len(roads.links) + 1)(self._tree)

    def route(self, places: Sequence[Route], vehicle_class: str) -> Route | None:
        """A route that passes one of the links of each place in turn, or None if there is none."""
        route: list[str] = []
        for place in places[1:]:
            tree = self._search(tuple(route[-1:]) or places[0], vehicle_class)
            reached = [link for link in place if link in tree]
            if not reached:
                return None
            leg = [min(reached, key=lambda link: tree[link][0])]
            while before := tree[leg[-1]][1]:
                leg.append(before)
            route[-1:] = leg[::-1]
        return tuple(route) or places[0][:1] or None

    def _tree(self, origins: Route, vehicle_class: str) -> dict[str, tuple[float, str]]:
        """For each link within reach: the time to its end, and the link before it."""
        tree: dict[str, tuple[float, str]] = {}
        onward = self._onward(vehicle_class)
        frontier = sorted((self._time_s[link], link, "") for link in origins)
        while frontier:
            time_s, link, before = heappop(frontier)
            if link not in tree:
                tree[link] = time_s, before
                for target, more_s in onward[link]:
                    if target not in tree:
                        heappush(frontier, (time_s + more_s, target, link))
        return tree


def _turn_s(movement: Movement) -> float:
    if movement.speed_ms is None:
        return 0.0
    element = movement.connections[0].element
    gives_way = "tl" not in element and not element.text("state", "M").isupper()
    penalty_s = _GIVING_WAY_S * gives_way + _TURNING_BACK_S * (movement.direction == "back")
    return movement.length_m / movement.speed_ms + penalty_s
