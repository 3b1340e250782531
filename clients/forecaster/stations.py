"""Which detector stations lie upstream and downstream of which."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sim_core.network import Network

_MOST_LINKS = 100
"""A limit on the search, for networks with few stations."""
_SAME_ROAD = 2 / 3
"""A road goes on through a junction if that much of the traffic on either side is its own: two lanes beside a ramp."""


class Neighbour(NamedTuple):
    link: str
    distance_m: float
    same_road: bool
    """The way there stays on one road, so both carry about the same traffic."""


class Surroundings(NamedTuple):
    """The stations met along the main stream of traffic, nearest first."""

    upstream: list[Neighbour]
    downstream: list[Neighbour]

    @property
    def comparable(self) -> list[str]:
        """The next station on each side, if it is on the same road."""
        return [side[0].link for side in self if side and side[0].same_road]


def surroundings(network: Network, links: Collection[str], stations: Collection[str]) -> dict[str, Surroundings]:
    """For each of `links`, the `stations` around it. Where roads merge or part, the way follows the largest."""
    turns, link = [turn for turn in network.turns if turn.share], network.link
    onward = {t.source: t.target for t in sorted(turns, key=lambda t: (t.share, link[t.target].saturation_vph))}
    back = {t.target: t.source for t in sorted(turns, key=lambda t: t.share * link[t.source].saturation_vph)}
    arriving_vph = dict.fromkeys(link, 0.0)
    for t in turns:
        arriving_vph[t.target] += t.share * link[t.source].saturation_vph
    through = {
        (t.source, t.target)
        for t in turns
        if t.share * min(1.0, link[t.source].saturation_vph / arriving_vph[t.target]) >= _SAME_ROAD
    }
    steps_back = {here: (there, link[there].length_m, (there, here) in through) for here, there in back.items()}
    steps_on = {here: (there, link[here].length_m, (here, there) in through) for here, there in onward.items()}
    return {name: Surroundings(_walk(name, steps_back, stations), _walk(name, steps_on, stations)) for name in links}


def _walk(link: str, steps: Mapping[str, tuple[str, float, bool]], stations: Collection[str]) -> list[Neighbour]:
    met, passed, distance_m, same_road = [], {link}, 0.0, True
    while link in steps and steps[link][0] not in passed and len(passed) < _MOST_LINKS:
        link, length_m, through = steps[link]
        passed.add(link)
        distance_m, same_road = distance_m + length_m, same_road and through
        if link in stations:
            met.append(Neighbour(link, distance_m, same_road))
    return met
