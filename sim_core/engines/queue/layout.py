"""Lays an area out as the kernels' tables, with empty roads."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.queue import model
from sim_core.engines.queue.lights import microseconds, windows
from sim_core.engines.queue.model import LONG_AGO, NONE, TICK_US, Model, Table
from sim_core.kernels.jit import streams
from sim_core.network import VEHICLE_SPACE_M, Link, Turn

_WRONG_LANE = 2**32
"""Per lane away from the right one. More than any queue, so a car goes there only for lack of room."""


class _Timing(NamedTuple):
    slots: int
    headway_us: int
    travel_us: int
    wave_us: int


class _Rows(list[dict[str, Any]]):
    """A table in the making."""

    def add(self, **fields: Any) -> None:
        self.append(fields)

    def table(self, row: np.dtype[Any]) -> Table:
        """Fields that a row does not name are zero."""
        table = np.zeros(len(self), row)
        for name in row.names or ():
            table[name] = [fields.get(name, 0) for fields in self]
        return table


def build(area: Area, seed: int, replications: int) -> Model:
    layout = _Layout(area)
    links, lanes = layout.links.table(model.LINK), layout.lanes.table(model.LANE)
    junctions = np.zeros(layout.junctions, model.JUNCTION)
    approaches, junctions["first_approach"], junctions["end_approach"] = _group(links["downstream"], junctions)
    exits, junctions["first_exit"], junctions["end_exit"] = _group(links["upstream"], junctions)

    def blank(size: int, row: np.dtype[Any], *clocks: str) -> Table:
        table = np.zeros((replications, size), row)
        for clock in clocks:
            table[clock] = LONG_AGO
        return table

    return Model(
        junctions=junctions,
        served=np.arange(len(junctions), dtype=np.int64),
        approaches=approaches,
        exits=exits,
        links=links,
        lanes=lanes,
        turns=layout.turns.table(model.TURN),
        windows=np.array(layout.windows, model.WINDOW),
        foes=np.array(layout.foes, np.int64),
        penalties=np.array(layout.penalties, np.int64),
        controls=np.zeros(len(links), model.CONTROL),
        link_state=blank(len(links), model.LINK_STATE, "gate_us", "limit_us", "door_us"),
        lane_state=blank(len(lanes), model.LANE_STATE, "clock_us"),
        passed_us=np.full((replications, len(layout.turns)), LONG_AGO, np.int64),
        random=streams(replications * len(links), seed, 3).reshape(replications, -1),
        slots=np.full((replications, layout.slots), LONG_AGO, np.int64),
        places=np.full((replications, layout.places), NONE, np.int32),
        ledger=blank(len(links), model.LEDGER),
        due=np.zeros((replications, len(junctions)), np.int64),
    )


def _group(junction_of_link: Table, junctions: Table) -> tuple[Table, Table, Table]:
    """The links in order of junction, and where each junction's links start and end."""
    order = np.argsort(junction_of_link, kind="stable")
    bounds = np.searchsorted(junction_of_link[order], np.arange(len(junctions) + 1))
    return order.astype(np.int64), bounds[:-1], bounds[1:]


def _timing(link: Link) -> _Timing:
    """Newell's triangle: at capacity, a slot goes forward with a car and is back just in time."""
    slots = int(link.storage)
    headway_us = max(microseconds(3600 / link.saturation_vph), 1)
    travel_us = max(microseconds(link.length_m * 3.6 / link.speed_kmh), 1)
    return _Timing(slots, headway_us, travel_us, max(slots * headway_us - travel_us, 1))


def _number_junctions(area: Area) -> dict[str, int]:
    """Nodes that can affect each other within a tick form one junction, so junctions are independent."""
    leader = {node: node for link in area.links for node in (link.source, link.target)}

    def find(node: str) -> str:
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    for link in area.links[: area.simulated]:
        timing = _timing(link)
        if min(timing.travel_us, timing.wave_us) < TICK_US:
            leader[find(link.source)] = find(link.target)
        for turn in area.network.turns_from[link.id]:
            for source, _ in turn.yields_to:
                if source in area.index:
                    leader[find(area.network.link[source].target)] = find(link.target)
    numbers: dict[str, int] = {}
    return {node: numbers.setdefault(find(node), len(numbers)) for node in leader}


