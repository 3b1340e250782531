"""Columns of names and numbers under a header, with errors that point at the cell."""

import re
import sys
import unicodedata
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from sim_core.errors import InputError
from sim_core.formats.export import unescape
from sim_core.formats.numerals import MISSING, decimal_mark, parse_number, reads_either_way
from sim_core.formats.read_options import refusal, setting
from sim_core.formats.sheets import Row, Sheet, split_sheets
from sim_core.formats.text import read_bytes

_T = TypeVar("_T")
_BATCH_ROWS = 256
_TRUTHS = dict.fromkeys(("1", "true", "t", "yes"), True) | dict.fromkeys(("0", "false", "f", "no"), False)
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totaal|totale|average|mean):?", re.IGNORECASE)


def key(name: str) -> str:
    """A column's name without case, accents, spaces or punctuation: `Speed (km/h)` is `speedkmh`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def quoted(cell: str) -> str:
    """A user's text as a message shows it: short, and without control characters."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def is_units_row(row: Row) -> bool:
    """Whether the row under a header holds units. A row of measurements has a number or a time."""
    return not any(re.match(r"[+-]?[.,]?\d|.*\d:\d\d", cell) for cell in row.cells)


def _is_remark(cells: Sequence[str]) -> bool:
    """Whether a row is a line of prose, unlike a row of data whose other cells are empty."""
    return not any(cells[1:]) and not cells[0][0].isdigit() and (len(cells) == 1 or " " in cells[0])


class Table:
    """The rows of a sheet below `header`, by column number. Only the `wanted` columns are kept."""

    def __init__(self, sheet: Sheet, header: Row, wanted: Iterable[int], mark: str | None = None) -> None:
        self.sheet = sheet
        self.header = header.cells
        self.lines = array("i")
        self.notes: list[str] = []
        self.columns: dict[int, list[str]] = {column: [] for column in wanted}
        self._mark = mark or sheet.decimal_mark
        body = self._body(header)
        while batch := list(islice(body, _BATCH_ROWS)):
            self.lines.extend([row.line for row in batch])
            sheet.check_room(len(self.lines), len(self.columns))
            sheet.check_room(len(self.lines), len(self.header), bytes_per_cell=1)
            for column, kept in self.columns.items():
                kept.extend([sys.intern(row.cells[column]) for row in batch])

    def _body(self, header: Row) -> Iterator[Row]:
        """Rows as wide as the header, less repeats of the header, totals and a footer."""
        width = len(header.cells)
        needed = max(self.columns, default=0) + 1
        footer: list[Row] = []
        skipped, short = [], []
        for row in self.sheet.rows():
            line, cells = row
            if line <= header.line or cells == header.cells:
                continue
            first = cells[0] or next(filter(None, cells))
            if len(cells) == width and cells[-1] and not footer and not _TOTAL.fullmatch(first):
                yield row
                continue
            if width > 1 and _is_remark(cells):
                footer.append(row)
            elif _TOTAL.fullmatch(first) and not any(re.search(r"\d[:/-]\d", cell) for cell in cells):
                skipped.append(line)
            elif any(cells[width:]):
                raise InputError(
                    f"{self.sheet.place}, line {line}: has {len(cells)} cells, but the header has {width}. "
                    "Put quotation marks around a value that holds the separator, such as a decimal comma."
                )
            else:
                if len(cells) < needed and self.sheet.separator:
                    short.append(line)
                # What looked like a footer has data below it, so it is judged as data.
                for line, cells in (*footer, row):
                    yield Row(line, cells + [""] * (width - len(cells)))
                footer.clear()
        self._note_lines(skipped + [row.line for row in footer], "Totals and footers were skipped")
        self._note_lines(short, "Rows that end early were filled with empty cells")

    def _note_lines(self, lines: Sequence[int], what: str) -> None:
        if lines:
            self.notes.append(f"{what}: {len(lines)} in {Path(self.sheet.place).name}, from line {min(lines)}.")

    def error(self, row: int, column: int, problem: str, **trial: object) -> InputError:
        """The error for one cell, where `problem` continues a sentence that starts with its content."""
        cell = self.columns[column][row]
        return refusal(
            f"{self.sheet.place}, line {self.lines[row]}, column {quoted(self.header[column])}: "
            f"{quoted(cell) if cell else 'the empty cell'} {problem}",
            trial,
        )

    def parsed(self, column: int, parse: Callable[[str], _T | None], problem: str, **trial: object) -> list[_T]:
        """A column through `parse`, which sees each distinct cell once and refuses it by returning None."""
        cells = self.columns[column]
        values = {}
        for cell in dict.fromkeys(cells):
            if (value := parse(cell)) is None:
                raise self.error(cells.index(cell), column, problem, **trial)
            values[cell] = value
        return [values[cell] for cell in cells]

    def numbers(self, column: int, *, whole: bool = False) -> NDArray[np.float64]:
        """A column's values, NaN where missing. `whole` says that 1.234 is likely to mean 1234."""
        mark = self._column_mark(column, whole)
        problem = "is not a number. Correct it, or empty the cell."
        return np.array(self.parsed(column, lambda cell: parse_number(cell, mark), problem), np.float64)

    def names(self, column: int) -> list[str]:
        """A column of identifiers. Whole numbers that a spreadsheet made 12.0 or 1,234 are restored."""
        distinct = set(self.columns[column])
        if self.sheet.code_page_unknown:
            self.parsed(column, lambda cell: cell.isascii() or None, UNKNOWN_CODE_PAGE, encoding="latin-1")
        names = {cell: unescape(cell) for cell in distinct} | self._restored(column, distinct)
        return self.parsed(
            column,
            names.get,
            "has lost digits to a spreadsheet. Format the column as text, and export again.",
        )

    def _restored(self, column: int, distinct: Collection[str]) -> dict[str, str | None]:
        dressed = [cell for cell in distinct if not (cell.isdigit() or cell.lower() in MISSING)]
        if not dressed or not all(re.fullmatch(r"\d[\d.,\s]*\d([eE]\+\d\d?)?|\d[eE]\+\d\d?", c) for c in dressed):
            return {}
        mark = self._column_mark(column, whole=True)
        restored: dict[str, str | None] = {}
        for cell in dressed:
            value = parse_number(cell, mark)
            if value is None or not value.is_integer():
                return {}
            # Excel shows twelve digits or more as 1.00101E+14, and saves what it shows.
            digits = sum(map(str.isdigit, cell.lower().partition("e")[0]))
            lost = value >= 2**53 or (value >= 1e11 and digits < len(str(int(value))))
            restored[cell] = None if lost else str(int(value))
        return restored

    def _column_mark(self, column: int, whole: bool) -> str:
        """The decimal mark as given, else as the column shows it, else as the other columns do."""
        cells = self.columns[column]
        distinct = dict.fromkeys(cells)
        if mark := self._mark or decimal_mark(distinct):
            return mark
        doubtful = next(filter(reads_either_way, distinct), None)
        if doubtful is None or ("." in doubtful and not whole and self.sheet.separator in ("", ",")):
            return "."
        if self._table_mark:
            return self._table_mark
        raise self.error(
            cells.index(doubtful),
            column,
            "may hold a decimal mark or a thousands separator. Save the file without thousands separators "
            f"or, for measurements, {setting('decimal', 'point or comma')}.",
            decimal="comma" if "." in doubtful else "point",
        )

    @cached_property
    def _table_mark(self) -> str | None:
        return decimal_mark(set(chain.from_iterable(self.columns.values())))


