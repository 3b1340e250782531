"""What lies beyond the end of a vehicle's lane: lights, signs, other traffic, and lower limits."""

import math

from sim_core.engines.micro.following import STANDING_MS, braking_m, following_speed, slowing_speed, stopping_speed
from sim_core.engines.micro.giving_way import has_room, is_clear, merging_speed, would_fill_ring
from sim_core.engines.micro.plans import VANISHES
from sim_core.engines.micro.roads import NONE, Roads
from sim_core.engines.micro.routes import Routes
from sim_core.engines.micro.traffic import ENDS, PLANNED, Traffic, chance
from sim_core.engines.signals import PERMITTED, PROTECTED, RED, YELLOW
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row

_SHORT_OF_LIGHT_M = 1.0
_SHORT_OF_LINE_M = 0.1
"""Those who look for a gap pull right up to the line."""
_GO = -1.0


@helper
def look_ahead(
    roads: Roads, routes: Routes, traffic: Traffic, i: int, speed: float, reach_m: float, now_s: int
) -> float:
    """Lower a speed for all that lies on the vehicle's path within `reach_m`."""
    vehicle = traffic.vehicles[i]
    kind = routes.kinds[vehicle.kind]
    lane, k, leads = vehicle.lane, 0, vehicle.ahead == NONE
    to_end_m = roads.lanes[lane].length - vehicle.position
    while True:
        road, queue = roads.lanes[lane], traffic.lanes[lane]
        if leads and queue.last_out != NONE:
            gone = traffic.vehicles[queue.last_out]
            back_m = gone.odometer + gone.position - queue.last_out_odometer - gone.length
            if back_m < road.parting_m:
                speed = min(speed, following_speed(kind, to_end_m + back_m, gone.speed))
        if road.abreast:
            if to_end_m > reach_m:
                return speed
            lane = traffic.plans[i, k].way if k < PLANNED else NONE
            if lane == ENDS:
                return speed
            short_m = _SHORT_OF_LINE_M if lane == NONE else _at_line(roads, traffic, i, kind, k, to_end_m, now_s)
            if short_m != _GO:
                return min(speed, stopping_speed(kind, to_end_m - short_m, 1.0))
            if vanishes(traffic, vehicle, k, roads.lanes[lane]):
                return speed
            k += 1
        else:
            to_wait_m = to_end_m - road.length + road.wait_m
            if 0 <= to_wait_m < reach_m and _gives_way(roads, routes, traffic, i, lane, k, to_wait_m):
                has_priority = road.wait_m == 0 and not _yields(traffic, road)
                short_m = _SHORT_OF_LIGHT_M if has_priority else _SHORT_OF_LINE_M
                return min(speed, stopping_speed(kind, to_wait_m - short_m, 1.0))
            if queue.rivals_inside or road.zips:
                speed = min(speed, merging_speed(roads, traffic, i, kind, road, to_end_m))
            lane = road.onto
            if lane == NONE or to_end_m > reach_m:
                return speed
        limit = roads.lanes[lane].limit * vehicle.speed_factor
        if limit < speed:
            speed = min(speed, slowing_speed(kind, to_end_m, limit))
        tail = traffic.lanes[lane].tail
        if leads and tail != NONE and tail != i:
            last, leads = traffic.vehicles[tail], False
            safe = following_speed(kind, to_end_m + last.position - last.length, last.speed)
            speed, vehicle.held_up = min(speed, safe), safe < speed
        to_end_m += roads.lanes[lane].length


@helper
def vanishes(traffic: Traffic, vehicle: Row, k: int, way: Row) -> bool:
    """Whether `divert_share` takes the vehicle off the road at the end of the k-th link ahead."""
    share = traffic.link_logs[way.link].divert
    return bool(share > 0 and chance(vehicle, vehicle.links + k, VANISHES) < share)


@helper
def _at_line(roads: Roads, traffic: Traffic, i: int, kind: Row, k: int, distance_m: float, now_s: int) -> float:
    """How far short of the k-th stop line ahead the vehicle must stop, or `_GO`."""
    vehicle, way = traffic.vehicles[i], roads.lanes[traffic.plans[i, k].way]
    colour = traffic.colours[way.turn]
    if colour == RED:
        return _SHORT_OF_LIGHT_M
    if colour == YELLOW and braking_m(kind, vehicle.speed) <= distance_m:
        # Where there is no room to wait inside the junction, one who stood at the line for a gap leaves now.
        clears = vehicle.waited_s and way.wait_m == 0 and way.first_conflict < way.end_foe and distance_m < 0.5
        if not clears:
            return _SHORT_OF_LIGHT_M
    vehicle.blocked = traffic.links[roads.lanes[way.source].link].outlet < 1 or (
        traffic.links[way.link].inlet < 1 and not vanishes(traffic, vehicle, k, way)
    )
    if vehicle.blocked:
        return _SHORT_OF_LINE_M
    if way.halts and colour != PROTECTED and (k or vehicle.halted_s == math.inf):
        if k or vehicle.speed >= STANDING_MS or distance_m > _SHORT_OF_LIGHT_M:
            return _SHORT_OF_LINE_M
        vehicle.halted_s = now_s
    return _GO


@helper
def _yields(traffic: Traffic, way: Row) -> bool:
    return bool(traffic.colours[way.turn] != PROTECTED and way.first_conflict < way.end_foe)


@helper
def _gives_way(roads: Roads, routes: Routes, traffic: Traffic, i: int, w: int, k: int, distance_m: float) -> bool:
    """Whether the vehicle must stop where those on a way wait. The link that this leads into is the k-th ahead."""
    vehicle, way = traffic.vehicles[i], roads.lanes[w]
    kind = routes.kinds[vehicle.kind]
    if braking_m(kind, vehicle.speed) > distance_m:
        return False
    colour, yields = traffic.colours[way.turn], _yields(traffic, way)
    if (yields or colour == PERMITTED) and distance_m > way.sight_m and not YELLOW <= colour <= RED:
        return True
    if way.keeps_clear and vehicle.lane != w and vehicle.waited_s < roads.patience_s:
        vehicle.blocked = not has_room(roads, routes, traffic, i, w, k)
        if vehicle.blocked:
            return True
    if vehicle.lane != w and would_fill_ring(roads, traffic, w):
        return True
    if not (yields or traffic.lanes[w].rivals_inside):
        return False
    return not is_clear(roads, routes, traffic, i, way, distance_m, yields)
