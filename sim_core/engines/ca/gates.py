"""The start of a link: its limit, and the vehicles that come in from outside the model."""

import math

from sim_core.arrivals import Schedule
from sim_core.engines.base import Inputs
from sim_core.engines.ca.roads import CELL, CERTAIN, TICK_M, Roads
from sim_core.engines.ca.traffic import FAR, Traffic, Workspace, draw_turn, insert, slots
from sim_core.kernels.machine import helper, wide
from sim_core.kernels.marks import mark, take_lowest, unmark

_MERGE_LENGTH = round(250 / TICK_M)
_CROWD = 10
"""With this many waiting on a ramp, drivers take any gap that they fit into."""


@helper
def set_gates(roads: Roads, traffic: Traffic, work: Workspace, inputs: Inputs, arrivals: Schedule) -> None:
    """Apply the inputs of one `advance`, and mark the links that need `work_gates`."""
    for i, link in enumerate(roads.links):
        log, gate = work.links[i], traffic.gates[i]
        log.entered = log.left = 0
        log.divert = round(inputs.divert_share[i] * CERTAIN)
        log.limit_vps = max(min(inputs.limit_vph[i], link.capacity_vph), 0.0) / 3600
        log.meter_s = link.meter_s
        log.next_arrival = arrivals.first[i]
        limited = log.limit_vps < math.inf
        if not limited:
            gate.allowance = math.inf
        elif gate.allowance == math.inf or log.limit_vps == 0:
            gate.allowance = 0.0
        if limited or gate.waiting or arrivals.first[i] < arrivals.first[i + 1]:
            mark(work.gated, i)


@helper
def work_gates(roads: Roads, traffic: Traffic, work: Workspace, arrivals: Schedule, now_s: int) -> None:
    """Renew each limit's allowance, and let in as many of those who wait as it and the road permit."""
    for word in range(len(work.gated)):
        bits = work.gated[word]
        while bits:
            i, bits = take_lowest(word, bits)
            link, log, gate = roads.links[i], work.links[i], traffic.gates[i]
            most = 1 + log.limit_vps * link.bank_s
            gate.allowance = min(gate.allowance + log.limit_vps, most)
            while log.next_arrival < arrivals.first[i + 1] and arrivals.times_s[log.next_arrival] < now_s + 1:
                log.next_arrival += 1
                gate.waiting += 1
            while gate.waiting and gate.allowance >= 1:
                if link.lanes and not (_merge(roads, traffic, i) if link.fed else _enter(roads, traffic, i)):
                    break
                gate.waiting -= 1
                gate.allowance -= 1
                log.entered += 1
            if gate.allowance == most and not gate.waiting and log.next_arrival == arrivals.first[i + 1]:
                unmark(work.gated, i)


@helper
def _enter(roads: Roads, traffic: Traffic, link: int) -> bool:
    """Drive into the lane with most room, at speed, as if the road went on behind the link."""
    first_lane = roads.links[link].first_lane
    road = roads.lanes[first_lane]
    best, nearest, ahead = 0, FAR, 0
    for lane in range(first_lane + roads.links[link].closed, first_lane + roads.links[link].lanes):
        first, end = slots(roads, traffic, lane)
        last, pace = -FAR, 0
        if first < end:
            last, pace = traffic.vehicles[end - 1].to_go, traffic.vehicles[end - 1].speed
        # A quarter more than the bare safe distance, or one dawdler would stop the whole platoon.
        safe = last + CELL + pace + pace // 4
        if safe < nearest:
            best, nearest, ahead = lane, safe, last
    if nearest >= road.length:
        return False
    # A lone arrival came half a step ago on average. One with others behind it was there all the step.
    driven = road.top_speed if traffic.gates[link].waiting > 1 else (road.top_speed + 1) // 2
    to_go = max(nearest, road.length - driven)
    speed = min(to_go - ahead - CELL, road.top_speed)
    insert(roads, traffic, best, wide(traffic.counts[best]), to_go, speed, draw_turn(roads, traffic, link))
    return True


@helper
def _merge(roads: Roads, traffic: Traffic, link: int) -> bool:
    """Slip into the best gap near the start of a link that also has traffic from upstream."""
    first_lane = roads.links[link].first_lane
    road = roads.lanes[first_lane]
    caution = max(1 - (traffic.gates[link].waiting - 1) / _CROWD, 0.0)
    merge_end = max(road.length - _MERGE_LENGTH, 0)
    best, best_place, best_to_go, best_speed, most_spare = -1, 0, 0, 0, -1
    for lane in range(first_lane + roads.links[link].closed, first_lane + roads.links[link].lanes):
        first, end = slots(roads, traffic, lane)
        vehicles = traffic.vehicles[first:end]
        # Nothing is known of the traffic upstream, so assume a vehicle just outside.
        behind, behind_speed = road.length + CELL - 1, road.top_speed if len(vehicles) else 0
        for place in range(len(vehicles), -1, -1):
            ahead, speed = -FAR, road.top_speed
            if place:
                ahead, speed = vehicles[place - 1].to_go, vehicles[place - 1].speed
            front = max(ahead + CELL + int(caution * speed), merge_end)
            back = behind - CELL - int(caution * behind_speed)
            if back - front > most_spare:
                best, best_place, best_speed, most_spare = lane, place, speed, back - front
                best_to_go = max((front + back) // 2, back - road.top_speed)
            if ahead < merge_end:
                break
            behind, behind_speed = ahead, speed
    if best < 0:
        return False
    insert(roads, traffic, best, best_place, best_to_go, best_speed, draw_turn(roads, traffic, link))
    return True
