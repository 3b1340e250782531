"""Measurements as a table of interval means."""

import math
from collections.abc import Iterable

from stm_server.protocol.calls import GetPast


class Tabulation:
    """Each interval's mean is over the time that was measured, if that is at least half of it."""

    def __init__(self, call: GetPast) -> None:
        self._call, self._wanted = call, set(call.variables)
        self._sums: dict[str, tuple[list[float], list[float]]] = {}

    def add(self, variable: str, pieces: Iterable[tuple[float, float, float]]) -> None:
        """Pieces are start, end and value, or rate per hour."""
        if variable not in self._wanted:
            return
        origin, step, steps = self._call.start, self._call.step, self._call.steps
        if variable not in self._sums:
            self._sums[variable] = [0.0] * steps, [0.0] * steps
        totals, seconds = self._sums[variable]
        for start, end, value in pieces:
            for i in range(max(math.floor((start - origin) / step), 0), min(math.ceil((end - origin) / step), steps)):
                overlap = min(end, origin + (i + 1) * step) - max(start, origin + i * step)
                totals[i] += value * overlap
                seconds[i] += overlap

    def means(self) -> dict[str, list[float | None]]:
        half = self._call.step / 2
        return {
            name: [total / time if time >= half else None for total, time in zip(*sums, strict=True)]
            for name, sums in self._sums.items()
            if any(sums[1])
        }
