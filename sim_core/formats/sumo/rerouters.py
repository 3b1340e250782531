"""Reads SUMO's rerouters and variable speed signs: the routes that they change, and the controls that they are."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from sim_core.formats.sumo.config import files, read_all
from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.itineraries import Choice, Itineraries
from sim_core.formats.sumo.mixes import Mixes, VehicleType
from sim_core.formats.sumo.roads import Roads
from sim_core.formats.sumo.routing import Route
from sim_core.network.controls import Closure, SpeedLimit

_ACTIONS = ("closingReroute", "closingLaneReroute", "destProbReroute", "routeProbReroute")
_MOST_REROUTINGS = 6
"""Of one vehicle. Rerouters can keep it circling for ever."""
_LEAST_SHARE = 1e-3


class Interval(NamedTuple):
    """What one rerouter does for a while."""

    rerouter: Element
    element: Element
    start_s: float
    end_s: float
    types: frozenset[str]
    """Those that it acts on; empty for all."""


class Rerouters:
    """A vehicle meets the intervals that hold when it departs."""

    def __init__(
        self, elements: Iterable[Element], begin_s: float, itineraries: Itineraries, mixes: Mixes, notes: Notes
    ) -> None:
        self._itineraries, self._notes = itineraries, notes
        self.intervals: list[Interval] = []
        self._on_edge: dict[str, list[Interval]] = defaultdict(list)
        for rerouter in elements:
            edges = itineraries.edges(rerouter, rerouter.text("edges").replace(";", " ").split())
            if rerouter.is_on("off") or rerouter.is_on("optional"):
                notes["Rerouters that are off or optional, ignored"] += 1
                continue
            waits = rerouter.seconds("timeThreshold", 0) > 0
            notes["Rerouters that act only on vehicles that have waited, which reroute none"] += waits
            for element in _children(rerouter, "interval"):
                start_s, end_s = element.seconds("begin", 0) - begin_s, element.seconds("end", math.inf) - begin_s
                for child in element.children:
                    notes[f"<{child.tag}> in rerouters, ignored"] += child.tag not in _ACTIONS
                if end_s > max(start_s, 0):
                    interval = Interval(rerouter, element, start_s, end_s, mixes.types_named(rerouter.words("vTypes")))
                    self.intervals.append(interval)
                    for edge in () if waits else edges:
                        self._on_edge[edge].append(interval)

    def times_s(self) -> list[float]:
        """When anything changes."""
        return sorted({time_s for each in self.intervals for time_s in (each.start_s, each.end_s)} - {math.inf})

    def routes(self, route: Route, vehicle: VehicleType, time_s: float, *, routed_now: bool) -> Choice:
        """What becomes of a route. One that is found at departure already avoids the edges that are barred."""
        if routed_now and not (barred := self._barred(vehicle, time_s)).isdisjoint(route):
            route = self._itineraries.fastest([route[:1], route[-1:]], vehicle.vehicle_class, barred) or route
        done: dict[Route, float] = defaultdict(float)
        pending = [(route, 0, 1.0, 0)]
        while pending:
            route, first, share, times = pending.pop()
            met = ((at, each) for at in range(first, len(route)) for each in self._acting(route[at], vehicle, time_s))
            at, interval = next(met, (0, None))
            if interval is None:
                done[route] += share
            elif times == _MOST_REROUTINGS or share < _LEAST_SHARE:
                self._notes["Routes that rerouters keep changing, which were followed only so far"] += 1
                done[route] += share
            else:
                heeding = min(interval.rerouter.number("probability", 1, least=0), 1)
                ways = [(way, heeding * odds) for way, odds in self._onward(interval, route[at:], vehicle, time_s)]
                for way, odds in (*ways, (route[at:], 1 - heeding)):
                    if odds > 0:
                        pending.append((route[:at] + way, at + 1, share * odds, times + (way != route[at:])))
        return list(done.items())

    def _acting(self, edge: str, vehicle: VehicleType, time_s: float) -> Iterator[Interval]:
        for interval in self._on_edge.get(edge, ()):
            if interval.start_s <= time_s < interval.end_s and (not interval.types or vehicle.id in interval.types):
                yield interval

    def _barred(self, vehicle: VehicleType, time_s: float) -> frozenset[str]:
        return frozenset(
            closing.text("id")
            for interval in self.intervals
            if interval.start_s <= time_s < interval.end_s
            for closing in interval.element.find("closingReroute")
            if _is_barrier(closing) and _bars(closing, vehicle.vehicle_class)
        )

    def _onward(self, interval: Interval, ahead: Route, vehicle: VehicleType, time_s: float) -> Choice:
        """The ways on from the rerouter's edge, which is the first of `ahead`."""
        element, kind = interval.element, vehicle.vehicle_class
        if given := element.find("routeProbReroute"):
            return [
                (route[route.index(ahead[0]) :] if ahead[0] in route else ahead, odds * share)
                for choice, odds in _drawn(given)
                for route, share in self._itineraries.named(choice, choice.text("id"))
            ]
        closings = element.find("closingReroute")
        closed = frozenset(closing.text("id") for closing in closings if _bars(closing, kind))
        avoided = closed | self._barred(vehicle, time_s)
        if closings and closed.isdisjoint(ahead):
            return [(ahead, 1.0)]
        if closings and (way_round := self._itineraries.fastest([ahead[:1], ahead[-1:]], kind, avoided)):
            return [(way_round, 1.0)]
        ways: Choice = []
        for choice, odds in _drawn(element.find("destProbReroute")):
            special = {"keepDestination": ahead[-1:], "terminateRoute": ahead[:1]}
            goal = special.get(choice.text("id")) or self._itineraries.edges(choice, [choice.text("id")])
            ways.append((self._itineraries.fastest([ahead[:1], goal], kind, avoided) or ahead, odds))
        # SUMO ends the trip of a vehicle whose last edge is closed.
        return ways or [(ahead[:1] if ahead[-1] in closed else ahead, 1.0)]

    def closures(self, roads: Roads, still_used: dict[str, list[tuple[float, float]]]) -> Iterator[Closure]:
        """`still_used` says when the vehicles depart whose routes, after all rerouting, hold each link.

        A closing that bars nobody is mere advice, so it is a closure only if everyone has heeded it.
        """
        for interval in self.intervals:
            span = {"start": interval.start_s, "end": None if interval.end_s == math.inf else interval.end_s}
            for closing in interval.element.find("closingReroute"):
                (link,) = self._itineraries.edges(closing, [closing.text("id")])
                used = any(start < interval.end_s and interval.start_s < end for start, end in still_used.get(link, ()))
                if link in roads.links and _bars(closing, "passenger") and (_is_barrier(closing) or not used):
                    yield Closure.model_validate({"link": link, **span})
            lanes = {
                closing.text("id")
                for closing in interval.element.find("closingLaneReroute")
                if _bars(closing, "passenger")
            }
            for link, count in Counter(edge for edge, _ in _car_lanes(roads, lanes)).items():
                yield Closure.model_validate({"link": link, "lanes": count, **span})


