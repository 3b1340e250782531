"""Reduces SUMO's vehicles, trips and flows to entry rates, turn counts and routes."""

from collections import Counter, defaultdict
from itertools import pairwise

from sim_core import network
from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.roads import MOTOR_CLASSES, Roads
from sim_core.formats.sumo.routing import Route, Router
from sim_core.formats.sumo.vehicles import Fleets
from sim_core.network import Entry, VehicleClass

BIN_S = 300.0
"""Vehicles that are listed one by one are counted in intervals of this length."""

_DAY_S = 86400.0
_BUILT_IN_TYPES = {
    "DEFAULT_VEHTYPE": "passenger",
    "DEFAULT_TAXITYPE": "taxi",
    "DEFAULT_BIKETYPE": "bicycle",
    "DEFAULT_PEDTYPE": "pedestrian",
    "DEFAULT_RAILTYPE": "rail",
}

Choice = list[tuple[Route, float]]
"""Routes, each with its weight."""


class Demand:
    """Takes the elements of route and additional files in SUMO's order. Time 0 is `begin_s`."""

    def __init__(self, roads: Roads, begin_s: float, scale: float, notes: Notes) -> None:
        self._roads, self._begin_s, self._scale, self._notes = roads, begin_s, scale, notes
        self._router = Router(roads)
        self._classes = dict(_BUILT_IN_TYPES)
        self._routes: dict[str, Choice] = {}
        self._districts: dict[str, Element] = {}
        self._stops: dict[str, Element] = {}
        self._fleets = Fleets(notes)
        self._vehicles: dict[tuple[Route, str], float] = defaultdict(float)
        """By route and fleet."""
        self._departures: list[tuple[float, tuple[Route, str]]] = []
        self._rate_changes: dict[str, dict[float, float]] = defaultdict(lambda: defaultdict(float))

    def add(self, element: Element) -> bool:
        """Take in an element, and say whether it was about demand."""
        match element.tag:
            case "vType" | "vTypeDistribution":
                self._add_type(element)
                self._fleets.add(element)
            case "route" | "routeDistribution":
                self._choice(element)
            case "vehicle" | "trip":
                self._add_vehicle(element)
            case "flow":
                self._add_flow(element)
            case "interval":
                for flow in element.find("flow"):
                    flow.attributes = {k: element.text(k) for k in ("begin", "end") if k in element} | flow.attributes
                    self._add_flow(flow)
            case "taz":
                self._districts[element.text("id")] = element
            case "busStop" | "trainStop" | "parkingArea" | "chargingStation" | "containerStop":
                self._stops[element.text("id")] = element
            case _:
                return False
        return True

    def entries(self) -> list[Entry]:
        entries = []
        for link, changes in self._rate_changes.items():
            steps: list[tuple[float, float]] = []
            rate_vph = 0.0
            for time_s in sorted({0.0, *changes}):
                rate_vph += changes[time_s]
                rounded_vph = max(0.0, round(rate_vph, 6))
                if not steps or rounded_vph != steps[-1][1]:
                    steps.append((time_s, rounded_vph))
            entries.append(Entry(link=link, flow_vph=tuple(steps)))
        return entries

    def shares(self) -> dict[str, dict[str, float]]:
        """For each link that a route uses, the share of its vehicles that turn into each next link."""
        passing: dict[str, float] = defaultdict(float)
        turning: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for (route, _), vehicles in self._vehicles.items():
            for link in route:
                passing[link] += vehicles
            for link, target in pairwise(route):
                turning[link][target] += vehicles
        return {link: {to: min(n / total, 1) for to, n in turning[link].items()} for link, total in passing.items()}

    def routes(self) -> tuple[network.Route, ...]:
        return tuple(
            network.Route(links=links, vehicles=n, fleet=fleet) for (links, fleet), n in self._vehicles.items()
        )

    def fleets(self) -> dict[str, tuple[VehicleClass, ...]]:
        return {fleet: self._fleets.classes[fleet] for _, fleet in self._vehicles}

    def departures(self) -> tuple[tuple[float, int], ...]:
        number = {key: i for i, key in enumerate(self._vehicles)}
        return tuple(sorted((time_s, number[key]) for time_s, key in self._departures))

    def _add_type(self, element: Element) -> None:
        """A distribution of types counts as the commonest class among them."""
        for child in element.find("vType"):
            self._add_type(child)
        members = [*element.words("vTypes"), *(child.text("id") for child in element.find("vType"))]
        classes = Counter(self._class(element, member) for member in members)
        own = classes.most_common(1)[0][0] if classes else element.text("vClass", "passenger")
        self._classes[element.text("id")] = own

    def _class(self, element: Element, type_id: str) -> str:
        if type_id not in self._classes:
            element.fail(f"has the type {type_id!r}, which nothing before it defines")
        return self._classes[type_id]

    def _choice(self, element: Element) -> Choice:
        """The routes of a <route> or a <routeDistribution>, which is remembered if it has an id."""
        if "refId" in element:
            return self._named(element, element.text("refId"))
        if element.tag == "route":
            choice = [(self._edges(element, element.words("edges")), 1.0)]
            self._notes["Repeating routes, driven once"] += element.index("repeat", 0) > 0
        else:
            parts = [(self._choice(child), child.number("probability", 1, least=0)) for child in element.find("route")]
            weights = (element.parse("probabilities", word, 0) for word in element.words("probabilities"))
            parts += [(self._named(element, name), next(weights, 1)) for name in element.words("routes")]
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

    def _named(self, element: Element, name: str) -> Choice:
        if name not in self._routes:
            element.fail(f"takes the route {name!r}, which nothing before it defines")
        return self._routes[name]

    def _edges(self, element: Element, names: list[str]) -> Route:
        for name in names:
            if name not in self._roads.functions:
                element.fail(f"names the edge {name!r}, which the network lacks")
        if not names:
            element.fail("names no edges")
        return tuple(names)

    def _add_vehicle(self, vehicle: Element) -> None:
        if vehicle.text("depart") in ("triggered", "containerTriggered", "split"):
            self._notes["Vehicles that wait for a passenger or a load, ignored"] += 1
            return
        depart_s = 0 if vehicle.text("depart") == "begin" else vehicle.seconds("depart") - self._begin_s
        start_s = depart_s // BIN_S * BIN_S
        self._add_traffic(vehicle, start_s, start_s + BIN_S, 3600 / BIN_S, depart_s)

    def _add_flow(self, flow: Element) -> None:
        start_s = flow.seconds("begin", self._begin_s)
        end_s = flow.seconds("end", start_s + _DAY_S)
        if end_s < start_s:
            flow.fail("ends before it begins")
        rate_vph = _rate_vph(flow)
        if rate_vph is None:
            end_s = max(end_s, start_s + 1)
            rate_vph = 3600 * flow.index("number") / (end_s - start_s)
        elif "number" in flow and rate_vph:
            end_s = min(start_s + 3600 * flow.index("number") / rate_vph, flow.seconds("end", float("inf")))
        self._add_traffic(flow, start_s - self._begin_s, end_s - self._begin_s, rate_vph)

    def _add_traffic(
        self, element: Element, start_s: float, end_s: float, rate_vph: float, depart_s: float | None = None
    ) -> None:
        vehicle_class = self._class(element, element.text("type", "DEFAULT_VEHTYPE"))
        if vehicle_class not in MOTOR_CLASSES and vehicle_class != "ignoring":
            self._notes["Bicycles, trams and others that are not motor traffic, ignored (vehicles or flows)"] += 1
            return
        if end_s <= 0:
            self._notes["Vehicles or flows before the configuration's begin, ignored"] += 1
            return
        start_s = max(start_s, 0)
        self._notes["Vehicles or flows with stops, which drive on without stopping"] += bool(element.find("stop"))
        for whole, share in self._routes_of(element, vehicle_class):
            route = whole[element.index("departEdge", 0) : element.index("arrivalEdge", len(whole)) + 1]
            route_vph = rate_vph * share * self._scale
            if not self._is_drivable(route):
                self._notes["Vehicles or flows without a connected route, ignored"] += 1
            elif vehicles := route_vph * (end_s - start_s) / 3600:
                key = route, self._fleets.name(element.text("type", "DEFAULT_VEHTYPE"))
                self._vehicles[key] += vehicles
                if depart_s is not None and share * self._scale == 1:
                    self._departures.append((depart_s, key))
                self._rate_changes[route[0]][start_s] += route_vph
                self._rate_changes[route[0]][end_s] -= route_vph

    def _is_drivable(self, route: Route) -> bool:
        joined = all(target in self._roads.movements[link] for link, target in pairwise(route))
        return bool(route) and route[0] in self._roads.links and joined

    def _routes_of(self, element: Element, vehicle_class: str) -> Choice:
        if "route" in element:
            return self._named(element, element.text("route"))
        if nested := element.find("route") + element.find("routeDistribution"):
            return self._choice(nested[0])
        via = element.words("via") or [edge for stop in element.find("stop") if (edge := self._stop_edge(stop))]
        between = [self._edges(element, [edge]) for edge in via]
        places = [*self._end(element, "from"), *between, *self._end(element, "to")]
        if not places:
            element.fail("needs a route, or from and to as edges, junctions or districts")
        self._notes["Trips and flows without a route, sent the fastest way on empty roads"] += 1
        usable = [tuple(edge for edge in place if edge in self._roads.links) for place in places]
        return [(self._router.route(usable, vehicle_class) or (), 1.0)]

    def _end(self, trip: Element, end: str) -> list[Route]:
        """The edges among which a trip starts or ends, as a list of one place or none."""
        if end in trip:
            return [self._edges(trip, [trip.text(end)])]
        name = trip.text(f"{end}Junction", trip.text(f"{end}Taz", ""))
        if f"{end}Taz" in trip and (district := self._districts.get(name)):
            listed = district.find("tazSource" if end == "from" else "tazSink")
            return [(*district.words("edges"), *(edge.text("id") for edge in listed))]
        if not name:
            return []
        side = "source" if end == "from" else "target"
        edges = tuple(link.id for link in self._roads.links.values() if getattr(link, side) == name)
        return (
            [edges] if edges else trip.fail(f"goes {end} {name!r}, which is no district or junction with such a road")
        )

    def _stop_edge(self, stop: Element) -> str:
        place = next((self._stops[name] for name in stop.attributes.values() if name in self._stops), stop)
        return stop.text("edge", stop.text("lane", place.text("lane", "")).rpartition("_")[0])


def _rate_vph(flow: Element) -> float | None:
    for name, to_vph in (("vehsPerHour", 1), ("perHour", 1), ("probability", 3600)):
        if name in flow:
            return to_vph * flow.number(name, least=0)
    if "period" not in flow:
        return None
    if flow.text("period").startswith("exp("):
        return 3600 * flow.parse("period", flow.text("period")[4:].removesuffix(")"), 0)
    if flow.seconds("period") < 0.001:
        flow.fail("needs a period of at least 0.001 s")
    return 3600 / flow.seconds("period")
