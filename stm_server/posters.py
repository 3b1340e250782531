"""Who posted each measurement."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import itemgetter

from stm_server.memory.world import KEPT


@dataclass(slots=True)
class Posters:
    runs: list[tuple[int, str | None]] = field(default_factory=list)
    """Ids are given out in order, so each run holds its first id and its caller. None is an admin, or forgotten."""

    def of(self, measurement: int) -> str | None:
        run = self._run(measurement)
        return self.runs[run][1] if run >= 0 else None

    def add(self, first: int, caller: str | None, in_memory: Iterable[int]) -> None:
        """The measurements from this id on are the caller's."""
        if caller != self.of(first):
            self.runs.append((first, caller))
            if len(self.runs) % KEPT == 0:
                self._forget(in_memory)

    def _run(self, measurement: int) -> int:
        return bisect_right(self.runs, measurement, key=itemgetter(0)) - 1

    def _forget(self, in_memory: Iterable[int]) -> None:
        """All but the latest runs, and those of which something is still in memory."""
        needed = {*map(self._run, in_memory), *range(len(self.runs))[-KEPT // 2 :]}
        self.runs = [
            (first, caller if run in needed else None)
            for run, (first, caller) in enumerate(self.runs)
            if run in needed or run - 1 in needed
        ]
