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

_Legs = list[tuple[int, int]]
"""Each simulated link of a route, with its leg."""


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
        kinds, self._first_kind = _kind_table(area)
        driven = {
            number: legs
            for number, route in enumerate(area.network.routes)
            if not area.index.keys().isdisjoint(route.links) and (legs := self._legs_of(route.links, route.vehicles))
        }
        self._trips: list[tuple[float, int, int, int, int]] = [(1.0, NONE, 0, 0, 0)]
        self._origins = np.zeros(len(area.links), _ORIGIN)
        self._options: list[int] = []
        self._add_passing(driven)
        listed = self._list(self._add_starting(driven))
        costs_s = [manoeuvre_s(movement) for movement in table] + [0.0] * area.simulated
        self._tables = Routes(
            kinds,
            np.array([(turn, sequel, costs_s[turn]) for turn, sequel in self._legs], _LEG),
            np.array(self._trips, _TRIP),
            self._origins,
            np.array(listed, np.int32),
            np.array(self._options, np.uint32),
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

    def _add_passing(self, driven: dict[int, _Legs]) -> None:
        passing: dict[int, dict[tuple[int, int], float]] = defaultdict(lambda: defaultdict(float))
        for number, legs in driven.items():
            route = self._area.network.routes[number]
            for link, leg in legs:
                passing[link][leg, self._first_kind[route.fleet]] += route.vehicles
        for link, through in passing.items():
            self._origins[link] = len(self._trips), len(self._trips), 0, 0
            so_far = _so_far(through.values())
            self._trips += [(share, *key, 0, 0) for share, key in zip(so_far, through, strict=True)]

    def _add_starting(self, driven: dict[int, _Legs]) -> dict[int, int]:
        """Where all who enter a link from outside start on it, they have trips of their own. Returns each route's."""
        area, routes, among = self._area, self._area.network.routes, self._add_options(driven)
        starting: dict[int, list[int]] = defaultdict(list)
        for number, [(link, _), *_] in driven.items():
            if area.links[link].id == routes[number].links[0] and not area.fed_from_outside[link]:
                starting[link].append(number)
        trip_of = {}
        for link, numbers in starting.items():
            self._origins["starting"][link] = len(self._trips)
            for share, number in zip(_so_far(routes[number].vehicles for number in numbers), numbers, strict=True):
                trip_of[number], kind = len(self._trips), self._first_kind[routes[number].fleet]
                self._trips.append((share, driven[number][0][1], kind, *among.get(number, (0, 0))))
        return trip_of

    def _add_options(self, driven: dict[int, _Legs]) -> dict[int, tuple[int, int]]:
        """For each flexible route whose alternatives all lie wholly in the area, their range in the options."""
        routes = self._area.network.routes
        among: dict[int, tuple[int, int]] = {}
        alternatives: dict[tuple[str, str, str], list[int]] = defaultdict(list)
        for number in driven:
            if routes[number].flexible:
                alternatives[routes[number].trip].append(number)
        for numbers in alternatives.values():
            if len(numbers) > 1 and all(len(driven[number]) == len(routes[number].links) for number in numbers):
                among |= dict.fromkeys(numbers, (len(self._options), len(self._options) + len(numbers)))
                self._options += [driven[number][0][1] for number in numbers]
        return among

    def _list(self, trip_of: dict[int, int]) -> list[int]:
        listed: list[int] = []
        for link, departures in self._area.timetable.items():
            if link < self._area.simulated:
                self._origins["first_listed"][link] = len(listed)
                listed += [trip_of[number] for _, number in departures]
                self._origins["end_listed"][link] = len(listed)
        return listed

    def _legs_of(self, links: Sequence[str], vehicles: float) -> _Legs:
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
    kinds: list[tuple[float, ...]] = []
    first = {}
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
