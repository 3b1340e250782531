"""Lays an area out as the flat tables that the kernels read, and sets them as the controls say.

A cell is the space of one standing vehicle, and a step is one second. Distances are whole ticks, 256 to
the cell, so that neither a link's length nor its speed limit has to be a whole number of cells.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import SHORTEST_BANK_S, Floats
from sim_core.engines.settings import Settings
from sim_core.engines.signals import Signals
from sim_core.engines.timings import Timings
from sim_core.kernels.records import Table, columns
from sim_core.network import LANE_CAPACITY_VPH, VEHICLE_SPACE_M, Link
from sim_core.network.movements import Movement

CELL = 256
TICK_M = VEHICLE_SPACE_M / CELL
TICKS_PER_KMH = 1 / 3.6 / TICK_M
CERTAIN = 1 << 16
"""Probabilities that are tested for every vehicle are whole numbers out of this."""
NOWHERE = -1
"""The target of the turn that ends a trip."""

_FASTEST = 100 * CELL
_MOTORWAY_CAPACITY_VPH = 2300.0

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
    closed="i4",  # how many of them, from the kerb, nobody may enter
    first_turn="i4",
    end_turn="i4",  # the row by which trips end
    meter_s="f8",  # the least time between two vehicles at its end
    scale="f8",  # its true length over its simulated length
    capacity_vph="f8",
    bank_s="f8",  # for how long a limit's unused allowance keeps
    fed="?",  # whether a turn of this area leads into it
)
_TURN = columns(
    share_so_far="f8",  # its share plus those of its link's earlier turns
    source="i4",
    target="i4",
    first_foe="i4",
    end_foe="i4",
    first_way="i4",  # then a row for each lane of its link
    low_lane="i2",
    high_lane="i2",
    top_speed="i2",  # in the step that crosses the line
    halts="?",
    takes_turns="?",
)
_WAY = columns(low="i4", end="i4")


class Roads(NamedTuple):
    """A row refers to rows of another table by a half-open range, `first_x` to `end_x`."""

    lanes: Table
    links: Table
    turns: Table
    ways: Table
    """The lanes, by their number, into which a turn leads from one lane."""
    foes: Table
    circulates: Table
    """For each turn, whether it comes from the ring of a roundabout."""
    signals: Signals
    patience_s: float
    slots: int
    """How many vehicles all lanes together can hold."""


class Layout:
    def __init__(self, area: Area, table: Sequence[Movement], usual: Settings, slowdown: float | None) -> None:
        self._area, self._timings = area, Timings(area, table)
        self._turn_of = np.arange(len(table)) + self._timings.turns["source"]
        """The row of each of the area's turns. Those of a link are followed by one that ends the trip."""
        self._high_lane = np.array([max(movement.connections)[0] for movement in table], int)
        links, cruise_ms = area.links[: area.simulated], self._timings.cruise_ms(usual.speed_kmh)
        self._chances = np.array([self._slowdown(i) if slowdown is None else slowdown for i in range(len(links))])
        lanes, slots = _lane_table(links, self._chances, _top_speeds(cruise_ms[: len(links)], self._chances))
        link_table = _link_table(area, lanes)
        turns, ways, foes = self._turn_tables(table, link_table)
        circulates = np.array([link.roundabout for link in links])[turns["source"]]
        patience_s = area.network.drivers.patience_s
        self.roads = Roads(lanes, link_table, turns, ways, foes, circulates, usual.signals, patience_s, slots)
        self._cycle_s = np.array([_cycle_s(area, link) for link in area.links])
        self.follow(usual)

    def follow(self, settings: Settings) -> None:
        lanes, links, turns = self.roads[:3]
        timings, simulated = self._timings, self._area.simulated
        turns["share_so_far"][self._turn_of] = settings.share_so_far
        shares = np.diff(np.minimum(turns["share_so_far"], 1), prepend=0.0)
        shares[links["first_turn"][:simulated]] = turns["share_so_far"][links["first_turn"][:simulated]]
        links["fed"] = False
        links["fed"][timings.turns["target"][shares[self._turn_of] > 0]] = True
        # Behind a signal, what a limit allows during red has to be usable during green.
        links["bank_s"] = np.maximum(self._cycle_s * links["fed"], SHORTEST_BANK_S)
        links["meter_s"] = settings.meter_s

        top_speeds = _top_speeds(timings.cruise_ms(settings.speed_kmh)[:simulated], self._chances)
        longest_step = lanes["length"][links["first_lane"][:simulated]] - CELL
        lanes["top_speed"] = np.minimum(top_speeds, longest_step)[lanes["link"]]
        lanes["crawl"] = np.ceil(settings.speed_kmh * TICKS_PER_KMH / 4)[lanes["link"]]
        # A link that is closed altogether lets nobody in, and those on it keep all its lanes.
        links["closed"] = np.where(settings.open_lanes > 0, np.maximum(links["lanes"] - settings.open_lanes, 0), 0)
        turns["high_lane"][self._turn_of] = np.maximum(self._high_lane, links["closed"][timings.turns["source"]])
        signals = settings.signals._replace(turns=self._turn_of[settings.signals.turns].astype(np.int32))
        self.roads = self.roads._replace(signals=signals)

    def _slowdown(self, i: int) -> float:
        """The chance of dawdling with which a queue on a link discharges at the link's capacity.

        Without dawdling, the headway is one step plus the time to drive one cell. Measured on this
        automaton, dawdling adds about three steps times its chance.
        """
        link, headway_s = self._area.links[i], float(self._timings.headway_s[i])
        if not (link.capacity_vph or self._area.network.fleets):
            headway_s = 3600 / float(np.interp(link.speed_kmh, (70, 110), (LANE_CAPACITY_VPH, _MOTORWAY_CAPACITY_VPH)))
        spare_s = headway_s - 1 - CELL / (link.speed_kmh * TICKS_PER_KMH)
        return min(max(spare_s / 3, 0.01), 0.3)

    def _turn_tables(self, table: Sequence[Movement], links: Table) -> tuple[Table, Table, Table]:
        area, timings, rows = self._area, self._timings, self._turn_of
        turns = np.zeros(len(table) + area.simulated, _TURN)
        turns["share_so_far"], turns["target"], turns["top_speed"] = math.inf, NOWHERE, _FASTEST
        ends = links["end_turn"][: area.simulated]
        turns["source"][ends], turns["high_lane"][ends] = np.arange(area.simulated), links["lanes"][: len(ends)] - 1
        for name in ("source", "target", "takes_turns"):
            turns[name][rows] = timings.turns[name]
        turns["low_lane"][rows] = [min(movement.connections)[0] for movement in table]
        turns["halts"][rows] = [movement.halts for movement in table]
        turns["top_speed"][rows] = [_turning_speed(movement) for movement in table]
        turns["first_foe"][rows], turns["end_foe"][rows] = timings.first_foe[:-1], timings.first_foe[1:]
        widths = {link.id: link.lanes + (link.bay_m > 0) for link in area.links}
        ways = [_ways(movement.connections, widths[movement.turn.source]) for movement in table]
        turns["first_way"][rows] = list(accumulate(map(len, ways), initial=0))[:-1]
        foes = timings.foes.copy()
        foes["turn"] = rows[foes["turn"]]
        return turns, np.array([way for by_lane in ways for way in by_lane], _WAY), foes


