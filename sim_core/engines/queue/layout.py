"""Lays an area out as the kernels' tables, with empty roads, and sets them as the controls say."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sim_core.area import Area
from sim_core.engines.queue import model
from sim_core.engines.queue.model import NONE, TICK_US, Model
from sim_core.engines.settings import Settings
from sim_core.engines.timings import Timings
from sim_core.engines.windows import LONG_AGO, NEVER, Lights, dark, light_numbers, light_timings, renumber
from sim_core.kernels.jit import streams
from sim_core.kernels.records import Table
from sim_core.network import Link
from sim_core.network.movements import Movement

_WRONG_LANE = 2**32
"""Per lane away from the right one. More than any queue, so a car goes there only for lack of room."""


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


class Layout:
    def __init__(self, area: Area, table: Sequence[Movement], usual: Settings) -> None:
        self._area, self._table, self._usual = area, table, usual
        self._timings = Timings(area, table)
        self._links = self._link_table()
        self._lanes, self._turns = _Rows(), _Rows()
        self._penalties: list[int] = []
        self._lane_of: list[int] = []
        """The row of each real lane."""
        self._turn_of = np.arange(len(table)) + self._timings.turns["source"]
        """The row of each of the area's turns."""
        self._places = 0
        ends = list(accumulate(len(area.network.turns_from[link.id]) for link in area.links[: area.simulated]))
        for i, (first, end) in enumerate(zip([0, *ends], ends, strict=False)):
            self._add_end(i, range(first, end))
        self._link_of_lane = np.array([lane["link"] for lane in self._lanes])

    def build(self, seed: int, replications: int) -> Model:
        signals, links, lanes = self._usual.signals, self._links.copy(), self._lanes.table(model.LANE)
        turns, foes = self._turn_table()
        junctions = np.zeros(self._number_junctions(links), model.JUNCTION)
        approaches, junctions["first_approach"], junctions["end_approach"] = _group(links["downstream"], junctions)
        exits, junctions["first_exit"], junctions["end_exit"] = _group(links["upstream"], junctions)
        lit = self._timings.turns["source"][signals.turns[signals.controllers["first_turn"]]]
        controllers, *bounds = _group(links["downstream"][lit], junctions)
        junctions["first_controller"], junctions["end_controller"] = bounds

        def blank(size: int, row: np.dtype[Any], *clocks: str) -> Table:
            table = np.zeros((replications, size), row)
            for clock in clocks:
                table[clock] = LONG_AGO
            return table

        m = Model(
            junctions=junctions,
            served=np.arange(len(junctions), dtype=np.int64),
            approaches=approaches,
            exits=exits,
            controllers=controllers,
            links=links,
            lanes=lanes,
            turns=turns,
            foes=foes,
            penalties=np.array(self._penalties, np.int64),
            lights=Lights(signals, light_timings(signals, self._timings)),
            controls=np.zeros(len(links), model.CONTROL),
            link_state=blank(len(links), model.LINK_STATE, "gate_us", "limit_us", "door_us", "left_us"),
            lane_state=blank(len(lanes), model.LANE_STATE, "clock_us"),
            passed_us=np.full((replications, len(turns)), LONG_AGO, np.int64),
            shown=dark(signals, len(lanes), replications),
            random=streams(replications * len(links), seed, 3).reshape(replications, -1),
            slots=np.full((replications, links["slots"].sum()), LONG_AGO, np.int64),
            places=np.full((replications, self._places), NONE, np.int32),
            ready_us=np.full((replications, self._places), LONG_AGO, np.int64),
            ledger=blank(len(links), model.LEDGER),
            due=np.zeros((replications, len(junctions)), np.int64),
        )
        m.link_state["travel_us"] = links["travel_us"]
        return self.follow(m, self._usual)

    def follow(self, m: Model, settings: Settings) -> Model:
        """The model under other settings. It shares its arrays with `m`, which is of no more use."""
        usual, links = self._links, m.links
        m.turns["share_so_far"][self._turn_of] = settings.share_so_far
        # A higher limit must not bring two junctions within a tick of each other.
        cruise_ms = self._timings.cruise_ms(settings.speed_kmh)
        links["travel_us"] = np.maximum(self._travel_us(cruise_ms), np.minimum(usual["travel_us"], TICK_US))
        # A link that is closed altogether lets nobody in, and those on it keep all its lanes.
        open_lanes = np.where(settings.open_lanes > 0, settings.open_lanes, usual["width"])
        links["width"], links["headway_us"] = open_lanes, usual["headway_us"] * usual["width"] // open_lanes
        links["closed_slots"] = (usual["slots"] - usual["ring_slots"]) * (usual["width"] - open_lanes) // usual["width"]
        narrowed_us = np.where(open_lanes < usual["width"], links["headway_us"], 0)
        links["meter_us"] = np.maximum(np.minimum(settings.meter_s * TICK_US, NEVER).astype(np.int64), narrowed_us)

        signals = renumber(settings.signals, self._lane_of, len(m.lanes))
        near_us, far_us = (
            _microseconds(signals.detectors[end] / cruise_ms[self._link_of_lane]) for end in ("near_m", "far_m")
        )
        m.lanes["setback_us"], links["sight_us"] = near_us, 0
        np.maximum.at(links["sight_us"], self._link_of_lane, far_us)
        links["sight_us"] = np.minimum(links["sight_us"], np.maximum(links["travel_us"] - TICK_US, 0))
        return m._replace(lights=m.lights._replace(signals=signals))

    def _travel_us(self, cruise_ms: Table) -> Table:
        travel_us: Table = np.maximum(_microseconds(self._way_m / cruise_ms), 1)
        return travel_us

    def _link_table(self) -> Table:
        area, timings = self._area, self._timings
        links = np.zeros(len(area.links), model.LINK)
        links["length_m"], links["width"] = zip(*((link.length_m, link.lanes) for link in area.links), strict=True)
        self._way_m = links["length_m"] + timings.path_m
        links["path_share"] = timings.path_m / self._way_m
        links["travel_us"] = self._travel_us(timings.cruise_ms(self._usual.speed_kmh))
        links["headway_us"] = np.maximum(_microseconds(timings.headway_s / links["width"]), 1)
        links["patience_us"] = _microseconds(min(area.network.drivers.patience_s, 1e9))
        # Behind a signal, what a limit allows during red is used during green.
        signals = [area.network.node[link.source].signal for link in area.links]
        cycle_us = _microseconds(np.array([signal.cycle_s if signal else 0.0 for signal in signals]))
        links["bank_us"] = np.where(cycle_us > 0, cycle_us, links["headway_us"] * links["width"])

        # Queues keep a junction clear, so it holds only those that drive through, except on a roundabout.
        on_link, on_way = (
            (links["width"] * np.maximum(metres / timings.space_m, 1)).astype(int)
            for metres in (links["length_m"], self._way_m)
        )
        driving = -(-links["travel_us"] // links["headway_us"])
        links["ring_slots"] = [link.roundabout for link in area.links]
        slots = np.where(links["ring_slots"], on_way, np.clip(driving, on_link, on_way))
        # Newell's triangle: at capacity, a slot goes forward with a car and is back just in time.
        links["wave_us"] = np.maximum(slots * links["headway_us"] - links["travel_us"], 1)
        links["slots"][: area.simulated] = (slots + links["ring_slots"])[: area.simulated]
        links["ring_slots"][area.simulated :] = 0
        links["first_slot"] = np.cumsum(links["slots"]) - links["slots"]
        return links

    def _number_junctions(self, links: Table) -> int:
        """Nodes that can affect each other within a tick form one junction, so junctions are independent."""
        area, signals, source = self._area, self._usual.signals, self._timings.turns["source"]
        ends = [(link.source, link.target) for link in area.links]
        number = {node: i for i, node in enumerate(dict.fromkeys(node for pair in ends for node in pair))}
        start, end = np.array([(number[a], number[b]) for a, b in ends]).T
        short = np.flatnonzero(np.minimum(links["travel_us"], links["wave_us"])[: area.simulated] < TICK_US)
        joined = [(turn, foe) for turn in range(len(source)) for foe in self._timings.foes_of(turn)]
        for first, last in signals.controllers[["first_turn", "end_turn"]]:
            joined += [(signals.turns[first], turn) for turn in signals.turns[first:last]]
        one, other = end[source[np.array(joined, int).reshape(-1, 2).T]]
        pairs = np.concatenate([start[short], one]), np.concatenate([end[short], other])
        count, junction = connected_components(coo_array((np.ones(len(pairs[0])), pairs), shape=(len(number),) * 2))
        links["upstream"], links["downstream"] = junction[start], junction[end]
        links["downstream"][area.simulated :] = NONE
        return int(count)

    def _add_end(self, i: int, turns: range) -> None:
        """Add a link's lanes and turns, and after them the end of the trip, which takes the remaining share."""
        link, row = self._area.links[i], self._links[i]
        row["first_lane"], row["first_turn"] = len(self._lanes), len(self._turns)
        lanes, lane_headway_us = range(link.lanes + (link.bay_m > 0)), row["headway_us"] * link.lanes
        if alike := self._lanes_are_alike(link, turns):
            self._lane_of += [len(self._lanes)] * len(lanes)
            self._add_lane(i, row["slots"], row["headway_us"], link.lanes)
        else:
            self._lane_of += [len(self._lanes) + lane for lane in lanes]
            for _ in range(link.lanes):
                self._add_lane(i, math.ceil(row["slots"] / link.lanes), lane_headway_us, 1)
            if link.bay_m:
                self._add_lane(i, max(int(link.bay_m / self._timings.space_m[i]), 1), lane_headway_us, 1)
        row["end_lane"], row["end_turn"] = len(self._lanes), len(self._turns) + len(turns)
        for turn in (*turns, None):
            allowed = range(link.lanes) if turn is None else self._table[turn].lanes
            headway_us = lane_headway_us if turn is None else _microseconds(self._timings.turns["headway_s"][turn])
            self._turns.add(
                first_penalty=len(self._penalties),
                headway_us=max(headway_us // link.lanes if alike else headway_us, 1),
                spacing_us=0 if alike or turn is None else headway_us // len(allowed),
            )
            self._penalties += [0] if alike else [_WRONG_LANE * min(abs(k - a) for a in allowed) for k in lanes]

    def _add_lane(self, link: int, places: int, headway_us: int, width: int) -> None:
        self._lanes.add(link=link, first_place=self._places, places=places, headway_us=headway_us, width=width)
        self._places += places

    def _lanes_are_alike(self, link: Link, turns: range) -> bool:
        """Whether one wide queue does the work of all the lanes, as on a freeway."""
        kinds = {
            (self._table[turn].turn.lights, self._table[turn].yields_to, round(self._timings.turns["slowing_s"][turn]))
            for turn in turns
        }
        return len(kinds) <= 1 and all(self._table[turn].lanes == list(range(link.lanes)) for turn in turns)

    def _turn_table(self) -> tuple[Table, Table]:
        turns, rows, timings = self._turns.table(model.TURN), self._turn_of, self._timings
        signals = self._usual.signals
        turns["target"], turns["share_so_far"], turns["light"] = NONE, math.inf, len(signals.turns)
        turns["light"][rows] = light_numbers(signals, len(rows))
        for name in ("target", "takes_turns", "circulates"):
            turns[name][rows] = timings.turns[name]
        turns["spacing_us"][turns["takes_turns"]] = 0
        turns["slowing_us"][rows] = _microseconds(timings.turns["slowing_s"])
        turns["first_foe"][rows], turns["end_foe"][rows] = timings.first_foe[:-1], timings.first_foe[1:]
        foes = np.zeros(len(timings.foes), model.FOE)
        foes["turn"], foes["gap_us"] = rows[timings.foes["turn"]], _microseconds(timings.foes["gap_s"])
        return turns, foes


def _group(junction_of: Table, junctions: Table) -> tuple[Table, Table, Table]:
    """The rows of another table in order of junction, and where each junction's rows start and end."""
    order = np.argsort(junction_of, kind="stable")
    bounds = np.searchsorted(junction_of[order], np.arange(len(junctions) + 1))
    return order.astype(np.int64), bounds[:-1], bounds[1:]


def _microseconds(seconds: Any) -> Any:
    return np.rint(seconds * TICK_US).astype(np.int64)
