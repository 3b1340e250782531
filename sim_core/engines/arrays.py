"""What engines share when their whole state is NumPy arrays."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.arrivals import AreaArrivals, Schedule
from sim_core.engines.base import Engine, Inputs, Tally

Snapshot = tuple[float, list[NDArray[Any]]]


class ArrayEngine(Engine):
    """A subclass sets `state` to the arrays that its kernel changes in place, and writes `run`."""

    state: Sequence[NDArray[Any]]

    def __init__(self, area: Area, *, seed: int = 0, replications: int = 1, start_s: float = 0.0) -> None:
        super().__init__(area, seed=seed, replications=replications, start_s=start_s)
        self._arrivals = AreaArrivals(area, seed=seed, replications=replications)
        self._tally = self._blank_tally()
        self._first_words: NDArray[np.uint64] | None = None

    @abstractmethod
    def run(self, start_s: int, until_s: int, inputs: Inputs, arrivals: Schedule, tally: Tally) -> None:
        """Simulate [start_s, until_s) and fill in `tally`, which starts as zeros."""

    def advance(self, until_s: float, inputs: Inputs) -> None:
        self._check_advance(until_s, inputs)
        arrivals = self._arrivals.draw(self.time_s, until_s, inputs.inflow_vph)
        self._tally = self._blank_tally()
        self.run(int(self.time_s), int(until_s), inputs, arrivals, self._tally)
        self.time_s = until_s

    def observe(self) -> Tally:
        return self._tally

    def snapshot(self) -> Snapshot:
        """Only the words that differ from the first snapshot are kept, since most roads are as empty as ever."""
        data = b"".join(array.tobytes() for array in (*self.state, *self._arrivals.state))
        words = np.frombuffer(data + bytes(-len(data) % 8), np.uint64)
        if self._first_words is None:
            self._first_words = words
        differs = words != self._first_words
        return self.time_s, [self._first_words, np.packbits(differs), words[differs]]

    def restore(self, snapshot: Snapshot) -> None:
        self.time_s, (first_words, differs, changed) = snapshot
        words, offset = first_words.copy(), 0
        words[np.unpackbits(differs, count=len(words)).view(bool)] = changed
        for array in (*self.state, *self._arrivals.state):
            array[...] = np.ndarray(array.shape, array.dtype, words, offset)
            offset += array.nbytes

    def _blank_tally(self) -> Tally:
        return Tally(*np.zeros((len(Tally._fields), self.replications, len(self.area.links))))
