"""Transactions on the store. One that fails has changed nothing, also after a restart."""

import logging
import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from stm_server.journal.store import VERSION
from stm_server.protocol.errors import UnavailableError

_log = logging.getLogger(__name__)

_PROBE_BYTES = 1 << 20
"""More than the scraps that a full disk still takes."""

Row = tuple[Any, ...]


class Change(NamedTuple):
    """A statement to run for each row. Running a sequence of changes again, after a crash, ends in the same state."""

    sql: str
    rows: Iterable[Row]


class Writer:
    def __init__(self, database: sqlite3.Connection, deferred: list[Change]) -> None:
        self.database = database
        self.deferred = deferred
        """These go with the next transaction. Until then, a replay of the calls would bring them back."""
        self.fault: str | None = None
        """Why the last transaction failed, if it did."""

    def commit(self, changes: Iterable[Change], *, synced: bool = False) -> int:
        """Returns the number of rows changed. Raises `UnavailableError`."""
        database, before = self.database, self.database.total_changes
        try:
            # NORMAL hands the WAL to the system, which outlasts this process. FULL waits for the disk.
            database.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
            with database:
                database.execute("BEGIN IMMEDIATE")
                for sql, rows in (*self.deferred, *changes):
                    database.executemany(sql, rows)
        except sqlite3.DatabaseError as error:
            if not self.fault:
                _log.error("cannot store", extra={"cause": str(error)})
            self.fault = str(error)
            raise UnavailableError(f"the server cannot store this, and {self._undo(error)}: {error}") from None
        if self.fault:
            _log.warning("storing again")
        self.fault = None
        self.deferred.clear()
        return database.total_changes - before

    def flush(self) -> None:
        """If there is no room, what was deferred stays so."""
        if self.deferred:
            with suppress(UnavailableError):
                self.commit([])

    def probe(self) -> None:
        """Find out whether a fault is over, though no call may come to show it."""
        with suppress(UnavailableError):
            self.commit(
                [Change("REPLACE INTO snapshots VALUES ('', 0, 0, zeroblob(?))", [(_PROBE_BYTES,)])], synced=True
            )
            self.commit([Change("DELETE FROM snapshots WHERE world = ''", [()])])

    def _undo(self, error: sqlite3.DatabaseError) -> str:
        """A transaction that failed only to reach the disk is whole in the WAL, where a restart would find it.

        The next one is written over it. So there has to be a next one at once, and it must not wait for the disk.
        """
        try:
            self.database.executescript(f"PRAGMA synchronous = OFF; PRAGMA user_version = {VERSION}")
        except sqlite3.DatabaseError:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_IOERR_FSYNC:
                return "cannot erase what it had written, so the call may take effect after a restart"
        finally:
            with suppress(sqlite3.DatabaseError):
                # The WAL's own space may be enough to go on.
                self.database.executescript("PRAGMA synchronous = NORMAL; PRAGMA wal_checkpoint(RESTART)")
        return "has changed nothing"
