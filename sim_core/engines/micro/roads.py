"""Lays an area out as the flat tables that the kernels read.

Each connection through a junction is a lane of its own, called a way. Ways follow the links' lanes in one table.
A row refers to rows of another table by a half-open range, `first_x` to `end_x`.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import SHORTEST_BANK_S, Floats
from sim_core.engines.signals import Signals
from sim_core.kernels.records import Table, columns, filled
from sim_core.network import VEHICLE_SPACE_M, Network, Turn, VehicleClass
from sim_core.network.movements import Movement, crossing_m, crossing_s, joining_s

NONE = 2**32 - 1
"""No row. Row numbers are unsigned, which spares each use of one a test for counting from the end."""
CROSSES, MERGES, ZIPS = range(3)

_ZIP_M = 50.0
"""So far before a zip, drivers start to fall in behind those on the other road."""
_PARTING_M = 5.0
"""Paths out of one lane overlap for about a car's length."""

_LANE = columns(
    length="f8",
    limit="f8",
    loop_from="f8",  # where its signal's detector lies
    loop_to="f8",
    link="u4",  # for a way, the link that it leads into
    number="i2",  # 0 at the kerb; for a way, that of the lane that it leads into
    abreast="i2",  # how many lanes its link has, the bay included; 0 for a way
    opens_m="f8",  # a bay, or a closed lane, cannot be entered before this
    parting_m="f8",  # how far past its end one who left still stands in the way of the next
    watch_m="f8",  # how much sooner than they would have to brake, drivers heed what follows it
    round_to="u4",  # the next lane of a roundabout's ring, or NONE
    first_feeder="i4",
    end_feeder="i4",
    # The rest is for ways.
    source="u4",
    onto="u4",  # NONE if the link leaves the area
    turn="u4",
    first_conflict="i4",
    end_foe="i4",  # the conflicts up to here go first
    end_conflict="i4",
    wait_m="f8",
    crossing_m="f8",
    margin_s="f8",  # that drivers leave before one who crosses arrives
    joining_s="f8",  # and what they add if that one will have to follow them
    sight_m="f8",  # from where drivers can tell whether they may go
    halts="?",
    all_way="?",
    zips="?",
    keeps_clear="?",
    joins_ring="?",
)
_LINK = columns(first_lane="i4", lanes="i4", ending="u4", length="f8", capacity_vph="f8", bank_s="f8", closed="?")
_TURN = columns(source="u4", target="u4", first_way="i4", end_way="i4")
_CONFLICT = columns(way="u4", how="i4")


class Roads(NamedTuple):
    lanes: Table
    links: Table
    """One that leaves the area has no lanes."""
    turns: Table
    """Those of the area, and then for each simulated link the end of a trip, whose target is NONE."""
    conflicts: Table
    feeders: Table
    """The ways into each lane."""
    patience_s: float


class _Way(NamedTuple):
    turn: int
    lane: int
    onto: int


