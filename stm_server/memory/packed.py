"""One writer's estimates of one variable, as plain bytes. A world holds millions."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import starmap
from struct import Struct

import numpy as np

from stm_server.memory.timeline import Pieces, Timeline
from stm_server.protocol.arrays import Floats

Estimate = tuple[float, float, float, float]
"""Value, spread, weight, and the id of the write, or 0."""
Times = tuple[float, ...]

ROW = Struct("<dddd")


def pack(estimates: Iterable[Estimate]) -> bytes:
    return b"".join(starmap(ROW.pack, estimates))


def pack_rows(values: Floats, spreads: Floats, weight: float) -> list[bytes]:
    """Each row of two [variable, step] tables."""
    table = np.zeros((*values.shape, 4), "<f8")
    table[..., 0], table[..., 1], table[..., 2] = values, spreads, weight
    return [row.tobytes() for row in table]


@dataclass(slots=True)
class Series(Pieces[Estimate]):
    """It is never changed. So a rollback need not copy it, and all the variables of a writer share their times."""

    starts: Times = ()
    ends: Times = ()
    data: bytes = b""

    def overlapping(self, start: float = -math.inf, end: float = math.inf) -> Iterator[tuple[float, float, Estimate]]:
        first, last = self.span(start, end)
        items = ROW.iter_unpack(self.data[first * ROW.size : last * ROW.size])
        return zip(self.starts[first:last], self.ends[first:last], items, strict=True)

    def spliced(self, start: float, end: float, edges: Times = (), data: bytes = b"") -> "Series":
        """With [start, end) replaced by the estimates in `data`, which lie between `edges`."""
        starts, ends, before, after = _spliced(self.starts, self.ends, start, end, edges)
        return Series(starts, ends, self.data[:before] + data + self.data[after:])

    def clipped(self, start: float, end: float) -> "Series":
        line = self.spliced(-math.inf, start) if self and self.starts[0] < start else self
        return line.spliced(end, math.inf) if line and line.ends[-1] > end else line

    def without_past(self, before: float) -> "Series":
        """Without the pieces that are over by then."""
        over = bisect_right(self.ends, before)
        return self.spliced(-math.inf, self.ends[over - 1]) if over else self


@lru_cache(256)
def _spliced(starts: Times, ends: Times, start: float, end: float, edges: Times) -> tuple[Times, Times, int, int]:
    """The new times, and the bytes of the old estimates that go before the new ones, and from which they go after."""
    line = Timeline(list(starts), list(ends), [None] * len(starts))
    line.splice(start, end, edges[:-1], edges[1:], [None] * len(edges[1:]))
    return (
        tuple(line.starts),
        tuple(line.ends),
        bisect_left(starts, start) * ROW.size,
        bisect_right(ends, end) * ROW.size,
    )
