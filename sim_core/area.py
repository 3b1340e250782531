"""The part of a network that one simulator models."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sim_core.errors import InputError
from sim_core.laws import Exponential
from sim_core.network import Network


class Area:
    """A set of nodes, with the links that enter and leave them.

    Every per-link array of an engine follows the order of `links`: first the `simulated` links that
    enter the area's nodes, then those that leave. A vehicle that enters a leaving link is counted and gone.
    """

    def __init__(self, network: Network, nodes: Iterable[str] | None = None) -> None:
        self.network = network
        self.nodes = frozenset(network.node if nodes is None else nodes)
        if unknown := [node for node in self.nodes if node not in network.node]:
            raise InputError(f"the area names the unknown node {min(unknown)!r}")
        touching = [network.links[i] for i in sorted({i for node in self.nodes for i in network.links_at[node]})]
        entering = [link for link in touching if link.target in self.nodes]
        leaving = [link for link in touching if link.target not in self.nodes]
        if not entering:
            raise InputError("no link enters the area, so there is nothing to simulate")
        self.links = (*entering, *leaving)
        self.simulated = len(entering)
        self.index = {link.id: i for i, link in enumerate(self.links)}
        self.turns = tuple(turn for link in entering for turn in network.turns_from[link.id])
        self.from_outside = np.array([link.source not in self.nodes for link in self.links])
        numbers = sorted(network.entry_number[link] for link in self.index if link in network.entry_number)
        self.entries = {self.index[network.entries[i].link]: network.entries[i] for i in numbers}
        poisson = Exponential()
        self.laws = [self.entries[i].law if i in self.entries else poisson for i in range(len(self.links))]
        self._demand = math.inf, -math.inf, np.zeros(0)

    def usual_demand(self, time_s: float) -> tuple[NDArray[np.float64], float]:
        """The rate in veh/h of each link's entry at a time, and until when all those rates hold. Do not change it."""
        from_s, until_s, rate_vph = self._demand
        if not from_s <= time_s < until_s:
            changes_s = self.demand_changes_s
            step = bisect_right(changes_s, time_s)
            from_s = changes_s[step - 1] if step else -math.inf
            until_s = changes_s[step] if step < len(changes_s) else math.inf
            rate_vph = np.zeros(len(self.links))
            rate_vph[list(self.entries)] = [entry.rate_vph(time_s) for entry in self.entries.values()]
            self._demand = from_s, until_s, rate_vph
        return rate_vph, until_s

    @cached_property
    def demand_changes_s(self) -> list[float]:
        """The times at which an entry's rate changes, in order."""
        return sorted({time_s for entry in self.entries.values() for time_s, _ in entry.flow_vph[1:]})

    @cached_property
    def fed_from_outside(self) -> NDArray[np.bool_]:
        """Whether traffic turns into each link from one that the area does not simulate."""
        into, outside = self.network.turns_into, zip(self.index, self.from_outside.tolist(), strict=True)
        return np.array([from_outside and any(turn.share for turn in into[link]) for link, from_outside in outside])

    @cached_property
    def timetable(self) -> dict[int, list[tuple[float, int]]]:
        """The network's `departures` in order, for each entry that they make up in full."""
        listed = defaultdict(list)
        for time_s, route in sorted(self.network.departures):
            listed[self.index.get(self.network.routes[route].links[0], -1)].append((time_s, route))
        return {
            i: listed[i]
            for i, entry in self.entries.items()
            if listed[i] and not self.fed_from_outside[i] and not entry.flow_vph[-1][1]
            if abs(
                sum(vph * (to_s - from_s) for (from_s, vph), (to_s, _) in pairwise(entry.flow_vph)) / 3600
                - len(listed[i])
            )
            < 1
        }
