"""Where an engine's vehicles are. Not every engine can tell."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray


class Positions(NamedTuple):
    """One element for each vehicle on the roads, in any order that is the same from run to run."""

    vehicle: NDArray[np.uint64]
    """A number that stays with it for its whole trip, and that no other vehicle has."""
    link: NDArray[np.int64]
    """Its place in `Area.links`."""
    along_m: NDArray[np.float64]
    """From the start of that link. One who is in the junction before it is at 0."""

    @classmethod
    def blank(cls, vehicles: int) -> Self:
        return cls(np.empty(vehicles, np.uint64), np.empty(vehicles, np.int64), np.empty(vehicles))
