"""Writes an area as SUMO's plain XML and has netconvert build it.

Replications are unconnected copies of the area in one network, so that they share one process.
Ids are made of numbers, because SUMO forbids many characters that ours may hold.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from math import dist
from pathlib import Path
from xml.etree.ElementTree import Element

from sim_core.area import Area
from sim_core.engines.sumo.plan import Road, light, node, our_additionals, stages, write
from sim_core.formats.sumo.netconvert import netconvert
from sim_core.network import VEHICLE_SPACE_M, Link, Signal, Turn

Point = tuple[float, float]

_STUB_M = 1.0
"""The length of a link that leaves the area, on which a vehicle is counted and gone."""
_KERB_FIRST = {False: ("right", "straight", "left", "back"), True: ("left", "straight", "right", "back")}
"""By whether traffic keeps left."""
_JUNCTION_TYPES = {"all_way_stop": "allway_stop", "zip": "zipper", "stop": "priority_stop"}
_SUMO_OPTIONS = (
    "--collision.action=none",
    # A jam is a result to report. Only a vehicle that is stuck in the wrong lane is moved on.
    "--time-to-teleport=-1",
    "--time-to-teleport.highways=30",
    "--time-to-teleport.highways.min-speed=0",
    "--thread-rngs=1",
)


def build(area: Area, replications: int, start_s: float, folder: Path) -> tuple[list[str], list[Road]]:
    """Write the files into `folder`. Returns SUMO's options, and the roads, replication by replication."""
    copies = [_Copy(area, replication, start_s) for replication in range(replications)]
    files = {
        "node": write(folder / "nod.xml", "nodes", (e for copy in copies for e in copy.nodes)),
        "edge": write(folder / "edg.xml", "edges", (e for copy in copies for e in copy.edges)),
        "connection": write(folder / "con.xml", "connections", (e for copy in copies for e in copy.connections)),
        "tllogic": write(folder / "tll.xml", "tlLogics", (e for copy in copies for e in copy.signals)),
    }
    # A network's links hold all of its length, so junctions get no lanes of their own.
    inputs = (f"--{kind}-files={name}" for kind, name in files.items())
    flags = "--no-internal-links", "--no-turnarounds", f"--lefthand={area.network.left_hand}"
    net = netconvert(folder, *inputs, *flags, purpose="Building the area for SUMO")
    additional = write(folder / "add.xml", "additional", our_additionals(area.network.fleet()))
    options = [f"--net-file={net.name}", f"--additional-files={additional}", *_SUMO_OPTIONS]
    return options, [road for copy in copies for road in copy.roads]


