"""The turn shares that routes come to."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

Shares = dict[str, dict[str, float]]
"""For each link that a route uses, the share of its vehicles that turn into each next link."""


def turn_shares(routes: Iterable[tuple[Sequence[str], float]]) -> tuple[Shares, dict[str, float]]:
    """Of routes given as their links and their vehicles. With the vehicles that pass each link."""
    passing: dict[str, float] = defaultdict(float)
    turning: Shares = defaultdict(lambda: defaultdict(float))
    for links, vehicles in routes:
        for link in links:
            passing[link] += vehicles
        for link, target in pairwise(links):
            turning[link][target] += vehicles
    shares = {link: {to: min(n / all_, 1) for to, n in turning[link].items()} for link, all_ in passing.items() if all_}
    return shares, passing
