"""Reads SUMO's induction loops as detectors."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.mixes import Mixes
from sim_core.formats.sumo.roads import Roads
from sim_core.network import Detector

LOOP_TAGS = ("inductionLoop", "e1Detector")


class _Sight(NamedTuple):
    """The vehicles that a loop counts. An empty field sets no condition."""

    types: frozenset[str]
    next_edges: tuple[str, ...]

    def overlaps(self, other: "_Sight") -> bool:
        same_types = not (self.types and other.types) or bool(self.types & other.types)
        return same_types and all(a == b for a, b in zip(self.next_edges, other.next_edges, strict=False))


def read_loops(loops: Iterable[Element], roads: Roads, mixes: Mixes, notes: Notes) -> tuple[list[Detector], list[str]]:
    """The detectors, and a sentence for each link on which they miss a lane.

    The detectors of a link are summed, so a lane keeps only loops that cannot count the same vehicle.
    """
    on_lane: dict[str, list[tuple[Element, _Sight]]] = defaultdict(list)
    for loop in loops:
        lane = loop.text("lane").strip()
        if lane.rpartition("_")[0] not in roads.functions:
            loop.fail(f"lies on the unknown lane {lane!r}")
        if lane not in roads.lanes:
            notes["Loops inside junctions or off the motor lanes, ignored"] += 1
        elif loop.text("detectPersons", "none") not in ("none", ""):
            notes["Loops that count persons, ignored"] += 1
        else:
            on_lane[lane].append(
                (loop, _Sight(mixes.types_named(loop.words("vTypes")), tuple(loop.words("nextEdges"))))
            )
    detectors = []
    for lane, found in on_lane.items():
        link = roads.links[roads.lanes[lane].edge]
        kept: list[_Sight] = []
        for loop, sight in sorted(found, key=lambda it: (any(it[1]), _position_m(it[0], link.length_m))):
            if any(map(sight.overlaps, kept)):
                notes["Loops behind another on the same lane, ignored so that no vehicle counts twice"] += 1
            else:
                kept.append(sight)
                detectors.append(Detector(id=loop.text("id"), link=link.id))
        notes["Lanes whose loops count chosen types or turns, and undercount if there are others"] += any(kept[0])
    lanes, covered = Counter(lane.edge for lane in roads.lanes.values()), Counter(roads.lanes[n].edge for n in on_lane)
    return detectors, [
        f"The loops on link {link!r} cover {count} of its {lanes[link]} lanes, so they undercount."
        for link, count in covered.items()
        if count < lanes[link]
    ]


def _position_m(loop: Element, length_m: float) -> float:
    """A negative position counts back from the end of the lane."""
    position_m = loop.number("pos", 0)
    return position_m + length_m if position_m < 0 else position_m
