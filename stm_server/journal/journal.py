"""A write-ahead journal of calls, compacted into snapshots.

A call is stored before it is carried out. So the memory is never ahead of the disk: no reply, notice or event can
tell of something that a crash would undo, and a call that cannot be stored has changed nothing. Its outcome is stored
before its reply goes out, so that a replay need not judge it again.
"""

import logging
import sqlite3
import time
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from stm_server.hosted import CALLS, HostedWorld, Order
from stm_server.journal import archive, snapshot
from stm_server.journal.archive import Selection
from stm_server.journal.compaction import Compactor, Tail, based, erased
from stm_server.journal.replay import Entry, Outcome, replay
from stm_server.journal.store import WORLDS_BEFORE_3, Store, checksum
from stm_server.journal.writer import Change, Row, Writer
from stm_server.protocol import calls, replies
from stm_server.protocol.calls import Reply
from stm_server.protocol.errors import UnavailableError

_log = logging.getLogger(__name__)

_SYNCED = (calls.Measure, calls.Retract, calls.Configure, calls.Keep)
"""What no process can compute again, and so must outlast a power cut."""


class Backlog(NamedTuple):
    """A large `Measure` that is stored whole, and has yet to be carried out in slices."""

    number: int
    world: str
    order: Order[replies.Measured]


