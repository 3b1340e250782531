"""The uniformized chain: choose a class, a section, a vehicle type and the next section; move if allowed.

A vehicle is either running, and reaches the end of its section after an exponential time, or standing
there because it could not go on. It picks its exit once, on reaching the end: were it to pick at each
try, traffic would drain through whichever turn is open, and no queue would spill back.
"""

from typing import Any

import numpy as np

from sim_core.arrivals import Schedule
from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.engines.san.junction import pass_gate, release, shut, unwind_gates, wind_gates, work_lights
from sim_core.engines.san.layout import Roads
from sim_core.engines.san.state import (
    BATCH,
    Run,
    Scratch,
    Traffic,
    choose_type,
    close_books,
    count_load,
    count_running,
    exit_of,
    open_books,
    replication,
    stand,
    supply_hz,
    unstand,
)
from sim_core.engines.windows import Shown
from sim_core.kernels.jit import bits, uniform
from sim_core.kernels.machine import bare_kernel, helper, list_lines, prefetch
from sim_core.kernels.records import Table
from sim_core.kernels.sampling import poisson


@bare_kernel
def simulate(
    roads: Roads,
    traffic: Traffic,
    shown: Shown,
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
        run = replication(roads, traffic, shown, scratch, inputs, tally, float(until_s), r)
        run.shown.due_s[:] = start_s  # The plans may have changed.
        wind_gates(run, start_s)
        open_books(run, start_s)
        sources = _list_sources(run, arrivals.first[r])
        for second in range(start_s, until_s):
            work_lights(run, second)
            for i in range(sources):
                _admit(run, scratch.sources[i], arrivals.times_s, second)
            for block in range(len(roads.blocks) - 1):
                iterations += _iterate(run, block, second)
        close_books(run)
        unwind_gates(run)
    return iterations


@helper
def _iterate(run: Run, b: int, second: int) -> int:
    """One second of one block: a Poisson number of iterations, spread evenly over it."""
    roads, scratch, block = run.roads, run.scratch, run.roads.blocks[b]
    count = poisson(run.traffic.random, 0, block.clock_hz)
    step_s = 1.0 / max(count, 1)
    fetched, wanted = np.uint64(0), _list_block(run, b + 1) if b + 2 < len(roads.blocks) else 0
    for done in range(0, count, BATCH):
        size = min(BATCH, count - done)
        _choose_sections(run, roads.slots[block.slot : roads.blocks[b + 1].slot], size)
        for k in range(size):
            if fetched < wanted:
                prefetch(scratch.lines[fetched])
                prefetch(scratch.lines[fetched + np.uint64(1)])
                fetched += np.uint64(2)
            s, draw = scratch.picks[k], scratch.draws[k]
            section, held = roads.sections[s], run.traffic.held[s]
            # The top of the local clock belongs to the running vehicles, and the rest to the standing ones.
            level_hz = np.uint32(draw) * 2.0**-32 * section.peak_hz
            finishing = section.peak_hz - level_hz <= held.running * section.finish_hz
            if finishing | (held.standing > 0):
                _fire(run, s, finishing, draw >> np.uint64(32), level_hz, second + (done + k + 0.5) * step_s)
    return count


@helper
def _choose_sections(run: Run, slots: Table, size: int) -> None:
    """Choose a class, then a section. What they leave of a draw's top half will choose the vehicle."""
    draws = run.scratch.draws
    for k in range(size):
        draws[k] = bits(run.traffic.random, k)
    for k in range(size):
        slot, rest = _split(draws[k] >> np.uint64(32), len(slots))
        nth, rest = _split(rest, slots[slot].sections)
        run.scratch.picks[k] = slots[slot].first_section + nth
        draws[k] = rest << np.uint64(32) | np.uint32(draws[k])


@helper
def _split(fraction: np.uint64, choices: int) -> tuple[Any, np.uint64]:
    """Turn a 32-bit fraction into a uniform choice and another fraction."""
    scaled = fraction * np.uint64(choices)
    return np.uint32(scaled >> np.uint64(32)), scaled & np.uint64(0xFFFFFFFF)


@helper
def _list_block(run: Run, b: int) -> int:
    """Note where block b's data is, so that it can be loaded while the block before it runs."""
    roads, traffic, lines = run.roads, run.traffic, run.scratch.lines
    block, after = roads.blocks[b], roads.blocks[b + 1]
    count = list_lines(roads.sections, block.section, after.section, lines, 0)
    count = list_lines(traffic.held, block.section, after.section, lines, count)
    count = list_lines(traffic.running, block.section, after.section, lines, count)
    count = list_lines(run.scratch.intake_hz, block.section, after.section, lines, count)
    count = list_lines(traffic.standing, block.place, after.place, lines, count)
    count = list_lines(roads.exits, block.exit, after.exit, lines, count)
    count = list_lines(roads.routing, block.exit, after.exit, lines, count)
    count = list_lines(traffic.passed_s, block.exit, after.exit, lines, count)
    count = list_lines(roads.foes, block.foe, after.foe, lines, count)
    count = list_lines(roads.links, block.link, after.link, lines, count)
    first_lane, last = roads.links[block.link].first_lane, roads.links[after.link - 1]
    count = list_lines(traffic.lanes, first_lane, int(np.int64(last.first_lane + last.lanes)), lines, count)
    count = list_lines(traffic.gates, block.link, after.link, lines, count)
    for column in run.inputs[1:] + run.tally[:5]:
        count = list_lines(column, block.link, after.link, lines, count)
    return count


@helper
def _fire(run: Run, s: int, finishing: bool, which: np.uint64, level_hz: float, time_s: float) -> None:
    """A running vehicle reaches the end of section s, or else a standing one tries again.

    It goes on if `level_hz`, which is uniform below the local clock, is under every rate that applies.
    """
    roads, traffic = run.roads, run.traffic
    section, held = roads.sections[s], traffic.held[s]
    if finishing:
        kind = _nth_running(traffic.running[s], _split(which, held.running)[0])
        top_ms, limit_ms = roads.fleet[kind].top_speed_ms, roads.links[section.link].speed_ms
        if top_ms < limit_ms and uniform(traffic.random, 0) * limit_ms >= top_ms:
            return
        count_running(run, s, kind, -1, time_s)
        stand(run, s, kind, time_s)
    if section.last:
        nth = release(run, s, level_hz, time_s)
    elif level_hz < run.scratch.intake_hz[s + 1]:
        nth = int(np.int64(held.standing) - 1 if finishing else np.int64(_split(which, held.standing)[0]))
    else:
        return
    if nth >= 0:
        _move(run, s, nth, time_s)


@helper
def _nth_running(counts: Table, nth: int) -> Any:
    kind, seen = 0, counts[0]
    while seen <= nth:
        kind += 1
        seen += counts[kind]
    return np.uint32(kind)


@helper
def _move(run: Run, s: int, nth: int, time_s: float) -> None:
    section = run.roads.sections[s]
    vehicle = run.traffic.standing[section.first_place + nth]
    kind, way = vehicle.kind, run.roads.exits[exit_of(run.roads, section, vehicle.way)]
    target: Any = np.uint32(s + 1)
    unstand(run, s, nth, time_s)
    count_load(run, s, kind, -1, time_s)
    if section.last:
        run.tally.left[section.link] += 1
        # Diversion is drawn last, so that being held up does not make it likelier.
        if way.enters < 0 or uniform(run.traffic.random, 0) < run.inputs.divert_share[way.enters]:
            return
        pass_gate(run, way.enters, kind, time_s)
        target = way.target
    _start_running(run, target, kind, time_s)


@helper
def _start_running(run: Run, s: int, kind: int, time_s: float) -> None:
    if s < len(run.roads.sections):
        count_running(run, s, kind, 1, time_s)
        count_load(run, s, kind, 1, time_s)


@helper
def _list_sources(run: Run, first_arrival: Table) -> int:
    count = 0
    for link in range(len(run.roads.links)):
        if first_arrival[link] < first_arrival[link + 1] or run.traffic.gates[link].waiting:
            source = run.scratch.sources[count]
            source.link, source.next, source.end = link, first_arrival[link], first_arrival[link + 1]
            count += 1
    return count


@helper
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
        kind = choose_type(run.roads.fleet, run.traffic.random)
        pass_gate(run, source.link, kind, second)
        _start_running(run, s, kind, second)
        gate.waiting -= 1
        admitted += 1
