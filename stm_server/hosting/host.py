"""One world, and who is waiting on it."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from stm_server.branching import Branches
from stm_server.hosted import HostedWorld
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.base import Message
from stm_server.protocol.branches import BranchCall, GetBranch
from stm_server.protocol.errors import DuplicateError, UnavailableError
from stm_server.protocol.replies import Event

_CHALLENGE_S = 2.0
"""A process that is asked for a sign of life, and gives none for this long, has crashed."""
_ANYTHING = ("anything", "")
_BRANCHES = ("branches", "")
_CLOCK = ("clock", "")
_SETTINGS = ("settings", "")
_MEASUREMENTS = ("measurement", "")

Topic = tuple[str, str]


@dataclass
class Host:
    hosted: HostedWorld
    branches: Branches = field(default_factory=Branches)
    removed: bool = False
    closing: bool = False
    heard: dict[str, float] = field(default_factory=dict)
    """When each process last called, by the event loop's time."""
    polling: Counter[str] = field(default_factory=Counter)
    awaited_since: dict[str, float] = field(default_factory=dict)
    backfilling: asyncio.Lock = field(default_factory=asyncio.Lock)
    backfilled_s: float = 0.0
    """The processor time that slices of backfills have taken, without that of the calls between them."""
    _challenged: dict[str, asyncio.Event] = field(default_factory=dict)
    """The processes whose name another wants. Each event is set by the process's next call."""
    _sleepers: defaultdict[Topic, dict[asyncio.Event, None]] = field(default_factory=lambda: defaultdict(dict))
    """Woken in the order in which they fell asleep, or a run in memory would not be reproducible."""

    @property
    def world(self) -> World:
        return self.hosted.world

    @property
    def ended(self) -> bool:
        return self.closing or self.removed

    def is_awaited(self, name: str) -> bool:
        world, process = self.world, self.world.processes.get(name)
        return bool(process and (process.awaited or (world.unjudged and name in world.newcomers)))

    def hear(self, name: str) -> None:
        """A process has called."""
        if name in self.world.processes:
            self.heard[name] = asyncio.get_running_loop().time()
            if answered := self._challenged.pop(name, None):
                answered.set()

    def events_after(self, number: int) -> list[Event]:
        missed = max(self.world.last_event - number, 0)
        return list(islice(reversed(self.world.events), missed))[::-1]

    def tell(self, events: Iterable[Event]) -> None:
        """Wake whoever these concern."""
        for event in events:
            self._wake(_ANYTHING)
            if event.kind in ("clock", "settings", "measurement"):
                self._wake((event.kind, ""))
            elif event.kind == "rollback":
                self._wake(("process", event.data["process"]))
            elif event.kind == "process":
                self._wake(("process", name := event.data["name"]))
                if event.data["state"] != "damped" and not self.is_awaited(name):
                    self.awaited_since.pop(name, None)

    def wake_all(self) -> None:
        for topic in self._sleepers:
            self._wake(topic)

    async def events(self, after: int | None) -> AsyncIterator[Event]:
        seen = self.world.last_event if after is None else after
        if seen > self.world.last_event:
            seen = 0  # That id is from a life that no store remembers. All of this one is news.
        while not self.ended:
            for event in self.events_after(seen):
                seen = event.id
                yield event
            await self._until(lambda: bool(self.events_after(seen)), None, _ANYTHING)  # noqa: B023

    async def wait_for(self, call: calls.Call[Any]) -> None:
        """Return when a call's turn has come. Only long polls, and a claim to another's name, have to wait."""
        world = self.world
        if isinstance(call, calls.Join):
            await self._refuse_duplicate(call)
            self.branches.dismiss(call.name)
        elif isinstance(call, calls.Wait):
            await self._poll(call)
        elif isinstance(call, calls.GetWorld) and call.settle:
            await self._until(lambda: world.at_rest and not self.backfilling.locked(), call.settle, _ANYTHING)
        elif isinstance(call, calls.GetDigest):
            await self._until(lambda: world.digest != call.unlike, call.timeout, _SETTINGS)

    async def branch(self, call: BranchCall[Any], key: str | None) -> Message:
        def review() -> None:
            for process in self.branches.review(self.world):
                self._wake(("process", process))

        def ready(number: int) -> bool:
            review()
            return not self.branches.is_running(number)

        if isinstance(call, GetBranch):
            await self._until(lambda: ready(call.id), call.timeout, _BRANCHES, _ANYTHING)
        reply = self.branches.answer(call, self.world, key)
        review()
        self._wake(_BRANCHES)
        return reply

    async def _refuse_duplicate(self, call: calls.Join) -> None:
        """A crashed process may still hold its lease and a long poll. Only one that lives will call again."""
        holder = self.world.processes.get(call.name)
        if not (holder and holder.instance and call.instance) or holder.instance == call.instance:
            return
        answered = self._challenged.setdefault(call.name, asyncio.Event())
        self._wake(("process", call.name))
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(answered.wait(), _CHALLENGE_S)
        finally:
            # If the challenge is over, the holder has answered, or another claimant has got in first.
            if unanswered := self._challenged.get(call.name) is answered:
                del self._challenged[call.name]
        if not unanswered and self.world.processes.get(call.name) is holder:
            raise DuplicateError(f"a process named {call.name!r} is already running. Stop it, or choose another name")

    async def _poll(self, call: calls.Wait) -> None:
        world, name = self.world, call.process
        process = world.process(name, call.epoch)
        if call.branches:
            self.branches.enlist(name)

        def ready() -> bool:
            return (
                world.processes.get(name) is not process
                or process.epoch != call.epoch
                or (call.until is not None and world.now >= call.until)
                or (call.digest is not None and call.digest != world.digest)
                or call.revision not in (None, world.revision)
                or (call.branches and self.branches.has_task(name))
                or name in self._challenged
            )

        topics = [_CLOCK, _SETTINGS, ("process", name), *[_MEASUREMENTS] * (call.revision is not None)]
        self.polling[name] += 1
        try:
            await self._until(ready, call.timeout, *topics)
        finally:
            self.heard[name] = asyncio.get_running_loop().time()
            self.polling[name] -= 1
            if not self.polling[name]:
                del self.polling[name]
        if self.closing:
            raise UnavailableError("the server is stopping")

    def _wake(self, topic: Topic) -> None:
        for sleeper in self._sleepers.get(topic, ()):
            sleeper.set()

    async def _until(self, ready: Callable[[], bool], timeout: float | None, *topics: Topic) -> None:
        """Sleep until `ready`, which is checked whenever one of the topics is woken, the timeout, or the end."""
        sleeper = asyncio.Event()
        for topic in topics:
            self._sleepers[topic][sleeper] = None
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    while not (ready() or self.ended):
                        sleeper.clear()
                        await sleeper.wait()
        finally:
            for topic in topics:
                del self._sleepers[topic][sleeper]
                if not self._sleepers[topic]:
                    del self._sleepers[topic]
