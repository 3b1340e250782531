"""The signal controllers that all built-in engines share: flat tables, and the kernel that switches them.

Lanes are numbered through the area's simulated links in order, bays included. Turns follow `Area.turns`.
An engine notes in `detected_s` when a vehicle was last on each lane's detector, and `switch` sets `colours`.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.errors import InputError
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row, Table, columns
from sim_core.network import VEHICLE_SPACE_M, Signal, Turn
from sim_core.network.movements import Movement

PROTECTED, PERMITTED, YELLOW, RED, UNLIT = range(5)
"""A turn with no light gives way as one that is `PERMITTED` does."""

_COLOURS = {"G": PROTECTED, "g": PERMITTED, "y": YELLOW, "r": RED}
_QUEUE_HEADWAY_S = 1.9
_SLACK_S = 1e-6

_CONTROLLER = columns(
    first_phase="i4",
    end_phase="i4",
    first_turn="i4",
    end_turn="i4",
    rings="i4",  # none, for a plain sequence
    first_order="i4",  # where its rings' greens start in `Signals.order`
    end_order="i4",
    sides="i4",
    offset_s="f8",
    cycle_s="f8",
    actuated="?",
)
_PHASE = columns(
    end_s="f8",  # into the cycle, if all phases last as planned
    min_s="f8",
    max_s="f8",
    gap_s="f8",
    first_light="i4",
    first_loop="i4",
    end_loop="i4",
    green="?",  # whether a ring lists it
    recalled="?",
    last="?",  # whether it ends a green's clearance
)
_ORDER = columns(ring="i4", side="i4", phase="i4")
_DETECTOR = columns(near_m="f8", far_m="f8", upstream_m="f8")

RING = columns(since_s="f8", phase="i4", place="i4", running="i8")
"""What a controller remembers, as [controller, 2] rows that start as zeros. `place` is its row of `order`."""


class Signals(NamedTuple):
    controllers: Table
    phases: Table
    order: Table
    turns: NDArray[np.int32]
    """Those of each controller."""
    lights: NDArray[np.uint8]
    """For each phase, the colour of each of its controller's turns."""
    loops: NDArray[np.int32]
    """The lanes whose detectors call and extend each phase."""
    detectors: Table
    """For each lane, from where to where before the stop line its detector lies. All are -1 if it has none.

    Where the link is too short, it really lies `upstream_m` before the link's start.
    """


