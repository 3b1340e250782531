"""The step of one second: all choose a speed from where the others are, and then all move."""

import math

import numpy as np

from sim_core.arrivals import Schedule
from sim_core.engines.base import Floats, Tally
from sim_core.engines.micro.entries import set_gates, work_gates
from sim_core.engines.micro.following import STANDING_MS, following_speed
from sim_core.engines.micro.giving_way import would_fill_ring
from sim_core.engines.micro.junctions import look_ahead, vanishes
from sim_core.engines.micro.lane_changes import change_lane
from sim_core.engines.micro.plans import plan, steer
from sim_core.engines.micro.positions import record
from sim_core.engines.micro.roads import NONE, Roads
from sim_core.engines.micro.routes import Routes
from sim_core.engines.micro.traffic import (
    ENDS,
    PLANNED,
    Traffic,
    count_inside,
    put,
    release,
    replication,
    take_out,
)
from sim_core.engines.signals import Signals
from sim_core.engines.switching import switch
from sim_core.kernels.machine import bare_kernel, helper
from sim_core.kernels.records import Row, Table

_OVERHANG_M = 15.0
"""How far back into a lane a long vehicle may reach, whose front has left it."""
_GLANCE_S, _BRAKING_GLANCE_S = 8, 1
"""How often a driver who is held up looks at the other lanes, and one who has to brake. Powers of two."""
_SURVEY_S = 5
_MEMORY_S = 90.0
"""Route choice goes by speeds that are this old on average, as SUMO's does."""


@bare_kernel
def simulate(
    roads: Roads,
    routes: Routes,
    signals: Signals,
    everyone: Traffic,
    replications: tuple[int, int],
    span_s: tuple[int, int],
    gates: Floats,
    diverting: bool,
    schedule: Schedule,
    tally: Tally,
    tape: Table,
) -> None:
    """`gates` has rows for the links' divert shares, limits and meters. `tape` has one for each second, or none."""
    for r in range(replications[0], replications[1]):
        traffic, arrivals = replication(everyone, r), Schedule(schedule.first[r], schedule.times_s)
        set_gates(roads, traffic, gates, arrivals)
        for log in traffic.lane_logs:
            log.seconds = log.metres = log.queued = 0.0
        traffic.due_s[:] = -math.inf
        for i in range(traffic.pool[0].used if diverting else 0):
            if traffic.vehicles[i].lane != NONE:
                plan(roads, routes, traffic, i, 0)
        for now_s in range(span_s[0], span_s[1]):
            for c in range(len(signals.controllers)):
                if traffic.due_s[c] <= now_s:
                    traffic.due_s[c] = switch(signals, c, traffic.rings[c], traffic.detected_s, traffic.colours, now_s)
            _approach(roads, routes, traffic, _follow(roads, routes, traffic), now_s)
            restless = _move(roads, routes, traffic, now_s)
            _pass_on(roads, routes, traffic, restless, now_s)
            _reconsider(roads, routes, traffic, restless)
            work_gates(roads, routes, traffic, arrivals, now_s)
            if len(routes.options) and now_s % _SURVEY_S == 0:
                _survey(roads, traffic)
            if len(tape) and r == 0:
                record(traffic, tape[now_s - span_s[0]])
        _count(roads, traffic, tally, r)


@helper
def _follow(roads: Roads, routes: Routes, traffic: Traffic) -> int:
    """Choose each speed by the vehicle ahead. Lists those who are near a junction, and returns how many."""
    near = 0
    for i in range(traffic.pool[0].used):
        vehicle = traffic.vehicles[i]
        if vehicle.lane == NONE:
            continue
        road, kind = roads.lanes[vehicle.lane], routes.kinds[vehicle.kind]
        wanted = min(road.limit * vehicle.speed_factor, kind.top_speed)
        speed = min(vehicle.speed + kind.accel, max(wanted, vehicle.speed - kind.decel), vehicle.courtesy)
        vehicle.courtesy, vehicle.held_up, extra_m = math.inf, False, _OVERHANG_M
        if vehicle.ahead != NONE:
            leader = traffic.vehicles[vehicle.ahead]
            safe = following_speed(kind, leader.position - leader.length - vehicle.position, leader.speed)
            speed, vehicle.held_up, extra_m = min(speed, safe), safe < wanted, 0.0
        vehicle.next_speed = speed
        traffic.listed[near] = i
        near += road.length - vehicle.position < _reach_m(kind, speed) + extra_m + road.watch_m
    return near


