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

TIME_ROLES = ("time", "end", "date", "year", "month", "hour", "minute", "duration")
_ROLES = (*TIME_ROLES, "detector", "direction", "lane", "count", "speed", "observed", "imputed", "status")
_SLOTS_PER_DAY = (24, 48, 96, 288)


class Series(NamedTuple):
    """A column of counts, with its speeds and what its name says about them."""

    count: int
    speed: int | None = None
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
        layout.options = _completed(options, layout.preset, sheets, layout)
    _assign_roles(layout, options)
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
            f"{quoted(','.join(first.cells))}. Either {setting('time_column', 'its name')} or, if the file has "
            f"no header, {setting('header', 'names such as time,detector,count')}."
        )
    return found[0]


def _find_header(sheet: Sheet, options: ReadOptions) -> Layout | None:
    """The header is the row that a preset knows, else the one whose names mean the most."""
    if options.header:
        first = next((row for row in sheet.head if not is_units_row(row)), None)
        return first and Layout(sheet, _given_header(options.header, first), options, None)
    for row in sheet.head:
        if preset := next((preset for preset in PRESETS if preset.matches(row.cells)), None):
            names = preset.options.header
            return Layout(
                sheet, _given_header(names, row) if names else _with_units(row, sheet), options, preset
            )
    best = max(sheet.head, key=lambda row: _merit(row, sheet, options), default=None)
    if best is None or not _merit(best, sheet, options):
        return None
    return Layout(sheet, _with_units(best, sheet), options, None)


def _given_header(names: str, first: Row) -> Row:
    cells = [name.strip() for name in names.split(",")]
    return Row(first.line - 1, cells + [""] * (len(first.cells) - len(cells)))


def _merit(row: Row, sheet: Sheet, options: ReadOptions) -> tuple[int, ...]:
    """Empty for a row that cannot be a header. A title such as `Date, 1 May` has no data under its date."""
    given = {key(name) for name in (options.time_column, options.date_column) if name}
    roles = [{"time"} if key(cell) in given else vocabulary.meanings(cell).keys() for cell in row.cells]
    when = [i for i, meant in enumerate(roles) if meant & {"time", "end", "date", "hour", "minute"}]
    below = [other.cells for other in sheet.head if other.line > row.line][:3]
    stamps = sum(map(is_stamp, row.cells))
    filled = sum(map(bool, row.cells))
    if not row.cells[0] and not stamps and below and is_stamp(below[0][0]):
        when.append(0)  # pandas leaves the corner above its index empty.
        filled += 1
    dated = any(re.search(r"\d", "".join(cells[i : i + 1])) for cells in below for i in when)
    if filled < 2 or not (stamps > 1 and any(roles) or (when and (dated or not below) and not stamps)):
        return ()
    return len({role for meant in roles for role in meant}) + min(stamps, 1), filled


def _with_units(header: Row, sheet: Sheet) -> Row:
    """The header, joined with a row of units under it. A unit is kept if the name still means the same."""
    below = next((row for row in sheet.head if row.line > header.line), None)
    if below is None or not is_units_row(below) or below.cells == header.cells:
        return header
    cells = []
    for name, unit in zip_longest(header.cells, below.cells[: len(header.cells)], fillvalue=""):
        both = f"{name} {unit}".strip()
        is_unit = "count" in vocabulary.meanings(f"count {unit}") or vocabulary.speed_unit(unit)
        same = vocabulary.meanings(name).keys() & vocabulary.meanings(both).keys()
        if same:
            cells.append(both)
        elif is_unit and key(unit) and not vocabulary.meanings(name) and not vocabulary.split_label(name):
            cells.append(f"{name} {'speed' if vocabulary.speed_unit(unit) else 'count'} {unit}")
        else:
            cells.append(name)
    known = any(preset.matches(header.cells) for preset in PRESETS)
    return Row(below.line, header.cells if known else cells)


def _completed(options: ReadOptions, preset: Preset, sheets: Sequence[Sheet], layout: Layout) -> ReadOptions:
    """The user's options outrank what the file says about itself, which outranks the preset."""
    values = preset.options.model_dump(exclude_defaults=True)
    for option, (label, pattern) in preset.labelled.items():
        matches = (re.search(pattern, cell) for cell in _near(label, sheets))
        if text := next((match[match.lastindex or 0] for match in matches if match), None):
            stated = re.search(r"site at (\S+)", text)
            values[option] = (
                parse_date(text, values["date_order"]) if option == "date" else stated[1] if stated else text
            )
    return ReadOptions(**values | options.model_dump(exclude_defaults=True))


