"""Runs an engine while noting where its vehicles are in each second."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from sim_core.controller import total
from sim_core.engines.base import Engine, Tally
from sim_core.engines.positions import Positions
from sim_core.errors import InputError

Advance = Callable[[float], Tally]
"""Takes an engine up to a time, under whatever inputs it is to have."""

_AHEAD_S = 16
"""Enough seconds to share the cost of a call, and few enough for their positions to stay in the cache."""


@runtime_checkable
class _Recorder(Protocol):
    """An engine that notes positions as it runs. A call for each second would cost as much as the traffic does."""

    recorded: list[Positions] | None


class Watch:
    def __init__(self, engine: Engine, name: str, advance: Advance) -> None:
        """Refuses an engine that has no positions."""
        self._engine, self._name, self._advance = engine, name, advance
        self._ahead = {int(engine.time_s): self._positions()}

    def advance(self, until_s: float) -> tuple[Tally, dict[int, Positions]]:
        """What happened, and the positions at the end of each second."""
        engine, seconds = self._engine, range(int(self._engine.time_s) + 1, int(until_s) + 1)
        if isinstance(engine, _Recorder):
            engine.recorded = frames = []
            tally, engine.recorded = self._advance(until_s), None
        else:
            steps = [(self._advance(second), self._positions()) for second in seconds]
            tally, frames = total([tally for tally, _ in steps]), [frame for _, frame in steps]
        self._ahead = dict(zip(seconds, frames, strict=True))
        return tally, self._ahead

    def at(self, time_s: int) -> Positions:
        """For a caller whose times only rise, and who does not mind that the engine runs a little ahead."""
        if time_s not in self._ahead:
            if self._engine.time_s < time_s - 1:
                self._advance(time_s - 1)
            self.advance(time_s + _AHEAD_S - 1)
        return self._ahead[time_s]

    def _positions(self) -> Positions:
        """Checked, since kernels test no bounds and the engine may be anybody's."""
        found, who = self._engine.positions(), f"radio: the engine {self._name!r}"
        if found is None:
            raise InputError(f"{who} gives no positions of its vehicles. Use micro, ca or sumo")
        vehicle, link, along_m = found
        vehicle, link, along_m = np.array(vehicle, np.uint64), np.array(link, np.int64), np.array(along_m, np.float64)
        if not vehicle.shape == link.shape == along_m.shape == (link.size,):
            raise InputError(f"{who} must give its positions as three flat arrays of one length")
        if link.size and link.view(np.uint64).max() >= len(self._engine.area.links):
            raise InputError(f"{who} puts a vehicle on a link that its area does not have")
        return Positions(vehicle, link, along_m)
