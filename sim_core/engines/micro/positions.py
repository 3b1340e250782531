"""Reads the vehicles' positions out of the pool: between calls, or onto a tape in each second of one."""

import numpy as np

from sim_core.engines.micro.roads import NONE, Roads
from sim_core.engines.micro.traffic import Traffic
from sim_core.engines.positions import Positions
from sim_core.kernels.machine import bare_kernel, helper
from sim_core.kernels.records import Table, columns

_TAPED = columns(key="u8", position="f8", lane="u4")


def positions(roads: Roads, traffic: Traffic) -> Positions:
    """Of the first replication."""
    return _positions(roads, traffic.vehicles[0, : traffic.pool["used"][0, 0]])


def blank_tape(traffic: Traffic, seconds: int) -> Table:
    return np.empty((seconds, traffic.vehicles.shape[1]), _TAPED)


def play_back(roads: Roads, tape: Table) -> list[Positions]:
    return [_positions(roads, second) for second in tape]


@helper
def record(traffic: Traffic, second: Table) -> None:
    used = traffic.pool[0].used
    for i in range(used):
        vehicle, row = traffic.vehicles[i], second[i]
        row.key, row.position, row.lane = vehicle.key, vehicle.position, vehicle.lane
    for i in range(used, len(second)):
        second[i].lane = NONE


def _positions(roads: Roads, pool: Table) -> Positions:
    vehicle, link, along_m = Positions.blank(len(pool))
    count = _list(roads.lanes, pool, vehicle, link, along_m)
    return Positions(vehicle[:count], link[:count], along_m[:count])


@bare_kernel
def _list(lanes: Table, pool: Table, key: Table, link: Table, along_m: Table) -> int:
    count = 0
    for vehicle in pool:
        if vehicle.lane != NONE:
            lane = lanes[vehicle.lane]
            key[count], link[count], along_m[count] = vehicle.key, lane.link, vehicle.position * (lane.abreast > 0)
            count += 1
    return count
