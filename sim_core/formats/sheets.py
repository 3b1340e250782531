"""Turns delimited text, xlsx workbooks and Parquet into numbered rows of trimmed cells."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

from sim_core.errors import InputError
from sim_core.formats import parquet
from sim_core.formats.text import MAX_BYTES, EncodingError, decode, read_at_most, scan_xml

MAX_ROWS = 25_000_000
MAX_COLUMNS = 20_000
HEAD_ROWS = 60
"""A table's header must be among this many filled rows."""

_MAX_LINE = 1_000_000
_SEPARATORS = ",;\t|"
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_WORKBOOK_BYTES_PER_CELL = 8
"""Less than any cell takes in XML, so that only a sheet padded with empty cells meets the limit."""


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Sheet:
    """A text file, or one sheet of a workbook. `rows()` gives the rows that are not blank."""

    place: str
    rows: Callable[[], Iterator[Row]]
    title: str = ""
    """The sheet's name in its workbook."""
    separator: str = ""
    max_bytes: int = MAX_BYTES
    """The limit that the file was opened under, which also bounds what is made from it."""
    code_page_unknown: bool = False
    """The file is not Unicode, so only its ASCII characters can be trusted."""
    decimal_mark: str | None = None
    """Known where the file holds numbers and not their spelling."""
    notes: tuple[str, ...] = ()
    """What was left out or assumed in making a table of something else."""

    def check_room(self, rows: int, columns: int, bytes_per_cell: int = 8) -> None:
        """A few bytes can describe a huge sparse table, so its size is checked before it is made."""
        if rows * columns > (limit := self.max_bytes // bytes_per_cell):
            raise InputError(
                f"{self.place}: {rows:,} rows by {columns:,} columns is over the limit of {limit:,} cells. Split it."
            )

    @cached_property
    def head(self) -> list[Row]:
        return list(islice(self.rows(), HEAD_ROWS))


def split_sheets(data: bytes, name: str, encoding: str | None = None, max_bytes: int = MAX_BYTES) -> list[Sheet]:
    """The sheets of a file, whose kind is told from its content."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook_sheets(data, name, min(max_bytes, MAX_BYTES))
    if data.startswith(parquet.MAGIC):
        return [Sheet(name, partial(_parquet_rows, data, name, max_bytes), max_bytes=max_bytes, decimal_mark=".")]
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    try:
        return [_text_sheet(decode(data, name, encoding), name, max_bytes)]
    except EncodingError:
        if encoding:
            raise
    sheet = _text_sheet(decode(data, name, "latin-1"), name, max_bytes)
    sheet.code_page_unknown = True
    return [sheet]


def _parquet_rows(data: bytes, name: str, max_bytes: int) -> Iterator[Row]:
    for line, cells in enumerate(parquet.parquet_rows(data, name, MAX_ROWS, max_bytes), 1):
        _check_size(line, len(cells), name)
        if any(cells):
            yield Row(line, cells)


def _text_sheet(text: str, name: str, max_bytes: int) -> Sheet:
    if declared := re.match(r'"?sep=([^\w"\n])"?[,;]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = max(_SEPARATORS, key=partial(_regularity, text[: 2**18]))
    return Sheet(name, partial(_text_rows, text, separator, name), separator=separator, max_bytes=max_bytes)


def _regularity(text: str, separator: str) -> tuple[int, int]:
    """How many of the first lines `separator` splits into equally many cells, and into how many."""
    lines = re.sub(r'"[^"]*"', "", text).split("\n", 200)[:200]
    widths = Counter(line.count(separator) for line in lines if separator in line)
    return max(((times, width) for width, times in widths.items()), default=(0, 0))


def _text_rows(text: str, separator: str, name: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text, name), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            _check_size(line, len(cells), name)
            if any(cells := list(map(str.strip, cells))):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: a quotation mark is stray or unclosed ({error})") from None


def _lines(text: str, name: str) -> Iterator[str]:
    for number, match in enumerate(_LINE.finditer(text), 1):
        if match.end() - match.start() > _MAX_LINE:
            raise InputError(f"{name}, line {number}: is over the limit of {_MAX_LINE:,} characters")
        yield match[0]


def _check_size(rows: int, columns: int, name: str) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(f"{name}: is over the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. Split it.")


def _workbook_sheets(data: bytes, name: str, max_bytes: int) -> list[Sheet]:
    import openpyxl  # Slow to import, and most files are text.

    sheets = []
    cells_left = max_bytes // _WORKBOOK_BYTES_PER_CELL
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(_vetted(data, name, max_bytes), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Many programs state them wrongly.
                rows, cells_left = _workbook_rows(sheet.values, name, cells_left)
                sheets.append(Sheet(f"{name}, sheet {sheet.title!r}", rows.__iter__, sheet.title, max_bytes=max_bytes))
    except InputError:
        raise
    except Exception as error:  # zipfile and openpyxl raise errors of any type on a damaged file.
        raise InputError(
            f"{name}: is a zip archive, but not a sound xlsx workbook ({error}). Unpack it or save it again."
        ) from None
    return sheets


def _vetted(data: bytes, name: str, max_bytes: int) -> io.BytesIO:
    """A copy of a workbook's XML parts, of proven size and free of entities, for openpyxl to open."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(copy, "w") as target:
        parts = [part for part in source.infolist() if part.filename.lower().endswith((".xml", ".rels"))]
        if sum(part.file_size for part in parts) > max_bytes:
            raise InputError(f"{name}: unpacks to more than the limit of {max_bytes / 2**20:.3g} MiB. Split it.")
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("its compression cannot be unpacked piece by piece")
            with source.open(part) as file:
                content = read_at_most(file.read, max_bytes, name)
            scan_xml(content, name)
            target.writestr(part.filename, content)
    return copy


def _workbook_rows(values: Iterable[tuple[object, ...]], name: str, cells_left: int) -> tuple[list[Row], int]:
    rows = []
    for line, row in enumerate(values, 1):
        _check_size(line, len(row), name)
        cells_left -= len(row) or 1
        if cells_left < 0:
            raise InputError(f"{name}: its sheets span more cells than the limit allows. Save it as CSV.")
        if any(cells := [_cell_text(value) for value in row]):
            rows.append(Row(line, cells))
    return rows, cells_left


def _cell_text(value: object) -> str:
    """Excel keeps times as fractions of a day, so they are rounded to the second."""
    match value:
        case None:
            return ""
        case datetime():
            return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
        case time():
            return _cell_text(datetime.combine(datetime.min, value) - datetime.min)
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        case float() if value.is_integer():
            return str(int(value))
    return str(value).strip()
