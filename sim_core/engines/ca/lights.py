"""The automaton's side of the signal controllers: their detectors, and when they are asked."""

import math

from sim_core.engines.ca.roads import CELL, TICK_M, Roads
from sim_core.engines.ca.traffic import Traffic, Workspace, slots
from sim_core.engines.switching import switch
from sim_core.kernels.machine import helper, wide


@helper
def work_detectors(roads: Roads, traffic: Traffic, now_s: int) -> None:
    """Note the lanes on which a vehicle covers the detector, or will drive over it in this step."""
    for lane in roads.signals.loops:
        detector = roads.signals.detectors[lane]
        first, end = slots(roads, traffic, wide(lane))
        for vehicle in traffic.vehicles[first:end]:
            if (vehicle.to_go + CELL) * TICK_M >= detector.near_m:
                if (vehicle.to_go - vehicle.speed) * TICK_M <= detector.far_m:
                    traffic.detected_s[lane] = now_s
                break


@helper
def switch_lights(roads: Roads, traffic: Traffic, work: Workspace, now_s: int) -> float:
    """Bring every signal that is due up to date. Returns when the next one is due."""
    soonest_s = math.inf
    for i in range(len(work.changes_s)):
        if work.changes_s[i] <= now_s:
            rings = traffic.rings[i]
            work.changes_s[i] = switch(roads.signals, i, rings, traffic.detected_s, work.colours, float(now_s))
        soonest_s = min(soonest_s, work.changes_s[i])
    return soonest_s
