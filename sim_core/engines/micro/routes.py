"""Lays out where vehicles go, and what kind they are.

A leg is what a vehicle does at the end of one link, and names the leg that follows. Routes that end alike share
their legs. The first legs are the turns themselves, with no sequel: after one of those a vehicle draws anew.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.engines.micro.roads import NONE
from sim_core.kernels.records import Table, columns
from sim_core.network.movements import Movement, manoeuvre_s

_KIND = columns(
    length="f8",
    min_gap="f8",
    accel="f8",
    decel="f8",
    per_decel="f8",
    reaction="f8",
    dawdling="f8",
    top_speed="f8",
    speed_factor="f8",
    speed_spread="f8",
    so_far="f8",  # its share of its fleet, plus those of the kinds before it
)
_LEG = columns(turn="u4", next="u4", manoeuvre_s="f8")
_TRIP = columns(so_far="f8", leg="u4", first_kind="u4", first_option="i4", end_option="i4")
_ORIGIN = columns(starting="i4", passing="i4", first_listed="i4", end_listed="i4")
_SHARE = columns(kept="f8", gained_so_far="f8", next="u4")


class Routes(NamedTuple):
    kinds: Table
    legs: Table
    trips: Table
    """Runs of rows to draw from, each of which ends where `so_far` reaches 1. The first run has no route."""
    origins: Table
    """For each link, the run of those who start on it, the run of all who pass it, and its `listed` trips."""
    listed: Table
    """The trips of the vehicles that are known one by one, in the order of their departure."""
    options: Table
    """The first legs of the routes that a flexible trip chooses among."""
    shares: Table
    """For each turn, how the turn shares differ from the routes. A link's run starts at the end of a trip on it."""


