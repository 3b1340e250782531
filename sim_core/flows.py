"""Where the turn shares send traffic, leaving aside how long it takes."""

from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu

from sim_core.engines.base import Floats
from sim_core.network import Link, Network, Turn

_MOST_LINKS_PASSED = 2000
"""Traffic that would circle for ever is taken to end its trip after about this many links."""
_FEW_LINKS = 8
_NO_FLOW_VPH = 1e-3
_LAST_RESORT = 1e-2
"""A ramp that the map lacks is this much less likely to be busy than one that it shows. Any small number will do."""


class _Balance:
    """The equations x = added + P x, where P has a weight for each step from a link to another."""

    def __init__(self, origins: NDArray[np.intp], ends: NDArray[np.intp], links: int) -> None:
        self._origins, self._ends, self._links = origins, ends, links

    @cached_property
    def _pattern(self) -> tuple[csc_array, NDArray[np.intp]]:
        """Of 1 - P, and the place in its data of each step. A link that turns into itself shares the diagonal's."""
        size = self._links
        cells = np.concatenate([np.arange(size) * (size + 1), self._origins * size + self._ends])
        cells, places = np.unique(cells, return_inverse=True)
        columns, rows = np.divmod(cells, size)
        matrix = csc_array(((rows == columns).astype(float), (rows, columns)), (size, size))
        return matrix, places[size:]

    def factorised(self, weights: Floats) -> SuperLU:
        """Where there is a loop that nobody leaves, the exact equations have no solution."""
        with suppress(RuntimeError):
            if not self._circling(solver := self._factorised(weights)).any():
                return solver
        circling = self._circling(self._factorised(weights * (1 - 1e-12)))
        return self._factorised(weights * (1 - circling[self._ends] / _MOST_LINKS_PASSED))

    def _circling(self, solver: SuperLU) -> NDArray[np.bool_]:
        circling: NDArray[np.bool_] = np.abs(solver.solve(np.ones(self._links))) > _MOST_LINKS_PASSED**2
        return circling

    def _factorised(self, weights: Floats) -> SuperLU:
        identity, places = self._pattern
        matrix = copy(identity)
        matrix.data = identity.data - np.bincount(places, weights, len(identity.data))
        # Pivots on the diagonal subtract nothing in a solve, so a link that no traffic reaches gets exactly none.
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1)


