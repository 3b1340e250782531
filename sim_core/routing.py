"""Turns an origin/destination matrix into entries, routes and turn shares, by randomised shortest paths."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from sim_core.errors import InputError
from sim_core.network import Entry, Network, Route, Turn
from sim_core.network.paths import Paths
from sim_core.network.shares import turn_shares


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
    free_s = np.array([link.length_m / link.speed_kmh * 3.6 for link in network.links])
    free = Paths(network.link, free_s, {(turn.source, turn.target): 0.0 for turn in network.turns})
    random = np.random.default_rng(seed)
    for _ in range(samples):
        perceived = free.at(free_s * random.lognormal(-(spread**2) / 2, spread, len(free_s)), samples)
        for origin, destinations in origins.items():
            for destination, flow_vph in destinations.items():
                if (path := perceived.quickest((origin,), (destination,))) is None:
                    raise InputError(
                        f"no turns lead from link {origin!r} to {destination!r}; add one, or drop the trips"
                    )
                on_route[path] += flow_vph / samples
    routes = tuple(Route(links=links, vehicles=flow_vph) for links, flow_vph in on_route.items())
    laws = {entry.link: {"law": entry.law} for entry in network.entries}
    entries = tuple(
        Entry(link=origin, flow_vph=((0, sum(destinations.values())),), **laws.get(origin, {}))
        for origin, destinations in origins.items()
    )
    return network.replace(turns=shares_of(routes, network.turns), entries=entries, routes=routes, departures=())


def shares_of(routes: Iterable[Route], turns: Iterable[Turn]) -> tuple[Turn, ...]:
    """The turns with the shares that routes give them. Those out of a link that no route uses keep their own."""
    shares, _ = turn_shares((route.links, route.vehicles) for route in routes)
    return tuple(
        turn.model_copy(update={"share": shares[turn.source].get(turn.target, 0.0)}) if turn.source in shares else turn
        for turn in turns
    )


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
