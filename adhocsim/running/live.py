"""The parts of a live system, each of which runs on its own against a server."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from datetime import datetime
from functools import cache
from typing import Any

from adhocsim.running.connections import Connect
from adhocsim.running.fleet import Fleet, has_history
from adhocsim.running.runner import settle
from adhocsim.scenario.plan import Plan
from clients.feeds.real_world import RealWorld
from clients.forecaster.client import NAME
from clients.process import POLL_S
from clients.traffic.document import Assignment, TrafficDocument, await_document
from clients.transport import Transport, insist
from stm_server.protocol import calls
from stm_server.protocol.errors import NotFoundError

_log = logging.getLogger(__name__)


def until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """Run until done, Ctrl-C or SIGTERM. Either signal cancels the work, so that it can clean up."""

    async def main() -> None:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(lambda: task.cancelling() or task.cancel()))
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())


async def run_clients(
    connect: Connect, choose: Callable[[TrafficDocument], Mapping[str, Assignment]], *, forecaster: bool = False
) -> None:
    """Run the chosen clients of the world's document until cancelled, and start them anew whenever that changes."""
    transport, watcher = connect("fleet"), connect("document")
    transports = cache(connect)
    while True:
        digest = (await insist(watcher, calls.GetDigest(), also=(NotFoundError,))).digest
        document, learns = await await_document(watcher), await has_history(watcher)
        async with Fleet(document, transports, choose(document), forecaster=forecaster) as fleet:
            tasks = [asyncio.create_task(fleet.follow(transport))]
            tasks.append(asyncio.create_task(_await_change(watcher, digest, document, learns=learns)))
            try:
                for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
        _log.warning("The world's network or clients have changed. Starting on the new ones.")


async def _await_change(transport: Transport, digest: int, document: TrafficDocument, *, learns: bool) -> None:
    """Each process follows the other settings by itself."""
    while True:
        call = calls.GetDigest(unlike=digest, timeout=POLL_S)
        if digest != (digest := (await insist(transport, call, also=(NotFoundError,))).digest) and (
            await await_document(transport) != document or await has_history(transport) != learns
        ):
            return


async def run_real_world(
    plan: Plan, transport: Transport, speed: float, ready: Callable[[], Awaitable[None]] | None = None
) -> None:
    """Set the world up, and once all is `ready` feed it to the scenario's end. A live one is only set up."""
    await insist(transport, plan.configure)
    if plan.scenario.real_world.source == "live":
        return await ready() if ready else None
    reality = await asyncio.to_thread(plan.reality)
    try:
        real_world = RealWorld(reality, transport)
        await real_world.resume()
        if ready:
            await ready()
        await real_world.run(plan.end, speed)
    finally:
        reality.close()


async def live_origin(transport: Transport) -> datetime | None:
    """Time 0 of a world that is live already. Setting it up again must not move its clock."""
    try:
        world = await insist(transport, calls.GetWorld())
    except NotFoundError:
        return None
    return world.origin if world.clock == "wall" else None


async def await_clients(plan: Plan, transport: Transport) -> None:
    """Return once the clients that are due have joined and reached the horizon."""
    now = (await insist(transport, calls.GetWorld())).now
    missing = {name for name, part in plan.document.clients.items() if part.is_present(now)}
    missing |= {NAME} if plan.configure.history else set()
    while missing := missing - {process.name for process in (await insist(transport, calls.GetProcesses())).items}:
        await asyncio.sleep(0.25)
    await settle(transport)
