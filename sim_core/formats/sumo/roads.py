"""Reads the roads of a `.net.xml`: edges, lanes, connections and who gives way."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from sim_core.formats.sumo.elements import Element, Notes, read_elements
from sim_core.network import Direction, Link, Projection, Rule

MOTOR_CLASSES = frozenset({
    "passenger", "private", "taxi", "hov", "evehicle", "vip", "delivery", "truck", "trailer", "bus", "coach",
    "motorcycle", "moped", "emergency", "authority", "army", "custom1", "custom2",
})  # fmt: skip
"""SUMO's classes of motor vehicle that drive on roads."""

OLD_CLASSES = {
    "public_emergency": "emergency", "public_authority": "authority", "public_army": "army",
    "public_transport": "bus", "transport": "truck",
}  # fmt: skip
_DIRECTIONS: dict[str, Direction] = {
    "l": "left", "L": "left", "r": "right", "R": "right", "t": "back", "T": "back",
}  # fmt: skip
_RULES: dict[str, Rule] = {"s": "stop", "w": "all_way_stop", "Z": "zip"}
_SHORTEST_M = 0.1

Pair = tuple[str, str]


@dataclass(frozen=True, slots=True)
class Lane:
    edge: str
    number: int
    """The lane of the link that stands for it: itself, or for a reserved lane the nearest open one."""
    classes: frozenset[str]


@dataclass(slots=True, eq=False)
class Connection:
    """The way from one lane into another."""

    element: Element
    lanes: tuple[int, int]
    classes: frozenset[str]
    path: list[Element]
    """The lanes inside the junction. Where there are two, drivers wait for a gap between them."""
    yields_to: list["Connection"] = field(default_factory=list, repr=False)

    @property
    def edges(self) -> Pair:
        return self.element.text("from"), self.element.text("to")


@dataclass(slots=True)
class Movement:
    """All the connections from one edge to another."""

    direction: Direction
    all_connections: list[Connection] = field(default_factory=list)

    @property
    def connections(self) -> list[Connection]:
        """Those open to cars, if there are any: a bus lane may have a light and a way of its own."""
        return [way for way in self.all_connections if "passenger" in way.classes] or self.all_connections

    @property
    def rule(self) -> Rule:
        return _RULES.get(_state(self.connections[0].element), "priority")

    @property
    def length_m(self) -> float:
        return fmean(sum(lane.number("length", least=0) for lane in way.path) for way in self.connections)

    @property
    def wait_m(self) -> float:
        return fmean(sum(lane.number("length", least=0) for lane in way.path[:-1]) for way in self.connections)

    @property
    def speed_ms(self) -> float | None:
        speeds_ms = [lane.number("speed", least=0.01) for way in self.connections for lane in way.path]
        return fmean(speeds_ms) if speeds_ms else None

    @property
    def yields_in_all_lanes(self) -> bool:
        return all(
            any(foe.edges[1] == way.edges[1] and foe.lanes[1] != way.lanes[1] for foe in way.yields_to)
            for way in self.connections
        )

    @property
    def is_lit(self) -> bool:
        return "tl" in self.connections[0].element

    @property
    def gives_way(self) -> bool:
        return _state(self.connections[0].element) not in ("", "M")

    def admits(self, vehicle_class: str) -> bool:
        return vehicle_class == "ignoring" or any(vehicle_class in way.classes for way in self.all_connections)