UNKNOWN_CODE_PAGE = (
    "is not UTF-8, and the file does not say its encoding. Save it as UTF-8 or, for measurements, "
    f"{setting('encoding', 'its code page, such as cp1252')}."
)


class NamedTable(Table):
    """A table whose columns have set names, in any order and letter case. An absent column is empty."""

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str] = (),
        *,
        aliases: Mapping[str, str] | None = None,
        sheets: Sequence[Sheet] = (),
    ) -> None:
        """`aliases` has patterns for the keys that may stand in for a name: the best first, between spaces.

        `sheets` are those of the file, if it has been opened already.
        """
        aliases = {name: pattern for name, pattern in (aliases or {}).items() if name in (*required, *optional)}
        sheet, header = _find_header(
            sheets or split_sheets(read_bytes(path, str(path)), str(path)), path, required, optional, aliases
        )
        keys = _keys(header, aliases)
        for name in (*required, *optional):
            if keys.count(key(name)) > 1:
                raise InputError(f"{sheet.place}, line {header.line}: the column {name!r} appears twice")
        self.index = {name: keys.index(key(name)) for name in (*required, *optional) if key(name) in keys}
        self._required = required
        super().__init__(sheet, header, self.index.values())

    def text(self, name: str) -> list[str]:
        cells = self.columns[self.index[name]] if name in self.index else [""] * len(self.lines)
        return ["" if cell == "NaN" else cell for cell in cells]

    def ids(self, name: str) -> list[str]:
        if name in self._required and "" in (cells := self.text(name)):
            raise self.fault(cells.index(""), name, "must hold an id")
        if name not in self.index:
            return self.text(name)
        return ["" if cell == "NaN" else cell for cell in self.names(self.index[name])]

    def unique_ids(self, name: str) -> list[str]:
        first: dict[str, int] = {}
        for row, cell in enumerate(self.ids(name)):
            if first.setdefault(cell, row) != row:
                raise self.fault(row, name, f"is already on line {self.lines[first[cell]]}")
        return list(first)

    def values(self, name: str) -> NDArray[np.float64]:
        return self.numbers(self.index[name]) if name in self.index else np.full(len(self.lines), np.nan)

    def truths(self, name: str, *, blank: bool) -> list[bool]:
        if name not in self.index:
            return [blank] * len(self.lines)
        words = _TRUTHS | {"": blank}
        return self.parsed(
            self.index[name], lambda cell: words.get(cell.lower().removesuffix(".0")), "is not 1, 0, true or false"
        )

    def fault(self, row: int, name: str, problem: str) -> InputError:
        return self.error(row, self.index[name], problem)


def _keys(row: Row, aliases: Mapping[str, str]) -> list[str]:
    keys = [key(cell) for cell in row.cells]
    for name, patterns in aliases.items():
        fits = [i for pattern in patterns.split() for i, word in enumerate(keys) if re.fullmatch(pattern, word)]
        if fits and name not in keys:
            keys[fits[0]] = name
    return keys


def _find_header(
    sheets: Sequence[Sheet], path: Path, required: Sequence[str], optional: Sequence[str], aliases: Mapping[str, str]
) -> tuple[Sheet, Row]:
    rows = [(sheet, row) for sheet in sheets for row in sheet.head]
    if not rows:
        raise InputError(f"{path}: is empty")

    def lacking(names: Sequence[str], row: Row) -> list[str]:
        keys = _keys(row, aliases)
        return [name for name in names if key(name) not in keys]

    sheet, header = min(rows, key=lambda found: len(lacking([*required, *optional], found[1])))
    if absent := lacking(required, header):
        raise InputError(
            f"{sheet.place}, line {header.line}: the header lacks the column {absent[0]!r}. "
            f"It needs {', '.join(required)}."
        )
    return sheet, header
