"""The signal controllers that all built-in engines share, as flat tables.

Lanes are numbered through the area's simulated links in order, bays included. Turns follow `Area.turns`.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.errors import InputError
from sim_core.kernels.records import Table, columns
from sim_core.network import VEHICLE_SPACE_M, Signal, Turn
from sim_core.network.movements import Movement

PROTECTED, PERMITTED, YELLOW, RED, UNLIT = range(5)
"""A turn with no light gives way as one that is `PERMITTED` does."""

_COLOURS = {"G": PROTECTED, "g": PERMITTED, "y": YELLOW, "r": RED}
_QUEUE_HEADWAY_S = 1.9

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
