"""The state of the sections, and the books that are kept as it changes.

Each change is booked as if it lasted to the end of the call. The change that undoes it takes the rest back.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.engines.san.layout import Roads, Table, record
from sim_core.kernels.jit import Streams, streams, uniform
from sim_core.kernels.machine import helper

BATCH = 128
"""How many iterations are drawn together, each from a stream of its own so that vector units can do it."""


class Traffic(NamedTuple):
    """The state. Each array has the replication as its first axis."""

    held: Table
    """Per section: the vehicles `running` and `standing`, and their `load` in cars."""
    running: Table
    """[section, type]"""
    standing: Table
    """Each section's standing vehicles, in no order: their `kind`, and which of its exits is their `way`."""
    exit_spent: Floats
    gates: Table
    """Per link: the meters at its ends, `spent_in` and `spent_out`, and the vehicles `waiting` to enter."""
    random: Streams


class Scratch(NamedTuple):
    """Work space. Nothing in it outlasts a replication's turn."""

    intake_hz: Table
    """Per section: how fast a queue behind it may move."""
    phases: Table
    """Per signal: its `phase`, and the time `until_s` which that lasts."""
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
    scratch: Scratch
    inputs: Inputs
    tally: Tally
    until_s: float


def empty_traffic(roads: Roads, seed: int, replications: int) -> Traffic:
    sections, exits, types = len(roads.sections), len(roads.exits), len(roads.fleet)
    gates = np.zeros((replications, len(roads.links)), record(spent_in="f8", spent_out="f8", waiting="i8"))
    gates["spent_out"] = -np.inf
    return Traffic(
        held=np.zeros((replications, sections), record(running="u2", standing="u2", load="i4")),
        running=np.zeros((replications, sections, types), np.uint16),
        standing=np.zeros((replications, roads.blocks["place"][-1]), record(way="u1", kind="u1")),
        exit_spent=np.full((replications, exits), -np.inf),
        gates=gates,
        random=streams(replications * BATCH, seed, 1).reshape(replications, BATCH),
    )


def work_space(roads: Roads) -> Scratch:
    return Scratch(
        intake_hz=np.full(len(roads.sections) + 1, np.inf, np.float32),
        phases=np.zeros(len(roads.signals), record(phase="u4", until_s="f8")),
        sources=np.zeros(len(roads.links), record(link="u4", next="u4", end="u4")),
        draws=np.zeros(BATCH, np.uint64),
        picks=np.zeros(BATCH, np.uint32),
        lines=np.zeros(2 * int(roads.blocks["clock_hz"][1:].max()), np.intp),
    )


@helper
def replication(
    roads: Roads, traffic: Traffic, scratch: Scratch, inputs: Inputs, tally: Tally, until_s: float, r: int
) -> Run:
    held, running, standing, exit_spent, gates, random = traffic
    own = Traffic(held[r], running[r], standing[r], exit_spent[r], gates[r], random[r])
    books = Tally(tally[0][r], tally[1][r], tally[2][r], tally[3][r], tally[4][r], tally[5][r], tally[6][r])
    return Run(roads, own, scratch, inputs, books, until_s)


@helper
def count_running(run: Run, s: int, kind: int, change: int, time_s: float) -> None:
    run.traffic.running[s, kind] += change
    run.traffic.held[s].running += change
    link = run.roads.sections[s].link
    run.tally.vehicle_metres[link] += change * _speed_ms(run.roads, link, kind) * (run.until_s - time_s)


@helper
def stand(run: Run, s: int, way: int, kind: int, time_s: float) -> None:
    section, held = run.roads.sections[s], run.traffic.held[s]
    vehicle = run.traffic.standing[section.first_place + held.standing]
    vehicle.way, vehicle.kind = way, kind
    held.standing += 1
    run.tally.queued_seconds[section.link] += run.until_s - time_s


@helper
def unstand(run: Run, s: int, nth: int, time_s: float) -> None:
    section, held = run.roads.sections[s], run.traffic.held[s]
    held.standing -= 1
    run.traffic.standing[section.first_place + nth] = run.traffic.standing[section.first_place + held.standing]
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


@helper
def choose_way(roads: Roads, section: Any, kind: int, random: Streams) -> int:
    way, draw = 0, uniform(random, 0)
    while way + 1 < section.exits and draw >= roads.routing[section.first_exit + np.uint32(way), kind]:
        way += 1
    return way


@helper
def choose_type(fleet: Table, random: Streams) -> int:
    kind, draw = 0, uniform(random, 0)
    while draw >= fleet[kind].cumulative:
        kind += 1
    return kind
