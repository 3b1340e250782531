"""Changing lanes: to reach a lane that the next turn can be made from, or to go faster."""

import math

from sim_core.engines.ca.roads import CELL, TICK_M, Roads
from sim_core.engines.ca.traffic import FAR, Traffic, Workspace, detour, insert, remove, slots
from sim_core.kernels.jit import uniform
from sim_core.kernels.machine import helper, wide
from sim_core.kernels.records import Row

_OVERTAKING_CHANCE = 0.5
_URGENT = round(100 / TICK_M)
"""This near the stop line, a driver in the wrong lane takes any gap."""


@helper
def change_lanes(roads: Roads, traffic: Traffic, work: Workspace, count: int, now_s: int) -> None:
    """All move away from the kerb in even seconds and towards it in odd ones, so no two take one gap."""
    side = -1 if now_s & 1 else 1
    for i in range(count):
        # The lane moved into has had its go already, so nobody changes twice.
        lane = wide(work.abreast[i if side < 0 else count - 1 - i])
        road = roads.lanes[lane]
        if road.number + side < road.abreast and (side > 0 or road.number > roads.links[road.link].closed):
            _change_from(roads, traffic, lane, lane + side)


@helper
def _change_from(roads: Roads, traffic: Traffic, lane: int, other: int) -> None:
    road, beside = roads.lanes[lane], roads.lanes[other]
    place, other_place, ahead = 0, 0, -FAR
    while place < traffic.counts[lane]:
        vehicle = traffic.vehicles[road.first_slot + place]
        if vehicle.to_go >= beside.length:
            break
        gap, ahead = vehicle.to_go - ahead - CELL, vehicle.to_go
        gain = _gain(roads, vehicle, road, beside)
        if gain > 0 or (gain == 0 and gap < min(vehicle.speed + CELL, road.top_speed)):
            first, end = slots(roads, traffic, other)
            while first + other_place < end and traffic.vehicles[first + other_place].to_go < vehicle.to_go:
                other_place += 1
            if _takes_gap(roads, traffic, vehicle, gap, gain > 0, other, other_place):
                to_go, speed, turn = wide(vehicle.to_go), wide(vehicle.speed), wide(vehicle.turn)
                moved = insert(roads, traffic, other, other_place, to_go, speed, turn)
                moved.loyalty, moved.tag = vehicle.loyalty, vehicle.tag
                remove(roads, traffic, lane, place)
                if place == 0:
                    traffic.held_s[lane] = math.inf
                continue
            if gain > 0:
                for slot in range(first + max(other_place - 1, 0), min(first + other_place + 1, end)):
                    if _swap(roads, vehicle, road, traffic.vehicles[slot], beside):
                        break
        place += 1


@helper
def _gain(roads: Roads, vehicle: Row, lane: Row, other: Row) -> int:
    """How much nearer the other lane is to those that the vehicle can turn from."""
    turn = roads.turns[vehicle.turn]
    return detour(turn, lane.number) - detour(turn, other.number)


@helper
def _takes_gap(roads: Roads, traffic: Traffic, vehicle: Row, gap: int, must: bool, lane: int, place: int) -> bool:
    """Whether a vehicle that has `gap` ahead of it moves over into this place of a lane."""
    road = roads.lanes[lane]
    slot = road.first_slot + place
    gap_ahead = vehicle.to_go - traffic.vehicles[slot - 1].to_go - CELL if place else FAR
    if place < traffic.counts[lane]:
        gap_behind = traffic.vehicles[slot].to_go - vehicle.to_go - CELL
        closing = min(traffic.vehicles[slot].speed + CELL, road.top_speed)
    else:  # Somebody may be about to enter the link.
        gap_behind, closing = road.length - vehicle.to_go - 1, road.top_speed + CELL
    if min(gap_ahead, gap_behind) < 0:
        return False
    if must:
        polite = gap_ahead >= min(gap, vehicle.speed) // 2 and gap_behind >= (closing - CELL) // 2
        return bool(polite or vehicle.to_go < _URGENT)
    worthwhile = gap_ahead > gap + CELL and gap_behind >= closing
    return bool(worthwhile and uniform(traffic.random, 0) < _OVERTAKING_CHANCE)


@helper
def _swap(roads: Roads, vehicle: Row, lane: Row, neighbour: Row, other: Row) -> bool:
    """A queue has no gaps, so two who are side by side trade places, unless that harms the neighbour."""
    if abs(neighbour.to_go - vehicle.to_go) >= CELL or _gain(roads, neighbour, other, lane) < 0:
        return False
    vehicle.turn, neighbour.turn = neighbour.turn, vehicle.turn
    vehicle.loyalty, neighbour.loyalty = neighbour.loyalty, vehicle.loyalty
    vehicle.tag, neighbour.tag = neighbour.tag, vehicle.tag
    return True
