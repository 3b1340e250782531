"""The uniformized chain: choose a class, a section, a vehicle type and the next section; move if allowed.

A vehicle is either running, and reaches the end of its section after an exponential time, or standing
there because it could not go on. It picks its exit once, on reaching the end: were it to pick at each
try, traffic would drain through whichever turn is open, and no queue would spill back.

Numba's cache notices a change to this file only: after editing what it imports, delete the `.nbi` files.
"""

from typing import Any

import numpy as np

from sim_core.arrivals import Schedule
from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.engines.san.junction import cross, pass_gate, set_phases, shut, unwind_gates, wind_gates
from sim_core.engines.san.layout import GUIDE_SIZE, Roads, Table
from sim_core.engines.san.machine import bare_kernel, prefetch
from sim_core.engines.san.state import (
    BATCH,
    LOOKAHEAD,
    Run,
    Scratch,
    Traffic,
    close_books,
    count_load,
    count_running,
    count_standing,
    open_books,
    replication,
    supply_hz,
)
from sim_core.jit import Streams, bits, inlined, uniform


@bare_kernel
def simulate(
    roads: Roads,
    traffic: Traffic,
    scratch: Scratch,
    inputs: Inputs,
    arrivals: Schedule,
    tally: Tally,
    start_s: int,
    until_s: int,
) -> int:
    """Run every replication through [start_s, until_s), and return the number of iterations."""
    iterations = 0
    for r in range(len(traffic.random)):
        run = replication(roads, traffic, scratch, inputs, tally, float(until_s), r)
        wind_gates(run, start_s)
        open_books(run, start_s)
        sources = _list_sources(run, arrivals.first[r])
        for second in range(start_s, until_s):
            set_phases(run, second + 0.5)
            for i in range(sources):
                _admit(run, scratch.sources[i], arrivals.times_s, second)
            iterations += _iterate(run, second)
        close_books(run)
        unwind_gates(run)
    return iterations


@inlined
def _iterate(run: Run, second: int) -> int:
    """One second: a Poisson number of iterations, spread evenly over it."""
    roads, traffic, picks = run.roads, run.traffic, run.scratch.picks
    count = _draw_count(roads.poisson, uniform(traffic.random, 0))
    step_s = 1.0 / max(count, 1)
    for done in range(0, count, BATCH):
        size = min(BATCH, count - done)
        # Which section comes next does not depend on the state, so its memory can be fetched early.
        for k in range(size):
            _choose_section(roads, uniform(traffic.random, 0), picks[k])
        for k in range(size):
            _fetch(run, picks[k + 2 * LOOKAHEAD].section, picks[k + LOOKAHEAD].section)
            s = picks[k].section
            finishing = picks[k].level_hz < traffic.held[s].running * roads.sections[s].finish_hz
            if finishing | (traffic.held[s].standing > 0):
                _fire(run, s, finishing, second + (done + k + 0.5) * step_s)
    return count


@inlined
def _draw_count(poisson: Table, draw: float) -> int:
    low, high = 0, len(poisson) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if poisson[middle].cumulative <= draw else (low, middle)
    return int(poisson[low].count)


@inlined
def _choose_section(roads: Roads, draw: float, pick: Any) -> None:
    """One draw gives the class, the section in it, and a level that is uniform below the local clock."""
    k = roads.guide[np.uint32(draw * GUIDE_SIZE)]
    while draw >= roads.classes[k].end:
        k = np.uint32(k + 1)
    group = roads.classes[k]
    place = (draw - group.start) * group.sections_per_unit
    pick.section = min(group.first + int(place), group.last)
    pick.level_hz = (place - int(place)) * group.peak_hz


@inlined
def _fetch(run: Run, far: int, near: int) -> None:
    prefetch(run.roads.sections, far)
    prefetch(run.traffic.held, far)
    section = run.roads.sections[near]
    prefetch(run.traffic.standing, section.first_exit)
    prefetch(run.roads.exits, section.first_exit)
    prefetch(run.roads.exits, section.end_exit - 1)


@inlined
def _fire(run: Run, s: int, finishing: bool, time_s: float) -> None:
    """A running vehicle reaches the end of section s, or else a standing one tries again."""
    roads, traffic = run.roads, run.traffic
    section = roads.sections[s]
    draw = bits(traffic.random, 0)
    which, level = np.uint32(draw) * 2.0**-32, np.uint32(draw >> np.uint64(32)) * 2.0**-32
    if finishing:
        kind = _nth(traffic.running, s, s + 1, int(which * traffic.held[s].running))[1]
        top_ms, limit_ms = roads.fleet[kind].top_speed_ms, roads.links[section.link].speed_ms
        if top_ms < limit_ms and uniform(traffic.random, 0) * limit_ms >= top_ms:
            return
        e = _choose_exit(roads, section, kind, traffic.random)
        count_running(run, s, kind, -1, time_s)
        count_standing(run, s, e, kind, 1, time_s)
    else:
        nth = int(which * traffic.held[s].standing)
        e, kind = _nth(traffic.standing, section.first_exit, section.end_exit, nth)
    way = roads.exits[e]
    if level * section.peak_hz < run.scratch.intake_hz[way.target] and (
        way.flow_hz == 0 or cross(run, section.link, e, kind, time_s)
    ):
        _move(run, s, e, kind, time_s)


