"""What holds a vehicle at the end of a link: lights, priority and meters.

A meter caps a flow. Its `spent` counts the cars let by, on a scale where `flow × time` is the count that it
may have let by. It is open while `spent` is less than a little ahead of that.
"""

import math
from typing import Any

from sim_core.engines.san.layout import GIVE_WAY, STOP
from sim_core.engines.san.state import Run
from sim_core.jit import inlined, uniform

_SLACK_CARS = 2.0  # How far a meter may run ahead. With less, the random gaps between tries cost capacity.
_GAP_S = 8.0  # A vehicle that gives way goes if no rival is due within this time...
_FOLLOW_UP = 1.5  # ...and follows the one before it at this multiple of the saturation headway.
_COURTESY = 0.04  # The least chance of a gap. Without it, four queues that give way to each other never move.


@inlined
def set_phases(run: Run, time_s: float) -> None:
    for i in range(len(run.roads.signals)):
        signal = run.roads.signals[i]
        into_cycle_s = time_s - signal.offset_s
        into_cycle_s -= math.floor(into_cycle_s / signal.cycle_s) * signal.cycle_s
        phase = 0
        while into_cycle_s >= run.roads.phase_ends_s[signal.first_phase + phase]:
            phase += 1
        run.scratch.phase[i] = phase


@inlined
def cross(run: Run, link: int, e: int, kind: int, time_s: float) -> bool:
    """Whether the light, the rivals and the meters let a vehicle off its link. If so it is charged."""
    way, spent = run.roads.exits[e], run.traffic.exit_spent
    light = _light(run, way)
    yielding = light == GIVE_WAY and way.end_rival > way.first_rival
    if light == STOP or (yielding and not _finds_gap(run, way)):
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


@inlined
def _light(run: Run, way: Any) -> int:
    return int(run.roads.lights[way.first_light + run.scratch.phase[way.signal]])


@inlined
def _finds_gap(run: Run, way: Any) -> bool:
    """The chance of a gap falls with the flow that the load of the conflicting sections stands for."""
    roads, traffic = run.roads, run.traffic
    flow_hz = 0.0
    for i in range(way.first_rival, way.end_rival):
        rival = roads.rivals[i]
        other = roads.exits[rival.exit]
        if _light(run, other) != STOP:
            held = traffic.held[other.source]
            due_hz = (held.running + held.standing) * roads.sections[other.source].finish_hz
            flow_hz += rival.share * min(due_hz, other.flow_hz)
    return uniform(traffic.random, 0) < max(math.exp(-_GAP_S * flow_hz), _COURTESY)


@inlined
def _allowance(flow_hz: float, saturation_hz: float, time_s: float) -> float:
    """The slack lasts at least a second, because inflow is admitted once a second."""
    return flow_hz * (time_s + max(_SLACK_CARS / saturation_hz, 1.0))


@inlined
def _entry_hz(run: Run, link: int) -> float:
    return float(min(run.roads.links[link].flow_hz, run.inputs.limit_vph[link] / 3600))


@inlined
def shut(run: Run, link: int, time_s: float) -> bool:
    allowance = _allowance(_entry_hz(run, link), run.roads.links[link].flow_hz, time_s)
    return bool(run.traffic.gates[link].spent_in >= allowance)


@inlined
def pass_gate(run: Run, link: int, kind: int, time_s: float) -> None:
    gate = run.traffic.gates[link]
    gate.spent_in = max(gate.spent_in, _entry_hz(run, link) * time_s) + run.roads.fleet[kind].size
    run.tally.entered[link] += 1


@inlined
def wind_gates(run: Run, start_s: float) -> None:
    """Limits change between calls, so between calls an entry meter holds only how far it has run ahead."""
    for link in range(len(run.roads.links)):
        run.traffic.gates[link].spent_in += _entry_hz(run, link) * start_s


@inlined
def unwind_gates(run: Run) -> None:
    for link in range(len(run.roads.links)):
        gate = run.traffic.gates[link]
        gate.spent_in = max(gate.spent_in - _entry_hz(run, link) * run.until_s, 0.0)
