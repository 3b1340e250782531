"""The SAN traffic model behind the engine interface."""

from collections.abc import Sequence

import numpy as np

from sim_core.area import Area
from sim_core.arrivals import Schedule
from sim_core.engines.arrays import ArrayEngine
from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.engines.san.fleet import VehicleType
from sim_core.engines.san.kernel import simulate
from sim_core.engines.san.layout import lay_out
from sim_core.engines.san.placement import place
from sim_core.engines.san.state import empty_traffic, work_space
from sim_core.errors import InputError

_CARS = (VehicleType(),)


class SanEngine(ArrayEngine):
    """A mesoscopic engine: road sections that count their vehicles, driven by one Poisson clock."""

    def __init__(
        self,
        area: Area,
        *,
        seed: int = 0,
        replications: int = 1,
        start_s: float = 0.0,
        fleet: Sequence[VehicleType] = _CARS,
    ) -> None:
        super().__init__(area, seed=seed, replications=replications, start_s=start_s)
        self._roads = lay_out(area, fleet)
        self._scratch = work_space(self._roads)
        self._traffic = empty_traffic(self._roads, seed, replications)
        # Copying records field by field is slow, so snapshots see their bytes.
        self.state = [array.view(np.uint8) for array in self._traffic]
        self.iterations = 0
        """How many iterations the last `advance` took, in all replications."""

    @property
    def sections(self) -> int:
        return len(self._roads.sections)

    @property
    def clock_hz(self) -> float:
        """The mean number of iterations in a simulated second of one replication."""
        return float(self._roads.blocks["clock_hz"].sum())

    @property
    def model_bytes(self) -> int:
        """The size of the arrays that the kernel works on: roads, state, work space and tally."""
        groups = self._roads, self._traffic, self._scratch, self._tally, self._arrivals.state
        return sum(array.nbytes for group in groups for array in group)

    def run(self, start_s: int, until_s: int, inputs: Inputs, arrivals: Schedule, tally: Tally) -> None:
        inputs = Inputs(*map(self._per_link, inputs, Inputs._fields))
        self.iterations = simulate(self._roads, self._traffic, self._scratch, inputs, arrivals, tally, start_s, until_s)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        wanted = self._per_link(vehicles, "vehicles"), self._per_link(speed_kmh, "speed_kmh")
        inputs = Inputs(*np.zeros((len(Inputs._fields), len(self.area.links))))
        place(self._roads, self._traffic, self._scratch, inputs, self._blank_tally(), *wanted)

    def _per_link(self, values: Floats, name: str) -> Floats:
        """Kernels check no bounds, and would be compiled again for each new type of array."""
        values = np.ascontiguousarray(values, np.float64)
        if values.shape != (len(self.area.links),):
            raise InputError(f"{name} needs one value for each of the area's {len(self.area.links)} links")
        return values
