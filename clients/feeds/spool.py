"""A feed's own store: what has arrived and is yet to be posted, how far its source has been read, and what was posted.

A delivery is stored together with the source's place, and deleted together with what was learned from it. So a feed
that is killed at any moment does at most the last step again, and a report that is posted twice replaces itself.
"""

import asyncio
import gzip
import json
import math
import sqlite3
import time
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple, Self

from sim_core.errors import InputError
from stm_server.protocol.calls import Report

_TABLES = """
CREATE TABLE IF NOT EXISTS inbox (
    id INTEGER PRIMARY KEY, stage INTEGER, name TEXT, label TEXT, arrived REAL, written REAL, skipped INTEGER, body BLOB
);
CREATE INDEX IF NOT EXISTS by_stage ON inbox (stage, id);
CREATE TABLE IF NOT EXISTS places (key TEXT PRIMARY KEY, value TEXT);
CREATE TABLE IF NOT EXISTS notes (key TEXT PRIMARY KEY, value TEXT);
CREATE TABLE IF NOT EXISTS posted (
    start REAL, "end" REAL, variable TEXT, counted INTEGER, amount REAL, revision INTEGER, id INTEGER,
    provisional INTEGER, at REAL, PRIMARY KEY (start, "end", variable, counted)
) WITHOUT ROWID;
"""
_LOCK_WAIT_S = 3.0
"""For the feed before this one to end."""
_LULL_S, _MOST_LULLS = 0.05, 10
_PACKED_FROM_BYTES = 2**22
_BATCH, _BATCH_BYTES = 500, 2**21
_REMEMBERED_S = 6 * 3600
"""A source that repeats a reading after this long has it posted again."""
_SET_ASIDE_S, _SET_ASIDE_BYTES = 7 * 86400, 2**28


class Delivery(NamedTuple):
    """A message, a download, or the lines that were added to a file."""

    name: str
    """Stands for it in messages."""
    body: bytes
    label: str = ""
    """A file name, after which a detector is called if nothing else names it."""
    arrived_s: float = 0.0
    written_s: float = 0.0
    """Unix times. By default, when it is stored."""
    skipped_lines: int = 0
    """Of the file, between the header and the rows."""


class Stage(IntEnum):
    NEW = 0
    PROVISIONAL = 1
    """Posted, but with an interval that the next few deliveries may correct."""
    UNREADABLE = 2
    """Set aside until the next start, which may come with the option that it needs."""


