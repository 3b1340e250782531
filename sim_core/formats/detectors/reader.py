"""From a file to measurements: open it, find its layout, read times and values, and put them on a grid."""

import re
from pathlib import Path

import numpy as np

from sim_core.errors import InputError
from sim_core.formats.detectors.channels import read_channels, sum_lanes
from sim_core.formats.detectors.intervals import Blame, place
from sim_core.formats.detectors.layout import Layout, find_layout
from sim_core.formats.detectors.measurements import Floats, Indexes, Measurements, sum_columns
from sim_core.formats.detectors.times import read_times
from sim_core.formats.detectors.values import read_values, vehicles_per_unit
from sim_core.formats.read_options import ReadOptions, setting
from sim_core.formats.sheets import Row, Sheet, split_sheets
from sim_core.formats.tables import NamedTable, Table
from sim_core.formats.text import MAX_BYTES, decode, read_bytes, scan_xml
from sim_core.network import Detector

_DEFAULTS = ReadOptions()
_LOOP_ATTRIBUTES = ["begin", "end", "id", "nVehContrib", "speed"]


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

    times = read_times(layout, table)
    channels, channel = read_channels(layout, table, times.wall_s, None if isinstance(source, bytes) else source)
    count, speed_kmh = read_values(layout, table)
    grid = place(layout, times, channel, ~(count.ravel() > 0), blame)
    count *= vehicles_per_unit(layout, count, grid.interval_s)[:, None]

    entries = np.flatnonzero(~np.isnan(grid.start_s))
    start_s, interval = np.unique(grid.start_s[entries], return_inverse=True)
    layout.sheet.check_room(len(start_s), len(channels))
    values = np.array([count.ravel(), speed_kmh.ravel()])
    cells, settled = _settle(layout, entries, interval * len(channels) + channel[entries], values, blame)
    by_channel = np.full((2, len(start_s) * len(channels)), np.nan)
    by_channel[:, cells] = settled
    detectors, count, speed_kmh = sum_lanes(layout, channels, *by_channel.reshape(2, len(start_s), -1))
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
        return [_loop_sheet(data if declares else decode(data, name, options.encoding).lstrip(), name, max_bytes)]
    return split_sheets(data, name, options.encoding, max_bytes)


def _loop_sheet(document: str | bytes, name: str, max_bytes: int) -> Sheet:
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
    return Sheet(f"{name}, list of <interval> elements", rows.__iter__, max_bytes=max_bytes)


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
