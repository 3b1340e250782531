"""Finds the link on which a counting site stands, from its position and the direction of its traffic."""

import math
from typing import NamedTuple

from sim_core.network.model import Network
from sim_core.network.places import LinkFinder, Passing, Point

_ERROR_M = 10.0
"""Of a position taken from a map or a telephone, along each axis."""
_FAR_M = 3 * _ERROR_M
_REACH_M = 100.0
_ASKEW = 60.0
_CLOSE_CALL = 4.0
"""In squared errors. A link that is worse by less than this is at least a seventh as likely."""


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
    """The likeliest link, given normal errors in position and bearing."""

    def askew(way: Passing) -> float:
        return _between(way.bearing, heading.bearing) if heading else 0.0

    def cost(way: Passing) -> float:
        return (way.distance_m / _ERROR_M) ** 2 + (askew(way) / heading.error if heading else 0.0) ** 2

    near = finder.near(point, _REACH_M)
    if near[0].distance_m > _REACH_M:
        return Match(None, near[0].distance_m, f"the nearest link is {near[0].distance_m:,.0f} m away")
    best, *others = sorted(near, key=cost)
    if askew(best) > 90 + _ASKEW / 2:
        return Match(None, best.distance_m, "the links near it run the other way", best.link)
    rivals = [way for way in others if way.link != best.link and not _continues(network, best.link, way.link)]
    opposite = [way for way in rivals if _between(way.bearing, best.bearing) > 180 - _ASKEW]
    # Positions are often those of the road's middle, or of a cabinet beside it, so they cannot tell its sides apart.
    if opposite and not heading and opposite[0].distance_m < best.distance_m + 2 * _FAR_M:
        return Match(
            best.link, best.distance_m, "without a bearing, it may be on the other carriageway", opposite[0].link
        )
    if askew(best) > _ASKEW:
        return Match(best.link, best.distance_m, f"the link runs {askew(best):.0f}° off its bearing")
    if rivals and cost(rivals[0]) < cost(best) + _CLOSE_CALL:
        other = "the other carriageway" if rivals[0] in opposite else "another link"
        return Match(best.link, best.distance_m, f"{other} fits almost as well", rivals[0].link)
    return Match(
        best.link, best.distance_m, f"it is {best.distance_m:.0f} m from its link" * (best.distance_m > _FAR_M)
    )


def _between(bearing: float, other: float) -> float:
    return abs(math.remainder(bearing - other, 360))


def _continues(network: Network, link: str, other: str) -> bool:
    """Whether one link leads only into the other, which nothing else enters, so that they count the same vehicles."""
    for first, second in ((link, other), (other, link)):
        if [turn.target for turn in network.turns_from[first] if turn.direction != "back"] == [second]:
            return sum(turn.target == second and turn.direction != "back" for turn in network.turns) == 1
    return False
