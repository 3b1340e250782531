"""Who goes first where paths cross or join."""

import math

import numpy as np

from sim_core.engines.micro.following import STANDING_MS, braking_m, driving_s, following_speed, stopping_speed
from sim_core.engines.micro.roads import CROSSES, NONE, ZIPS, Roads
from sim_core.engines.micro.routes import Routes
from sim_core.engines.micro.traffic import ENDS, PLANNED, Traffic
from sim_core.engines.signals import PROTECTED, RED, YELLOW
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row
from sim_core.network import VEHICLE_SPACE_M

_HALF_LANE_M = 1.6
_STANDOFF_S = 4
"""How long a driver waits on average for another who has the right of way, and stands."""
_MESHING_M = 2 * VEHICLE_SPACE_M
"""So far before a zip, half of the distance behind one on the other road is enough."""
_MOST_RING_LANES = 64
_LINKS_SEEN = 3
"""How many short links back a driver sees traffic coming."""


@helper
def has_room(roads: Roads, routes: Routes, traffic: Traffic, i: int, w: int, k: int) -> bool:
    """Whether the vehicle would get clear of a junction, once all ahead of it have closed up to a queue."""
    vehicle = traffic.vehicles[i]
    gap_m = routes.kinds[vehicle.kind].min_gap
    needed_m, j = vehicle.length + gap_m, vehicle.ahead
    while j != NONE:
        needed_m += (traffic.vehicles[j].length + gap_m) * (traffic.plans[j, 0].way == w)
        j = traffic.vehicles[j].ahead
    while True:
        j = traffic.lanes[w].tail
        while j != NONE:
            needed_m += traffic.vehicles[j].length + gap_m
            j = traffic.vehicles[j].ahead
        lane = roads.lanes[w].onto
        if lane == NONE:
            return True
        j = traffic.lanes[lane].tail
        while j != NONE:
            other = traffic.vehicles[j]
            if other.speed < STANDING_MS:
                return bool(other.position - other.length >= needed_m)
            needed_m += other.length + gap_m
            j = other.ahead
        needed_m -= roads.lanes[lane].length
        w = traffic.plans[i, k].way if k < PLANNED else NONE
        if needed_m <= 0 or w >= ENDS:
            return True
        if YELLOW <= traffic.colours[roads.lanes[w].turn] <= RED:
            return False
        needed_m -= 0 if roads.lanes[w].keeps_clear else roads.lanes[w].length
        k += 1


@helper
def would_fill_ring(roads: Roads, traffic: Traffic, w: int) -> bool:
    """Whether one more vehicle on a way into a roundabout would leave its ring no room to move."""
    if not roads.lanes[w].joins_ring:
        return False
    lane = start = roads.lanes[w].onto
    length_m, vehicles = 0.0, 0
    for _ in range(_MOST_RING_LANES):
        road = roads.lanes[lane]
        length_m, vehicles = length_m + road.length, vehicles + traffic.lanes[lane].vehicles
        for f in range(road.first_feeder, road.end_feeder):
            vehicles += traffic.lanes[roads.feeders[f]].vehicles * roads.lanes[roads.feeders[f]].joins_ring
        lane = road.round_to
        if lane == start:
            return bool(vehicles > 0 and (vehicles + 2) * VEHICLE_SPACE_M > length_m)
        if lane == NONE:
            break
    return False


@helper
def is_clear(roads: Roads, routes: Routes, traffic: Traffic, i: int, way: Row, distance_m: float, yields: bool) -> bool:
    """Whether nobody is across the vehicle's path, and if it `yields`, nobody who goes first is about to be."""
    vehicle = traffic.vehicles[i]
    kind, limit = routes.kinds[vehicle.kind], way.limit * vehicle.speed_factor
    caution = 1 - vehicle.waited_s / roads.patience_s
    if caution <= 0:
        return True
    middle_s = driving_s(kind, distance_m + way.crossing_m / 2 - _HALF_LANE_M, vehicle.speed, limit)
    gap_s = caution * (driving_s(kind, distance_m + way.crossing_m + kind.length, vehicle.speed, limit) + way.margin_s)
    for c in range(way.first_conflict, way.end_conflict):
        conflict, first = roads.conflicts[c], yields and c < way.end_foe
        rival, j = roads.lanes[conflict.way], traffic.lanes[conflict.way].tail
        while j != NONE:
            other = traffic.vehicles[j]
            if other.position <= rival.wait_m and not (first and other.speed >= STANDING_MS):
                pass
            elif conflict.how == CROSSES:
                to_clear_m = (rival.wait_m + rival.length) / 2 + _HALF_LANE_M + other.length - other.position
                if to_clear_m > (0 if first and not way.all_way else other.speed * middle_s):
                    return False
            elif first and rival.length - other.position > distance_m + way.length - way.wait_m:
                return False
            j = other.ahead
        if not first:
            continue
        needed_s = gap_s + (0 if conflict.how == CROSSES else caution * way.joining_s)
        if _is_first_in_line(roads, traffic, i, conflict.way):
            return False
        if not way.all_way and _is_coming(roads, routes, traffic, conflict.way, needed_s):
            return False
    return True


