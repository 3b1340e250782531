"""The trips that drivers might make, each with the flow that it would have if nothing had been counted."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from sim_core.estimation.roads import Floats, Indexes, Roads

Matrix = Any
"""A sparse array."""

_SEARCHES = 1000
_TRIPS = 40_000
_DRIVERS = 10
_SPREAD = 0.25
"""Of the logarithm of the time that a driver believes a link to take."""
_TRIP_S = 600.0
"""With each such time, a destination draws e times fewer trips."""
_DETOUR = 1.5
"""Up to this many times the straight distance, a way is not roundabout."""
_THROUGH_TRIPS = 12
_ODD_VPH = 0.05
"""The flow of a trip that is there only so that any count can be met."""


class Trips(NamedTuple):
    passes: Matrix
    """[link or turn, trip]: how often the trip passes it."""
    origins: Indexes
    destinations: Indexes
    usual_vph: Floats


class _Found(NamedTuple):
    """Trips as rows of links, filled up with -1."""

    links: Indexes
    weights: Floats


def plausible_trips(roads: Roads, counted: Sequence[int] = (), seed: int = 0) -> Trips:
    """A gravity model on randomised quickest paths. A large network gets a sample of its origins and destinations.

    Whatever the sample, some trips pass each of the `counted` links and turns.
    """
    random = np.random.default_rng(seed)
    # A trace of a trip end on every link lets a ring road, which has neither ways in nor homes, carry traffic.
    starting, ending = (
        roads.frontage_vph + roads.typical_vph * edge + 1e-3 for edge in (roads.ways_in, roads.ways_out)
    )
    found = list(_gravity(roads, starting, ending, random))
    usual_vph = _balanced(found, starting, ending)
    odd = list(_through(roads, counted, starting, ending, random))
    passes, origins, destinations = zip(*(_incidence(roads, each.links) for each in (*found, *odd)), strict=True)
    return Trips(
        sparse.hstack(passes, format="csr"),
        np.concatenate(origins),
        np.concatenate(destinations),
        np.concatenate([usual_vph, *(each.weights for each in odd)]),
    )


def _graph(roads: Roads, random: np.random.Generator) -> Matrix:
    """Links are its vertices, and a turn costs the time to the end of the next link."""
    seen_s = roads.link_s * random.lognormal(0, _SPREAD, roads.size)
    return sparse.csr_array((roads.turn_s + seen_s[roads.targets], (roads.sources, roads.targets)), (roads.size,) * 2)


def _sample(weights: Floats, size: int, random: np.random.Generator) -> tuple[Indexes, Floats]:
    """About `size` indexes, each with the weight that it stands for. Small weights get more than their share."""
    if np.count_nonzero(weights) <= size:
        return np.flatnonzero(weights), weights[weights > 0]
    chance = np.minimum(np.sqrt(weights) * size / np.sqrt(weights).sum(), 1)
    drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + random.random()), prepend=0) > 0)
    return drawn, weights[drawn] / chance[drawn]


def _gravity(roads: Roads, starting: Floats, ending: Floats, random: np.random.Generator) -> Iterator[_Found]:
    origins, weights = _sample(starting, _SEARCHES, random)
    repeats = min(max(_SEARCHES // len(origins), 1), _DRIVERS)
    origins, weights = np.repeat(origins, repeats), np.repeat(weights / repeats, repeats)
    for driver in range(min(_DRIVERS, len(origins))):
        mine = origins[driver::_DRIVERS]
        time_s, before = dijkstra(_graph(roads, random), indices=mine, return_predecessors=True)
        trees, lasts, appeals = [], [], []
        for tree, origin in enumerate(mine):
            last, appeal = _sample(ending * np.exp(-time_s[tree] / _TRIP_S), _TRIPS // len(origins), random)
            trees.append(np.full(len(last), tree))
            lasts.append(last)
            appeals.append(appeal * (weights[driver::_DRIVERS][tree]) * np.where(last == origin, 0.1, 1))
        links = _reversed(_traced(before, np.concatenate(trees), np.concatenate(lasts)))
        yield _Found(links, np.concatenate(appeals) * _directness(roads, links))


def _traced(before: Indexes, trees: Indexes, leaves: Indexes) -> Indexes:
    """From each leaf to the root of its tree."""
    steps = [leaves]
    while (steps[-1] >= 0).any():
        steps.append(np.where(steps[-1] >= 0, before[trees, steps[-1]], -1).clip(-1))
    return np.column_stack(steps)


def _reversed(links: Indexes) -> Indexes:
    at = (links >= 0).sum(axis=1, keepdims=True) - 1 - np.arange(links.shape[1])
    return np.where(at >= 0, np.take_along_axis(links, at.clip(0), axis=1), -1)


def _lasts(links: Indexes) -> Indexes:
    lasts: Indexes = links[np.arange(len(links)), (links >= 0).sum(axis=1) - 1]
    return lasts


def _directness(roads: Roads, links: Indexes) -> Floats:
    """Few drive far to end up near where they began: they would have walked, or kept off this map."""
    straight_m = np.hypot(*(roads.ends_m[links[:, 0], 0] - roads.ends_m[_lasts(links), 1]).T)
    driven_m = (roads.length_m[links] * (links >= 0)).sum(axis=1)
    directness: Floats = np.clip(_DETOUR * straight_m / driven_m, 0.1, 1) ** 2
    return directness


def _balanced(found: list[_Found], starting: Floats, ending: Floats) -> Floats:
    """Scale the trips until about as many start and end on each link as are typical. That is Furness's method."""
    origins = np.concatenate([each.links[:, 0] for each in found])
    destinations = np.concatenate([_lasts(each.links) for each in found])
    flow_vph = np.concatenate([each.weights for each in found])
    flow_vph *= starting.sum() / flow_vph.sum()
    for ends, typical_vph in ((destinations, ending), (origins, starting)) * 3:
        # In a sample, the links that were drawn stand for the others too.
        wanted_vph = typical_vph[ends] * typical_vph.sum() / typical_vph[np.unique(ends)].sum()
        flow_vph *= np.sqrt(wanted_vph / np.bincount(ends, flow_vph)[ends])
    return flow_vph


