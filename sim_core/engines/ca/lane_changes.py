"""Changing lanes: to reach a lane that the next turn can be made from, or to go faster."""

from sim_core.engines.ca.roads import CELL, Roads
from sim_core.engines.ca.traffic import FAR, Traffic, Workspace, insert, remove, slots
from sim_core.jit import inlined, uniform

_OVERTAKING_CHANCE = 0.5


@inlined
def change_lanes(roads: Roads, traffic: Traffic, work: Workspace, count: int, now_s: int) -> None:
    """All move away from the kerb in even seconds and towards it in odd ones, so no two take one gap."""
    side = -1 if now_s & 1 else 1
    for i in range(count):
        # The lane moved into has had its go already, so nobody changes twice.
        lane = work.abreast[i if side < 0 else count - 1 - i]
        if 0 <= roads.lanes[lane].number + side < roads.lanes[lane].abreast:
            _change_from(roads, traffic, lane, side)


@inlined
def _change_from(roads: Roads, traffic: Traffic, lane: int, side: int) -> None:
    road, other = roads.lanes[lane], lane + side
    number = road.number + side
    place, other_place, ahead = 0, 0, -FAR
    while place < traffic.counts[lane]:
        vehicle = traffic.vehicles[road.first_slot + place]
        if vehicle.to_go >= roads.lanes[other].length:
            break
        turn = roads.turns[vehicle.turn]
        gap, ahead = vehicle.to_go - ahead - CELL, vehicle.to_go
        must = road.number < turn.low_lane if side > 0 else road.number > turn.high_lane
        held_up = gap < min(vehicle.speed + CELL, road.top_speed)
        if must or (held_up and turn.low_lane <= number <= turn.high_lane):
            first, end = slots(roads, traffic, other)
            beside = traffic.vehicles[first:end]
            while other_place < len(beside) and beside[other_place].to_go < vehicle.to_go:
                other_place += 1
            gap_ahead = vehicle.to_go - beside[other_place - 1].to_go - CELL if other_place else FAR
            if other_place < len(beside):
                gap_behind = beside[other_place].to_go - vehicle.to_go - CELL
                closing = min(beside[other_place].speed + CELL, road.top_speed)
            else:  # Somebody may be about to enter the link.
                gap_behind, closing = road.length - vehicle.to_go - 1, road.top_speed + CELL
            if must:
                goes = gap_ahead >= min(gap, vehicle.speed) // 2 and gap_behind >= (closing - CELL) // 2
            else:
                goes = gap_ahead > gap + CELL and gap_behind >= closing
                goes = goes and uniform(traffic.random, 0) < _OVERTAKING_CHANCE
            if goes and min(gap_ahead, gap_behind) >= 0:
                moved = insert(roads, traffic, other, other_place, vehicle.to_go, vehicle.speed, vehicle.turn)
                moved.loyalty = vehicle.loyalty
                remove(roads, traffic, lane, place)
                continue
        place += 1
