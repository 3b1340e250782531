"""A partial function of time that is constant over half-open intervals."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Pieces(ABC, Generic[Item]):
    """Sorted pieces that do not overlap."""

    __slots__ = ()
    starts: Sequence[float]
    ends: Sequence[float]

    def __bool__(self) -> bool:
        return bool(self.starts)

    def span(self, start: float, end: float) -> tuple[int, int]:
        """The index of the first piece that overlaps [start, end), and one past the last."""
        return bisect_right(self.ends, start), bisect_left(self.starts, end)

    @abstractmethod
    def overlapping(self, start: float = -math.inf, end: float = math.inf) -> Iterator[tuple[float, float, Item]]:
        """The whole pieces that overlap [start, end)."""

    def within(self, start: float, end: float) -> list[tuple[float, float, Item]]:
        """The same pieces, trimmed to [start, end)."""
        return [(a if a > start else start, b if b < end else end, item) for a, b, item in self.overlapping(start, end)]


@dataclass(slots=True)
class Timeline(Pieces[Item]):
    """They are kept as parallel lists, so a whole series is one splice."""

    starts: list[float] = field(default_factory=list)
    ends: list[float] = field(default_factory=list)
    items: list[Item] = field(default_factory=list)

    def overlapping(self, start: float = -math.inf, end: float = math.inf) -> Iterator[tuple[float, float, Item]]:
        span = slice(*self.span(start, end))
        return zip(self.starts[span], self.ends[span], self.items[span], strict=False)

    def matching(self, starts: Sequence[float], ends: Sequence[float]) -> list[Item | None]:
        """For each of these sorted intervals, the item of a piece that is just that. It may miss some, but is fast."""
        first, last = self.span(starts[0], ends[-1])
        if first < last:
            before = bisect_left(starts, self.starts[first])
            own = slice(before, before + last - first)
            if starts[own] == self.starts[first:last] and ends[own] == self.ends[first:last]:
                return [*[None] * before, *self.items[first:last], *[None] * (len(starts) - own.stop)]
        return [None] * len(starts)

    def around(self, start: float, end: float) -> "Timeline[Item]":
        """The pieces that overlap [start, end), and their neighbour on either side."""
        first, last = self.span(start, end)
        span = slice(max(first - 1, 0), last + 1)
        return Timeline(self.starts[span], self.ends[span], self.items[span])

    def assign(self, start: float, end: float, item: Item) -> None:
        self.splice(start, end, (start,), (end,), (item,))

    def cut(self, start: float, end: float = math.inf) -> None:
        self.splice(start, end, (), (), ())

    def splice(
        self, start: float, end: float, starts: Sequence[float], ends: Sequence[float], items: Iterable[Item]
    ) -> None:
        """Replace all of [start, end) with these pieces, which lie within it."""
        first, last = self.span(start, end)
        if first < last and self.ends[last - 1] > end:
            starts, ends, items = (*starts, end), (*ends, self.ends[last - 1]), (*items, self.items[last - 1])
        if first < last and self.starts[first] < start:
            starts, ends, items = (self.starts[first], *starts), (start, *ends), (self.items[first], *items)
        self.starts[first:last] = starts
        self.ends[first:last] = ends
        self.items[first:last] = items

    def forget(self, before: float) -> None:
        """Drop the pieces that are over by then."""
        if over := bisect_right(self.ends, before):
            self.starts[:over] = self.ends[:over] = self.items[:over] = ()
