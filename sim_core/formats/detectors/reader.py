"""From a file to measurements: open it, find its layout, read times and values, and put them on a grid."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from sim_core.errors import InputError
from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.intervals import Blame, place
from sim_core.formats.detectors.layout import Layout, find_layout
from sim_core.formats.detectors.measurements import Floats, Indexes, Measurements, sum_columns
from sim_core.formats.detectors.times import read_times
from sim_core.formats.detectors.values import read_values, vehicles_per_unit
from sim_core.formats.read_options import ReadOptions, setting
from sim_core.formats.sheets import Row, Sheet, split_sheets
from sim_core.formats.tables import NamedTable, Table, key
from sim_core.formats.text import MAX_BYTES, decode, read_bytes, scan_xml
from sim_core.network import Detector

_Key = TypeVar("_Key", bound=Hashable)
_DEFAULTS = ReadOptions()
_BYTES_PER_VALUE = 8
_LOOP_ATTRIBUTES = ["begin", "end", "id", "nVehContrib", "speed"]
_NO_NAME = frozenset({"", "nan", "n/a", "#n/a", "null", "#div/0!", "#ref!", "#value!", "#name?"})


def read_measurements(
    source: Path | bytes, options: ReadOptions = _DEFAULTS, *, name: str = "", max_bytes: int = MAX_BYTES
) -> Measurements:
    """Read a detector file of any supported kind, or refuse it with the cause and the option that helps.

    `name` stands for the file in messages. `max_bytes` limits both the unpacked file and each array made.
    """
    name = name or ("the upload" if isinstance(source, bytes) else str(source))
    layout = find_layout(_open(read_bytes(source, name, max_bytes), name, options, max_bytes), options, name)
    table = _load(layout)

    def blame(entry: int, problem: str) -> InputError:
        return InputError(f"{layout.sheet.place}, line {table.lines[entry % len(table.lines)]}: {problem}")

    _check_room(layout, len(table.lines), len(layout.series), max_bytes)
    times = read_times(layout, table)
    channels, channel = _channels(layout, table, None if isinstance(source, bytes) else source)
    count, speed_kmh = read_values(layout, table)
    grid = place(layout, times, channel, ~(count.ravel() > 0), blame)
    count *= vehicles_per_unit(layout, count, grid.interval_s)[:, None]

    entries = np.flatnonzero(~np.isnan(grid.start_s))
    start_s, interval = np.unique(grid.start_s[entries], return_inverse=True)
    _check_room(layout, len(start_s), len(channels), max_bytes)
    values = np.array([count.ravel(), speed_kmh.ravel()])
    cells, settled = _settle(layout, entries, interval * len(channels) + channel[entries], values, blame)
    by_channel = np.full((2, len(start_s) * len(channels)), np.nan)
    by_channel[:, cells] = settled
    detectors, count, speed_kmh = _sum_lanes(layout, channels, *by_channel.reshape(2, len(start_s), -1))
    notes = tuple(dict.fromkeys(layout.notes + table.notes))
    return Measurements(grid.origin, grid.interval_s, detectors, start_s, count, speed_kmh, notes)


def read_sites(path: Path) -> tuple[Detector, ...]:
    """Where the detectors stand, from a table with the columns `detector` and `link`."""
    table = NamedTable(path, ("detector", "link"))
    if not table.lines:
        raise InputError(f"{path}: has a header but no detectors")
    sites = zip(table.unique_ids("detector"), table.ids("link"), strict=True)
    return tuple(Detector(id=detector, link=link) for detector, link in sites)


def _open(data: bytes, name: str, options: ReadOptions, max_bytes: int) -> list[Sheet]:
    start = data[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if start.startswith(b"<"):
        declares = re.match(rb"<\?xml[^>]*encoding=.(?!utf)", data, re.IGNORECASE) and not options.encoding
        return [_loop_sheet(data if declares else decode(data, name, options.encoding).lstrip(), name)]
    return split_sheets(data, name, options.encoding, max_bytes)


def _loop_sheet(document: str | bytes, name: str) -> Sheet:
    """SUMO's induction loop output as a table. Its lines are the intervals, counted from 1."""
    rows = [Row(0, _LOOP_ATTRIBUTES)]

    def collect(tag: str, attributes: dict[str, str]) -> None:
        if tag != "interval":
            return
        if absent := [wanted for wanted in _LOOP_ATTRIBUTES[:-1] if wanted not in attributes]:
            raise InputError(f"{name}: <interval> {len(rows)} has no {absent[0]}, so it is not induction loop output")
        rows.append(Row(len(rows), [attributes.get(wanted, "").strip() for wanted in _LOOP_ATTRIBUTES]))

    scan_xml(document, name, collect)
    if len(rows) == 1:
        raise InputError(f"{name}: is XML without <interval> elements, so it is not SUMO induction loop output")
    return Sheet(f"{name}, list of <interval> elements", rows.__iter__)


def _load(layout: Layout) -> Table:
    wanted = {column for columns in layout.roles.values() for column in columns}
    wanted |= {column for series in layout.series for column in series[:2] if column is not None}
    mark = {"point": ".", "comma": ",", None: None}[layout.options.decimal]
    table = Table(layout.sheet, layout.header, wanted, mark)
    if not table.lines:
        raise layout.error("has a header but no rows of data")
    if not layout.preset and (unused := [i for i, name in enumerate(table.header) if name and i not in wanted]):
        layout.notes.append(f"Columns that were ignored: {layout.listing(unused)}.")
    return table