def lay_out_signals(area: Area, table: Sequence[Movement], plans: Mapping[str, Signal]) -> Signals:
    """The tables under the network's programs, or `plans` in their place. Any plans give the same controllers."""
    network = area.network
    widths = [link.lanes + (link.bay_m > 0) for link in area.links[: area.simulated]]
    first_lane = dict(zip(area.index, accumulate(widths, initial=0), strict=False))
    lit: dict[tuple[str, str], list[int]] = defaultdict(list)
    programs = {}
    for i, movement in enumerate(table):
        if movement.turn.lights:
            node = network.node[network.link[movement.turn.source].target]
            assert node.signal, "the network checks that lights have a signal"
            lit[key := _controller(node.id, node.signal)].append(i)
            programs[key] = node.signal
    for name, plan in plans.items():
        own = network.node[name].signal if name in network.node else None
        if own is None or len(plan.phases_s) != len(own.phases_s):
            raise InputError(f"a plan for node {name!r} needs a signal there with {len(plan.phases_s)} phases")
        programs[_controller(name, own)] = plan.model_copy(update={"rings": own.rings})

    controllers, phases, order, turns, lights, loops = [], [], [], [], [], []  # type: ignore[var-annotated]
    detectors = np.full(sum(widths), -1.0, _DETECTOR)
    for key, rows in lit.items():
        signal, first = programs[key], len(phases)
        by_lane: dict[tuple[str, int], list[Turn]] = defaultdict(list)
        for i in rows:
            for lane in table[i].lanes:
                by_lane[table[i].turn.source, lane].append(table[i].turn)
        ringed = [
            (r, s, first + phase)
            for r, ring in enumerate(signal.rings)
            for s, side in enumerate(ring)
            for phase in side
        ]
        controllers.append(
            (
                *(first, first + len(signal.phases_s), len(turns), len(turns) + len(rows)),
                *(len(signal.rings), len(order), len(order) + len(ringed), len(signal.rings and signal.rings[0])),
                *(signal.offset_s, signal.cycle_s, signal.actuation is not None),
            )
        )
        order += ringed
        turns += rows
        for phase, timing in enumerate(_timings(signal)):
            served = [
                (link, lane)
                for (link, lane), shown in by_lane.items()
                if signal.actuation and _extends(signal, phase, shown, network.link[link].lanes)
            ]
            phases.append((*timing, len(lights), len(loops), len(loops) + len(served), *_roles(signal, phase)))
            lights += [_COLOURS[table[i].turn.lights[phase]] for i in rows]
            loops += [first_lane[link] + lane for link, lane in served]
            for link, lane in served:
                detectors[first_lane[link] + lane] = _detector(area, signal, link, by_lane[link, lane])
    return Signals(
        np.array(controllers, _CONTROLLER),
        np.array(phases, _PHASE),
        np.array(order, _ORDER),
        np.array(turns, np.int32),
        np.array(lights, np.uint8),
        np.array(loops, np.int32),
        detectors,
    )


def _controller(node: str, signal: Signal) -> tuple[str, str]:
    return ("controller", signal.controller) if signal.controller else ("node", node)


def _timings(signal: Signal) -> list[tuple[float, float, float, float]]:
    ends_s, fixed_s, actuation = accumulate(signal.phases_s), signal.phases_s, signal.actuation
    times = (actuation.min_s, actuation.max_s, actuation.gap_s) if actuation else (fixed_s, fixed_s, fixed_s)
    return list(zip(ends_s, *times, strict=True))


def _roles(signal: Signal, phase: int) -> tuple[bool, bool, bool]:
    greens = signal.greens
    recalled = signal.actuation is None or phase in signal.actuation.recall
    return phase in greens, recalled, any(phase == end - 1 for _, end in pairwise([*greens, len(signal.phases_s)]))


def _extends(signal: Signal, phase: int, turns: list[Turn], lanes: int) -> bool:
    """Whether a lane with these turns counts for a phase.

    It does not if the vehicle on its detector may be waiting for another phase, which would then come late.
    """
    now = {turn.lights[phase] for turn in turns}
    if signal.rings:
        return "G" in now or ("g" in now and not any("G" in turn.lights for turn in turns))
    opposed = [turn for turn in turns if turn.lights[phase] == "g" and turn.yields_to]
    waits = any("G" not in now or ("G" in turn.lights and turn.direction != "back") for turn in opposed)
    return now <= set("Gg") and (lanes == 1 or not waits)


def _detector(area: Area, signal: Signal, name: str, turns: list[Turn]) -> tuple[float, float, float]:
    """It lies no farther back than the queue that the shortest green clears, or those in front would be left."""
    link, actuation = area.network.link[name], signal.actuation
    assert actuation
    shortest_s = min(
        (
            least
            for phase, (least, most) in enumerate(zip(actuation.min_s, actuation.max_s, strict=True))
            if least < most and any(turn.lights[phase] in "Gg" for turn in turns)
        ),
        default=math.inf,
    )
    cleared_m = (shortest_s / _QUEUE_HEADWAY_S + 0.5) * VEHICLE_SPACE_M
    near_m = min(actuation.setback_s * link.speed_kmh / 3.6, cleared_m)
    far_m = near_m + actuation.detector_m
    return min(near_m, link.length_m), min(far_m, link.length_m), max(near_m - link.length_m, 0.0)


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
