"""Tells which column holds the time, the detector, the lane and so on."""

import difflib
import re
from fnmatch import fnmatchcase

from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.stamps import is_stamp
from sim_core.formats.read_options import ReadOptions, setting
from sim_core.formats.tables import key, quoted

_TIME_ROLES = ("duration", "time", "end", "year", "month", "day", "date", "weekday", "hour", "minute")
_PLACE_ROLES = ("detector", "site", "direction", "lane")
_ROLES_WITH_OPTION = ("date", "time", "detector", "lane", "count", "speed", "quality")


def assign_roles(layout: Layout, user: ReadOptions) -> None:
    """Options name columns first. The vocabulary assigns the rest, and no column plays two roles."""
    options, roles = layout.options, layout.roles
    layout.skipped = _matching(layout, options.skip_columns) or set()
    layout.chosen = _matching(layout, options.columns)
    free = ["" if i in layout.skipped else name for i, name in enumerate(layout.header.cells)]
    ignored = {"speed"} if options.speed_unit == "ignore" else set()
    for role in _ROLES_WITH_OPTION:
        # A layout is still the preset's when the export leaves out its speeds.
        optional = role == "speed" and not user.speed_column
        names = role not in ignored and getattr(options, f"{role}_column")
        if names and (columns := _named(layout, names, optional)):
            roles[role] = columns
            free = ["" if i in columns else name for i, name in enumerate(free)]
    wanted: tuple[str, ...] = _TIME_ROLES if options.wide else (*_TIME_ROLES, *_PLACE_ROLES)
    if not options.wide and layout.chosen is None:
        wanted = (*wanted, "count", "speed")
    for role in wanted:
        if role in roles or role in ignored or (role in ("month", "day") and "year" not in roles):
            continue
        found = vocabulary.candidates(role, free)
        if len(found) > 1 and role in _ROLES_WITH_OPTION:
            raise _choice(layout, role, found)
        if found:
            roles[role], free[found[0]] = found[:1], ""
    if "date" not in roles and "day" in roles:
        roles["date"] = roles["day"]
    _times_by_content(layout)


def _choice(layout: Layout, role: str, columns: list[int]) -> Exception:
    option = f"{role}_column"
    problem = f"the {role} may be in any of {layout.listing(columns)}; {setting(option, 'one of them')}."
    return layout.error(problem, **{option: str(columns[0] + 1)})


def _times_by_content(layout: Layout) -> None:
    """Where no name tells, a column of dates holds the date, and a column of times the time."""
    roles, taken = layout.roles, layout.used_columns() | layout.skipped
    header = layout.header.cells
    held = {i: layout.holds(i) for i, name in enumerate(header[:100]) if i not in taken and not is_stamp(name)}
    told = {layout.holds(roles[role][0]) for role in ("time", "end", "date", "hour") if role in roles}
    has_clock = roles.keys() & {"time", "end", "hour", "minute"} or "moment" in told
    kinds = {"time": () if has_clock else ("moment", "clock"), "date": ("date",)}
    for role, fitting in kinds.items():
        dated = told & {"moment", "date"} or layout.options.date or layout.options.time_unit
        found = [i for i, kind in held.items() if kind in fitting]
        if role in roles or not found or (role == "date" and dated):
            continue
        if len(found) > 1:
            raise _choice(layout, role, found)
        roles[role] = found
        told.add(held[found[0]])


def _matching(layout: Layout, patterns: str | None) -> set[int] | None:
    """The columns that an option lists, with commas between them. In a name, * and ? are wild cards."""
    if patterns is None:
        return None
    header = layout.header.cells
    columns: set[int] = set()
    for pattern in [patterns] if patterns in header else map(str.strip, patterns.split(",")):
        wild = pattern.casefold().replace("[", "[[]")
        columns.update(
            [i for i, name in enumerate(header) if fnmatchcase(name.casefold(), wild)] or _named(layout, pattern, False)
        )
    return columns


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
