"""Tells which columns hold counts: one in a long table, and one per detector, lane or time of day in a wide one."""

import re
from itertools import pairwise

from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.layout import Layout, Series
from sim_core.formats.detectors.stamps import is_stamp
from sim_core.formats.export import unescape
from sim_core.formats.numerals import parse_number
from sim_core.formats.read_options import setting
from sim_core.formats.tables import UNKNOWN_CODE_PAGE, key, quoted

_SLOTS_PER_DAY = (24, 48, 96, 288)


def find_series(layout: Layout) -> list[Series]:
    return _long(layout) or _by_time_of_day(layout) or _by_label(layout)


def _free(layout: Layout) -> dict[int, str]:
    taken = layout.used_columns() | layout.skipped
    free = {i: name for i, name in enumerate(layout.header.cells) if name and i not in taken}
    return free if layout.chosen is None else {i: name for i, name in free.items() if i in layout.chosen}


def _long(layout: Layout) -> list[Series]:
    counts, speeds = layout.roles.get("count", []), layout.roles.get("speed", [])
    if counts and speeds and len(speeds) != len(counts):
        raise layout.error(
            f"the counts in {layout.listing(counts)} need a speed each; "
            f"{setting('speed_column', 'as many columns')}, or {setting('speed_unit', 'ignore')}.",
            speed_unit="ignore",
        )
    return [
        Series(column, speeds[i] if speeds else None, lane=f"column {column}" if len(counts) > 1 else "")
        for i, column in enumerate(counts)
    ]


def _by_time_of_day(layout: Layout) -> list[Series]:
    """Columns named by times, or numbered through the day. The time in each row is then its date."""
    free = _free(layout)
    series = [Series(i, time=name) for i, name in free.items() if is_stamp(name)] or _numbered(free)
    roles = layout.roles
    if series and "time" in roles and "date" not in roles and layout.holds(roles["time"][0]) == "date":
        roles["date"] = roles.pop("time")
    if not series or roles.keys() & {"time", "end", "hour", "minute"}:
        return []
    if not is_stamp(free[series[0].counts]):
        layout.notes.append(f"The {len(series)} numbered columns were read as the intervals of a day, from midnight.")
    labels = [*{*range(len(layout.header.cells))} - layout.used_columns() - layout.skipped - {s.counts for s in series}]
    labels = [i for i in labels if any(layout.sample(i)) and not vocabulary.meanings(layout.header.cells[i])]
    if "detector" not in roles and not layout.options.detector and len(labels) == 1:
        roles["detector"] = labels
    return series


def _numbered(free: dict[int, str]) -> list[Series]:
    """Like hour_00 to hour_23, or V00 to V95."""
    pattern = re.compile(r"(?:hour|hora|heure|stunde|uur|hr|h|v)?(\d{1,3})")
    slots = {i: int(slot[1]) for i, name in free.items() if (slot := pattern.fullmatch(key(name)))}
    first = min(slots.values(), default=0)
    if len(slots) not in _SLOTS_PER_DAY or first > 1 or sorted(slots.values()) != [*range(first, first + len(slots))]:
        return []
    step_min = 1440 // len(slots)
    return [Series(i, time="{}:{:02}".format(*divmod((slot - first) * step_min, 60))) for i, slot in slots.items()]


def _by_label(layout: Layout) -> list[Series]:
    """Columns named by a detector or a lane, alone or with a quantity: `A7`, `A7 count`, `Lane 2 speed`."""
    free, chosen = _free(layout), layout.chosen is not None
    if not chosen:
        free = {i: name for i, name in free.items() if not vocabulary.flag_kind(name)}
    split = {i: parts for i, name in free.items() if (parts := vocabulary.split_label(name))}
    counts = [(i, label) for i, (role, label, _) in split.items() if role == "count"]
    speeds = {label: i for i, (role, label, _) in split.items() if role == "speed"}
    if chosen:
        counts += [(i, name) for i, name in free.items() if i not in split or split[i][0] == "other"]
    elif not counts:
        counts = [(i, name) for i, name in free.items() if i not in split and _may_count(layout, i)]
    if lanes := [(i, label) for i, label in counts if vocabulary.LANE.fullmatch(key(label))]:
        return [Series(i, speeds.get(label), lane=label) for i, label in lanes]
    is_long = layout.roles.keys() & {"detector", "lane", "speed"} or any(
        vocabulary.VEHICLE_CLASS.fullmatch(key(label)) or key(label) == "value" for _, label in counts
    )
    if not counts or (is_long and not layout.options.wide and not chosen):
        raise layout.error(
            f"found no column of counts among {layout.listing()}; {setting('count_column', 'its name')} or, "
            f"if each detector has its own, {setting('columns', 'their names, such as D*')}.",
            **({"count_column": str(counts[0][0] + 1)} if counts else {}),
        )
    for _, label in counts:
        if layout.sheet.code_page_unknown and not label.isascii():
            raise layout.error(f"the column name {quoted(label)} {UNKNOWN_CODE_PAGE}", encoding="latin-1")
    layout.notes.append(
        f"Read as a wide table, with a detector in each of {layout.listing([i for i, _ in counts])}; "
        f"if some are none, {setting('skip_columns', 'their names')}."
    )
    return [Series(i, speeds.get(label), detector=unescape(label)) for i, label in counts]


def _may_count(layout: Layout, column: int) -> bool:
    """A detector's column has no other meaning, holds numbers, and does not number the rows from the left."""
    if vocabulary.meanings(layout.header.cells[column]).keys() & {"other", "weekday"}:
        return False
    cells = [cell for cell in layout.sample(column) if cell]
    numbers = [parse_number(cell, ".") if "," not in cell else parse_number(cell, ",") for cell in cells]
    if cells and set(numbers) == {None}:
        return False
    in_turn = len(numbers) > 2 and all(a is not None and b == a + 1 for a, b in pairwise(numbers))
    return not (in_turn and column < min(layout.used_columns(), default=0))
