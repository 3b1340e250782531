"""Diversion: the turn shares that result when some drivers go round a link.

It is a pure function of the whole network, so every area finds the same detours, and each obeys its own part of them.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sim_core.engines.base import Floats
from sim_core.network import Network
from sim_core.network.paths import Paths

Shares = Mapping[str, Mapping[str, float]]
_Path = tuple[int, ...]

_TRICKLE_VPH = 1e-3
"""Joins every link, so that one which carries no known demand has its detour too."""
_LEAK = 1e-9
"""Leaves at every turn, so that a closed ring has a finite flow."""
_SMALLEST_PART = 1e-3
"""Of a turn's traffic. The search gives up on smaller ones."""
_REMEMBERED = 16
_LINKS_BEYOND = 3
"""Without routes, drivers look this far past the link for a place to rejoin: round the other sides of a block."""


class _Avoided(NamedTuple):
    share: float
    closed: bool = False
    by_choice: bool = False
    """Whether drivers go round only if that is quicker."""


class _Stretch(NamedTuple):
    """Links that some traffic takes in turn. `links[at]` is the one to avoid."""

    links: _Path
    at: int
    flow_vph: float
    from_origin: bool = False
    to_destination: bool = False


class Detours:
    """The network as a graph whose vertices are links, by their place in `Network.links`."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.index = {link.id: i for i, link in enumerate(network.links)}
        self.free_s = np.array([3.6 * link.length_m / link.speed_kmh for link in network.links])
        pairs = [(self.index[turn.source], self.index[turn.target]) for turn in network.turns]
        self.turn = {pair: number for number, pair in enumerate(pairs)}
        self.sources, self.targets = np.array(pairs, np.intp).reshape(-1, 2).T
        self.before: list[list[int]] = [[] for _ in network.links]
        self.after: list[list[int]] = [[] for _ in network.links]
        for source, target in pairs:
            self.before[target].append(source)
            self.after[source].append(target)
        self._latest: deque[tuple[object, tuple[Shares, dict[str, float]]]] = deque(maxlen=_REMEMBERED)
        ever_green = [(turn.source, turn.target) for turn in network.turns if set(turn.lights) != {"r"}]
        self.paths = Paths(self.index, self.free_s, dict.fromkeys(ever_green, 0.0))

    def divert(
        self, closed: Mapping[str, float], diverted: Mapping[str, float], jams_s: Mapping[str, float], usual: Shares
    ) -> tuple[Shares, dict[str, float]]:
        """`usual` with the shares of every link that a detour changes, and the share that goes round each link.

        `closed` and `diverted` give the share of drivers who avoid each link. `jams_s` are delays, which the network's
        `jam_diverting_share` of drivers avoid where that is quicker. No detour uses any of these links.
        """
        causes = closed, diverted, jams_s, usual
        found = next((result for known, result in list(self._latest) if known == causes), None)
        if found is None:
            self._latest.appendleft((causes, found := self._divert(*causes)))
        return found

    def _divert(
        self, closed: Mapping[str, float], diverted: Mapping[str, float], jams_s: Mapping[str, float], usual: Shares
    ) -> tuple[Shares, dict[str, float]]:
        jam_share = self.network.drivers.jam_diverting_share
        avoided = {link: _Avoided(jam_share, by_choice=True) for link in jams_s}
        avoided |= {link: _Avoided(share) for link, share in diverted.items()}
        avoided |= {link: _Avoided(share, closed=True) for link, share in closed.items()}
        traffic = _Traffic(self, usual, {self.index[link]: how for link, how in avoided.items()}, jams_s)
        for link in sorted(avoided, key=lambda link: (-avoided[link].share, link)):
            traffic.avoid(self.index[link])
        going_round = {link: traffic.going_round[self.index[link]] for link in avoided}
        return {**usual, **traffic.changed_shares()}, going_round

    def matrix(self, by_turn: Floats) -> sparse.csr_array:
        used = by_turn > 0
        return sparse.csr_array((by_turn[used], (self.sources[used], self.targets[used])), (len(self.free_s),) * 2)

    @cached_property
    def demand_vph(self) -> Floats:
        """Each entry's mean rate. Only the proportions matter, and they must not depend on who asks, or when."""
        demand = np.full(len(self.free_s), _TRICKLE_VPH)
        for entry in self.network.entries:
            demand[self.index[entry.link]] += np.mean([rate for _, rate in entry.flow_vph])
        return demand

    @cached_property
    def routes_by_turn(self) -> dict[tuple[int, int], list[_Stretch]]:
        routes = defaultdict(list)
        for route in self.network.routes:
            links = tuple(self.index[link] for link in route.links)
            for at, pair in enumerate(pairwise(links), 1):
                routes[pair].append(_Stretch(links, at, route.vehicles, True, True))
        return dict(routes)


