"""The worlds of one server, with what the memory leaves out: waiting, leases, the wall clock and the disk."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from typing import Any, cast

from pydantic import JsonValue

from stm_server.branching import Branches
from stm_server.forecasting.past import Tabulation
from stm_server.hosted import HostedWorld, Order
from stm_server.journal import Journal
from stm_server.journal.archive import Selection
from stm_server.memory.measurements import HOUR, MEMORY_S
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.base import MAX_WORLDS, Message
from stm_server.protocol.branches import BranchCall, GetBranch
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import (
    DuplicateError,
    InvalidError,
    LimitError,
    NotFoundError,
    StmError,
    UnavailableError,
)
from stm_server.protocol.replies import Event, Past
from stm_server.protocol.settings import Settings

_log = logging.getLogger(__name__)

_TICK_S = 0.25
_CHALLENGE_S = 2.0
"""A process that is asked for a sign of life, and gives none for this long, has crashed."""
_BREATH_S = 0.001
"""Unlike a bare yield, this lets a request through all its stages."""
_ANYTHING = ("anything", "")
_BRANCHES = ("branches", "")
_CLOCK = ("clock", "")
_SETTINGS = ("settings", "")
_MEASUREMENTS = ("measurement", "")

Topic = tuple[str, str]


@dataclass
class _Host:
    """One world, and who is waiting on it."""

    hosted: HostedWorld
    branches: Branches = field(default_factory=Branches)
    removed: bool = False
    heard: dict[str, float] = field(default_factory=dict)
    """When each process last called."""
    polling: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))
    challenged: dict[str, asyncio.Event] = field(default_factory=dict)
    """The processes whose name another wants. Each event is set by the process's next call."""
    awaited_since: dict[str, float] = field(default_factory=dict)
    sleepers: defaultdict[Topic, dict[asyncio.Event, None]] = field(default_factory=lambda: defaultdict(dict))
    """Woken in the order in which they fell asleep, or a run in memory would not be reproducible."""

    @property
    def world(self) -> World:
        return self.hosted.world

    def events_after(self, number: int) -> list[Event]:
        missed = max(self.world.last_event - number, 0)
        return list(islice(reversed(self.world.events), missed))[::-1]

    def wake(self, topic: Topic) -> None:
        for sleeper in self.sleepers.get(topic, ()):
            sleeper.set()

    def wake_all(self) -> None:
        for topic in self.sleepers:
            self.wake(topic)

    async def until(self, ready: Callable[[], bool], timeout: float | None, *topics: Topic) -> None:
        """Sleep until `ready`, which is checked whenever one of the topics is woken, or until the timeout."""
        sleeper = asyncio.Event()
        for topic in topics:
            self.sleepers[topic][sleeper] = None
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    while not ready():
                        sleeper.clear()
                        await sleeper.wait()
        finally:
            for topic in topics:
                del self.sleepers[topic][sleeper]
                if not self.sleepers[topic]:
                    del self.sleepers[topic]


