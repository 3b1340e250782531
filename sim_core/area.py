"""The part of a network that one simulator models."""

from collections.abc import Iterable

import numpy as np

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
        if unknown := self.nodes - network.node.keys():
            raise InputError(f"the area names the unknown node {min(unknown)!r}")
        entering = [link for link in network.links if link.target in self.nodes]
        leaving = [link for link in network.links if link.source in self.nodes and link.target not in self.nodes]
        if not entering:
            raise InputError("no link enters the area, so there is nothing to simulate")
        self.links = (*entering, *leaving)
        self.simulated = len(entering)
        self.index = {link.id: i for i, link in enumerate(self.links)}
        self.turns = tuple(turn for link in entering for turn in network.turns_from[link.id])
        self.from_outside = np.array([link.source not in self.nodes for link in self.links])
        self.entries = {self.index[entry.link]: entry for entry in network.entries if entry.link in self.index}
        self.laws = [self.entries[i].law if i in self.entries else Exponential() for i in range(len(self.links))]