@helper
def _is_first_in_line(roads: Roads, traffic: Traffic, i: int, w: int) -> bool:
    """Whether one who stands at the line of a way goes first. Where all wait for each other, one soon goes anyway."""
    way = roads.lanes[w]
    j = traffic.lanes[way.source].head
    if j == NONE or traffic.plans[j, 0].way != w or YELLOW <= traffic.colours[way.turn] <= RED:
        return False
    vehicle, other = traffic.vehicles[i], traffic.vehicles[j]
    if other.blocked or roads.lanes[way.source].length - other.position > _HALF_LANE_M:
        return False
    if way.all_way:
        return bool(other.halted_s < vehicle.halted_s or (other.halted_s == vehicle.halted_s and j < i))
    return bool(other.waited_s and (not vehicle.waited_s or np.int64(vehicle.random >> np.uint64(32)) % _STANDOFF_S))


@helper
def _is_coming(roads: Roads, routes: Routes, traffic: Traffic, w: int, gap_s: float) -> bool:
    """Whether a vehicle will reach a way within a time. One that stands will not."""
    colour = traffic.colours[roads.lanes[w].turn]
    if colour == RED:
        return False
    searches, count = traffic.searches, 1
    searches[0].lane, searches[0].links, searches[0].distance = roads.lanes[w].source, 0, 0.0
    while count:
        count -= 1
        lane, links, beyond_m = searches[count].lane, searches[count].links, searches[count].distance
        road, j = roads.lanes[lane], traffic.lanes[lane].head
        seen_m = 1.2 * road.limit * gap_s
        while j != NONE:
            other = traffic.vehicles[j]
            kind, distance_m = routes.kinds[other.kind], beyond_m + road.length - other.position
            if distance_m > seen_m or other.speed < STANDING_MS:
                break
            if colour == YELLOW and braking_m(kind, other.speed) <= distance_m:
                break
            limit = road.limit * other.speed_factor
            if traffic.plans[j, links].way == w and driving_s(kind, distance_m, other.speed, limit) < gap_s:
                return True
            j = other.behind
        if j != NONE or beyond_m + road.length > seen_m:
            continue
        for f in range(road.first_feeder, road.end_feeder):
            count = _search(traffic, count, roads.feeders[f], links, beyond_m + road.length)
        if not road.abreast and links + 1 < _LINKS_SEEN and _has_priority(traffic, road):
            count = _search(traffic, count, road.source, links + 1, beyond_m + road.length)
    return False


@helper
def _search(traffic: Traffic, count: int, lane: int, links: int, distance_m: float) -> int:
    if count == len(traffic.searches):
        return count
    search = traffic.searches[count]
    search.lane, search.links, search.distance = lane, links, distance_m
    return count + 1


@helper
def _has_priority(traffic: Traffic, way: Row) -> bool:
    colour = traffic.colours[way.turn]
    return bool(colour == PROTECTED or (colour != RED and way.first_conflict == way.end_foe))


@helper
def merging_speed(roads: Roads, traffic: Traffic, i: int, kind: Row, way: Row, to_end_m: float) -> float:
    """The speed at which to fall in behind those on other ways who are nearer to the lane that all lead into."""
    speed = math.inf
    for c in range(way.first_conflict, way.end_conflict):
        conflict = roads.conflicts[c]
        if conflict.how == CROSSES:
            continue
        rival, leader, ahead_m = roads.lanes[conflict.way], NONE, 0.0
        lane, end_m = conflict.way, rival.length
        for _ in range(2 if conflict.how == ZIPS and traffic.colours[rival.turn] != RED else 1):
            j = traffic.lanes[lane].head
            while j != NONE:
                other = traffic.vehicles[j]
                lead_m = to_end_m - (end_m - other.position)
                if lead_m < 0 or (lead_m == 0 and j >= i):
                    break
                if lane == conflict.way:
                    merging = other.position >= rival.wait_m
                else:
                    merging = traffic.plans[j, 0].way == conflict.way and not other.blocked
                if merging:
                    leader, ahead_m = j, lead_m
                j = other.behind
            lane, end_m = rival.source, rival.length + roads.lanes[rival.source].length
        if leader != NONE:
            other = traffic.vehicles[leader]
            gently = min(
                stopping_speed(kind, to_end_m - VEHICLE_SPACE_M, 1.0), traffic.vehicles[i].speed - kind.decel / 2
            )
            # The nearer the merge, the more of its distance a driver needs, so two queues mesh without stopping.
            ahead_m *= 1 + max(to_end_m - VEHICLE_SPACE_M, 0.0) / _MESHING_M * (conflict.how == ZIPS)
            speed = min(speed, max(following_speed(kind, ahead_m - other.length, other.speed), gently))
    return speed
