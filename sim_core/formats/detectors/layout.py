"""Finds the table in a file, and which of its columns holds what."""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import NamedTuple

from sim_core.errors import InputError
from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.presets import PRESETS, Preset
from sim_core.formats.detectors.stamps import is_stamp, parse_date
from sim_core.formats.export import unescape
from sim_core.formats.read_options import ReadOptions, setting
from sim_core.formats.sheets import Row, Sheet
from sim_core.formats.tables import UNKNOWN_CODE_PAGE, is_units_row, key, quoted

_TIME_ROLES = ("duration", "time", "end", "year", "month", "day", "date", "hour", "minute")
_ROLES = (*_TIME_ROLES, "detector", "direction", "lane", "count", "speed", "observed", "imputed", "status")
_ROLES_WITH_OPTION = ("date", "time", "detector", "lane", "count", "speed")
_SLOTS_PER_DAY = (24, 48, 96, 288)


class Series(NamedTuple):
    """A column of counts, with its speeds and what its name says about them."""

    counts: int
    speeds: int | None = None
    detector: str = ""
    lane: str = ""
    time: str = ""


@dataclass
class Layout:
    """A long table has one series. A wide one has a series for each detector, lane or time of day."""

    sheet: Sheet
    header: Row
    options: ReadOptions
    """The user's options, completed by the preset."""
    preset: Preset | None
    roles: dict[str, list[int]] = field(default_factory=dict)
    series: list[Series] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def column(self, role: str) -> int | None:
        return self.roles[role][0] if role in self.roles else None

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.sheet.place}: {problem}")

    def listing(self, columns: Sequence[int] | None = None) -> str:
        names = [self.header.cells[i] for i in columns or range(len(self.header.cells))]
        return ", ".join(map(quoted, names[:12])) + (", ..." if len(names) > 12 else "")


def find_layout(sheets: Sequence[Sheet], options: ReadOptions, name: str) -> Layout:
    layout = _find_table(sheets, options, name)
    if layout.preset:
        layout.notes.append(f"Read as {layout.preset.name}.")
        layout.options = _completed(options, layout.preset, sheets)
    _assign_roles(layout, options)
    _check_nothing_above(layout)
    layout.series = _long(layout) or _by_time_of_day(layout) or _by_label(layout)
    return layout


def _find_table(sheets: Sequence[Sheet], options: ReadOptions, name: str) -> Layout:
    chosen = [sheet for sheet in sheets if options.sheet is None or key(sheet.title) == key(options.sheet)]
    if not chosen:
        titles = ", ".join(quoted(sheet.title) for sheet in sheets if sheet.title) or "none"
        raise InputError(f"{name}: has no sheet {quoted(options.sheet or '')}. Its sheets: {titles}.")
    if not any(sheet.head for sheet in chosen):
        raise InputError(f"{name}: is empty")
    found = [layout for sheet in chosen if (layout := _find_header(sheet, options))]
    if len(found) > 1:
        titles = " or ".join(quoted(layout.sheet.title) for layout in found)
        raise InputError(f"{name}: several sheets hold a table; {setting('sheet', titles)}.")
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


def _given_header(names: str, first: Row) -> Row:
    cells = [name.strip() for name in names.split(",")]
    return Row(first.line - 1, cells + [""] * (len(first.cells) - len(cells)))


def _merit(row: Row, sheet: Sheet, options: ReadOptions) -> tuple[int, ...]:
    """Empty for a row that cannot be a header. Unlike a title, a header is as full as the rows under it."""
    given = {key(name) for name in (options.time_column, options.date_column) if name}
    roles = [{"time"} if key(cell) in given else set(vocabulary.meanings(cell)) for cell in row.cells]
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
    for option, (label, pattern) in preset.labelled.items():
        matches = (re.match(pattern, cell) for cell in _near(label, sheets))
        if text := next((match[1] for match in matches if match), None):
            values[option] = parse_date(text, values["date_order"]) if option == "date" else text
    return ReadOptions(**values | options.model_dump(exclude_defaults=True))


def _near(label: str, sheets: Sequence[Sheet]) -> Iterator[str]:
    """The cells under a label and to its right."""
    for sheet in sheets:
        for row, below in pairwise([*sheet.head, Row(0, [])]):
            for i, cell in enumerate(row.cells):
                if key(cell) == label:
                    yield from below.cells[i : i + 1] + row.cells[i + 1 : i + 2]


