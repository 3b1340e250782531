"""Finds the table in a file: its sheet, its header, and the known layout that it follows, if any."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise, zip_longest

from sim_core.errors import InputError
from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.presets import PRESETS, Preset
from sim_core.formats.detectors.roles import assign_roles
from sim_core.formats.detectors.series import find_series
from sim_core.formats.detectors.stamps import is_stamp, parse_date
from sim_core.formats.read_options import OpenQuestionError, ReadOptions, setting
from sim_core.formats.sheets import Row, Sheet
from sim_core.formats.tables import is_units_row, key, quoted


def find_layout(sheets: Sequence[Sheet], options: ReadOptions, name: str) -> Layout:
    layout = _find_table(sheets, options, name)
    if layout.preset:
        layout.notes.append(f"Read as {layout.preset.name}.")
        layout.options = _completed(options, layout.preset, sheets)
    assign_roles(layout, options)
    _check_nothing_above(layout)
    layout.series = find_series(layout)
    return layout


def _find_table(sheets: Sequence[Sheet], options: ReadOptions, name: str) -> Layout:
    chosen = [sheet for sheet in sheets if options.sheet is None or key(sheet.title) == key(options.sheet)]
    if not chosen:
        titles = ", ".join(quoted(sheet.title) for sheet in sheets if sheet.title) or "none"
        raise InputError(f"{name}: has no sheet {quoted(options.sheet or '')}. Its sheets: {titles}.")
    if not any(sheet.head for sheet in chosen):
        raise InputError(f"{name}: is empty")
    found = [layout for sheet in chosen if (layout := _find_header(sheet, options))]
    found = found or [layout for sheet in chosen if (layout := _header_by_content(sheet, options))]
    if len(found) > 1:
        titles = " or ".join(quoted(layout.sheet.title) for layout in found)
        problem = f"{name}: several sheets hold a table; {setting('sheet', titles)}."
        raise OpenQuestionError(problem, {"sheet": found[0].sheet.title})
    if not found:
        first = max(next(sheet.head for sheet in chosen if sheet.head), key=lambda row: len(row.cells))
        raise InputError(
            f"{name}: found no header that names a time column; line {first.line} is "
            f"{quoted(','.join(first.cells))}. Either {setting('time_column', 'its name')} or, "
            f"if the file has no header, {setting('header', 'names such as time,detector,count')}."
        )
    return found[0]


def _find_header(sheet: Sheet, options: ReadOptions) -> Layout | None:
    """The header is the row that a preset knows, else the one whose names mean the most."""
    if options.header:
        first = next((row for row in sheet.head if not is_units_row(row)), None)
        return first and Layout(sheet, _given_header(options.header, first), options, None)
    for row in sheet.head:
        keys = set(map(key, row.cells))
        if preset := next((preset for preset in PRESETS if preset.matches(row.cells, keys)), None):
            names = preset.options.header
            return Layout(
                sheet, _given_header(names, row) if names else _with_units(row, sheet, preset), options, preset
            )
    best = max(sheet.head, key=lambda row: _merit(row, sheet, options), default=None)
    if best is None or not _merit(best, sheet, options):
        return None
    return Layout(sheet, _with_units(best, sheet, None), options, None)


def _header_by_content(sheet: Sheet, options: ReadOptions) -> Layout | None:
    """Where no name is known, the header is the full row of words over the first times, or a row of times of day."""
    for row, below in pairwise(sheet.head):
        stamps, under = (sum(map(is_stamp, each.cells)) for each in (row, below))
        full = sum(map(bool, row.cells)) >= max(sum(map(bool, below.cells)) - 1, 1)
        heads_times = under and not stamps and not any(re.fullmatch(r"[\d.,]+", cell) for cell in row.cells[:1])
        if full and len(row.cells) > 1 and (heads_times or stamps > under + 1):
            return Layout(sheet, row, options, None)
        if stamps and under and full:
            break
    return None


def _given_header(names: str, first: Row) -> Row:
    cells = [name.strip() for name in names.split(",")]
    return Row(first.line - 1, cells + [""] * (len(first.cells) - len(cells)))


def _merit(row: Row, sheet: Sheet, options: ReadOptions) -> tuple[int, ...]:
    """Empty for a row that cannot be a header. Unlike a title, a header is as full as the rows under it."""
    given = {key(name) for name in (options.time_column, options.date_column) if name}
    roles = [
        {"time"} if {key(cell), str(i)} & given else set(vocabulary.meanings(cell))
        for i, cell in enumerate(row.cells, 1)
    ]
    below = [other.cells for other in sheet.head if other.line > row.line][:3]
    stamps = sum(map(is_stamp, row.cells))
    if not row.cells[0] and not stamps and below and is_stamp(below[0][0]):
        roles[0] = {"time"}  # pandas leaves the corner above its index empty.
    when = [i for i, meant in enumerate(roles) if meant & {"time", "end", "date", "hour", "minute"}]
    times_below = any(re.search(r"\d", cells[i]) for cells in below for i in when if i < len(cells))
    heads_times = when and not stamps and (times_below or not below)
    holds_times = stamps > 1 and any(roles)
    filled = sum(bool(cell or meant) for cell, meant in zip(row.cells, roles, strict=True))
    if filled < 2 or not (heads_times or holds_times):
        return ()
    full = all(filled >= sum(map(bool, cells)) - 1 for cells in below)
    return full, len(set().union(*roles)) + holds_times, filled


def _with_units(header: Row, sheet: Sheet, preset: Preset | None) -> Row:
    """The header, joined with a row of units if there is one under it. A preset knows its units already."""
    below = next((row for row in sheet.head if row.line > header.line), None)
    if below is None or not is_units_row(below) or below.cells == header.cells:
        return header
    pairs = zip_longest(header.cells, below.cells[: len(header.cells)], fillvalue="")
    return Row(below.line, header.cells if preset else [vocabulary.with_unit(*pair) for pair in pairs])


def _check_nothing_above(layout: Layout) -> None:
    """Rows above the header are skipped as a title, so they must not be shaped like the data."""
    above = [row for row in layout.sheet.head if row.line <= layout.header.line]
    for first in layout.sheet.head[len(above) :][:1]:
        stamps = list(map(is_stamp, first.cells))
        for line, cells in above:
            if any(stamps) and list(map(is_stamp, cells)) == stamps and sum(map(bool, cells)) > 2:
                raise layout.error(
                    f"line {line} looks like data, but the table starts on line {first.line}. Correct it."
                )


def _completed(options: ReadOptions, preset: Preset, sheets: Sequence[Sheet]) -> ReadOptions:
    """The user's options outrank what the file says about itself, which outranks the preset."""
    values = preset.options.model_dump(exclude_defaults=True)
    order = values.pop("date_order", "dmy")  # It only settles what the dates themselves leave open.
    if options.count_column:
        values.pop("columns", None)
    for option, (label, pattern) in preset.labelled.items():
        matches = (re.match(pattern, cell) for cell in _near(label, sheets))
        if text := next((match[1] for match in matches if match), None):
            values[option] = parse_date(text, options.date_order or order) if option == "date" else text
    return ReadOptions(**values | options.model_dump(exclude_defaults=True))


def _near(label: str, sheets: Sequence[Sheet]) -> Iterator[str]:
    """The cells under a label and to its right."""
    for sheet in sheets:
        for row, below in pairwise([*sheet.head, Row(0, [])]):
            for i, cell in enumerate(row.cells):
                if key(cell) == label:
                    yield from below.cells[i : i + 1] + row.cells[i + 1 : i + 2]
