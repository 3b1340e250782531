"""Draws that kernels need beyond uniform and exponential ones."""

import math

from sim_core.kernels.jit import Streams, exponential, uniform
from sim_core.kernels.machine import helper


@helper
def poisson(state: Streams, stream: int, mean: float) -> int:
    """An exact Poisson draw, in a time that does not grow with the mean."""
    if mean < 10:
        count, elapsed = 0, exponential(state, stream)
        while elapsed < mean:
            count += 1
            elapsed += exponential(state, stream)
        return count
    # Hörmann's transformed rejection with squeeze (PTRS), with his constants.
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(state, stream) - 0.5, uniform(state, stream)
        edge = 0.5 - abs(u)
        proposal = (2 * a / edge + b) * u + mean + 0.43
        if proposal < 0 or (edge < 0.013 and v > edge):
            continue
        count = int(proposal)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
        if math.log(height) <= count * math.log(mean) - mean - math.lgamma(count + 1):
            return count
