"""A write-ahead journal of calls, compacted into snapshots.

A call is stored before it is carried out. So the memory is never ahead of the disk: no reply, notice or event can
tell of something that a crash would undo, and a call that cannot be stored has changed nothing. Its outcome is stored
before its reply goes out, so that a replay need not judge it again.
"""

import logging
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from stm_server.hosted import CALLS, HostedWorld, Order
from stm_server.journal import archive, snapshot
from stm_server.journal.archive import Change, Row, Selection
from stm_server.journal.replay import Entry, Outcome, replay
from stm_server.journal.store import VERSION, Store, checksum
from stm_server.memory.world import World
from stm_server.protocol import calls, replies
from stm_server.protocol.calls import Reply
from stm_server.protocol.errors import UnavailableError

_log = logging.getLogger(__name__)

_SYNCED = (calls.Measure, calls.Retract, calls.Configure, calls.Keep)
"""What no process can compute again, and so must outlast a power cut."""
_REPLAY_S = 1.0
_TAIL_BYTES = 4 << 20
"""A small world is compacted once its calls would take `_REPLAY_S` to replay, or are this large."""
_WORK_PER_SNAPSHOT = 4
"""A large one waits until its calls have cost this many snapshots, in time or in bytes."""


@dataclass(slots=True)
class _Tail:
    """A world's calls since its snapshot, and how far they may grow."""

    most_seconds: float
    most_bytes: int
    seconds: float = 0.0
    bytes: int = 0

    @property
    def fullness(self) -> float:
        return max(self.seconds / self.most_seconds, self.bytes / self.most_bytes)


