"""Finds routes for the trips of a SUMO scenario, which give only their ends."""

from collections.abc import Sequence
from functools import cache, lru_cache
from heapq import heappop, heappush

from sim_core.formats.sumo.roads import Roads

Route = tuple[str, ...]
_CACHED_LINKS = 2_000_000


class Router:
    """The fastest routes on empty roads. Trips from one place share a search."""

    def __init__(self, roads: Roads) -> None:
        self._time_s = {link.id: 3.6 * link.length_m / link.speed_kmh for link in roads.links.values()}
        self._onward = cache(lambda kind: {link: list(roads.onward(link, kind)) for link in roads.links})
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
                for target in onward[link]:
                    if target not in tree:
                        heappush(frontier, (time_s + self._time_s[target], target, link))
        return tree
