"""Reads one date or time as it is written."""

import re
from datetime import date
from typing import NamedTuple

from sim_core.formats.tables import key

DAY_S = 86400
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz|mrt",
    "apr|avr|abr",
    "may|mai|mei|mag|maj",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|dic",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_PART = r"(?:\d{1,4}|[^\W\d_]{3,9})"
_DATE = rf"\d{{8}}|\d{{6}}|{_PART}(?:st|nd|rd|th)?[-/.,_ ]{{1,2}}{_PART}(?:st|nd|rd|th)?[-/.,_ ]{{1,2}}\d{{1,4}}"
_CLOCK = r"(?P<h>\d{1,3})(?:[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
_HALF = r"(?:\s*(?P<half>[ap])\.?m\.?)?"
_OFFSET = r"(?:\s*(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<oh>[01]?\d)(?::?(?P<om>[0-5]\d))?)?)"
_STAMP = re.compile(rf"{_WEEKDAY}(?:(?P<date>{_DATE})(?:$|[t_]|,?\s+))?(?:{_CLOCK}{_HALF}{_OFFSET})?", re.IGNORECASE)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T_ ]?(\d\d)(\d\d)?(\d\d)?(Z|[+-]\d{4})?")
_COMPACT_ISO = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])\d\d")
_RANGE = re.compile(
    r"(.*?)(\d\d?:\d\d(?::\d\d)?\s*(?:[ap]m)?)\s*(?:-|–|to)\s*(\d\d?:\d\d(?::\d\d)?\s*(?:[ap]m)?)",
    re.IGNORECASE,
)


class Stamp(NamedTuple):
    """A time taken apart. The date stays text until the whole column has shown its order."""

    date: str
    clock_s: float | None
    offset_s: int | None = None


def parse_stamp(text: str) -> Stamp | None:
    if len(text) > 80:
        return None
    if compact := _COMPACT.fullmatch(text):
        day, hour, minute, second, offset = compact.groups()
        text = f"{day} {hour}:{minute or '00'}:{second or '00'}{offset or ''}"
    match = _STAMP.fullmatch(" ".join(text.split()))
    if match is None or not (match["date"] or match["h"]):
        return None
    if match["h"] is None:
        return Stamp(match["date"], None)
    hour, minute, second = (float((match[part] or "0").replace(",", ".")) for part in "hms")
    if minute >= 60 or second >= 60 or (match["half"] and hour > 12):
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    offset_s = 0 if match["utc"] else None
    if match["sign"]:
        offset_s = int(match["sign"] + "1") * (int(match["oh"]) * 3600 + int(match["om"] or 0) * 60)
    return Stamp(match["date"] or "", hour * 3600 + minute * 60 + second, offset_s)


def parse_range(text: str) -> tuple[Stamp, float] | None:
    """The start and the length of `07:00-07:15`, or of `11:00-12:00 PM`, where PM belongs to the end."""
    if len(text) > 80 or not (match := _RANGE.fullmatch(text)):
        return None
    start, end = parse_stamp(match[1] + match[2]), parse_stamp(match[3])
    if start is None or end is None or start.clock_s is None or end.clock_s is None:
        return None
    if "m" in match[3].lower() and "m" not in match[2].lower():
        length_s = (end.clock_s - start.clock_s) % (DAY_S / 2)
        return start._replace(clock_s=(end.clock_s - length_s) % DAY_S), length_s
    return start, (end.clock_s - start.clock_s) % DAY_S


def is_stamp(text: str) -> bool:
    """Whether the text can only be a time, unlike 12.30 or 20240101, which may be numbers."""
    return bool(
        re.search(r"\d[:/_-]\w|\dh\d\d$|\.\d+\.|\d ?[apAP][mM]", text) and (parse_stamp(text) or parse_range(text))
    )


def dates_within(text: str) -> list[str]:
    """The dates in a label such as `Name / Date: 2015_01_02`."""
    return re.findall(r"(?<![\d.])(?:\d{4}[-/._ ]\d\d?[-/._ ]\d\d?|\d\d?[-/._]\d\d?[-/._]\d{4})(?!\d)", text[:200])


def parse_date(text: str, order: str) -> date | None:
    """A date whose parts are in `order`, such as "dmy", unless its own form shows another."""
    parts = re.findall(r"\d+|[^\W\d_]{3,}", text)
    if len(parts) == 1 and len(text) in (6, 8):
        year_first = order == "ymd" or (len(text) == 8 and _COMPACT_ISO.fullmatch(text))
        cut = len(text) - 4 if year_first else 2
        parts = [text[:cut], text[cut : cut + 2], text[cut + 2 :]]
    if len(parts) != 3:
        return None
    if not parts[0].isdecimal():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif not parts[1].isdecimal():
        order = "dmy"
    year, month, day = (parts[order.index(part)] for part in "ymd")
    named = (number for number, names in enumerate(_MONTHS, 1) if re.match(names, key(month)))
    try:
        century = 0 if len(year) != 2 else 1900 if int(year) >= 70 else 2000
        found = date(century + int(year), next(named, None) or int(month), int(day))
    except ValueError:
        return None
    return found if 1900 < found.year < 2200 and len(day) <= 2 else None
