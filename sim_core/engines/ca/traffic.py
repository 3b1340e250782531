"""The vehicles of one replication, and the few ways in which a lane's vehicles are changed.

A lane keeps its vehicles side by side in memory, the one nearest the stop line first. So a step costs
time for each vehicle, and none for empty cells or lanes.
"""

from typing import NamedTuple

import numpy as np

from sim_core.engines.ca.roads import CELL, CERTAIN, Roads
from sim_core.kernels.jit import Streams, uniform
from sim_core.kernels.machine import helper
from sim_core.kernels.marks import Marks, mark
from sim_core.kernels.records import Row, Table, columns

FAR = 1 << 30
"""A gap with nothing at the end of it."""

VEHICLE = columns(
    to_go="i4",  # from its front to the stop line
    turn="i4",  # what it will do there
    speed="i2",
    loyalty="u2",  # it is diverted if the share diverted from its next link is above this
    tag="u4",  # who it is, for its whole trip
)
GATE = columns(
    waiting="i8",  # arrived from outside, and not yet let in
    allowance="f8",  # how many vehicles the link's limit lets in now
    left_s="f8",  # when the meter at the link's end was last due
)
LANE_LOG = columns(seconds="i8", ticks="i8", queued="i8", room="i8")
"""Sums over one `advance`, and the free space at the lane's start when the present step began."""
LINK_LOG = columns(entered="i8", left="i8", divert="i8", limit_vps="f8", meter_s="f8", next_arrival="i8")


class Traffic(NamedTuple):
    """All that lasts from step to step. The engine's arrays have one more axis in front: the replication."""

    vehicles: Table
    counts: Table
    occupied: Marks
    """The lanes that have vehicles, or had some a step ago."""
    gates: Table
    held_s: Table
    """Since when each lane's first vehicle has stood, or from when it may go at an all-way stop. Else infinite."""
    booked_s: Table
    """For each turn at an all-way stop, when the last vehicle to come may go."""
    rings: Table
    detected_s: Table
    random: Streams


class Workspace(NamedTuple):
    """What one replication needs during one `advance` only. The engine's has the same axis in front."""

    lanes: Table
    links: Table
    colours: Table
    """What each turn's light shows."""
    changes_s: Table
    """When each signal next changes."""
    arriving: Table
    """The lanes whose first vehicle is within reach of the node."""
    abreast: Table
    """The lanes that have both vehicles and a neighbour."""
    gated: Marks
    """The links that have an allowance to renew, or vehicles to let in."""


@helper
def replication(traffic: Traffic, r: int) -> Traffic:
    vehicles, counts, occupied, gates, held_s, booked_s, rings, detected_s, random = traffic
    return Traffic(
        vehicles[r], counts[r], occupied[r], gates[r], held_s[r], booked_s[r], rings[r], detected_s[r], random[r]
    )


@helper
def workspace(work: Workspace, r: int) -> Workspace:
    lanes, links, colours, changes_s, arriving, abreast, gated = work
    return Workspace(lanes[r], links[r], colours[r], changes_s[r], arriving[r], abreast[r], gated[r])


@helper
def slots(roads: Roads, traffic: Traffic, lane: int) -> tuple[int, int]:
    """The half-open range of `traffic.vehicles` that is on a lane."""
    first = roads.lanes[lane].first_slot
    return first, first + traffic.counts[lane]


@helper
def insert(roads: Roads, traffic: Traffic, lane: int, place: int, to_go: int, speed: int, turn: int) -> Row:
    """Put a vehicle on a lane, behind `place` others."""
    first, end = slots(roads, traffic, lane)
    for slot in range(end, first + place, -1):
        traffic.vehicles[slot] = traffic.vehicles[slot - 1]
    traffic.counts[lane] += 1
    mark(traffic.occupied, lane)
    vehicle = traffic.vehicles[first + place]
    vehicle.to_go, vehicle.speed, vehicle.turn = to_go, speed, turn
    vehicle.loyalty = np.uint16(uniform(traffic.random, 0) * CERTAIN)
    vehicle.tag = np.uint32(traffic.random[0])  # The stream counts in odd steps, so this repeats after 2**32 draws.
    return vehicle


@helper
def remove(roads: Roads, traffic: Traffic, lane: int, place: int) -> None:
    first, end = slots(roads, traffic, lane)
    traffic.counts[lane] -= 1
    for slot in range(first + place, end - 1):
        traffic.vehicles[slot] = traffic.vehicles[slot + 1]


@helper
def draw_turn(roads: Roads, traffic: Traffic, link: int) -> int:
    draw = uniform(traffic.random, 0)
    turn = int(roads.links[link].first_turn)
    while draw >= roads.turns[turn].share_so_far:
        turn += 1
    return turn


@helper
def detour(turn: Row, number: int) -> int:
    """How many lane changes it takes from this lane to one that the turn can be made from."""
    return int(max(turn.low_lane - number, number - turn.high_lane, 0))


@helper
def next_speed(speed: int, gap: int, top_speed: int, dawdles: bool) -> int:
    """Nagel and Schreckenberg's rule: accelerate, brake for what is ahead, and dawdle at random."""
    return max(min(speed + CELL, top_speed, gap) - CELL * dawdles, 0)
