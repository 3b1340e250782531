"""Finds gridlock: queues that wait for one another, so that none of them moves.

It needs only each link's speed and queue, so it works on any engine's tallies and on forecasts alike.
"""

from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from sim_core.engines.base import Floats
from sim_core.network import VEHICLE_SPACE_M, Network
from sim_core.network.controls import Control, Diversion, SignalPlan, Split
from sim_core.record import Record

WINDOW_S = 300.0
"""Queues must stand this long. It outlasts any ordinary red light."""

_CREEPING_KMH = 1.0
_STILL_KMH = 0.05
"""Under a vehicle's length in the whole window."""
_NAMED = 4

_Mask = NDArray[np.bool_]


class Gridlock(Record):
    start: float
    end: float | None = None
    """When it cleared. None if it has not."""
    nodes: tuple[str, ...]
    """The junctions at which the queues wait for one another."""
    links: tuple[str, ...]
    """All that stood because of it, at any time."""

    def __str__(self) -> str:
        more = len(self.nodes) - _NAMED
        places = ", ".join(self.nodes[:_NAMED]) + (more > 0) * f" and {more} more"
        until = "and does not clear" if self.end is None else f"to {self.end:g}"
        return f"gridlock at {places} from t = {self.start:g} {until}; {len(self.links)} links stand still"


def held_back(network: Network, controls: Iterable[Control], start: float, end: float) -> set[str]:
    """The links that a control restricts at some time in [start, end). A queue behind one has a known cause."""
    held = set()
    for control in controls:
        if control.span[0] >= end or control.span[1] <= start or isinstance(control, Diversion | Split):
            continue
        if not isinstance(control, SignalPlan):
            held.add(control.link)
        elif sum(control.phases_s) > WINDOW_S:
            held |= {link.id for link in network.links if link.target == control.node}
    return held


class GridlockWatch:
    """Is told of consecutive intervals. Arrays follow the network's links."""

    def __init__(self, network: Network) -> None:
        self.found: list[Gridlock] = []
        self._network = network
        self._index = {link.id: i for i, link in enumerate(network.links)}
        turns = [turn for turn in network.turns if turn.share]
        pairs = [(self._index[turn.source], self._index[turn.target]) for turn in turns]
        self._sources, self._targets = np.array(pairs, np.intp).reshape(-1, 2).T
        # A queue can stretch across such a link and leave no vehicle on it.
        self._short = np.array([link.length_m < 2 * VEHICLE_SPACE_M for link in network.links])
        slow_signals = {node.id for node in network.nodes if node.signal and node.signal.cycle_s > WINDOW_S}
        self._at_long_red = {turn.source for turn in turns if set(turn.lights) == {"r"}}
        self._at_long_red |= {link.id for link in network.links if link.target in slow_signals}
        self._window: deque[tuple[float, float, Floats, Collection[str]]] = deque()

    def add(self, start: float, end: float, speed_kmh: Floats, queue: Floats, held: Collection[str] = ()) -> None:
        """`held` are the links that a closure, a meter or an incident restricts meanwhile."""
        window = self._window
        window.append((start, end, np.where(queue > 0, speed_kmh, np.nan), held))
        while len(window) > 1 and end - window[1][0] >= WINDOW_S:
            window.popleft()
        since = window[0][0]
        if end - since < WINDOW_S:
            return
        # NaN marks a link that was free of queues at some time, and stays NaN in the mean.
        mean_kmh = np.sum([(b - a) * speeds for a, b, speeds, _ in window], axis=0) / (end - since)
        standing = mean_kmh < _CREEPING_KMH
        causes = self._at_long_red.union(*(held for *_, held in window))
        self._follow(list(self._locks(standing, mean_kmh < _STILL_KMH, causes, since)) if standing.any() else [], end)

    def _locks(self, standing: _Mask, still: _Mask, causes: set[str], since: float) -> Iterator[Gridlock]:
        # SciPy takes long to import, and most runs never get here.
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components, dijkstra

        def graph(waiting: _Mask, awaited: _Mask) -> csr_array:
            used = waiting[self._sources] & awaited[self._targets]
            return csr_array((np.ones(used.sum()), (self._sources[used], self._targets[used])), (len(waiting),) * 2)

        links, full = self._network.links, standing | self._short
        if held := [self._index[link] for link in causes]:
            explained = np.isfinite(dijkstra(graph(full, np.ones_like(full)).T, indices=held, min_only=True))
            standing, still, full = (mask & ~explained for mask in (standing, still, full))
        waits = graph(full, full)
        _, ring = connected_components(waits, connection="strong")
        cores = standing & (np.bincount(ring)[ring] > 1)
        cores[self._facing_off(still, standing)] = True
        _, group = connected_components(waits, connection="weak")
        # The approaches of one junction need not share a link, but they are one gridlock.
        locks: list[tuple[set[str], set[str]]] = []
        for number in np.unique(group[cores]):
            nodes = {links[i].target for i in np.flatnonzero(cores & (group == number))}
            stuck = {links[i].id for i in np.flatnonzero(standing & (group == number))}
            for other in [lock for lock in locks if lock[0] & nodes]:
                locks.remove(other)
                nodes, stuck = nodes | other[0], stuck | other[1]
            locks.append((nodes, stuck))
        return (Gridlock(start=since, nodes=tuple(sorted(nodes)), links=tuple(sorted(stuck))) for nodes, stuck in locks)

    def _facing_off(self, still: _Mask, standing: _Mask) -> list[int]:
        """Approaches that stand still together at one junction, with room ahead and no moving traffic to yield to."""
        network, heads = self._network, []
        blocked = np.zeros_like(still)
        blocked[self._sources[standing[self._targets]]] = True
        for i in np.flatnonzero(still).tolist():
            turns = network.turns_from[network.links[i].id]
            first = [self._index[source] for turn in turns if turn.share for source, _ in turn.yields_to]
            if not first or standing[first].any():
                heads.append(i)
        approaches = Counter(network.links[i].target for i in heads)
        return [i for i in heads if approaches[network.links[i].target] > 1 and not blocked[i]]

    def _follow(self, locks: list[Gridlock], now: float) -> None:
        """A lock that shares a link with one that has not cleared is the same one, and keeps its first junctions."""
        lasting = [i for i, known in enumerate(self.found) if known.end is None]
        continued = set()
        for lock in locks:
            same = [i for i in lasting if set(self.found[i].links) & set(lock.links)]
            continued.update(same)
            if same:
                links = tuple(sorted({*self.found[same[0]].links, *lock.links}))
                self.found[same[0]] = self.found[same[0]].model_copy(update={"links": links})
            else:
                self.found.append(lock)
        for i in set(lasting) - continued:
            self.found[i] = self.found[i].model_copy(update={"end": now})
