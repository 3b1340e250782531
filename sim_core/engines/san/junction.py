"""What holds a vehicle at the end of a link: its lane, the lights, priority and meters.

A meter spaces vehicles at a headway, but may run a little ahead, or the random gaps between tries would cost
capacity. That of a lane is free from `free_s` on. That of a link's start counts the cars let by in `spent_in`,
on a scale where `flow × time` is the count that it may have let by.
"""

import numpy as np

from sim_core.engines.all_way import first_free
from sim_core.engines.san.layout import SLACK_CARS
from sim_core.engines.san.state import Run, exit_of, lane_of
from sim_core.engines.windows import SECOND_US, catch_up, loops_of
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row


@helper
def work_lights(run: Run, second: int) -> None:
    lights, shown = run.roads.lights, run.shown
    for number in range(len(shown.due_s)):
        if shown.due_s[number] <= second:
            first, end = loops_of(lights.signals, number)
            for lane in lights.signals.loops[first:end]:
                if run.traffic.lanes[lane].cars:
                    shown.detected_s[lane] = max(shown.detected_s[lane], second)
            catch_up(lights, shown, number, second)


@helper
def release(run: Run, s: int, level_hz: float, time_s: float) -> int:
    """Let the first vehicle of each lane of a link's last section try, the oldest first. Which went? Else -1."""
    section = run.roads.sections[s]
    link, seen = run.roads.links[section.link], 0
    for nth in range(np.int64(run.traffic.held[s].standing)):
        number = lane_of(run, section, nth)
        if link.lanes == 1 and nth == link.width:
            break
        if link.lanes == 1 or not seen & (1 << number):
            first, seen = not seen & (1 << number), seen | (1 << number)
            if _tries(run, section, nth, number, first, level_hz, time_s):
                return nth
    return -1


@helper
def _tries(run: Run, section: Row, nth: int, number: int, first: bool, level_hz: float, time_s: float) -> bool:
    """Whether the light, those who go first, the road ahead and the meters let a vehicle go. If so it is charged."""
    roads, traffic = run.roads, run.traffic
    link, vehicle = roads.links[section.link], traffic.standing[section.first_place + nth]
    lane, gate = traffic.lanes[link.first_lane + number], traffic.gates[section.link]
    impatient = lane.waited_s >= roads.patience_s
    if impatient:
        _seek_way_out(run, section, vehicle)
    e = exit_of(roads, section, vehicle.way)
    way = roads.exits[e]
    # One who turns from the wrong lane has to get into the right one first.
    meter = traffic.lanes[link.first_lane + min(max(number, way.low_lane), way.high_lane, link.lanes - 1)]
    if first:
        if way.takes_turns and way.foes and lane.waited_s == 0:
            foes = roads.foes[way.first_foe : way.first_foe + way.foes]
            booked_s = first_free(
                foes["turn"], foes["gap_s"], traffic.passed_s, max(time_s, meter.free_s - link.slack_s)
            )
            traffic.passed_s[e], meter.free_s = max(traffic.passed_s[e], booked_s), booked_s + link.slack_s
        lane.waited_s += 1 / section.peak_hz

    window, time_us = run.shown.windows[way.light], time_s * SECOND_US
    if not window.open_us <= time_us < window.close_us or (
        way.foes
        and not (way.takes_turns or impatient)
        and time_us < window.protected_us
        and time_s < _clear_s(run, way)
    ):
        meter.free_s = max(meter.free_s, time_s + link.slack_s - 1e-3)  # Time spent stopped earns no credit.
        return False
    if (
        meter.free_s >= time_s + link.slack_s
        or level_hz >= run.scratch.intake_hz[way.target]
        or (link.meter_s > 0 and not time_s - gate.left_s >= link.meter_s)
        or (way.enters >= 0 and run.inputs.divert_share[way.enters] < 1 and _is_barred(run, way, time_s))
    ):
        return False
    size = roads.fleet[vehicle.kind].size
    meter.free_s = max(meter.free_s, time_s) + size * way.cars * link.headway_s
    if link.meter_s > 0:
        gate.left_s = max(gate.left_s + link.meter_s, time_s - link.slack_s)
    traffic.passed_s[e], lane.waited_s = max(traffic.passed_s[e], time_s), 0
    if len(roads.lights.signals.loops):
        # Sections know no positions, so a detector counts as ending at the line.
        detector = roads.lights.signals.detectors[link.first_lane + number]
        run.shown.detected_s[link.first_lane + number] = time_s + (detector.far_m - detector.near_m) / link.speed_ms
    return True


@helper
def _clear_s(run: Run, way: Row) -> float:
    """When a turn has its gap. It is counted after each vehicle that goes first, which in the mean is as before it."""
    clear_s = -np.inf
    for foe in run.roads.foes[way.first_foe : way.first_foe + way.foes]:
        clear_s = max(clear_s, run.traffic.passed_s[foe.turn] + foe.gap_s)
    return clear_s


@helper
def _is_barred(run: Run, way: Row, time_s: float) -> bool:
    return shut(run, way.enters, time_s) or (run.roads.links[way.enters].ring and _is_full(run, way))


@helper
def _is_full(run: Run, way: Row) -> bool:
    """Those who join a roundabout leave a place free, so its ring cannot lock."""
    if way.target == len(run.roads.sections):
        return False
    kept = run.roads.links[way.enters].ring and not way.circulates
    return bool(run.traffic.held[way.target].load + kept >= run.roads.sections[way.target].room)


@helper
def _seek_way_out(run: Run, section: Row, vehicle: Row) -> None:
    """Take another turn if a jam blocks this one. A closure is none: those who have not gone round it wait."""
    way = run.roads.exits[exit_of(run.roads, section, vehicle.way)]
    if _is_full(run, way) and _entry_hz(run, way.enters) > 0:
        for other in range(np.int64(section.exits)):
            way = run.roads.exits[section.first_exit + other]
            if not _is_full(run, way) and _entry_hz(run, way.enters) > 0:
                vehicle.way = other


@helper
def _entry_hz(run: Run, link: int) -> float:
    return float(min(run.roads.links[link].flow_hz, run.inputs.limit_vph[link] / 3600))


@helper
def shut(run: Run, link: int, time_s: float) -> bool:
    """The slack lasts at least a second, because inflow is admitted once a second."""
    slack_s = max(SLACK_CARS / run.roads.links[link].flow_hz, 1.0)
    return bool(run.traffic.gates[link].spent_in >= _entry_hz(run, link) * (time_s + slack_s))


@helper
def pass_gate(run: Run, link: int, kind: int, time_s: float) -> None:
    gate = run.traffic.gates[link]
    gate.spent_in = max(gate.spent_in, _entry_hz(run, link) * time_s) + run.roads.fleet[kind].size
    run.tally.entered[link] += 1


@helper
def wind_gates(run: Run, start_s: float) -> None:
    """Limits change between calls, so between calls an entry meter holds only how far it has run ahead."""
    for link in range(len(run.roads.links)):
        run.traffic.gates[link].spent_in += _entry_hz(run, link) * start_s


@helper
def unwind_gates(run: Run) -> None:
    for link in range(len(run.roads.links)):
        gate = run.traffic.gates[link]
        gate.spent_in = max(gate.spent_in - _entry_hz(run, link) * run.until_s, 0.0)
