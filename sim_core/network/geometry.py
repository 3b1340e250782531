"""Angles at a junction: which way a turn goes, and whose path it crosses."""

from math import pi, radians, remainder, tau

from sim_core.network.model import Direction, Link, Network, Turn

STRAIGHT_WITHIN = radians(40)
_BACK_BEYOND = radians(160)


def heading(network: Network, link: Link, *, at_end: bool) -> float:
    """The direction of travel at one end of a link, in radians anticlockwise from east."""
    return network.headings[link.id][at_end]


def direction_between(network: Network, source: Link, target: Link) -> Direction:
    if source.roundabout and target.roundabout:
        return "straight"
    angle = remainder(heading(network, target, at_end=False) - heading(network, source, at_end=True), tau)
    if abs(angle) > _BACK_BEYOND and not (source.roundabout or target.roundabout):
        return "back"
    if abs(angle) <= STRAIGHT_WITHIN:
        return "straight"
    return "left" if angle > 0 else "right"


def is_across(network: Network, turn: Turn) -> bool:
    """Whether a turn goes over the side of the road that oncoming traffic uses."""
    return turn.direction in ("back", "right" if network.left_hand else "left")


def crosses(network: Network, turn: Turn, other: Turn) -> bool:
    """Whether the paths of two turns cross. Those from one link, or into one, do not."""
    if turn.source == other.source or turn.target == other.target:
        return False
    start, end = _chord(network, turn)
    (enters, leaves), arc = _chord(network, other), (end - start) % tau
    return ((enters - start) % tau < arc) != ((leaves - start) % tau < arc)


def _chord(network: Network, turn: Turn) -> tuple[float, float]:
    """Where a turn enters and leaves a circle round its node. Keeping to one side parts a road's two directions."""
    aside = -1e-3 if network.left_hand else 1e-3
    return network.headings[turn.source][1] + pi + aside, network.headings[turn.target][0] - aside
