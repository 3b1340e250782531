"""The worlds of one server. Every call comes through here, and is stored before it is carried out."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

from pydantic import JsonValue

from stm_server.branching import Branches
from stm_server.hosted import HostedWorld, Order
from stm_server.hosting.backfill import WHOLE, backfill
from stm_server.hosting.host import Host
from stm_server.hosting.long_answers import SLICED, in_slices, past_with_archive
from stm_server.hosting.timekeeping import check_jump, overdue, with_origin
from stm_server.journal import Journal
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.base import MAX_WORLDS
from stm_server.protocol.branches import BranchCall
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import LimitError, NotFoundError, StmError
from stm_server.protocol.replies import Event

_log = logging.getLogger(__name__)

_TICK_S = 0.25


class _Queued(NamedTuple):
    host: Host
    order: Order[Any]
    quiet: bool
    outcome: asyncio.Future[Any]


class Hub:
    """Both transports end here.

    Without `keep_time`, nothing depends on the wall clock but timeouts, and nothing is done in slices or aside.
    """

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
        self._hosts = {name: Host(hosted) for name, hosted in worlds.items()}
        self._last_events = journal.last_events if journal else {}
        self._queue: list[_Queued] = []
        self._tasks: set[asyncio.Task[Any]] = set()
        self._serving = False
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
            world = self.world(name) if name in self._hosts else World(name)
            call = cast(Call[Reply], with_origin(call, world, time.time()))
            if name not in self._hosts:
                return self._create(name, Order(call, key, caller))
        host, order = self._host(name), Order(call, key, caller)
        host.hosted.check(order)
        if type(call) is calls.Measure and self._serving and len(call.items) > WHOLE:
            return cast(Reply, await asyncio.shield(self._backfill(host, order)))
        host.hosted.check_posters(order)
        if isinstance(call, calls.SetClock):
            check_jump(call, host.world.settings, time.time())
        if isinstance(call, calls.ProcessCall):
            host.hear(call.process)
        if isinstance(call, BranchCall):
            return cast(Reply, await host.branch(call, key and f"{caller}\n{key}"))
        if isinstance(call, calls.GetPast) and self.journal:
            return cast(Reply, await past_with_archive(host.hosted, call, self.journal))
        if isinstance(call, SLICED) and self._serving:
            return cast(Reply, await in_slices(call, host.hosted))
        await host.wait_for(call)
        return await self._submit(host, order) if call.mutates else self._host(name).hosted.apply(order)

    def remove(self, name: str) -> None:
        """Delete a world. The default one starts again, blank."""
        host = self._host(name)
        if self.journal:
            self._commit(self.journal)
        last_event = host.world.last_event + 1  # The id that is skipped tells a listener that it has missed something.
        if self.journal:
            self.journal.remove(name, last_event)
        self._last_events[name] = last_event
        del self._hosts[name]
        if name == "default":
            self._hosts[name] = Host(self.journal.worlds[name] if self.journal else HostedWorld.blank(name, last_event))
        host.removed = True
        host.wake_all()

    def events(self, name: str, after: int | None) -> AsyncIterator[Event]:
        """A world's events, from one that was seen or from now. A slow listener only falls behind."""
        return self._host(name).events(after)

    async def keep_time(self) -> None:
        """Enforce leases and deadlines, move the clocks that follow the wall clock, and look after the store.

        Runs until cancelled.
        """
        self._serving, compacting = True, None
        while self.journal and self.journal.backlogs:
            number, name, order = self.journal.backlogs.pop(0)
            self._backfill(self._host(name), order, number)
        try:
            while True:
                await asyncio.sleep(_TICK_S)
                # What is refused, because the disk is full say, is still overdue at the next tick.
                await asyncio.gather(
                    *(self._spawn(self._catch_up(host)) for host in self._hosts.values()), return_exceptions=True
                )
                if self.journal:
                    self.journal.probe()
                    if compacting not in self._tasks:
                        compacting = self._spawn(self.journal.compact_aside(idle=self._idle))
                self._idle = True
        finally:
            for task in self._tasks:
                task.cancel()

    def close(self) -> None:
        """End every long poll and event stream, so that none holds up a shutdown."""
        for host in self._hosts.values():
            host.closing = True
            host.wake_all()

    def _host(self, name: str) -> Host:
        if name not in self._hosts:
            raise NotFoundError(f"unknown world {name!r}; create it with PUT")
        return self._hosts[name]

    def _create(self, name: str, order: Order[Reply]) -> Reply:
        if len(self._hosts) >= MAX_WORLDS:
            raise LimitError(f"a server holds at most {MAX_WORLDS} worlds")
        hosted = HostedWorld.blank(name, self._last_events.get(name, 0))
        reply = hosted.apply(order)
        if self.journal:
            self.journal.save(hosted)
        self._hosts[name] = Host(hosted)
        self._last_events.pop(name, None)
        for observer in self.observers:
            observer(hosted.world, order.call)
        return reply

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        def end(task: asyncio.Task[Any]) -> None:
            self._tasks.remove(task)
            if not task.cancelled() and (error := task.exception()) and not isinstance(error, StmError):
                _log.error("the server's own work failed", exc_info=error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(end)
        return task

    def _backfill(self, host: Host, order: Order[Any], number: int | None = None) -> asyncio.Task[Any]:
        return self._spawn(backfill(host, order, partial(self._submit, host, quiet=True), self.journal, number))

    async def _catch_up(self, host: Host) -> None:
        for call in overdue(host, time.time()):
            await self._submit(host, Order(call))

    async def _submit(self, host: Host, order: Order[Reply], *, quiet: bool = False) -> Reply:
        """Group commit: the calls that arrive in one turn of the event loop share a transaction."""
        if host.removed:
            raise NotFoundError(f"world {host.world.name!r} has been deleted")
        if not self.journal:
            return self._apply(host, order, quiet)
        loop = asyncio.get_running_loop()
        if not self._queue:
            loop.call_soon(self._commit, self.journal)
        outcome: asyncio.Future[Reply] = loop.create_future()
        self._queue.append(_Queued(host, order, quiet, outcome))
        return await outcome

    def _commit(self, journal: Journal) -> None:
        # A caller that has been cancelled was promised nothing.
        group, self._queue = [queued for queued in self._queue if not queued.outcome.cancelled()], []
        if not group:
            return
        self._idle = False
        try:
            numbers = journal.append([(queued.host.world.name, queued.order) for queued in group])
        except Exception as error:
            for queued in group:
                queued.outcome.set_exception(error)
            return
        for (host, order, quiet, outcome), number in zip(group, numbers, strict=True):
            try:
                outcome.set_result(self._apply(host, order, quiet, number))
            except Exception as error:
                outcome.set_exception(error)
        journal.flush()
        for name in () if self._serving else {queued.host.world.name for queued in group}:
            journal.compact_if_due(name)

    def _apply(self, host: Host, order: Order[Reply], quiet: bool, number: int = 0) -> Reply:
        """A slice of a backfill is `quiet`: it wakes nobody."""
        began = time.thread_time() if quiet else 0.0
        world, seen, unheeded = host.world, host.world.last_event, len(host.world.unheeded)
        reply = self.journal.apply(host.hosted, order, number) if self.journal else host.hosted.apply(order)
        events = host.events_after(seen)
        if quiet:
            host.backfilled_s += time.thread_time() - began
        else:
            host.tell(events)
        for event in events:
            for listener in self.listeners:
                listener(world, event)
        for observer in self.observers:
            observer(world, order.call)
        if not unheeded and world.unheeded:  # Once is enough: the cure is the same for all.
            _log.warning("%s", next(iter(world.unheeded.values())), extra={"world": world.name})
        return reply
