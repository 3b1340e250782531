"""Reads the roads of a `.net.xml`: edges, lanes, connections and who gives way."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from sim_core.formats.sumo.elements import Element, Notes, read_elements
from sim_core.junctions import Direction
from sim_core.network import Link

MOTOR_CLASSES = frozenset({
    "passenger", "private", "taxi", "hov", "evehicle", "vip", "delivery", "truck", "trailer", "bus", "coach",
    "motorcycle", "moped", "emergency", "authority", "army", "custom1", "custom2",
})  # fmt: skip
"""SUMO's classes of motor vehicle that drive on roads."""

_DIRECTIONS: dict[str, Direction] = {
    "l": "left", "L": "left", "r": "right", "R": "right", "t": "back", "T": "back",
}  # fmt: skip
_SHORTEST_M = 0.1

Pair = tuple[str, str]


@dataclass(frozen=True, slots=True)
class Lane:
    edge: str
    number: int
    """The lane of the link that stands for it: itself, or for a reserved lane the nearest open one."""
    classes: frozenset[str]


@dataclass(slots=True)
class Movement:
    """All the connections from one edge to another."""

    direction: Direction
    connections: list[Element] = field(default_factory=list)
    lanes: set[int] = field(default_factory=set)
    classes: set[str] = field(default_factory=set)
    yields_to: dict[Pair, None] = field(default_factory=dict)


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
        from_lane: dict[str, list[Pair | None]] = defaultdict(list)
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
        )

    def _has_request(self, connection: Element) -> bool:
        """Whether a connection has a place in its junction's table of right of way."""
        for end in ("from", "to"):
            if connection.text(end) not in self.functions:
                connection.fail(f"names the unknown edge {connection.text(end)!r}")
        source, target = (self.functions[connection.text(end)] for end in ("from", "to"))
        return source != "internal" and target != "walkingarea" and (source != "walkingarea" or target == "crossing")

    def _add_connection(self, connection: Element) -> Pair | None:
        source, target = (self.lanes.get(_lane_id(connection, end)) for end in ("from", "to"))
        if not (source and target and (classes := source.classes & target.classes & _classes(connection))):
            return None
        direction = _DIRECTIONS.get(connection.text("dir", "s"), "straight")
        movement = self.movements[source.edge].setdefault(target.edge, Movement(direction))
        movement.connections.append(connection)
        movement.lanes.add(source.number)
        movement.classes |= classes
        return source.edge, target.edge

    def _add_priorities(self, junction: Element, pairs: list[Pair | None]) -> None:
        """`pairs` follow the junction's requests. The last bit of a response is about the first of them."""
        kind = junction.text("type", "")
        if kind in ("zipper", "allway_stop"):
            self._notes["Zip merges and all-way stops, read as junctions where nobody has priority"] += 1
            return
        self._notes["Stop signs, read as give-way signs (junctions)"] += kind == "priority_stop"
        self._notes["Level crossings, read as always open"] += kind == "rail_crossing"
        for request in junction.find("request"):
            index = request.index("index")
            if index < len(pairs) and (pair := pairs[index]):
                for other, bit in zip(pairs, request.text("response")[::-1], strict=False):
                    if bit == "1" and other and other[0] != pair[0]:
                        self.movements[pair[0]][pair[1]].yields_to[other] = None

    def onward(self, link: str, vehicle_class: str) -> Iterator[str]:
        """The links that a vehicle may turn into."""
        for target, movement in self.movements[link].items():
            if vehicle_class in movement.classes or vehicle_class == "ignoring":
                yield target


def _lane_id(connection: Element, end: str) -> str:
    return f"{connection.text(end)}_{connection.index(f'{end}Lane')}"


def _classes(element: Element) -> frozenset[str]:
    """The motor vehicles that a lane or a connection admits."""
    if allowed := element.words("allow"):
        return MOTOR_CLASSES if "all" in allowed else MOTOR_CLASSES.intersection(allowed)
    barred = element.words("disallow")
    return frozenset() if "all" in barred else MOTOR_CLASSES.difference(barred)
