"""Nodes, links and turns, and the traffic that usually enters."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from math import atan2
from operator import itemgetter
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from sim_core.laws import Exponential, Law
from sim_core.network.controls import Control
from sim_core.network.drivers import Drivers, VehicleClass
from sim_core.network.signals import Signal
from sim_core.record import Record, unless_set

VEHICLE_SPACE_M = 7.5
"""The length of lane that a standing vehicle takes."""

LANE_CAPACITY_VPH = 1900.0
"""What a street's lane carries in an hour of green, where the network does not say."""

JAMMED_SHARE = 0.6
"""A road without signals is jammed under this share of its free speed."""

_CARS = (VehicleClass(),)

Direction = Literal["straight", "left", "right", "back"]
Rule = Literal["priority", "stop", "all_way_stop", "zip"]


class Node(Record):
    id: str
    x_m: float
    y_m: float
    signal: Signal | None = None


class Link(Record):
    """One direction of a road. Lane 0 is at the kerb; a bay for turning across traffic is lane number `lanes`."""

    id: str
    source: str
    target: str
    length_m: PositiveFloat
    lanes: PositiveInt = 1
    speed_kmh: PositiveFloat = 50.0
    capacity_vph: PositiveFloat | None = None
    bay_m: NonNegativeFloat = 0.0
    shape_m: tuple[tuple[float, float], ...] = ()
    roundabout: bool = unless_set(False)
    """Whether it is part of the ring of one."""
    name: str = unless_set("")
    """Of its street."""
    road_class: str = unless_set("")
    """In OpenStreetMap's words, such as motorway, primary or residential."""

    @property
    def saturation_vph(self) -> float:
        """The most that all lanes together carry when nothing holds them up. Faster lanes carry more."""
        return self.capacity_vph or self.lanes * (LANE_CAPACITY_VPH + 10 * min(max(self.speed_kmh - 70, 0), 30))

    @property
    def storage(self) -> float:
        """How many vehicles stand on the link when it is full."""
        return self.lanes * max(self.length_m / VEHICLE_SPACE_M, 1.0)


class Turn(Record):
    """A movement from the end of link `source` into link `target`.

    Where the shares out of a link sum to less than one, the rest end their trip at its end.
    """

    source: str
    target: str
    share: Annotated[float, Field(ge=0, le=1)]
    direction: Direction = "straight"
    lanes: tuple[NonNegativeInt, ...] = ()
    """The lanes of `source` that it can be made from; empty for all but the bay."""
    lights: Annotated[str, Field(pattern="^[Ggyr]*$")] = ""
    """A letter per phase of the node's signal: G protected, g permitted, y yellow, r red. Empty: no light."""
    yields_to: tuple[tuple[str, str], ...] = ()
    """The (source, target) of each turn that goes first, unless this one shows G."""
    yields_in_all_lanes: bool = unless_set(False)
    """Whether it gives way to those bound for any lane of `target`, and not only to those bound for its own."""
    rule: Rule = unless_set("priority")
    """At a `stop`, drivers halt before they give way. At an `all_way_stop` they halt, and go in the order in
    which they came. At a `zip` they merge one by one, without halting."""
    connections: tuple[tuple[NonNegativeInt, NonNegativeInt], ...] = unless_set(())
    """Which lane of `source` leads into which of `target`. If empty, `lanes` share those of `target` evenly."""
    length_m: NonNegativeFloat = unless_set(0.0)
    """Of the path through the junction, which is part of neither link."""
    wait_m: NonNegativeFloat = unless_set(0.0)
    """How far along that path drivers pull forward to wait for a gap."""
    speed_kmh: PositiveFloat | None = unless_set(None)
    """Along that path. By default it follows from the direction."""
    gap_s: PositiveFloat | None = unless_set(None)
    """The critical gap of a driver who stands at the line. By default it follows from the length of the path."""