def lay_out(area: Area, table: Sequence[Movement], open_lanes: Sequence[int]) -> Roads:
    """Closed lanes are those at the kerb. The ways into them lead into the first open one.

    The tables are complete after `with_speeds` and `with_detectors`.
    """
    simulated = area.links[: area.simulated]
    first_lane = list(accumulate((link.lanes + (link.bay_m > 0) for link in simulated), initial=0))
    closed = {link.id: link.lanes - max(lanes, 1) for link, lanes in zip(area.links, open_lanes, strict=True)}
    ways = [
        _Way(i, lane, max(onto, closed[movement.turn.target]))
        for i, movement in enumerate(table)
        for lane, onto in movement.connections
    ]
    rows = [*_lane_rows(area, closed), *_way_rows(area, table, ways, first_lane)]
    first_way = list(accumulate((len(movement.connections) for movement in table), initial=first_lane[-1]))

    conflicts: list[tuple[int, int]] = []
    for row, (foes, others) in zip(rows[first_lane[-1] :], _conflicts(table, ways), strict=True):
        row["first_conflict"], row["end_foe"] = len(conflicts), len(conflicts) + len(foes)
        conflicts += [(first_lane[-1] + way, how) for way, how in (*foes, *others)]
        row["end_conflict"], row["zips"] = len(conflicts), any(how == ZIPS for _, how in others)
    for w, (row, way) in enumerate(zip(rows[first_lane[-1] :], ways, strict=True), first_lane[-1]):
        turn, before = table[way.turn].turn, rows[int(row["source"])]
        if row["zips"] and not turn.lights:
            before["watch_m"] = _ZIP_M
        if area.network.link[turn.source].roundabout and area.network.link[turn.target].roundabout:
            before["round_to"], row["round_to"] = w, row["onto"]
    lanes = filled(_LANE, rows)
    feeders = first_lane[-1] + np.argsort(lanes["onto"][first_lane[-1] :], kind="stable")
    for name, side in (("first_feeder", "left"), ("end_feeder", "right")):
        lanes[name] = np.searchsorted(lanes["onto"][feeders], np.arange(len(lanes)), side)  # type: ignore[call-overload]

    turns = [
        (area.index[turn.source], area.index[turn.target], first_way[i], first_way[i + 1])
        for i, turn in enumerate(area.turns)
    ]
    turns += [(i, NONE, 0, 0) for i in range(area.simulated)]
    return Roads(
        lanes,
        _link_table(area, first_lane, open_lanes),
        np.array(turns, _TURN),
        np.array(conflicts, _CONFLICT),
        feeders.astype(np.uint32),
        area.network.drivers.patience_s,
    )


def with_detectors(roads: Roads, signals: Signals) -> tuple[Roads, Signals]:
    """Put the signals' detectors on the lanes. One that needs a longer lane goes on the only one that leads there."""
    lanes, placed = roads.lanes.copy(), np.arange(len(signals.detectors), dtype=np.int32)
    lit = set(signals.turns.tolist())
    lanes["loop_from"] = np.inf
    for own in np.flatnonzero(signals.detectors["far_m"] >= 0):
        lane, (near_m, far_m, upstream_m) = own, signals.detectors[own]
        while upstream_m > 0 and lanes[lane]["end_feeder"] - lanes[lane]["first_feeder"] == 1:
            way = lanes[roads.feeders[lanes[lane]["first_feeder"]]]
            if way["turn"] in lit:
                break
            lane, upstream_m = way["source"], max(upstream_m - way["length"], 0)
            near_m = far_m = min(upstream_m, lanes[lane]["length"])
            upstream_m -= near_m
        placed[own] = lane
        lanes["loop_from"][lane], lanes["loop_to"][lane] = lanes["length"][lane] - (far_m, near_m)
    return roads._replace(lanes=lanes), signals._replace(loops=placed[signals.loops])


def with_speeds(roads: Roads, usual_ms: Floats, speeds_ms: Floats) -> Roads:
    """Give each link its speed. One that is lower than usual holds on the ways into the link, too."""
    lanes = roads.lanes.copy()
    speed_ms, lowered = speeds_ms[lanes["link"]], (speeds_ms < usual_ms)[lanes["link"]]
    on_ways_ms = np.where(lowered, np.minimum(lanes["limit"], speed_ms), lanes["limit"])
    lanes["limit"] = np.where(lanes["abreast"] > 0, speed_ms, on_ways_ms)
    return roads._replace(lanes=lanes)


def pace_ms(network: Network, speed_ms: Any) -> Any:
    """What drivers aim for. A network that names no fleet gives mean speeds, so they make up for their dawdling."""
    car = VehicleClass()
    return speed_ms if network.fleets else speed_ms * (1 + car.speed_spread**2) + car.dawdling * car.accel_ms2 / 2


def _link_table(area: Area, first_lane: list[int], open_lanes: Sequence[int]) -> Table:
    links = []
    for i, link in enumerate(area.links):
        lanes = (first_lane[i], link.lanes) if i < area.simulated else (0, 0)
        # Behind a signal, what a limit allows during red has to be usable during green.
        signal = area.network.node[link.source].signal
        bank_s = max(signal.cycle_s if signal and link.source in area.nodes else 0.0, SHORTEST_BANK_S)
        capacity_vph = link.capacity_vph or math.inf
        links.append((*lanes, len(area.turns) + i, link.length_m, capacity_vph, bank_s, not open_lanes[i]))
    return np.array(links, _LINK)