def _assign_roles(layout: Layout, user: ReadOptions) -> None:
    """Options name columns first. The vocabulary assigns the rest, and no column plays two roles."""
    options, roles, free = layout.options, layout.roles, list(layout.header.cells)
    ignored = {"speed"} if options.speed_unit == "ignore" else set()
    for role in _ROLES_WITH_OPTION:
        # A layout is still the preset's when the export leaves out its speeds.
        optional = role == "speed" and not user.speed_column
        names = role not in ignored and getattr(options, f"{role}_column")
        if names and (columns := _named(layout, names, optional)):
            roles[role] = columns
            free = ["" if i in columns else name for i, name in enumerate(free)]
    for role in _TIME_ROLES if options.wide else _ROLES:
        if role in roles or role in ignored or (role in ("month", "day") and "year" not in roles):
            continue
        found = vocabulary.candidates(role, free)
        if len(found) > 1 and role in _ROLES_WITH_OPTION:
            advice = setting(f"{role}_column", "one of them")
            raise layout.error(f"the {role} may be in any of {layout.listing(found)}; {advice}.")
        if found:
            roles[role], free[found[0]] = found[:1], ""
    if "date" not in roles and "day" in roles:
        roles["date"] = roles["day"]
    if not layout.header.cells[0] and roles.keys().isdisjoint(_TIME_ROLES) and not any(map(is_stamp, free)):
        roles["time"] = [0]


def _named(layout: Layout, names: str, optional: bool) -> list[int]:
    """The columns that an option names, by name or by number from 1."""
    header = layout.header.cells
    keys = [key(cell) for cell in header]
    columns = []
    for name in [names] if names in header else names.split("+"):
        if key(name) and key(name) in keys:
            columns.append(header.index(name) if name in header else keys.index(key(name)))
        elif re.fullmatch(r"[1-9]\d{0,5}", name) and int(name) <= len(keys):
            columns.append(int(name) - 1)
        elif optional:
            return []
        else:
            near = difflib.get_close_matches(name, header, 1)
            hint = f"Did you mean {quoted(near[0])}?" if near else f"The columns are {layout.listing()}."
            raise layout.error(f"has no column {quoted(name)}. {hint}")
    return columns


def _unassigned(layout: Layout) -> dict[int, str]:
    taken = {column for columns in layout.roles.values() for column in columns}
    return {i: name for i, name in enumerate(layout.header.cells) if name and i not in taken}


def _long(layout: Layout) -> list[Series]:
    counts, speeds = layout.roles.get("count", []), layout.roles.get("speed", [])
    if counts and speeds and len(speeds) != len(counts):
        raise layout.error(
            f"the counts in {layout.listing(counts)} need a speed each; "
            f"{setting('speed_column', 'as many columns')}, or {setting('speed_unit', 'ignore')}."
        )
    return [
        Series(column, speeds[i] if speeds else None, lane=str(column) if len(counts) > 1 else "")
        for i, column in enumerate(counts)
    ]


def _by_time_of_day(layout: Layout) -> list[Series]:
    """Columns named by times, or numbered through the day like hour_00 to hour_23 and V00 to V95."""
    if layout.roles.keys() & {"time", "end", "hour", "minute"}:
        return []
    free = _unassigned(layout)
    if stamped := [Series(i, time=name) for i, name in free.items() if is_stamp(name)]:
        return stamped
    slots = {
        i: int(slot[1]) for i, name in free.items() if (slot := re.fullmatch(r"(?:hour|hr|h|v)?(\d{1,3})", key(name)))
    }
    first = min(slots.values(), default=0)
    if (
        len(slots) not in _SLOTS_PER_DAY
        or first > 1
        or sorted(slots.values()) != list(range(first, first + len(slots)))
    ):
        return []
    step_min = 1440 // len(slots)
    layout.notes.append(f"The {len(slots)} numbered columns were read as the intervals of a day, from midnight.")
    return [Series(i, time="{}:{:02}".format(*divmod((slot - first) * step_min, 60))) for i, slot in slots.items()]


def _by_label(layout: Layout) -> list[Series]:
    """Columns named by a detector or a lane, alone or with a quantity: `A7`, `A7 count`, `Lane 2 speed`."""
    free = _unassigned(layout)
    split = {i: parts for i, name in free.items() if (parts := vocabulary.split_label(name))}
    counts = [(i, label) for i, (role, label, _) in split.items() if role == "count"]
    speeds = {label: i for i, (role, label, _) in split.items() if role == "speed"}
    if not counts:
        counts = [(i, name) for i, name in free.items() if i not in split and "other" not in vocabulary.meanings(name)]
    if lanes := [(i, label) for i, label in counts if vocabulary.LANE.fullmatch(key(label))]:
        return [Series(i, speeds.get(label), lane=label) for i, label in lanes]
    is_long = layout.roles.keys() & {"detector", "lane", "speed"} or any(
        vocabulary.VEHICLE_CLASS.fullmatch(key(label)) or key(label) == "value" for _, label in counts
    )
    if not counts or (is_long and not layout.options.wide):
        raise layout.error(
            f"found no column of counts among {layout.listing()}; {setting('count_column', 'its name')}."
        )
    for _, label in counts:
        if layout.sheet.code_page_unknown and not label.isascii():
            raise layout.error(f"the column name {quoted(label)} {UNKNOWN_CODE_PAGE}")
    layout.notes.append(f"Read as a wide table, with a detector in each of {layout.listing([i for i, _ in counts])}.")
    return [Series(i, speeds.get(label), detector=unescape(label)) for i, label in counts]
