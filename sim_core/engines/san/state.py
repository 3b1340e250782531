"""The state of the sections, and the books that are kept as it changes.

Each change is booked as if it lasted to the end of the call. The change that undoes it takes the rest back.
"""

import math
from typing import NamedTuple

import numpy as np

from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.engines.san.layout import Roads
from sim_core.engines.windows import Shown, shown_in
from sim_core.kernels.jit import Streams, streams, uniform
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row, Table, columns

BATCH = 128
"""How many iterations are drawn together, each from a stream of its own so that vector units can do it."""


class Traffic(NamedTuple):
    """The state. Each array has the replication as its first axis."""

    held: Table
    """Per section: the vehicles `running` and `standing`, and their `load` in cars."""
    running: Table
    """[section, type]"""
    standing: Table
    """Each section's standing vehicles: their `kind`, and which of its exits is their `way`.

    In a link's last section they are in order of arrival.
    """
    standing_in: Table
    """Beside `standing`, the number of each one's lane. Empty if no link tells its lanes apart."""
    lanes: Table
    """Per queue at a link's end: its `cars`, when its meter is `free_s`, and how long its first has `waited_s`."""
    passed_s: Floats
    """When a vehicle last took each exit, or at an all-way stop when one will."""
    gates: Table
    """Per link: the meters at its ends, `spent_in` and `left_s`, and the vehicles `waiting` to enter."""
    random: Streams


class Scratch(NamedTuple):
    """Work space. Nothing in it outlasts a replication's turn."""

    intake_hz: Table
    """Per section: how fast a queue behind it may move."""
    sources: Table
    """The links with inflow to admit, and the place of each one's next arrival in the schedule."""
    draws: Streams
    picks: Table
    """The section of each iteration of a batch."""
    lines: Table
    """The addresses of the next block's data: as many as can be fetched at two to an iteration."""


class Run(NamedTuple):
    """One replication during one call."""

    roads: Roads
    traffic: Traffic
    shown: Shown
    scratch: Scratch
    inputs: Inputs
    tally: Tally
    until_s: float


def empty_traffic(roads: Roads, seed: int, replications: int) -> Traffic:
    sections, exits, types = len(roads.sections), len(roads.exits), len(roads.fleet)
    gates = np.zeros((replications, len(roads.links)), columns(spent_in="f8", left_s="f8", waiting="i8"))
    lanes = np.zeros((replications, roads.links["lanes"].sum()), columns(free_s="f8", waited_s="f4", cars="u2"))
    gates["left_s"] = lanes["free_s"] = -np.inf
    places = roads.blocks["place"][-1]
    return Traffic(
        held=np.zeros((replications, sections), columns(running="u2", standing="u2", load="i4")),
        running=np.zeros((replications, sections, types), np.uint16),
        standing=np.zeros((replications, places), columns(way="u1", kind="u1")),
        standing_in=np.zeros((replications, places * (roads.links["lanes"].max() > 1)), np.uint8),
        lanes=lanes,
        passed_s=np.full((replications, exits), -np.inf),
        gates=gates,
        random=streams(replications * BATCH, seed, 1).reshape(replications, BATCH),
    )


def work_space(roads: Roads) -> Scratch:
    return Scratch(
        intake_hz=np.full(len(roads.sections) + 1, np.inf, np.float32),
        sources=np.zeros(len(roads.links), columns(link="u4", next="u4", end="u4")),
        draws=np.zeros(BATCH, np.uint64),
        picks=np.zeros(BATCH, np.uint32),
        lines=np.zeros(2 * int(roads.blocks["clock_hz"][1:].max()), np.intp),
    )


@helper
def replication(
    roads: Roads, traffic: Traffic, shown: Shown, scratch: Scratch, inputs: Inputs, tally: Tally, until_s: float, r: int
) -> Run:
    held, running, standing, standing_in, lanes, passed_s, gates, random = traffic
    own = Traffic(held[r], running[r], standing[r], standing_in[r], lanes[r], passed_s[r], gates[r], random[r])
    books = Tally(tally[0][r], tally[1][r], tally[2][r], tally[3][r], tally[4][r], tally[5][r], tally[6][r])
    return Run(roads, own, shown_in(shown, r), scratch, inputs, books, until_s)


@helper
def count_running(run: Run, s: int, kind: int, change: int, time_s: float) -> None:
    run.traffic.running[s, kind] += change
    run.traffic.held[s].running += change
    link = run.roads.sections[s].link
    run.tally.vehicle_metres[link] += change * _speed_ms(run.roads, link, kind) * (run.until_s - time_s)


@helper
def exit_of(roads: Roads, section: Row, way: int) -> int:
    """The way after a section's last exit ends the trip."""
    return int(np.int64(section.first_exit + way)) if way < section.exits else len(roads.exits) - 1


@helper
def lane_of(run: Run, section: Row, nth: int) -> int:
    return int(run.traffic.standing_in[section.first_place + nth] if run.roads.links[section.link].lanes > 1 else 0)