_in_use: WeakValueDictionary[int, Detours] = WeakValueDictionary()


def detours_of(network: Network) -> Detours:
    """All the areas in one process ask the same questions of the same network, so they share the answers."""
    # The entry keeps its network alive, so the id cannot pass to another.
    return _in_use.get(id(network)) or _in_use.setdefault(id(network), Detours(network))


class _Traffic:
    """The steady flow on every link and turn, which is moved onto detours one avoided link after another."""

    def __init__(
        self, roads: Detours, usual: Shares, avoided: dict[int, _Avoided], jams_s: Mapping[str, float]
    ) -> None:
        self._roads, self._avoided = roads, avoided
        turns = roads.network.turns
        shares = np.array([usual[t.source].get(t.target, 0.0) if t.source in usual else t.share for t in turns])
        onward = sparse.eye_array(len(roads.free_s)) - (1 - _LEAK) * roads.matrix(shares).T
        self._link_vph: Floats = spsolve(onward.tocsc(), roads.demand_vph)
        self._turn_vph = shares * self._link_vph[roads.sources]
        self._usual_shares = shares
        self._jammed_s = roads.free_s.copy()
        self._jammed_s[[roads.index[link] for link in jams_s]] += list(jams_s.values())
        self._paths = roads.paths.at(np.where(np.isin(range(len(roads.free_s)), list(avoided)), np.inf, roads.free_s))
        self.going_round: dict[int, float] = {}
        """For each link that has been dealt with, the share of its traffic that left it."""
        self._willing: dict[int, float] = {}
        """The share of the rest who would have, had there been a way."""
        self._touched: set[int] = set()

    def avoid(self, link: int) -> None:
        """Along a run of avoided links, each driver decides once, so the links upstream come first."""
        pending = [link]
        while pending:
            here = pending[-1]
            alike = [i for i in self._roads.before[here] if self._is_as_shunned(i, here)]
            if first := [i for i in alike if i not in self.going_round and i not in pending]:
                pending.append(first[0])
            elif pending.pop() not in self.going_round:
                self._go_round(here)

    def _is_as_shunned(self, link: int, other: int) -> bool:
        return link in self._avoided and self._avoided[link].share >= self._avoided[other].share

    def _go_round(self, link: int) -> None:
        """Drivers leave at the last junction that has a way round, and rejoin wherever is quickest."""
        share, closed, by_choice = self._avoided[link]
        arriving_vph = {source: self._flow(source, link) for source in self._roads.before[link]}
        willing = {
            source: min(self._willing.get(source, share), share) if self._is_as_shunned(source, link) else share
            for source in arriving_vph
        }
        detours = [
            (old, new, willing[source] * flow_vph)
            for source in arriving_vph
            if willing[source] * arriving_vph[source] > _LEAK
            for old, new, flow_vph in self._detours(source, link, by_choice)
        ]
        for old, new, flow_vph in detours:
            self._move(old, -flow_vph)
            self._move(new, flow_vph)
        if closed and detours:
            # Those who are bound for the link itself, or for a place that only it leads to, park short of it.
            for source, flow_vph in arriving_vph.items():
                self._move((source, link), min((1 - willing[source]) * flow_vph - self._flow(source, link), 0.0))
        total_vph, staying_vph = sum(arriving_vph.values()), sum(self._flow(source, link) for source in arriving_vph)
        willing_vph = sum(willing[source] * flow_vph for source, flow_vph in arriving_vph.items())
        self.going_round[link] = round(1 - staying_vph / total_vph, 9) if total_vph > _LEAK else 0.0
        self._willing[link] = (willing_vph - total_vph + staying_vph) / staying_vph if staying_vph > _LEAK else share

    def changed_shares(self) -> Shares:
        roads, changed = self._roads, {}
        for link in sorted(self._touched - {link for link, how in self._avoided.items() if how.closed}):
            turns = [roads.turn[link, target] for target in roads.after[link]]
            flows_vph = np.where(self._turn_vph[turns] > _LEAK, self._turn_vph[turns], 0.0)
            total_vph = max(self._link_vph[link], flows_vph.sum())
            if total_vph > _TRICKLE_VPH / 2 and not np.allclose(flows_vph / total_vph, self._usual_shares[turns]):
                targets = [roads.network.links[target].id for target in roads.after[link]]
                changed[roads.network.links[link].id] = dict(
                    zip(targets, (flows_vph / total_vph).tolist(), strict=True)
                )
        return changed

    def _flow(self, source: int, target: int) -> float:
        return max(float(self._turn_vph[self._roads.turn[source, target]]), 0.0)

    def _move(self, path: _Path, flow_vph: float) -> None:
        for source, target in pairwise(path):
            self._turn_vph[self._roads.turn[source, target]] += flow_vph
            self._link_vph[target] += flow_vph
            self._touched.add(source)

    def _detours(self, source: int, link: int, by_choice: bool) -> Iterator[tuple[_Path, _Path, float]]:
        """For the traffic of one turn: the links that it leaves, those that it takes instead, and how much does so."""
        flow_vph = self._flow(source, link)
        pending = self._routes(source, link, flow_vph) or [_Stretch((source, link), 1, flow_vph)]
        while pending:
            stretch = pending.pop()
            beyond = len(stretch.links) - 1 - stretch.at
            looks_on = not stretch.to_destination and (beyond < _LINKS_BEYOND or stretch.links[-1] in self._avoided)
            if not looks_on and (detour := self._way_round(stretch, by_choice)):
                yield *detour, stretch.flow_vph
            elif stretch.flow_vph > _SMALLEST_PART * flow_vph:
                if looks_on or (not stretch.to_destination and (stretch.from_origin or beyond <= stretch.at)):
                    pending += self._extend_downstream(stretch)
                elif not stretch.from_origin:
                    pending += self._extend_upstream(stretch)

    def _routes(self, source: int, link: int, flow_vph: float) -> list[_Stretch]:
        """The turn's traffic by route, without those who have left their routes to avoid another link."""
        routes = self._roads.routes_by_turn.get((source, link), [])
        weights = [route.flow_vph * prod(1 - self.going_round.get(i, 0.0) for i in route.links) for route in routes]
        total = sum(weights)
        return [route._replace(flow_vph=flow_vph * w / total) for route, w in zip(routes, weights, strict=True) if w]

    def _extend_downstream(self, stretch: _Stretch) -> list[_Stretch]:
        last = stretch.links[-1]
        parts = {link: self._flow(last, link) for link in self._roads.after[last] if link not in stretch.links}
        scale = stretch.flow_vph / max(self._link_vph[last], sum(parts.values()), _LEAK)
        longer = [stretch._replace(links=(*stretch.links, link), flow_vph=scale * vph) for link, vph in parts.items()]
        ending = stretch._replace(flow_vph=stretch.flow_vph - scale * sum(parts.values()), to_destination=True)
        return [part for part in (*longer, ending) if part.flow_vph > _LEAK]

    def _extend_upstream(self, stretch: _Stretch) -> list[_Stretch]:
        first = stretch.links[0]
        parts = {link: self._flow(link, first) for link in self._roads.before[first] if link not in stretch.links}
        scale = stretch.flow_vph / max(self._link_vph[first], sum(parts.values()), _LEAK)
        longer = [
            stretch._replace(links=(link, *stretch.links), at=stretch.at + 1, flow_vph=scale * vph)
            for link, vph in parts.items()
        ]
        starting = stretch._replace(flow_vph=stretch.flow_vph - scale * sum(parts.values()), from_origin=True)
        return [part for part in (*longer, starting) if part.flow_vph > _LEAK]

    def _way_round(self, stretch: _Stretch, by_choice: bool) -> tuple[_Path, _Path] | None:
        """The part of a stretch to replace, and the detour between its ends."""
        links = stretch.links
        rejoins = np.arange(max(i for i, link in enumerate(links) if link in self._avoided) + 1, len(links))
        if not len(rejoins):
            return None
        times_s = self._jammed_s[list(links)]
        remaining_s = times_s.sum() - times_s.cumsum()
        for leave in reversed(range(stretch.at)):
            reached_s, previous = self._paths.search((self._roads.network.links[links[leave]].id,))
            totals_s = (reached_s[np.take(links, rejoins)] + remaining_s[rejoins]).round(3)
            if totals_s.min() < (remaining_s[leave] if by_choice else np.inf):
                rejoin = int(rejoins[totals_s.argmin()])
                detour = [links[rejoin]]
                while detour[-1] != links[leave]:
                    detour.append(previous.item(detour[-1]))
                return links[leave : rejoin + 1], tuple(reversed(detour))
        return None
