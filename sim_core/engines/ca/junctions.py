"""What happens at a node: giving way, and crossing into the next link."""

import math

from sim_core.engines.all_way import first_free
from sim_core.engines.ca.roads import CELL, CERTAIN, NOWHERE, Roads
from sim_core.engines.ca.traffic import (
    FAR,
    Traffic,
    Workspace,
    detour,
    draw_turn,
    insert,
    next_speed,
    remove,
    slots,
)
from sim_core.engines.signals import PERMITTED, PROTECTED, RED, YELLOW
from sim_core.kernels.jit import uniform
from sim_core.kernels.machine import LEAD, helper, prefetch_row, wide
from sim_core.kernels.marks import mark
from sim_core.kernels.records import Row

_SORTING_S = 4
"""On a link that takes less to drive, drivers are taken to have chosen their lane upstream."""


@helper
def cross_nodes(roads: Roads, traffic: Traffic, work: Workspace, count: int, now_s: int) -> None:
    """Move the first vehicle of each arriving lane.

    Those that were held up go first, in random order, which makes merges fair. Shuffling the others too
    would only cost cache misses.
    """
    arriving, held = work.arriving, 0
    for i in range(count):
        prefetch_row(roads.lanes, arriving[min(i + 2 * LEAD, count - 1)])
        prefetch_row(traffic.vehicles, roads.lanes[arriving[min(i + LEAD, count - 1)]].first_slot)
        lane = arriving[i]
        if traffic.vehicles[roads.lanes[lane].first_slot].speed < CELL:
            pick = int(uniform(traffic.random, 0) * (held + 1))
            arriving[i] = arriving[held]
            arriving[held] = arriving[pick]
            arriving[pick] = lane
            held += 1
    for i in range(count):
        later, sooner = arriving[min(i + LEAD, count - 1)], arriving[min(i + LEAD // 2, count - 1)]
        _look_ahead(roads, traffic, work, later, sooner)
        _move_first(roads, traffic, work, wide(arriving[i]), now_s)


@helper
def _look_ahead(roads: Roads, traffic: Traffic, work: Workspace, later: int, sooner: int) -> None:
    """Start to load what two lanes will need: the turn of the later one, and the target of the sooner."""
    prefetch_row(roads.turns, traffic.vehicles[roads.lanes[later].first_slot].turn)
    prefetch_row(work.lanes, later)
    target = roads.turns[traffic.vehicles[roads.lanes[sooner].first_slot].turn].target
    prefetch_row(roads.links, target)
    prefetch_row(work.links, target)
    prefetch_row(traffic.gates, target)


@helper
def _move_first(roads: Roads, traffic: Traffic, work: Workspace, lane: int, now_s: int) -> None:
    road = roads.lanes[lane]
    vehicle, log = traffic.vehicles[road.first_slot], work.links[road.link]
    stands = vehicle.speed == 0
    stood_s = _stand(roads, traffic, work, lane, now_s) if stands else -1.0
    turn = roads.turns[vehicle.turn]
    vanishes = turn.target == NOWHERE or vehicle.loyalty < work.links[turn.target].divert
    low, end, room = 0, 0, FAR
    if not vanishes:
        low, end = _lanes_ahead(roads, turn, road.number)
        room = _most_room(work, low, end)
        if traffic.gates[turn.target].allowance < 1:
            room = min(room, 0)
    forces = stood_s >= roads.patience_s
    if (
        (detour(turn, road.number) > 0 and road.length >= _SORTING_S * road.top_speed and not forces)
        or (turn.halts and stood_s < 0)
        or (log.meter_s > 0 and not now_s - traffic.gates[road.link].left_s >= log.meter_s)
        or not _has_way(roads, traffic, work, vehicle, forces)
    ):
        room = min(room, 0)

    dawdles = uniform(traffic.random, 0) * CERTAIN < road.slowdown
    speed = next_speed(vehicle.speed, vehicle.to_go + room, road.top_speed, dawdles)
    speed = min(speed, max(turn.top_speed, vehicle.to_go))
    if stands and speed:
        traffic.held_s[lane] = math.inf
    work.lanes[lane].ticks += speed
    work.lanes[lane].queued += speed < road.crawl
    beyond = speed - vehicle.to_go
    if beyond <= 0:
        vehicle.to_go, vehicle.speed = -beyond, speed
        return
    tag = vehicle.tag
    remove(roads, traffic, lane, 0)
    log.left += 1
    if log.meter_s > 0:  # What is lost by waiting for a whole second is made up by the next vehicle.
        gate = traffic.gates[road.link]
        gate.left_s = max(gate.left_s + log.meter_s, now_s - 0.999)
    if not vanishes:
        work.links[turn.target].entered += 1
        if traffic.gates[turn.target].allowance < math.inf:
            traffic.gates[turn.target].allowance -= 1
            mark(work.gated, turn.target)
        if low < end:
            _land(roads, traffic, work, low, end, beyond, speed).tag = tag


@helper
def _stand(roads: Roads, traffic: Traffic, work: Workspace, lane: int, now_s: int) -> float:
    """How long a lane's first vehicle has stood at the line. Negative until it is its turn at an all-way stop."""
    road = roads.lanes[lane]
    vehicle = traffic.vehicles[road.first_slot]
    turn = roads.turns[vehicle.turn]
    if traffic.held_s[lane] == math.inf and vehicle.to_go <= CELL:
        traffic.held_s[lane] = now_s
        if turn.takes_turns and turn.first_foe < turn.end_foe:
            foes = roads.foes[turn.first_foe : turn.end_foe]
            traffic.held_s[lane] = first_free(foes["turn"], foes["gap_s"], traffic.booked_s, float(now_s))
            traffic.booked_s[vehicle.turn] = max(traffic.booked_s[vehicle.turn], traffic.held_s[lane])
    stood_s = float(now_s - traffic.held_s[lane])
    if stood_s >= roads.patience_s and _is_full(roads, work, turn, road.number):
        link = roads.links[road.link]
        for other in range(link.first_turn, link.end_turn):
            way = roads.turns[other]
            if work.links[way.target].limit_vps > 0 and not _is_full(roads, work, way, road.number):
                vehicle.turn = other
    return stood_s


@helper
def _is_full(roads: Roads, work: Workspace, turn: Row, number: int) -> bool:
    """Whether a jam blocks a turn. A closure is none: those who have not gone round it wait."""
    if turn.target == NOWHERE or work.links[turn.target].limit_vps == 0:
        return False
    low, end = _lanes_ahead(roads, turn, number)
    return _most_room(work, low, end) <= 0


@helper
def _lanes_ahead(roads: Roads, turn: Row, number: int) -> tuple[int, int]:
    """The range of lanes that a lane leads into, or if those are closed the nearest open one."""
    target = roads.links[turn.target]
    if target.lanes <= 1:
        return target.first_lane, target.first_lane + target.lanes
    way = roads.ways[turn.first_way + number]
    return target.first_lane + max(way.low, target.closed), target.first_lane + max(way.end, target.closed + 1)


@helper
def _most_room(work: Workspace, low: int, end: int) -> int:
    """A link that leaves the area has no lanes, and always has room."""
    room = FAR if low == end else -CELL
    for lane in range(low, end):
        room = max(room, work.lanes[lane].room)
    return room


@helper
def _land(roads: Roads, traffic: Traffic, work: Workspace, low: int, end: int, beyond: int, speed: int) -> Row:
    """Of the lanes with room, take one that suits the next turn, and of those the emptiest."""
    turn = draw_turn(roads, traffic, wide(roads.lanes[low].link))
    best, best_score = low, -FAR * FAR
    for lane in range(low, end):
        score = work.lanes[lane].room - detour(roads.turns[turn], roads.lanes[lane].number) * FAR
        if work.lanes[lane].room >= beyond and score > best_score:
            best, best_score = lane, score
    work.lanes[best].room = beyond - CELL
    return insert(roads, traffic, best, wide(traffic.counts[best]), roads.lanes[best].length - beyond, speed, turn)


@helper
def _has_way(roads: Roads, traffic: Traffic, work: Workspace, vehicle: Row, forces: bool) -> bool:
    """Yellow stops all but a vehicle that stood at the line waiting for a gap: it clears the junction."""
    colour, turn = work.colours[vehicle.turn], roads.turns[vehicle.turn]
    if colour in (PROTECTED, RED):
        return bool(colour == PROTECTED)
    if colour == YELLOW and (turn.first_foe == turn.end_foe or vehicle.to_go > 0 or vehicle.speed > 0):
        return False
    if forces or turn.takes_turns:
        return True
    for foe in roads.foes[turn.first_foe : turn.end_foe]:
        if work.colours[foe.turn] <= PERMITTED and _is_coming(roads, traffic, foe.turn, foe.gap_s):
            return False
    return True


@helper
def _is_coming(roads: Roads, traffic: Traffic, turn: int, gap_s: float) -> bool:
    """Whether a vehicle is about to make this turn.

    One that stands is not, so nobody waits in a circle. On a roundabout it is, or those who join would fill the ring.
    """
    first_lane = roads.links[roads.turns[turn].source].first_lane
    for lane in range(first_lane, first_lane + roads.lanes[first_lane].abreast):
        first, end = slots(roads, traffic, lane)
        for vehicle in traffic.vehicles[first:end]:
            if vehicle.to_go >= gap_s * roads.lanes[lane].top_speed or not (vehicle.speed or roads.circulates[turn]):
                break
            if vehicle.turn == turn and vehicle.to_go < gap_s * max(vehicle.speed, CELL):
                return True
    return False