@helper
def stand(run: Run, s: int, kind: int, time_s: float) -> None:
    """At the end of a link, a vehicle picks its exit and its lane."""
    section, held = run.roads.sections[s], run.traffic.held[s]
    link, vehicle = run.roads.links[section.link], run.traffic.standing[section.first_place + held.standing]
    vehicle.kind = kind
    if section.last:
        vehicle.way, number = _choose_way(run.roads, section, kind, run.traffic.random), 0
        if link.lanes > 1:
            number = _choose_lane(run, link, run.roads.exits[exit_of(run.roads, section, vehicle.way)])
            run.traffic.standing_in[section.first_place + held.standing] = number
        run.traffic.lanes[link.first_lane + number].cars += 1
    held.standing += 1
    run.tally.queued_seconds[section.link] += run.until_s - time_s


@helper
def _choose_lane(run: Run, link: Row, way: Row) -> int:
    """The shortest queue that the turn is made from. If those are full, the nearest lane with room."""
    best, least = 0, 2**62
    for number in range(np.int64(link.lanes)):
        cars, is_bay = np.int64(run.traffic.lanes[link.first_lane + number].cars), number == link.width
        detour = max(np.int64(way.low_lane) - number, number - np.int64(way.high_lane), 0) + (is_bay and way.enters < 0)
        cost = (cars >= (link.bay_room if is_bay else link.lane_room)) * 2**32 + detour * 2**16 + cars
        if cost < least:
            best, least = number, cost
    return best


@helper
def unstand(run: Run, s: int, nth: int, time_s: float) -> None:
    section, held, standing = run.roads.sections[s], run.traffic.held[s], run.traffic.standing
    link = run.roads.links[section.link]
    held.standing -= 1
    place, last = np.int64(section.first_place) + nth, np.int64(section.first_place) + np.int64(held.standing)
    if section.last:
        run.traffic.lanes[link.first_lane + lane_of(run, section, nth)].cars -= 1
        while place < last:
            standing[place] = standing[place + 1]
            if link.lanes > 1:
                run.traffic.standing_in[place] = run.traffic.standing_in[place + 1]
            place += 1
    else:
        standing[place] = standing[last]
    run.tally.queued_seconds[section.link] -= run.until_s - time_s


@helper
def count_load(run: Run, s: int, kind: int, change: int, time_s: float) -> None:
    run.traffic.held[s].load += change * run.roads.fleet[kind].size
    run.tally.vehicle_seconds[run.roads.sections[s].link] += change * (run.until_s - time_s)
    _set_intake(run, s)


@helper
def supply_hz(run: Run, s: int) -> float:
    """The falling side of the throughput function: what section s takes in, given its load."""
    section, load = run.roads.sections[s], run.traffic.held[s].load
    return math.inf if load < section.crowded else float(max(int(section.room) - load, 0) * section.wave_hz)


@helper
def _set_intake(run: Run, s: int) -> None:
    intake_hz, link = supply_hz(run, s), run.roads.sections[s].link
    diverted = run.inputs.divert_share[link]
    if diverted > 0 and s == run.roads.links[link].first_section:
        intake_hz = intake_hz / (1 - diverted) if diverted < 1 else math.inf
    run.scratch.intake_hz[s] = intake_hz


@helper
def _speed_ms(roads: Roads, link: int, kind: int) -> float:
    return float(min(roads.links[link].speed_ms, roads.fleet[kind].top_speed_ms))


@helper
def open_books(run: Run, start_s: float) -> None:
    """Book the vehicles that are there at the start."""
    roads, traffic, tally = run.roads, run.traffic, run.tally
    span_s = run.until_s - start_s
    for s in range(len(roads.sections)):
        link, held = roads.sections[s].link, traffic.held[s]
        tally.vehicle_seconds[link] += (held.running + held.standing) * span_s
        tally.queued_seconds[link] += held.standing * span_s
        for kind in range(len(roads.fleet)):
            tally.vehicle_metres[link] += traffic.running[s, kind] * _speed_ms(roads, link, kind) * span_s
        _set_intake(run, s)


@helper
def close_books(run: Run) -> None:
    """Count those there at the end, and keep rounding from pushing a sum out of its range."""
    tally = run.tally
    for s in range(len(run.roads.sections)):
        link, held = run.roads.sections[s].link, run.traffic.held[s]
        tally.vehicles[link] += held.running + held.standing
        tally.waiting[link] = run.traffic.gates[link].waiting
        tally.vehicle_seconds[link] = max(tally.vehicle_seconds[link], 0.0)
        tally.vehicle_metres[link] = max(tally.vehicle_metres[link], 0.0)
        tally.queued_seconds[link] = min(max(tally.queued_seconds[link], 0.0), tally.vehicle_seconds[link])
    for i, row in enumerate(run.roads.links):  # The way through the junction before a link is no part of it.
        tally.vehicle_metres[i] *= row.own_metres
        tally.vehicle_seconds[i] -= (tally.vehicle_seconds[i] - tally.queued_seconds[i]) * (1 - row.own_seconds)


@helper
def _choose_way(roads: Roads, section: Row, kind: int, random: Streams) -> int:
    way, draw = 0, uniform(random, 0)
    while way < section.exits and draw >= roads.routing[section.first_exit + np.uint32(way), kind]:
        way += 1
    return way


@helper
def choose_type(fleet: Table, random: Streams) -> int:
    kind, draw = 0, uniform(random, 0)
    while draw >= fleet[kind].cumulative:
        kind += 1
    return kind
