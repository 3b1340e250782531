"""The estimates that processes have written of one variable, and their composite."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import compress, repeat

import numpy as np

from stm_server.memory.packed import Series, Times
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.protocol.arrays import Floats
from stm_server.protocol.peers import WRITER

NOTHING = Series()


@dataclass(slots=True)
class Estimates:
    by_writer: dict[str, Series] = field(default_factory=dict)
    # The composite is worked out on demand, since most variables are never read.
    _composite: Timeline[Reading] | None = None
    _method: str = ""
    _dirty_from: float = -math.inf
    _dirty_to: float = math.inf

    def copy(self) -> "Estimates":
        return Estimates(dict(self.by_writer))

    def splice(self, writer: str, start: float, end: float, edges: Times = (), data: bytes = b"") -> None:
        """Replace the writer's estimates in [start, end) with those in `data`, which lie between `edges`."""
        self._set(writer, self.by_writer.get(writer, NOTHING).spliced(start, end, edges, data))
        if start < self._dirty_from:
            self._dirty_from = start
        if end > self._dirty_to:
            self._dirty_to = end

    def forget(self, before: float) -> None:
        for writer, line in list(self.by_writer.items()):
            self._set(writer, line.without_past(before))
        if self._composite:
            self._composite.forget(before)

    def composite(self, method: str, asker: tuple[str, ...] = (), until: float = math.inf) -> Timeline[Reading]:
        """The composite, which is good up to `until`. `asker` seeds the draw of `sample`."""
        if method == "sample":
            return self._combine(method, asker, -math.inf, self._next_edge(until))
        if self._composite is None or method != self._method:
            self._composite, self._method = Timeline(), method
            self._dirty_from, self._dirty_to = -math.inf, math.inf
        if self._dirty_from < min(until, self._dirty_to):
            start, end = self._dirty_from, min(self._next_edge(until), self._dirty_to)
            fresh = self._combine(method, asker, start, end)
            self._composite.splice(start, end, fresh.starts, fresh.ends, fresh.items)
            self._dirty_from, self._dirty_to = (end, self._dirty_to) if end < self._dirty_to else (math.inf, -math.inf)
        return self._composite

    def _set(self, writer: str, line: Series) -> None:
        if line.starts:
            self.by_writer[writer] = line
        else:
            self.by_writer.pop(writer, None)

    def _next_edge(self, time: float) -> float:
        """Where an estimate next ends. Cutting the composite anywhere else would let a read change its pieces."""
        ends = (line.ends for line in self.by_writer.values() if time <= line.ends[-1])
        return min((own[bisect_left(own, time)] for own in ends), default=math.inf)

    def _combine(self, method: str, asker: tuple[str, ...], start: float, end: float) -> Timeline[Reading]:
        # In the order of the writers' names, so that sums do not depend on who wrote first.
        lines = {writer: own for writer, line in sorted(self.by_writer.items()) if (own := line.clipped(start, end))}
        if not lines:
            return Timeline()
        starts, ends, table = _aligned(list(lines.values()))
        if len(self.by_writer) == 1 and not min(lines).startswith(WRITER):
            fields = zip(table[0, :, 0].tolist(), repeat("composite"), table[0, :, 1].tolist(), repeat(1.0))
        else:
            values, spreads, writers = _blend(method, asker, list(lines), table).tolist()
            fields = zip(values, repeat("composite"), spreads, writers)
        return Timeline(starts, ends, list(map(tuple.__new__, repeat(Reading), fields)))  # A third of `Reading`'s cost.


def _aligned(lines: list[Series]) -> tuple[list[float], list[float], Floats]:
    """The lines cut at each other's edges: starts, ends and [line, piece, field], with zeros where one has a gap."""
    first = lines[0]
    if all(line.starts == first.starts and line.ends == first.ends for line in lines):
        return list(first.starts), list(first.ends), _table(*lines)
    edges = np.array(sorted({edge for line in lines for edge in (*line.starts, *line.ends)}))
    table = np.zeros((len(lines), len(edges) - 1, 4))
    for row, line in zip(table, lines, strict=True):
        pieces = np.searchsorted(line.starts, edges[:-1], "right") - 1
        covered = (pieces >= 0) & (edges[:-1] < np.take(line.ends, pieces))
        row[covered] = _table(line)[0, pieces[covered]]
    used = table[..., 2].any(axis=0)
    return edges[:-1][used].tolist(), edges[1:][used].tolist(), table[:, used]


def _table(*lines: Series) -> Floats:
    return np.frombuffer(b"".join([line.data for line in lines]), "<f8").reshape(len(lines), -1, 4)


def _blend(method: str, asker: tuple[str, ...], writers: list[str], table: Floats) -> Floats:
    """[value, spread or number of writers, piece]."""
    values, spreads, weights, _ = table.transpose(2, 0, 1)
    many = present = np.sign(weights)
    if method == "mean" and any(linked := [writer.startswith(WRITER) for writer in writers]):
        many = np.where(np.c_[linked], weights, present)  # A linked memory stands for as many as its weight says.
    if method == "median":
        count = np.count_nonzero(present, axis=0)
        middle = np.array([(count - 1) // 2, count // 2])
        value = np.take_along_axis(np.sort(np.where(present, values, np.inf), axis=0), middle, 0).mean(axis=0)
    elif method == "sample":
        drawn = [writers.index(_draw(asker, list(compress(writers, piece)))) for piece in present.T]
        value = values[drawn, range(len(drawn))]
    else:
        shares = weights if method == "weighted_mean" else many
        value = _total(values * shares) / _total(shares)
    number = _total(many)
    return np.array([value, np.sqrt(_total(many * (spreads**2 + (values - value) ** 2)) / number), number])


def _total(rows: Floats) -> Floats:
    """Row by row. NumPy's own sum rounds differently for a single column, so a read would change the composite."""
    return np.add.accumulate(rows)[-1]  # type: ignore[no-any-return]


def _draw(asker: tuple[str, ...], writers: list[str]) -> str:
    """It depends on the set of writers alone, or every re-evaluation would look like a change."""
    digest = blake2b(repr((asker, *writers)).encode(), digest_size=8).digest()
    return writers[int.from_bytes(digest) % len(writers)]