def _near(label: str, sheets: Sequence[Sheet]) -> Iterator[str]:
    """The cells to the right of a label and under it."""
    for sheet in sheets:
        for row, below in pairwise([*sheet.head, Row(0, [])]):
            for i, cell in enumerate(row.cells):
                if key(cell) == label:
                    yield from row.cells[i + 1 : i + 2] + below.cells[i : i + 1]


def _assign_roles(layout: Layout, user: ReadOptions) -> None:
    """Options name columns first. The vocabulary assigns the rest, and no column plays two roles."""
    options, free = layout.options, list(layout.header.cells)
    for role in ("date", "time", "detector", "lane", "count", "speed"):
        if names := getattr(options, f"{role}_column"):
            layout.roles[role] = _named(
                layout, names, must=getattr(user, f"{role}_column") or role != "speed"
            )
            for column in layout.roles[role]:
                free[column] = ""
    for role in sorted(TIME_ROLES if options.wide else _ROLES, key=lambda role: role != "duration"):
        if role in layout.roles or (role == "speed" and options.speed_unit == "ignore"):
            continue
        found = vocabulary.candidates(role, free)
        if len(found) > 1 and f"{role}_column" in ReadOptions.model_fields:
            raise layout.error(
                f"the {role} may be in any of {layout.listing(found)}; {setting(f'{role}_column', 'one of them')}."
            )
        layout.roles[role] = found[:1]
        for column in found:
            free[column] = ""
    layout.roles = {role: columns for role, columns in layout.roles.items() if columns}
    if (
        not layout.header.cells[0]
        and layout.roles.keys().isdisjoint(TIME_ROLES)
        and not any(map(is_stamp, free))
    ):
        layout.roles["time"] = [0]


def _named(layout: Layout, names: str, must: object) -> list[int]:
    """The columns that an option names, by name or by number from 1."""
    keys = [key(cell) for cell in layout.header.cells]
    columns = []
    for name in [names] if names in layout.header.cells else names.split("+"):
        if key(name) and key(name) in keys:
            columns.append(keys.index(key(name)))
        elif re.fullmatch(r"[1-9]\d{0,5}", name) and int(name) <= len(keys):
            columns.append(int(name) - 1)
        elif must:
            near = difflib.get_close_matches(name, layout.header.cells, 1)
            hint = f"Did you mean {quoted(near[0])}?" if near else f"The columns are {layout.listing()}."
            raise layout.error(f"has no column {quoted(name)}. {hint}")
        else:
            return []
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
        Series(count, speed, lane=str(count) if len(counts) > 1 else "")
        for count, speed in zip(counts, speeds or [None] * len(counts), strict=False)
    ]


def _by_time_of_day(layout: Layout) -> list[Series]:
    """Columns named by times, or numbered through the day like hour_00 to hour_23 and V00 to V95."""
    if layout.roles.keys() & {"time", "end", "hour", "minute"}:
        return []
    free = _unassigned(layout)
    if stamped := [Series(i, time=name) for i, name in free.items() if is_stamp(name)]:
        return stamped
    slots = {
        i: int(slot[1])
        for i, name in free.items()
        if (slot := re.fullmatch(r"(?:hour|hr|h|v)?(\d{1,3})", key(name)))
    }
    first = min(slots.values(), default=0)
    if (
        len(slots) not in _SLOTS_PER_DAY
        or first > 1
        or sorted(slots.values()) != list(range(first, first + len(slots)))
    ):
        return []
    step_min = 1440 // len(slots)
    layout.notes.append(
        f"The {len(slots)} numbered columns were read as the intervals of a day, from midnight."
    )
    return [
        Series(i, time="{}:{:02}".format(*divmod((slot - first) * step_min, 60))) for i, slot in slots.items()
    ]


def _by_label(layout: Layout) -> list[Series]:
    """Columns named by a detector or a lane, alone or with a quantity: `A7`, `A7 count`, `Lane 2 speed`."""
    free = _unassigned(layout)
    split = {i: parts for i, name in free.items() if (parts := vocabulary.split_label(name))}
    counts = [(i, label) for i, (role, label, _) in split.items() if role == "count"]
    speeds = {label: i for i, (role, label, _) in split.items() if role == "speed"}
    if not counts:
        counts = [
            (i, name)
            for i, name in free.items()
            if i not in split and "other" not in vocabulary.meanings(name)
        ]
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
    layout.notes.append(
        f"Read as a wide table, with a detector in each of {layout.listing([i for i, _ in counts])}."
    )
    return [Series(i, speeds.get(label), detector=unescape(label)) for i, label in counts]
