"""Changing lanes, for the route's sake or to get on faster."""

import math

from sim_core.engines.micro.following import STANDING_MS, following_speed, safe_clearance_m, stopping_speed
from sim_core.engines.micro.plans import steer, suits, way_from
from sim_core.engines.micro.roads import NONE, Roads
from sim_core.engines.micro.routes import Routes
from sim_core.engines.micro.traffic import ENDS, PLANNED, Traffic, put, take_out
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row
from sim_core.network import VEHICLE_SPACE_M

_URGENT_S = 5.0
"""This long before a lane ends for them, drivers brake for a gap, and others brake to let them in."""
_SPARE_M = 1.0
"""Those who open a gap make it this much longer than is safe, or it would never quite be."""
_WORTHWHILE = 0.1
"""The share of the limit that a driver must gain by changing lanes."""


@helper
def change_lane(roads: Roads, routes: Routes, traffic: Traffic, i: int) -> None:
    vehicle = traffic.vehicles[i]
    road, must = roads.lanes[vehicle.lane], vehicle.position >= vehicle.changes_at
    to_beat = 0.0
    for side in (0, 1, -1):
        lane = vehicle.lane + side
        if side and not (0 <= road.number + side < road.abreast and vehicle.position >= roads.lanes[lane].opens_m):
            continue
        if must and side != vehicle.side:
            continue
        ahead = _vehicle_ahead(traffic, lane, vehicle.position, road.length) if side else vehicle.ahead
        offered = math.inf if must else _prospect(roads, routes, traffic, i, lane, ahead)
        if side == 0:
            to_beat = offered + _WORTHWHILE * road.limit
        if offered <= to_beat or not (must or suits(roads, routes, traffic, i, lane)):
            continue
        behind, behind_m = follower(roads, traffic, lane, ahead)
        if is_safe(routes, traffic, vehicle, ahead, behind, behind_m, 1.0):
            take_out(traffic, i)
            put(traffic, i, lane, ahead)
            steer(roads, routes, traffic, i)
            return
        if not must:
            continue
        to_go_m = road.length + vehicle.spare_m - vehicle.position
        urgent = to_go_m < _URGENT_S * road.limit
        if ahead != NONE:
            _fall_behind(routes, vehicle, traffic.vehicles[ahead], road, urgent)
        _ask_for_gap(routes, traffic, vehicle, behind, behind_m, urgent)
        if vehicle.ahead == NONE and vehicle.speed < STANDING_MS and to_go_m < VEHICLE_SPACE_M:
            vehicle.cuts_in = vehicle.waited_s > roads.patience_s or _is_stuck_too(traffic, lane, side)
            steer(roads, routes, traffic, i)


@helper
def _prospect(roads: Roads, routes: Routes, traffic: Traffic, i: int, lane: int, ahead: int) -> float:
    """The speed that a lane offers behind the vehicle `ahead`, or else behind the next one past the junction."""
    vehicle = traffic.vehicles[i]
    kind, start_m, k = routes.kinds[vehicle.kind], -vehicle.position, 0
    wanted: float = min(roads.lanes[lane].limit * vehicle.speed_factor, kind.top_speed)
    while ahead == NONE:
        road = roads.lanes[lane]
        start_m += road.length
        if start_m > _URGENT_S * wanted or k == PLANNED:
            return wanted
        lane = way_from(roads, routes, traffic, i, k, lane) if road.abreast else road.onto
        if lane >= ENDS:
            return min(stopping_speed(kind, start_m, 1.0), wanted) if road.abreast and lane == NONE else wanted
        k, ahead = k + (road.abreast > 0), traffic.lanes[lane].tail
    leader = traffic.vehicles[ahead]
    return min(following_speed(kind, start_m + leader.position - leader.length, leader.speed), wanted)


