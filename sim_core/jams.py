"""Finds jams in the speeds of links, and follows each through time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sim_core.engines.base import Floats
from sim_core.network import JAMMED_SHARE, Network

Mask = NDArray[np.bool_]
Links = list[int] | slice
_ALL = slice(None)

_POSSIBLE = 0.25
"""A jam is told of from this probability."""
_LIKELY = 0.5
_JUNCTION_M = 100.0
"""A street that is shorter than this, or ends at a signal, has the speeds of its junction."""
_JUNCTION_SHARE = 0.3
"""Of its free speed, under which such a link is slow."""
_LEAST_DELAY_S = 50.0
"""Both are about where the Highway Capacity Manual's level of service F begins: on a street, and at a give-way line."""
_FAST_KMH = 80.0
_LEAST_FAST_M = 200.0
"""Nobody slows down on a fast road as a matter of course, so this much of it is a jam whatever the delay."""
_GAP_M = 1000.0
"""A link up to this long does not part two slow ones, if it is fast or nothing is known of it."""
_STREET_GAP_M = 50.0
"""Nor does a street that holds only a few vehicles. Drivers leave it empty when they cannot get through."""
_STANDSTILL_KMH = 1.0
"""Keeps a delay finite."""
LULL_S = 300.0
"""A jam that is back within this time is the same one, and one that lasts less is not forecast."""


class Stretch(NamedTuple):
    """A jam in one interval. Links are given by their number."""

    links: frozenset[int]
    route: tuple[int, ...]
    """The way through its worst link, from tail to head. The length and the delay are along this."""
    worst: int
    worst_kmh: float
    length_m: float
    delays_s: tuple[float, ...]
    chance: float
    clears_kmh: float
    """The speed of the worst link at which it would no longer be a jam, if the others sped up alike."""

    @property
    def delay_s(self) -> float:
        return sum(self.delays_s)


Track = dict[int, Stretch]
"""One jam, by interval."""


class JamFinder:
    """Arrays follow the network's links, and are NaN where nothing is known."""

    def __init__(self, network: Network) -> None:
        links = network.links
        self.index = index = {link.id: i for i, link in enumerate(links)}
        signals = [network.node[link.target].signal for link in links]
        self._cycle_s = np.array([signal.cycle_s if signal else 0.0 for signal in signals])
        self._length_m = np.array([link.length_m for link in links])
        self._free_kmh = np.array([link.speed_kmh for link in links])
        self._fast = (self._free_kmh >= _FAST_KMH) & (self._cycle_s == 0)
        self._at_junction = (self._cycle_s > 0) | (~self._fast & (self._length_m < _JUNCTION_M))
        self.level_kmh = self._free_kmh * np.where(self._at_junction, _JUNCTION_SHARE, JAMMED_SHARE)
        """Under which each link is slow."""
        pairs = [(index[turn.source], index[turn.target]) for turn in network.turns if turn.direction != "back"]
        self._sources, self._targets = np.array(pairs, np.intp).reshape(-1, 2).T
        self.ahead: list[list[int]] = [[] for _ in links]
        self._behind: list[list[int]] = [[] for _ in links]
        for source, target in pairs:
            self.ahead[source].append(target)
            self._behind[target].append(source)

    def delays_s(self, speeds_kmh: Floats, links: Links = _ALL) -> Floats:
        """The time lost on each link against its free speed."""
        pace = 1 / np.maximum(speeds_kmh, _STANDSTILL_KMH) - 1 / self._free_kmh[links]
        lost_s: Floats = np.fmax(3.6 * self._length_m[links] * pace, 0.0)
        return lost_s

    def looking_back(self, links: list[int], speeds_kmh: Floats, step_s: float) -> Iterator[bool]:
        """For each interval of these links' speeds, from the last to the first, whether there was a jam on them."""
        column = self._free_kmh.copy()
        for speeds in self.steadied(speeds_kmh, step_s, links).T[::-1]:
            column[links] = speeds
            yield bool((column < self.level_kmh).any() and self.stretches(column))

    def steadied(self, speeds_kmh: Floats, step_s: float, links: Links = _ALL) -> Floats:
        """[link, interval]. On streets, a red light must not pass for a jam, and the start of a jam must stay sharp.

        So each speed is kept within the means of all the spans of two cycles that hold it.
        """
        width = max(min(round(2 * self._cycle_s.max(initial=0) / step_s), speeds_kmh.shape[1]), 1)
        padded = np.pad(speeds_kmh, ((0, 0), (width - 1, width - 1)), constant_values=np.nan)
        means = sliding_window_view(sliding_window_view(padded, width, axis=1).mean(axis=2), width, axis=1)
        within = np.fmin(np.fmax(speeds_kmh, np.fmin.reduce(means, axis=2)), np.fmax.reduce(means, axis=2))
        return np.where(self._fast[links, None], speeds_kmh, within)

    def stretches(self, speeds_kmh: Floats, chances: Floats | None = None) -> list[Stretch]:
        """The jams of one interval. `chances` are those of being under `JAMMED_SHARE` of the free speed."""
        chance = (speeds_kmh < self.level_kmh).astype(float)
        if chances is not None:
            stated = np.where(self._at_junction, chance * chances, chances)
            chance = np.where(np.isnan(chances), chance, stated)
        slow = chance >= _POSSIBLE
        after, before = np.zeros((2, len(slow)), bool)
        after[self._targets[slow[self._sources]]] = before[self._sources[slow[self._targets]]] = True
        gaps = after & before & (self._length_m <= np.where(self._fast | np.isnan(speeds_kmh), _GAP_M, _STREET_GAP_M))
        delays_s = self.delays_s(speeds_kmh)
        queues = self._queues(slow, gaps, delays_s)
        return [found for queue in queues if (found := self._stretch(queue, speeds_kmh, delays_s, chance))]

    def _queues(self, slow: Mask, gaps: Mask, delays_s: Floats) -> Iterator[list[int]]:
        """Each is the way ahead from the worst link that is left, and all that stands behind the end of that."""
        left = set(np.flatnonzero(slow | gaps).tolist())
        for worst in sorted(np.flatnonzero(slow).tolist(), key=lambda link: -delays_s[link]):
            if worst in left:
                left.remove(worst)
                queue = [worst, *_onward(worst, self.ahead, left, delays_s)]
                for link in queue:
                    queue += (behind := left.intersection(self._behind[link]))
                    left -= behind
                yield queue

    def _stretch(self, queue: list[int], speeds_kmh: Floats, delays_s: Floats, chance: Floats) -> Stretch | None:
        if delays_s[queue].sum() < _LEAST_DELAY_S and not self._fast[queue].any():
            return None
        best = float(chance[queue].max())
        core = {link for link in queue if chance[link] >= min(best, _LIKELY)}
        worst = max(core, key=lambda link: (delays_s[link], link))
        others = set(queue) - {worst}
        ahead, behind = (list(_onward(worst, ways, others, delays_s)) for ways in (self.ahead, self._behind))
        route = [*reversed(behind), worst, *ahead]
        inside = [place for place, link in enumerate(route) if link in core]
        route = route[inside[0] : inside[-1] + 1]
        length_m, delay_s = self._length_m[route], float(delays_s[route].sum())
        worst_kmh, clears_kmh = float(np.fmax(speeds_kmh[worst], _STANDSTILL_KMH)), float(self.level_kmh[worst])
        if length_m[self._fast[route]].sum() < _LEAST_FAST_M:
            # Half a cycle is the most that a driver waits, on average, at a signal that clears its queue.
            least_s = _LEAST_DELAY_S + self._cycle_s[route].sum() / 2
            if delay_s < least_s:
                return None
            free_s = (3.6 * length_m / self._free_kmh[route]).sum()
            faster = (free_s + delay_s) / (free_s + least_s)
            clears_kmh = min(clears_kmh, float(worst_kmh * faster))
        return Stretch(
            links=frozenset((*core, *route)),
            route=tuple(route),
            worst=worst,
            worst_kmh=worst_kmh,
            length_m=float(length_m.sum()),
            delays_s=tuple(delays_s[route].tolist()),
            chance=best,
            clears_kmh=clears_kmh,
        )


