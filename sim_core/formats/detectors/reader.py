"""From a file to measurements: open it, find its layout, read times and values, and put them on a grid."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sim_core.errors import InputError
from sim_core.formats import parquet
from sim_core.formats.detectors.arrival import Arrival
from sim_core.formats.detectors.channels import read_channels, sum_lanes
from sim_core.formats.detectors.counts import to_vehicles
from sim_core.formats.detectors.dates import Blame
from sim_core.formats.detectors.datex import SiteTable, is_datex, measured_sheet, read_site_table
from sim_core.formats.detectors.documents import sumo_sheet
from sim_core.formats.detectors.header import find_layout
from sim_core.formats.detectors.intervals import Grid, place
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats, Indexes, Measurements, sum_columns
from sim_core.formats.detectors.quality import drop_flagged, find_flags
from sim_core.formats.detectors.records import is_json, json_sheets, json_values
from sim_core.formats.detectors.times import read_times
from sim_core.formats.detectors.values import read_values
from sim_core.formats.read_options import OpenQuestionError, ReadOptions, refusal, setting
from sim_core.formats.sheets import Sheet, split_sheets
from sim_core.formats.tables import Table
from sim_core.formats.text import MAX_BYTES, is_xml, read_bytes, xml_document

MAX_FILE_BYTES = 2**30
_DEFAULTS = ReadOptions()

Opener = Callable[[str | None], list[Sheet]]
"""Gives the sheets of a file, in an encoding."""


class Channels(NamedTuple):
    """A file whose lanes have not been summed. The arrays are [interval, channel]."""

    layout: Layout
    grid: Grid
    channels: list[tuple[str, str]]
    """Each detector and lane."""
    start_s: Floats
    vehicles: Floats
    speed_kmh: Floats

    def summed(self) -> Measurements:
        layout, grid = self.layout, self.grid
        detectors, count, speed_kmh = sum_lanes(layout, self.channels, self.vehicles, self.speed_kmh)
        notes = tuple(dict.fromkeys([*layout.sheet.notes, *layout.notes]))
        return Measurements(grid.origin, grid.interval_s, detectors, self.start_s, count, speed_kmh, notes)


def read_measurements(
    source: Path | str | bytes,
    options: ReadOptions = _DEFAULTS,
    *,
    name: str = "",
    max_bytes: int = MAX_FILE_BYTES,
    site_table: Path | str | None = None,
) -> Measurements:
    """Read a detector file of any supported kind, or refuse it with the cause and all the options that help.

    `name` stands for the file in messages. `max_bytes` limits both the unpacked file and each array made.
    `site_table` is the DATEX II file that says what the values of measured data are.
    """
    file = source if isinstance(source, bytes) else Path(source)
    name = name or ("the upload" if isinstance(file, bytes) else str(file))
    sheets = opener(file, name, max_bytes, options, read_site_table(Path(site_table)) if site_table else None)
    return read_channels_of(File(sheets, name, None if isinstance(file, bytes) else file), options).summed()


def read_channels_of(file: "File", options: ReadOptions) -> Channels:
    """Raises `OpenQuestionError` if options would help, and otherwise `InputError`."""
    questions: list[str] = []
    while True:
        try:
            found = _read(file, options)
        except OpenQuestionError as question:
            tried = options.model_copy(update=question.trial)
            if str(question) not in questions:
                questions.append(str(question))
            if tried != options and len(questions) < len(ReadOptions.model_fields):
                options = tried
                continue
        except InputError:
            if not questions:  # Otherwise the fault may lie in a trial answer.
                raise
        if questions:
            raise OpenQuestionError("\n".join(questions), {})
        return found


class File:
    """Keeps what was read of a file, so that it can be tried with other options at little cost."""

    def __init__(self, sheets: Opener, name: str, path: Path | None, arrival: Arrival | None = None) -> None:
        """A detector that has no other name is called after the `path`."""
        self.sheets, self.name, self.path, self.arrival = lru_cache(maxsize=1)(sheets), name, path, arrival
        self._last: tuple[object, Table] | None = None

    def table(self, layout: Layout, wanted: set[int]) -> Table:
        mark = {"point": ".", "comma": ",", None: None}[layout.options.decimal]
        request = layout.sheet, layout.header, wanted, mark
        if self._last is None or self._last[0] != request:
            self._last = request, Table(*request)
        return self._last[1]


def _read(file: File, options: ReadOptions) -> Channels:
    layout = find_layout(file.sheets(options.encoding), options, file.name)
    layout.arrival = file.arrival
    flags = list(find_flags(layout))
    table = _load(file, layout, {flag.column for flag in flags})

    def blame(entry: int, problem: str, /, **trial: object) -> InputError:
        return refusal(f"{layout.sheet.place}, line {table.lines[entry % len(table.lines)]}: {problem}", trial)

    times = read_times(layout, table)
    channels, channel = read_channels(layout, table, times.wall_s, file.path)
    count, speed_kmh = read_values(layout, table)
    drop_flagged(layout, table, flags, count, speed_kmh)
    if file.arrival and times.length_s is None and not layout.options.interval_s:
        interval_s = file.arrival.recall_interval(channels, channel, times.wall_s)
        layout.options = layout.options.model_copy(update={"interval_s": interval_s})
    grid = place(layout, times, channel, ~(count.ravel() > 0), blame)

    entries = np.flatnonzero(~np.isnan(grid.start_s))
    start_s, interval = np.unique(grid.start_s[entries], return_inverse=True)
    layout.sheet.check_room(len(start_s), len(channels))
    values = np.array([count.ravel(), speed_kmh.ravel()])
    cells, settled = _settle(layout, entries, interval * len(channels) + channel[entries], values, blame)
    by_channel = np.full((2, len(start_s) * len(channels)), np.nan)
    by_channel[:, cells] = settled
    count, speed_kmh = by_channel.reshape(2, len(start_s), -1)

    series = [layout.series[entry // len(table.lines)] for entry in np.unique(channel, return_index=True)[1]]
    if file.arrival and (before := file.arrival.totals_at(channels, grid.origin, start_s[0] - grid.interval_s)):
        layout.options = layout.options.model_copy(update={"count_unit": "cumulative"})
        start_s = np.insert(start_s, 0, start_s[0] - grid.interval_s)
        count, speed_kmh = np.insert(count, 0, before, axis=0), np.insert(speed_kmh, 0, np.nan, axis=0)
    last, count = count[-1].tolist(), to_vehicles(layout, series, count, start_s, grid.interval_s)
    if file.arrival and layout.totals:
        file.arrival.note_totals(channels, grid.origin, start_s[-1], last)
    if layout.totals and len(start_s) > 1:
        # The first reading only opens the count. A bare time is when the counter was read, so it ends an interval.
        start_s, count, speed_kmh = start_s[1:] - grid.interval_s * grid.by_start, count[1:], speed_kmh[1:]
    layout.notes += table.notes
    return Channels(layout, grid, channels, start_s, count, speed_kmh)


def opener(
    source: Path | bytes, name: str, max_bytes: int, options: ReadOptions, sites: SiteTable | None = None
) -> Opener:
    return lambda encoding: open_sheets(
        source, name, max_bytes, options.model_copy(update={"encoding": encoding}), sites
    )


def open_sheets(
    source: Path | bytes,
    name: str,
    max_bytes: int = MAX_FILE_BYTES,
    options: ReadOptions = _DEFAULTS,
    sites: SiteTable | None = None,
) -> list[Sheet]:
    # A pipe can be read only once.
    source = source if isinstance(source, bytes) or source.is_file() else read_bytes(source, name, max_bytes)
    if is_datex(source, name):
        return [measured_sheet(source, name, sites or {}, options, max_bytes)]
    data, encoding = read_bytes(source, name, max_bytes), options.encoding
    if not data.startswith(parquet.MAGIC):
        # Only a large file earns a large table.
        max_bytes = min(max_bytes, max(MAX_BYTES, 8 * len(data)))
    if is_xml(data):
        return [sumo_sheet(xml_document(data, name, encoding), name, max_bytes)]
    if is_json(data):
        return json_sheets(json_values(data, name, encoding), name, max_bytes)
    return split_sheets(data, name, encoding, max_bytes)


def _load(file: File, layout: Layout, flags: set[int]) -> Table:
    wanted = layout.used_columns() | flags
    table = file.table(layout, wanted)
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
                repeats="last",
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
