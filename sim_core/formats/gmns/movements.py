"""Turn bays from segment.csv, and turns from movement.csv."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from sim_core.formats.gmns.dataset import Dataset
from sim_core.formats.tables import NamedTable, key
from sim_core.network import Link, Network, Rule, Turn
from sim_core.network.geometry import is_across

Ways = Mapping[str, list[Link]]
"""What each row of link.csv became: one link, two if it is undirected, none if it is closed to cars."""
Pair = tuple[str, str]

_DIRECTIONS = {"thru": "straight", "through": "straight", "left": "left", "right": "right", "uturn": "back"}
_GIVES_WAY = {"yield", "stop", "stop2way", "2stop"}
RULES: dict[str, Rule] = {
    **dict.fromkeys(("stop", "stop2way", "2stop"), "stop"),
    **dict.fromkeys(("stop4way", "4stop", "4waystop", "allwaystop", "stopallway"), "all_way_stop"),
}
"""By the key of a ctrl_type."""
_BAY_REACH = 0.1
"""A segment is a turn bay if it ends within this share of the link's length from the junction."""


@dataclass
class Movements:
    turns: list[Turn] = field(default_factory=list)
    signalised: set[str] = field(default_factory=set)
    minor: set[Pair] = field(default_factory=set)
    """The turns that face a give-way or stop sign."""
    controlled: set[str] = field(default_factory=set)
    """The nodes at which a movement states its control."""


def read_bays_m(dataset: Dataset, ways: Ways, metres_per_unit: float, left_hand: bool) -> dict[str, float]:
    """The length of the bay for turning across traffic, for each link that has one."""
    side = "r_lanes_added" if left_hand else "l_lanes_added"
    table = dataset.optional("segment", ("link_id", "ref_node_id", "start_lr", "end_lr"), (side,))
    if table is None:
        return {}
    bays_m = {}
    spans_m = zip(*(table.values(end) * metres_per_unit for end in ("start_lr", "end_lr")), strict=True)
    rows = zip(
        _links(table, "link_id", ways),
        table.ids("ref_node_id"),
        spans_m,
        table.values(side),
        strict=True,
    )
    for links, node, span_m, added in rows:
        if links and added > 0 and not math.isnan(sum(span_m)):
            link = links[0]
            near_m, far_m = sorted(span_m if node == link.target else (link.length_m - at for at in span_m))
            if near_m <= _BAY_REACH * link.length_m and far_m > 0:
                bays_m[link.id] = round(float(min(far_m, link.length_m)), 3)
    dataset.count(
        f"Segments other than {'right' if left_hand else 'left'}-turn bays, which were ignored",
        len(table.lines) - len(bays_m),
    )
    return bays_m


def read_movements(dataset: Dataset, ways: Ways, left_hand: bool) -> Movements:
    """Rows that join the same two links are lanes of one turn."""
    found = Movements()
    table = dataset.optional(
        "movement",
        ("node_id", "ib_link_id", "ob_link_id"),
        ("start_ib_lane", "end_ib_lane", "type", "ctrl_type", "allowed_uses"),
    )
    if table is None:
        return found
    lanes: dict[Pair, set[int]] = defaultdict(set)
    stated: dict[Pair, dict[str, str]] = defaultdict(dict)
    inbound, outbound = _links(table, "ib_link_id", ways), _links(table, "ob_link_id", ways)
    first, last = table.values("start_ib_lane").tolist(), table.values("end_ib_lane").tolist()
    texts = {column: table.text(column) for column in ("type", "ctrl_type", "allowed_uses")}
    keys = {text: key(text) for text in {*texts["type"], *texts["ctrl_type"]}}
    kinds, controls, uses = texts.values()
    for_cars = {text: dataset.open_to_cars(text) for text in set(uses)}
    for row, node in enumerate(table.ids("node_id")):
        if not (inbound[row] and outbound[row] and for_cars[uses[row]]):
            continue
        source = next((link for link in inbound[row] if link.target == node), None)
        target = next((link for link in outbound[row] if link.source == node), None)
        if source is None:
            raise table.fault(row, "ib_link_id", f"does not end at node {node!r}")
        if target is None:
            raise table.fault(row, "ob_link_id", f"does not start at node {node!r}")
        pair = source.id, target.id
        lanes[pair] |= _lanes(source, first[row], last[row], left_hand)
        if keys[kinds[row]] in _DIRECTIONS:
            stated[pair]["direction"] = _DIRECTIONS[keys[kinds[row]]]
        if keys[controls[row]] in RULES:
            stated[pair]["rule"] = RULES[keys[controls[row]]]
        if controls[row]:
            found.controlled.add(node)
        if keys[controls[row]].startswith("signal"):
            found.signalised.add(node)
        if keys[controls[row]] in _GIVES_WAY:
            found.minor.add(pair)
    for pair, used in lanes.items():
        fields = {"source": pair[0], "target": pair[1], "share": 0, "lanes": sorted(used)}
        found.turns.append(Turn.model_validate(fields | stated[pair]))
    return found


def obey_signs(turns: list[Turn], minor: set[Pair]) -> list[Turn]:
    """Make signed turns give way to the others of one node, whichever of them geometry would favour."""
    if minor.isdisjoint((turn.source, turn.target) for turn in turns):
        return turns
    waits = {((turn.source, turn.target), other) for turn in turns for other in turn.yields_to}
    major = [(turn.source, turn.target) for turn in turns if (turn.source, turn.target) not in minor]
    ruled = []
    for turn in turns:
        pair = turn.source, turn.target
        if pair in minor:
            merging = [other for other in major if other[1] == turn.target]
            crossing = [other for other in major if (other, pair) in waits]
            # At a signal, a signed turn is a slip lane that passes the lights.
            update = {"yields_to": tuple(dict.fromkeys([*turn.yields_to, *merging, *crossing])), "lights": ""}
        else:
            update = {"yields_to": tuple(other for other in turn.yields_to if other not in minor)}
        ruled.append(turn.model_copy(update=update))
    return ruled


def obey_node(network: Network, turns: list[Turn], rule: Rule) -> list[Turn]:
    """At an all-way stop nobody has priority. Otherwise the signs face the roads that give way."""
    if rule == "all_way_stop":
        return [turn.model_copy(update={"rule": rule, "yields_to": ()}) for turn in turns]
    major = {turn.source for turn in turns if not turn.yields_to}
    major -= {turn.source for turn in turns if turn.yields_to and not is_across(network, turn)}
    return [turn if turn.source in major else turn.model_copy(update={"rule": rule}) for turn in turns]


def _links(table: NamedTable, column: str, ways: Ways) -> list[list[Link]]:
    ids = table.ids(column)
    for row, link in enumerate(ids):
        if link not in ways:
            raise table.fault(row, column, "is not in link.csv")
    return [ways[link] for link in ids]


def _lanes(link: Link, first: float, last: float, left_hand: bool) -> set[int]:
    """GMNS counts lanes from 1 at the left, and left pockets from -1. Here lane 0 is at the kerb."""
    if math.isnan(first):
        return set(range(link.lanes))
    innermost = link.lanes if link.bay_m else link.lanes - 1
    numbers = int(first), int(first if math.isnan(last) else last)
    if left_hand:
        ends = [min(max(number - 1, 0), innermost) for number in numbers]
    else:
        ends = [innermost if number < 0 else max(link.lanes - max(number, 1), 0) for number in numbers]
    return set(range(min(ends), max(ends) + 1))
