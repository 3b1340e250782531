"""Reads numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset({"", "-", "--", "–", "—", ".", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"})
"""What exports write, in any letter case, where they have no value."""

_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}


def parse_number(cell: str, mark: str) -> float | None:
    """The value of a cell whose decimal mark is `mark`. NaN if it is missing, None if it is no number."""
    if cell.isdecimal() and len(cell) < 18:
        return float(cell)
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if text.lower() in MISSING:
        return math.nan
    if not _NUMBER[mark].fullmatch(text):
        return None
    try:
        value = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
    except ValueError:
        return None
    return value if abs(value) < 1e18 else None


def reads_either_way(cell: str) -> bool:
    """Whether the cell is like 1,234 or 1.234: over a thousand in one country, under two in the next."""
    return _EITHER_WAY.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the telling cells use, or None if no cell tells."""
    lead = sum(
        (parse_number(cell, ".") is not None) - (parse_number(cell, ",") is not None)
        for cell in cells
        if "." in cell or "," in cell
    )
    return None if lead == 0 else "." if lead > 0 else ","
