"""The SQLite file: creating it, holding it, and checking it before anything writes to it."""

import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

VERSION = 3
_APPLICATION_ID = int.from_bytes(b"ahsm")
_WAL_BYTES = 16 << 20
_CHECKED_WHOLE_BYTES = 256 << 20
"""In a larger store only the worlds are checked at the start, so that a long history cannot delay a restart."""

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
BEGIN;
CREATE TABLE snapshots (
    world TEXT NOT NULL, part INTEGER NOT NULL, checksum INTEGER NOT NULL, body BLOB NOT NULL,
    PRIMARY KEY (world, part)
);
CREATE TABLE calls (
    id INTEGER PRIMARY KEY, world TEXT NOT NULL, route TEXT NOT NULL, key TEXT, caller TEXT,
    checksum INTEGER NOT NULL, body BLOB NOT NULL
);
CREATE TABLE measurements (
    world TEXT NOT NULL, "end" REAL NOT NULL, start REAL NOT NULL, variable TEXT NOT NULL, counted INTEGER NOT NULL,
    amount REAL NOT NULL, revision INTEGER NOT NULL,
    PRIMARY KEY (world, "end", start, variable, counted)
) WITHOUT ROWID;
CREATE TABLE forecasts (
    world TEXT NOT NULL, issued_at REAL NOT NULL, body BLOB NOT NULL,
    PRIMARY KEY (world, issued_at)
);
COMMIT;
PRAGMA journal_mode = WAL;
"""
WORLDS_BEFORE_3 = "SELECT world, 0, max(part), 0, 0 FROM snapshots GROUP BY world"
_UPGRADES = {
    2: """
    CREATE TABLE outcomes (
        call INTEGER PRIMARY KEY, world TEXT NOT NULL, checksum INTEGER NOT NULL, body BLOB NOT NULL
    );
    ALTER TABLE measurements ADD COLUMN id INTEGER;
    CREATE INDEX measurements_by_id ON measurements (world, id);
    """,
    3: f"""
    CREATE TABLE worlds (
        world TEXT PRIMARY KEY, first_part INTEGER NOT NULL, last_part INTEGER NOT NULL, last_call INTEGER NOT NULL,
        last_event INTEGER NOT NULL
    );
    INSERT INTO worlds {WORLDS_BEFORE_3};
    CREATE TABLE backlog (
        id INTEGER PRIMARY KEY, world TEXT NOT NULL, key TEXT, caller TEXT, checksum INTEGER NOT NULL,
        body BLOB NOT NULL
    );
    """,
}
"""What makes each format of the one before. A new store goes the same way as an old one."""


class StoreError(Exception):
    """The store cannot be used, and has been left as it was."""


def checksum(body: bytes, *labels: str | None) -> int:
    """SQLite checks its own structure, but not what the rows say."""
    return zlib.crc32(body, zlib.crc32("\n".join(label or "" for label in labels).encode()))


def _upgrade(database: sqlite3.Connection, version: int) -> None:
    for newer in range(version + 1, VERSION + 1):
        database.executescript(f"BEGIN IMMEDIATE; {_UPGRADES[newer]} PRAGMA user_version = {newer}; COMMIT")


class Store:
    """A folder that this process alone holds until `close`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = folder / "store.sqlite"
        self._wal = folder / "store.sqlite-wal"
        self._held = ExitStack()
        self.version = VERSION
        """The format in which it was found."""

    @property
    def size_bytes(self) -> int:
        return sum(path.stat().st_size for path in (self._file, self._wal) if path.exists())

    @property
    def is_gone(self) -> bool:
        """SQLite would go on writing to a file that has been deleted."""
        return not self._file.exists()

    @contextmanager
    def inspect(self) -> Iterator[sqlite3.Connection]:
        """Take hold of the store and read it. Whatever goes wrong in the body refuses it, with nothing written."""
        try:
            self._hold()
            if not self._file.exists():
                self._create()
            # Even a read-only connection would create the WAL, unless it is told that there is none.
            mode = "mode=ro" if self._wal.exists() else "immutable=1"
            with closing(sqlite3.connect(f"{self._file.resolve().as_uri()}?{mode}", uri=True)) as database:
                self._check(database)
                yield database
        except Exception as error:
            self.close()
            raise self._refusal(error) from None

    def connect(self) -> sqlite3.Connection:
        """The connection that writes. From here on the store has the present format."""
        try:
            database = sqlite3.connect(self._file, isolation_level=None, timeout=0.1, check_same_thread=False)
            self._held.callback(database.close)
            database.executescript(
                "PRAGMA journal_mode = WAL;"  # A backup is not in that mode.
                f"PRAGMA journal_size_limit = {_WAL_BYTES}; PRAGMA secure_delete = OFF; PRAGMA fullfsync = ON;"
                "BEGIN IMMEDIATE; DELETE FROM calls WHERE 0; COMMIT"  # Fails now if the file is read-only.
            )
            _upgrade(database, self.version)
        except sqlite3.Error as error:
            self.close()
            raise self._refusal(error) from None
        return database

    def close(self) -> None:
        self._held.close()

    def _hold(self) -> None:
        """SQLite's lock on an empty file works on every system, and ends with the process however that ends."""
        self._folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(self._folder / "lock", isolation_level=None, timeout=1, check_same_thread=False)
        self._held.callback(lock.close)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")

    def _create(self) -> None:
        """The file appears whole or not at all, so an empty one is known to be damaged."""
        if self._wal.exists():
            raise ValueError(f"{self._file.name} is missing, though its WAL is there")
        draft = self._folder / "store.new"
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as database:
            database.executescript(_SCHEMA)
            _upgrade(database, 1)
        draft.replace(self._file)
        if os.name == "posix":
            folder = os.open(self._folder, os.O_RDONLY)
            self._held.callback(os.close, folder)
            os.fsync(folder)

    def _check(self, database: sqlite3.Connection) -> None:
        # The size comes first, since SQLite would delete the WAL of an empty file.
        if not self._file.stat().st_size or database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise ValueError(f"{self._file.name} is not an adhocsim store")
        self.version = version = database.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise StoreError(f"the store has format {version}, newer than this release's {VERSION}. Upgrade adhocsim")
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        if missing := {"snapshots", "calls", "measurements", "forecasts"} - tables:
            raise ValueError(f"it has no table {missing.pop()}")
        for scope in ("1",) if self.size_bytes < _CHECKED_WHOLE_BYTES else ("snapshots", "calls"):
            (verdict,) = database.execute(f"PRAGMA quick_check({scope})").fetchone()
            if verdict != "ok":
                raise ValueError(verdict.splitlines()[-1])

    def _refusal(self, error: Exception) -> StoreError:
        if isinstance(error, StoreError):
            return StoreError(f"{self._folder}: {error}")
        code = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_").split("_")[0]
        if code == "BUSY":
            return StoreError(f"{self._folder}: another server holds this store. Stop it, or choose another folder")
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0] or type(error).__name__
        if isinstance(error, OSError) or code in ("CANTOPEN", "FULL", "IOERR", "PERM", "READONLY"):
            return StoreError(
                f"{self._folder}: cannot keep a store here ({cause}). It needs a writable folder with room"
            )
        return StoreError(f"{self._folder}: the store is damaged ({cause}). Restore a backup, or choose another folder")