class Hub:
    """Both transports end here. Without `keep_time`, nothing depends on the wall clock but timeouts."""

    def __init__(self, journal: Journal | None = None) -> None:
        """Without a journal, the worlds end with the process."""
        self.journal = journal
        self.listeners: list[Callable[[World, Event], None]] = []
        """Each is told of every event as it happens."""
        self.observers: list[Callable[[World, Call[Any]], None]] = []
        """Each is told of every call that has changed a world, before the next is carried out."""
        self.permit: Callable[[str, Call[Any]], None] = lambda caller, call: None
        """Raises `DeniedError` for a call that its caller's token does not reach."""
        worlds = journal.worlds if journal else {"default": HostedWorld.blank("default")}
        self._hosts = {name: _Host(hosted) for name, hosted in worlds.items()}
        self._queue: list[tuple[_Host, Order[Any], asyncio.Future[Any]]] = []
        self._closing = False
        self._idle = True
        """No call has been stored since the last tick."""

    @property
    def worlds(self) -> dict[str, World]:
        return {name: host.world for name, host in self._hosts.items()}

    def world(self, name: str) -> World:
        """A world to look at. Only `call` may change it."""
        return self._host(name).world

    def notes(self, name: str) -> Mapping[str, JsonValue]:
        """What `Keep` has stored with a world."""
        return self._host(name).hosted.notes

    def branches(self, name: str) -> Branches:
        return self._host(name).branches

    async def call(self, name: str, call: Call[Reply], key: str | None = None, caller: str | None = None) -> Reply:
        """Carry out a call, first waiting if it is a long poll. A `caller` acts only as its own processes."""
        if caller is not None:
            self.permit(caller, call)
        if isinstance(call, calls.Configure):
            call = cast(Call[Reply], _with_origin(call, self._hosts.get(name)))
            if name not in self._hosts:
                return self._create(name, Order(call, key, caller))
        host, order = self._host(name), Order(call, key, caller)
        host.hosted.check(order)
        host.hosted.check_posters(order)
        if isinstance(call, calls.SetClock):
            _check_jump(call, host.world.settings)
        if isinstance(call, calls.ProcessCall) and call.process in host.world.processes:
            host.heard[call.process] = time.monotonic()
            if answered := host.challenged.pop(call.process, None):
                answered.set()
        if isinstance(call, BranchCall):
            return cast(Reply, await self._branch(host, call, key and f"{caller}\n{key}"))
        if isinstance(call, calls.Join):
            await self._refuse_duplicate(host, call)
            host.branches.dismiss(call.name)
        if call.mutates:
            return await self._submit(host, order)
        if isinstance(call, calls.Wait):
            await self._poll(host, call)
        elif isinstance(call, calls.GetWorld) and call.settle:
            await host.until(lambda: self._ended(host) or host.world.at_rest, call.settle, _ANYTHING)
        elif isinstance(call, calls.GetDigest):
            await host.until(lambda: self._ended(host) or host.world.digest != call.unlike, call.timeout, _SETTINGS)
        elif isinstance(call, calls.GetPast) and self.journal:
            return cast(Reply, await _with_archive(host, call, self.journal))
        return self._host(name).hosted.apply(order)

    def remove(self, name: str) -> None:
        """Delete a world. The default one starts again, blank."""
        host = self._host(name)
        if self.journal:
            self._commit(self.journal)
            self.journal.remove(name)
        del self._hosts[name]
        if name == "default":
            self._hosts[name] = _Host(self.journal.worlds[name] if self.journal else HostedWorld.blank(name))
        host.removed = True
        host.wake_all()

    async def events(self, name: str, after: int | None) -> AsyncIterator[Event]:
        """A world's events, from one that was seen or from now. A slow listener only falls behind."""
        host = self._host(name)
        seen = host.world.last_event if after is None else min(after, host.world.last_event)
        while not self._ended(host):
            for event in host.events_after(seen):
                seen = event.id
                yield event
            await host.until(lambda: self._ended(host) or host.world.last_event > seen, None, _ANYTHING)  # noqa: B023

    async def keep_time(self) -> None:
        """Enforce leases and deadlines, and move the clocks that follow the wall clock. Runs until cancelled."""
        while True:
            await asyncio.sleep(_TICK_S)
            # What is refused, because the disk is full say, is still overdue at the next tick.
            outcomes = await asyncio.gather(*map(self._catch_up, self._hosts.values()), return_exceptions=True)
            for outcome in outcomes:
                if outcome and not isinstance(outcome, StmError):
                    _log.error("cannot keep time", exc_info=outcome)
            if self.journal:
                await self._compact_while_idle(self.journal)
            self._idle = True

    def close(self) -> None:
        """End every long poll and event stream, so that none holds up a shutdown."""
        self._closing = True
        for host in self._hosts.values():
            host.wake_all()

    def _host(self, name: str) -> _Host:
        if name not in self._hosts:
            raise NotFoundError(f"unknown world {name!r}; create it with PUT")
        return self._hosts[name]

    def _ended(self, host: _Host) -> bool:
        return self._closing or host.removed

    def _create(self, name: str, order: Order[Reply]) -> Reply:
        if len(self._hosts) >= MAX_WORLDS:
            raise LimitError(f"a server holds at most {MAX_WORLDS} worlds")
        hosted = HostedWorld.blank(name)
        reply = hosted.apply(order)
        if self.journal:
            self.journal.save(hosted)
        self._hosts[name] = _Host(hosted)
        for observer in self.observers:
            observer(hosted.world, order.call)
        return reply

    async def _catch_up(self, host: _Host) -> None:
        if not host.removed:
            for call in _overdue(host, time.monotonic()):
                await self._submit(host, Order(call))

    async def _compact_while_idle(self, journal: Journal) -> None:
        """Any call that is to be stored goes first, and then the snapshot waits for the next lull."""
        for name, host in list(self._hosts.items()):
            if self._idle and host.world.at_rest and not host.removed:
                for _ in journal.compact_early(name):
                    await asyncio.sleep(_BREATH_S)
                    if not self._idle or host.removed:
                        return

    async def _branch(self, host: _Host, call: BranchCall[Any], key: str | None) -> Message:
        def review() -> None:
            for process in host.branches.review(host.world):
                host.wake(("process", process))

        def ready(number: int) -> bool:
            review()
            return self._ended(host) or not host.branches.is_running(number)

        if isinstance(call, GetBranch):
            await host.until(lambda: ready(call.id), call.timeout, _BRANCHES, _ANYTHING)
        reply = host.branches.answer(call, host.world, key)
        review()
        host.wake(_BRANCHES)
        return reply

    async def _refuse_duplicate(self, host: _Host, call: calls.Join) -> None:
        """A crashed process may still hold its lease and a long poll. Only one that lives will call again."""
        holder = host.world.processes.get(call.name)
        if not (holder and holder.instance and call.instance) or holder.instance == call.instance:
            return
        instance, answered = holder.instance, host.challenged.setdefault(call.name, asyncio.Event())
        host.wake(("process", call.name))
        with suppress(TimeoutError):
            await asyncio.wait_for(answered.wait(), _CHALLENGE_S)
        first = host.challenged.pop(call.name, None) is answered
        if host.world.processes.get(call.name) is holder and (
            answered.is_set() or holder.instance != instance or not first
        ):
            raise DuplicateError(f"a process named {call.name!r} is already running. Stop it, or choose another name")

    async def _poll(self, host: _Host, call: calls.Wait) -> None:
        world = host.world
        process = world.process(call.process, call.epoch)
        if call.branches:
            host.branches.enlist(process.name)

        def ready() -> bool:
            gone = self._ended(host) or world.processes.get(call.process) is not process
            reconfigured = call.digest is not None and call.digest != world.digest
            news = reconfigured or process.name in host.challenged or call.revision not in (None, world.revision)
            news = news or (call.branches and host.branches.has_task(process.name))
            return gone or news or process.epoch != call.epoch or (call.until is not None and world.now >= call.until)

        topics = [_CLOCK, _SETTINGS, ("process", process.name), *[_MEASUREMENTS] * (call.revision is not None)]
        host.polling[process.name] += 1
        try:
            await host.until(ready, call.timeout, *topics)
        finally:
            host.heard[process.name] = time.monotonic()
            host.polling[process.name] -= 1
            if not host.polling[process.name]:
                del host.polling[process.name]
        if self._closing:
            raise UnavailableError("the server is stopping")

    async def _submit(self, host: _Host, order: Order[Reply]) -> Reply:
        """Group commit: the calls that arrive in one turn of the event loop share a transaction."""
        if not self.journal:
            return self._apply(host, order)
        if host.removed:
            raise NotFoundError(f"world {host.world.name!r} has been deleted")
        loop = asyncio.get_running_loop()
        if not self._queue:
            loop.call_soon(self._commit, self.journal)
        outcome: asyncio.Future[Reply] = loop.create_future()
        self._queue.append((host, order, outcome))
        return await outcome

    def _commit(self, journal: Journal) -> None:
        # A caller that has been cancelled was promised nothing.
        group, self._queue = [waiting for waiting in self._queue if not waiting[2].cancelled()], []
        if not group:
            return
        self._idle = False
        try:
            numbers = journal.append([(host.world.name, order) for host, order, _ in group])
        except Exception as error:
            for *_, outcome in group:
                outcome.set_exception(error)
            return
        for (host, order, outcome), number in zip(group, numbers, strict=True):
            try:
                outcome.set_result(self._apply(host, order, number))
            except Exception as error:
                outcome.set_exception(error)
        journal.flush()
        for name in {host.world.name for host, *_ in group}:
            asyncio.get_running_loop().call_soon(journal.compact_if_due, name)  # After the replies have gone.

    def _apply(self, host: _Host, order: Order[Reply], number: int = 0) -> Reply:
        seen = host.world.last_event
        reply = self.journal.apply(host.hosted, order, number) if self.journal else host.hosted.apply(order)
        for event in host.events_after(seen):
            host.wake(_ANYTHING)
            if event.kind in ("clock", "settings", "measurement"):
                host.wake((event.kind, ""))
            elif event.kind == "rollback":
                host.wake(("process", event.data["process"]))
            elif event.kind == "process":
                host.wake(("process", event.data["name"]))
                if event.data["state"] != "damped" and not _is_awaited(host.world, event.data["name"]):
                    host.awaited_since.pop(event.data["name"], None)
            for listener in self.listeners:
                listener(host.world, event)
        for observer in self.observers:
            observer(host.world, order.call)
        return reply


