"""How much of the traffic that one detector counts goes on to pass another."""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from sim_core.engines.base import Floats
from sim_core.flows import Flows
from sim_core.network import Network


class Stations:
    """The detected links of a network. Each is worked out once, when it is first asked for."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._number = {link: i for i, link in enumerate(link for link in network.link if link in network.detected)}
        self._reach: dict[str, Floats] = {}

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self._network.links, self._network.turns)

    @cached_property
    def _places(self) -> list[int]:
        return [i for i, link in enumerate(self._network.link) if link in self._number]

    def reach(self, links: Sequence[str]) -> Floats:
        """[i, j]: the share of the traffic joining `links[j]` that passes `links[i]`."""
        if fresh := [link for link in links if link not in self._reach]:
            rows = self._flows.reach(np.array([self._places[self._number[link]] for link in fresh]))
            self._reach |= dict(zip(fresh, rows[:, self._places], strict=True))
        columns = [self._number[link] for link in links]
        return np.array([self._reach[link][columns] for link in links])


_in_use: WeakValueDictionary[int, Stations] = WeakValueDictionary()


def stations_of(network: Network) -> Stations:
    """The areas in one process share it, or each would solve the whole network. It keeps the id's network alive."""
    return _in_use.get(id(network)) or _in_use.setdefault(id(network), Stations(network))
