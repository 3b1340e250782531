"""The part of a large network that lies around some nodes."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from itertools import groupby

from sim_core.network.controls import Control, SignalPlan, Split
from sim_core.network.model import Network, Route


def excerpt(network: Network, nodes: Iterable[str], more_links: int) -> Network:
    """The nodes and their neighbours, with about so many links beyond those, nearest first. Trips end at its edge."""
    kept = dict.fromkeys(sorted(nodes))
    kept |= dict.fromkeys(end for node in list(kept) for end in _neighbours(network, node))
    links = {i for node in kept for i in network.links_at[node]}
    if (wanted := len(links) + more_links) >= len(network.links):
        return network
    waiting = deque(kept)
    while waiting and len(links) < wanted:
        links.update(network.links_at[node := waiting.popleft()])
        waiting += (fresh := dict.fromkeys(end for end in _neighbours(network, node) if end not in kept))
        kept |= fresh
    ends = {end for i in links for end in (network.links[i].source, network.links[i].target)} | kept.keys()
    own = {network.links[i].id: network.links[i] for i in sorted(links)}
    return network.replace(
        nodes=[node for node in network.nodes if node.id in ends],
        links=list(own.values()),
        turns=[turn for turn in network.turns if turn.source in own and turn.target in own],
        entries=[entry for entry in network.entries if entry.link in own],
        detectors=[detector for detector in network.detectors if detector.link in own],
        routes=[piece for route in network.routes for piece in _pieces(route, own)],
        departures=(),
        controls=[control for control in network.controls if _acts_within(control, ends, own)],
        is_excerpt=True,
    )


def _neighbours(network: Network, node: str) -> Iterator[str]:
    for i in network.links_at[node]:
        yield from (network.links[i].source, network.links[i].target)


def _pieces(route: Route, links: Collection[str]) -> Iterator[Route]:
    """Drivers choose among flexible routes by the whole trip, so a piece of one is fixed."""
    for inside, run in groupby(route.links, links.__contains__):
        if inside:
            piece = tuple(run)
            yield route if piece == route.links else route.model_copy(update={"links": piece, "flexible": False})


def _acts_within(control: Control, nodes: Collection[str], links: Collection[str]) -> bool:
    if isinstance(control, SignalPlan):
        return control.node in nodes
    return all(link in links for link in (control.link, *(control.shares if isinstance(control, Split) else ())))
