"""Reads the vehicles' positions out of the lanes."""

from sim_core.engines.ca.roads import TICK_M, Roads
from sim_core.engines.ca.traffic import Traffic
from sim_core.engines.positions import Positions
from sim_core.kernels.machine import bare_kernel
from sim_core.kernels.records import Table


def positions(roads: Roads, traffic: Traffic) -> Positions:
    """Of the first replication."""
    found = Positions.blank(traffic.counts[0].sum())
    _list(roads.lanes, roads.links, traffic.vehicles[0], traffic.counts[0], *found)
    return found


@bare_kernel
def _list(lanes: Table, links: Table, slots: Table, counts: Table, tag: Table, link: Table, along_m: Table) -> None:
    count = 0
    for number, lane in enumerate(lanes):
        road = links[lane.link]
        length, tick_m = lanes[road.first_lane].length, TICK_M * road.scale  # A bay is shorter than its link.
        for vehicle in slots[lane.first_slot : lane.first_slot + counts[number]]:
            tag[count], link[count], along_m[count] = vehicle.tag, lane.link, (length - vehicle.to_go) * tick_m
            count += 1