def _lane_rows(area: Area, closed: Mapping[str, int]) -> Iterator[dict[str, float]]:
    for i, link in enumerate(area.links[: area.simulated]):
        open_m = [VEHICLE_SPACE_M] * closed[link.id] + [link.length_m] * (link.lanes - closed[link.id])
        open_m += [max(link.bay_m, VEHICLE_SPACE_M)] if link.bay_m else []
        paths_m = [turn.length_m for turn in area.network.turns_from[link.id]]
        for number, usable_m in enumerate(open_m):
            yield {
                "length": link.length_m,
                "round_to": NONE,
                "link": i,
                "number": number,
                "abreast": len(open_m),
                "opens_m": max(link.length_m - usable_m, 0),
                "parting_m": min(max(paths_m, default=0) / 2, _PARTING_M),
            }


def _way_rows(
    area: Area, table: Sequence[Movement], ways: list[_Way], first_lane: list[int]
) -> Iterator[dict[str, float]]:
    network = area.network
    for way in ways:
        movement = table[way.turn]
        turn = movement.turn
        source, target = area.index[turn.source], area.index[turn.target]
        circulates, enters = (network.link[link].roundabout for link in (turn.source, turn.target))
        yield {
            "length": turn.length_m,
            "limit": pace_ms(network, movement.speed_ms),
            "watch_m": turn.length_m + 1,
            "round_to": NONE,
            "joins_ring": enters and not circulates and target < area.simulated,
            "link": target,
            "number": way.onto,
            "source": first_lane[source] + way.lane,
            "onto": first_lane[target] + way.onto if target < area.simulated else NONE,
            "turn": way.turn,
            "wait_m": turn.wait_m,
            "crossing_m": crossing_m(turn),
            "margin_s": movement.gap_s - crossing_s(network.fleet()[0], turn),
            "joining_s": joining_s(network, turn),
            # Those who enter a roundabout look one way only, and see twice as far.
            "sight_m": network.drivers.sight_m * (2 if enters else 1),
            "halts": movement.halts,
            "all_way": turn.rule == "all_way_stop",
            "keeps_clear": bool(movement.conflicts) and turn.length_m > 0 and not circulates,
        }


def _conflicts(
    table: Sequence[Movement], ways: list[_Way]
) -> Iterator[tuple[list[tuple[int, int]], list[tuple[int, int]]]]:
    """For each way, the ways that go first and its other conflicts, each with how the two meet."""
    of_turn: dict[int, list[int]] = defaultdict(list)
    for i, way in enumerate(ways):
        of_turn[way.turn].append(i)
    met = [{i, *movement.conflicts} for i, movement in enumerate(table)]
    for i, movement in enumerate(table):
        for row in movement.conflicts:
            met[row].add(i)
    for way in ways:
        own = table[way.turn]
        foes: list[tuple[int, int]] = []
        others: list[tuple[int, int]] = []
        for row in sorted(met[way.turn]):
            other = table[row]
            joins, together = own.turn.target == other.turn.target, _run_together(own.turn, other.turn)
            ranked = row in own.yields_to or way.turn in other.yields_to
            zips = joins and together and (own.turn.rule == "zip" or not ranked)
            first = row in own.yields_to and together and not zips
            wary = (row in own.yields_to and own.turn.yields_in_all_lanes) or (
                way.turn in other.yields_to and other.turn.yields_in_all_lanes
            )
            for i in of_turn[row]:
                merges = joins and ways[i].onto == way.onto
                if (merges or wary or not joins) and (row != way.turn or ways[i].lane != way.lane):
                    (foes if first else others).append((i, (ZIPS if zips else MERGES) if merges else CROSSES))
        yield foes, others


def _run_together(turn: Turn, other: Turn) -> bool:
    if not (turn.lights and other.lights):
        return True
    return any(mine in "Gg" and theirs != "r" for mine, theirs in zip(turn.lights, other.lights, strict=True))
