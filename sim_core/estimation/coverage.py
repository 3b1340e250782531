"""Where the counts say little, and where one more would say most."""

import numpy as np
from scipy import sparse

from sim_core.estimation.demand import Estimate
from sim_core.estimation.roads import Floats

INFORMED_SHARE = 0.25
"""No count informs a link if less of its traffic than this passes one."""

_CANDIDATES = 400
_END_SPREAD = 0.5
"""How far the trips from one link, or to one, may be from their estimate, as a share of it."""


def seen_share(estimate: Estimate) -> Floats:
    """For each link, the share of its traffic that is counted somewhere on its way."""
    trips, links = estimate.trips, estimate.trips.passes[: estimate.roads.size]
    seen = trips.passes[estimate.counted].sum(axis=0) > 0
    share: Floats = (links @ (trips.usual_vph * seen)) / np.maximum(links @ trips.usual_vph, 1e-300)
    return share


def best_additions(estimate: Estimate, count: int = 5) -> dict[str, float]:
    """Links for the next detectors in turn, each with the share that it removes of the uncertainty left.

    That is the expected square of GEH, summed over all links. It comes from a Gaussian model in which each
    origin and each destination may be busier than estimated, and each trip's flow varies like a count.
    """
    roads, trips = estimate.roads, estimate.trips
    each, shape = np.arange(len(trips.origins)), (len(trips.origins), roads.size)
    ends = [
        sparse.csr_array((_END_SPREAD * trips.usual_vph, (each, e)), shape) for e in (trips.origins, trips.destinations)
    ]
    causes = trips.passes[[*range(roads.size), *estimate.counted]] @ sparse.hstack(
        [*ends, sparse.diags_array(np.sqrt(trips.usual_vph))], format="csr"
    )
    links, counted = causes[: roads.size], causes[roads.size :]
    weight = 1 / (trips.passes[: roads.size] @ trips.usual_vph + 1)
    noise = trips.passes[estimate.counted] @ trips.usual_vph + 1
    factor = np.linalg.cholesky((counted @ counted.T).toarray() + np.diag(noise))
    explained = np.linalg.solve(factor, (counted @ links.T).toarray())
    variance = np.maximum(links.power(2).sum(axis=1) - (explained**2).sum(axis=0), 0)
    free = np.setdiff1d(np.arange(roads.size), estimate.counted)
    candidates = free[np.argsort(-(variance * weight)[free])[:_CANDIDATES]]
    covariance = (links[candidates] @ links.T).toarray() - explained[:, candidates].T @ explained
    uncertainty, chosen = max(variance @ weight, 1e-9), dict[str, float]()
    for _ in range(min(count, len(candidates))):
        spread = covariance[np.arange(len(candidates)), candidates].clip(0) + 1 / weight[candidates]
        gain = covariance**2 @ weight / spread
        best = int(gain.argmax())
        chosen[roads.network.links[candidates[best]].id] = float(gain[best] / uncertainty)
        covariance -= np.outer(covariance[:, candidates[best]], covariance[best]) / spread[best]
        covariance[best] = 0
    return chosen
