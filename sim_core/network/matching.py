"""Finds the link on which a counting site stands, from its position and the direction of its traffic."""

import math
from collections import defaultdict
from typing import NamedTuple

from sim_core.network.model import Network
from sim_core.network.places import LinkFinder, Passing, Point, line_of

_ERROR_M = 10.0
"""Of a position taken from a map or a telephone, along each axis."""
_FAR_M = 3 * _ERROR_M
_REACH_M = 100.0
_ASKEW = 60.0
_SURE = 0.85
_SURE_OF_SIDE = 0.999
"""The wrong carriageway is the worst mistake, since its flows look plausible."""


class Heading(NamedTuple):
    bearing: float
    """In degrees clockwise from the network's y axis."""
    error: float


class Match(NamedTuple):
    link: str | None
    distance_m: float
    doubt: str = ""
    """Why someone should look at it."""
    rival: str | None = None


def match(network: Network, finder: LinkFinder, point: Point, heading: Heading | None) -> Match:
    """The likeliest link, if a site may be on any link and anywhere along it, and its errors are normal."""
    near = finder.near(point, _REACH_M)
    if near[0].distance_m > _REACH_M:
        return Match(None, near[0].distance_m, f"the nearest link is {near[0].distance_m:,.0f} m away")
    odds: dict[str, float] = defaultdict(float)
    closest: dict[str, Passing] = {}
    for way in sorted(near, key=lambda way: -_fit(way, heading)):
        line = line_of(network, network.link[way.link])
        odds[way.link] += _fit(way, heading) * _abreast_m(way) / max(sum(map(math.dist, line, line[1:])), 1e-6)
        closest.setdefault(way.link, way)
    best, *others = sorted(closest.values(), key=lambda way: -odds[way.link])
    askew = _between(best.bearing, heading.bearing) if heading else 0.0
    if askew > 90 + _ASKEW / 2:
        return Match(None, best.distance_m, "the links near it run the other way", best.link)
    total = sum(odds.values())
    rivals = [way for way in others if not _continues(network, best.link, way.link)]
    opposite = [way for way in rivals if _between(way.bearing, best.bearing) > 180 - _ASKEW]
    # Positions are often those of the road's middle, or of a cabinet beside it, so they cannot tell its sides apart.
    if opposite and not heading and opposite[0].distance_m < best.distance_m + 2 * _FAR_M:
        doubt, rival = "without a bearing, it may be on the other carriageway", opposite[0].link
    elif askew > _ASKEW:
        doubt, rival = f"the link runs {askew:.0f}° off its bearing", None
    elif sum(odds[way.link] for way in opposite) > (1 - _SURE_OF_SIDE) * total:
        doubt, rival = "it may be on the other carriageway", opposite[0].link
    elif sum(odds[way.link] for way in rivals) > (1 - _SURE) * total:
        doubt, rival = "another link fits almost as well", rivals[0].link
    else:
        doubt, rival = f"it is {best.distance_m:.0f} m from its link" * (best.distance_m > _FAR_M), None
    return Match(best.link, best.distance_m, doubt, rival)


def _fit(way: Passing, heading: Heading | None) -> float:
    askew = _between(way.bearing, heading.bearing) / heading.error if heading else 0.0
    return math.exp(-((way.distance_m / _ERROR_M) ** 2 + askew**2) / 2)


def _abreast_m(way: Passing) -> float:
    """The length of a piece, with each metre weighed by how well it fits, relative to the metre that fits best."""
    first, last = sorted(((at_m - way.along_m) / _ERROR_M / math.sqrt(2) for at_m in (0, way.length_m)), key=abs)
    if first * last < 0:
        return _ERROR_M * math.sqrt(math.pi / 2) * (math.erf(abs(first)) + math.erf(abs(last)))
    return _ERROR_M * math.sqrt(math.pi / 2) * (math.erfc(abs(first)) - math.erfc(abs(last))) * math.exp(first**2)


def _between(bearing: float, other: float) -> float:
    return abs(math.remainder(bearing - other, 360))


def _continues(network: Network, link: str, other: str) -> bool:
    """Whether one link leads only into the other, which nothing else enters, so that they count the same vehicles."""
    for first, second in ((link, other), (other, link)):
        if [turn.target for turn in network.turns_from[first] if turn.direction != "back"] == [second]:
            return sum(turn.target == second and turn.direction != "back" for turn in network.turns) == 1
    return False
