"""Draws the times at which vehicles arrive from outside the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.jit import Streams, exponential, kernel, streams
from sim_core.laws import Law


class Schedule(NamedTuple):
    """Arrival times. Link i's in replication r are `times_s[first[r, i]:first[r, i + 1]]`, in order."""

    first: NDArray[np.int64]
    times_s: NDArray[np.float64]


class Arrivals:
    """One arrival process per link and replication, each with a random stream of its own.

    `state` holds every array that `draw` changes, for the engine's snapshot.
    """

    def __init__(self, laws: Sequence[Law], *, seed: int, replications: int) -> None:
        self._shape = replications, len(laws)
        self.state: tuple[NDArray[np.generic], ...] = (streams(replications * len(laws), seed, 0),)

    def draw(self, start_s: float, until_s: float, rate_vph: NDArray[np.float64]) -> Schedule:
        """The arrivals in [start_s, until_s). Consecutive calls continue the same processes."""
        return Schedule(*_draw(self.state[0], *self._shape, float(start_s), float(until_s), rate_vph))


@kernel
def _draw(
    random: Streams,
    replications: int,
    links: int,
    start_s: float,
    until_s: float,
    rate_vph: NDArray[np.float64],
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    first = np.zeros((replications, links + 1), np.int64)
    times = [0.0][:0]
    for r in range(replications):
        first[r, 0] = len(times)
        for i in range(links):
            time = start_s
            while rate_vph[i] > 0:
                time += exponential(random, r * links + i) * 3600 / rate_vph[i]
                if time >= until_s:
                    break
                times.append(time)
            first[r, i + 1] = len(times)
    return first, np.array(times)