def _onward(link: int, ways: list[list[int]], left: set[int], delays_s: Floats) -> Iterator[int]:
    """Take links out of `left`, one after another. At each fork, the one with more delay."""
    while choices := left.intersection(ways[link]):
        link = max(choices, key=lambda choice: (delays_s[choice], choice))
        left.remove(link)
        yield link


def follow(intervals: Sequence[Sequence[Stretch]], step_s: float) -> list[Track]:
    """The jams of the first interval, for as long as each lasts, and then those that arise by themselves."""
    first = sorted(intervals[0], key=lambda stretch: (stretch.chance < _LIKELY, -stretch.delay_s))
    tracks: list[Track] = [{0: stretch} for stretch in first]
    footprints = [set(stretch.links) for stretch in first]
    for number, stretches in enumerate(intervals[1:], 1):
        place_of = {link: place for place, stretch in enumerate(stretches) for link in stretch.links}
        heirs, kin = set[int](), set[int]()
        for track, footprint in zip(tracks, footprints, strict=True):
            if not track or number - max(track) > lull(step_s):
                continue
            if parts := sorted({place_of[link] for link in footprint if link in place_of}):
                heir = max(parts, key=lambda place: stretches[place].delay_s)
                if heir not in heirs:
                    track[number] = stretches[heir]
                    footprint |= stretches[heir].links
                elif is_present(track):  # It lasts within a worse one, whose growth is told of only once.
                    track[number] = track[max(track)]._replace(chance=stretches[heir].chance)
                else:
                    track.clear()
                heirs.add(heir)
                kin.update(parts)
        for stretch in (stretch for place, stretch in enumerate(stretches) if place not in kin):
            tracks.append({number: stretch})
            footprints.append(set(stretch.links))
    least = min(lull(step_s), math.ceil(len(intervals) / 2))
    return [_likely_part(track) for track in tracks if 0 in track or len(track) >= least]


def lull(step_s: float) -> int:
    """How many intervals in a row without a jam end it."""
    return math.ceil(LULL_S / step_s)


def _likely_part(track: Track) -> Track:
    """A jam that is likely at some time is told of for those times. Any other, for as long as it is possible."""
    return {number: stretch for number, stretch in track.items() if stretch.chance >= _LIKELY} or track


def is_present(track: Track) -> bool:
    return 0 in track and track[0].chance >= _LIKELY


def lasted(looking_back: Iterable[bool], step_s: float) -> int:
    """For how many intervals a present jam has been there, lulls included."""
    count = 0
    for back, jammed in enumerate(looking_back, 1):
        if jammed:
            count = back
        elif back - count >= lull(step_s):
            break
    return count
