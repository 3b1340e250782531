"""Gives each of a scenario's clients its name, its area and its engine."""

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
_LINKS_PER_AREA = 25


def default_areas(network: Network) -> int:
    return min(max(round(len(network.links) / _LINKS_PER_AREA), 3), 100, len(network.links))


def assign(scenario: Scenario, network: Network) -> dict[str, Assignment]:
    if not scenario.simulators:
        return {}
    groups = scenario.fleet or (Group(clients=default_areas(network), areas=default_areas(network)),)
    parts = [
        part for number, group in enumerate(groups) for part in _parts(scenario, network, group, f"fleet.{number}")
    ]
    digits = max(len(str(len(parts))), 2)
    return {f"client-{number:0{digits}}": part for number, part in enumerate(parts, 1)}


def _default_engine(scenario: Scenario, network: Network) -> str:
    """Car following gains nothing on a real motorway, where nobody stops or gives way, and costs by the vehicle."""
    chosen = "engine" in scenario.model_fields_set or scenario.real_world.source == "simulation"
    streets = any(turn.lights or turn.yields_to or "stop" in turn.rule for turn in network.turns)
    return scenario.engine if chosen or streets else "queue"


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
