"""Changes the flows of trips as little as possible, so that they meet the counts."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sim_core.estimation.roads import Floats
from sim_core.estimation.trips import Matrix

TRUST = 100.0
"""A count is missed by 1% for each factor of e by which meeting it changes its trips."""
_MOST_STEPS = 60
_CLOSE_GEH = 0.05


def geh(model_vph: Floats, count_vph: Floats) -> Floats:
    """The engineer's measure of a miss between hourly flows. Under 5 is a good fit."""
    statistic: Floats = np.abs(model_vph - count_vph) * np.sqrt(2 / np.maximum(model_vph + count_vph, 1e-9))
    return statistic


def fit(passes: Matrix, prior_vph: Floats, count_vph: Floats, trust: Floats | float = TRUST) -> Floats:
    """The flow of each trip. `passes` is [count, trip], and a count that is NaN is left out.

    The prior is first scaled to the level of the counts. Then the flows minimise their relative entropy to it,
    plus the squared misses of the counts, each over its count. So no flow is negative, and vehicles are conserved.
    """
    known = ~np.isnan(count_vph)
    passes, count_vph, slack = passes[known], count_vph[known], ((count_vph + 1) / trust)[known]
    flow_vph = prior_vph * max(count_vph.sum(), 1e-3) / max((passes @ prior_vph).sum(), 1e-9)
    seen = np.flatnonzero(passes.sum(axis=0))
    flow_vph[seen] = _solve(passes[:, seen], flow_vph[seen], count_vph, slack)
    return flow_vph


def _solve(passes: Matrix, prior_vph: Floats, count_vph: Floats, slack: Floats) -> Floats:
    """Newton's method on the dual, in which each count multiplies its trips by the exponential of its `pull`."""
    by_trip = passes.T.tocsr()

    def flows(pull: Floats) -> tuple[Floats, float]:
        flow_vph = prior_vph * np.exp(np.minimum(by_trip @ pull, 50))
        return flow_vph, flow_vph.sum() - count_vph @ pull + slack @ pull**2 / 2

    pull = np.zeros(len(count_vph))
    flow_vph, cost = flows(pull)
    for _ in range(_MOST_STEPS):
        model_vph = passes @ flow_vph
        gradient = model_vph - count_vph + slack * pull
        if (np.abs(gradient) <= _CLOSE_GEH * np.sqrt(count_vph + 1)).all():
            break
        step = _newton_step(passes, by_trip, flow_vph, slack, gradient)
        step *= min(1, 5 / np.abs(by_trip @ step).max())
        while (tried := flows(pull + step))[1] > cost and np.abs(step).max() > 1e-9:
            step /= 2
        pull += step
        flow_vph, cost = tried
    return flow_vph


def _newton_step(passes: Matrix, by_trip: Matrix, flow_vph: Floats, slack: Floats, gradient: Floats) -> Floats:
    shape, diagonal = (len(slack),) * 2, passes @ flow_vph + slack
    hessian = LinearOperator(shape, lambda v: passes @ (flow_vph * (by_trip @ v)) + slack * v, dtype=float)
    step: Floats = cg(hessian, -gradient, rtol=0.02, M=LinearOperator(shape, lambda v: v / diagonal, dtype=float))[0]
    return step