class Spool:
    """A context. Without a path, it ends with the process."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.stirred = asyncio.Event()
        """Is set when there is something new to do."""
        try:
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(path or ":memory:", timeout=_LOCK_WAIT_S)
            self._database.executescript(
                f"PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; {_TABLES}"
            )
            self.requeue(Stage.PROVISIONAL, Stage.UNREADABLE)
            self.places: dict[str, Any] = self._load("places")
            """How far the source has been read. Only `add`, `forget` and `start_over` change it."""
            self.notes: dict[str, Any] = self._load("notes")
        except (OSError, sqlite3.Error) as error:
            cause = "another feed is using it" if "locked" in str(error) else getattr(error, "strerror", error)
            raise InputError(f"{path}: cannot hold the feed's state: {cause}. Name another file with --state") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._database.close()
        if isinstance(error, sqlite3.Error):
            raise InputError(f"{self.path}: the feed's state cannot be stored: {error}") from None

    def _load(self, table: str) -> dict[str, Any]:
        return {key: json.loads(value) for key, value in self._database.execute(f"SELECT * FROM {table}")}

    def _store(self, table: str, values: Mapping[str, Any]) -> None:
        rows = [(key, json.dumps(value)) for key, value in values.items()]
        self._database.executemany(f"REPLACE INTO {table} VALUES (?, ?)", rows)

    # For the source

    def add(self, delivery: Delivery | None, places: Mapping[str, Any] | None = None) -> None:
        with self._database:
            if delivery:
                name, body, label, arrived_s, written_s, skipped = delivery
                if len(body) > _PACKED_FROM_BYTES and not body.startswith(b"\x1f\x8b"):
                    body = gzip.compress(body, 1)
                arrived_s = arrived_s or time.time()
                row = Stage.NEW, _storable(name), _storable(label), arrived_s, written_s or arrived_s, skipped, body
                self._database.execute("INSERT INTO inbox VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
                self.stirred.set()
            self._store("places", places or {})
        self.places |= places or {}

    def forget(self, keys: Iterable[str]) -> None:
        with self._database:
            for key in list(keys):
                self._database.execute("DELETE FROM places WHERE key = ?", (key,))
                del self.places[key]

    @property
    def has_backlog(self) -> bool:
        """A source that keeps its data should then leave them where they are."""
        query = "SELECT count(*), total(n) FROM (SELECT length(body) AS n FROM inbox WHERE stage = ? LIMIT ?)"
        count, size_bytes = self._database.execute(query, (Stage.NEW, _BATCH)).fetchone()
        return bool(count >= _BATCH or size_bytes >= _BATCH_BYTES)

    # For the feed

    @property
    def has_new(self) -> bool:
        return bool(self._database.execute("SELECT 1 FROM inbox WHERE stage = ? LIMIT 1", (Stage.NEW,)).fetchone())

    async def await_burst(self) -> None:
        """Detectors report together. Each post sets the forecaster to work, so one for them all is best."""
        await self.stirred.wait()
        for _ in range(_MOST_LULLS):
            if self.stirred.is_set():
                self.stirred.clear()
                await asyncio.sleep(_LULL_S)

    def batch(self) -> dict[int, Delivery]:
        """The oldest new deliveries, by their numbers."""
        found, size_bytes = {}, 0
        query = "SELECT id, name, body, label, arrived, written, skipped FROM inbox WHERE stage = ? ORDER BY id LIMIT ?"
        for number, *fields in self._database.execute(query, (Stage.NEW, _BATCH)):
            found[number] = Delivery(*fields)
            if (size_bytes := size_bytes + len(found[number].body)) >= _BATCH_BYTES:
                break
        return found

    def finish(self, stages: Mapping[int, Stage | None], notes: Mapping[str, Any]) -> None:
        """Move deliveries on, or with None delete them."""
        with self._database as database:
            for number, stage in stages.items():
                if stage is None:
                    database.execute("DELETE FROM inbox WHERE id = ?", (number,))
                else:
                    database.execute("UPDATE inbox SET stage = ? WHERE id = ?", (stage, number))
            self._store("notes", {key: note for key, note in notes.items() if note != self.notes.get(key)})
        self.notes |= notes

    def requeue(self, *stages: Stage) -> None:
        with self._database as database:
            database.executemany("UPDATE inbox SET stage = ? WHERE stage = ?", [(Stage.NEW, old) for old in stages])

    def confirm(self) -> None:
        """What was provisional stands."""
        with self._database as database:
            if database.execute("DELETE FROM inbox WHERE stage = ?", (Stage.PROVISIONAL,)).rowcount:
                database.execute("UPDATE posted SET provisional = 0 WHERE provisional")

    def start_over(self) -> None:
        """Have the source read again as far back as it goes, and all of that posted."""
        with self._database as database:
            database.execute("DELETE FROM places")
            database.execute("DELETE FROM posted")
            database.execute("UPDATE inbox SET stage = ?", (Stage.NEW,))
        self.places = {}

    def unposted(self, reports: Iterable[Report]) -> list[Report]:
        """Of those for one interval, the last of the highest revision, unless that is what the world already has."""
        latest: dict[tuple[Any, ...], Report] = {}
        for report in reports:
            if report.revision >= latest.get(slot := _slot(report), report).revision:
                latest[slot] = report
        query = 'SELECT amount, revision FROM posted WHERE (start, "end", variable, counted) = (?, ?, ?, ?)'
        return [
            report
            for slot, report in latest.items()
            if self._database.execute(query, slot).fetchone() != (_amount(report), report.revision)
        ]

    def note_posted(self, reports: Sequence[Report], ids: Sequence[int], *, provisional: bool) -> None:
        rows = [
            (*_slot(report), _amount(report), report.revision, number, provisional, time.time())
            for report, number in zip(reports, ids, strict=True)
        ]
        with self._database as database:
            database.executemany("REPLACE INTO posted VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def mistimed(self, interval_s: float) -> list[int]:
        """The ids of what was provisionally posted with another interval."""
        query = 'SELECT id FROM posted WHERE provisional AND abs("end" - start - ?) > 0.001'
        return [number for (number,) in self._database.execute(query, (interval_s,))]

    def note_retracted(self, number: int) -> None:
        with self._database as database:
            database.execute("DELETE FROM posted WHERE provisional AND id = ?", (number,))

    def prune(self) -> None:
        with self._database as database:
            database.execute("DELETE FROM posted WHERE at < ? AND NOT provisional", (time.time() - _REMEMBERED_S,))
            database.execute(
                "DELETE FROM inbox WHERE id IN (SELECT id FROM (SELECT id, arrived, sum(length(body)) OVER (ORDER BY id"
                " DESC) AS bytes FROM inbox WHERE stage != ?) WHERE arrived < ? OR bytes > ?)",
                (Stage.NEW, time.time() - _SET_ASIDE_S, _SET_ASIDE_BYTES),
            )


def _slot(report: Report) -> tuple[Any, ...]:
    return report.start, math.inf if report.end is None else report.end, report.variable, report.count is not None


def _amount(report: Report) -> float | None:
    return report.value if report.count is None else report.count


def _storable(text: str) -> str:
    """A file's name need not be Unicode."""
    return text.encode(errors="replace").decode()
