"""Reduces SUMO's vehicles, trips and flows to entry rates, turn shares and routes."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from sim_core import network
from sim_core.formats.sumo import departures
from sim_core.formats.sumo.config import Config
from sim_core.formats.sumo.departures import Departures
from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.itineraries import STOPS, Itineraries
from sim_core.formats.sumo.mixes import Mix, Mixes
from sim_core.formats.sumo.rerouters import Rerouters
from sim_core.formats.sumo.roads import Roads
from sim_core.formats.sumo.routing import Route
from sim_core.network import Entry, VehicleClass
from sim_core.network.controls import Closure, Split
from sim_core.network.shares import Shares, turn_shares

_MOST_DEPARTURES = 200_000
"""Beyond this many, evenly spaced flows are left to their rates."""
_MOST_PERIODS = 200
_HOUR_S = 3600.0


class _Stream(NamedTuple):
    """Vehicles of one fleet on one route."""

    route: Route
    fleet: str
    start_s: float
    end_s: float
    vehicles: float


class Demand:
    """Takes the elements of route and additional files in SUMO's order. Time 0 is the configuration's begin."""

    def __init__(self, roads: Roads, config: Config, notes: Notes) -> None:
        self._roads, self._config, self._notes = roads, config, notes
        self.mixes = Mixes(notes)
        self._itineraries = Itineraries(roads, config, notes)
        self._rerouter_elements: list[Element] = []
        self._rerouters: Rerouters | None = None
        self._early: list[Element] = []
        self._streams: list[_Stream] = []
        self._departures: list[tuple[float, tuple[Route, str]]] = []
        self._flow_times_s: set[float] = set()

    def add(self, element: Element) -> bool:
        """Take in an element, and say whether it was about demand."""
        match element.tag:
            case "vType" | "vTypeDistribution":
                self.mixes.add(element)
            case tag if tag in ("route", "routeDistribution", "taz", *STOPS):
                self._itineraries.add(element)
            case "rerouter" if self._rerouters is None:
                self._rerouter_elements.append(element)
            case "vehicle" | "trip" | "flow" if self._rerouters is None:
                self._early.append(element)
            case "vehicle" | "trip" | "flow" if self._rerouters:
                self._add_traffic(element, self._rerouters)
            case "interval":
                for flow in element.find("flow"):
                    flow.attributes = {k: element.text(k) for k in ("begin", "end") if k in element} | flow.attributes
                    self.add(flow)
            case _:
                return False
        return True

    def end_additional_files(self) -> None:
        """All rerouters are now known, so vehicles can be sent on their way."""
        elements = self._rerouter_elements
        self._rerouters = Rerouters(elements, self._config.begin_s, self._itineraries, self.mixes, self._notes)
        for element in self._early:
            self.add(element)

    def _add_traffic(self, element: Element, rerouters: Rerouters) -> None:
        is_flow = element.tag == "flow"
        if element.text("begin" if is_flow else "depart", "") in departures.WAITS:
            self._notes["Vehicles that wait for a passenger or a load, ignored"] += 1
            return
        kind = element.text("type", "DEFAULT_VEHTYPE")
        mix = self.mixes.of(element, kind)
        scale = self._config.scale * sum(share * vehicle.scale for vehicle, share in mix.items())
        when = (
            departures.of_flow(element, self._config, scale)
            if is_flow
            else departures.of_vehicle(element, self._config)
        )
        motor = {vehicle: share * vehicle.scale for vehicle, share in mix.items() if vehicle.is_motor}
        others = "Bicycles, trams and others that are not motor traffic, ignored (vehicles or flows)"
        self._notes[others] += len(motor) < len(mix)
        self._notes["Vehicles or flows before the configuration's begin, ignored"] += when.end_s <= 0
        if not (when.vehicles and motor):
            return
        stops = element.find("stop")
        self._notes["Vehicles or flows with stops, which drive on without stopping"] += bool(stops)
        self._notes["Vehicles or flows that jump between edges, which do not"] += any("jump" in s for s in stops)
        if is_flow:
            self._flow_times_s |= {when.start_s, when.end_s}
        streams = [
            stream
            for part in self._alike(element, motor, rerouters)
            for stream in self._streams_of(element, self.mixes.fleet(kind, part), part, when, rerouters)
        ]
        drivable = [stream for stream in streams if self._itineraries.is_drivable(stream.route)]
        self._notes["Vehicles or flows without a connected route, ignored"] += len(drivable) < len(streams)
        self._streams += drivable
        trips = {(s.route[0], s.route[-1], s.fleet) if s.route in self._itineraries.flexible else s for s in drivable}
        certain = len(trips) == 1 and math.isclose(sum(stream.vehicles for stream in drivable), when.vehicles)
        if certain and (not is_flow or len(self._departures) + when.vehicles <= _MOST_DEPARTURES):
            self._departures += [(time_s, (drivable[0].route, drivable[0].fleet)) for time_s in when.times_s()]

    def _alike(self, element: Element, mix: Mix, rerouters: Rerouters) -> Iterable[Mix]:
        """The parts of a mix whose members all go the same way."""
        parts: dict[object, Mix] = defaultdict(dict)
        for vehicle, share in mix.items():
            heeded = tuple(vehicle.id in interval.types for interval in rerouters.intervals if interval.types)
            by_class = rerouters.intervals or not self._itineraries.has_route(element)
            if share:
                parts[vehicle.vehicle_class if by_class else "", heeded][vehicle] = share
        return parts.values()

    def _streams_of(
        self, element: Element, fleet: str, part: Mix, when: Departures, rerouters: Rerouters
    ) -> Iterator[_Stream]:
        vehicle = next(iter(part))
        vehicles = when.vehicles * self._config.scale * sum(part.values())
        is_flow, routed_now = element.tag == "flow", not self._itineraries.has_route(element)
        changes_s = [time_s for time_s in rerouters.times_s() if is_flow and when.start_s < time_s < when.end_s]
        for planned, share in self._itineraries.of(element, vehicle.vehicle_class):
            for start_s, end_s in pairwise([when.start_s, *changes_s, when.end_s]):
                portion = vehicles * share * (end_s - start_s) / (when.end_s - when.start_s)
                time_s = start_s if is_flow or when.first_s is None else when.first_s
                for route, odds in rerouters.routes(planned, vehicle, time_s, routed_now=routed_now):
                    if portion * odds > 0:
                        yield _Stream(route, fleet, start_s, end_s, portion * odds)

    def entries(self) -> list[Entry]:
        rate_changes: dict[str, dict[float, float]] = defaultdict(lambda: defaultdict(float))
        for route, _, start_s, end_s, vehicles in self._streams:
            rate_changes[route[0]][start_s] += vehicles * 3600 / (end_s - start_s)
            rate_changes[route[0]][end_s] -= vehicles * 3600 / (end_s - start_s)
        entries = []
        for link, changes in rate_changes.items():
            steps: list[tuple[float, float]] = []
            rate_vph = 0.0
            for time_s in sorted({0.0, *changes}):
                rate_vph += changes[time_s]
                rounded_vph = max(0.0, round(rate_vph, 6))
                if not steps or rounded_vph != steps[-1][1]:
                    steps.append((time_s, rounded_vph))
            entries.append(Entry(link=link, flow_vph=tuple(steps)))
        return entries

    def shares(self) -> Shares:
        """Over the whole run."""
        return turn_shares((route, vehicles) for (route, _), vehicles in self._by_route().items())[0]

    def splits(self) -> Iterator[Split]:
        """Where the shares of a period differ from those of the whole run by more than chance would make them."""
        edges_s = self._period_edges_s()
        periods: list[dict[Route, float]] = [defaultdict(float) for _ in edges_s[1:]]
        for route, _, start_s, end_s, vehicles in self._streams if len(periods) > 1 else ():
            for i in range(bisect_right(edges_s, start_s) - 1, bisect_left(edges_s, end_s)):
                overlap_s = min(end_s, edges_s[i + 1]) - max(start_s, edges_s[i])
                periods[i][route] += vehicles * overlap_s / (end_s - start_s)
        usual = self.shares()
        for (start_s, end_s), routes in zip(pairwise(edges_s), periods, strict=True):
            shares, passing = turn_shares(routes.items())
            for link, now in shares.items():
                gaps = [abs(now.get(target, 0) - share) for target, share in usual[link].items()]
                if max(gaps, default=0) * passing[link] > math.sqrt(passing[link]):
                    # Those who depart last are still on their way when the demand has ended.
                    yield Split(link=link, start=start_s, end=end_s if end_s < edges_s[-1] else None, shares=now)

    def _period_edges_s(self) -> list[float]:
        """Whole hours and, unless they are too many, the times at which flows and rerouters change."""
        last_s = max((stream.end_s for stream in self._streams), default=0.0)
        step_s = _HOUR_S * math.ceil(last_s / _HOUR_S / _MOST_PERIODS)
        edges_s = {last_s, *(i * step_s for i in range(round(last_s / (step_s or 1))))} | {0.0}
        for more_s in (self._rerouters.times_s() if self._rerouters else (), self._flow_times_s):
            if len(more_s) <= _MOST_PERIODS:
                edges_s |= {time_s for time_s in more_s if 0 < time_s < last_s}
        return sorted(edges_s)

    def closures(self) -> list[Closure]:
        if not (self._rerouters and self._rerouters.intervals):
            return []
        used: dict[str, list[tuple[float, float]]] = defaultdict(list)
        for route, start_s, end_s in {(each.route, each.start_s, each.end_s) for each in self._streams}:
            for link in route:
                used[link].append((start_s, end_s))
        return list(self._rerouters.closures(self._roads, used))

    def _by_route(self) -> dict[tuple[Route, str], float]:
        vehicles: dict[tuple[Route, str], float] = defaultdict(float)
        for stream in self._streams:
            vehicles[stream.route, stream.fleet] += stream.vehicles
        return vehicles

    def routes(self) -> tuple[network.Route, ...]:
        return tuple(
            network.Route(links=links, vehicles=n, fleet=fleet, flexible=links in self._itineraries.flexible)
            for (links, fleet), n in self._by_route().items()
        )

    def fleets(self) -> dict[str, tuple[VehicleClass, ...]]:
        return {stream.fleet: self.mixes.fleets.classes[stream.fleet] for stream in self._streams}

    def departures(self) -> tuple[tuple[float, int], ...]:
        number = {key: i for i, key in enumerate(self._by_route())}
        return tuple(sorted((time_s, number[key]) for time_s, key in self._departures))