class Roads:
    """What motor vehicles can use of a SUMO network."""

    def __init__(self, path: Path, notes: Notes) -> None:
        elements = read_elements(path)
        root = next(elements)
        if root.tag != "net":
            root.fail("is not a SUMO network; build one with netconvert")
        found: dict[str, list[Element]] = defaultdict(list)
        for element in elements:
            found[element.tag].append(element)
        self._notes = notes
        self.left_hand = root.is_on("lefthand")
        self.projection = next(map(_projection, found["location"]), None)
        self._rings = {edge for roundabout in found["roundabout"] for edge in roundabout.words("edges")}
        self._inner_lanes: dict[str, Element] = {}
        self._inner_next = {_lane_id(way, "from"): way.text("via") for way in found["connection"] if "via" in way}
        self.programs = found["tlLogic"]
        self.junctions = [junction for junction in found["junction"] if junction.text("type", "") != "internal"]
        self.links: dict[str, Link] = {}
        self.lanes: dict[str, Lane] = {}
        self.movements: dict[str, dict[str, Movement]] = defaultdict(dict)
        self.functions: dict[str, str] = {}
        """The function of every edge, also of those that are not links."""
        for edge in found["edge"]:
            self._add_edge(edge)
        if not self.links:
            root.fail("has no edge that motor vehicles may use")
        from_lane: dict[str, list[Connection | None]] = defaultdict(list)
        for connection in found["connection"]:
            if self._has_request(connection):
                from_lane[_lane_id(connection, "from")].append(self._add_connection(connection))
        for junction in self.junctions:
            self._add_priorities(junction, [p for lane in junction.words("incLanes") for p in from_lane[lane]])

    def _add_edge(self, edge: Element) -> None:
        name = edge.text("id")
        if name in self.functions:
            edge.fail("is defined twice")
        self.functions[name] = edge.text("function", "normal")
        if self.functions[name] in ("internal", "crossing", "walkingarea"):
            self._inner_lanes |= {lane.text("id", ""): lane for lane in edge.find("lane")}
            return
        lanes = sorted(edge.find("lane"), key=lambda lane: lane.index("index"))
        if not lanes:
            edge.fail("has no lanes")
        usable = [(lane, classes) for lane in lanes if (classes := _classes(lane))]
        if not usable:
            self._notes["Edges closed to motor vehicles, ignored"] += 1
            return
        kept = [lane for lane, classes in usable if "passenger" in classes] or [lane for lane, _ in usable]
        self._notes["Footways, cycle lanes and tracks beside a road, ignored"] += len(lanes) - len(usable)
        self._notes["Reserved lanes beside open ones, whose traffic joins the open lanes"] += len(usable) - len(kept)
        for lane, classes in usable:
            gaps = [abs(other.index("index") - lane.index("index")) for other in kept]
            self.lanes[f"{name}_{lane.index('index')}"] = Lane(name, gaps.index(min(gaps)), classes)
        self.links[name] = Link(
            id=name,
            source=edge.text("from"),
            target=edge.text("to"),
            length_m=max(kept[0].number("length", least=0), _SHORTEST_M),
            lanes=len(kept),
            speed_kmh=round(3.6 * fmean(lane.number("speed", least=0.01) for lane in kept), 2),
            shape_m=kept[len(kept) // 2].points("shape"),
            roundabout=name in self._rings,
            name=edge.text("name", ""),
            road_class=_road_class(edge),
        )

    def _has_request(self, connection: Element) -> bool:
        """Whether a connection has a place in its junction's table of right of way."""
        for end in ("from", "to"):
            if connection.text(end) not in self.functions:
                connection.fail(f"names the unknown edge {connection.text(end)!r}")
        source, target = (self.functions[connection.text(end)] for end in ("from", "to"))
        return source != "internal" and target != "walkingarea" and (source != "walkingarea" or target == "crossing")

    def _add_connection(self, element: Element) -> Connection | None:
        source, target = (self.lanes.get(_lane_id(element, end)) for end in ("from", "to"))
        if not (source and target and (classes := source.classes & target.classes & _classes(element))):
            return None
        via = element.text("via", "")
        path = [self._inner_lanes[lane] for lane in (via, self._inner_next.get(via)) if lane in self._inner_lanes]
        connection = Connection(element, (source.number, target.number), classes, path)
        direction = _DIRECTIONS.get(element.text("dir", "s"), "straight")
        self.movements[source.edge].setdefault(target.edge, Movement(direction)).all_connections.append(connection)
        return connection

    def _add_priorities(self, junction: Element, connections: list[Connection | None]) -> None:
        """`connections` follow the junction's requests. The last bit of a response is about the first of them."""
        self._notes["Level crossings, read as always open"] += junction.text("type", "") == "rail_crossing"
        for request in junction.find("request"):
            index = request.index("index")
            own = connections[index] if index < len(connections) else None
            if own and _state(own.element) not in ("M", "w", "Z"):
                for other, bit in zip(connections, request.text("response")[::-1], strict=False):
                    if bit == "1" and other and other.edges[0] != own.edges[0]:
                        own.yields_to.append(other)

    def onward(self, link: str, vehicle_class: str) -> Iterator[str]:
        """The links that a vehicle may turn into."""
        return (target for target, movement in self.movements[link].items() if movement.admits(vehicle_class))


def _state(connection: Element) -> str:
    """SUMO's letter for its right of way. What a signal's connections state holds only while that is off."""
    return "" if "tl" in connection else connection.text("state", "")


def _road_class(edge: Element) -> str:
    kinds = edge.text("type", "").split("|")
    return next((kind.removeprefix("highway.") for kind in kinds if kind.startswith("highway.")), "")


def _projection(location: Element) -> Projection | None:
    crs = location.text("projParameter", "!")
    offsets_m = location.points("netOffset") or ((0.0, 0.0),)
    return Projection(crs=crs, offset_m=offsets_m[0]) if len(crs) > 1 else None


def _lane_id(connection: Element, end: str) -> str:
    return f"{connection.text(end)}_{connection.index(f'{end}Lane')}"


def _classes(element: Element) -> frozenset[str]:
    """The motor vehicles that a lane or a connection admits."""
    allowed, barred = ([OLD_CLASSES.get(word, word) for word in element.words(key)] for key in ("allow", "disallow"))
    if allowed:
        return MOTOR_CLASSES if "all" in allowed else MOTOR_CLASSES.intersection(allowed)
    return frozenset() if "all" in barred else MOTOR_CLASSES.difference(barred)
