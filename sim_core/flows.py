"""Where the turn shares send traffic, leaving aside how long it takes."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from sim_core.engines.base import Floats
from sim_core.network import Link, Turn

_MOST_LINKS_PASSED = 2000
"""Ends the sum for traffic that circles for ever."""


class Flows:
    """Arrays follow the order of the links. A second axis, such as time, is carried along."""

    def __init__(self, links: Sequence[Link], turns: Iterable[Turn]) -> None:
        index = {link.id: i for i, link in enumerate(links)}
        used = [turn for turn in turns if turn.share]
        self._sources = np.array([index[turn.source] for turn in used], np.intp)
        self._targets = np.array([index[turn.target] for turn in used], np.intp)
        self._shares = np.array([turn.share for turn in used])
        self.fed = np.bincount(self._targets, minlength=len(links)) > 0
        """Whether any traffic turns into each link."""

    def onward(self, flow: Floats) -> Floats:
        """What the links just upstream send into each link."""
        if flow.ndim == 1:
            return np.bincount(self._targets, self._shares * flow[self._sources], len(flow)).astype(float, copy=False)
        sent = np.zeros_like(flow)
        np.add.at(sent, self._targets, self._shares[:, None] * flow[self._sources])
        return sent

    def from_upstream(self, known: Floats) -> Floats:
        """What reaches each link from the nearest links upstream where `known` is not NaN."""
        return self.onward(self.steady(np.zeros(len(known)), known))

    def reach(self, links: NDArray[np.intp]) -> Floats:
        """[i, j]: the share of the traffic joining link j that passes `links[i]`."""
        here = np.equal.outer(np.arange(len(self.fed)), links).astype(float)
        reached = here.copy()
        for _ in range(_MOST_LINKS_PASSED):
            here, ahead = np.zeros_like(here), here
            np.add.at(here, self._sources, self._shares[:, None] * ahead[self._targets])
            reached += here
            if here.max(initial=0) < 1e-3:
                break
        return reached.T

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
        flow = np.zeros_like(added)
        for _ in range(_MOST_LINKS_PASSED):
            before, flow = flow, added + entering * self.onward(passing * flow)
            if known is not None:
                flow = np.where(np.isnan(known), flow, known)
            if np.abs(flow - before).max() < 1e-3:
                break
        return flow
