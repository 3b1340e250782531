"""Finds counts that cannot all be right, because vehicles neither appear nor vanish between them."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from sim_core.estimation.demand import GOOD_GEH, Estimate
from sim_core.estimation.roads import Floats, Indexes, Place, Roads

_BUSIEST_FRONTAGE = 20.0
"""A street may start or end this many times the usual number of trips."""
_LINKS_CHECKED = 20_000
"""Over all hours. A large network is checked in its busiest hours only."""


class Contradiction(NamedTuple):
    """The counts in `more` need more vehicles than those in `fewer` can bring or take."""

    hour: int
    more: dict[Place, float]
    fewer: dict[Place, float]


def contradictions(estimate: Estimate) -> list[Contradiction]:
    """Each set of counts once, in the busiest hour in which it fails."""
    busiest = np.argsort(-np.nansum(estimate.count_vph, axis=1))[: max(_LINKS_CHECKED // estimate.roads.size, 1)]
    found: dict[frozenset[Place], Contradiction] = {}
    for row in busiest.tolist():
        counts = {i: vph for i, vph in zip(estimate.counted, estimate.count_vph[row].tolist(), strict=True) if vph >= 0}
        places = dict(zip(estimate.counted, estimate.places, strict=True))
        for sides in _conflicts(estimate.roads, counts):
            more, fewer = ({places[i]: counts[i] for i in side} for side in sides)
            found.setdefault(frozenset([*more, *fewer]), Contradiction(int(estimate.hours[row]), more, fewer))
    return list(found.values())


def _conflicts(roads: Roads, counts: dict[int, float]) -> Iterator[tuple[list[int], list[int]]]:
    """A linear program finds the flows that miss the counts least. Its dual says which counts pull against which.

    The start and the end of each link are the program's nodes, and links and turns are its arcs.
    """
    links = np.arange(roads.size)
    tails, heads = (
        np.concatenate([links, roads.size + roads.sources]),
        np.concatenate([roads.size + links, roads.targets]),
    )
    price = _node_prices(roads, tails, heads, counts)
    # Nodes of one price that arcs join are a region in which vehicles are short, or left over.
    joins = (price[tails] == price[heads]) & (price[tails] != 0)
    _, region = connected_components(sparse.coo_array((joins[joins], (tails[joins], heads[joins])), (len(price),) * 2))
    sides: dict[int, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for arc in counts:
        if price[tails[arc]] != price[heads[arc]]:
            for side, node in enumerate((heads[arc], tails[arc])):
                if price[node]:
                    sides[region[node]][side].append(arc)
    for coming, going in sides.values():
        fewer, more = sorted((coming, going), key=lambda arcs: sum(counts[arc] for arc in arcs))
        if fewer and sum(counts[a] - _margin(counts[a]) for a in more) > sum(
            counts[a] + _margin(counts[a]) for a in fewer
        ):
            yield more, fewer


def _margin(count_vph: float) -> float:
    """Two counts that are both this far out differ by a GEH of about 5."""
    return float(GOOD_GEH / 2 * np.sqrt(count_vph + 1))


def _node_prices(roads: Roads, tails: Indexes, heads: Indexes, counts: dict[int, float]) -> Floats:
    arcs, nodes, counted = len(tails), 2 * roads.size, list(counts)
    cells = np.concatenate([heads, tails]), np.tile(np.arange(arcs), 2)
    balance = sparse.csc_array((np.repeat([1.0, -1.0], arcs), cells), (nodes, arcs))
    trip_ends = sparse.diags_array(np.repeat([1.0, -1.0], roads.size))
    most_ends = np.where(
        np.concatenate([roads.ways_in, roads.ways_out]), np.inf, np.tile(roads.frontage_vph * _BUSIEST_FRONTAGE, 2)
    )
    bounds = np.array([(0, np.inf)] * arcs + [(0, most) for most in most_ends] + [(0, np.inf)] * len(counted) * 2)
    bounds[counted] = [(max(vph - _margin(vph), 0), vph + _margin(vph)) for vph in counts.values()]
    # What a counted arc carries beyond its bounds, or falls short of them, is all that costs.
    costs = np.repeat([0.0, 1.0], [arcs + nodes, 2 * len(counted)])
    matrix = sparse.hstack([balance, trip_ends, balance[:, counted], -balance[:, counted]])
    solution = linprog(costs, A_eq=matrix, b_eq=np.zeros(nodes), bounds=bounds, method="highs-ds")
    prices: Floats = solution.eqlin.marginals.round() if solution.success and solution.fun > 1e-6 else np.zeros(nodes)
    return prices
