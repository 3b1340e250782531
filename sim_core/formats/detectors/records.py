"""Lays out JSON as tables. Each list of objects is a sheet, whose rows also have the fields of the objects around."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from sim_core.errors import InputError
from sim_core.formats.sheets import MAX_COLUMNS, Row, Sheet
from sim_core.formats.text import decode

_OPENS = re.compile(rb'\s*(\{\s*["}]|\[\s*[{\]])')
_SPACE = re.compile(r"\s*")
_MOST_LISTS = 100

Record = dict[str, str]


def is_json(data: bytes) -> bool:
    return bool(_OPENS.match(data[:1000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")))


def json_values(data: bytes, name: str, encoding: str | None = None) -> list[Any]:
    """The values of a document, or of JSON lines. Those of an outermost list are taken out of it."""
    text, decoder, values = decode(data, name, encoding), json.JSONDecoder(), []
    place = 0
    try:
        while (place := _SPACE.match(text, place).end()) < len(text):  # type: ignore[union-attr]
            value, place = decoder.raw_decode(text, place)
            values += value if isinstance(value, list) else [value]
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: the JSON is damaged or cut short ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply, or holds a number that is too long") from None
    return values


def json_sheets(values: list[Any], name: str, max_bytes: int) -> list[Sheet]:
    """A line of a sheet is an object, from 1."""
    tables: defaultdict[str, list[Record]] = defaultdict(list)
    cells = 0
    try:
        for title, record in (found for value in values if isinstance(value, dict) for found in _leaves(value, "", {})):
            tables[title].append(record)
            cells += len(record)
            if len(tables) > _MOST_LISTS or cells > max_bytes // 8:
                raise InputError(f"{name}: holds more lists or values than the limit allows. Split it.")
    except RecursionError:
        raise InputError(f"{name}: the JSON is nested too deeply") from None
    return [_sheet(records, title, name, max_bytes) for title, records in tables.items()] or [Sheet(name, [].__iter__)]


def _leaves(value: dict[str, Any], title: str, around: Record) -> Iterator[tuple[str, Record]]:
    """The innermost objects, each with the path of its list. A field that an outer object has too is named by both."""
    record, lists = dict(around), {}
    for path, item in _flat(value, ""):
        if isinstance(item, list):
            lists[path] = [each for each in item if isinstance(each, dict)]
        else:
            text = "" if item is None else item.strip() if isinstance(item, str) else json.dumps(item)
            record[f"{title}.{path}" if path in around else path] = text
    if not any(lists.values()):
        yield title, record
    for path, items in lists.items():
        for item in items:
            yield from _leaves(item, f"{title}.{path}".lstrip("."), record)


def _flat(value: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for field, item in value.items():
        if isinstance(item, dict):
            yield from _flat(item, f"{prefix}{field}.")
        else:
            yield prefix + field, item


def _sheet(records: list[Record], title: str, name: str, max_bytes: int) -> Sheet:
    header = list(dict.fromkeys(field for record in records for field in record))
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{name}: is over the limit of {MAX_COLUMNS:,} fields. Split it.")

    def rows() -> Iterator[Row]:
        table = (header, *([record.get(field, "") for field in header] for record in records))
        return (Row(line, cells) for line, cells in enumerate(table) if any(cells))

    place = f"{name}, list {title!r}" if title else f"{name}, list of objects"
    sheet = Sheet(place, rows, title, max_bytes=max_bytes, decimal_mark=".")
    sheet.check_room(len(records), len(header))
    return sheet
