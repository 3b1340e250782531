"""How a network's demand spreads over roads that were empty, if nothing but travel time holds it back."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sim_core.engines.base import Floats
from sim_core.flows import Flows
from sim_core.network import Link, Network

_STEP_S = 2.0
_PERIOD_S = 300.0
_SETTLED = 0.02
"""A flow within this share of where it is heading has arrived."""


def fill(network: Network, opens_s: float, until_s: float) -> tuple[Floats, Floats]:
    """The starts of periods from time 0, and [link, period] the mean flows, if the roads are empty at `opens_s`.

    Where trips are short these are the steady flows. In a large network they may take hours to get there.
    """
    flows, index = Flows(network.links, network.turns), {link: i for i, link in enumerate(network.link)}
    changes = [time for entry in network.entries for time, _ in entry.flow_vph]
    edges = np.unique(np.clip([opens_s, *np.arange(0, until_s, _PERIOD_S), *changes, until_s], opens_s, until_s))
    passage_s = np.array([_passage_s(network, link) for link in network.links])
    vehicles, added_vph, steady_vph = np.zeros((3, len(index)))
    means = []
    for start_s, end_s in pairwise(edges.tolist()):
        before_vph, added_vph = added_vph, np.zeros(len(index))
        added_vph[[index[entry.link] for entry in network.entries]] = [e.rate_vph(start_s) for e in network.entries]
        if (added_vph != before_vph).any():
            steady_vph = flows.steady(added_vph)
        mean_vph = steady_vph
        if not _settled(vehicles * 3600 / passage_s, steady_vph).all():
            vehicles, mean_vph = _run(flows, vehicles, added_vph, passage_s, end_s - start_s)
        means.append(np.where(_settled(mean_vph, steady_vph), steady_vph, mean_vph))
    shown = edges[:-1] >= 0
    return edges[:-1][shown], np.array(means)[shown].T


def _passage_s(network: Network, link: Link) -> float:
    """A signal that is green half the time adds Webster's uniform delay, an eighth of its cycle."""
    signal = network.node[link.target].signal
    return max(3.6 * link.length_m / link.speed_kmh + (signal.cycle_s / 8 if signal else 0.0), _STEP_S)


def _settled(flow_vph: Floats, steady_vph: Floats) -> NDArray[np.bool_]:
    settled: NDArray[np.bool_] = np.abs(flow_vph - steady_vph) <= _SETTLED * steady_vph + 0.01
    return settled


def _run(flows: Flows, vehicles: Floats, added_vph: Floats, passage_s: Floats, seconds: float) -> tuple[Floats, Floats]:
    """Each link is a reservoir that drains in its passage time. Returns their contents, and the mean inflows."""
    steps, entered_vph = math.ceil(seconds / _STEP_S), np.zeros(len(vehicles))
    for _ in range(steps):
        leaving_vph = vehicles * 3600 / passage_s
        entering_vph = added_vph + flows.onward(leaving_vph)
        vehicles = vehicles + (entering_vph - leaving_vph) * (seconds / steps / 3600)
        entered_vph += entering_vph
    return vehicles, entered_vph / steps
