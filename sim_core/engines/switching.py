"""The kernel that switches signals: by the clock, in an actuated sequence, or in rings with barriers.

An engine notes in `detected_s` when a vehicle was last on each lane's detector, and `switch` sets `colours`.
"""

import math
from typing import Any

from sim_core.engines.signals import Signals
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row, Table, columns

RING = columns(since_s="f8", phase="i4", place="i4", running="i8")
"""What a controller remembers, as [controller, 2] rows that start as zeros. `place` is its row of `order`."""

_SLACK_S = 1e-6


@helper
def switch(signals: Signals, number: int, rings: Table, detected_s: Any, colours: Any, now_s: float) -> float:
    """Bring one controller up to date, given its two `rings`. Returns a later time, before which nothing changes.

    Calling it sooner than that does no harm. `detected_s` starts as minus infinity.
    """
    controller = signals.controllers[number]
    if controller.rings:
        due_s = _run_rings(signals, controller, rings, detected_s, now_s)
    elif controller.actuated and rings[0].running:
        due_s = _run_sequence(signals, controller, rings[0], detected_s, now_s)
    else:
        due_s = _follow_clock(signals, controller, rings[0], now_s)
    for i in range(controller.end_turn - controller.first_turn):
        colour = signals.lights[signals.phases[rings[0].phase].first_light + i]
        if controller.rings > 1:
            colour = min(colour, signals.lights[signals.phases[rings[1].phase].first_light + i])
        colours[signals.turns[controller.first_turn + i]] = colour
    return due_s - _SLACK_S


@helper
def _follow_clock(signals: Signals, controller: Row, ring: Row, now_s: float) -> float:
    into_cycle_s = (now_s - controller.offset_s + 2 * _SLACK_S) % controller.cycle_s
    ring.phase, ring.running, began_s = controller.first_phase, 1, 0.0
    while ring.phase < controller.end_phase - 1 and signals.phases[ring.phase].end_s <= into_cycle_s:
        began_s = signals.phases[ring.phase].end_s
        ring.phase += 1
    ring.since_s = now_s + 2 * _SLACK_S - into_cycle_s + began_s
    return float(max(ring.since_s + signals.phases[ring.phase].min_s, now_s + 2 * _SLACK_S))


@helper
def _run_sequence(signals: Signals, controller: Row, ring: Row, detected_s: Any, now_s: float) -> float:
    while True:
        end_s = _end_s(signals, ring, detected_s)
        if end_s > now_s + 2 * _SLACK_S:
            return end_s
        ring.since_s = max(end_s, now_s - 1)
        ring.phase = ring.phase + 1 if ring.phase + 1 < controller.end_phase else controller.first_phase


@helper
def _end_s(signals: Signals, ring: Row, detected_s: Any) -> float:
    """When a ring's phase will end, if no other vehicle comes."""
    phase = signals.phases[ring.phase]
    gap_out_s = _last_detected_s(signals, phase, detected_s) + phase.gap_s
    return float(min(max(gap_out_s, ring.since_s + phase.min_s), ring.since_s + phase.max_s))


@helper
def _last_detected_s(signals: Signals, phase: Row, detected_s: Any) -> float:
    latest_s = -math.inf
    for i in range(phase.first_loop, phase.end_loop):
        latest_s = max(latest_s, detected_s[signals.loops[i]])
    return latest_s


@helper
def _run_rings(signals: Signals, controller: Row, rings: Table, detected_s: Any, now_s: float) -> float:
    """A ring leaves a green for the next that is called, or waits for the other at the barrier, still green."""
    if not rings[0].running:
        for r in range(controller.rings):
            rings[r].place = _next_called(signals, controller, r, 0, -1, detected_s, now_s)
            rings[r].phase, rings[r].since_s, rings[r].running = signals.order[rings[r].place].phase, now_s, 1
    side = signals.order[rings[0].place].side
    at_barrier = cleared = 0
    for r in range(controller.rings):
        ring = rings[r]
        if _end_s(signals, ring, detected_s) > now_s + 2 * _SLACK_S:
            continue
        if ring.phase == signals.order[ring.place].phase:
            place = _next_called(signals, controller, r, side, ring.place, detected_s, now_s)
            if place == ring.place:
                at_barrier += 1
            else:
                _clear(signals, ring, place, now_s)
        elif not signals.phases[ring.phase].last:
            ring.phase, ring.since_s = ring.phase + 1, now_s
        elif ring.running == 1:
            ring.phase, ring.since_s = signals.order[ring.place].phase, now_s
        else:
            cleared += 1
    if cleared == controller.rings:
        for r in range(controller.rings):
            rings[r].phase, rings[r].since_s, rings[r].running = signals.order[rings[r].place].phase, now_s, 1
    elif at_barrier == controller.rings:
        side = _side_called(signals, controller, rings, detected_s, now_s)
        for r in range(controller.rings if side >= 0 else 0):
            place = _next_called(signals, controller, r, side, -1, detected_s, now_s)
            rings[r].running = 2  # It must wait for the other ring's clearance, too.
            _clear(signals, rings[r], place, now_s)
    return now_s + 1


@helper
def _clear(signals: Signals, ring: Row, place: int, now_s: float) -> None:
    """End a green, for the one at `place`."""
    ring.phase = signals.order[place].phase if signals.phases[ring.phase].last else ring.phase + 1
    ring.place, ring.since_s = place, now_s


@helper
def _is_called(signals: Signals, place: int, detected_s: Any, now_s: float) -> bool:
    phase = signals.phases[signals.order[place].phase]
    return bool(phase.recalled or _last_detected_s(signals, phase, detected_s) >= now_s - phase.gap_s)


@helper
def _next_called(
    signals: Signals, controller: Row, ring: int, side: int, after: int, detected_s: Any, now_s: float
) -> int:
    """The place of a ring's first green on a side, later than `after`, that is called.

    Failing that, `after` itself, or if that is -1 the last on that side: both rings always show something.
    """
    last = after
    for place in range(max(after + 1, controller.first_order), controller.end_order):
        if signals.order[place].ring == ring and signals.order[place].side == side:
            if _is_called(signals, place, detected_s, now_s):
                return place
            last = place
    return last if after < 0 else after


@helper
def _side_called(signals: Signals, controller: Row, rings: Table, detected_s: Any, now_s: float) -> int:
    """The next side of the barriers on which a phase that is not green is called, or -1."""
    for step in range(1, controller.sides + 1):
        side = (signals.order[rings[0].place].side + step) % controller.sides
        for place in range(controller.first_order, controller.end_order):
            entry = signals.order[place]
            waits = entry.side == side and place != rings[entry.ring].place
            if waits and _is_called(signals, place, detected_s, now_s):
                return int(side)
    return -1
