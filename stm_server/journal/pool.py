"""What the variables in one part of a snapshot have in common, and the bytes of their estimates."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from stm_server.journal.forms import Form
from stm_server.memory.packed import ROW, Series, Times, pack
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import LoggedRead


class Pool:
    """Gives the forms of estimates and of reads. Before format 3, both were timelines with an array for each column."""

    def __init__(self, times: Sequence[Sequence[Sequence[float]]] = (), data: bytes = b"") -> None:
        self.times = [(tuple(starts), tuple(ends)) for starts, ends in times]
        self.data = bytearray()
        """What is dumped. What is loaded comes from the `data` that was given."""
        self._stored = data
        self._places: dict[tuple[Times, Times], int] = {}
        self._offsets: dict[bytes, int] = {}
        self.series = Form(self._dump_series, self._load_series)
        self.reads = Form(self._dump_reads, self._load_reads)

    def _place(self, starts: Sequence[float], ends: Sequence[float]) -> int:
        times = tuple(starts), tuple(ends)
        if (place := self._places.setdefault(times, len(self.times))) == len(self.times):
            self.times.append(times)
        return place

    def _dump_series(self, series: Series) -> Any:
        if (offset := self._offsets.setdefault(series.data, len(self.data))) == len(self.data):
            self.data += series.data
        return self._place(series.starts, series.ends), offset

    def _load_series(self, stored: Any) -> Series:
        if isinstance(stored, dict):
            return Series(tuple(stored["starts"]), tuple(stored["ends"]), pack(zip(*stored["items"], strict=True)))
        (starts, ends), offset = self.times[stored[0]], stored[1]
        return Series(starts, ends, self._stored[offset : offset + len(starts) * ROW.size])

    def _dump_reads(self, log: Timeline[LoggedRead]) -> Any:
        runs = [(view, default, [read[0] for read in run]) for (view, default), run in groupby(log.items, _how)]
        return self._place(log.starts, log.ends), *(_shortened(*run) for run in runs)

    def _load_reads(self, stored: Any) -> Timeline[LoggedRead]:
        if isinstance(stored, dict):
            return Timeline(stored["starts"], stored["ends"], list(zip(*stored["items"], strict=True)))
        (starts, ends), reads = self.times[stored[0]], list[LoggedRead]()
        for view, default, values, repeats in stored[1:]:
            reads += [(value, view, default) for value in values] * repeats
        return Timeline(list(starts), list(ends), reads)


def _how(read: LoggedRead) -> tuple[Any, ...]:
    return read[1:]


def _shortened(view: str, default: float | None, values: list[float | None]) -> tuple[Any, ...]:
    return (view, default, values[:1], len(values)) if len(set(values)) == 1 else (view, default, values, 1)
