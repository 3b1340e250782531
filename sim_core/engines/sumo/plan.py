"""What a worker is told about the simulation that it is to run."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree

from sim_core.network import Signal, Turn, VehicleClass
from sim_core.network.signals import most_open

OURS = "adhocsim"
"""Names our vehicle type, our vehicles and our edge data, among those of a user's scenario."""

_CRAWLING_MS = 1.4

Turns = tuple[tuple[int, float], ...]
"""Each road that can follow, by its place in the plan, with its share."""


class Road(NamedTuple):
    """One link in one replication."""

    edges: tuple[str, ...]
    """The SUMO edges that make it up, in driving order."""
    turns: Turns
    leaving: bool = False


class Plan(NamedTuple):
    options: list[str]
    """SUMO's command line, with file names relative to the worker's folder."""
    roads: list[Road]
    seed: int
    begin_s: float
    """SUMO's clock at the start."""


class Timing(NamedTuple):
    """A fixed-time plan, as stages that follow one another."""

    stages_s: list[float]
    offset_s: float
    """By SUMO's clock."""
    lights: dict[tuple[str, str], str]
    """From edge to edge, a letter for each stage."""
    by_phase: bool
    """Whether the stages are the signal's phases. Those of two rings overlap."""


class Avoidance(NamedTuple):
    share: float
    closed: bool


class Orders(NamedTuple):
    """The controls of one advance. Roads are named by their place in the plan."""

    timings: list[Timing]
    meters_vph: dict[int, float]
    speeds_ms: dict[int, float]
    lanes_closed: dict[int, int]
    turns: dict[int, Turns]
    avoided: dict[str, Avoidance]
    """By edge. This is how a diversion reaches vehicles that have routes of their own."""


def stages(signal: Signal) -> list[tuple[float, tuple[int, ...]]]:
    """Each stretch of the cycle in which no light changes: its length, and the phases that show."""
    if not signal.rings:
        return [(seconds, (phase,)) for phase, seconds in enumerate(signal.phases_s)]
    split = {green: range(green, end) for green, end in pairwise([*signal.greens, len(signal.phases_s)])}
    found = []
    for side in zip(*signal.rings, strict=True):
        rings = [{phase: signal.phases_s[phase] for green in greens for phase in split[green]} for greens in side]
        side_s = max(sum(ring.values()) for ring in rings)
        for ring, greens in zip(rings, side, strict=True):
            ring[greens[-1]] += side_s - sum(ring.values())  # It waits at the barrier, still green.
        ends = [{phase: round(end, 3) for phase, end in zip(r, accumulate(r.values()), strict=True)} for r in rings]
        for start_s, end_s in pairwise(sorted({0.0, *(end_s for ring in ends for end_s in ring.values())})):
            found.append((end_s - start_s, tuple(next(p for p in ring if ring[p] > start_s) for ring in ends)))
    return found


def light(turn: Turn, phases: Iterable[int]) -> str:
    """The most open of a turn's lights in these phases. One without a light may go, giving way."""
    return most_open(turn.lights[phase] for phase in phases) if turn.lights else "g"


def node(tag: str, children: Iterable[Element] = (), /, **attributes: object) -> Element:
    """An XML element. A trailing underscore is dropped from an attribute's name, as in `from_`."""
    element = Element(tag, {name.removesuffix("_"): str(value) for name, value in attributes.items()})
    element.extend(list(children))
    return element


def write(path: Path, root: str, children: Iterable[Element]) -> str:
    """Write an XML file and return its name."""
    ElementTree(node(root, children)).write(path, encoding="utf-8", xml_declaration=True)
    return path.name


def our_additionals(fleet: Sequence[VehicleClass]) -> list[Element]:
    """The types of the vehicles that we insert, and the running totals that the meter reads."""
    types = [
        node(
            "vType",
            id=f"{OURS}.{number}" if len(fleet) > 1 else OURS,
            probability=kind.weight,
            length=kind.length_m,
            minGap=kind.min_gap_m,
            accel=kind.accel_ms2,
            decel=kind.decel_ms2,
            tau=kind.reaction_s,
            sigma=kind.dawdling,
            speedFactor=kind.speed_factor,
            speedDev=kind.speed_spread,
            maxSpeed=kind.top_speed_kmh / 3.6,
        )
        for number, kind in enumerate(fleet)
    ]
    mix = node("vTypeDistribution", types, id=OURS) if len(fleet) > 1 else types[0]
    return [mix, node("edgeData", id=OURS, file="NUL", speedThreshold=_CRAWLING_MS)]
