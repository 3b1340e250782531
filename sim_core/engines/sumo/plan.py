"""What a worker is told about the simulation that it is to run."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree

OURS = "adhocsim"
"""Names our vehicle type, our vehicles and our edge data, among those of a user's scenario."""

_CRAWLING_MS = 1.4


class Road(NamedTuple):
    """One link in one replication."""

    edges: tuple[str, ...]
    """The SUMO edges that make it up, in driving order."""
    turns: tuple[tuple[int, float], ...]
    """Each road that can follow, by its place in the plan, with its share."""
    leaving: bool = False


class Plan(NamedTuple):
    options: list[str]
    """SUMO's command line, with file names relative to the worker's folder."""
    roads: list[Road]
    seed: int
    begin_s: float
    """SUMO's clock at the start."""


def node(tag: str, children: Iterable[Element] = (), /, **attributes: object) -> Element:
    """An XML element. A trailing underscore is dropped from an attribute's name, as in `from_`."""
    element = Element(tag, {name.removesuffix("_"): str(value) for name, value in attributes.items()})
    element.extend(list(children))
    return element


def write(path: Path, root: str, children: Iterable[Element]) -> str:
    """Write an XML file and return its name."""
    ElementTree(node(root, children)).write(path, encoding="utf-8", xml_declaration=True)
    return path.name


def our_additionals() -> list[Element]:
    """The type of the vehicles that we insert, and the running totals that the meter reads."""
    return [node("vType", id=OURS), node("edgeData", id=OURS, file="NUL", speedThreshold=_CRAWLING_MS)]
