"""From a GMNS folder to a network: nodes and links here, then bays, turns and what they leave unsaid."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from sim_core.formats.gmns.dataset import KMH_PER, METRES_PER, Dataset
from sim_core.formats.gmns.geometry import Frame, Line, Point, parse_line, settle_units
from sim_core.formats.gmns.lanes import read_schedules
from sim_core.formats.gmns.movements import RULES, Movements, Ways, obey_node, obey_signs, read_bays_m, read_movements
from sim_core.formats.tables import NamedTable, key
from sim_core.junctions import complete
from sim_core.network import LANE_CAPACITY_VPH, Link, Network, Node, Turn
from sim_core.network.controls import Closure, SpeedLimit

_LINK_COLUMNS = (
    "directed",
    "length",
    "lanes",
    "free_speed",
    "capacity",
    "allowed_uses",
    "geometry",
    "geometry_id",
    "dir_flag",
    "name",
    "facility_type",
)
_ROAD_CLASSES = {
    "motorway": "freeway|interstate|expressway",
    "motorway_link": "(on|off|freeway)?ramp",
    "trunk": "highway",
    "primary": "(principal|major)?arterial",
    "secondary": "minorarterial",
    "tertiary": "(major|minor)?collector",
    "residential": "local(street|road)?",
    "connector": "centroid(connector)?",
}
"""OpenStreetMap's word for each American class of road."""
_REVERSE = ":reverse"
_SHORTEST_M = 1.0
_DEFAULT_SPEED_KMH = 50.0
_MOST = {"length": 1e7, "lanes": 100, "free_speed": 200, "capacity": 1e7}
_PLAUSIBLE_LANE_VPH = 3000


def read_gmns(folder: Path, *, length_unit: str | None = None, left_hand: bool | None = None) -> Network:
    """The roads for cars in a folder of GMNS tables. It has no demand; `notes` says what was assumed.

    `length_unit` is m, km, ft or mi to overrule config.csv, or "coordinates" to measure every link.
    GMNS does not say which side traffic keeps to, so `left_hand` can.
    """
    dataset = Dataset(folder)
    nodes = dataset.required("node", ("node_id", "x_coord", "y_coord"), ("node_type", "ctrl_type"))
    links = dataset.required("link", ("link_id", "from_node_id", "to_node_id"), _LINK_COLUMNS)
    points = _points(nodes)
    ends = _ends(links, points)
    shapes = _shapes(dataset, links, [(points[source], points[target]) for source, target in ends])
    lines = [shape or (points[source], points[target]) for shape, (source, target) in zip(shapes, ends, strict=True)]
    frame, unit = settle_units(dataset, lines, _amounts(links, "length"), length_unit)
    imperial = (unit or dataset.long_unit) in ("ft", "mi")
    lengths_m = _lengths_m(dataset, links, unit, [frame.length_m(line) for line in lines])
    shapes_m = [[_rounded(frame, point) for point in shape] for shape in shapes]
    ways, controls = _ways(dataset, links, ends, lengths_m, shapes_m, imperial)

    bays_m = read_bays_m(dataset, ways, METRES_PER[dataset.short_unit or ("ft" if imperial else "m")], bool(left_hand))
    for way in ways.values():
        way[:] = [link.model_copy(update={"bay_m": bays_m[link.id]}) if link.id in bays_m else link for link in way]
    movements = read_movements(dataset, ways, bool(left_hand))
    roads = [link for way in ways.values() for link in way]
    used = {end for link in roads for end in (link.source, link.target)}
    dataset.count("Nodes that no road touches, which were left out", len(points) - len(used))
    placed = {node: _rounded(frame, point) for node, point in points.items() if node in used}
    network = Network(
        nodes=tuple(Node(id=node, x_m=x_m, y_m=y_m) for node, (x_m, y_m) in placed.items()),
        links=tuple(roads),
        turns=tuple(movements.turns),
        notes=dataset.all_notes(),
        left_hand=bool(left_hand),
        controls=tuple(controls),
        projection=frame.projection(dataset.crs),
    )
    return _with_junctions(network, nodes, movements)


def _rounded(frame: Frame, point: Point) -> Point:
    x_m, y_m = frame.project(point)
    return round(x_m, 3), round(y_m, 3)


