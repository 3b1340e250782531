"""Reads a piece of a feed: a few rows, whose other lanes may come later, and some of which may be damaged."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sim_core.errors import InputError
from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.arrival import Arrival
from sim_core.formats.detectors.header import find_layout
from sim_core.formats.detectors.reader import Channels, File, Opener, read_channels_of
from sim_core.formats.read_options import OpenQuestionError, ReadOptions
from sim_core.formats.sheets import Row, Sheet, split_sheets
from sim_core.formats.tables import key, quoted

LINE = re.compile(r"(?<=, line )\d+")
"""Where an error names the line at fault."""
MOST_DAMAGE = 20
"""Different faults in one piece. With more, it is not what it was taken for."""


class Reading(NamedTuple):
    detector: str
    lane: str
    """Empty for all of the detector's lanes."""
    start_s: float
    end_s: float
    vehicles: float
    speed_kmh: float
    """Either is NaN if it is missing."""


class Piece(NamedTuple):
    origin: datetime | None
    """What the readings' times count from. None for plain seconds."""
    readings: list[Reading]
    notes: tuple[str, ...]


def read_piece(sheets: Opener, name: str, options: ReadOptions, arrival: Arrival, path: Path | None = None) -> Piece:
    """Like `read_measurements`, but rows of lanes are kept apart."""
    found = read_channels_of(File(sheets, name, path, arrival), options)
    if "lane" in found.layout.roles:
        channels = [(name, "" if vocabulary.ALL_LANES.fullmatch(key(lane)) else lane) for name, lane in found.channels]
        found = found._replace(channels=channels)
    else:
        summed = found.summed()
        channels = [(name, "") for name in summed.detectors]
        found = found._replace(channels=channels, vehicles=summed.count, speed_kmh=summed.speed_kmh)
    notes = tuple(dict.fromkeys([*found.layout.sheet.notes, *found.layout.notes]))
    return Piece(found.grid.origin, list(_readings(found)), notes)


def _readings(found: Channels) -> Iterator[Reading]:
    """A lane that has no value at all gives one empty reading, since its link's sum must wait for it."""
    given = ~(np.isnan(found.vehicles) & np.isnan(found.speed_kmh))
    given[-1] |= ~given.any(axis=0)
    rows, columns = np.nonzero(given)
    cells = columns, found.start_s[rows], found.vehicles[given], found.speed_kmh[given]
    for column, start_s, count, speed_kmh in zip(*(array.tolist() for array in cells), strict=True):
        detector, lane = found.channels[column]
        yield Reading(detector, lane, start_s, start_s + found.grid.interval_s, count, speed_kmh)


def salvage(sheets: list[Sheet], read: Callable[[Opener], Piece]) -> tuple[Piece, list[tuple[str, int]]]:
    """Read all but the rows that are at fault. Also gives each error, and how many rows had it."""
    damage: list[tuple[str, int]] = []
    while True:
        try:
            return read(lambda _: sheets), damage  # noqa: B023
        except OpenQuestionError:
            raise
        except InputError as error:
            line = LINE.search(str(error))
            place = next((i for i, sheet in enumerate(sheets) if str(error).startswith(f"{sheet.place}, line")), None)
            lines = _alike(sheets[place], int(line[0]), str(error)) if line and place is not None else set()
            if damage and str(error).endswith("no rows of data"):
                return Piece(None, [], ()), damage
            if place is None or not lines or len(damage) == MOST_DAMAGE:
                raise InputError(damage[0][0] if damage else str(error)) from None
            damage.append((str(error), len(lines)))
            kept = replace(sheets[place], rows=partial(_without, sheets[place].rows, lines))
            sheets = [*sheets[:place], kept, *sheets[place + 1 :]]


def _alike(sheet: Sheet, line: int, error: str) -> set[int]:
    """The line, and those that have the same cell as the one that the error blames."""
    cells = next((row.cells for row in sheet.rows() if row.line == line), [])
    named = {i for row in sheet.head for i, name in enumerate(row.cells) if f", column {quoted(name)}: " in error}
    blamed = [(i, [cell]) for i, cell in enumerate(cells) if (i in named if named else f": {quoted(cell)} " in error)]
    return {row.line for row in sheet.rows() if row.line == line or any(row.cells[i : i + 1] == c for i, c in blamed)}


def _without(rows: Callable[[], Iterator[Row]], lines: set[int]) -> Iterator[Row]:
    return (row for row in rows() if row.line not in lines)


def header_lines(text: bytes, options: ReadOptions) -> int:
    """How many of the first lines of delimited text come before its rows of data. Raises `InputError`."""
    return find_layout(split_sheets(text, "", options.encoding), options, "").header.line