def _top_speeds(mean_ms: Floats, chances: Floats) -> Table:
    """Those at which a lone vehicle, dawdling now and then, averages the mean speed."""
    mean = mean_ms / TICK_M
    return np.clip(np.rint(np.minimum(mean + chances * CELL, mean / (1 - chances))), 1, _FASTEST).astype(int)


def _lane_table(links: Sequence[Link], chances: Floats, top_speeds: Table) -> tuple[Table, int]:
    lanes, slots = [], 0
    for i, (link, chance, top_speed) in enumerate(zip(links, chances.tolist(), top_speeds.tolist(), strict=True)):
        lengths = _lane_lengths(link, top_speed)
        for number, length in enumerate(lengths):
            lanes.append((slots, length, top_speed, chance * CERTAIN, 0, i, number, len(lengths)))
            slots += length // CELL + 1
    return np.array(lanes, _LANE), slots


def _lane_lengths(link: Link, top_speed: int) -> list[int]:
    """A vehicle crosses at most one node in a step, so a short link is stretched to one step's drive."""
    length = max(round(link.length_m / TICK_M), top_speed + CELL)
    bay = [min(max(round(link.bay_m / TICK_M), CELL), length)] if link.bay_m else []
    return [length] * link.lanes + bay


def _link_table(area: Area, lanes: Table) -> Table:
    table, links = np.zeros(len(area.links), _LINK), area.links[: area.simulated]
    table["capacity_vph"] = [link.capacity_vph or math.inf for link in area.links]
    inside = table[: area.simulated]
    inside["first_lane"] = np.unique(lanes["link"], return_index=True)[1]
    inside["lanes"] = [link.lanes for link in links]
    inside["scale"] = [link.length_m for link in links] / (lanes["length"][inside["first_lane"]] * TICK_M)
    turns = np.array([len(area.network.turns_from[link.id]) for link in links])
    inside["end_turn"] = np.cumsum(turns + 1) - 1
    inside["first_turn"] = inside["end_turn"] - turns
    return table


def _cycle_s(area: Area, link: Link) -> float:
    signal = area.network.node[link.source].signal
    return signal.cycle_s if signal else 0.0


def _turning_speed(movement: Movement) -> int:
    """A node that the network gives no extent is a point, as in the classic automaton, and slows nobody."""
    if not (movement.turn.length_m or movement.turn.speed_kmh) or movement.turn.direction == "straight":
        return _FASTEST
    return min(max(round(movement.speed_ms / TICK_M), CELL // 4), _FASTEST)


@lru_cache(1024)
def _ways(connections: tuple[tuple[int, int], ...], lanes: int) -> list[tuple[int, int]]:
    """For each lane, the range that it leads into. One that has no connection uses the nearest that has."""
    ways = []
    for number in range(lanes):
        _, nearest = min((abs(lane - number), lane) for lane, _ in connections)
        onto = [onto for lane, onto in connections if lane == nearest]
        ways.append((min(onto), max(onto) + 1))
    return ways
