"""Lays an area out as the flat, unchanging tables that the kernels read.

A cell is the space of one standing vehicle, and a step is one second. Distances are whole ticks, 256 to
the cell, so that neither a link's length nor its speed limit has to be a whole number of cells.
"""

import math
from collections import defaultdict
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.network import LANE_CAPACITY_VPH, VEHICLE_SPACE_M, Link, Turn

Table = NDArray[Any]

CELL = 256
TICK_M = VEHICLE_SPACE_M / CELL
TICKS_PER_KMH = 1 / 3.6 / TICK_M
CERTAIN = 1 << 16
"""Probabilities that are tested for every vehicle are whole numbers out of this."""
NOWHERE = -1
"""The target of the turn that ends a trip."""
PROTECTED, PERMITTED, YELLOW, RED = range(4)

_LIGHTS = {"G": PROTECTED, "g": PERMITTED, "y": YELLOW, "r": RED}
_FASTEST = 100 * CELL
_MOTORWAY_CAPACITY_VPH = 2300.0
_SHORTEST_BANK_S = 5.0


def columns(**types: str) -> np.dtype[Any]:
    return np.dtype(list(types.items()), align=True)


_LANE = columns(
    first_slot="i8",  # where its vehicles start in `Traffic.vehicles`
    length="i4",
    top_speed="i4",
    slowdown="i4",  # the chance of dawdling in a step
    crawl="i4",  # anything slower is queued
    link="i4",
    number="i2",  # 0 at the kerb
    abreast="i2",  # how many lanes its link has, the bay included
)
_LINK = columns(
    first_lane="i4",
    lanes="i4",  # without the bay; none on a link that leaves the area
    first_turn="i4",
    scale="f8",  # its true length over its simulated length
    capacity_vph="f8",
    bank_s="f8",  # for how long a limit's unused allowance keeps
    fed="?",  # whether a turn of this area leads into it
)
_TURN = columns(
    share_so_far="f8",  # its share plus those of its link's earlier turns
    source="i4",
    target="i4",
    low_lane="i4",
    high_lane="i4",
    first_foe="i4",
    end_foe="i4",
)
_SIGNAL = columns(offset_s="f8", first_phase="i4", end_phase="i4")
_PHASE = columns(end_s="f8", first_light="i4", end_light="i4")
_LIGHT = columns(turn="i4", colour="i4")


class Roads(NamedTuple):
    """A row refers to rows of another table by a half-open range, `first_x` to `end_x`."""

    lanes: Table
    links: Table
    turns: Table
    foes: Table
    signals: Table
    phases: Table
    lights: Table
    slots: int
    """How many vehicles all lanes together can hold."""


def lay_out(area: Area, slowdown: float | None) -> Roads:
    simulated = area.links[: area.simulated]
    lanes, slots = _lane_table(simulated, slowdown)
    choices = [choice for link in simulated for choice in _choices(link, area.network.turns_from[link.id])]
    row = {(turn.source, turn.target): i for i, (_, turn, _) in enumerate(choices) if turn}
    turns, foes = _turn_tables(area, choices, row)
    return Roads(lanes, _link_table(area, lanes, turns), turns, foes, *_signal_tables(area, row), slots)


def _lane_table(links: tuple[Link, ...], slowdown: float | None) -> tuple[Table, int]:
    lanes, slots = [], 0
    for i, link in enumerate(links):
        chance = _slowdown(link) if slowdown is None else slowdown
        top_speed = _top_speed(link, chance)
        crawl = math.ceil(link.speed_kmh * TICKS_PER_KMH / 4)
        lengths = _lane_lengths(link, top_speed)
        for number, length in enumerate(lengths):
            lanes.append((slots, length, top_speed, chance * CERTAIN, crawl, i, number, len(lengths)))
            slots += length // CELL + 1
    return np.array(lanes, _LANE), slots


