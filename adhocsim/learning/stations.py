"""Which detector stations lie upstream and downstream of which."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sim_core.network import Network

_MOST_LINKS = 100
_SAME_ROAD = 0.9
"""Where each turn between two stations takes at least this share, their totals are comparable."""


class Surroundings(NamedTuple):
    """The stations met along the main stream of traffic, nearest first."""

    upstream: list[str]
    downstream: list[str]
    comparable: list[str]
    """The next station on each side, if it is on the same road."""


def surroundings(network: Network, links: Collection[str], stations: Collection[str]) -> dict[str, Surroundings]:
    """For each of `links`, the `stations` around it."""
    turns = sorted((turn for turn in network.turns if turn.share), key=lambda turn: turn.share)
    onward = {turn.source: (turn.target, turn.share) for turn in turns}
    back = {turn.target: (turn.source, turn.share) for turn in turns}
    found = {}
    for link in links:
        sides = [_follow(link, steps, stations) for steps in (back, onward)]
        comparable = [side[0][0] for side in sides if side and side[0][1] >= _SAME_ROAD]
        found[link] = Surroundings([name for name, _ in sides[0]], [name for name, _ in sides[1]], comparable)
    return found


def _follow(link: str, steps: Mapping[str, tuple[str, float]], stations: Collection[str]) -> list[tuple[str, float]]:
    """Each station on the way, with the smallest share passed before it."""
    met, passed, least = [], {link}, 1.0
    while link in steps and steps[link][0] not in passed and len(passed) < _MOST_LINKS:
        link, share = steps[link]
        passed.add(link)
        least = min(least, share)
        if link in stations:
            met.append((link, least))
    return met