class Journal:
    """Opens the store in `folder`, or creates it, and recovers its worlds. Raises `StoreError`."""

    def __init__(self, folder: Path, retention_s: float = 30 * 86400) -> None:
        """Measurements and forecasts are kept until they are `retention_s` behind their world's clock."""
        self.worlds = {"default": HostedWorld.blank("default")}
        self.failing = False
        """The last attempt to store anything failed."""
        self._retention_s = retention_s
        self._tails: defaultdict[str, _Tail] = defaultdict(lambda: _Tail(_REPLAY_S, _TAIL_BYTES))
        self._unarchived: list[Change] = []
        """These go with the next transaction. Until then, a replay of the calls would bring them back."""
        self._last_call = 0
        self._store = Store(folder)
        with self._store.inspect() as database:
            self._recover(database)
        self._database = self._store.connect()
        self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Leave no calls to replay."""
        for (name,) in self._database.execute("SELECT DISTINCT world FROM calls").fetchall():
            with suppress(UnavailableError):
                self.save(self.worlds[name])
        self._store.close()

    @property
    def size_bytes(self) -> int:
        return self._store.size_bytes

    def append(self, orders: Sequence[tuple[str, Order[Any]]]) -> range:
        """Store the orders for these worlds in one transaction, and return their numbers.

        Each must then be passed to `apply`, in turn, and `flush` be called before any reply goes out.
        """
        rows, numbers = [], range(self._last_call + 1, self._last_call + 1 + len(orders))
        for number, (name, (call, key, caller)) in zip(numbers, orders, strict=True):
            labels, body = (name, call.route, key, caller), call.model_dump_json(exclude_unset=True).encode()
            rows.append((number, *labels, checksum(body, *labels), body))
        synced = any(isinstance(order.call, _SYNCED) for _, order in orders)
        self._commit([Change("INSERT INTO calls VALUES (?, ?, ?, ?, ?, ?, ?)", rows)], synced=synced)
        self._last_call = numbers.stop - 1
        for _, name, *_, body in rows:
            self._tails[name].bytes += len(body)
        return numbers

    def apply(self, hosted: HostedWorld, order: Order[Reply], number: int) -> Reply:
        """Carry out a stored order, and note its outcome and what it adds to the archive."""
        world, call, began, outcome = hosted.world, order.call, time.thread_time(), Outcome(refused=True)
        forecast, last_event = hosted.forecasts.issued, world.last_event
        try:
            reply = hosted.apply(order)
            outcome = Outcome.model_construct(decisions=world.decisions)
        finally:
            self._tails[world.name].seconds += time.thread_time() - began
            if world.dictated is None:
                body = outcome.model_dump_json(exclude_defaults=True).encode()
                row = number, world.name, checksum(body, world.name, str(number)), body
                self._unarchived.append(Change("INSERT INTO outcomes VALUES (?, ?, ?, ?)", [row]))
        if world.dictated is not None:
            return reply  # The archive got its part together with the outcome.
        if isinstance(call, calls.Retract):
            self._unarchived.append(archive.retracted(world.name, call.id))
        elif world.last_event == last_event:
            pass  # A repeat under the same key, at most.
        elif isinstance(call, calls.Measure) and isinstance(reply, replies.Measured):
            self._unarchived.append(archive.posted(world.name, call.items, reply.ids, world.now))
        elif (issued := hosted.forecasts.issued) and issued is not forecast and issued.items:
            self._unarchived.append(archive.issued(world.name, issued))
        return reply

    def flush(self) -> None:
        """Store the outcomes so far. If there is no room, they go with the next transaction."""
        if self._unarchived:
            with suppress(UnavailableError):
                self._commit([])

    def compact_if_due(self, name: str) -> None:
        if self._fullness(name) > 1:
            self._compact(name, snapshot.dump(self.worlds[name]), time.thread_time())

    def compact_early(self, name: str) -> Iterator[None]:
        """A snapshot holds everything up, so an idle server takes it early, rather than later amid a cascade.

        This pauses after each part. It must not be resumed if the world has changed meanwhile.
        """
        if self._fullness(name) > 0.5:
            bodies, began = [], time.thread_time()
            for body in snapshot.dump(self.worlds[name]):
                bodies.append(body)
                yield
            self._compact(name, bodies, began)

    def save(self, hosted: HostedWorld) -> None:
        """Replace a world's calls with a snapshot, and drop what is past its retention."""
        self._save(hosted, snapshot.dump(hosted), time.thread_time())

    def remove(self, name: str) -> None:
        """Delete a world and its archive. The default one starts again, blank."""
        self._commit(_erased(name, "snapshots", "calls", "outcomes", "measurements", "forecasts"), synced=True)
        self._tails.pop(name, None)
        del self.worlds[name]
        self.worlds.setdefault("default", HostedWorld.blank("default"))

    def measurements(self, wanted: Selection) -> Iterator[list[Row]]:
        self._commit(self._expired(self.worlds[wanted.world].world))
        return archive.measurements(self._database, wanted)

    def forecasts(self, wanted: Selection) -> Iterator[list[Row]]:
        self._commit(self._expired(self.worlds[wanted.world].world))
        return archive.forecasts(self._database, wanted)

    def _fullness(self, name: str) -> float:
        return self._tails[name].fullness if name in self._tails else 0.0

    def _compact(self, name: str, bodies: Iterable[bytes], began: float) -> None:
        del self._tails[name]  # If there is no room for the snapshot, the next call does not try again.
        with suppress(UnavailableError):
            self._save(self.worlds[name], bodies, began)

    def _save(self, hosted: HostedWorld, bodies: Iterable[bytes], began: float) -> None:
        name, sizes = hosted.world.name, []

        def parts() -> Iterator[Row]:
            for number, body in enumerate(bodies):
                sizes.append(len(body))
                yield name, number, checksum(body, name), body

        stored = Change("INSERT INTO snapshots VALUES (?, ?, ?, ?)", parts())
        self._commit(
            [*_erased(name, "snapshots", "calls", "outcomes"), stored, *self._expired(hosted.world)], synced=True
        )
        self.worlds[name] = hosted
        self._tails[name] = _Tail(
            max(_REPLAY_S, _WORK_PER_SNAPSHOT * (time.thread_time() - began)),
            max(_TAIL_BYTES, _WORK_PER_SNAPSHOT * sum(sizes)),
        )

    def _expired(self, world: World) -> list[Change]:
        return archive.expired(world.name, world.now - self._retention_s)

    def _commit(self, changes: Iterable[Change], *, synced: bool = False) -> None:
        database = self._database
        try:
            # NORMAL hands the WAL to the system, which outlasts this process. FULL waits for the disk.
            database.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
            with database:
                database.execute("BEGIN IMMEDIATE")
                for sql, rows in (*self._unarchived, *changes):
                    database.executemany(sql, rows)
        except sqlite3.DatabaseError as error:
            if not self.failing:
                _log.error("cannot store", extra={"cause": str(error)})
            self.failing = True
            with suppress(sqlite3.DatabaseError):
                database.execute("PRAGMA wal_checkpoint(RESTART)")  # The WAL's own space may be enough to go on.
            raise UnavailableError(f"the server cannot store this, and has changed nothing: {error}") from None
        if self.failing:
            _log.warning("storing again")
        self.failing, self._unarchived = False, []

    def _recover(self, database: sqlite3.Connection) -> None:
        for (name,) in database.execute("SELECT DISTINCT world FROM snapshots").fetchall():
            parts = database.execute("SELECT checksum, body FROM snapshots WHERE world = ? ORDER BY part", (name,))
            self.worlds[name] = snapshot.load(_verified(expected, body, name) for expected, body in parts)
        for name, hosted in self.worlds.items() if self._store.version < VERSION else ():
            self._unarchived.append(archive.numbered(name, hosted.world.measurements.values()))
        for name, entries in self._entries(database).items():
            replay(self.worlds[name], entries, self.apply)

    def _entries(self, database: sqlite3.Connection) -> dict[str, list[Entry]]:
        """The calls since each world's snapshot."""
        outcomes = {
            number: Outcome.model_validate_json(_verified(expected, body, name, str(number)))
            for number, name, expected, body in (
                database.execute("SELECT call, world, checksum, body FROM outcomes") if self._store.version > 1 else ()
            )
        }
        entries = defaultdict(list)
        for number, *labels, expected, body in database.execute(
            "SELECT id, world, route, key, caller, checksum, body FROM calls ORDER BY id"
        ):
            name, route, key, caller = labels
            call = CALLS[route].model_validate_json(_verified(expected, body, *labels))
            entries[name].append(Entry(number, Order(call, key, caller), outcomes.get(number)))
            self._last_call = number
            self._tails[name].bytes += len(body)
        return entries


def _verified(expected: int, body: bytes, *labels: str | None) -> bytes:
    if checksum(body, *labels) != expected:
        raise ValueError(f"a record of world {labels[0]!r} fails its checksum")
    return body


def _erased(name: str, *tables: str) -> list[Change]:
    return [Change(f"DELETE FROM {table} WHERE world = ?", [(name,)]) for table in tables]
