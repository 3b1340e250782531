"""The compiled entry points, and the step that moves every vehicle."""

import math

import numpy as np

from sim_core.arrivals import Schedule
from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.engines.ca.gates import set_gates, work_gates
from sim_core.engines.ca.junctions import cross_nodes
from sim_core.engines.ca.lane_changes import change_lanes
from sim_core.engines.ca.lights import switch_lights, work_detectors
from sim_core.engines.ca.roads import CELL, TICK_M, TICKS_PER_KMH, Roads
from sim_core.engines.ca.traffic import (
    Traffic,
    Workspace,
    draw_turn,
    insert,
    next_speed,
    replication,
    workspace,
)
from sim_core.engines.signals import PERMITTED, RED
from sim_core.kernels.jit import bits, uniform
from sim_core.kernels.machine import LEAD, bare_kernel, helper, prefetch_row
from sim_core.kernels.marks import take_lowest, unmark
from sim_core.kernels.records import Table


@bare_kernel
def simulate(
    roads: Roads,
    everything: Traffic,
    workspaces: Workspace,
    replications: tuple[int, int],
    span_s: tuple[int, int],
    part_s: tuple[int, int],
    inputs: Inputs,
    schedule: Schedule,
    tally: Tally,
) -> None:
    """Take some replications, one after the other, through the next part of an `advance`. Ranges are half-open."""
    for r in range(replications[0], replications[1]):
        traffic, work = replication(everything, r), workspace(workspaces, r)
        arrivals = Schedule(schedule.first[r], schedule.times_s)
        if part_s[0] == span_s[0]:
            _clear(roads, work)
            set_gates(roads, traffic, work, inputs, arrivals)
        switch_s = -math.inf
        for now_s in range(part_s[0], part_s[1]):
            work_detectors(roads, traffic, now_s)
            if now_s >= switch_s:
                switch_s = switch_lights(roads, traffic, work, now_s)
            work_gates(roads, traffic, work, arrivals, now_s)
            arriving, abreast = _drive(roads, traffic, work)
            cross_nodes(roads, traffic, work, arriving, now_s)
            change_lanes(roads, traffic, work, abreast, now_s)
        if part_s[1] == span_s[1]:
            _report(roads, traffic, work, tally, r)


@helper
def _drive(roads: Roads, traffic: Traffic, work: Workspace) -> tuple[int, int]:
    """Move all vehicles at once, each by the gap that it had before any moved.

    A lane's first vehicle is left for `cross_nodes` if it may reach the node. Fills `work.arriving` and
    `work.abreast`, and returns their lengths. This loop is most of the run time, so it avoids branches,
    and indexes by unsigned numbers, which Numba does not test for counting from the end.
    """
    arriving = abreast = 0
    noise = bits(traffic.random, 0)
    for word in range(len(traffic.occupied)):
        lanes = traffic.occupied[word]
        while lanes:
            lane, lanes = take_lowest(word, lanes)
            row = np.uint64(lane)
            road, log, count = roads.lanes[row], work.lanes[row], traffic.counts[row]
            if count == 0:
                log.room = road.length
                unmark(traffic.occupied, lane)
                continue
            upcoming = roads.lanes[np.uint64(min(lane + 2 * LEAD, len(roads.lanes) - 1))].first_slot
            prefetch_row(traffic.vehicles, upcoming)
            prefetch_row(traffic.vehicles, upcoming + 4)  # the next cache line
            first = traffic.vehicles[np.uint64(road.first_slot)]
            arrives = (first.to_go < road.top_speed + CELL) & (work.colours[np.uint32(first.turn)] != RED)
            work.arriving[np.uint64(arriving)] = work.abreast[np.uint64(abreast)] = lane
            arriving += arrives
            abreast += road.abreast > 1

            ahead = first.to_go if arrives else -CELL
            top_speed, slowdown, crawl = road.top_speed, road.slowdown, road.crawl
            ticks = queued = 0
            slot, last = road.first_slot + arrives, traffic.vehicles[np.uint64(road.first_slot + count - 1)].to_go
            while ahead < last:  # A counted loop would be unrolled, which is slower for so few vehicles.
                vehicle = traffic.vehicles[np.uint64(slot)]
                slot += 1
                # Knuth's linear congruential generator, seeded afresh in each step; only its top bits are used.
                noise = noise * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                dawdles = np.int64(noise >> np.uint64(48)) < slowdown
                speed = next_speed(vehicle.speed, vehicle.to_go - ahead - CELL, top_speed, dawdles)
                ahead = vehicle.to_go
                vehicle.to_go, vehicle.speed = ahead - speed, speed
                ticks += speed
                queued += speed < crawl
            log.room = road.length - last - CELL
            log.seconds += count
            log.ticks += ticks
            log.queued += queued
    return arriving, abreast


