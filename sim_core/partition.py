"""Divides a network into overlapping areas, one for each simulator."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import accumulate, chain
from statistics import fmean

from pymetis import CSRAdjacency, Options, part_graph

from sim_core.errors import InputError
from sim_core.network import Network

Neighbours = Mapping[str, list[str]]

_NODES_PER_PART = 4
"""With fewer, METIS leaves parts empty. Single nodes are then merged instead."""
_TRIES = 4


def divide(network: Network, count: int, overlap: int = 1) -> list[frozenset[str]]:
    """`count` sets of nodes that cover the network, each a valid `Area`, roughly upstream first.

    The network is cut into connected parts that simulate about as many links each, and each part then
    takes in the nodes within `overlap` links of it. A detached fragment too small for an area of its own
    joins the lightest. Where there are more areas than junctions, areas repeat.
    """
    if count < 1 or overlap < 0:
        raise InputError(f"need 1 or more areas, overlapping by 0 or more links, not {count} by {overlap}")
    if not network.links:
        raise InputError("the network has no links, so there is nothing to divide")
    graph = _Graph(network)
    depth = _depths(network)
    parts = sorted(graph.parts(count), key=lambda part: fmean(depth[node] for node in part))
    areas = [frozenset(_reach(graph.neighbours, part, network.node, overlap)) for part in parts]
    return [areas[i * len(areas) // count] for i in range(count)]


class _Graph:
    """The network without directions. A node weighs as much as the links that enter it."""

    def __init__(self, network: Network) -> None:
        self.neighbours: dict[str, list[str]] = {node: [] for node in network.node}
        self.weight = dict.fromkeys(network.node, 0)
        for link in network.links:
            self.neighbours[link.source].append(link.target)
            self.neighbours[link.target].append(link.source)
            self.weight[link.target] += 1

    def load(self, nodes: Iterable[str]) -> int:
        return sum(self.weight[node] for node in nodes)

    def room(self, nodes: Iterable[str]) -> int:
        """The most parts that these nodes can make, given that a link must enter each."""
        return sum(self.weight[node] > 0 for node in nodes)

    def parts(self, count: int) -> list[list[str]]:
        """Up to `count` disjoint parts. Each goes in turn to the island whose parts would be heaviest."""
        islands = sorted(self._islands(self.weight), key=self.load, reverse=True)
        loads, rooms = [self.load(nodes) for nodes in islands], [self.room(nodes) for nodes in islands]
        given = [0] * len(islands)
        for _ in range(min(count, sum(rooms))):
            open_ = (i for i in range(len(islands)) if given[i] < rooms[i])
            given[max(open_, key=lambda i: loads[i] / (given[i] + 0.5))] += 1
        parts = [part for nodes, n in zip(islands, given, strict=True) if n for part in self._cut(nodes, n)]
        part_loads = [self.load(part) for part in parts]
        for nodes, load, n in zip(islands, loads, given, strict=True):
            if not n:
                lightest = part_loads.index(min(part_loads))
                parts[lightest] += nodes
                part_loads[lightest] += load
        return parts

    def _islands(self, nodes: Collection[str]) -> list[list[str]]:
        unseen, islands = set(nodes), []
        for node in nodes:
            if node in unseen:
                islands.append(list(_reach(self.neighbours, [node], unseen)))
                unseen.difference_update(islands[-1])
        return islands

    def _cut(self, nodes: list[str], count: int) -> list[list[str]]:
        """Connected nodes in up to `count` connected parts, with few links between them, by METIS."""
        if count == 1:
            return [nodes]
        labels: Iterable[int] = range(len(nodes))
        if _NODES_PER_PART * count <= len(nodes):
            index = {node: i for i, node in enumerate(nodes)}
            adjacent = [sorted({index[other] for other in self.neighbours[node] if other != node}) for node in nodes]
            graph = CSRAdjacency([0, *accumulate(map(len, adjacent))], [*chain(*adjacent)])
            weights, options = [self.weight[node] for node in nodes], Options(contig=1, ncuts=_TRIES, seed=0)
            labels = part_graph(count, graph, vweights=weights, recursive=False, options=options).vertex_part
        members: dict[int, list[str]] = defaultdict(list)
        for node, label in zip(nodes, labels, strict=True):
            members[label].append(node)
        return self._merged([piece for part in members.values() for piece in self._islands(part)], count)

    def _merged(self, pieces: list[list[str]], count: int) -> list[list[str]]:
        """The lightest piece joins its lightest neighbour, until there are no more than `count` and none is empty."""
        piece_of = {node: i for i, piece in enumerate(pieces) for node in piece}
        loads = {i: self.load(piece) for i, piece in enumerate(pieces)}
        while not loads[lightest := min(loads, key=loads.__getitem__)] or len(loads) > count:
            beside = {piece_of[other] for node in pieces[lightest] for other in self.neighbours[node]} - {lightest}
            host = min(sorted(beside), key=loads.__getitem__)
            pieces[host] += pieces[lightest]
            piece_of |= dict.fromkeys(pieces[lightest], host)
            loads[host] += loads.pop(lightest)
        return [pieces[i] for i in loads]


def _reach(
    neighbours: Neighbours, starts: Iterable[str], inside: Collection[str], limit: int | None = None
) -> dict[str, int]:
    """The nodes of `inside` within `limit` links of `starts`, nearest first, each with its distance."""
    distance = dict.fromkeys(starts, 0)
    queue = list(distance)
    for node in queue:
        if distance[node] == limit:
            break
        for other in neighbours[node]:
            if other in inside and other not in distance:
                distance[other] = distance[node] + 1
                queue.append(other)
    return distance


def _depths(network: Network) -> dict[str, int]:
    """How many links below the busiest entry each node lies. Tributaries count back from their mouth."""
    onward: dict[str, list[str]] = {node: [] for node in network.node}
    for link in network.links:
        onward[link.source].append(link.target)
    entries = sorted(network.entries, key=lambda entry: -max(rate for _, rate in entry.flow_vph))
    depth: dict[str, int] = {}
    unseen = set(network.node)
    for start in (*(network.link[entry.link].source for entry in entries), *network.node):
        if start in unseen:
            found = _reach(onward, [start], unseen)
            mouths = (depth[to] - 1 - hops for node, hops in found.items() for to in onward[node] if to in depth)
            shift = min(mouths, default=0)
            depth |= {node: hops + shift for node, hops in found.items()}
            unseen.difference_update(found)
    return depth