async def _with_archive(host: _Host, call: calls.GetPast, journal: Journal) -> Past:
    """What reaches back further than the memory comes from the archive. Other calls get their turn between pages."""
    past, end = host.hosted.apply(Order(call)), min(call.start + call.steps * call.step, host.world.now)
    if call.start >= host.world.now - MEMORY_S:
        return past.model_copy(update={"archived": True})
    table = Tabulation(call)
    for page in journal.measurements(Selection(host.world.name, None, call.start, end, max(call.step, HOUR))):
        for variable, a, b, value, count, _ in page:
            table.add(variable, [(a, min(b, end), value if count is None else count * HOUR / (b - a))])
        await asyncio.sleep(0)
    return past.model_copy(update={"archived": True, "values": table.means()})


def _with_origin(call: calls.Configure, host: _Host | None) -> calls.Configure:
    """A world that begins to follow the wall clock without an origin goes on from its present time."""
    world = host.world if host else World("")
    origin = call.origin if "origin" in call.model_fields_set else world.settings.origin
    if (call.clock if "clock" in call.model_fields_set else world.settings.clock) != "wall":
        return call
    try:
        origin = origin or datetime.fromtimestamp(time.time() - world.now, UTC)
        origin.timestamp()
    except (ValueError, OverflowError, OSError):
        raise InvalidError("origin: time 0 is too far from today for this world to follow the wall clock") from None
    return call.model_copy(update={"origin": origin})


