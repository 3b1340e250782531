"""The ends of a link: its limit and its meter, and the vehicles that come in from outside the model."""

import math

import numpy as np

from sim_core.arrivals import Schedule
from sim_core.engines.base import Floats
from sim_core.engines.micro.following import following_speed, stopping_speed
from sim_core.engines.micro.lane_changes import follower, is_safe
from sim_core.engines.micro.plans import KIND, SPEED, TRIP, draw_trip, plan, quickest, steer, suits
from sim_core.engines.micro.roads import NONE, Roads
from sim_core.engines.micro.routes import Routes
from sim_core.engines.micro.traffic import Traffic, acquire, chance, put, release
from sim_core.kernels.jit import scrambled
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row

MOST_LINED_UP = 1024
"""Of those who wait to enter a link, so many have picked a lane. The rest are only counted."""
_FORCING_QUEUE = 10
"""With this many waiting to join a road, drivers take any gap that they fit into."""
_METER_SLACK_S = 1.0


@helper
def set_gates(roads: Roads, traffic: Traffic, gates: Floats, arrivals: Schedule) -> None:
    """Apply each link's divert share, limit and meter, and list the links that need `work_gates`."""
    count = 0
    for i in range(len(roads.links)):
        log, link = traffic.link_logs[i], traffic.links[i]
        log.entered = log.left = 0
        log.divert, log.next_arrival = gates[0, i], arrivals.first[i]
        log.limit_vps = max(min(gates[1, i], roads.links[i].capacity_vph), 0.0) / 3600
        log.meter_vps = max(gates[2, i], 0.0) / 3600
        link.inlet, link.outlet = _allowance(link.inlet, log.limit_vps), _allowance(link.outlet, log.meter_vps)
        if min(link.inlet, link.outlet) < math.inf or link.waiting or arrivals.first[i] < arrivals.first[i + 1]:
            traffic.gated[count] = i
            count += 1
    traffic.gated[count] = NONE


@helper
def _allowance(before: float, rate_vps: float) -> float:
    if rate_vps == math.inf:
        return math.inf
    return 0.0 if before == math.inf or rate_vps == 0 else before


@helper
def work_gates(roads: Roads, routes: Routes, traffic: Traffic, arrivals: Schedule, now_s: int) -> None:
    """Renew the allowances, and let in as many of those who wait as they and the road permit."""
    for i in traffic.gated:
        if i == NONE:
            break
        link, log = traffic.links[i], traffic.link_logs[i]
        link.inlet = min(link.inlet + log.limit_vps, 1 + log.limit_vps * roads.links[i].bank_s)
        link.outlet = min(link.outlet + log.meter_vps, 1 + log.meter_vps * _METER_SLACK_S)
        while log.next_arrival < arrivals.first[i + 1] and arrivals.times_s[log.next_arrival] < now_s + 1:
            log.next_arrival += 1
            link.waiting += 1
        lanes = roads.links[i].lanes
        while lanes and link.lined_up < min(link.waiting, MOST_LINED_UP):
            _line_up(roads, routes, traffic, i)
        for turn in range(now_s, now_s + (lanes or link.waiting) * (link.waiting > 0)):
            if link.inlet < 1:
                break
            if not lanes or _enter(roads, routes, traffic, roads.links[i].first_lane + turn % lanes):
                link.waiting -= 1
                link.inlet -= 1
                log.entered += 1


@helper
def _line_up(roads: Roads, routes: Routes, traffic: Traffic, link: int) -> None:
    """Put the next arrival before the freest of the lanes that suit it. A full lane then holds up no other."""
    state, origin, first_lane = traffic.links[link], routes.origins[link], roads.links[link].first_lane
    i = new_vehicle(traffic, link)
    vehicle, listed = traffic.vehicles[i], origin.first_listed + state.next_listed
    if listed < origin.end_listed:
        trip = routes.listed[listed]
    else:
        trip = draw_trip(routes, origin.starting, chance(vehicle, -1, TRIP))
    equip(roads, routes, traffic, i, first_lane, routes.trips[trip])

    best, best_score = first_lane, -math.inf
    for lane in range(first_lane, first_lane + roads.links[link].lanes):
        road, queue = roads.lanes[lane], traffic.lanes[lane]
        room_m = road.length + 1 if queue.tail == NONE else traffic.vehicles[queue.tail].position
        score = room_m - 1e5 * queue.waiting + chance(vehicle, -2 - road.number, TRIP)
        score += 1e9 * suits(roads, routes, traffic, i, lane)
        if road.opens_m == 0 and score > best_score:
            best, best_score = lane, score
    queue = traffic.lanes[best]
    if queue.waiting:
        traffic.vehicles[queue.last_waiting].behind = i
    else:
        queue.first_waiting = i
    vehicle.lane, queue.last_waiting = NONE, i
    queue.waiting += 1
    state.lined_up += 1
    state.next_listed += 1


