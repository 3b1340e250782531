"""Memories that crash, and links that lose, repeat, delay and cut off, all in virtual time."""

import asyncio
import random
import selectors
from collections import Counter
from contextlib import suppress
from typing import Any

from stm_server.hosting.host import Host
from stm_server.hub import Hub
from stm_server.journal import snapshot
from stm_server.mesh import LinkedHub
from stm_server.protocol import calls
from stm_server.protocol.errors import StmError, UnavailableError
from stm_server.protocol.peers import Letter

FAULT_RATE = 0.2
_TICK_S = 2.0


class VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps to its next timer in place of sleeping."""

    def __init__(self) -> None:
        self._virtual_s = 0.0
        selector = selectors.DefaultSelector()
        super().__init__(selector)
        selector.select = self._skip  # type: ignore[method-assign, assignment]

    def _skip(self, timeout: float | None) -> list[Any]:
        self._virtual_s += timeout or 0.0
        return []

    def time(self) -> float:
        return self._virtual_s


def now_s() -> float:
    return asyncio.get_running_loop().time()


class Faults:
    def __init__(self, seed: int, tally: Counter[str]) -> None:
        self.rate, self.dice, self.tally = FAULT_RATE, random.Random(seed), tally

    def happens(self, fault: str, share: float = 1.0) -> bool:
        happens = self.dice.random() < share * self.rate
        self.tally[fault] += happens
        return happens


class Site:
    """A memory, across its crashes. Without a `ring` it is a plain server."""

    def __init__(self, name: str, ring: "Ring | None", *, centre: bool = False) -> None:
        self.name, self._ring, self._centre = name, ring, centre
        self.hub: Any = None
        self.inbox: list[Letter] = []
        self.stirred = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        self._stored: list[bytes] = []

    async def start(self, configure: calls.Configure) -> None:
        hub = LinkedHub(self.name, centre=self._centre) if self._ring else Hub()
        if self._stored:
            hub._hosts["default"] = Host(snapshot.load(iter(self._stored)))
        else:
            await hub.call("default", configure)
        self.hub, self._tasks = hub, [asyncio.create_task(hub.keep_time())]
        if self._ring and isinstance(hub, LinkedHub):
            hub.exchange("default")
            hub.patience_s = 0.5
            hub.watchers.append(self.stirred)
            self._tasks.append(asyncio.create_task(self._carry(hub, self._ring)))
            for other in self._ring.sites:
                if other.hub and other is not self:
                    hub.greet(other.name)
                    other.hub.greet(self.name)

    def crash(self, *, stored: bool) -> None:
        """A store holds every call that was answered, and so does a snapshot taken now."""
        self._stored = list(snapshot.dump(self.hub._hosts["default"].hosted)) if stored else []
        self.hub.close()
        self.hub, self.inbox = None, []
        for task in self._tasks:
            task.cancel()

    @property
    def failures(self) -> list[str]:
        return [f"the memory {self.name} failed: {task.exception()!r}" for task in self._tasks if task.done()]

    async def _carry(self, hub: LinkedHub, ring: "Ring") -> None:
        tick_at = 0.0
        while True:
            while self.inbox:
                await hub.deliver(self.inbox.pop(0), now_s())
            if now_s() >= tick_at:
                tick_at = now_s() + _TICK_S
                await hub.tick(now_s())
                asyncio.get_running_loop().call_at(tick_at + 1e-6, self.stirred.set)
            for letter in hub.letters():
                ring.send(letter)
            self.stirred.clear()
            await self.stirred.wait()


class Ring:
    """Each memory is linked to the next. A letter goes either way round, but not over a cut link or a dead memory."""

    def __init__(self, faults: Faults) -> None:
        self.sites: list[Site] = []
        self.cut_until: dict[int, float] = {}
        """By the place of the memory that the link follows."""
        self._faults = faults

    def send(self, letter: Letter) -> None:
        faults, places = self._faults, {site.name: place for place, site in enumerate(self.sites)}
        first, last = sorted((places[letter.sender], places[letter.to]))
        if not (self._is_open(first, last) or self._is_open(last, first + len(self.sites))):
            return
        if faults.dice.random() < 0.05:  # The wire's checks, on a sample, since they would take most of the time.
            letter = Letter.model_validate_json(letter.model_dump_json(exclude_defaults=True))
        copies = 0 if faults.happens("lost letters") else 1 + faults.happens("repeated letters")
        for _ in range(copies):
            delay_s = faults.dice.expovariate(0.5 if faults.happens("late letters") else 50)
            asyncio.get_running_loop().call_later(delay_s, self._arrive, self.sites[places[letter.to]], letter)

    def _is_open(self, first: int, last: int) -> bool:
        places = [place % len(self.sites) for place in range(first, last)]
        return all(self.sites[place].hub and self.cut_until.get(place, 0) <= now_s() for place in places)

    def _arrive(self, site: Site, letter: Letter) -> None:
        if site.hub:
            site.inbox.append(letter)
            site.stirred.set()


class Unreliable:
    """A client's way to its memory."""

    def __init__(self, site: Site, faults: Faults) -> None:
        self.site, self.cut_off_until = site, 0.0
        self._faults = faults
        self._strays: set[asyncio.Task[None]] = set()

    async def send(self, call: calls.Call[Any], key: str | None = None) -> Any:
        faults = self._faults
        await asyncio.sleep(faults.dice.expovariate(50))
        if now_s() < self.cut_off_until or faults.happens("lost calls", 0.5):
            raise UnavailableError("the call was lost")
        if faults.happens("duplicates"):
            self._stray(call, key)
        if faults.happens("overtaken calls"):
            self._stray(call, key)
            raise UnavailableError("the call timed out")
        try:
            return await self._call(call, key)
        finally:
            if faults.happens("lost replies", 0.5) and not asyncio.current_task().cancelling():  # type: ignore[union-attr]
                raise UnavailableError("the reply was lost")

    async def _call(self, call: calls.Call[Any], key: str | None) -> Any:
        if not (hub := self.site.hub):
            raise UnavailableError("the memory is down")
        try:
            return await hub.call("default", call, key)
        finally:
            if hub is not self.site.hub and not asyncio.current_task().cancelling():  # type: ignore[union-attr]
                raise UnavailableError("the memory has crashed")

    async def _arrive_late(self, call: calls.Call[Any], key: str | None) -> None:
        await asyncio.sleep(self._faults.dice.expovariate(1.0))
        with suppress(StmError):
            await self._call(call, key)

    def _stray(self, call: calls.Call[Any], key: str | None) -> None:
        self._strays.add(task := asyncio.create_task(self._arrive_late(call, key)))
        task.add_done_callback(self._strays.discard)
