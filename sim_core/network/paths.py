"""Quickest paths from link to link."""

import copy
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

_CACHED_LINKS = 20_000_000
_Floats = NDArray[np.float64]


class Paths:
    """Under one set of times for the links and the turns. Paths from one place share a search."""

    def __init__(self, links: Iterable[str], link_s: _Floats, turn_s: Mapping[tuple[str, str], float]) -> None:
        self._links = list(links)
        self._index = {link: i for i, link in enumerate(self._links)}
        self._turns = tuple(np.array([self._index[turn[end]] for turn in turn_s], np.int32) for end in (0, 1))
        self._turn_s = np.array(list(turn_s.values()))
        self._weigh(link_s, 1)

    def at(self, link_s: _Floats, among: int = 1) -> "Paths":
        """The same network with other times for its links. `among` such share the memory for searches."""
        other = copy.copy(self)
        other._weigh(link_s, among)
        return other

    def quickest(self, origins: tuple[str, ...], destinations: Iterable[str]) -> tuple[str, ...] | None:
        """From the end of any of some links to the end of any of others, if there is a way."""
        if not origins:
            return None
        time_s, before = self.search(origins)
        at = min((self._index[link] for link in destinations), key=time_s.item, default=None)
        if at is None or time_s[at] == np.inf:
            return None
        path = []
        while at >= 0:
            path.append(self._links[at])
            at = before.item(at)
        return tuple(reversed(path))

    def near(self, links: Iterable[str], reach_s: float) -> list[str]:
        """The links within this much driving of the given ones, upstream or down."""
        starts = [self._index[link] for link in links]
        time_s = dijkstra(self._graph, directed=False, indices=starts, limit=reach_s, min_only=True)
        return [self._links[i] for i in np.flatnonzero(np.isfinite(time_s))]

    def _weigh(self, link_s: _Floats, among: int) -> None:
        size = len(self._links)
        self._graph = graph = csr_array((link_s[self._turns[1]] + self._turn_s, self._turns), (size, size))

        @lru_cache(_CACHED_LINKS // (size * among) + 1)
        def search(origins: tuple[str, ...]) -> tuple[_Floats, NDArray[np.int32]]:
            starts = [self._index[link] for link in origins]
            time_s, before, _ = dijkstra(graph, indices=starts, return_predecessors=True, min_only=True)
            return time_s, before

        self.search = search
        """For each link by its place: the time from the origins to its end, and the place of the link before it."""
