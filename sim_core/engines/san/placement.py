"""Puts vehicles on the roads, to start from a measured state."""

import numpy as np

from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.engines.san.layout import Roads
from sim_core.engines.san.state import (
    Run,
    Scratch,
    Traffic,
    choose_type,
    count_load,
    count_running,
    replication,
    stand,
)
from sim_core.engines.windows import Shown
from sim_core.kernels.jit import uniform
from sim_core.kernels.machine import bare_kernel, helper


@bare_kernel
def place(
    roads: Roads,
    traffic: Traffic,
    shown: Shown,
    scratch: Scratch,
    inputs: Inputs,
    tally: Tally,
    vehicles: Floats,
    speed_kmh: Floats,
) -> None:
    """Replace the vehicles on each link whose count is a number."""
    for r in range(len(traffic.random)):
        run = replication(roads, traffic, shown, scratch, inputs, tally, 0.0, r)
        for link in range(len(roads.links)):
            if not np.isnan(vehicles[link]):
                _clear(run, link)
                _fill(run, link, vehicles[link], speed_kmh[link] / 3.6 / roads.links[link].speed_ms)


@helper
def _clear(run: Run, link: int) -> None:
    traffic = run.traffic
    traffic.gates[link].waiting, row = 0, run.roads.links[link]
    for lane in traffic.lanes[row.first_lane : row.first_lane + row.lanes]:
        lane.cars = lane.waited_s = 0
    for s in range(row.first_section, row.end_section):
        held = traffic.held[s]
        held.running = held.standing = held.load = 0
        for kind in range(len(run.roads.fleet)):
            traffic.running[s, kind] = 0


@helper
def _fill(run: Run, link: int, vehicles: float, running_share: float) -> None:
    """Spread vehicles in proportion to room. The mean speed is set by the share of them that run."""
    roads, random = run.roads, run.traffic.random
    first, end = roads.links[link].first_section, roads.links[link].end_section
    room = 0.0
    for s in range(first, end):
        room += roads.sections[s].room
    per_place, owed = min(vehicles / room, 1.0), uniform(random, 0)
    for s in range(first, end):
        section, held = roads.sections[s], run.traffic.held[s]
        owed += per_place * section.room
        while owed >= 1 and held.load < section.room:
            owed -= 1
            kind = choose_type(roads.fleet, random)
            count_load(run, s, kind, 1, 0.0)
            if uniform(random, 0) >= running_share or held.running * section.finish_hz >= section.peak_hz:
                stand(run, s, kind, 0.0)
            else:
                count_running(run, s, kind, 1, 0.0)