def _points(nodes: NamedTable) -> dict[str, Point]:
    axes = []
    for axis in ("x_coord", "y_coord"):
        values = nodes.values(axis)
        if (absent := np.isnan(values)).any():
            raise nodes.fault(int(absent.argmax()), axis, "must hold a coordinate")
        axes.append(values.tolist())
    return dict(zip(nodes.unique_ids("node_id"), zip(*axes, strict=True), strict=True))


def _ends(links: NamedTable, points: Mapping[str, Point]) -> list[tuple[str, str]]:
    sides = {column: links.ids(column) for column in ("from_node_id", "to_node_id")}
    for column, nodes in sides.items():
        for row, node in enumerate(nodes):
            if node not in points:
                raise links.fault(row, column, "is not in node.csv")
    return list(zip(*sides.values(), strict=True))


def _shapes(dataset: Dataset, links: NamedTable, ends: Sequence[tuple[Point, Point]]) -> list[Line]:
    """Each link's own geometry, else the one that it names in geometry.csv."""
    shared = {}
    if table := dataset.optional("geometry", ("geometry_id", "geometry"), ()):
        shared = dict(zip(table.unique_ids("geometry_id"), table.text("geometry"), strict=True))
    shapes, unusable = [], 0
    rows = zip(links.text("geometry"), links.ids("geometry_id"), links.values("dir_flag"), ends, strict=True)
    for own, named, flag, (source, target) in rows:
        shapes.append(parse_line(own or shared.get(named, ""), source, target, backwards=flag < 0))
        unusable += bool(own or named) and not shapes[-1]
    dataset.count("Links drawn straight, because their geometry is absent, unreadable or elsewhere", unusable)
    return shapes


def _amounts(links: NamedTable, column: str) -> list[float]:
    values = links.values(column)
    if (wrong := (values < 0) | (values > _MOST[column])).any():
        raise links.fault(int(wrong.argmax()), column, f"is not between 0 and {_MOST[column]:,.0f}")
    return list(values.tolist())


def _lengths_m(dataset: Dataset, links: NamedTable, unit: str | None, drawn_m: Sequence[float]) -> list[float]:
    stated_m = np.array(_amounts(links, "length")) * (METRES_PER[unit] if unit else math.nan)
    known = stated_m > 0
    dataset.count("Links whose length was measured from the coordinates", int((~known).sum()))
    lengths_m = np.where(known, stated_m, np.maximum(drawn_m, _SHORTEST_M))
    longer_m, shorter_m = np.maximum(lengths_m, drawn_m), np.minimum(lengths_m, drawn_m)
    if (odd := longer_m > 3 * shorter_m + 50).any():
        row = int(odd.argmax())
        dataset.notes.append(
            f"Links whose stated length was kept, though it is far from the drawn one: {odd.sum()}, such as "
            f"{links.ids('link_id')[row]!r} with {lengths_m[row]:.0f} m against {drawn_m[row]:.0f} m."
        )
    return list(lengths_m.round(3).clip(0.001).tolist())


def _kmh_per_unit(dataset: Dataset, links: NamedTable, imperial: bool) -> float:
    unit = dataset.speed_unit or ("mph" if imperial else "km/h")
    if dataset.speed_unit is None and any(speed > 0 for speed in _amounts(links, "free_speed")):
        dataset.notes.append(f"Speeds were taken to be in {unit}; to change that, state the speed unit in config.csv.")
    return KMH_PER[unit]


def _stated_lanes(links: NamedTable) -> list[float]:
    stated = _amounts(links, "lanes")
    for row, lanes in enumerate(stated):
        if lanes % 1 > 0:
            raise links.fault(row, "lanes", "is not a whole number")
    return stated


@lru_cache(256)
def _road_class(facility_type: str) -> str:
    known = (name for name, pattern in _ROAD_CLASSES.items() if re.fullmatch(pattern, key(facility_type)))
    return next(known, facility_type.lower())


