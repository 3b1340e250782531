"""Settles whether dates are written day first, month first or year first, from whatever the file shows."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Protocol

import numpy as np

from sim_core.errors import InputError
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats
from sim_core.formats.detectors.stamps import DAY_S, parse_date
from sim_core.formats.read_options import setting
from sim_core.formats.tables import key

Reading = dict[str, date]
"""What each written date means in one order."""

_WEEKDAYS = ("mo|lu|ma[an]", "tu|di[e]?$|dien|din|mar", "we|mi|me|wo", "th|do$|don|je|ju|gi", "fr|ve|vi|vr", "sa|za")
_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Blame(Protocol):
    def __call__(self, entry: int, problem: str, /, **trial: object) -> InputError: ...


def read_dates(layout: Layout, dates: Sequence[str], clock_s: Floats, weekdays: Sequence[str], blame: Blame) -> Reading:
    """`clock_s` holds the time of day of each date, and `weekdays` its weekday if the file has them."""
    distinct = list(dict.fromkeys(dates))
    compact = all(text.isdigit() for text in distinct)
    given = layout.options.date_order
    orders: list[str] = [given] if given else ["ymd", "dmy", "mdy"] if compact else ["dmy", "mdy"]
    parsed = {order: {text: day for text in distinct if (day := parse_date(text, order))} for order in orders}
    readings = {order: days for order, days in parsed.items() if len(days) == len(distinct)}
    if not readings:
        best = max(parsed.values(), key=len)
        problem = "is not a date in the same order as the others. Correct it, or "
        entry = next(i for i, text in enumerate(dates) if text not in best)
        raise blame(entry, f"{problem}{setting('date_order', 'dmy, mdy or ymd')}.")
    obvious = _agree(readings)
    usual = layout.preset and layout.preset.options.date_order
    clues: list[Callable[[str, Reading], float]] = [
        lambda _, days: bool(weekdays) and _fits_weekdays(days, dates, weekdays),
        lambda _, days: -len({day.year for day in days.values()}),
        lambda order, _: order == usual,
        lambda order, _: order == "dmy" and all("." in text for text in distinct),
        lambda _, days: _is_one_survey(days, dates, clock_s),
    ]
    for clue in clues:
        if not _agree(readings):
            scores = {order: clue(order, days) for order, days in readings.items()}
            readings = {order: days for order, days in readings.items() if scores[order] == max(scores.values())}
    order, days = next(iter(readings.items()))
    if not _agree(readings):
        entry = next(i for i, text in enumerate(dates) if len({each[text] for each in readings.values()}) > 1)
        problem = f"may be {' or '.join(_NAMES[each] for each in readings)}"
        raise blame(entry, f"{problem}; {setting('date_order', ' or '.join(readings))}.", date_order=order)
    if not given and (not obvious or re.fullmatch(r"(\d\d)([-/]?)\d\d\2\d\d", distinct[0])):
        layout.notes.append(f"The date {distinct[0]} was read as {days[distinct[0]]}.")
    return days


def _agree(readings: dict[str, Reading]) -> bool:
    first, *others = readings.values()
    return all(other == first for other in others)


def _fits_weekdays(days: Reading, dates: Sequence[str], weekdays: Sequence[str]) -> bool:
    """Weekdays are named, or numbered from 0 or 1 on Monday or Sunday."""
    shifts = set()
    for text, weekday in set(zip(dates, weekdays, strict=False)):
        if re.fullmatch("0?[0-7]", weekday):
            shifts.add((int(weekday) - days[text].weekday()) % 7)
        elif next((i for i, name in enumerate(_WEEKDAYS) if re.match(name, key(weekday))), 6) != days[text].weekday():
            return False
    return len(shifts) <= 1 and shifts <= {0, 1, 2}


def _is_one_survey(days: Reading, dates: Sequence[str], clock_s: Floats) -> bool:
    """Whether the record starts or ends during a day, and runs through each midnight without a gap.

    Whole days prove nothing: they may be the first of each month.
    """
    times_s = np.unique(np.array([days[text].toordinal() for text in dates]) * DAY_S + np.resize(clock_s, len(dates)))
    steps_s = np.diff(times_s)
    if len(days) < 2 or not steps_s.size or np.ptp(steps_s):
        return False
    return bool(times_s[0] % DAY_S > steps_s[0] or len(times_s) * steps_s[0] % DAY_S)