def _through(
    roads: Roads, counted: Sequence[int], starting: Floats, ending: Floats, random: np.random.Generator
) -> Iterator[_Found]:
    """For each counted place: trips that pass it, and one each that starts there, ends there, and does both."""
    if not len(counted):
        return
    graph, everything = _graph(roads, random), np.arange(roads.size)
    firsts, lasts = (np.concatenate([everything, ends])[counted] for ends in (roads.sources, roads.targets))
    for chunk in np.array_split(np.arange(len(counted)), len(counted) // 200 + 1):
        trees = np.repeat(np.arange(len(chunk)), _THROUGH_TRIPS)
        halves = []
        for way, roots, weights, bare in ((graph.T, firsts, starting, [0, 1]), (graph, lasts, ending, [0, 2])):
            time_s, before = dijkstra(way, indices=roots[chunk], return_predecessors=True)
            appeal = weights * np.exp(-time_s / _TRIP_S)
            leaves = np.array([random.choice(roads.size, _THROUGH_TRIPS, p=row / row.sum()) for row in appeal])
            leaves[:, bare] = roots[chunk, None]
            halves.append(_traced(before, trees, leaves.ravel()))
        coming, going = halves[0], _reversed(halves[1])
        going[firsts[chunk][trees] == lasts[chunk][trees], 0] = -1
        links = np.hstack([coming, going])
        links = np.take_along_axis(links, np.argsort(links < 0, axis=1, kind="stable"), axis=1)
        yield _Found(links, _ODD_VPH * _directness(roads, links))


def _incidence(roads: Roads, links: Indexes) -> tuple[Matrix, Indexes, Indexes]:
    trips, steps = np.nonzero(links >= 0)
    places = links[trips, steps]
    turning = steps > 0
    keys = roads.sources * roads.size + roads.targets
    order = np.argsort(keys)
    made = links[trips[turning], steps[turning] - 1] * roads.size + places[turning]
    turns = roads.size + order[np.searchsorted(keys, made, sorter=order)]
    cells = np.concatenate([places, turns]), np.concatenate([trips, trips[turning]])
    passes = sparse.csc_array((np.ones(len(cells[0])), cells), (len(roads.index), len(links)))
    return passes, links[:, 0], _lasts(links)
