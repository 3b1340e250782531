"""Writes CSV in which text cannot become a spreadsheet formula, while numbers stay numbers."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from numbers import Integral, Real
from pathlib import Path

# Text that already starts with apostrophes gets one more, so that `unescape` is an exact inverse.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a UTF-8 file. None and NaN become empty cells."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(csv_chunks(header, rows))


def csv_chunks(header: Sequence[str], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    """The same text in pieces of whole lines, for a stream or an HTTP response."""
    lines = chain([header], rows)
    while batch := list(islice(lines, 1000)):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in batch)
        yield text.getvalue()


def unescape(cell: str) -> str:
    """The text that was exported as `cell`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _cell(value: object) -> str:
    if isinstance(value, str):
        # The csv module leaves a bare carriage return unquoted, and a spreadsheet starts a row there.
        text = value.replace("\r", "\n")
        return "'" + text if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text
    if isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, Integral)):
        return f"{float(value):.15g}" if math.isfinite(value) else ""
    return "" if value is None else _cell(str(value))