@helper
def _vehicle_ahead(traffic: Traffic, lane: int, position: float, length: float) -> int:
    """The nearest vehicle of a lane that is past a position. The search starts from the nearer end."""
    if 2 * position < length:
        j = traffic.lanes[lane].tail
        while j != NONE and traffic.vehicles[j].position < position:
            j = traffic.vehicles[j].ahead
        return int(j)
    ahead, j = NONE, traffic.lanes[lane].head
    while j != NONE and traffic.vehicles[j].position >= position:
        ahead, j = j, traffic.vehicles[j].behind
    return ahead


@helper
def follower(roads: Roads, traffic: Traffic, lane: int, ahead: int) -> tuple[int, float]:
    """The vehicle after `ahead` in a lane, or else the next to enter it, with its position along that lane."""
    behind = traffic.lanes[lane].head if ahead == NONE else traffic.vehicles[ahead].behind
    if behind != NONE:
        return behind, traffic.vehicles[behind].position
    nearest_m = -math.inf
    for f in range(roads.lanes[lane].first_feeder, roads.lanes[lane].end_feeder):
        w = roads.feeders[f]
        way = roads.lanes[w]
        j, start_m = traffic.lanes[w].head, -way.length
        if j == NONE:
            j, start_m = traffic.lanes[way.source].head, start_m - roads.lanes[way.source].length
            if j == NONE or traffic.plans[j, 0].way != w or traffic.vehicles[j].speed < STANDING_MS:
                continue
        if start_m + traffic.vehicles[j].position > nearest_m:
            behind, nearest_m = j, start_m + traffic.vehicles[j].position
    return behind, nearest_m


@helper
def is_safe(
    routes: Routes, traffic: Traffic, vehicle: Row, ahead: int, behind: int, behind_m: float, caution: float
) -> bool:
    """Whether a vehicle fits between two others, so that nobody need brake hard."""
    if ahead != NONE:
        leader = traffic.vehicles[ahead]
        needed_m = safe_clearance_m(routes.kinds[vehicle.kind], vehicle.speed, leader.speed)
        if leader.position - leader.length - vehicle.position < needed_m:
            return False
    if behind == NONE or caution <= 0:
        return True
    other = traffic.vehicles[behind]
    needed_m = caution * safe_clearance_m(routes.kinds[other.kind], other.speed, vehicle.speed)
    return bool(vehicle.position - vehicle.length - behind_m >= needed_m)


@helper
def _fall_behind(routes: Routes, vehicle: Row, leader: Row, road: Row, urgent: bool) -> None:
    """Drop back behind one alongside. While there is time, drivers rather go past slower traffic."""
    kind = routes.kinds[vehicle.kind]
    if leader.speed >= (STANDING_MS if urgent else max(vehicle.speed - kind.accel, road.limit / 2)):
        safe = following_speed(kind, leader.position - leader.length - vehicle.position - _SPARE_M, leader.speed)
        gently = vehicle.speed - kind.decel / 2 if urgent else leader.speed - _SPARE_M
        vehicle.courtesy = min(vehicle.courtesy, max(safe, gently, 0.0))


@helper
def _ask_for_gap(routes: Routes, traffic: Traffic, vehicle: Row, behind: int, behind_m: float, urgent: bool) -> None:
    """The first who is wholly behind holds back if that is easy. When it is urgent, the first who can does."""
    while behind != NONE:
        other = traffic.vehicles[behind]
        kind, clearance_m = routes.kinds[other.kind], vehicle.position - vehicle.length - behind_m
        if clearance_m >= kind.min_gap:
            safe = following_speed(kind, clearance_m - _SPARE_M, vehicle.speed)
            if safe >= other.speed - (kind.decel if urgent else kind.decel / 2):
                other.courtesy = min(other.courtesy, safe)
                return
            if not urgent:
                return
        behind = other.behind
        if behind != NONE:
            behind_m += traffic.vehicles[behind].position - other.position


@helper
def _is_stuck_too(traffic: Traffic, lane: int, side: int) -> bool:
    """Whether the first in the next lane stands there, waiting to come the other way."""
    head = traffic.lanes[lane].head
    return bool(head != NONE and traffic.vehicles[head].side == -side and traffic.vehicles[head].speed < STANDING_MS)