class _Copy:
    """The XML elements and the roads of one replication."""

    def __init__(self, area: Area, replication: int, start_s: float) -> None:
        self._area, self._network = area, area.network
        self._first = replication * len(area.links)
        self.nodes: list[Element] = []
        self.edges: list[Element] = []
        self.connections: list[Element] = []
        self.signals: list[Element] = []
        self.roads: list[Road] = []
        self._junctions = {name: f"j{replication}.{i}" for i, name in enumerate(sorted(area.nodes))}
        turns_at: dict[str, list[Turn]] = defaultdict(list)
        self._turns_into: dict[str, list[Turn]] = defaultdict(list)
        for turn in area.turns:
            turns_at[self._network.link[turn.source].target].append(turn)
            self._turns_into[turn.target].append(turn)
        for i, link in enumerate(area.links):
            self._add_link(i, link)
        for name in self._junctions:
            self._add_junction(name, turns_at[name], start_s)

    def _add_link(self, i: int, link: Link) -> None:
        """A link is two edges if a bay starts along it, or if it is a loop, which SUMO forbids."""
        name, leaving = f"e{self._first + i}", i >= self._area.simulated
        turns = [] if leaving else self._network.turns_from[link.id]
        ends = [self._end(link.source, f"{name}.source"), self._end(link.target, f"{name}.target")]
        shape = list(link.shape_m) if len(link.shape_m) > 1 else [self._at(link.source), self._at(link.target)]
        lanes_at_end = link.lanes + (link.bay_m > 0 and not leaving)
        before_bay_m = link.length_m - link.bay_m
        cut_m = before_bay_m if lanes_at_end > link.lanes and before_bay_m >= VEHICLE_SPACE_M else 0
        cut_m = cut_m or (link.length_m / 2 if link.source == link.target else 0)
        parts = [(name, link.length_m - cut_m, lanes_at_end, shape)]
        if cut_m:
            head, tail = _cut(shape, cut_m / link.length_m)
            parts = [
                (f"{name}.head", cut_m, link.lanes, head),
                (name, link.length_m - cut_m, lanes_at_end, tail),
            ]
            ends.insert(1, f"{name}.cut")
            self.nodes.append(node("node", id=ends[1], x=tail[0][0], y=tail[0][1], type="priority"))
            self.connections += [
                node("connection", from_=parts[0][0], to=name, fromLane=min(lane, link.lanes - 1), toLane=lane)
                for lane in range(lanes_at_end)
            ]
        minor = bool(turns and max(turns, key=lambda turn: turn.share).yields_to)
        for (edge, length_m, lanes, points), (source, target) in zip(parts, pairwise(ends), strict=True):
            self.edges.append(
                node(
                    "edge",
                    id=edge,
                    from_=source,
                    to=target,
                    numLanes=lanes,
                    speed=max(link.speed_kmh / 3.6, 0.1),
                    length=_STUB_M if leaving else max(length_m, 0.1),
                    priority=3 if link.roundabout else 1 if minor else 2,
                    shape=" ".join(f"{x},{y}" for x, y in points),
                )
            )
        if not turns:
            self.connections.append(node("connection", from_=name))  # Or netconvert would guess some.
        shares = tuple((self._first + self._area.index[turn.target], turn.share) for turn in turns)
        self.roads.append(Road(tuple(part[0] for part in parts), shares, leaving))

    def _end(self, name: str, outside: str) -> str:
        """The SUMO node at one end of a link. Outside the area, each link has its own, so none meet."""
        if name in self._junctions:
            return self._junctions[name]
        x, y = self._at(name)
        self.nodes.append(node("node", id=outside, x=x, y=y))
        return outside

    def _at(self, name: str) -> Point:
        return self._network.node[name].x_m, self._network.node[name].y_m

    def _add_junction(self, name: str, turns: list[Turn], start_s: float) -> None:
        junction, (x, y) = self._junctions[name], self._at(name)
        signal = self._network.node[name].signal if any(turn.lights for turn in turns) else None
        rules = {turn.rule for turn in turns}
        kind = next((kind for rule, kind in _JUNCTION_TYPES.items() if rule in rules), "priority")
        self.nodes.append(node("node", id=junction, x=x, y=y, type="traffic_light" if signal else kind))
        lanes = [(turn, attributes) for turn in turns for attributes in self._lane_connections(turn)]
        self.connections += [node("connection", **attributes) for _, attributes in lanes]
        if signal:
            self.signals.append(_program(junction, signal, [turn for turn, _ in lanes], start_s))
            self.signals += [
                node("connection", **attributes, tl=junction, linkIndex=i) for i, (_, attributes) in enumerate(lanes)
            ]
        by_pair = {(turn.source, turn.target): turn for turn in turns}
        self.connections += [
            node(
                "prohibition",
                prohibitor="->".join(self._edges(first)),
                prohibited="->".join(self._edges(turn)),
            )
            for pair, turn in by_pair.items()
            for first in map(by_pair.get, turn.yields_to)
            if first and pair not in first.yields_to
        ]

    def _edges(self, turn: Turn) -> tuple[str, str]:
        source, target = (self.roads[self._area.index[link]] for link in (turn.source, turn.target))
        return source.edges[-1], target.edges[0]

    def _lanes(self, turn: Turn) -> list[int]:
        return sorted(set(turn.lanes)) or list(range(self._network.link[turn.source].lanes))

    def _lane_connections(self, turn: Turn) -> Iterator[dict[str, object]]:
        """Turns that fit into their target side by side get lanes of their own. Others spread over all."""
        lanes, width = self._lanes(turn), self._network.link[turn.target].lanes
        merging = sorted(self._turns_into[turn.target], key=self._kerb_first)
        widths = [len(self._lanes(other)) for other in merging]
        first = 0
        if len(merging) > 1 and sum(widths) <= width and not turn.lights:
            first, width = sum(widths[: merging.index(turn)]), len(lanes)
        source, target = self._edges(turn)
        count = max(len(lanes), width)
        spread = [(lanes[k * len(lanes) // count], first + k * width // count) for k in range(count)]
        for from_lane, to_lane in turn.connections or spread:
            yield {"from_": source, "to": target, "fromLane": from_lane, "toLane": to_lane}

    def _kerb_first(self, turn: Turn) -> tuple[int, int]:
        """Of two roads that merge at a shallow angle, the narrower is taken to be the ramp."""
        order = _KERB_FIRST[self._network.left_hand]
        return order.index(turn.direction), self._network.link[turn.source].lanes


def _program(junction: str, signal: Signal, turns: list[Turn], start_s: float) -> Element:
    """SUMO's clock starts at 0 when ours shows `start_s`. Rings run as fixed-time stages."""
    phases = [
        node("phase", duration=duration_s, state="".join(light(turn, shown) for turn in turns))
        for duration_s, shown in stages(signal)
    ]
    kind, offset_s = "static", (signal.offset_s - start_s) % signal.cycle_s
    if (actuation := signal.actuation) and not signal.rings:
        for phase, least_s, most_s in zip(phases, actuation.min_s, actuation.max_s, strict=True):
            phase.attrib |= {"minDur": str(least_s), "maxDur": str(most_s)}
        gaps_s = {"max-gap": max(actuation.gap_s), "detector-gap": actuation.setback_s}
        kind, phases = "actuated", [*(node("param", key=key, value=value) for key, value in gaps_s.items()), *phases]
    return node("tlLogic", phases, id=junction, type=kind, programID=0, offset=offset_s)


def _cut(shape: list[Point], share: float) -> tuple[list[Point], list[Point]]:
    """A line in two parts, of which the first has `share` of its length."""
    remaining = share * sum(dist(a, b) for a, b in pairwise(shape))
    for i, (a, b) in enumerate(pairwise(shape), 1):
        if remaining < dist(a, b):
            along = remaining / dist(a, b)
            point = a[0] + along * (b[0] - a[0]), a[1] + along * (b[1] - a[1])
            return [*shape[:i], point], [point, *shape[i:]]
        remaining -= dist(a, b)
    return shape, [shape[-1], shape[-1]]
