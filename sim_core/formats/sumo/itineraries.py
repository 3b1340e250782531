"""Reads which way SUMO's vehicles go: their routes, or the fastest way between the places that they name."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

from sim_core.formats.sumo.config import Config
from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.roads import Roads
from sim_core.formats.sumo.routing import Route, Router
from sim_core.network import Network
from sim_core.network.places import LinkFinder, to_metres

Choice = list[tuple[Route, float]]
"""Routes, each with its share."""

STOPS = ("busStop", "trainStop", "parkingArea", "chargingStation", "containerStop")
_MOST_LINKS = 10_000
"""Of a route that repeats."""
_MOST_RANDOM_ENDS = 30
"""Along a longer route, random departures and arrivals are spread over this many of its edges."""


class Itineraries:
    def __init__(self, roads: Roads, config: Config, notes: Notes) -> None:
        self._roads, self._notes = roads, notes
        self._districts_first = config.is_on("device.rerouting.with-taz")
        self._routes: dict[str, Choice] = {}
        self._districts: dict[str, Element] = {}
        self._stops: dict[str, Element] = {}
        self._router: Callable[[frozenset[str]], Router] = lru_cache(8)(self._router_without)
        self._finder: LinkFinder | None = None
        self.flexible: set[Route] = set()
        """The routes that trips choose among."""

    def add(self, element: Element) -> None:
        """Take in a route, a distribution of routes, a district or a stopping place."""
        if element.tag == "taz":
            self._districts[element.text("id")] = element
        elif element.tag in STOPS:
            self._stops[element.text("id")] = element
        else:
            self._choice(element)

    def fastest(self, places: Sequence[Route], vehicle_class: str, closed: frozenset[str] = frozenset()) -> Route:
        """Through one link of each place in turn. Empty if there is no way."""
        usable = [tuple(edge for edge in place if edge in self._roads.links) for place in places]
        return self._router(closed).route(usable, vehicle_class) or ()

    def _likely(self, places: Sequence[Route], vehicle_class: str) -> Choice:
        fastest = self.fastest(places, vehicle_class)
        if len(places) != 2 or not fastest:
            return [(fastest, 1.0)]
        choice = self._router(frozenset()).likely(fastest[0], fastest[-1], vehicle_class)
        self.flexible.update(route for route, _ in choice if len(choice) > 1)
        return choice

    def _router_without(self, closed: frozenset[str]) -> Router:
        roads = copy.copy(self._roads)
        roads.movements = {
            link: {target: way for target, way in self._roads.movements[link].items() if target not in closed}
            for link in roads.links
        }
        return Router(roads)

    def is_drivable(self, route: Route) -> bool:
        joined = all(target in self._roads.movements[link] for link, target in pairwise(route))
        return bool(route) and route[0] in self._roads.links and joined

    def has_route(self, element: Element) -> bool:
        return "route" in element or bool(element.find("route") or element.find("routeDistribution"))

    def of(self, element: Element, vehicle_class: str) -> Choice:
        """The routes of a vehicle, a trip or a flow, from the edge on which it departs to that on which it arrives."""
        if "route" in element:
            choice = self.named(element, element.text("route"))
        elif self.has_route(element):
            choice = self._choice((element.find("route") + element.find("routeDistribution"))[0])
        else:
            self._notes["Trips and flows without a route, which take the way that is quickest as they set off"] += 1
            places = [*self._end(element, "from"), *self._between(element), *self._end(element, "to")]
            if not places:
                element.fail("needs a route, or from and to as edges, junctions, districts or positions")
            choice = self._likely(places, vehicle_class)
        if element.is_on("reroute") and self.has_route(element):
            between = self._between(element)
            choice = [(self.fastest([way[:1], *between, way[-1:]], vehicle_class) or way, n) for way, n in choice]
        return [(part, share * odds) for route, share in choice for part, odds in _parts(element, route)]

    def _choice(self, element: Element) -> Choice:
        """The routes of a <route> or a <routeDistribution>, which is remembered if it has an id."""
        if "refId" in element:
            return self.named(element, element.text("refId"))
        if element.tag == "route":
            choice = [(self._repeated(element, self.edges(element, element.words("edges"))), 1.0)]
        else:
            parts = [(self._choice(child), child.number("probability", 1, least=0)) for child in element.find("route")]
            weights = (element.parse("probabilities", word, 0) for word in element.words("probabilities"))
            parts += [(self.named(element, name), next(weights, 1)) for name in element.words("routes")]
            total = sum(weight for _, weight in parts)
            if not total:
                element.fail("has no route with a probability above 0")
            merged: dict[Route, float] = defaultdict(float)
            for part, weight in parts:
                for route, share in part:
                    merged[route] += share * weight / total
            choice = list(merged.items())
        if "id" in element:
            self._routes[element.text("id")] = choice
        return choice

    def _repeated(self, element: Element, edges: Route) -> Route:
        laps = element.index("repeat", 0) + 1
        most = max(_MOST_LINKS // len(edges), 1)
        self._notes[f"Repeating routes, cut short at {_MOST_LINKS:,} edges"] += laps > most
        return edges * min(laps, most)

    def named(self, element: Element, name: str) -> Choice:
        if name not in self._routes:
            element.fail(f"takes the route {name!r}, which nothing before it defines")
        return self._routes[name]

    def edges(self, element: Element, names: list[str]) -> Route:
        for name in names:
            if name not in self._roads.functions:
                element.fail(f"names the edge {name!r}, which the network lacks")
        if not names:
            element.fail("names no edges")
        return tuple(names)

    def _end(self, trip: Element, end: str) -> list[Route]:
        """The edges among which a trip starts or ends, as a list of one place or none."""
        district = self._districts.get(trip.text(f"{end}Taz", ""))
        if end in trip and not (district and self._districts_first):
            return [self.edges(trip, trip.words(end))]
        if district:
            listed = district.find("tazSource" if end == "from" else "tazSink")
            return [(*district.words("edges"), *(edge.text("id") for edge in listed))]
        if junction := trip.text(f"{end}Junction", trip.text(f"{end}Taz", "")):
            return [self._at_junction(trip, junction, "source" if end == "from" else "target")]
        return self._at_positions(trip, end)

    def _between(self, trip: Element) -> list[Route]:
        stops = [edge for stop in trip.find("stop") if (edge := self._stop_edge(stop))]
        return (
            [self.edges(trip, [edge]) for edge in trip.words("via")]
            or [self._at_junction(trip, junction, "target") for junction in trip.words("viaJunctions")]
            or self._at_positions(trip, "via")
            or [self.edges(trip, [edge]) for edge in stops]
        )

    def _at_junction(self, trip: Element, name: str, side: str) -> Route:
        edges = tuple(link.id for link in self._roads.links.values() if getattr(link, side) == name)
        return edges or trip.fail(f"names {name!r}, which is no district or junction with such a road")

    def _at_positions(self, trip: Element, end: str) -> list[Route]:
        points = list(trip.points(f"{end}XY"))
        for point in trip.points(f"{end}LonLat"):
            projection = self._roads.projection or trip.fail(f"has {end}LonLat, but the network has no projection")
            points.append(to_metres(projection, *point))
        if not all(map(math.isfinite, (value for point in points for value in point))):
            trip.fail(f"has a {end}LonLat that is not on the map")
        if points and self._finder is None:
            self._finder = LinkFinder(Network.model_construct(nodes=(), links=tuple(self._roads.links.values())))
        return [(self._finder.nearest(point).link,) for point in points if self._finder]

    def _stop_edge(self, stop: Element) -> str:
        place = next((self._stops[name] for name in stop.attributes.values() if name in self._stops), stop)
        return stop.text("edge", stop.text("lane", place.text("lane", "")).rpartition("_")[0])


def _parts(element: Element, route: Route) -> Iterator[tuple[Route, float]]:
    """A route cut by departEdge and arrivalEdge, each of which is a number or `random`."""
    firsts = _edge_numbers(element, "departEdge", range(len(route) or 1), 0)
    for first in firsts:
        lasts = _edge_numbers(element, "arrivalEdge", range(first, max(len(route), first + 1)), len(route))
        yield from ((route[first : max(first, last) + 1], 1 / len(firsts) / len(lasts)) for last in lasts)


def _edge_numbers(element: Element, name: str, possible: range, default: int) -> Sequence[int]:
    if element.text(name, "") == "random":
        return possible[:: math.ceil(len(possible) / _MOST_RANDOM_ENDS)]
    return [element.index(name, default)]
