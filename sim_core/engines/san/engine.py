"""The SAN traffic model behind the engine interface."""

from collections.abc import Sequence

import numpy as np

from sim_core.area import Area
from sim_core.arrivals import Schedule
from sim_core.engines.base import Controls, Floats, Inputs, Tally
from sim_core.engines.san.fleet import VehicleType
from sim_core.engines.san.kernel import simulate
from sim_core.engines.san.layout import Layout
from sim_core.engines.san.placement import place
from sim_core.engines.san.state import empty_traffic, work_space
from sim_core.engines.settings import ControlledEngine, Settings
from sim_core.engines.windows import dark
from sim_core.errors import InputError

_CARS = (VehicleType(),)


class SanEngine(ControlledEngine):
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
        self._layout = Layout(area, self._movements, self._usual, fleet)
        self._roads = self._layout.roads
        self._scratch = work_space(self._roads)
        self._traffic = empty_traffic(self._roads, seed, replications)
        self._shown = dark(self._usual.signals, self._traffic.lanes.shape[1], replications)
        # Copying records field by field is slow, so snapshots see their bytes.
        self.state = [array.view(np.uint8) for array in (*self._traffic, *self._shown)]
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
        groups = self._roads, self._traffic, self._shown, self._scratch, self._tally, self._arrivals.state
        return _bytes(groups)

    def follow(self, settings: Settings) -> None:
        self._layout.follow(settings)
        self._roads = self._layout.roads

    def run(self, start_s: int, until_s: int, inputs: Inputs, arrivals: Schedule, tally: Tally) -> None:
        inputs = Inputs(*map(self._per_link, inputs, Inputs._fields))
        model = self._roads, self._traffic, self._shown, self._scratch
        self.iterations = simulate(*model, inputs, arrivals, tally, start_s, until_s)

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        wanted = self._per_link(vehicles, "vehicles"), self._per_link(speed_kmh, "speed_kmh")
        inputs = Inputs(*np.zeros((len(Inputs._fields), len(self.area.links))))
        self._obey(Controls())
        place(self._roads, self._traffic, self._shown, self._scratch, inputs, self._blank_tally(), *wanted)

    def _per_link(self, values: Floats, name: str) -> Floats:
        """Kernels check no bounds, and would be compiled again for each new type of array."""
        values = np.ascontiguousarray(values, np.float64)
        if values.shape != (len(self.area.links),):
            raise InputError(f"{name} needs one value for each of the area's {len(self.area.links)} links")
        return values


def _bytes(arrays: object) -> int:
    return sum(map(_bytes, arrays)) if isinstance(arrays, tuple) else getattr(arrays, "nbytes", 0)
