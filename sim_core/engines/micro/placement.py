"""Puts vehicles on links from outside the step, as assimilation asks."""

import math

from sim_core.engines.base import Floats
from sim_core.engines.micro.entries import equip, new_vehicle, send_away
from sim_core.engines.micro.plans import TRIP, draw_trip
from sim_core.engines.micro.roads import NONE, Roads
from sim_core.engines.micro.routes import Routes
from sim_core.engines.micro.traffic import Traffic, chance, count_inside, put, release, replication, take_out
from sim_core.kernels.machine import bare_kernel, helper


@bare_kernel
def populate(roads: Roads, routes: Routes, everyone: Traffic, vehicles: Floats, speed_kmh: Floats) -> None:
    """Replace the traffic of each link whose `vehicles` is not NaN, evenly spread over its lanes."""
    for r in range(len(everyone.pool)):
        traffic = replication(everyone, r)
        for i in range(traffic.pool[0].used):
            lane = traffic.vehicles[i].lane
            if lane != NONE and not math.isnan(vehicles[roads.lanes[lane].link]):
                if not roads.lanes[lane].abreast and roads.lanes[lane].length:
                    count_inside(roads, traffic, roads.lanes[lane], -1)
                take_out(traffic, i)
                release(traffic, i)
        for link in range(len(roads.links)):
            if roads.links[link].lanes and not math.isnan(vehicles[link]):
                _fill(roads, routes, traffic, link, vehicles[link], speed_kmh[link] / 3.6)


@helper
def _fill(roads: Roads, routes: Routes, traffic: Traffic, link: int, wanted: float, speed: float) -> None:
    lanes, length = roads.links[link].lanes, roads.links[link].length
    send_away(roads, traffic, link)
    placed, count = 0, 1
    while placed < count:
        i = new_vehicle(traffic, link)
        vehicle, lane = traffic.vehicles[i], roads.links[link].first_lane + placed % lanes
        trip = draw_trip(routes, routes.origins[link].passing, chance(vehicle, -1, TRIP))
        equip(roads, routes, traffic, i, lane, routes.trips[trip])
        kind, tail = routes.kinds[vehicle.kind], traffic.lanes[lane].tail
        if not placed:
            count = int(min(wanted + chance(vehicle, -2, TRIP), lanes * max(length // (kind.length + kind.min_gap), 1)))
        spacing_m = length / max((count - placed % lanes + lanes - 1) // lanes, 1)
        vehicle.position = length - spacing_m * (placed // lanes + 0.5)
        vehicle.speed = min(speed if speed > 0 else 0.0, roads.lanes[lane].limit * vehicle.speed_factor)
        if tail != NONE:
            vehicle.position = min(vehicle.position, traffic.vehicles[tail].position - traffic.vehicles[tail].length)
        if placed < count and vehicle.position >= 0:
            put(traffic, i, lane, tail)
        else:
            release(traffic, i)
        placed += 1