class Entry(Record):
    """Vehicles that start their trip at the start of a link.

    `flow_vph` holds (time in seconds, rate) steps. The first rate also holds before its time.
    """

    link: str
    flow_vph: Annotated[tuple[tuple[float, NonNegativeFloat], ...], Field(min_length=1)]
    law: Law = Exponential()

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if any(earlier[0] >= later[0] for earlier, later in pairwise(self.flow_vph)):
            raise ValueError(f"the flow times of entry {self.link!r} must increase")
        self.law.check_rate(max(rate for _, rate in self.flow_vph))
        return self

    def rate_vph(self, time_s: float) -> float:
        return self.flow_vph[max(bisect_right(self.flow_vph, time_s, key=itemgetter(0)) - 1, 0)][1]


class Route(Record):
    """Links that some vehicles take one after another.

    Turn shares say how many go where. Routes add who they are, which decides the lane that they pick early.
    """

    links: Annotated[tuple[str, ...], Field(min_length=1)]
    vehicles: PositiveFloat
    """How many take it. Only the proportions between routes count."""
    fleet: str = ""
    flexible: bool = False
    """Whether its drivers would take another flexible route of the same `trip`, if that is quicker as they set off."""

    @property
    def trip(self) -> tuple[str, str, str]:
        return self.links[0], self.links[-1], self.fleet


class Detector(Record):
    """A counting station. Detectors that share a link each see some of its lanes, and are summed."""

    id: str
    link: str


class Projection(Record):
    """Where a network lies: x_m = scale[0] * x + offset_m[0], and y alike, for (x, y) in `crs`."""

    crs: str
    """Anything that pyproj reads."""
    offset_m: tuple[float, float] = (0.0, 0.0)
    scale: tuple[float, float] = (1.0, 1.0)


