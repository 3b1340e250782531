"""The real-world client. It tells the memory the time and what the sensors saw, and nothing else."""

import asyncio
import time
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from clients.transport import Transport, insist
from stm_server.protocol import calls
from stm_server.protocol.replies import Measurement

_GLANCE_S = 0.2
"""How often a paced client looks whether it has been paused or given another speed."""


class Reality(Protocol):
    """Something that happens and is measured: a hidden simulation, or a recording."""

    start: float
    step: float

    def observe_until(self, time: float) -> list[calls.Report]:
        """Let time pass by one step, and return the measurements that have ended by then."""

    def close(self) -> None: ...


@runtime_checkable
class Controllable(Protocol):
    """A reality whose signals, meters and signs do as the world's controls say."""

    def obey(self, posted: Sequence[Measurement]) -> None: ...


class RealWorld:
    def __init__(self, reality: Reality, transport: Transport, *, threaded: bool = True) -> None:
        self.now = reality.start
        self._reality = reality
        self._transport = transport
        self._threaded = threaded

    async def resume(self) -> None:
        """Catch up in silence with a world that is already under way."""
        world = await insist(self._transport, calls.GetWorld())
        await self._pass_controls()
        while self.now + self._reality.step <= world.now:
            await self._observe()
        await insist(self._transport, calls.SetClock(now=self.now))

    async def tick(self) -> None:
        """Move the clock by one step, and post what was measured during it."""
        await self._pass_controls()
        reports = await self._observe()
        await insist(self._transport, calls.SetClock(now=self.now))
        if reports:
            await insist(self._transport, calls.Measure(items=reports))

    async def run(self, until: float, speed: float) -> None:
        """Tick at `speed` times real time, or at whatever speed the world is asked for meanwhile."""
        await insist(self._transport, calls.SetClock(speed=speed))
        while self.now < until:
            await self._pace(speed)
            await self.tick()

    async def _pace(self, usual_speed: float) -> None:
        left, last = self._reality.step, time.monotonic()
        while True:
            asked = (await insist(self._transport, calls.GetWorld())).speed
            speed = usual_speed if asked is None else asked
            if speed and left / speed <= _GLANCE_S:
                await asyncio.sleep(max(left, 0) / speed)
                return
            await asyncio.sleep(_GLANCE_S)
            moment = time.monotonic()
            left, last = left - speed * (moment - last), moment

    async def _pass_controls(self) -> None:
        if isinstance(self._reality, Controllable):
            self._reality.obey((await insist(self._transport, calls.GetMeasurements(prefix="control:"))).items)

    async def _observe(self) -> list[calls.Report]:
        self.now += self._reality.step
        if self._threaded:
            return await asyncio.to_thread(self._reality.observe_until, self.now)
        return self._reality.observe_until(self.now)
