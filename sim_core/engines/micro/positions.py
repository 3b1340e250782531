"""Reads the vehicles' positions out of the pool."""

from sim_core.engines.micro.roads import NONE, Roads
from sim_core.engines.micro.traffic import Traffic
from sim_core.engines.positions import Positions
from sim_core.kernels.machine import bare_kernel
from sim_core.kernels.records import Table


def positions(roads: Roads, traffic: Traffic) -> Positions:
    """Of the first replication."""
    pool = traffic.vehicles[0, : traffic.pool["used"][0, 0]]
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