def _link_table(area: Area, lanes: Table, turns: Table) -> Table:
    fed = {turn.target for turn in area.turns if turn.share > 0}
    first_lanes, first_turns = (np.unique(rows, return_index=True)[1] for rows in (lanes["link"], turns["source"]))
    links = []
    for i, link in enumerate(area.links):
        inside = 0, 0, 0, 1.0
        if i < area.simulated:
            scale = link.length_m / (lanes["length"][first_lanes[i]] * TICK_M)
            inside = first_lanes[i], link.lanes, first_turns[i], scale
        # Behind a signal, what a limit allows during red has to be usable during green.
        signal = area.network.node[link.source].signal
        bank_s = max(signal.cycle_s if signal and link.id in fed else 0.0, _SHORTEST_BANK_S)
        links.append((*inside, link.capacity_vph or math.inf, bank_s, link.id in fed))
    return np.array(links, _LINK)


def _slowdown(link: Link) -> float:
    """The chance of dawdling with which a queue on this link discharges at the link's capacity.

    Without dawdling, the headway is one step plus the time to drive one cell. Measured on this
    automaton, dawdling adds about three steps times its chance.
    """
    usual_vph = float(np.interp(link.speed_kmh, (70, 110), (LANE_CAPACITY_VPH, _MOTORWAY_CAPACITY_VPH)))
    lane_vph = link.capacity_vph / link.lanes if link.capacity_vph else usual_vph
    spare_s = 3600 / lane_vph - 1 - CELL / (link.speed_kmh * TICKS_PER_KMH)
    return min(max(spare_s / 3, 0.01), 0.3)


def _top_speed(link: Link, slowdown: float) -> int:
    """The top speed at which a lone vehicle, dawdling now and then, averages the speed limit."""
    mean = link.speed_kmh * TICKS_PER_KMH
    return min(max(round(min(mean + slowdown * CELL, mean / (1 - slowdown))), 1), _FASTEST)


def _lane_lengths(link: Link, top_speed: int) -> list[int]:
    """A vehicle crosses at most one node in a step, so a short link is stretched to one step's drive."""
    length = max(round(link.length_m / TICK_M), top_speed + CELL)
    bay = [min(max(round(link.bay_m / TICK_M), CELL), length)] if link.bay_m else []
    return [length] * link.lanes + bay


def _choices(link: Link, turns: list[Turn]) -> list[tuple[Link, Turn | None, float]]:
    """What a vehicle can do at the end of a link, with cumulative shares. None ends the trip."""
    shares = accumulate(turn.share for turn in turns)
    return [*((link, turn, share) for turn, share in zip(turns, shares, strict=True)), (link, None, 1.0)]


def _turn_tables(
    area: Area, choices: list[tuple[Link, Turn | None, float]], row: dict[tuple[str, str], int]
) -> tuple[Table, Table]:
    turns = []
    foes: list[int] = []
    for link, turn, share in choices:
        first_foe, target, lanes = len(foes), NOWHERE, (0, link.lanes - 1)
        if turn:
            foes += [row[foe] for foe in turn.yields_to if foe in row]
            target = area.index[turn.target]
            lanes = (min(turn.lanes), max(turn.lanes)) if turn.lanes else lanes
        turns.append((share, area.index[link.id], target, *lanes, first_foe, len(foes)))
    return np.array(turns, _TURN), np.array(foes, np.int32)


def _signal_tables(area: Area, row: dict[tuple[str, str], int]) -> tuple[Table, Table, Table]:
    controlled: dict[str, list[Turn]] = defaultdict(list)
    for turn in area.turns:
        if turn.lights:
            controlled[area.network.link[turn.source].target].append(turn)
    signals = []
    phases: list[tuple[float, int, int]] = []
    lights: list[tuple[int, int]] = []
    for node, turns in controlled.items():
        signal = area.network.node[node].signal
        assert signal, "the network checks that lights have a signal"
        signals.append((signal.offset_s, len(phases), len(phases) + len(signal.phases_s)))
        for phase, end_s in enumerate(accumulate(signal.phases_s)):
            phases.append((end_s, len(lights), len(lights) + len(turns)))
            lights += [(row[turn.source, turn.target], _LIGHTS[turn.lights[phase]]) for turn in turns]
    return np.array(signals, _SIGNAL), np.array(phases, _PHASE), np.array(lights, _LIGHT)
