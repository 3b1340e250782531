"""The parts of a live system, each of which runs on its own against a server."""

import asyncio
import signal
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

from adhocsim.running.connections import Connect
from adhocsim.running.fleet import Fleet
from adhocsim.running.runner import settle
from adhocsim.scenario.plan import Plan
from clients.feeds.real_world import RealWorld
from clients.traffic.document import Assignment, TrafficDocument, await_document
from clients.transport import Transport, insist
from stm_server.protocol import calls
from stm_server.protocol.errors import NotFoundError


def until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """Run until done, Ctrl-C or SIGTERM. Either signal cancels the work, so that it can clean up."""

    async def main() -> None:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(lambda: task.cancelling() or task.cancel()))
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())


async def run_clients(connect: Connect, choose: Callable[[TrafficDocument], Mapping[str, Assignment]]) -> None:
    """Get the document from the server, and run the chosen clients until cancelled."""
    transport = connect("fleet")
    document = await await_document(transport)
    async with Fleet(document, connect, choose(document)) as fleet:
        await fleet.follow(transport)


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
    while missing := missing - {process.name for process in (await insist(transport, calls.GetProcesses())).items}:
        await asyncio.sleep(0.25)
    await settle(transport)