@inlined
def _nth(counts: Table, first: int, end: int, nth: int) -> tuple[int, int]:
    """The row and the type of the nth vehicle in some rows of counts."""
    row, kind = first, 0
    for i in range(first, end):
        for t in range(counts.shape[1]):
            row, kind = (i, t) if nth >= 0 else (row, kind)
            nth -= counts[i, t]
    return np.uint32(row), np.uint32(kind)  # type: ignore[return-value]


@inlined
def _choose_exit(roads: Roads, section: Any, kind: int, random: Streams) -> int:
    e: int = section.first_exit
    draw = uniform(random, 0)
    while e + 1 < section.end_exit and draw >= roads.routing[e, kind]:
        e = np.uint32(e + 1)  # type: ignore[assignment]
    return e


@inlined
def _choose_type(fleet: Table, random: Streams) -> int:
    kind, draw = 0, uniform(random, 0)
    while draw >= fleet[kind].cumulative:
        kind += 1
    return kind


@inlined
def _move(run: Run, s: int, e: int, kind: int, time_s: float) -> None:
    way = run.roads.exits[e]
    count_standing(run, s, e, kind, -1, time_s)
    count_load(run, s, kind, -1, time_s)
    if way.flow_hz > 0:
        run.tally.left[run.roads.sections[s].link] += 1
        # Diversion is drawn last, so that being held up does not make it likelier.
        if way.enters < 0 or uniform(run.traffic.random, 0) < run.inputs.divert_share[way.enters]:
            return
        pass_gate(run, way.enters, kind, time_s)
    _start_running(run, way.target, kind, time_s)


@inlined
def _start_running(run: Run, s: int, kind: int, time_s: float) -> None:
    if s < len(run.roads.sections):
        count_running(run, s, kind, 1, time_s)
        count_load(run, s, kind, 1, time_s)


@inlined
def _list_sources(run: Run, first_arrival: Table) -> int:
    count = 0
    for link in range(len(run.roads.links)):
        if first_arrival[link] < first_arrival[link + 1] or run.traffic.gates[link].waiting:
            source = run.scratch.sources[count]
            source.link, source.next, source.end = link, first_arrival[link], first_arrival[link + 1]
            count += 1
    return count


@inlined
def _admit(run: Run, source: Any, times_s: Floats, second: int) -> None:
    """Let this second's arrivals, and those still waiting, into their link as far as it takes them."""
    gate, s = run.traffic.gates[source.link], run.roads.links[source.link].first_section
    while source.next < source.end and times_s[source.next] < second + 1:
        source.next += 1
        gate.waiting += 1
    admitted = 0
    while gate.waiting and not shut(run, source.link, second):
        if s < len(run.roads.sections) and admitted + uniform(run.traffic.random, 0) >= supply_hz(run, s):
            break
        kind = _choose_type(run.roads.fleet, run.traffic.random)
        pass_gate(run, source.link, kind, second)
        _start_running(run, s, kind, second)
        gate.waiting -= 1
        admitted += 1


@bare_kernel
def place(
    roads: Roads,
    traffic: Traffic,
    scratch: Scratch,
    inputs: Inputs,
    tally: Tally,
    vehicles: Floats,
    speed_kmh: Floats,
) -> None:
    """Replace the vehicles on each link whose count is a number."""
    for r in range(len(traffic.random)):
        run = replication(roads, traffic, scratch, inputs, tally, 0.0, r)
        for link in range(len(roads.links)):
            if not np.isnan(vehicles[link]):
                _clear(run, link)
                _fill(run, link, vehicles[link], speed_kmh[link] / 3.6 / roads.links[link].speed_ms)


@inlined
def _clear(run: Run, link: int) -> None:
    traffic = run.traffic
    traffic.gates[link].waiting = 0
    for s in range(run.roads.links[link].first_section, run.roads.links[link].end_section):
        held, section = traffic.held[s], run.roads.sections[s]
        held.running = held.standing = held.load = 0
        for kind in range(len(run.roads.fleet)):
            traffic.running[s, kind] = 0
            for e in range(section.first_exit, section.end_exit):
                traffic.standing[e, kind] = 0


@inlined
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
            kind = _choose_type(roads.fleet, random)
            count_load(run, s, kind, 1, 0.0)
            if uniform(random, 0) >= running_share or held.running * section.finish_hz >= section.peak_hz:
                count_standing(run, s, _choose_exit(roads, section, kind, random), kind, 1, 0.0)
            else:
                count_running(run, s, kind, 1, 0.0)