@helper
def _approach(roads: Roads, routes: Routes, traffic: Traffic, near: int, now_s: int) -> None:
    for n in range(near):
        i = traffic.listed[n]
        vehicle = traffic.vehicles[i]
        reach_m = _reach_m(routes.kinds[vehicle.kind], vehicle.next_speed)
        reach_m += roads.lanes[vehicle.lane].watch_m * (roads.lanes[vehicle.lane].abreast > 0)
        vehicle.next_speed = look_ahead(roads, routes, traffic, i, vehicle.next_speed, reach_m, now_s)


@helper
def _reach_m(kind: Row, speed: float) -> float:
    """Nothing farther off can make a vehicle slow down in this step."""
    return float(speed * (max(kind.reaction, 1.0) + 0.5 * speed * kind.per_decel) + kind.min_gap)


@helper
def _move(roads: Roads, routes: Routes, traffic: Traffic, now_s: int) -> int:
    """Dawdle and drive. Lists those who may leave their lane, and returns how many."""
    restless = 0
    for i in range(traffic.pool[0].used):
        vehicle = traffic.vehicles[i]
        if vehicle.lane == NONE:
            continue
        road, kind, log = roads.lanes[vehicle.lane], routes.kinds[vehicle.kind], traffic.lane_logs[vehicle.lane]
        vehicle.random = vehicle.random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        dawdled = kind.dawdling * min(vehicle.next_speed, kind.accel) * np.int64(vehicle.random >> np.uint64(40))
        speed = max(vehicle.next_speed - dawdled * 2.0**-24, min(vehicle.next_speed, vehicle.speed - kind.decel))
        glance_s = _BRAKING_GLANCE_S if vehicle.next_speed < vehicle.speed - 1 else _GLANCE_S
        vehicle.speed, vehicle.position = speed, vehicle.position + speed
        vehicle.waited_s = (vehicle.waited_s + 1) * (speed < STANDING_MS)
        _log(log, road, speed, 1.0)
        if vehicle.position >= road.loop_from and vehicle.position - speed - vehicle.length <= road.loop_to:
            traffic.detected_s[vehicle.lane] = now_s + 1
        vehicle.held_up &= (road.abreast > 1) & (np.int64(vehicle.random >> np.uint64(32)) & glance_s - 1 == 0)
        traffic.listed[restless] = i
        restless += (
            vehicle.held_up
            | (vehicle.position > road.length)
            | (vehicle.position >= vehicle.changes_at)
            | (vehicle.waited_s > roads.patience_s)
        )
    return restless


@helper
def _pass_on(roads: Roads, routes: Routes, traffic: Traffic, restless: int, now_s: int) -> None:
    for n in range(restless):
        i = traffic.listed[n]
        vehicle = traffic.vehicles[i]
        while vehicle.lane != NONE and vehicle.position > roads.lanes[vehicle.lane].length:
            _leave_lane(roads, routes, traffic, i, now_s)


@helper
def _reconsider(roads: Roads, routes: Routes, traffic: Traffic, restless: int) -> None:
    for n in range(restless):
        i = traffic.listed[n]
        vehicle = traffic.vehicles[i]
        if vehicle.lane == NONE or not roads.lanes[vehicle.lane].abreast:
            continue
        if vehicle.position >= vehicle.changes_at or vehicle.held_up:
            change_lane(roads, routes, traffic, i)
        elif vehicle.ahead == NONE and vehicle.waited_s > roads.patience_s:
            _find_way_out(roads, routes, traffic, i)


@helper
def _log(log: Row, road: Row, speed: float, seconds: float) -> None:
    log.seconds += seconds
    log.metres += speed * seconds
    log.queued += seconds * (4 * speed < road.limit)


