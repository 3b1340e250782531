"""A hub whose worlds are linked with those of the same name in other memories, by any carrier of letters."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import count
from typing import Any, cast

from stm_server.hub import Hub
from stm_server.journal import Journal
from stm_server.memory.world import World
from stm_server.mesh.exchange import Exchange
from stm_server.protocol import calls
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import InvalidError, StmError
from stm_server.protocol.peers import WRITER, GetPeers, Letter, MarkPeer, Peers

_log = logging.getLogger(__name__)


class LinkedHub(Hub):
    """A carrier sends its `letters`, `deliver`s those for it, and calls `tick`. It does one of these at a time."""

    def __init__(self, name: str, journal: Journal | None = None, *, centre: bool = False) -> None:
        """A `centre` wants everything."""
        super().__init__(journal)
        self.name, self.centre = name, centre
        self.watchers: list[asyncio.Event] = []
        """Each is set whenever a world or a link may have changed, and so letters may be due."""
        self.patience_s = 0.0
        """How long the first read of a variable waits for the peers' states. Without them it is rolled back later."""
        self.roams = False
        """It loses its peers all the time, so that is worth no warning."""
        self._sessions = count(secrets.randbits(52))
        """They are only compared for equality, so no outcome depends on them."""
        self._present: dict[str, None] = {}
        self._exchanges: dict[str, Exchange] = {}
        self._failure: str | None = None
        for world in self.worlds:
            self.exchange(world)
        self.observers.append(self._note)

    def exchange(self, world: str) -> Exchange:
        found = self.world(world)
        if world not in self._exchanges or self._exchanges[world].world is not found:
            exchange = self._exchanges[world] = Exchange(self.name, found, self._sessions, centre=self.centre)
            for memory in self._present:
                exchange.greet(memory)
        return self._exchanges[world]

    def peers(self, world: str) -> Peers:
        return Peers(name=self.name, centre=self.centre, items=self.exchange(world).describe())

    async def call(self, name: str, call: Call[Reply], key: str | None = None, caller: str | None = None) -> Reply:
        if isinstance(call, GetPeers):
            return cast(Reply, self.peers(name))
        if isinstance(call, calls.Read | calls.ReadSeries):
            if caller is not None:
                self.permit(caller, call)
            self.world(name).process(call.process, call.epoch)
            await self.fetch(name, call)
        elif isinstance(call, calls.Join) and call.name.startswith(WRITER):
            raise InvalidError(f"name: those that begin with {WRITER!r} are kept for linked memories")
        elif isinstance(call, calls.Retract):
            self._check_own(name, call.id)
        return await super().call(name, call, key, caller)

    async def fetch(self, world: str, call: calls.Read | calls.ReadSeries | calls.TableQuery[Any]) -> None:
        """Want what a call reads from now on."""
        exchange = self.exchange(world)
        if exchange.expect(call):
            self._stir()
        if self.patience_s and exchange.awaits_states:
            await until([self], lambda: not exchange.awaits_states, self.patience_s)

    def remove(self, name: str) -> None:
        super().remove(name)
        del self._exchanges[name]

    def greet(self, memory: str) -> None:
        """The carrier can reach this memory."""
        self._present[memory] = None
        for exchange in self._all():
            exchange.greet(memory)
        self._stir()

    def part(self, memory: str) -> None:
        """It no longer can."""
        self._present.pop(memory, None)
        for exchange in self._all():
            exchange.part(memory)

    def letters(self, to: str | None = None, *, late: bool = False) -> list[Letter]:
        return [letter for exchange in self._all() for letter in exchange.letters(to, late=late)]

    async def deliver(self, letter: Letter, moment: float) -> None:
        if letter.to == self.name and letter.world in self.worlds:
            await self._carry_out(letter.world, self.exchange(letter.world).take(letter, moment))

    async def tick(self, moment: float) -> None:
        for exchange in self._all():
            await self._carry_out(exchange.world.name, exchange.tick(moment))

    def _stir(self) -> None:
        for watcher in self.watchers:
            watcher.set()

    def _all(self) -> list[Exchange]:
        return [self.exchange(world) for world in self.worlds]

    def _note(self, world: World, call: Call[Any]) -> None:
        if isinstance(call, MarkPeer):
            verdict = f"{call.state}: {call.reason}" if call.reason else call.state
            level = logging.INFO if call.state == "linked" or self.roams else logging.WARNING
            _log.log(level, "the memory %r is %s", call.memory, verdict, extra={"world": world.name})
        self.exchange(world.name).note(call)
        self._stir()

    def _check_own(self, world: str, number: int) -> None:
        """Its memory would only post it again. One that is lost may never return to take it back."""
        exchange = self.exchange(world)
        memory = (measurement := exchange.world.measurements.get(number)) and measurement.memory
        if memory and memory in exchange.contacts and exchange.contacts[memory].state in ("linked", "stale"):
            raise InvalidError(f"measurement {number} was posted to the memory {memory!r}. Take it back there")

    async def _carry_out(self, world: str, steps: Iterator[Call[Any]]) -> None:
        try:
            for call in steps:
                await super().call(world, call)
        except StmError as error:
            if self._failure != (cause := str(error)):
                _log.error("cannot take in a linked memory's states", extra={"world": world, "cause": cause})
            self._failure = cause
        self._stir()


async def until(hubs: Collection[LinkedHub], ready: Callable[[], bool], timeout_s: float | None = None) -> None:
    """Sleep until `ready`, which is checked whenever one of the hubs may have changed, or until the timeout."""
    stirred = asyncio.Event()
    for hub in hubs:
        hub.watchers.append(stirred)
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not ready():
                    stirred.clear()
                    await stirred.wait()
    finally:
        for hub in hubs:
            hub.watchers.remove(stirred)


async def meet(first: LinkedHub, second: LinkedHub, moment: float) -> int:
    """Pass letters between two memories until neither has more for the other. Returns how many there were."""
    passed = 0
    first.greet(second.name)
    second.greet(first.name)
    while letters := first.letters(second.name) + second.letters(first.name):
        for letter in letters:
            await (first if letter.to == first.name else second).deliver(letter, moment)
        passed += len(letters)
    return passed