def _check_room(layout: Layout, intervals: int, columns: int, max_bytes: int) -> None:
    if intervals * columns > (limit := max_bytes // _BYTES_PER_VALUE):
        raise layout.error(
            f"{intervals:,} times by {columns:,} detectors is over the limit of {limit:,} values. Split it."
        )


def _numbered(keys: Sequence[_Key]) -> tuple[list[_Key], Indexes]:
    numbers: dict[_Key, int] = {}
    index = np.array([numbers.setdefault(each, len(numbers)) for each in keys], np.intp)
    return list(numbers), index


def _channels(layout: Layout, table: Table, path: Path | None) -> tuple[list[tuple[str, str]], Indexes]:
    """The distinct (detector, lane) pairs, and which of them each entry belongs to."""
    blank = [""] * len(table.lines)
    sites = blank if layout.series[0].detector else _sites(layout, table, path)
    if (column := layout.column("direction")) is not None:
        sites = _with_directions(sites, table.names(column))
    lanes = blank if (column := layout.column("lane")) is None else table.names(column)
    pairs, pair = _numbered(list(zip(sites, lanes, strict=True)))
    channels, channel = _numbered(
        [(series.detector + site, series.lane + lane) for series in layout.series for site, lane in pairs]
    )
    return channels, channel.reshape(len(layout.series), -1)[:, pair].ravel()


def _sites(layout: Layout, table: Table, path: Path | None) -> list[str]:
    if columns := layout.roles.get("detector"):
        for column in columns:
            table.parsed(column, lambda cell: cell.lower() not in _NO_NAME or None, "does not name a detector")
        return ["/".join(parts) for parts in zip(*map(table.names, columns), strict=True)]
    name = layout.options.detector
    if not name:
        advice = f"{setting('detector_column', 'its column')}, or {setting('detector', 'its name')}"
        if path is None:
            raise layout.error(f"names no detector among {layout.listing()}; {advice}.")
        name = re.sub(r"(\.\w+)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
        layout.notes.append(f"No column names the detector, so it is called after the file; or else {advice}.")
    return [name] * len(table.lines)


def _with_directions(sites: list[str], directions: list[str]) -> list[str]:
    """The two directions of a road are different links, so a site that counts both is two detectors."""
    seen = defaultdict(set)
    for site, direction in zip(sites, directions, strict=True):
        seen[site].add(direction)
    return [f"{site}/{way}" if len(seen[site]) > 1 else site for site, way in zip(sites, directions, strict=True)]


def _settle(layout: Layout, entries: Indexes, cell: Indexes, values: Floats, blame: Blame) -> tuple[Indexes, Floats]:
    """The cells of the grid that have entries, and one count and speed for each."""
    cells, from_end, group = np.unique(cell[::-1], return_index=True, return_inverse=True)
    group, last = group[::-1], entries[::-1][from_end]
    if repeats := len(entries) - len(cells):
        if layout.options.repeats == "sum":
            return cells, np.concatenate(sum_columns(values[:1, entries], values[1:, entries], group))
        same = np.isclose(values[:, entries], values[:, last[group]], rtol=0, equal_nan=True).all(axis=0)
        if not same.all() and layout.options.repeats is None:
            raise blame(
                int(last[group[same.argmin()]]),
                f"repeats a detector and time with other values. {_why_repeats(layout)}",
            )
        layout.notes.append(f"Rows that repeat a detector and time were read once: {repeats}.")
    return cells, values[:, last]


def _why_repeats(layout: Layout) -> str:
    if layout.series[0].detector or "detector" not in layout.roles:
        advice = f"{setting('detector_column', 'it')} and {setting('count_column', 'the counts')}"
        first = f"If a column names the detectors, {advice}."
    else:
        first = f"If the rows are lanes or classes, {setting('lane_column', 'their column')}."
    return (
        f"{first} If the clocks went back for daylight saving, {setting('timezone', 'their zone')}. "
        f"Otherwise {setting('repeats', 'sum or last')}."
    )


def _sum_lanes(
    layout: Layout, channels: list[tuple[str, str]], count: Floats, speed_kmh: Floats
) -> tuple[tuple[str, ...], Floats, Floats]:
    """A column per detector, in the order of their names."""
    totalled = {channel[0]: channel for channel in channels if vocabulary.ALL_LANES.fullmatch(key(channel[1]))}
    kept = [i for i, channel in enumerate(channels) if totalled.get(channel[0], channel) == channel]
    # A table with columns for eight lanes leaves them empty at a site that has three.
    reports = set(np.flatnonzero(~np.isnan(count).all(axis=0)).tolist())
    alive = {channels[i][0] for i in kept if i in reports}
    if unused := {i for i in kept if i not in reports and channels[i][0] in alive and "lane" not in layout.roles}:
        layout.notes.append(
            f"Lane columns that are always empty at a detector were left out of its sum: {len(unused)}."
        )
        kept = [i for i in kept if i not in unused]
    detectors = {name: i for i, name in enumerate(sorted({channels[i][0] for i in kept}))}
    if len(kept) > len(detectors):
        layout.notes.append("Each detector's lanes or classes were summed; the sum is missing where one of them is.")
    group = np.array([detectors[channels[i][0]] for i in kept])
    return tuple(detectors), *sum_columns(count[:, kept], speed_kmh[:, kept], group)