class Network(Record):
    """A checked road network. To change one, use `replace`: `model_copy` would keep stale indexes."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    turns: tuple[Turn, ...] = ()
    entries: tuple[Entry, ...] = ()
    detectors: tuple[Detector, ...] = ()
    notes: tuple[str, ...] = ()
    """What the reader ignored or assumed, a sentence each."""
    left_hand: bool = unless_set(False)
    """Whether traffic keeps left."""
    drivers: Drivers = unless_set(Drivers())
    fleets: dict[str, Annotated[tuple[VehicleClass, ...], Field(min_length=1)]] = unless_set({})
    """The mixes of vehicles that routes name. Other traffic is of the fleet named "", by default all cars."""
    routes: tuple[Route, ...] = unless_set(())
    departures: tuple[tuple[float, NonNegativeInt], ...] = unless_set(())
    """The time, and the number of the route, of each vehicle that is known one by one. `entries` include them."""
    controls: tuple[Control, ...] = unless_set(())
    """Those that are planned."""
    projection: Projection | None = unless_set(None)
    is_excerpt: bool = unless_set(False)
    """Whether it was cut from a larger network, which has links that this one lacks."""

    @cached_property
    def node(self) -> dict[str, Node]:
        return {node.id: node for node in self.nodes}

    @cached_property
    def link(self) -> dict[str, Link]:
        return {link.id: link for link in self.links}

    @cached_property
    def turns_from(self) -> dict[str, list[Turn]]:
        turns: dict[str, list[Turn]] = {link.id: [] for link in self.links}
        for turn in self.turns:
            turns[turn.source].append(turn)
        return turns

    @cached_property
    def turns_into(self) -> dict[str, list[Turn]]:
        turns: dict[str, list[Turn]] = {link.id: [] for link in self.links}
        for turn in self.turns:
            turns[turn.target].append(turn)
        return turns

    @cached_property
    def links_at(self) -> dict[str, list[int]]:
        """For each node, the places in `links` of those that start or end there."""
        places: dict[str, list[int]] = {node.id: [] for node in self.nodes}
        for i, link in enumerate(self.links):
            places[link.source].append(i)
            places[link.target].append(i)
        return places

    @cached_property
    def entry_number(self) -> dict[str, int]:
        """By link, the place in `entries`."""
        return {entry.link: i for i, entry in enumerate(self.entries)}

    @cached_property
    def detected(self) -> frozenset[str]:
        """The links that have a detector."""
        return frozenset(detector.link for detector in self.detectors)

    @cached_property
    def headings(self) -> dict[str, tuple[float, float]]:
        """The direction of travel at each link's start and end, in radians anticlockwise from east."""
        headings = {}
        for link in self.links:
            points = list(dict.fromkeys(link.shape_m))
            if len(points) < 2:
                points = [(self.node[at].x_m, self.node[at].y_m) for at in (link.source, link.target)]
            start, end = (atan2(y1 - y0, x1 - x0) for (x0, y0), (x1, y1) in (points[:2], points[-2:]))
            headings[link.id] = start, end
        return headings

    def fleet(self, name: str = "") -> tuple[VehicleClass, ...]:
        return self.fleets.get(name, _CARS)

    def replace(self, **fields: object) -> "Network":
        return Network.model_validate({name: getattr(self, name) for name in Network.model_fields} | fields)

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        _check_unique("node", (node.id for node in self.nodes))
        _check_unique("link", (link.id for link in self.links))
        _check_unique("turn", ((turn.source, turn.target) for turn in self.turns))
        _check_unique("entry", (entry.link for entry in self.entries))
        _check_unique("detector", (detector.id for detector in self.detectors))
        for link in self.links:
            for end in (link.source, link.target):
                if end not in self.node:
                    raise ValueError(f"link {link.id!r} names the unknown node {end!r}")
        placed: tuple[Entry | Detector, ...] = (*self.entries, *self.detectors)
        for item in placed:
            if item.link not in self.link:
                raise ValueError(f"{type(item).__name__.lower()} on the unknown link {item.link!r}")
        shares: dict[str, float] = defaultdict(float)
        for turn in self.turns:
            self._check_turn(turn)
            shares[turn.source] += turn.share
        for source, total in shares.items():
            if total > 1 + 1e-6:
                raise ValueError(f"the turn shares out of link {source!r} sum to {total:g}, more than 1")
        self._check_routes()
        return self

    def _check_routes(self) -> None:
        turns = {(turn.source, turn.target) for turn in self.turns}
        for number, route in enumerate(self.routes):
            if route.links[0] not in self.link or not turns.issuperset(pairwise(route.links)):
                raise ValueError(f"route {number}, from {route.links[0]!r}, does not follow the network's turns")
            if route.fleet and route.fleet not in self.fleets:
                raise ValueError(f"route {number} names the unknown fleet {route.fleet!r}")
        if any(number >= len(self.routes) for _, number in self.departures):
            raise ValueError(f"a departure takes a route beyond the {len(self.routes)} that there are")

    def _check_turn(self, turn: Turn) -> None:
        name = f"turn {turn.source!r} to {turn.target!r}"
        source, target = self.link.get(turn.source), self.link.get(turn.target)
        if source is None or target is None:
            raise ValueError(f"{name} names an unknown link")
        if source.target != target.source:
            raise ValueError(f"{name} joins links that do not meet")
        if turn.lanes and max(turn.lanes) >= source.lanes + (source.bay_m > 0):
            raise ValueError(f"{name} starts from lane {max(turn.lanes)}, which the link lacks")
        for lane, onto in turn.connections:
            if lane >= source.lanes + (source.bay_m > 0) or onto >= target.lanes:
                raise ValueError(f"{name} connects lane {lane} to lane {onto}, one of which is not there")
        if turn.wait_m > turn.length_m:
            raise ValueError(f"{name} waits {turn.wait_m:g} m into a path of {turn.length_m:g} m")
        signal = self.node[source.target].signal
        phases = len(signal.phases_s) if signal else 0
        if turn.lights and len(turn.lights) != phases:
            raise ValueError(f"{name} has {len(turn.lights)} lights, but its node has {phases} phases")


def _check_unique(kind: str, ids: Iterable[object]) -> None:
    for name, times in Counter(ids).items():
        if times > 1:
            raise ValueError(f"{kind} {name!r} is defined {times} times")
