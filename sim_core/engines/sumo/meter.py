"""Turns SUMO's running totals for each edge into a tally for each road, with no work per step."""

import libsumo
import numpy as np

from sim_core.engines.base import Floats
from sim_core.engines.sumo.plan import OURS, Road

# A restored run sums from another origin, so its totals differ in their last bits.
_DECIMALS = 3


class Meter:
    def __init__(self, roads: list[Road]) -> None:
        self._edges = [edge for road in roads for edge in road.edges]
        column = {edge: i for i, edge in enumerate(libsumo.meandata.getIDs(OURS))}
        self._columns = np.array([column[edge] for edge in self._edges])
        self._length_km = np.array([libsumo.lane.getLength(f"{edge}_0") for edge in self._edges]) / 1000
        counts = np.array([len(road.edges) for road in roads])
        self._last = counts.cumsum() - 1
        self._first = self._last - counts + 1
        self._simulated = np.array([not road.leaving for road in roads])

    def totals(self, elapsed_s: float) -> Floats:
        """The first five fields of a `Tally`, since SUMO was loaded `elapsed_s` ago."""
        entered = self._read("entered") + self._read("departed")
        left = self._read("left") + self._read("arrived")
        # Density follows vehicles' fronts, as distance does. `sampledSeconds` always reads 0 through libsumo.
        seconds = self._read("density") * self._length_km * elapsed_s
        spent = np.add.reduceat([seconds, self._read("distance"), self._read("waitingTime")], self._first, axis=1)
        return np.vstack([entered[self._first], left[self._last], spent])

    def tally(self, change: Floats, waiting: Floats) -> Floats:
        """All the fields of a `Tally`, given the change in `totals`."""
        vehicles = np.array([libsumo.edge.getLastStepVehicleNumber(edge) for edge in self._edges])
        tally = np.vstack([change.round(_DECIMALS).clip(0), np.add.reduceat(vehicles, self._first), waiting])
        tally[4] = np.minimum(tally[4], tally[2])  # SUMO also counts a wait on the edge under a vehicle's tail.
        tally[1:6] *= self._simulated
        return tally

    def _read(self, attribute: str) -> Floats:
        values: Floats = np.array(libsumo.meandata.getAttributeValues(OURS, attribute))[self._columns]
        return np.nan_to_num(values, nan=0, posinf=0)
