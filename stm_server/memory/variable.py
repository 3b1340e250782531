"""One variable: all that is known of it, and what a read of it returns."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from stm_server.memory.estimates import Estimates
from stm_server.memory.forecasting import Outlook
from stm_server.memory.measurements import Measurements
from stm_server.memory.packed import Estimate, pack
from stm_server.memory.reading import Kind, Reading
from stm_server.memory.timeline import Timeline
from stm_server.protocol.base import View
from stm_server.protocol.settings import Rule, Settings

LoggedRead = tuple[float | None, View, float | None]
"""The value returned, the view, and the reader's default."""

Reader = Callable[[float, float], Reading | None]

_PLAIN_RULE = Rule()


@dataclass(slots=True)
class Awaited:
    """A rolled-back writer that has yet to publish [start, end) again."""

    rollback: int
    start: float
    end: float


@dataclass(slots=True)
class Variable:
    name: str
    estimates: Estimates = field(default_factory=Estimates)
    reads: dict[str, Timeline[LoggedRead]] = field(default_factory=dict)
    measured: Measurements | None = None
    refuted_until: float = -math.inf
    """Counts up to here have already refuted the writers, and are not held against them twice."""

    replications: int | None = None
    """How many runs its latest writer takes the mean of, if that has said."""

    awaited: dict[str, Awaited] = field(default_factory=dict)
    before_rollback: Estimates | None = None
    held: Awaited | None = None
    """While set, readers see `before_rollback`. It spans what changed meanwhile, and names the first cause."""
    unheard: frozenset[str] = frozenset()
    """The linked memories among its writers that are cut off. This is not stored, since a restart cuts all off."""

    # Derived from the world's settings by `configure`.
    rule: Rule = _PLAIN_RULE
    threshold: float = 0.0
    method: str = "mean"
    outlook: Outlook | None = None
    """Forecasting sets this."""

    def configure(self, settings: Settings, prefixes: Sequence[str]) -> None:
        """`prefixes` are the keys of the rules that end in `*`, longest first."""
        pattern = next((key for key in prefixes if self.name.startswith(key[:-1])), "")
        self.rule = settings.rules.get(self.name) or settings.rules.get(pattern, _PLAIN_RULE)
        self.threshold = settings.threshold if self.rule.threshold is None else self.rule.threshold
        self.method = settings.composite

    def tolerance(self, value: float) -> float:
        return max(self.threshold, self.rule.relative * abs(value))

    def standard_error(self, reading: Reading) -> float:
        """How far from the mean of endless runs a composite may be by chance. 0 if that is not known."""
        if reading.kind != "composite" or not self.replications:
            return 0.0
        return reading.spread / math.sqrt(self.replications * reading.writers)

    @property
    def trusted(self) -> bool:
        return self.outlook is None or self.outlook.trusted

    @property
    def shown(self) -> Estimates:
        return self.before_rollback if self.held and self.before_rollback else self.estimates

    @property
    def empty(self) -> bool:
        return not (self.estimates.by_writer or self.reads or self.measured or self.awaited or self.outlook)

    def is_stale(self, time: float) -> bool:
        if self.unheard and not self.unheard.isdisjoint(self.shown.by_writer):
            return True
        return self.held is not None and time >= self.held.start

    def write(
        self,
        writer: str,
        start: float,
        end: float,
        edges: Sequence[float] = (),
        items: Iterable[Estimate] | bytes = b"",
    ) -> None:
        """Replace a writer's estimates in [start, end). Readers see it at once, unless they await that writer."""
        edges, items = tuple(edges), items if isinstance(items, bytes) else pack(items)
        self.estimates.splice(writer, start, end, edges, items)
        if self.held and self.before_rollback:
            self.held.start, self.held.end = min(self.held.start, start), max(self.held.end, end)
            if writer not in self.awaited:
                self.before_rollback.splice(writer, start, end, edges, items)

    def composite(self, reader: str = "", until: float = math.inf) -> Timeline[Reading]:
        return self.shown.composite(self.method, (reader, self.name), until)

    def reader(self, view: View, name: str, default: float | None, until: float) -> Reader:
        """Gives the mean over an interval that ends by `until`: a value, else a count, composite or outlook."""
        return partial(self._mean, self._layers(view, name, until), view, default)

    def series(
        self, edges: Sequence[float], view: View = "all", name: str = "", default: float | None = None
    ) -> list[Reading | None]:
        return self.readings(edges[:-1], edges[1:], view, name, default)

    def readings(
        self, starts: Sequence[float], ends: Sequence[float], view: View, name: str, default: float | None
    ) -> list[Reading | None]:
        """What `reader` gives for each of these sorted intervals."""
        layers, usual = self._layers(view, name, ends[-1]), view == "usual"
        if not layers and (self.outlook is None or self.outlook.is_flat(usual=usual)) and (usual or not self.measured):
            return [self._unlayered(starts[0], ends[0], view, default)] * len(starts)
        # Past the end of the upper layers, an interval is most often just a piece of the lowest.
        upper = bisect_left(starts, max((layer.ends[-1] for layer in layers[:-1]), default=-math.inf))
        found: list[Reading | None] = [None] * len(starts)
        if layers and upper < len(starts):
            found[upper:] = layers[-1].matching(starts[upper:], ends[upper:])
        return [
            reading or self._mean(layers, view, default, start, end)
            for reading, start, end in zip(found, starts, ends, strict=True)
        ]

    def over(self, start: float, end: float, view: View = "all", name: str = "") -> Reading | None:
        return self.reader(view, name, None, end)(start, end)

    def has_data(self, view: View) -> bool:
        if view == "measured":
            return self.measured is not None
        usual = view == "usual"
        expected = self.outlook and self.outlook.knows(usual=usual)
        return bool(expected or (not usual and (self.measured or self.shown.by_writer)))

    def estimated(self, until: float) -> Reader:
        """Like `reader`, but as if nothing had been measured of the intervals that it is asked for."""
        return partial(self._mean, [self.composite("", until)] if self.shown.by_writer else [], "all", None)

    def _layers(self, view: View, name: str, until: float) -> list[Timeline[Reading]]:
        layers = []
        if self.measured and self.trusted and view != "usual":
            layers += [self.measured.values, self.measured.counts]
        if view == "all" and self.shown.by_writer:
            layers.append(self.composite(name, until))
        return [layer for layer in layers if layer.starts]

    def _mean(
        self, layers: list[Timeline[Reading]], view: View, default: float | None, start: float, end: float
    ) -> Reading | None:
        for layer in layers:
            first, last = layer.span(start, end)
            if first < last:
                if layer.starts[first] <= start and end <= layer.ends[first]:
                    return layer.items[first]
                break
        else:
            return self._unlayered(start, end, view, default)
        parts = []
        for a, b, reading in cover(layers, start, end):
            if (reading := reading or self._unlayered(a, b, view, default)) is None:
                return None
            parts.append((b - a, reading))
        return average(parts)

    def _unlayered(self, start: float, end: float, view: View, default: float | None) -> Reading | None:
        """What a read falls back on where there is neither measurement nor estimate."""
        reading = self.outlook.over(start, end, usual=view == "usual") if self.outlook and view != "measured" else None
        return reading or (None if default is None else Reading(default, "none"))


def cover(
    layers: Sequence[Timeline[Reading]], start: float, end: float
) -> Iterator[tuple[float, float, Reading | None]]:
    """Tile [start, end) with the pieces of the first layer, filling its gaps from the next."""
    if not layers:
        yield start, end, None
        return
    for a, b, reading in layers[0].within(start, end):
        if a > start:
            yield from cover(layers[1:], start, a)
        yield a, b, reading
        start = b
    if start < end:
        yield from cover(layers[1:], start, end)


_RANK: tuple[Kind, ...] = ("value", "count", "composite", "published", "outlook", "none")


def average(parts: Sequence[tuple[float, Reading]]) -> Reading:
    """The mean of (seconds, reading) parts. It is of the highest kind among them."""
    if len(parts) == 1:
        return parts[0][1]
    seconds = sum(width for width, _ in parts)
    return Reading(
        sum(width * reading.value for width, reading in parts) / seconds,
        min((reading.kind for _, reading in parts), key=_RANK.index),
        sum(width * reading.spread for width, reading in parts) / seconds,
        min(reading.writers for _, reading in parts),
    )


def instant(time: float) -> tuple[float, float]:
    """A moment, as the shortest interval there is."""
    return time, math.nextafter(time, math.inf)