def _ways(
    dataset: Dataset,
    links: NamedTable,
    ends: Sequence[tuple[str, str]],
    lengths_m: Sequence[float],
    shapes_m: Sequence[Line],
    imperial: bool,
) -> tuple[Ways, list[Closure | SpeedLimit]]:
    """With the controls that change them by time of day."""
    kmh_per_unit = _kmh_per_unit(dataset, links, imperial)
    schedules = read_schedules(dataset, links, _stated_lanes(links), kmh_per_unit)
    widths = [schedule.most_lanes() for schedule in schedules]
    speeds_kmh = [speed * kmh_per_unit for speed in _amounts(links, "free_speed")]
    lane_vph, directed = _amounts(links, "capacity"), links.truths("directed", blank=True)
    names, kinds = links.text("name"), links.text("facility_type")
    unsaid = links.text("directed").count("")
    dataset.count("Links that do not say whether they are directed, taken to be one-way", unsaid)
    ways: dict[str, list[Link]] = {link: [] for link in links.unique_ids("link_id")}
    rows = [(row, name) for row, name in enumerate(ways) if widths[row]]
    if not rows:
        raise links.fault(0, "link_id", "and every other link has no lanes, or is closed to cars")
    for row, name in rows:
        link = Link(
            id=name,
            source=ends[row][0],
            target=ends[row][1],
            length_m=lengths_m[row],
            lanes=widths[row],
            speed_kmh=speeds_kmh[row] if speeds_kmh[row] > 0 else _DEFAULT_SPEED_KMH,
            capacity_vph=lane_vph[row] * widths[row] if lane_vph[row] > 0 else None,
            shape_m=tuple(shapes_m[row]),
            roundabout=re.search("roundabout|rotary|circular|trafficcircle", key(kinds[row])) is not None,
            name=names[row],
            road_class=_road_class(kinds[row]),
        )
        if not directed[row] and name + _REVERSE in ways:
            raise links.fault(
                row, "link_id", f"is undirected, but the id for its way back, {name + _REVERSE!r}, is taken"
            )
        ways[name] = [link] if directed[row] else [link, _reversed(link)]
    dataset.count("Links without lanes or closed to cars, which were left out", len(ways) - len(rows))
    for what, holds in {
        f"Undirected links, each given a way back whose id ends in {_REVERSE!r}": np.logical_not(directed),
        "Links without a number of lanes, given one": np.isnan([schedule.lanes for schedule in schedules]),
        f"Links without a speed, given {_DEFAULT_SPEED_KMH:g} km/h": ~np.greater(speeds_kmh, 0),
        f"Links without a capacity, given {LANE_CAPACITY_VPH:g} veh/h per lane": ~np.greater(lane_vph, 0),
        f"Links with a capacity over {_PLAUSIBLE_LANE_VPH} veh/h, though GMNS states it per lane": np.greater(
            lane_vph, _PLAUSIBLE_LANE_VPH
        ),
    }.items():
        dataset.count(what, sum(bool(holds[row]) for row, _ in rows))
    return ways, [control for row, name in rows for link in ways[name] for control in schedules[row].controls(link)]


def _reversed(link: Link) -> Link:
    ends = {"source": link.target, "target": link.source}
    return link.model_copy(update={"id": link.id + _REVERSE, "shape_m": link.shape_m[::-1], **ends})


def _with_junctions(network: Network, nodes: NamedTable, movements: Movements) -> Network:
    ids = nodes.ids("node_id")
    controls = dict(zip(ids, map(key, nodes.text("ctrl_type")), strict=True))
    lit = {node for node, control in controls.items() if control.startswith("signal")}
    # Trips end at the edge of the network and at a zone's centre, unless a movement says otherwise.
    edges = {
        node for node, kind in zip(ids, nodes.text("node_type"), strict=True) if key(kind) in ("external", "centroid")
    }
    completed = complete(network, (lit | movements.signalised) & network.node.keys())
    at_node: dict[str, list[Turn]] = defaultdict(list)
    for turn in completed.turns:
        at_node[network.link[turn.source].target].append(turn)
    edges -= {network.link[turn.source].target for turn in network.turns}
    for node, here in at_node.items():
        here[:] = obey_signs(here, movements.minor)
        if controls[node] in RULES and node not in movements.controlled:
            here[:] = obey_node(network, here, RULES[controls[node]])
    return completed.replace(turns=tuple(turn for node, here in at_node.items() if node not in edges for turn in here))
