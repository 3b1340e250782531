"""Turns an origin/destination matrix into entries, routes and turn shares, by randomised shortest paths."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from sim_core.errors import InputError
from sim_core.network import Entry, Network, Route

_Tree = dict[str, str | None]


def assign(
    network: Network,
    trips_vph: Mapping[tuple[str, str], float],
    *,
    spread: float = 0.2,
    samples: int = 20,
    seed: int = 0,
) -> Network:
    """The network with the entries, routes and turn shares that carry `trips_vph`, {(first link, last link): veh/h}.

    Trips are split equally among `samples` drivers, who each take the path that seems quickest. A driver
    sees each link's free travel time times a log-normal factor of mean one, whose logarithm has the
    deviation `spread`. Entries keep their laws, and links that no trip uses keep their shares.
    """
    if samples < 1 or not 0 <= spread < math.inf:
        raise InputError(f"samples must be at least 1 and spread at least 0, not {samples} and {spread:g}")
    origins = _by_origin(network, trips_vph)
    on_route: dict[tuple[str, ...], float] = defaultdict(float)
    for costs_s in _perceived_costs(network, spread, samples, seed):
        for origin, destinations in origins.items():
            tree = _quickest(network, costs_s, origin)
            for destination, flow_vph in destinations.items():
                on_route[_path(tree, origin, destination)] += flow_vph / samples
    routes = tuple(Route(links=links, vehicles=flow_vph) for links, flow_vph in on_route.items())
    on_link: dict[str, float] = defaultdict(float)
    on_turn: dict[tuple[str, str], float] = defaultdict(float)
    for route in routes:
        for link in route.links:
            on_link[link] += route.vehicles
        for pair in pairwise(route.links):
            on_turn[pair] += route.vehicles
    turns = tuple(
        turn.model_copy(update={"share": min(on_turn[turn.source, turn.target] / on_link[turn.source], 1.0)})
        if turn.source in on_link
        else turn
        for turn in network.turns
    )
    laws = {entry.link: {"law": entry.law} for entry in network.entries}
    entries = tuple(
        Entry(link=origin, flow_vph=((0, sum(destinations.values())),), **laws.get(origin, {}))
        for origin, destinations in origins.items()
    )
    return network.replace(turns=turns, entries=entries, routes=routes, departures=())


def _by_origin(network: Network, trips_vph: Mapping[tuple[str, str], float]) -> dict[str, dict[str, float]]:
    origins: dict[str, dict[str, float]] = defaultdict(dict)
    for (origin, destination), flow_vph in trips_vph.items():
        trip = f"the trips from {origin!r} to {destination!r}"
        for end in (origin, destination):
            if end not in network.link:
                raise InputError(f"{trip} name the unknown link {end!r}")
        if not 0 <= flow_vph < math.inf:
            raise InputError(f"{trip} are {flow_vph:g} veh/h; a flow is finite and not negative")
        if flow_vph:
            origins[origin][destination] = flow_vph
    return origins


def _perceived_costs(network: Network, spread: float, samples: int, seed: int) -> Iterator[dict[str, float]]:
    random = np.random.default_rng(seed)
    free_s = np.array([link.length_m / link.speed_kmh * 3.6 for link in network.links])
    for _ in range(samples):
        seen_s = free_s * random.lognormal(-(spread**2) / 2, spread, len(free_s))
        yield dict(zip(network.link, seen_s.tolist(), strict=True))


def _quickest(network: Network, costs_s: dict[str, float], origin: str) -> _Tree:
    """Each reachable link, with the link before it."""
    tree: _Tree = {origin: None}
    frontier = [(0.0, origin)]
    while frontier:
        time_s, link = heapq.heappop(frontier)
        # A link costs the same from wherever it is entered, so the first way found into it is the best.
        for turn in network.turns_from[link]:
            if turn.target not in tree:
                tree[turn.target] = link
                heapq.heappush(frontier, (time_s + costs_s[turn.target], turn.target))
    return tree


def _path(tree: _Tree, origin: str, destination: str) -> tuple[str, ...]:
    if destination not in tree:
        raise InputError(f"no turns lead from link {origin!r} to {destination!r}; add one, or drop the trips")
    path = [destination]
    while (before := tree[path[-1]]) is not None:
        path.append(before)
    return tuple(reversed(path))
