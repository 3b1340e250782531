"""Past measurements and issued forecasts, kept for longer than the memory keeps them."""

import math
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pydantic_core import from_json, to_json

from stm_server.forecasting.state import Issue
from stm_server.journal.writer import Change
from stm_server.journal.writer import Row as Row
from stm_server.memory.measurements import end_of
from stm_server.protocol.calls import Report
from stm_server.protocol.replies import Measurement

MEASUREMENT_COLUMNS = ("variable", "start", "end", "value", "count", "revision")
FORECAST_COLUMNS = ("issued_at", "variable", "start", "end", "value", "low", "high")
_PAGE_ROWS = 1000


class Selection(NamedTuple):
    world: str
    variable: str | None
    start: float
    end: float
    longest_s: float = math.inf
    """Longer measurements may be missed, which lets a search stop early."""


def posted(world: str, reports: Iterable[Report], ids: Iterable[int], now: float) -> Change:
    """A slot keeps its highest revision, also once the memory has forgotten it."""
    return Change(
        'INSERT INTO measurements VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (world, "end", start, variable, counted)'
        " DO UPDATE SET amount = excluded.amount, revision = excluded.revision, id = excluded.id"
        " WHERE excluded.revision >= revision",
        [
            (
                world,
                math.inf if report.end is None else report.end,
                now if report.start is None else report.start,
                report.variable,
                report.count is not None,
                report.value if report.count is None else report.count,
                report.revision,
                number,
            )
            for report, number in zip(reports, ids, strict=True)
        ],
    )


def numbered(world: str, known: Iterable[Measurement]) -> Change:
    """Give their ids to rows of format 1, which kept none."""
    return Change(
        'UPDATE measurements SET id = ? WHERE (world, "end", start, variable, counted, revision) = (?, ?, ?, ?, ?, ?)',
        [(old.id, world, end_of(old), old.start, old.variable, old.count is not None, old.revision) for old in known],
    )


def retracted(world: str, number: int) -> Change:
    return Change("DELETE FROM measurements WHERE world = ? AND id = ?", [(world, number)])


def issued(world: str, forecast: Issue) -> Change:
    assert forecast.bands is not None
    text = to_json({"variables": forecast.variables, "edges": forecast.edges})
    body = zlib.compress(text + b"\n" + forecast.bands.astype("<f8").tobytes(), level=1)
    # A replay must not rewrite what people were told.
    return Change("INSERT OR IGNORE INTO forecasts VALUES (?, ?, ?)", [(world, forecast.issued_at, body)])


def expired(world: str, before: float) -> list[Change]:
    """Each deletes a page at most, and is to be repeated until it deletes nothing."""
    # A value without an end is over once a later one has replaced it.
    held = 'measurements WHERE world = ?1 AND "end" = 9e999 AND start <= ?2'
    key = '"end", start, variable, counted'
    statements = (
        "DELETE FROM forecasts WHERE rowid IN"
        " (SELECT rowid FROM forecasts WHERE world = ?1 AND issued_at < ?2 LIMIT 8)",
        f"DELETE FROM measurements WHERE world = ?1 AND ({key}) IN"
        f' (SELECT {key} FROM measurements WHERE world = ?1 AND "end" <= ?2 LIMIT {_PAGE_ROWS})',
        f"DELETE FROM {held} AND (variable, start) NOT IN (SELECT variable, max(start) FROM {held} GROUP BY variable)",
    )
    return [Change(sql, [(world, before)]) for sql in statements]


def measurements(database: sqlite3.Connection, wanted: Selection) -> Iterator[list[Row]]:
    """Pages of those that overlap the span. No transaction stays open between two, so a slow reader blocks nothing."""
    after = (wanted.start, math.inf, "", 0)
    while page := database.execute(
        'SELECT "end", start, variable, counted, amount, revision FROM measurements'
        ' WHERE world = ? AND ("end", start, variable, counted) > (?, ?, ?, ?) AND "end" <= ?'
        " ORDER BY 1, 2, 3, 4 LIMIT ?",
        (wanted.world, *after, wanted.end + wanted.longest_s, _PAGE_ROWS),
    ).fetchall():
        after = page[-1][:4]
        yield [
            (variable, start, None if end == math.inf else end, *((None, amount) if counted else (amount, None)), rev)
            for end, start, variable, counted, amount, rev in page
            if start < wanted.end and wanted.variable in (None, variable)
        ]


def forecasts(database: sqlite3.Connection, wanted: Selection) -> Iterator[list[Row]]:
    """Pages of the forecasts that were issued within the span."""
    after = math.nextafter(wanted.start, -math.inf)
    while found := database.execute(
        "SELECT issued_at, body FROM forecasts WHERE world = ? AND issued_at > ? AND issued_at < ? ORDER BY 1 LIMIT 1",
        (wanted.world, after, wanted.end),
    ).fetchall():
        after, body = found[0]
        text, _, data = zlib.decompress(body).partition(b"\n")
        stored = from_json(text)
        if isinstance(stored, list):  # Before format 3.
            yield [(after, *row) for row in stored if wanted.variable in (None, row[0])]
            continue
        names, spans = stored["variables"], list(pairwise(stored["edges"]))
        table = np.frombuffer(data, "<f8").reshape(3, len(names), -1).transpose(1, 2, 0)
        yield []  # Even if nothing in it is wanted, the reader gets a turn.
        for name, bands in zip(names, table, strict=True):
            if wanted.variable in (None, name):
                numbers = np.where(np.isnan(bands), np.array(None), bands).tolist()
                yield [(after, name, *span, *band) for span, band in zip(spans, numbers, strict=True)]
