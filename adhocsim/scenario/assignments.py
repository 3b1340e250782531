"""Gives each of a scenario's clients its name, its area and its engine."""

import math
from collections.abc import Iterator

from adhocsim.scenario.networks import check_known
from adhocsim.scenario.schema import Group, Scenario
from clients.traffic.document import Assignment
from clients.traffic.journey import Journey
from sim_core.area import Area
from sim_core.engines import check_engine
from sim_core.network import Network
from sim_core.partition import divide

_MIXED = ("ca", "san", "queue")
_FEWEST_CLIENTS, _MOST_AREAS = 3, 100
_ROADS_PER_AREA, _STREETS_PER_AREA = 25, 200
"""Only mean flows cross an edge, so streets, which lose their platoons and routes there, get few edges."""


def default_areas(network: Network) -> int:
    links = len(network.links)
    if _has_streets(network):
        return min(math.ceil(links / _STREETS_PER_AREA), _MOST_AREAS)
    return min(max(round(links / _ROADS_PER_AREA), _FEWEST_CLIENTS), _MOST_AREAS, links)


def _has_streets(network: Network) -> bool:
    return any(turn.lights or turn.yields_to or "stop" in turn.rule for turn in network.turns)


def assign(scenario: Scenario, network: Network) -> dict[str, Assignment]:
    if not scenario.simulators:
        return {}
    areas = default_areas(network)
    groups = scenario.fleet or (Group(clients=max(areas, _FEWEST_CLIENTS), areas=areas),)
    parts = [
        part for number, group in enumerate(groups) for part in _parts(scenario, network, group, f"fleet.{number}")
    ]
    digits = max(len(str(len(parts))), 2)
    return {f"client-{number:0{digits}}": part for number, part in enumerate(parts, 1)}


def _default_engine(scenario: Scenario, network: Network) -> str:
    """Car following gains nothing on a real motorway, where nobody stops or gives way, and costs by the vehicle."""
    chosen = "engine" in scenario.model_fields_set or scenario.real_world.source == "simulation"
    return scenario.engine if chosen or _has_streets(network) else "queue"


def _parts(scenario: Scenario, network: Network, group: Group, key: str) -> Iterator[Assignment]:
    check_known(f"{key}.nodes", "node", group.nodes, network.node)
    check_known(f"{key}.route", "link", group.route, network.link)
    engine = group.engine or _default_engine(scenario, network)
    if engine != "mixed":
        check_engine(engine)
    areas = divide(network, group.areas, group.overlap) if group.areas else [Area(network, group.nodes or None).nodes]
    spacing_m = sum(network.link[link].length_m for link in group.route) / group.clients
    for i in range(group.clients):
        start_m = group.start_m + i * spacing_m
        journey = group.route and Journey(
            route=group.route, start_m=start_m, speed_kmh=group.speed_kmh, reach_m=group.reach_m
        )
        yield Assignment(
            nodes=() if journey else tuple(sorted(areas[i * len(areas) // group.clients])),
            journey=journey or None,
            engine=_MIXED[i % len(_MIXED)] if engine == "mixed" else engine,
            replications=scenario.replications,
            joins=group.joins,
            leaves=group.leaves,
        )