class Flows:
    """Arrays follow the order of the links. A second axis, such as time, is carried along.

    `sources`, `targets` and `shares` follow the turns that any traffic takes.
    """

    def __init__(self, links: Sequence[Link], turns: Iterable[Turn], detours: Container[str] = ()) -> None:
        """The turns into `detours` count even where nobody usually takes them."""
        index = {link.id: i for i, link in enumerate(links)}
        self._turns = [turn for turn in turns if turn.share or turn.target in detours]
        self.sources = np.array([index[turn.source] for turn in self._turns], np.intp)
        self.targets = np.array([index[turn.target] for turn in self._turns], np.intp)
        self.shares = self._own_shares = np.array([turn.share for turn in self._turns])
        self.fed = np.bincount(self.targets, minlength=len(links)) > 0
        """Whether any traffic turns into each link."""
        self._forward = _Balance(self.sources, self.targets, len(links))
        self._backward = _Balance(self.targets, self.sources, len(links))

    def under(self, shares: Floats) -> Self:
        """The same turns with other shares."""
        other = copy(self)
        other.shares = shares
        vars(other).pop("_solver", None)
        return other

    @cached_property
    def _solver(self) -> SuperLU:
        """SciPy frees its memory only in the thread that made it, so a checkpoint should hold no `Flows`."""
        return self._forward.factorised(self.shares)

    def changes(self) -> dict[str, dict[str, float]]:
        """By link and next link, the shares out of those links where any is not the network's own."""
        shares: dict[str, dict[str, float]] = {}
        if self.shares is self._own_shares:
            return shares
        changed = np.bincount(self.sources, self.shares != self._own_shares)[self.sources]
        for i in np.flatnonzero(changed).tolist():
            shares.setdefault(self._turns[i].source, {})[self._turns[i].target] = float(self.shares[i])
        return shares

    def onward(self, flow: Floats) -> Floats:
        """What the links just upstream send into each link."""
        return _carry(flow, self.sources, self.targets, self.shares)

    def back(self, values: Floats) -> Floats:
        """The values of the links just downstream, each weighted by the share that turns into it."""
        return _carry(values, self.targets, self.sources, self.shares)

    def from_upstream(self, known: Floats) -> Floats:
        """What reaches each link from the nearest links upstream where `known` is not NaN."""
        return self.onward(self.steady(np.zeros(len(known)), known))

    def from_downstream(self, known: Floats) -> Floats:
        """The values that each link's traffic meets first where `known` is not NaN, each weighted by its share."""
        free = np.isnan(known)
        solver = self._backward.factorised(self.shares * free[self.sources])
        return self.back(solver.solve(np.where(free, 0.0, known)))

    def reach(self, links: NDArray[np.intp]) -> Floats:
        """[i, j]: the share of the traffic joining link j that passes `links[i]`."""
        here = np.equal.outer(np.arange(len(self.fed)), links).astype(float)
        reached: Floats = self._solver.solve(here, "T").T
        return reached

    def steady(
        self,
        added: Floats,
        known: Floats | None = None,
        *,
        passing: Floats | float = 1.0,
        entering: Floats | float = 1.0,
    ) -> Floats:
        """The flow on each link if `added` joins at its start. Where `known` is not NaN, it is the flow.

        Only the share `passing` of a link's flow reaches its end, and the share `entering` of what turns in stays.
        """
        if known is not None:
            free = np.isnan(known)
            added, entering = np.where(free, added, known), entering * free
        weights = _scaled(_scaled(self.shares, passing, self.sources), entering, self.targets)
        if weights is self.shares or (weights == self.shares).all():
            flow: Floats = self._solver.solve(added)
            return flow
        # Most often the traffic is gone within a few links, which is sooner than the equations are factorised.
        flow, wave = np.zeros(len(added)), added
        for _ in range(_FEW_LINKS):
            flow, wave = flow + wave, _carry(wave, self.sources, self.targets, weights)
            if np.abs(wave).max(initial=0) < _NO_FLOW_VPH:
                return flow
        flow += self._forward.factorised(weights).solve(wave)
        return flow

    def explain(self, reach: Floats, excess: Floats, noise: Floats, joining: Floats, turning: Floats) -> Floats:
        """The likeliest extra flow at the start of each link, given that stations count an `excess`.

        This is generalised least squares. `reach` is that of the stations, and the rest are variances: of each
        station's count, of the flow that joins each link, and of the flow that turns into it. What turns into one
        link is missing from its siblings.
        """
        weights = turning[self.targets]
        shares = weights / np.maximum(np.bincount(self.sources, weights)[self.sources], 1e-12)
        siblings = _carry(_carry(reach.T, self.targets, self.sources, shares), self.sources, self.targets, weights)
        covariance = (joining + np.bincount(self.targets, weights, len(joining)))[:, None] * reach.T - siblings
        extra: Floats = covariance @ np.linalg.solve(reach @ covariance + np.diag(noise), excess)
        return extra


def _scaled(weights: Floats, factors: Floats | float, links: NDArray[np.intp]) -> Floats:
    if isinstance(factors, np.ndarray):
        return weights * factors[links]
    return weights if factors == 1 else weights * factors


def _carry(values: Floats, origins: NDArray[np.intp], ends: NDArray[np.intp], weights: Floats) -> Floats:
    """For each link, the weighted sum of the values at the origins of the steps that end there."""
    if values.ndim == 1:
        return np.bincount(ends, weights * values[origins], len(values)).astype(float, copy=False)
    columns = values.shape[1]
    cells = (ends[:, None] * columns + np.arange(columns)).ravel()
    sums = np.bincount(cells, (weights[:, None] * values[origins]).ravel(), values.size)
    return sums.astype(float, copy=False).reshape(values.shape)


def balance(network: Network, starts: Floats, known: Mapping[str, Floats]) -> Floats:
    """[link, start]: the flows that the network's demand gives, brought into line with those `known` by link.

    What the stations count beyond that demand is put down to the entries and turns that nobody counts, each by its
    size. Only where there are none does traffic appear or vanish along the road.
    """
    flows, index = Flows(network.links, network.turns), {link.id: i for i, link in enumerate(network.links)}
    added, pinned = np.zeros((len(index), len(starts))), np.full((len(index), len(starts)), np.nan)
    open_ended = ~flows.fed
    for entry in network.entries:
        added[index[entry.link]] = [entry.rate_vph(time) for time in starts.tolist()]
        open_ended[index[entry.link]] = True
    for link, flow_vph in known.items():
        pinned[index[link]] = flow_vph
    counted = ~np.isnan(pinned).any(axis=1)
    added = np.where((counted & ~flows.fed)[:, None], pinned, added)
    stations = np.flatnonzero(counted & flows.fed)
    if stations.size:
        size = np.array([link.saturation_vph for link in network.links]) ** 2
        joining = size * np.where(open_ended, 1.0, _LAST_RESORT**2) * (flows.fed | ~counted)
        excess = pinned[stations] - flows.steady(added)[stations]
        added += flows.explain(flows.reach(stations), excess, np.zeros(len(stations)), joining, size)
    return np.where(np.isnan(pinned), np.maximum(flows.steady(added), 0.0), pinned)