@helper
def _clear(roads: Roads, work: Workspace) -> None:
    for lane, log in enumerate(work.lanes):
        log.room = roads.lanes[lane].length
        log.seconds = log.ticks = log.queued = 0
    work.colours[:] = PERMITTED
    work.changes_s[:] = -math.inf


@helper
def _report(roads: Roads, traffic: Traffic, work: Workspace, tally: Tally, r: int) -> None:
    for i, log in enumerate(work.links):
        tally.entered[r, i], tally.left[r, i] = log.entered, log.left
        tally.waiting[r, i] = traffic.gates[i].waiting
    for lane, log in enumerate(work.lanes):
        i = roads.lanes[lane].link
        # Only the true length of a stretched link counts, which keeps its speed and density right.
        scale = roads.links[i].scale
        tally.vehicle_seconds[r, i] += log.seconds * scale
        tally.vehicle_metres[r, i] += log.ticks * TICK_M * scale
        tally.queued_seconds[r, i] += log.queued * scale
        tally.vehicles[r, i] += traffic.counts[lane]


@bare_kernel
def populate(roads: Roads, everything: Traffic, vehicles: Floats, speed_kmh: Floats) -> None:
    """Replace the vehicles of each link that has a number, spread evenly over its lanes and cells."""
    for r in range(len(everything.counts)):
        traffic = replication(everything, r)
        for i, link in enumerate(roads.links):
            if math.isnan(vehicles[i]):
                continue
            traffic.gates[i].waiting = 0
            if link.lanes == 0:
                continue
            road = roads.lanes[link.first_lane]
            traffic.counts[link.first_lane : link.first_lane + road.abreast] = 0
            traffic.held_s[link.first_lane : link.first_lane + road.abreast] = math.inf
            fit = link.lanes * max(int(road.length * link.scale / CELL + 0.01), 1)
            total = int(min(max(vehicles[i], 0.0), fit) + uniform(traffic.random, 0))
            wanted = speed_kmh[i] * TICKS_PER_KMH
            speed = int(max(wanted, 0.0)) if wanted < road.top_speed else road.top_speed
            for number in range(link.lanes):
                count, shift = (total + number) // link.lanes, uniform(traffic.random, 0)
                for place in range(count):
                    to_go = int((place + shift) * (fit // link.lanes) / count) * CELL
                    turn = draw_turn(roads, traffic, i)
                    insert(roads, traffic, link.first_lane + number, place, to_go, speed, turn)


@bare_kernel
def copy_vehicles(lanes: Table, counts: Table, vehicles: Table, packed: Table, unpack: bool) -> None:
    """Copy the vehicles, without the empty slots between lanes, into `packed` or back out of it."""
    done = 0
    for r in range(len(counts)):
        for lane in range(len(lanes)):
            for slot in range(lanes[lane].first_slot, lanes[lane].first_slot + counts[r, lane]):
                if unpack:
                    vehicles[r, slot] = packed[done]
                else:
                    packed[done] = vehicles[r, slot]
                done += 1
