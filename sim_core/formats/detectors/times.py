"""Reads the time of every row, from however many columns it is spread over."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from sim_core.errors import InputError
from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.dates import read_dates
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats
from sim_core.formats.detectors.stamps import DAY_S, Stamp, dates_within, parse_date, parse_range, parse_stamp
from sim_core.formats.numerals import parse_number
from sim_core.formats.read_options import setting
from sim_core.formats.tables import Table, key, quoted

_UNIT_S = {"s": 1, "min": 60, "h": 3600}
_EPOCH = date(1970, 1, 1)
_UNIX_S = (1e9, 4e9)
"""Bare seconds in this range, the years 2001 to 2096, are Unix time."""
_NOT_A_TIME = "is not a date or time that can be read. Write it like 2024-01-31T07:15:00."


@dataclass
class Times:
    """An entry per row, for one series after another."""

    wall_s: Floats
    """What the file's clock showed, in seconds since 1970 if `dated`, else since the file's own zero."""
    dated: bool
    offset_s: Floats | None = None
    length_s: Floats | None = None
    mark_end: bool = False
    dateless: bool = False
    """The file holds times of day only, and the date came from elsewhere."""


def read_times(layout: Layout, table: Table) -> Times:
    reader = _Reader(layout, table)
    if layout.series[0].time:
        return reader.from_header()
    clock, end = _clock_column(layout, table), layout.column("end")
    times = reader.from_column(clock)
    times.mark_end |= clock == end
    if end is not None and clock != end:
        times.length_s = reader.lengths(times, end)
    elif (duration := layout.column("duration")) is not None:
        times.length_s = table.numbers(duration) * _UNIT_S[vocabulary.time_unit(table.header[duration]) or "s"]
    for name in ("wall_s", "offset_s", "length_s"):
        if (values := getattr(times, name)) is not None:
            setattr(times, name, np.tile(values, len(layout.series)))
    return times


def _clock_column(layout: Layout, table: Table) -> int:
    """The column that tells the time of day. Beside an hour, a column's content shows if it is the date."""
    roles = layout.roles
    when = roles.get("time") or roles.get("date")
    if when and roles.keys() & {"hour", "minute"}:
        stamps = [parse_stamp(cell) for cell in set(table.columns[when[0]])]
        if any(stamp and stamp.clock_s for stamp in stamps):
            return when[0]
        if all(stamp and stamp.date for stamp in stamps):
            roles["date"] = when
            roles.pop("time", None)
    for role in ("time", "hour", "minute", "end", "date"):
        if role in roles:
            return roles[role][0]
    raise layout.error(f"found no times among {layout.listing()}; {setting('time_column', 'their column')}.")