class Journal:
    """Opens the store in `folder`, or creates it, and recovers its worlds. Raises `StoreError`."""

    def __init__(self, folder: Path, retention_s: float = 30 * 86400) -> None:
        """Measurements and forecasts are kept until they are `retention_s` behind their world's clock."""
        self.worlds: dict[str, HostedWorld] = {}
        self.last_events: dict[str, int] = {}
        """For the name of a deleted world, the id that events go on after."""
        self.backlogs: list[Backlog] = []
        """Those that were found on opening."""
        self._tails = defaultdict[str, Tail](Tail)
        self._deferred: list[Change] = []
        self._last_call = 0
        self._store = Store(folder)
        with self._store.inspect() as database:
            self._recover(database)
        self._database = self._store.connect()
        self._writer = Writer(self._database, self._deferred)
        self._compactor = Compactor(self._writer, self.worlds, self._tails, retention_s)
        self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Leave no calls to replay."""
        for (name,) in self._database.execute("SELECT DISTINCT world FROM calls").fetchall():
            self._save_if_room(self.worlds[name])
        self._store.close()

    @property
    def size_bytes(self) -> int:
        return self._store.size_bytes

    @property
    def fault(self) -> str | None:
        """Why nothing can be stored at present, if so."""
        return "its file has been deleted" if self._store.is_gone else self._writer.fault

    @property
    def failing(self) -> bool:
        return self.fault is not None

    def append(self, orders: Sequence[tuple[str, Order[Any]]]) -> range:
        """Store the orders for these worlds in one transaction, and return their numbers.

        Each must then be passed to `apply`, in turn, and `flush` be called before any reply goes out.
        """
        rows, numbers = [], range(self._last_call + 1, self._last_call + 1 + len(orders))
        for number, (name, (call, key, caller)) in zip(numbers, orders, strict=True):
            labels, body = (name, call.route, key, caller), call.model_dump_json(exclude_unset=True).encode()
            rows.append((number, *labels, checksum(body, *labels), body))
        synced = any(isinstance(order.call, _SYNCED) for _, order in orders)
        self._writer.commit([Change("INSERT INTO calls VALUES (?, ?, ?, ?, ?, ?, ?)", rows)], synced=synced)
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
                self._deferred.append(Change("INSERT INTO outcomes VALUES (?, ?, ?, ?)", [row]))
        if world.dictated is not None:
            return reply  # The archive got its part together with the outcome.
        if isinstance(call, calls.Retract):
            self._deferred.append(archive.retracted(world.name, call.id))
        elif world.last_event == last_event:
            pass  # A repeat under the same key, at most.
        elif isinstance(call, calls.Measure) and isinstance(reply, replies.Measured):
            self._deferred.append(archive.posted(world.name, call.items, reply.ids, world.now))
        elif (issued := hosted.forecasts.issued) and issued is not forecast and issued.variables:
            self._deferred.append(archive.issued(world.name, issued))
        return reply

    def flush(self) -> None:
        """Store the outcomes so far. If there is no room, they go with the next transaction."""
        self._writer.flush()

    def probe(self) -> None:
        if self._writer.fault:
            self._writer.probe()

    def open_backlog(self, name: str, order: Order[Any], body: bytes) -> int:
        """`body` is the call as compressed JSON. Returns the backlog's number."""
        self._last_call += 1
        labels = name, order.key, order.caller
        row = self._last_call, *labels, checksum(body, *labels), body
        self._writer.commit([Change("INSERT INTO backlog VALUES (?, ?, ?, ?, ?, ?)", [row])], synced=True)
        return self._last_call

    def close_backlog(self, number: int) -> None:
        self._deferred.append(Change("DELETE FROM backlog WHERE id = ?", [(number,)]))
        self.flush()

    def compact_if_due(self, name: str) -> None:
        if name in self.worlds and self._compactor.is_due(name, idle=False):
            self._save_if_room(self.worlds[name])

    async def compact_aside(self, *, idle: bool) -> None:
        """Take the snapshots that are due, without holding up any call. Only one of these may run at a time."""
        for name, hosted in list(self.worlds.items()):
            if self.worlds.get(name) is hosted and self._compactor.is_due(name, idle=idle and hosted.world.at_rest):
                try:
                    await self._compactor.save_aside(hosted, self._last_call)
                except OSError as error:
                    _log.warning("calls wait for a snapshot", extra={"world": name, "cause": str(error)})
                    if self.worlds.get(name) is hosted:
                        self._save_if_room(hosted)

    def save(self, hosted: HostedWorld) -> None:
        self._compactor.save(hosted, self._last_call)
        self.worlds[hosted.world.name] = hosted

    def remove(self, name: str, last_event: int) -> None:
        """Delete a world and its archive. The default one starts again, blank."""
        tables = "snapshots", "calls", "outcomes", "backlog", "measurements", "forecasts"
        self._writer.commit([*erased(name, *tables), based(name, range(0), self._last_call, last_event)], synced=True)
        self._tails.pop(name, None)
        del self.worlds[name]
        self.worlds.setdefault("default", HostedWorld.blank("default", last_event))

    def measurements(self, wanted: Selection) -> Iterator[list[Row]]:
        self._compactor.expire(self.worlds[wanted.world].world)
        return archive.measurements(self._database, wanted)

    def forecasts(self, wanted: Selection) -> Iterator[list[Row]]:
        self._compactor.expire(self.worlds[wanted.world].world)
        return archive.forecasts(self._database, wanted)

    def _save_if_room(self, hosted: HostedWorld) -> None:
        with suppress(UnavailableError):
            self.save(hosted)

    def _recover(self, database: sqlite3.Connection) -> None:
        version, last_calls = self._store.version, {}
        for name, first, last, last_calls[name], last_event in database.execute(
            "SELECT * FROM worlds" if version > 2 else WORLDS_BEFORE_3
        ).fetchall():
            if first <= last:
                self.worlds[name] = snapshot.load(self._parts(database, name, first, last))
            else:
                self.last_events[name] = last_event
        self.worlds = {"default": HostedWorld.blank("default", self.last_events.get("default", 0))} | self.worlds
        self._last_call = max(last_calls.values(), default=0)
        for name, hosted in self.worlds.items() if version < 2 else ():
            self._deferred.append(archive.numbered(name, hosted.world.measurements.values()))
        for name, entries in self._entries(database, last_calls).items():
            replay(self.worlds[name], entries, self.apply)
        for number, name, key, caller, expected, body in (
            database.execute("SELECT * FROM backlog") if version > 2 else ()
        ):
            call = calls.Measure.model_validate_json(zlib.decompress(_verified(expected, body, name, key, caller)))
            self.backlogs.append(Backlog(number, name, Order(call, key, caller)))
            self._last_call = max(self._last_call, number)

    def _parts(self, database: sqlite3.Connection, name: str, first: int, last: int) -> Iterator[bytes]:
        query = "SELECT checksum, body FROM snapshots WHERE world = ? AND part BETWEEN ? AND ? ORDER BY part"
        for expected, body in database.execute(query, (name, first, last)):
            self._tails[name].snapshot_bytes += len(_verified(expected, body, name))
            yield body if body.startswith((b"{", b"[")) else zlib.decompress(body)  # Before format 3, it is bare.

    def _entries(self, database: sqlite3.Connection, last_calls: dict[str, int]) -> dict[str, list[Entry]]:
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
            if number <= last_calls.get(name, 0):
                continue
            call = CALLS[route].model_validate_json(_verified(expected, body, *labels))
            entries[name].append(Entry(number, Order(call, key, caller), outcomes.get(number)))
            self._last_call = max(self._last_call, number)
            self._tails[name].bytes += len(body)
        return entries


def _verified(expected: int, body: bytes, *labels: str | None) -> bytes:
    if checksum(body, *labels) != expected:
        raise ValueError(f"a record of world {labels[0]!r} fails its checksum")
    return body
