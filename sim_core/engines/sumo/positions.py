"""Asks libsumo where its vehicles are."""

from collections.abc import Sequence
from hashlib import blake2b
from itertools import accumulate

import libsumo

from sim_core.engines.positions import Positions
from sim_core.engines.sumo.plan import Road


def positions(roads: Sequence[Road]) -> Positions:
    """Of those on these roads, or in a junction on their way into one."""
    starts: dict[str, tuple[int, float]] = {}
    for i, road in enumerate(roads):
        lengths_m = (libsumo.lane.getLength(f"{edge}_0") for edge in road.edges[:-1])
        starts |= {
            edge: (i, start_m) for edge, start_m in zip(road.edges, accumulate(lengths_m, initial=0.0), strict=True)
        }
    rows = []
    for vehicle in libsumo.vehicle.getIDList():
        edge, along_m = libsumo.vehicle.getRoadID(vehicle), libsumo.vehicle.getLanePosition(vehicle)
        if edge.startswith(":"):
            edge, along_m = libsumo.vehicle.getRoute(vehicle)[libsumo.vehicle.getRouteIndex(vehicle) + 1], 0.0
        if edge in starts:
            road_number, start_m = starts[edge]
            rows.append(
                (int.from_bytes(blake2b(vehicle.encode(), digest_size=8).digest()), road_number, start_m + along_m)
            )
    found = Positions.blank(len(rows))
    for column, values in zip(found, zip(*rows, strict=True), strict=False):
        column[:] = values
    return found