class _Layout:
    def __init__(self, area: Area) -> None:
        self._area = area
        self._junction = _number_junctions(area)
        self.junctions = max(self._junction.values()) + 1
        self.links, self.lanes, self.turns = _Rows(), _Rows(), _Rows()
        self.windows: list[tuple[int, int, bool]] = []
        self.foes: list[int] = []
        self.penalties: list[int] = []
        self.slots = self.places = 0
        self._turn_rows: dict[tuple[str, str], int] = {}
        self._yielding: dict[int, list[tuple[str, str]]] = defaultdict(list)
        for i, link in enumerate(area.links):
            self._add_link(link, simulated=i < area.simulated)
        for row, foes in self._yielding.items():
            self.turns[row]["first_foe"] = len(self.foes)
            self.foes += [self._turn_rows[foe] for foe in foes if foe in self._turn_rows]
            self.turns[row]["end_foe"] = len(self.foes)

    def _add_link(self, link: Link, *, simulated: bool) -> None:
        timing = _timing(link)
        # Behind a signal, what a limit allows during red is used during green.
        signal = self._area.network.node[link.source].signal
        self.links.add(
            bank_us=microseconds(signal.cycle_s) if signal else timing.headway_us * link.lanes,
            upstream=self._junction[link.source],
            downstream=NONE,
            headway_us=timing.headway_us,
            width=link.lanes,
        )
        if not simulated:
            return
        row = self.links[-1]
        row.update(timing._asdict(), downstream=self._junction[link.target], length_m=link.length_m)
        row.update(first_slot=self.slots, first_lane=len(self.lanes), first_turn=len(self.turns))
        self.slots += timing.slots
        turns = [turn for turn in self._area.network.turns_from[link.id] if turn.share > 0]
        if _lanes_are_alike(link, turns):
            self._add_lane(timing.slots, timing.headway_us, link.lanes)
            self._add_turns(link, turns, [[0]] * (len(turns) + 1), lane_headway_us=0)
        else:
            self._add_separate_lanes(link, turns, timing)
        row.update(end_lane=len(self.lanes))

    def _add_separate_lanes(self, link: Link, turns: Sequence[Turn], timing: _Timing) -> None:
        headway_us = timing.headway_us * link.lanes
        for _ in range(link.lanes):
            self._add_lane(math.ceil(timing.slots / link.lanes), headway_us, 1)
        if link.bay_m:
            self._add_lane(max(int(link.bay_m / VEHICLE_SPACE_M), 1), headway_us, 1)
        lanes = range(link.lanes + (link.bay_m > 0))
        penalties = [
            [_WRONG_LANE * min(abs(lane - right) for right in allowed or range(link.lanes)) for lane in lanes]
            for allowed in (*(turn.lanes for turn in turns), ())
        ]
        self._add_turns(link, turns, penalties, headway_us)

    def _add_lane(self, places: int, headway_us: int, width: int) -> None:
        self.lanes.add(first_place=self.places, places=places, headway_us=headway_us, width=width)
        self.places += places

    def _add_turns(
        self, link: Link, turns: Sequence[Turn], penalties: Sequence[list[int]], lane_headway_us: int
    ) -> None:
        """Add the link's turns, and after them the end of the trip, which takes the remaining share."""
        signal = self._area.network.node[link.target].signal
        share_so_far = 0.0
        for turn, by_lane in zip((*turns, None), penalties, strict=True):
            self.turns.add(target=NONE, share_so_far=math.inf, first_penalty=len(self.penalties))
            self.penalties += by_lane
            if turn is None:
                break
            row = self.turns[-1]
            share_so_far += turn.share
            row.update(target=self._area.index[turn.target], share_so_far=share_so_far)
            row.update(headway_us=lane_headway_us // by_lane.count(0))
            self._turn_rows[turn.source, turn.target] = len(self.turns) - 1
            self._yielding[len(self.turns) - 1] += turn.yields_to
            if signal and turn.lights:
                row.update(cycle_us=microseconds(signal.cycle_s), offset_us=microseconds(signal.offset_s))
                row.update(first_window=len(self.windows))
                self.windows += windows(signal, turn.lights)
                row.update(end_window=len(self.windows))


def _lanes_are_alike(link: Link, turns: Sequence[Turn]) -> bool:
    """Whether one wide queue does the work of all the lanes, as on a freeway."""
    all_lanes = set(range(link.lanes))
    return len({(turn.lights, turn.yields_to) for turn in turns}) <= 1 and all(
        not turn.lanes or set(turn.lanes) == all_lanes for turn in turns
    )
