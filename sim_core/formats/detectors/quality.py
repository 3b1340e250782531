"""Reads the columns in which an agency says that a value is wrong, or was filled in."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats
from sim_core.formats.numerals import MISSING, parse_number
from sim_core.formats.read_options import setting
from sim_core.formats.tables import Table, key, quoted

_FEWEST_LETTERS = 3
"""A shorter name is part of a flag's name by chance, unless it stands there as a word."""


class Flag(NamedTuple):
    """A column that judges the values of some series."""

    column: int
    kind: str
    series: list[int]
    speeds_only: bool


def find_flags(layout: Layout) -> Iterator[Flag]:
    """A flag that is named after a column, a detector or a lane judges that alone. Others judge the row."""
    header = layout.header.cells
    used = layout.used_columns()
    everything = list(range(len(layout.series)))
    given = layout.roles.get("quality", [])
    unread = [name for i, name in enumerate(header) if i not in used and not vocabulary.flag_kind(name)]
    for column, name in enumerate(header):
        kind = vocabulary.flag_kind(name) or "status"
        if column not in given and (column in used | layout.skipped or not vocabulary.flag_kind(name)):
            continue
        own = [
            i
            for i, series in enumerate(layout.series)
            if any(_mentions(name, part) for part in (header[series.counts], series.detector, series.lane))
        ]
        if own or column in given or not any(_mentions(name, other) for other in unread):
            yield Flag(column, kind, own or everything, column not in given and vocabulary.is_about_speed(name))


def _mentions(flag: str, name: str) -> bool:
    words, part = vocabulary.words(flag), vocabulary.words(name)
    if part and any(words[i : i + len(part)] == part for i in range(len(words))):
        return True
    return len(key(name)) >= _FEWEST_LETTERS and not name[-1].isdigit() and key(flag).startswith(key(name))


def drop_flagged(layout: Layout, table: Table, flags: list[Flag], count: Floats, speed_kmh: Floats) -> None:
    """Make missing what the flags reject, in arrays of [series, row]."""
    for flag in flags:
        name, cells = quoted(table.header[flag.column]), table.columns[flag.column]
        judge = _judge(layout, flag)
        verdicts = {cell: judge(cell) for cell in dict.fromkeys(cells)}
        if unknown := [cell for cell, verdict in verdicts.items() if verdict is None]:
            layout.notes.append(
                f"Warning: {name} looks like a quality flag, and its values {', '.join(map(quoted, unknown[:5]))} "
                f"were ignored. To use it, {setting('quality_column', name)} and "
                f"{setting('good', 'the values of sound rows')}."
            )
        rejected = np.flatnonzero([verdicts[cell] is False for cell in cells])
        if len(rejected) and not layout.options.keep_imputed:
            layout.notes.append(
                f"{'Speeds' if flag.speeds_only else 'Rows'} that {name} marks as wrong, imputed or not observed "
                f"are missing: {len(rejected)} of {len(cells)}; to keep them, {setting('keep_imputed', 'true')}."
            )
            for values in (speed_kmh,) if flag.speeds_only else (count, speed_kmh):
                values[np.ix_(np.array(flag.series), rejected)] = np.nan


def _judge(layout: Layout, flag: Flag) -> Callable[[str], bool | None]:
    """Tells from a flag's cell whether the row is sound. None if the cell's meaning is not known."""
    given = layout.roles.get("quality")
    if layout.options.good is not None and (not given or flag.column in given):
        good = {_plain(value) for value in layout.options.good.split(",")}
        return lambda cell: _plain(cell) in good

    def judge(cell: str) -> bool | None:
        if flag.kind == "hint":
            return None if cell else True
        if cell.lower() in MISSING or vocabulary.SOUND.fullmatch(key(cell)):
            return True
        if vocabulary.UNSOUND.fullmatch(key(cell)):
            return False
        truth = _truth(cell)
        if flag.kind == "fault":
            return truth is False  # Anything else is the code of a fault.
        return truth if flag.kind == "observed" else None

    return judge


def _plain(cell: str) -> str:
    return cell.strip().casefold().removesuffix(".0")


def _truth(cell: str) -> bool | None:
    """Of a share or a percentage, all that matters is whether it is zero."""
    number = parse_number(cell.rstrip("% ").replace(",", "."), ".")
    return vocabulary.TRUTH.get(key(cell)) if number is None else number > 0
