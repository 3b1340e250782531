"""Replaces a world's calls with a snapshot, and drops what is past its retention."""

import asyncio
import time
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import aclosing, suppress
from dataclasses import dataclass

from stm_server.hosted import HostedWorld
from stm_server.journal import archive, snapshot
from stm_server.journal.forking import forked
from stm_server.journal.store import checksum
from stm_server.journal.writer import Change, Writer
from stm_server.memory.world import World
from stm_server.protocol.errors import UnavailableError

_REPLAY_S = 0.5
_TAIL_BYTES = 4 << 20
"""A world is compacted once its calls would take `_REPLAY_S` to replay, or are this large."""
_WORK_PER_SNAPSHOT = 4
"""A large one waits until they are as large as this many snapshots, or would take half as long as a snapshot does."""

_OBSOLETE = (
    "DELETE FROM snapshots WHERE rowid IN (SELECT snapshots.rowid FROM snapshots JOIN worlds USING (world)"
    " WHERE world = ? AND part NOT BETWEEN first_part AND last_part LIMIT 32)",
    "DELETE FROM calls WHERE id IN (SELECT id FROM calls JOIN worlds USING (world)"
    " WHERE world = ? AND id <= last_call LIMIT 32)",
    "DELETE FROM outcomes WHERE call IN (SELECT call FROM outcomes JOIN worlds USING (world)"
    " WHERE world = ? AND call <= last_call LIMIT 256)",
)


@dataclass(slots=True)
class Tail:
    """What a world's calls since its snapshot come to."""

    seconds: float = 0.0
    bytes: int = 0
    snapshot_bytes: int = 0
    snapshot_seconds: float = 0.0

    @property
    def fullness(self) -> float:
        most_bytes = max(_TAIL_BYTES, _WORK_PER_SNAPSHOT * self.snapshot_bytes)
        return max(self.seconds / max(_REPLAY_S, self.snapshot_seconds / 2), self.bytes / most_bytes)


class Compactor:
    def __init__(
        self, writer: Writer, worlds: dict[str, HostedWorld], tails: defaultdict[str, Tail], retention_s: float
    ) -> None:
        self._writer = writer
        self._worlds = worlds
        self._tails = tails
        self._retention_s = retention_s

    def is_due(self, name: str, *, idle: bool) -> bool:
        """An idle server takes a snapshot early, rather than later amid a cascade."""
        return self._tails[name].fullness > (0.5 if idle else 1)

    def save(self, hosted: HostedWorld, last_call: int) -> None:
        """At once, and in one transaction. The world has carried out its calls up to that one."""
        name, began, bodies = hosted.world.name, time.thread_time(), list(_compressed(hosted))
        # If there is no room for the snapshot, the next call does not try again.
        self._tails[name] = Tail(snapshot_bytes=sum(map(len, bodies)), snapshot_seconds=time.thread_time() - began)
        parts = [_part(name, number, body) for number, body in enumerate(bodies)]
        base = based(name, range(len(parts)), last_call)
        self._writer.commit([*erased(name, "snapshots", "calls", "outcomes"), *parts, base], synced=True)
        with suppress(UnavailableError):
            self.expire(hosted.world)

    async def save_aside(self, hosted: HostedWorld, last_call: int) -> None:
        """While calls go on. The old snapshot and its calls stay in force until the new one is whole.

        Raises `OSError` if no process can be forked, or if that dies.
        """
        name, began = hosted.world.name, time.monotonic()
        tail = self._tails[name] = Tail()
        query = "SELECT ifnull(max(part), -1) + 1 FROM snapshots WHERE world = ?"
        number = first = self._writer.database.execute(query, (name,)).fetchone()[0]
        with suppress(UnavailableError):
            async with aclosing(forked(_compressed(hosted))) as bodies:
                async for body in bodies:
                    if self._worlds.get(name) is not hosted:
                        return
                    self._writer.commit([_part(name, number, body)])
                    number, tail.snapshot_bytes = number + 1, tail.snapshot_bytes + len(body)
                    await asyncio.sleep(0)
            if self._worlds.get(name) is hosted:
                self._writer.commit([based(name, range(first, number), last_call)])
        tail.snapshot_seconds = time.monotonic() - began
        with suppress(UnavailableError):
            for change in (*(Change(sql, [(name,)]) for sql in _OBSOLETE), *self._expired(hosted.world)):
                while self._worlds.get(name) is hosted and self._writer.commit([change]):
                    await asyncio.sleep(0)

    def expire(self, world: World) -> None:
        while self._writer.commit(self._expired(world)):
            pass

    def _expired(self, world: World) -> list[Change]:
        return archive.expired(world.name, world.now - self._retention_s)


def based(name: str, parts: range, last_call: int, last_event: int = 0) -> Change:
    """Make these parts a world's snapshot. Without any it is blank or deleted, and its events go on after that one."""
    return Change(
        "REPLACE INTO worlds VALUES (?, ?, ?, ?, ?)", [(name, parts.start, parts.stop - 1, last_call, last_event)]
    )


def erased(name: str, *tables: str) -> list[Change]:
    return [Change(f"DELETE FROM {table} WHERE world = ?", [(name,)]) for table in tables]


def _compressed(hosted: HostedWorld) -> Iterator[bytes]:
    for body in snapshot.dump(hosted):
        yield zlib.compress(body, level=1)


def _part(name: str, number: int, body: bytes) -> Change:
    return Change("INSERT INTO snapshots VALUES (?, ?, ?, ?)", [(name, number, checksum(body, name), body)])