class RoutePlanner:
    """Turn shares are the authority. Where they send fewer into a turn than routes do, the rest leave their route."""

    def __init__(self, area: Area, table: Sequence[Movement]) -> None:
        self._area = area
        self._turn = {(turn.source, turn.target): i for i, turn in enumerate(area.turns)}
        self._legs = {(turn, NONE): turn for turn in range(len(area.turns) + area.simulated)}
        self._routed = np.zeros(len(self._legs))
        """How many the routes send into each turn."""
        kinds, first_kind = _kind_table(area)
        starting: dict[int, list[tuple[float, int, int]]] = defaultdict(list)
        passing: dict[int, dict[tuple[int, int], float]] = defaultdict(lambda: defaultdict(float))
        alternatives: dict[tuple[str, str, str], list[int]] = defaultdict(list)
        for number, route in enumerate(area.network.routes):
            if area.index.keys().isdisjoint(route.links):
                continue
            legs = self._legs_of(route.links, route.vehicles)
            for link, leg in legs:
                passing[link][leg, first_kind[route.fleet]] += route.vehicles
            if legs and area.links[legs[0][0]].id == route.links[0]:
                starting[legs[0][0]].append((route.vehicles, legs[0][1], number))
            if route.flexible:
                whole = len(legs) == len(route.links)
                alternatives[route.trip].append(legs[0][1] if whole else NONE)

        options, among = [], {}
        for trip, legs_to_try in alternatives.items():
            if len(legs_to_try) > 1 and NONE not in legs_to_try:
                among[trip] = len(options), len(options) + len(legs_to_try)
                options += legs_to_try

        trips: list[tuple[float, int, int, int, int]] = [(1.0, NONE, 0, 0, 0)]
        origins, listed, trip_of = np.zeros(len(area.links), _ORIGIN), [], {}
        for link, through in passing.items():
            origins[link] = len(trips), len(trips), 0, 0
            trips += [(so_far, *key, 0, 0) for so_far, key in zip(_so_far(through.values()), through, strict=True)]
        for link, starts in starting.items():
            if not area.fed_from_outside[link]:
                origins["starting"][link] = len(trips)
                for so_far, (_, leg, number) in zip(_so_far(start[0] for start in starts), starts, strict=True):
                    route, trip_of[number] = area.network.routes[number], len(trips)
                    choice = among.get(route.trip, (0, 0)) if route.flexible else (0, 0)
                    trips.append((so_far, leg, first_kind[route.fleet], *choice))
        for link, departures in area.timetable.items():
            if link < area.simulated:
                origins["first_listed"][link] = len(listed)
                listed += [trip_of[number] for _, number in departures]
                origins["end_listed"][link] = len(listed)

        costs_s = [manoeuvre_s(movement) for movement in table] + [0.0] * area.simulated
        self._tables = Routes(
            kinds,
            np.array([(turn, sequel, costs_s[turn]) for turn, sequel in self._legs], _LEG),
            np.array(trips, _TRIP),
            origins,
            np.array(listed, np.int32),
            np.array(options, np.uint32),
            np.zeros(len(self._routed), _SHARE),
        )
        self._shares = np.full(len(area.turns), np.nan)
        self._first_turn = np.searchsorted([area.index[t.source] for t in area.turns], range(area.simulated + 1))

    def under(self, share_so_far: Floats) -> Routes:
        """The tables for these cumulative turn shares."""
        table = self._tables.shares.copy()
        for link, (first, end) in enumerate(pairwise(self._first_turn.tolist())):
            so_far = share_so_far[first:end].tolist()
            if first == end or so_far != self._shares[first:end].tolist():
                self._set_shares(table, [len(share_so_far) + link, *range(first, end)], so_far)
        self._tables, self._shares = self._tables._replace(shares=table), share_so_far
        return self._tables

    def _legs_of(self, links: Sequence[str], vehicles: float) -> list[tuple[int, int]]:
        """Each simulated link of a route, with its leg."""
        area, found, leg = self._area, [], NONE
        for link, target in zip(reversed(links), (None, *reversed(links)), strict=False):
            if (i := area.index.get(link, area.simulated)) >= area.simulated:
                leg = NONE
                continue
            turn = len(area.turns) + i if target is None else self._turn[link, target]
            leg = self._legs.setdefault((turn, leg), len(self._legs))
            self._routed[turn] += vehicles
            found.append((i, leg))
        return found[::-1]

    def _set_shares(self, table: Table, rows: list[int], so_far: list[float]) -> None:
        """`rows` are the end of a trip on a link, and then its turns."""
        wanted = [max(1 - max(so_far, default=0.0), 0.0), *(after - before for before, after in pairwise([0, *so_far]))]
        counts = self._routed[rows].tolist()
        routed = [count / (sum(counts) or 1) for count in counts]
        gains = [max(round(share - part, 9), 0.0) for share, part in zip(wanted, routed, strict=True)]
        kept = [
            share / part if share < part and any(gains) else 1.0 for share, part in zip(wanted, routed, strict=True)
        ]
        table[rows] = list(zip(kept, _so_far(gains if any(gains) else wanted), [*rows[1:], NONE], strict=True))


def _so_far(weights: Iterable[float]) -> list[float]:
    """Cumulative shares, which reach exactly 1."""
    sums = list(accumulate(weights))
    return [part / sums[-1] for part in sums]


def _kind_table(area: Area) -> tuple[Table, dict[str, int]]:
    kinds, first = [], {}
    for name in dict.fromkeys(("", *area.network.fleets)):
        first[name], fleet = len(kinds), area.network.fleet(name)
        kinds += [
            (
                *(kind.length_m, kind.min_gap_m, kind.accel_ms2, kind.decel_ms2, 1 / kind.decel_ms2, kind.reaction_s),
                *(kind.dawdling, kind.top_speed_kmh / 3.6, kind.speed_factor, kind.speed_spread, so_far),
            )
            for kind, so_far in zip(fleet, _so_far(kind.weight for kind in fleet), strict=True)
        ]
    return np.array(kinds, _KIND), first
