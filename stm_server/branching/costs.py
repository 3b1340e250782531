"""Adds up the costs of processes whose places overlap, and says how sure the difference is."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from stm_server.protocol.branches import FinishTask, Total

_LEVEL = 0.9


def add_up(answers: Sequence[FinishTask]) -> tuple[dict[str, Total], dict[str, dict[str, tuple[float, float]]]]:
    """Each cost's total, and its base and changed value at the places where they differ."""
    totals, places = {}, {}
    for cost in sorted({cost for answer in answers for cost in answer.costs}):
        parts = sorted((answer for answer in answers if cost in answer.costs), key=lambda answer: answer.process)
        weights: Counter[str] = Counter()
        for answer in parts:
            weights.update(answer.places)
        sums: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        samples = []
        for answer in parts:
            shares = np.array([weight and weight / weights[place] for place, weight in answer.places.items()])
            changes = np.array(answer.costs[cost].changes or [[0.0] * len(shares)]) * shares
            columns = answer.places, (shares * answer.costs[cost].base).tolist(), changes.mean(axis=0).tolist()
            for place, base, change in zip(*columns, strict=True):
                sums[place][0] += base
                sums[place][1] += change
            if changes.any():
                samples.append(changes.sum(axis=1).tolist())
        base, change = (math.fsum(pair[i] for pair in sums.values()) for i in (0, 1))
        margin = _margin(samples)
        low, high = (None, None) if margin is None else (change - margin, change + margin)
        totals[cost] = Total(base=base, changed=base + change, change=change, low=low, high=high)
        places[cost] = {place: (base, base + change) for place, (base, change) in sums.items() if change}
    return totals, places


def _margin(samples: list[list[float]]) -> float | None:
    """Half the confidence interval of a sum of independent means, with Satterthwaite's degrees of freedom."""
    if any(len(sample) < 2 for sample in samples):
        return None
    variances = [float(np.var(sample, ddof=1)) / len(sample) for sample in samples]
    if not sum(variances):
        return 0.0
    # SciPy takes long to import, and a server that is asked no what-ifs does without it.
    from scipy.special import stdtrit

    shares = [variance / sum(variances) for variance in variances]
    freedom = 1 / sum(share**2 / (len(sample) - 1) for share, sample in zip(shares, samples, strict=True))
    return float(stdtrit(freedom, (1 + _LEVEL) / 2)) * math.sqrt(sum(variances))
