"""The estimates that processes have written of one variable, and their composite."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from statistics import median

from stm_server.memory.packed import Estimate, Packed
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline


@dataclass(slots=True)
class Estimates:
    by_writer: dict[str, Timeline[Estimate]] = field(default_factory=dict)
    # The composite is worked out on demand, since most variables are never read.
    _composite: Timeline[Reading] | None = None
    _method: str = ""
    _dirty_from: float = -math.inf
    _dirty_to: float = math.inf

    def copy(self) -> "Estimates":
        return Estimates({writer: line.copy() for writer, line in self.by_writer.items()})

    def splice(
        self,
        writer: str,
        start: float,
        end: float,
        edges: Sequence[float] = (),
        items: Iterable[Estimate] = (),
    ) -> None:
        """Replace the writer's estimates in [start, end) with `items`, which lie between `edges`."""
        line = self.by_writer.get(writer)
        if line is None:
            line = self.by_writer[writer] = Timeline([], [], Packed.of())
        line.splice(start, end, edges[:-1], edges[1:], items)
        if not line.starts:
            del self.by_writer[writer]
        if start < self._dirty_from:
            self._dirty_from = start
        if end > self._dirty_to:
            self._dirty_to = end

    def forget(self, before: float) -> None:
        for writer, line in list(self.by_writer.items()):
            line.forget(before)
            if not line:
                del self.by_writer[writer]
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

    def _next_edge(self, time: float) -> float:
        """Where an estimate next ends. Cutting the composite anywhere else would let a read change its pieces."""
        ends = (line.ends for line in self.by_writer.values() if time <= line.ends[-1])
        return min((own[bisect_left(own, time)] for own in ends), default=math.inf)

    def _combine(self, method: str, asker: tuple[str, ...], start: float, end: float) -> Timeline[Reading]:
        if len(self.by_writer) == 1:
            (line,) = self.by_writer.values()
            own = line.within(start, end)
            readings = [Reading(value, "composite", spread) for _, _, (value, spread, _, _) in own]
            return Timeline([piece[0] for piece in own], [piece[1] for piece in own], readings)
        # In the order of the writers' names, so that sums do not depend on who wrote first.
        pieces = [
            (writer, *piece) for writer, line in sorted(self.by_writer.items()) for piece in line.within(start, end)
        ]
        edges = sorted({piece[1] for piece in pieces} | {piece[2] for piece in pieces})
        slots: list[dict[str, Estimate]] = [{} for _ in edges]
        for writer, a, b, estimate in pieces:
            for slot in slots[bisect_left(edges, a) : bisect_left(edges, b)]:
                slot[writer] = estimate
        used = [i for i, slot in enumerate(slots) if slot]
        readings = [_blend(method, asker, slots[i]) for i in used]
        return Timeline([edges[i] for i in used], [edges[i + 1] for i in used], readings)


def _blend(method: str, asker: tuple[str, ...], estimates: dict[str, Estimate]) -> Reading:
    values, spreads, weights, _ = zip(*estimates.values(), strict=True)
    if method == "weighted_mean":
        value = sum(v * w for v, w in zip(values, weights, strict=True)) / sum(weights)
    elif method == "median":
        value = median(values)
    elif method == "sample":
        # The draw depends on the set of writers alone, or every re-evaluation would look like a change.
        digest = blake2b(repr((asker, *estimates)).encode(), digest_size=8).digest()
        value = values[int.from_bytes(digest) % len(values)]
    else:
        value = sum(values) / len(values)
    spread = math.hypot(*spreads, *(v - value for v in values)) / math.sqrt(len(values))
    return Reading(value, "composite", spread)