@helper
def _leave_lane(roads: Roads, routes: Routes, traffic: Traffic, i: int, now_s: int) -> None:
    """Take the head of a lane, which has passed its end, into the next one, as far as there is room."""
    vehicle = traffic.vehicles[i]
    lane, speed = vehicle.lane, vehicle.speed
    road, beyond_m = roads.lanes[lane], vehicle.position - roads.lanes[lane].length
    onto = traffic.plans[i, 0].way if road.abreast else road.onto
    if road.abreast:
        ends = onto == ENDS or (onto != NONE and vanishes(traffic, vehicle, 0, roads.lanes[onto]))
    else:
        ends = onto == NONE
    tail = NONE if ends or onto == NONE else traffic.lanes[onto].tail
    room_m = math.inf if tail == NONE else traffic.vehicles[tail].position - traffic.vehicles[tail].length
    if not ends and (onto == NONE or room_m < 0 or (road.abreast and would_fill_ring(roads, traffic, onto))):
        traffic.lane_logs[lane].metres -= beyond_m
        vehicle.position, vehicle.speed = road.length, max(speed - beyond_m, 0.0)
        return
    _log(traffic.lane_logs[lane], road, speed, -beyond_m / speed)
    take_out(traffic, i)
    if road.abreast:
        traffic.link_logs[road.link].left += 1
        traffic.links[road.link].outlet -= 1
    elif road.length:
        count_inside(roads, traffic, road, -1)
    if ends:
        release(traffic, i)
        return
    vehicle.odometer += road.length
    traffic.lanes[lane].last_out, traffic.lanes[lane].last_out_odometer = i, vehicle.odometer
    ahead = roads.lanes[onto]
    put(traffic, i, onto, tail)
    vehicle.position = min(beyond_m, room_m)
    _log(traffic.lane_logs[onto], ahead, speed, vehicle.position / speed)
    if vehicle.position >= ahead.loop_from:
        traffic.detected_s[onto] = now_s + 1
    if not road.abreast:
        if vehicle.side:
            steer(roads, routes, traffic, i)
        return
    traffic.link_logs[ahead.link].entered += 1
    traffic.links[ahead.link].inlet -= 1
    if ahead.length:
        count_inside(roads, traffic, ahead, 1)
    vehicle.links += 1
    vehicle.halted_s, vehicle.blocked, vehicle.cuts_in = math.inf, False, False
    for k in range(PLANNED - 1):
        traffic.plans[i, k] = traffic.plans[i, k + 1]
    plan(roads, routes, traffic, i, PLANNED - 1)


@helper
def _find_way_out(roads: Roads, routes: Routes, traffic: Traffic, i: int) -> None:
    """A driver who has long faced a full or blocked road takes another turn. That is what undoes gridlock.

    At a closure, the diversion has already settled who goes round and who waits.
    """
    vehicle, planned = traffic.vehicles[i], traffic.plans[i, 0].way
    if planned >= ENDS or roads.links[roads.lanes[planned].link].closed or _has_space(roads, traffic, planned):
        return
    t = routes.shares[roads.links[roads.lanes[vehicle.lane].link].ending].next
    while t != NONE:
        for w in range(roads.turns[t].first_way, roads.turns[t].end_way):
            if roads.lanes[w].source == vehicle.lane and _has_space(roads, traffic, w):
                traffic.plans[i, 0].leg = t
                plan(roads, routes, traffic, i, 1)
                return
        t = routes.shares[t].next


@helper
def _has_space(roads: Roads, traffic: Traffic, w: int) -> bool:
    if traffic.link_logs[roads.lanes[w].link].limit_vps == 0:
        return False
    tail, onto = traffic.lanes[w].tail, roads.lanes[w].onto
    if tail == NONE and onto != NONE:
        tail = traffic.lanes[onto].tail
    last = traffic.vehicles[tail]
    return bool(tail == NONE or not last.waited_s or (last.lane == onto and last.position > 3 * last.length))


@helper
def _survey(roads: Roads, traffic: Traffic) -> None:
    """Bring up to date the speed that each link has had of late. An empty one counts as free."""
    for i in range(len(roads.links)):
        link, state, count, total = roads.links[i], traffic.links[i], 0, 0.0
        for lane in range(link.first_lane, link.first_lane + link.lanes):
            j = traffic.lanes[lane].head
            while j != NONE:
                count, total, j = count + 1, total + traffic.vehicles[j].speed, traffic.vehicles[j].behind
        speed = max(total / count, STANDING_MS) if count else roads.lanes[link.first_lane].limit
        state.usual_speed += (speed - state.usual_speed) * _SURVEY_S / _MEMORY_S


@helper
def _count(roads: Roads, traffic: Traffic, tally: Tally, r: int) -> None:
    """One who is inside a junction has entered the next link, but the time there is part of neither."""
    for i in range(len(roads.links)):
        tally.entered[r, i], tally.left[r, i] = traffic.link_logs[i].entered, traffic.link_logs[i].left
        tally.waiting[r, i] = traffic.links[i].waiting
    for lane in range(len(traffic.detected_s)):
        log, link = traffic.lane_logs[lane], roads.lanes[lane].link
        tally.vehicle_seconds[r, link] += max(log.seconds, 0.0)
        tally.vehicle_metres[r, link] += max(log.metres, 0.0)
        tally.queued_seconds[r, link] += max(log.queued, 0.0)
    for w in range(len(traffic.detected_s), len(roads.lanes)):
        log, way = traffic.lane_logs[w], roads.lanes[w]
        traffic.links[way.link].lost_before_s += log.seconds - log.metres / way.limit
    for i in range(traffic.pool[0].used):
        lane = traffic.vehicles[i].lane
        if lane != NONE and roads.links[roads.lanes[lane].link].lanes:
            tally.vehicles[r, roads.lanes[lane].link] += 1