def _check_jump(call: calls.SetClock, settings: Settings) -> None:
    """The clock never goes back, and the archive expires by it. So a stray Unix time would do lasting harm."""
    if settings.clock == "wall" and settings.origin and call.now is not None and not call.force:
        wall_s = time.time() - settings.origin.timestamp()
        if call.now > wall_s + settings.horizon:
            raise InvalidError(
                f"now: this world follows the wall clock, which says {wall_s:.0f}, in seconds since its origin. "
                'To jump ahead of it all the same, add "force": true'
            )


def _is_awaited(world: World, name: str) -> bool:
    process = world.processes.get(name)
    return bool(process and (process.awaited or (world.unjudged and name in world.newcomers)))


def _overdue(host: _Host, moment: float) -> Iterator[Call[Any]]:
    """The calls that the passing of wall-clock time makes necessary."""
    world, settings = host.world, host.world.settings
    host.heard = {name: moment if name in host.polling else host.heard.get(name, moment) for name in world.processes}
    host.awaited_since = {
        name: host.awaited_since.get(name, moment) for name in world.processes if _is_awaited(world, name)
    }
    for name in list(host.heard):
        if name not in world.processes:
            continue
        if moment - host.heard[name] > settings.lease:
            yield calls.Leave(process=name)
        elif moment - host.awaited_since.get(name, moment) > settings.settle_deadline:
            yield calls.Release(process=name)
    if settings.clock == "wall" and settings.origin:
        now = (time.time() - settings.origin.timestamp()) // 1
        if now > world.now:
            yield calls.SetClock(now=now)
