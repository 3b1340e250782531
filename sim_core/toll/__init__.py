"""A toll highway with one booth: the smallest model that needs the pending-event container."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from sim_core.errors import InputError
from sim_core.record import Record

_MOST_VEHICLES = 20_000_000
"""The result takes 32 bytes for each vehicle."""


class Toll(Record):
    """The means of three exponential times, and the length of the run, all in one unit of your choice."""

    arrival: PositiveFloat = 1.0
    """Between two vehicles entering the highway."""
    traversal: PositiveFloat = 50.0
    """From the entrance to the booth."""
    payment: PositiveFloat = 0.9
    duration: PositiveFloat = 1000.0

    @property
    def load(self) -> float:
        """ρ: below 1 the mean queue settles at ρ / (1 − ρ), and above 1 it grows without end."""
        return self.payment / self.arrival


class QueueLength(NamedTuple):
    """A step function: from `time[k]`, `vehicles[k]` are at the booth, the one that is paying included.

    The first point is at time zero and the last at the end of the run.
    """

    time: NDArray[np.float64]
    vehicles: NDArray[np.int64]

    def at(self, times: NDArray[np.float64]) -> NDArray[np.int64]:
        """The queue length at each of these times."""
        return self.vehicles[np.maximum(np.searchsorted(self.time, times, side="right") - 1, 0)]

    def mean(self, since: float = 0.0) -> float:
        """The average over time, from `since` to the end."""
        if since >= self.time[-1]:
            raise InputError(f"the run ends at {self.time[-1]:g}, so it has no mean since {since:g}")
        return float(np.average(self.vehicles[:-1], weights=np.diff(np.maximum(self.time, since))))


def simulate_toll(toll: Toll, seed: int = 0) -> QueueLength:
    """The queue at the booth over time, starting from an empty highway."""
    if toll.duration / toll.arrival > _MOST_VEHICLES:
        raise InputError(
            f"the toll would see {toll.duration / toll.arrival:.3g} vehicles, and {_MOST_VEHICLES:,} is the "
            "most; shorten the duration or lengthen the time between arrivals"
        )
    # Imported here, so that reading a scenario does not load Numba.
    from sim_core.kernels.jit import streams
    from sim_core.toll._kernel import run

    return QueueLength(*run(toll.arrival, toll.traversal, toll.payment, toll.duration, streams(3, seed)))
