"""Nodes, links and turns, and the traffic that usually enters."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from sim_core.laws import Exponential, Law
from sim_core.record import Record

VEHICLE_SPACE_M = 7.5
"""The length of lane that a standing vehicle takes."""

LANE_CAPACITY_VPH = 1900.0
"""What a street's lane carries in an hour of green, where the network does not say."""

JAMMED_SHARE = 0.6
"""A road without signals is jammed under this share of its free speed."""


class Signal(Record):
    """A fixed-time program. Its first phase starts at `offset_s`, and again every cycle."""

    phases_s: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)]
    offset_s: float = 0.0

    @property
    def cycle_s(self) -> float:
        return sum(self.phases_s)


class Node(Record):
    id: str
    x_m: float
    y_m: float
    signal: Signal | None = None


class Link(Record):
    """One direction of a road. Lane 0 is at the kerb; a left-turn bay is lane number `lanes`."""

    id: str
    source: str
    target: str
    length_m: PositiveFloat
    lanes: PositiveInt = 1
    speed_kmh: PositiveFloat = 50.0
    capacity_vph: PositiveFloat | None = None
    bay_m: NonNegativeFloat = 0.0
    shape_m: tuple[tuple[float, float], ...] = ()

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
    direction: Literal["straight", "left", "right", "back"] = "straight"
    lanes: tuple[NonNegativeInt, ...] = ()
    """The lanes of `source` that it can be made from; empty for all but the bay."""
    lights: Annotated[str, Field(pattern="^[Ggyr]*$")] = ""
    """A letter per phase of the node's signal: G protected, g permitted, y yellow, r red. Empty: no light."""
    yields_to: tuple[tuple[str, str], ...] = ()
    """The (source, target) of each turn that goes first, unless this one shows G."""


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


class Detector(Record):
    """A counting station. Detectors that share a link each see some of its lanes, and are summed."""

    id: str
    link: str


class Network(Record):
    """A checked road network. To change one, use `replace`: `model_copy` would keep stale indexes."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    turns: tuple[Turn, ...] = ()
    entries: tuple[Entry, ...] = ()
    detectors: tuple[Detector, ...] = ()
    notes: tuple[str, ...] = ()
    """What the reader ignored or assumed, a sentence each."""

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
        return self

    def _check_turn(self, turn: Turn) -> None:
        name = f"turn {turn.source!r} to {turn.target!r}"
        source, target = self.link.get(turn.source), self.link.get(turn.target)
        if source is None or target is None:
            raise ValueError(f"{name} names an unknown link")
        if source.target != target.source:
            raise ValueError(f"{name} joins links that do not meet")
        if turn.lanes and max(turn.lanes) >= source.lanes + (source.bay_m > 0):
            raise ValueError(f"{name} starts from lane {max(turn.lanes)}, which the link lacks")
        signal = self.node[source.target].signal
        phases = len(signal.phases_s) if signal else 0
        if turn.lights and len(turn.lights) != phases:
            raise ValueError(f"{name} has {len(turn.lights)} lights, but its node has {phases} phases")


def _check_unique(kind: str, ids: Iterable[object]) -> None:
    for name, times in Counter(ids).items():
        if times > 1:
            raise ValueError(f"{kind} {name!r} is defined {times} times")
