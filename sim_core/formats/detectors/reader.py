"""From a file to measurements: open it, find its layout, read times and values, and put them on a grid."""

from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from sim_core.errors import InputError
from sim_core.formats import parquet
from sim_core.formats.detectors.channels import read_channels, sum_lanes
from sim_core.formats.detectors.counts import to_vehicles
from sim_core.formats.detectors.dates import Blame
from sim_core.formats.detectors.datex import is_datex, measured_sheet, read_site_table
from sim_core.formats.detectors.documents import sumo_sheet
from sim_core.formats.detectors.header import find_layout
from sim_core.formats.detectors.intervals import place
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats, Indexes, Measurements, sum_columns
from sim_core.formats.detectors.quality import drop_flagged, find_flags
from sim_core.formats.detectors.times import read_times
from sim_core.formats.detectors.values import read_values
from sim_core.formats.read_options import OpenQuestionError, ReadOptions, refusal, setting
from sim_core.formats.sheets import Sheet, split_sheets
from sim_core.formats.tables import Table
from sim_core.formats.text import MAX_BYTES, is_xml, read_bytes, xml_document

MAX_FILE_BYTES = 2**30
_DEFAULTS = ReadOptions()


def read_measurements(
    source: Path | bytes,
    options: ReadOptions = _DEFAULTS,
    *,
    name: str = "",
    max_bytes: int = MAX_FILE_BYTES,
    site_table: Path | None = None,
) -> Measurements:
    """Read a detector file of any supported kind, or refuse it with the cause and all the options that help.

    `name` stands for the file in messages. `max_bytes` limits both the unpacked file and each array made.
    `site_table` is the DATEX II file that says what the values of measured data are.
    """
    name = name or ("the upload" if isinstance(source, bytes) else str(source))
    file = _File(source, name, max_bytes, site_table)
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
            raise InputError("\n".join(questions))
        return found


class _File:
    """Keeps what was read of a file, so that it can be tried with other options at little cost."""

    def __init__(self, source: Path | bytes, name: str, max_bytes: int, site_table: Path | None) -> None:
        self.path, self.name = None if isinstance(source, bytes) else source, name
        self.sheets = lru_cache(maxsize=1)(partial(open_sheets, source, name, max_bytes, site_table=site_table))
        self._last: tuple[object, Table] | None = None

    def table(self, layout: Layout, wanted: set[int]) -> Table:
        mark = {"point": ".", "comma": ",", None: None}[layout.options.decimal]
        request = layout.sheet, layout.header, wanted, mark
        if self._last is None or self._last[0] != request:
            self._last = request, Table(*request)
        return self._last[1]


def _read(file: _File, options: ReadOptions) -> Measurements:
    layout = find_layout(file.sheets(options.encoding), options, file.name)
    flags = list(find_flags(layout))
    table = _load(file, layout, {flag.column for flag in flags})

    def blame(entry: int, problem: str, /, **trial: object) -> InputError:
        return refusal(f"{layout.sheet.place}, line {table.lines[entry % len(table.lines)]}: {problem}", trial)

    times = read_times(layout, table)
    channels, channel = read_channels(layout, table, times.wall_s, file.path)
    count, speed_kmh = read_values(layout, table)
    drop_flagged(layout, table, flags, count, speed_kmh)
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
    count = to_vehicles(layout, series, count, start_s, grid.interval_s)
    if layout.totals and len(start_s) > 1:
        # The first reading only opens the count. A bare time is when the counter was read, so it ends an interval.
        start_s, count, speed_kmh = start_s[1:] - grid.interval_s * grid.by_start, count[1:], speed_kmh[1:]
    detectors, count, speed_kmh = sum_lanes(layout, channels, count, speed_kmh)
    notes = tuple(dict.fromkeys([*layout.sheet.notes, *layout.notes, *table.notes]))
    return Measurements(grid.origin, grid.interval_s, detectors, start_s, count, speed_kmh, notes)


def open_sheets(
    source: Path | bytes,
    name: str,
    max_bytes: int = MAX_FILE_BYTES,
    encoding: str | None = None,
    site_table: Path | None = None,
) -> list[Sheet]:
    data = read_bytes(source, name, max_bytes)
    if not data.startswith(parquet.MAGIC):
        # Only a large file earns a large table.
        max_bytes = min(max_bytes, max(MAX_BYTES, 8 * len(data)))
    if is_xml(data):
        document = xml_document(data, name, encoding)
        if is_datex(document):
            return [measured_sheet(document, name, read_site_table(site_table) if site_table else {}, max_bytes)]
        return [sumo_sheet(document, name, max_bytes)]
    return split_sheets(data, name, encoding, max_bytes)


def _load(file: _File, layout: Layout, flags: set[int]) -> Table:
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