def speed_limits(signs: Iterable[Element], roads: Roads, begin_s: float, notes: Notes) -> Iterator[SpeedLimit]:
    """A link has one limit, which is the mean of its lanes'. A negative speed restores the usual one."""
    steps: dict[str, list[tuple[float, int, float]]] = defaultdict(list)
    for sign in signs:
        if "vTypes" in sign:
            notes["Speed signs for some vehicle types only, ignored"] += 1
            continue
        for link, lane in _car_lanes(roads, sign.words("lanes")):
            for step in _children(sign, "step"):
                steps[link].append((step.seconds("time") - begin_s, lane, 3.6 * step.number("speed", -1)))
    for link, changes in steps.items():
        usual_kmh = roads.links[link].speed_kmh
        lanes_kmh = [usual_kmh] * roads.links[link].lanes
        changes.sort(key=lambda change: change[0])
        for (start_s, lane, speed_kmh), (end_s, _, _) in pairwise([*changes, (math.inf, 0, 0.0)]):
            lanes_kmh[lane] = speed_kmh if speed_kmh >= 0 else usual_kmh
            if end_s > max(start_s, 0) and set(lanes_kmh) != {usual_kmh}:
                notes["Speed limits that differ between lanes, of which the mean is taken"] += len(set(lanes_kmh)) > 1
                limit_kmh = min(max(round(fmean(lanes_kmh), 2), 1), 300)
                yield SpeedLimit(
                    link=link, start=start_s, end=None if end_s == math.inf else end_s, speed_kmh=limit_kmh
                )


def _children(element: Element, tag: str) -> list[Element]:
    """They stand in the element itself, or in a file that it names."""
    paths = [*files(element if "file" in element else None, "file")]
    paths += [path for include in element.find("include") for path in files(include, "href")]
    return [*element.find(tag), *(child for child in read_all(paths) if child.tag == tag)]


def _car_lanes(roads: Roads, names: Iterable[str]) -> list[tuple[str, int]]:
    """Each lane's link and number, less the reserved lanes of a road for cars."""
    lanes = [roads.lanes[name] for name in sorted(names) if name in roads.lanes]
    return [(lane.edge, lane.number) for lane in lanes if "passenger" in lane.classes]


def _drawn(choices: list[Element]) -> list[tuple[Element, float]]:
    weights = [choice.number("probability", 1, least=0) for choice in choices]
    return [(choice, weight / sum(weights)) for choice, weight in zip(choices, weights, strict=True) if weight]


def _is_barrier(closing: Element) -> bool:
    return "allow" in closing or "disallow" in closing


def _bars(closing: Element, vehicle_class: str) -> bool:
    if "disallow" in closing:
        return not {vehicle_class, "all"}.isdisjoint(closing.words("disallow"))
    return {vehicle_class, "all"}.isdisjoint(closing.words("allow"))
