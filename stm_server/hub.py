"""The worlds of one server, with what the memory leaves out: waiting, leases, deadlines and the wall clock."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from typing import Any, cast

from stm_server.memory.transitions import apply
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.base import MAX_WORLDS
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import LimitError, NotFoundError
from stm_server.protocol.replies import Event

_TICK_S = 0.25
_ANYTHING = ("anything", "")
_CLOCK = ("clock", "")

Topic = tuple[str, str]


@dataclass
class _Host:
    """One world, and who is waiting on it."""

    world: World
    heard: dict[str, float] = field(default_factory=dict)
    """When each process last called."""
    polling: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))
    awaited_since: dict[str, float] = field(default_factory=dict)
    sleepers: defaultdict[Topic, set[asyncio.Event]] = field(default_factory=lambda: defaultdict(set))

    def events_after(self, number: int) -> list[Event]:
        missed = max(self.world.last_event - number, 0)
        return list(islice(reversed(self.world.events), missed))[::-1]

    def wake(self, topic: Topic) -> None:
        for sleeper in self.sleepers.get(topic, ()):
            sleeper.set()

    async def until(self, ready: Callable[[], bool], timeout: float | None, *topics: Topic) -> None:
        """Sleep until `ready`, which is checked whenever one of the topics is woken, or until the timeout."""
        sleeper = asyncio.Event()
        for topic in topics:
            self.sleepers[topic].add(sleeper)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    while not ready():
                        sleeper.clear()
                        await sleeper.wait()
        finally:
            for topic in topics:
                self.sleepers[topic].discard(sleeper)
                if not self.sleepers[topic]:
                    del self.sleepers[topic]


class Hub:
    """Both transports end here. Without `keep_time`, nothing depends on the wall clock but timeouts."""

    def __init__(self) -> None:
        self._hosts = {"default": _Host(World("default"))}
        self._closing = False

    @property
    def worlds(self) -> dict[str, World]:
        return {name: host.world for name, host in self._hosts.items()}

    async def call(self, name: str, call: Call[Reply], key: str | None = None) -> Reply:
        """Carry out a call on a world, first waiting if it is a long poll."""
        if isinstance(call, calls.Configure):
            return cast(Reply, self._configure(name, call, key))
        host = self._host(name)
        if isinstance(call, calls.Wait):
            await self._poll(host, call)
        elif isinstance(call, calls.GetWorld) and call.settle:
            await host.until(lambda: self._closing or host.world.settled, call.settle, _ANYTHING)
        return self._apply(host, call, key)

    def remove(self, name: str) -> None:
        """Delete a world. The default one starts again, blank."""
        host = self._host(name)
        del self._hosts[name]
        self._hosts.setdefault("default", _Host(World("default")))
        for topic in list(host.sleepers):
            host.wake(topic)

    async def events(self, name: str, after: int | None) -> AsyncIterator[Event]:
        """A world's events, from one that was seen or from now. A slow listener only falls behind."""
        host = self._host(name)
        seen = host.world.last_event if after is None else min(after, host.world.last_event)

        def over() -> bool:
            return self._closing or self._hosts.get(name) is not host

        while not over():
            for event in host.events_after(seen):
                seen = event.id
                yield event
            await host.until(lambda: over() or host.world.last_event > seen, None, _ANYTHING)  # noqa: B023

    async def keep_time(self) -> None:
        """Enforce leases and deadlines, and move the clocks that follow the wall clock. Runs until cancelled."""
        while True:
            await asyncio.sleep(_TICK_S)
            for host in list(self._hosts.values()):
                for call in list(_overdue(host, time.monotonic())):
                    self._apply(host, call)

    def close(self) -> None:
        """End every long poll and event stream, so that none holds up a shutdown."""
        self._closing = True
        for host in self._hosts.values():
            for topic in list(host.sleepers):
                host.wake(topic)

    def _host(self, name: str) -> _Host:
        if name not in self._hosts:
            raise NotFoundError(f"unknown world {name!r}; create it with PUT")
        return self._hosts[name]

    def _configure(self, name: str, call: calls.Configure, key: str | None) -> Any:
        if name not in self._hosts and len(self._hosts) >= MAX_WORLDS:
            raise LimitError(f"a server holds at most {MAX_WORLDS} worlds")
        host = self._hosts.get(name) or _Host(World(name))
        if call.clock == "wall" and not (call.origin or host.world.settings.origin):
            call = call.model_copy(update={"origin": datetime.fromtimestamp(time.time() - host.world.now, UTC)})
        reply = self._apply(host, call, key)
        self._hosts[name] = host
        return reply

    async def _poll(self, host: _Host, call: calls.Wait) -> None:
        world = host.world
        process = world.process(call.process, call.epoch)

        def ready() -> bool:
            gone = self._closing or world.processes.get(call.process) is not process
            return gone or process.epoch != call.epoch or (call.until is not None and world.now >= call.until)

        host.polling[process.name] += 1
        try:
            await host.until(ready, call.timeout, _CLOCK, ("process", process.name))
        finally:
            host.polling[process.name] -= 1
            if not host.polling[process.name]:
                del host.polling[process.name]

    def _apply(self, host: _Host, call: Call[Reply], key: str | None = None) -> Reply:
        if isinstance(call, calls.ProcessCall) and call.process in host.world.processes:
            host.heard[call.process] = time.monotonic()
        seen = host.world.last_event
        reply = apply(host.world, call, key)
        for event in host.events_after(seen):
            host.wake(_ANYTHING)
            if event.kind == "clock":
                host.wake(_CLOCK)
            elif event.kind == "rollback":
                host.wake(("process", event.data["process"]))
            elif event.kind == "process":
                host.wake(("process", event.data["name"]))
                if event.data["state"] != "damped" and not _is_awaited(host.world, event.data["name"]):
                    host.awaited_since.pop(event.data["name"], None)
        return reply


def _is_awaited(world: World, name: str) -> bool:
    return name in world.processes and bool(world.processes[name].awaited)


def _overdue(host: _Host, moment: float) -> Iterator[Call[Any]]:
    """The calls that the passing of wall-clock time makes necessary."""
    world, settings = host.world, host.world.settings
    host.heard = {name: moment if name in host.polling else host.heard.get(name, moment) for name in world.processes}
    host.awaited_since = {
        name: host.awaited_since.get(name, moment) for name, process in world.processes.items() if process.awaited
    }
    for name, heard in host.heard.items():
        if moment - heard > settings.lease:
            yield calls.Leave(process=name)
        elif moment - host.awaited_since.get(name, moment) > settings.settle_deadline:
            yield calls.Release(process=name)
    if settings.clock == "wall" and settings.origin:
        now = (time.time() - settings.origin.timestamp()) // 1
        if now > world.now:
            yield calls.SetClock(now=now)
