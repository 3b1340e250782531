"""Reads SUMO's induction loops as detectors."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.roads import Roads
from sim_core.network import Detector

LOOP_TAGS = ("inductionLoop", "e1Detector")


def read_loops(loops: Iterable[Element], roads: Roads, notes: Notes) -> tuple[list[Detector], list[str]]:
    """The detectors, and a sentence for each link on which they miss a lane.

    The detectors of a link are summed, so a lane keeps only its first loop.
    """
    on_link: dict[str, dict[str, Element]] = defaultdict(dict)
    for loop in loops:
        lane = loop.text("lane")
        if lane.rpartition("_")[0] not in roads.functions:
            loop.fail(f"lies on the unknown lane {lane!r}")
        if lane not in roads.lanes:
            notes["Loops inside junctions or off the motor lanes, ignored"] += 1
            continue
        link = roads.links[roads.lanes[lane].edge]
        rival = on_link[link.id].setdefault(lane, loop)
        if rival is not loop:
            notes["Loops behind another on the same lane, ignored so that no vehicle counts twice"] += 1
            on_link[link.id][lane] = min(rival, loop, key=lambda it: _position_m(it, link.length_m))
    lanes = Counter(lane.edge for lane in roads.lanes.values())
    detectors = [Detector(id=loop.text("id"), link=link) for link in on_link for loop in on_link[link].values()]
    return detectors, [
        f"The loops on link {link!r} cover {len(found)} of its {lanes[link]} lanes, so they undercount."
        for link, found in on_link.items()
        if len(found) < lanes[link]
    ]


def _position_m(loop: Element, length_m: float) -> float:
    """A negative position counts back from the end of the lane."""
    position_m = loop.number("pos", 0)
    return position_m + length_m if position_m < 0 else position_m
