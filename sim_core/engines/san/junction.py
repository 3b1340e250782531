"""What holds a vehicle at the end of a link: lights, priority and meters.

A meter caps a flow. Its `spent` counts the cars let by, on a scale where `flow × time` is the count that it
may have let by. It is open while `spent` is less than a little ahead of that.
"""

from typing import Any

import numpy as np

from sim_core.engines.san.layout import GIVE_WAY, HEADROOM, STOP
from sim_core.engines.san.state import Run
from sim_core.kernels.machine import helper

_SLACK_CARS = 2.0  # How far a meter may run ahead. With less, the random gaps between tries cost capacity.
_GAP_S = 8.0  # A vehicle that gives way goes if no rival is due within this time...
_FOLLOW_UP = 1.5  # ...and follows the one before it at this multiple of the saturation headway.
_COURTESY = 0.05  # The least chance of a gap. Without it, four queues that give way to each other never move.


@helper
def set_phases(run: Run, time_s: float, afresh: bool) -> None:
    for i in range(len(run.roads.signals)):
        signal, shown = run.roads.signals[i], run.scratch.phases[i]
        if afresh or time_s >= shown.until_s:
            cycle_start_s = time_s - (time_s - signal.offset_s) % signal.cycle_s
            shown.phase = 0
            while time_s >= cycle_start_s + run.roads.phase_ends_s[signal.first_phase + shown.phase]:
                shown.phase += 1
            end_s = run.roads.phase_ends_s[signal.first_phase + shown.phase]
            shown.until_s = cycle_start_s + min(end_s, signal.cycle_s)


@helper
def cross(run: Run, link: int, e: int, kind: int, level_hz: float, time_s: float) -> bool:
    """Whether the light, the rivals and the meters let a vehicle off its link. If so it is charged."""
    way, spent = run.roads.exits[e], run.traffic.exit_spent
    light = _light(run, way)
    yielding = light == GIVE_WAY and way.end_rival > way.first_rival
    if light == STOP or (yielding and not _finds_gap(run, way, level_hz)):
        # Time spent stopped earns no credit.
        spent[e] = max(spent[e], _allowance(way.flow_hz, way.flow_hz, time_s))
        return False
    gate, flow_hz = run.traffic.gates[link], run.roads.links[link].flow_hz
    if (
        spent[e] >= _allowance(way.flow_hz, way.flow_hz, time_s)
        or gate.spent_out >= _allowance(flow_hz, flow_hz, time_s)
        or (way.enters >= 0 and run.inputs.divert_share[way.enters] < 1 and shut(run, way.enters, time_s))
    ):
        return False
    size = run.roads.fleet[kind].size
    spent[e] = max(spent[e], way.flow_hz * time_s) + size * (_FOLLOW_UP if yielding else 1.0)
    gate.spent_out = max(gate.spent_out, flow_hz * time_s) + size
    return True


@helper
def _light(run: Run, way: Any) -> int:
    return int(run.roads.lights[way.first_light + run.scratch.phases[way.signal].phase])


@helper
def _finds_gap(run: Run, way: Any, level_hz: float) -> bool:
    """The chance of a gap falls with the flow that the load of the conflicting sections stands for."""
    due = 0.0
    i = way.first_rival
    while i < way.end_rival:
        rival = run.roads.rivals[i]
        held = run.traffic.held[rival.section]
        flow_hz = rival.share * min((held.running + held.standing) * rival.finish_hz, rival.flow_hz)
        due += _GAP_S * flow_hz * (_light(run, rival) != STOP)
        i = np.uint32(i + 1)
    # The chance is exp(-due), to the third order.
    level = level_hz / (HEADROOM * way.flow_hz)
    return bool(due == 0 or level < _COURTESY or level * (1 + due * (1 + due * (1 / 2 + due * (1 / 6)))) < 1)


@helper
def _allowance(flow_hz: float, saturation_hz: float, time_s: float) -> float:
    """The slack lasts at least a second, because inflow is admitted once a second."""
    return flow_hz * (time_s + max(_SLACK_CARS / saturation_hz, 1.0))


@helper
def _entry_hz(run: Run, link: int) -> float:
    return float(min(run.roads.links[link].flow_hz, run.inputs.limit_vph[link] / 3600))


@helper
def shut(run: Run, link: int, time_s: float) -> bool:
    allowance = _allowance(_entry_hz(run, link), run.roads.links[link].flow_hz, time_s)
    return bool(run.traffic.gates[link].spent_in >= allowance)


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
