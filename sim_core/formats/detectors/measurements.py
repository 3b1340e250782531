"""Counts and speeds on a grid of intervals and detectors."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sim_core.errors import InputError
from sim_core.formats.export import csv_chunks
from sim_core.formats.parquet import write_parquet
from sim_core.formats.tables import quoted

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Measurements:
    """What a detector file says. `count` and `speed_kmh` are [interval, detector], and NaN where missing."""

    origin: datetime | None
    """The midnight that starts the first measured day, in its zone if known. None for plain seconds."""
    interval_s: float
    detectors: tuple[str, ...]
    start_s: Floats
    """Seconds elapsed since `origin`, in order. An interval for which the file has no row is left out."""
    count: Floats
    speed_kmh: Floats
    notes: tuple[str, ...] = ()
    """What the reader ignored or assumed, a sentence each."""

    def by_link(self, link_of: Mapping[str, str]) -> "Measurements":
        """A column per link: its detectors summed, and missing where any of them is."""
        placed = [i for i, detector in enumerate(self.detectors) if detector in link_of]
        if not placed:
            raise InputError(
                f"none of the measured detectors, such as {quoted(self.detectors[0])}, is placed on a link. "
                "List them in the table of detectors and links."
            )
        links = {link: i for i, link in enumerate(dict.fromkeys(link_of[self.detectors[i]] for i in placed))}
        group = np.array([links[link_of[self.detectors[i]]] for i in placed])
        count, speed_kmh = sum_columns(self.count[:, placed], self.speed_kmh[:, placed], group)
        notes = list(self.notes)
        if unplaced := [detector for detector in self.detectors if detector not in link_of]:
            notes.append(f"Detectors on no link were left out: {len(unplaced)}, such as {quoted(unplaced[0])}.")
        measured = set(self.detectors)
        if silent := [name for name, link in link_of.items() if link in links and name not in measured]:
            count[:, [links[link_of[name]] for name in silent]] = np.nan
            notes.append(f"A link has no counts if the file lacks one of its detectors, such as {quoted(silent[0])}.")
        return replace(self, detectors=tuple(links), count=count, speed_kmh=speed_kmh, notes=tuple(notes))

    def time_at(self, elapsed_s: float) -> datetime | None:
        """What the file's clock showed `elapsed_s` after `origin`, daylight saving included."""
        if self.origin is None:
            return None
        if self.origin.tzinfo is None:
            return self.origin + timedelta(seconds=elapsed_s)
        return (self.origin.astimezone(UTC) + timedelta(seconds=elapsed_s)).astimezone(self.origin.tzinfo)

    def plain_csv(self) -> Iterator[str]:
        """The plain layout, in pieces: a row for every interval and detector, empty where missing."""
        width = 3 if np.isnan(self.speed_kmh).all() else 4
        header = ("time", "detector", "count", "speed_kmh")[:width]
        return csv_chunks(header, (row[:width] for row in self._rows()))

    def write(self, path: Path) -> None:
        """Save the plain layout: as Parquet if the name ends in .parquet, else as CSV."""
        unfinished = path.with_name(f".{path.name}.part")
        try:
            if path.suffix.lower() == ".parquet":
                write_parquet(unfinished, self._batches())
            else:
                with unfinished.open("w", encoding="utf-8", errors="replace", newline="") as file:
                    file.writelines(self.plain_csv())
            unfinished.replace(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
        finally:
            with suppress(OSError):
                unfinished.unlink()

    def _batches(self) -> Iterator[dict[str, object]]:
        width = len(self.detectors)
        step = max(2**18 // width, 1)
        for rows in (slice(first, first + step) for first in range(0, len(self.start_s), step)):
            times = [self.time_at(start_s) or start_s for start_s in self.start_s[rows].tolist()]
            yield {
                "time": [time for time in times for _ in range(width)],
                "detector": self.detectors * len(times),
                "count": self.count[rows].ravel(),
                "speed_kmh": self.speed_kmh[rows].ravel(),
            }

    def _rows(self) -> Iterator[tuple[str | float, str, float, float]]:
        for start_s, counts, speeds in zip(self.start_s.tolist(), self.count, self.speed_kmh, strict=True):
            moment = self.time_at(start_s)
            time = moment.isoformat() if moment else start_s
            for row in zip(self.detectors, counts.round(6).tolist(), speeds.round(6).tolist(), strict=True):
                yield time, *row


def sum_parts(parts: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Sum the counts of a few lanes, and weigh their speeds by them."""
    timed = [(count, speed_kmh) for count, speed_kmh in parts if count > 0 and speed_kmh > 0]
    weight = sum(count for count, _ in timed)
    return sum(count for count, _ in parts), sum(a * b for a, b in timed) / weight if weight else np.nan


def sum_columns(count: Floats, speed_kmh: Floats, group: Indexes) -> tuple[Floats, Floats]:
    """Sum the columns of each group, numbered from 0, and weigh their speeds by their counts."""
    order = np.argsort(group, kind="stable")
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    count, speed_kmh = count[:, order], speed_kmh[:, order]
    # A column that is alone in its group keeps its speed even where it has no count.
    weight = np.where(np.bincount(group)[group[order]] == 1, 1.0, count)
    weight[np.isnan(speed_kmh) & ~np.isnan(weight)] = 0
    with np.errstate(invalid="ignore"):
        weighted = np.add.reduceat(weight * np.nan_to_num(speed_kmh), starts, axis=1)
        return np.add.reduceat(count, starts, axis=1), weighted / np.add.reduceat(weight, starts, axis=1)