@helper
def _enter(roads: Roads, routes: Routes, traffic: Traffic, lane: int) -> bool:
    """Let the first who waits for a lane drive in, at the pace of its traffic, if there is a gap."""
    road, queue = roads.lanes[lane], traffic.lanes[lane]
    if not queue.waiting:
        return False
    i, state = queue.first_waiting, traffic.links[road.link]
    vehicle = traffic.vehicles[i]
    kind = routes.kinds[vehicle.kind]
    vehicle.speed = min(road.limit * vehicle.speed_factor, kind.top_speed)
    if queue.tail == NONE:
        vehicle.speed = min(vehicle.speed, stopping_speed(kind, road.length, 0.5) + kind.decel)
    else:
        last = traffic.vehicles[queue.tail]
        safe = following_speed(kind, last.position - last.length, last.speed) - 1e-6
        vehicle.speed = min(vehicle.speed, max(safe, last.speed - kind.dawdling * kind.accel, 0.0))
    behind, behind_m = follower(roads, traffic, lane, queue.tail)
    if not is_safe(routes, traffic, vehicle, queue.tail, behind, behind_m, 1 - (state.waiting - 1) / _FORCING_QUEUE):
        return False
    queue.first_waiting = vehicle.behind
    queue.waiting -= 1
    state.lined_up -= 1
    put(traffic, i, lane, queue.tail)
    steer(roads, routes, traffic, i)
    return True


@helper
def send_away(roads: Roads, traffic: Traffic, link: int) -> None:
    """Forget those who wait to enter a link."""
    state, first_lane = traffic.links[link], roads.links[link].first_lane
    for queue in traffic.lanes[first_lane : first_lane + roads.links[link].lanes]:
        while queue.waiting:
            i = queue.first_waiting
            queue.first_waiting, queue.waiting = traffic.vehicles[i].behind, queue.waiting - 1
            release(traffic, i)
    state.next_listed += state.waiting - state.lined_up
    state.waiting = state.lined_up = 0


@helper
def new_vehicle(traffic: Traffic, link: int) -> int:
    """The next vehicle to start on a link, at rest at its beginning."""
    i = acquire(traffic)
    vehicle = traffic.vehicles[i]
    vehicle.key = scrambled(traffic.pool[0].seed + np.uint64((link << 36) + traffic.links[link].made))
    traffic.links[link].made += 1
    vehicle.random, vehicle.links, vehicle.waited_s = vehicle.key, 0, 0
    vehicle.position = vehicle.speed = 0.0
    vehicle.courtesy = vehicle.halted_s = math.inf
    vehicle.held_up = vehicle.blocked = vehicle.cuts_in = False
    return i


@helper
def equip(roads: Roads, routes: Routes, traffic: Traffic, i: int, lane: int, trip: Row) -> None:
    """Draw a vehicle's kind and its driver's pace, and plan its trip from a lane."""
    vehicle = traffic.vehicles[i]
    vehicle.lane, vehicle.kind, draw = lane, trip.first_kind, chance(vehicle, -1, KIND)
    while routes.kinds[vehicle.kind].so_far <= draw:
        vehicle.kind += 1
    kind = routes.kinds[vehicle.kind]
    # Three uniform draws sum to nearly a normal one, and never to an absurd one.
    normal = 2 * (chance(vehicle, -1, SPEED) + chance(vehicle, -2, SPEED) + chance(vehicle, -3, SPEED)) - 3
    vehicle.length = kind.length
    vehicle.speed_factor = max(kind.speed_factor + kind.speed_spread * normal, kind.speed_factor / 5)
    traffic.plans[i, 0].leg = quickest(roads, routes, traffic, trip)
    plan(roads, routes, traffic, i, 0)
