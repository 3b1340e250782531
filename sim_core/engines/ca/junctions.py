"""What happens at a node: lights, giving way, and crossing into the next link."""

import math

from sim_core.engines.ca.roads import CELL, CERTAIN, NOWHERE, PERMITTED, PROTECTED, YELLOW, Roads
from sim_core.engines.ca.traffic import (
    FAR,
    Row,
    Traffic,
    Workspace,
    detour,
    draw_turn,
    insert,
    next_speed,
    remove,
    slots,
)
from sim_core.kernels.jit import inlined, uniform
from sim_core.kernels.machine import LEAD, prefetch_row

_CRITICAL_GAP_S = 3
_SORTING_S = 4
"""On a link that takes less to drive, drivers are taken to have chosen their lane upstream."""


@inlined
def switch_lights(roads: Roads, work: Workspace, now_s: int) -> float:
    """Bring every signal that is due up to date. Returns when the next one is due."""
    soonest_s = math.inf
    for i, signal in enumerate(roads.signals):
        if work.changes_s[i] <= now_s:
            last = signal.end_phase - 1
            into_cycle_s = (now_s - signal.offset_s) % roads.phases[last].end_s
            current = signal.first_phase
            while current < last and roads.phases[current].end_s <= into_cycle_s + 1e-6:
                current += 1
            phase = roads.phases[current]
            for light in roads.lights[phase.first_light : phase.end_light]:
                work.colours[light.turn] = light.colour
            work.changes_s[i] = now_s + phase.end_s - into_cycle_s - 1e-3
        soonest_s = min(soonest_s, work.changes_s[i])
    return soonest_s


@inlined
def cross_nodes(roads: Roads, traffic: Traffic, work: Workspace, count: int) -> None:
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
        _move_first(roads, traffic, work, arriving[i])


@inlined
def _look_ahead(roads: Roads, traffic: Traffic, work: Workspace, later: int, sooner: int) -> None:
    """Start to load what two lanes will need: the turn of the later one, and the target of the sooner."""
    prefetch_row(roads.turns, traffic.vehicles[roads.lanes[later].first_slot].turn)
    prefetch_row(work.lanes, later)
    target = roads.turns[traffic.vehicles[roads.lanes[sooner].first_slot].turn].target
    prefetch_row(roads.links, target)
    prefetch_row(work.links, target)
    prefetch_row(traffic.gates, target)


@inlined
def _move_first(roads: Roads, traffic: Traffic, work: Workspace, lane: int) -> None:
    road = roads.lanes[lane]
    vehicle = traffic.vehicles[road.first_slot]
    turn = roads.turns[vehicle.turn]
    vanishes = turn.target == NOWHERE or vehicle.loyalty < work.links[turn.target].divert
    low, end, room = 0, 0, FAR
    if not vanishes:
        low, end = _lanes_ahead(roads, turn, road.number)
        room = _most_room(work, low, end)
        if traffic.gates[turn.target].allowance < 1:
            room = min(room, 0)
    in_wrong_lane = detour(turn, road.number) > 0 and road.length >= _SORTING_S * road.top_speed
    if in_wrong_lane or not _has_way(roads, traffic, work, vehicle):
        room = min(room, 0)

    dawdles = uniform(traffic.random, 0) * CERTAIN < road.slowdown
    speed = next_speed(vehicle.speed, vehicle.to_go + room, road.top_speed, dawdles)
    work.lanes[lane].ticks += speed
    work.lanes[lane].queued += speed < road.crawl
    beyond = speed - vehicle.to_go
    if beyond <= 0:
        vehicle.to_go, vehicle.speed = -beyond, speed
        return
    remove(roads, traffic, lane, 0)
    work.links[road.link].left += 1
    if not vanishes:
        work.links[turn.target].entered += 1
        traffic.gates[turn.target].allowance -= 1
        if low < end:
            _land(roads, traffic, work, low, end, beyond, speed)


@inlined
def _lanes_ahead(roads: Roads, turn: Row, number: int) -> tuple[int, int]:
    """The range of lanes that a lane leads into: a turn's lanes share those of its target evenly."""
    target = roads.links[turn.target]
    if target.lanes <= 1:
        return target.first_lane, target.first_lane + target.lanes
    width = turn.high_lane - turn.low_lane + 1
    rank = min(max(number - turn.low_lane, 0), width - 1)
    low, end = rank * target.lanes // width, ((rank + 1) * target.lanes + width - 1) // width
    return target.first_lane + low, target.first_lane + end


@inlined
def _most_room(work: Workspace, low: int, end: int) -> int:
    """A link that leaves the area has no lanes, and always has room."""
    room = FAR if low == end else -CELL
    for lane in range(low, end):
        room = max(room, work.lanes[lane].room)
    return room


@inlined
def _land(roads: Roads, traffic: Traffic, work: Workspace, low: int, end: int, beyond: int, speed: int) -> None:
    """Of the lanes with room, take one that suits the next turn, and of those the emptiest."""
    turn = draw_turn(roads, traffic, roads.lanes[low].link)
    best, best_score = low, -FAR * FAR
    for lane in range(low, end):
        score = work.lanes[lane].room - detour(roads.turns[turn], roads.lanes[lane].number) * FAR
        if work.lanes[lane].room >= beyond and score > best_score:
            best, best_score = lane, score
    insert(roads, traffic, best, traffic.counts[best], roads.lanes[best].length - beyond, speed, turn)
    work.lanes[best].room = beyond - CELL


@inlined
def _has_way(roads: Roads, traffic: Traffic, work: Workspace, vehicle: Row) -> bool:
    """Yellow stops all but a vehicle that stood at the line waiting for a gap: it clears the junction."""
    colour, turn = work.colours[vehicle.turn], roads.turns[vehicle.turn]
    if colour == PROTECTED:
        return True
    if colour == YELLOW and (turn.first_foe == turn.end_foe or vehicle.to_go > 0 or vehicle.speed > 0):
        return False
    for foe in roads.foes[turn.first_foe : turn.end_foe]:
        if work.colours[foe] <= PERMITTED and _is_coming(roads, traffic, foe):
            return False
    return True


@inlined
def _is_coming(roads: Roads, traffic: Traffic, turn: int) -> bool:
    """Whether a vehicle is about to make this turn. One that stands is not, so nobody waits in a circle."""
    first_lane = roads.links[roads.turns[turn].source].first_lane
    for lane in range(first_lane, first_lane + roads.lanes[first_lane].abreast):
        first, end = slots(roads, traffic, lane)
        for vehicle in traffic.vehicles[first:end]:
            if vehicle.speed == 0 or vehicle.to_go >= _CRITICAL_GAP_S * roads.lanes[lane].top_speed:
                break
            if vehicle.turn == turn and vehicle.to_go < _CRITICAL_GAP_S * max(vehicle.speed, CELL):
                return True
    return False