class _Reader:
    """Turns the columns of one table into `Times`."""

    def __init__(self, layout: Layout, table: Table) -> None:
        self.layout, self.table, self.options = layout, table, layout.options

    def from_header(self) -> Times:
        labels = [series.time for series in self.layout.series]
        stamps, length_s = _stamps(labels)
        if bad := [label for label in labels if stamps[label] is None]:
            raise self.layout.error(f"the column name {quoted(bad[0])} {_NOT_A_TIME}")
        rows = len(self.table.lines)
        clocks_s = [stamp.clock_s or 0 for label in labels if (stamp := stamps[label]) and not stamp.date]
        if length_s is None and clocks_s[2:] and clocks_s[-1] == 0 and clocks_s[:-1] == sorted(clocks_s[:-1]):
            stamps[labels[-1]] = Stamp("", DAY_S)
        each = [stamp for label in labels if (stamp := stamps[label]) for _ in range(rows)]
        return self._combined(each, length_s, self.layout.series[0].counts)

    def from_column(self, column: int) -> Times:
        cells = self.table.columns[column]
        unit = self.options.time_unit or vocabulary.time_unit(self.table.header[column])
        is_number = parse_number(cells[0], ".") is not None or parse_number(cells[0], ",") is not None
        is_date = column == self.layout.column("date") and len(cells[0]) in (6, 8) and cells[0].isdigit()
        if is_number and not is_date and (unit or not _is_compact(cells)):
            return self._from_numbers(column, unit)
        stamps, length_s = _stamps(cells)
        each = self.table.parsed(column, stamps.get, _NOT_A_TIME)
        if self.options.time_unit and not self._has_dates() and not any(stamp.date for stamp in each):
            return Times(np.array([stamp.clock_s for stamp in each]), dated=False)
        times = self._combined(each, length_s, column)
        if times.offset_s is None and re.search("utc|gmt", key(self.table.header[column])):
            times.offset_s = np.zeros(len(cells))
        return times

    def lengths(self, start: Times, column: int) -> Floats:
        """How long each row lasts, given its end. An end of 00:00 or 07:14:59 means the boundary."""
        end = self.from_column(column)
        length_s = end.wall_s - start.wall_s
        if start.offset_s is not None and end.offset_s is not None:
            length_s -= end.offset_s - start.offset_s
        if start.dated:
            length_s = np.where(length_s <= 0, length_s % DAY_S, length_s)
            length_s += length_s % 60 == 59
        return length_s

    def _has_dates(self) -> bool:
        return "date" in self.layout.roles or self.options.date is not None

    def _from_numbers(self, column: int, unit: str | None) -> Times:
        values = self._required_numbers(column)
        if column == self.layout.column("date") or (not unit and _are_day_numbers(values)):
            raise self.table.error(0, column, f"{_NOT_A_TIME} In a spreadsheet, format the column as dates.")
        for scale in () if unit else (1, 1000):
            if _UNIX_S[0] <= values.min() / scale and values.max() / scale < _UNIX_S[1]:
                self.layout.notes.append("The times were read as Unix time.")
                return Times(values / scale, dated=True, offset_s=np.zeros(len(values)))
        clock_s = self._seconds(values, column, unit)
        if not self._has_dates():
            return Times(clock_s, dated=False)
        mark_end = "date" in self.layout.roles and self._ends_at_24(clock_s)
        if unit == "h" and mark_end and "minute" not in self.layout.roles:
            # Hours are shifted by the wall clock, since the end of one may not exist when the clocks change.
            clock_s, mark_end = clock_s - 3600, False
        elif unit == "h" and clock_s.min() > 0 and not self._says_stamp():
            advice = setting("stamp", "end")
            self.layout.notes.append(f"Hour 7 was taken to start at 07:00; if it ends then, {advice}.")
        return Times(self._days_s(clock_s) + clock_s, dated=True, mark_end=mark_end)

    def _says_stamp(self) -> bool:
        return self.options.stamp is not None or "end" in self.layout.roles

    def _ends_at_24(self, clock_s: Floats) -> bool:
        """A day that has a 24:00 but no 00:00 names its intervals by their ends."""
        if self._says_stamp() or clock_s.min() == 0 or clock_s.max() != DAY_S:
            return False
        self.layout.notes.append("The times run to 24:00, so they were read as the ends of their intervals.")
        return True

    def _seconds(self, values: Floats, column: int, unit: str | None) -> Floats:
        """Bare numbers are seconds in the plain layout. Beside a date, or as 0715, they need a unit."""
        advice = setting("time_unit", "s, min, h or hhmm")
        of_day = "date" in self.layout.roles
        numbered = re.search("period|interval|slot|^$", key(self.table.header[column]))
        padded = any(re.fullmatch(r"0\d+", cell) for cell in set(self.table.columns[column]))
        if unit is None and (of_day or numbered or padded):
            raise self.table.error(0, column, f"has no unit; {advice}.", time_unit="hhmm" if padded else "min")
        clock_s = values // 100 * 3600 + values % 100 * 60 if unit == "hhmm" else values * _UNIT_S[unit or "s"]
        if unit == "h" and (minute := self.layout.column("minute")) is not None:
            clock_s += self._required_numbers(minute) * 60
        if (beyond := np.abs(clock_s) > (DAY_S if of_day else _UNIX_S[1])).any():
            raise self.table.error(int(beyond.argmax()), column, f"is out of range. Correct it, or {advice}.")
        return clock_s

    def _required_numbers(self, column: int) -> Floats:
        values = self.table.numbers(column, whole=True)
        if np.isnan(values).any():
            raise self.table.error(int(np.isnan(values).argmax()), column, "must hold a time")
        return values

    def _combined(self, stamps: Sequence[Stamp], length_s: float | None, column: int) -> Times:
        """Times from stamps, with dates from elsewhere if they have none."""
        # Excel puts a time that has no date on one of these days.
        dates = ["" if stamp.date.startswith(("1899-12", "1900-01")) else stamp.date for stamp in stamps]
        clock_s = np.array([stamp.clock_s or 0.0 for stamp in stamps])
        if (beyond := clock_s > DAY_S).any():
            raise self._error(int(beyond.argmax()), column, "is later than 24:00")
        if all(dates):
            days_s = self._parse_dates(dates, clock_s, column)
        elif any(dates):
            raise self._error(dates.index(""), column, "has no date, though other rows have one")
        else:
            days_s = self._days_s(clock_s)
        offsets = np.array([math.nan if stamp.offset_s is None else stamp.offset_s for stamp in stamps], float)
        if (bare := np.isnan(offsets)).any() and not bare.all():
            raise self._error(int(bare.argmax()), column, "has no offset from UTC, though other rows have one")
        return Times(
            days_s + clock_s,
            dated=True,
            offset_s=None if bare.all() else offsets,
            length_s=None if length_s is None else np.full(len(stamps), length_s),
            mark_end=self._ends_at_24(clock_s),
            dateless=not any(dates) and "date" not in self.layout.roles,
        )

    def _days_s(self, clock_s: Floats) -> Floats:
        """Each entry's midnight, from the date column, from year, month and day, or for the whole file."""
        column = self.layout.column("date")
        if column is None:
            return np.full(len(clock_s), self._day_of_file_s())
        year, month = self.layout.column("year"), self.layout.column("month")
        if year is not None and month is not None and len(self.table.columns[column][0]) <= 2:
            parts = (self.table.columns[part] for part in (year, month, column))
            dates = ["-".join(cells) for cells in zip(*parts, strict=True)]
        else:
            dates = self.table.parsed(column, _date_part, _NOT_A_TIME)
        return np.resize(self._parse_dates(dates, clock_s, column), len(clock_s))

    def _parse_dates(self, dates: Sequence[str], clock_s: Floats, column: int) -> Floats:
        def blame(entry: int, problem: str, /, **trial: object) -> InputError:
            return self._error(entry, column, problem, **trial)

        weekday = self.layout.column("weekday")
        weekdays = [] if weekday is None else self.table.columns[weekday]
        days = read_dates(self.layout, dates, clock_s, weekdays, blame)
        seconds = {text: (day - _EPOCH).days * DAY_S for text, day in days.items()}
        return np.array([seconds[text] for text in dates], float)

    def _day_of_file_s(self) -> float:
        """The date as given, or else as a column's name has it."""
        day = self.options.date
        if day is None:
            found = [(i, text) for i, name in enumerate(self.table.header) for text in dates_within(name)]
            if len({text for _, text in found}) != 1:
                problem = f"has times of day but no dates; {setting('date', 'the day, as YYYY-MM-DD')}."
                raise self.layout.error(problem, date=date(2000, 1, 1))
            column, text = found[0]

            def blame(_: int, problem: str, /, **trial: object) -> InputError:
                return self.layout.error(f"the date in {quoted(self.table.header[column])} {problem}", **trial)

            day = read_dates(self.layout, [text], np.zeros(1), [], blame)[text]
            self.layout.notes.append(f"The date, {day}, was taken from the header.")
        if not 1900 < day.year < 2200:
            raise self.layout.error(f"the date {day} is out of range")
        return float((day - _EPOCH).days * DAY_S)

    def _error(self, entry: int, column: int, problem: str, **trial: object) -> InputError:
        if column == self.layout.series[0].counts:
            label = self.layout.series[entry // len(self.table.lines)].time
            return self.layout.error(f"the column name {quoted(label)} {problem}", **trial)
        return self.table.error(entry, column, problem, **trial)


def _stamps(cells: Sequence[str]) -> tuple[dict[str, Stamp | None], float | None]:
    """Each distinct cell's stamp, and the length that they state if they are ranges.

    `07:00-08:00` may be a range or a time with an offset. Ranges all have the same length; offsets do not.
    """
    distinct = list(dict.fromkeys(cells))
    if parse_range(distinct[0]):
        ranges = {cell: found for cell in distinct if (found := parse_range(cell))}
        lengths = {length_s for _, length_s in ranges.values()}
        first, length_s = ranges[distinct[0]]
        several = len({stamp.clock_s for stamp, _ in ranges.values()}) > 1
        if len(lengths) == 1 and (several or not first.date):
            length_s += 1 if length_s % 60 == 59 else 60 if length_s % 300 == 240 else 0
            return {cell: ranges[cell][0] if cell in ranges else None for cell in distinct}, length_s
        if not first.date and len({match[0] for cell in distinct if (match := re.search(r"-.*", cell))}) > 2:
            return dict.fromkeys(distinct), None
    return {cell: parse_stamp(cell) for cell in distinct}, None


def _date_part(cell: str) -> str | None:
    # A spreadsheet takes 02012024 for a number, and may write 2012024.0.
    cell = re.sub(r"^(\d{5,8})[.,]0+$", r"\1", cell)
    stamp = parse_stamp(f"0{cell}" if cell.isdigit() and len(cell) in (5, 7) else cell)
    return stamp.date if stamp and stamp.date else None


def _are_day_numbers(values: Floats) -> bool:
    """As a spreadsheet numbers the days of this century. As seconds, they would be too close and too fine."""
    return bool(36_526 <= values.min() < 73_051 and np.ptp(values) < 1 and (values.round(3) != values).any())


def _is_compact(cells: Sequence[str]) -> bool:
    """Whether every cell is like 20240131 or 202401310715."""
    return all(len(cell) in (8, 10, 12, 14) and cell.isdigit() and parse_date(cell[:8], "ymd") for cell in set(cells))
