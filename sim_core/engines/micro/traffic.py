"""What changes as the engine runs. Vehicles live in a pool, and those of a lane form a list from head to tail."""

import math
from typing import NamedTuple

import numpy as np

from sim_core.engines.micro.roads import NONE, Roads
from sim_core.kernels.jit import scrambled
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row, Table, columns

PLANNED = 6
"""How many links ahead a driver knows the way."""
ENDS = NONE - 1
"""In place of a way: the trip ends. NONE means that the lane does not lead where the driver wants to go."""

VEHICLE = columns(
    lane="u4",  # NONE if it waits to enter or the row is unused, and then `behind` is the next such
    ahead="u4",
    behind="u4",
    kind="u4",
    position="f8",  # of its front, along the lane
    speed="f8",
    next_speed="f8",
    length="f4",
    speed_factor="f4",
    courtesy="f4",  # the most that it drives in the next step, so that a lane change can succeed
    changes_at="f4",  # where it starts to look for another lane
    random="u8",
    key="u8",  # who it is. All that it draws follows from this, so it draws the same in a what-if
    odometer="f8",  # at the start of its lane
    halted_s="f8",  # when it came to a halt at a stop sign
    spare_m="f4",  # how far past the end of its link its lane still suits it
    waited_s="i4",
    links="i4",  # how many it has entered
    side="i1",  # where the lanes that suit it lie: -1, 0 or 1
    held_up="?",  # by the vehicle ahead
    blocked="?",  # by what lies beyond the junction
    cuts_in="?",  # it turns from the wrong lane
)
PLAN = columns(leg="u4", way="u4", good="u4")
"""For each link ahead: what it does at the end, by which way, and as bits the lanes that suit it best."""
LANE = columns(
    head="u4",
    tail="u4",
    last_out="u4",
    rivals_inside="i4",  # vehicles on the ways that conflict with this one
    first_waiting="u4",  # of those who will enter it from outside
    last_waiting="u4",
    waiting="i4",
    vehicles="i4",
    last_out_odometer="f8",  # what that vehicle's read at the end of this lane
)
LINK = columns(
    inlet="f8",  # how many its limit would let in now
    outlet="f8",  # and its meter out
    usual_speed="f8",  # of late, as those who choose a route hear of it
    lost_before_s="f8",  # inside the junction, since the start
    waiting="i8",
    lined_up="i8",  # those of `waiting` who have picked a lane
    made="i8",
    next_listed="i8",
)
POOL = columns(used="i8", unused="i8", seed="u8")
LANE_LOG = columns(seconds="f8", metres="f8", queued="f8")
LINK_LOG = columns(entered="i8", left="i8", next_arrival="i8", limit_vps="f8", meter_vps="f8", divert="f8")
SEARCH = columns(lane="u4", links="i4", distance="f8")


class Traffic(NamedTuple):
    """Outside the kernels, each array has one more axis in front: the replication."""

    vehicles: Table
    plans: Table
    lanes: Table
    links: Table
    pool: Table
    rings: Table
    detected_s: Table
    # The rest is worked out anew in each call.
    colours: Table
    due_s: Table
    lane_logs: Table
    link_logs: Table
    gated: Table
    listed: Table
    searches: Table


@helper
def replication(traffic: Traffic, r: int) -> Traffic:
    return Traffic(
        traffic.vehicles[r],
        traffic.plans[r],
        traffic.lanes[r],
        traffic.links[r],
        traffic.pool[r],
        traffic.rings[r],
        traffic.detected_s[r],
        traffic.colours[r],
        traffic.due_s[r],
        traffic.lane_logs[r],
        traffic.link_logs[r],
        traffic.gated[r],
        traffic.listed[r],
        traffic.searches[r],
    )


@helper
def chance(vehicle: Row, links: int, purpose: int) -> float:
    """A draw from [0, 1) that is the same whenever this vehicle makes it for that link and purpose."""
    return float(np.int64(scrambled(vehicle.key + np.uint64(8 * links + purpose)) >> np.uint64(11))) * 2.0**-53


@helper
def put(traffic: Traffic, i: int, lane: int, ahead: int) -> None:
    """Put a vehicle in a lane, behind another or at the head."""
    vehicle, queue = traffic.vehicles[i], traffic.lanes[lane]
    behind = queue.head if ahead == NONE else traffic.vehicles[ahead].behind
    vehicle.lane, vehicle.ahead, vehicle.behind = lane, ahead, behind
    queue.vehicles += 1
    _join(traffic, queue, ahead, i)
    _join(traffic, queue, i, behind)


@helper
def take_out(traffic: Traffic, i: int) -> None:
    vehicle = traffic.vehicles[i]
    traffic.lanes[vehicle.lane].vehicles -= 1
    _join(traffic, traffic.lanes[vehicle.lane], vehicle.ahead, vehicle.behind)


@helper
def _join(traffic: Traffic, queue: Row, ahead: int, behind: int) -> None:
    if ahead == NONE:
        queue.head = behind
    else:
        traffic.vehicles[ahead].behind = behind
    if behind == NONE:
        queue.tail = ahead
    else:
        traffic.vehicles[behind].ahead = ahead


@helper
def count_inside(roads: Roads, traffic: Traffic, way: Row, more: int) -> None:
    """Tell the ways that conflict with this one of a vehicle that enters or leaves it."""
    for c in range(way.first_conflict, way.end_conflict):
        traffic.lanes[roads.conflicts[c].way].rivals_inside += more


@helper
def acquire(traffic: Traffic) -> int:
    """An unused row of the pool. The engine has made sure that there is one."""
    pool = traffic.pool[0]
    i = pool.unused
    if i == NONE:
        i, pool.used = pool.used, pool.used + 1
        traffic.vehicles[i].odometer = 0.0
    else:
        pool.unused = traffic.vehicles[i].behind
    return int(i)


@helper
def release(traffic: Traffic, i: int) -> None:
    """The row's odometer leaps, so that the lanes that it left see it far away, whoever uses it next."""
    vehicle, pool = traffic.vehicles[i], traffic.pool[0]
    vehicle.odometer += math.ceil(vehicle.position) + 1000
    vehicle.lane, vehicle.behind, pool.unused = NONE, pool.unused, i
