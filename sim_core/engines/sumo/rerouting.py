"""Sends a scenario's own vehicles round the links that they avoid, to the destinations that they had."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from random import Random

import libsumo

from sim_core.engines.sumo.plan import Avoidance

_BARRED_S = 1e7


def reroute(
    vehicles: Iterable[str], avoided: Mapping[str, Avoidance], usual_routes: dict[str, tuple[str, ...]]
) -> None:
    """`usual_routes` remembers those of the diverted. One who has not turned off yet may go back to it."""
    free_s = {edge: libsumo.lane.getLength(f"{edge}_0") / libsumo.lane.getMaxSpeed(f"{edge}_0") for edge in avoided}
    for edge in avoided:
        libsumo.edge.adaptTraveltime(edge, _BARRED_S)
    for vehicle in vehicles:
        route, here = libsumo.vehicle.getRoute(vehicle), libsumo.vehicle.getRouteIndex(vehicle)
        # Inside a junction, the next edge is settled already.
        settled = here + libsumo.vehicle.getRoadID(vehicle).startswith(":")
        usual = usual_routes.pop(vehicle, route)
        usual = usual if usual[: settled + 1] == route[: settled + 1] else route
        wanted = _way_round(vehicle, usual, settled, avoided) or usual
        if wanted != usual:
            usual_routes[vehicle] = usual
        if wanted != route:
            with suppress(libsumo.TraCIException):  # A bus may not leave its stops out.
                libsumo.vehicle.setRoute(vehicle, wanted[here:])
    for edge, seconds in free_s.items():
        libsumo.edge.adaptTraveltime(edge, seconds)


def _way_round(vehicle: str, route: tuple[str, ...], settled: int, avoided: Mapping[str, Avoidance]) -> tuple[str, ...]:
    """A route that turns off at the last junction from which there is one. Empty if the driver keeps to the old."""
    ahead = [i for i in range(settled + 1, len(route)) if route[i] in avoided]
    reluctance = Random(vehicle).random() if ahead else 1.0
    at = next((i for i in ahead if reluctance < avoided[route[i]].share), None)
    if at is None:
        return ()
    for leave in reversed(range(settled, at)):
        found = libsumo.simulation.findRoute(route[leave], route[-1], libsumo.vehicle.getTypeID(vehicle)).edges
        if found and avoided.keys().isdisjoint(found[1:]):
            return (*route[:leave], *found)
    return route[:at] if avoided[route[at]].closed else ()
