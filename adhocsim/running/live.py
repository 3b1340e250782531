"""The parts of a live system, each of which runs on its own against a server."""

import asyncio
import logging
import math
import signal
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from adhocsim.running.connections import Connect
from adhocsim.running.fleet import Fleet, has_history
from adhocsim.running.runner import settle
from adhocsim.scenario.plan import Plan, make_plan
from adhocsim.scenario.schema import Scenario
from clients.feeds.real_world import RealWorld
from clients.feeds.screening import QUANTITIES
from clients.forecaster.client import NAME
from clients.process import POLL_S
from clients.traffic.document import Assignment, GetSurroundings, TrafficDocument, await_document
from clients.transport import Transport, insist
from sim_core.errors import InputError
from stm_server.protocol import calls, replies
from stm_server.protocol.errors import NotFoundError
from stm_server.protocol.feed_calls import GetClock
from stm_server.protocol.peers import GetPeers

_log = logging.getLogger(__name__)

AS_LIVE: dict[str, Any] = {"real_world.source": "live", "real_world.measurements": None, "events": []}
"""Turns any scenario into a live one, which has no use for a recording or a script."""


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
    connect: Connect,
    choose: Callable[[TrafficDocument], Mapping[str, Assignment]],
    *,
    forecaster: bool = False,
    around: GetSurroundings | None = None,
) -> None:
    """Run the chosen clients of the world's document until cancelled, and start them anew whenever that changes."""
    transport, watcher = connect("fleet"), connect("document")
    transports = cache(connect)

    async def fetch() -> tuple[TrafficDocument, bool]:
        """The document, and whether to run a forecaster."""
        return await await_document(watcher, around), forecaster and await has_history(watcher)

    while True:
        digest = (await insist(watcher, calls.GetDigest(), also=(NotFoundError,))).digest
        document, learns = await fetch()
        async with Fleet(document, transports, choose(document), forecaster=forecaster) as fleet:
            tasks = [asyncio.create_task(fleet.follow(transport))]
            tasks.append(asyncio.create_task(_await_change(watcher, digest, fetch, (document, learns))))
            try:
                for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
        _log.warning("The world's network or clients have changed. Starting on the new ones.")


async def _await_change(
    transport: Transport, digest: int, fetch: Callable[[], Awaitable[object]], known: object
) -> None:
    """Each process follows the other settings by itself."""
    while True:
        call = calls.GetDigest(unlike=digest, timeout=POLL_S)
        if digest != (digest := (await insist(transport, call, also=(NotFoundError,))).digest) and (
            await fetch() != known
        ):
            return


async def run_real_world(
    plan: Plan, transport: Transport, speed: float, ready: Callable[[], Awaitable[None]] | None = None
) -> None:
    """Set the world up, and once all is `ready` feed it to the scenario's end. A live one is only set up."""
    await set_up(plan, transport)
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


async def plan_for(scenario: Scenario, transport: Transport) -> Plan:
    """A world that is live already keeps its origin, and its time zone unless the scenario names one.

    A new region takes the origin of those that are live, or they would refuse it.
    """
    world = await _existing(transport) if scenario.real_world.source == "live" else None
    if not (world and world.clock == "wall"):
        peers = (await insist(transport, GetPeers())).items if world and scenario.regions else []
        return make_plan(scenario, min((peer.live_origin for peer in peers if peer.live_origin), default=None))
    if not (scenario.timezone or scenario.detectors.reading.timezone):
        scenario = scenario.model_copy(update={"timezone": (await insist(transport, GetClock())).timezone})
    return make_plan(scenario, world.origin)


async def set_up(plan: Plan, transport: Transport) -> None:
    """Give a world the plan's settings, unless that would stop its clock."""
    world, settings = await _existing(transport), plan.configure
    if world and world.clock == "wall" and settings.clock != "wall":
        raise InputError(
            f"world {world.name!r} is live, and this scenario would stop its clock. To keep it live, "
            "add --set real_world.source=live. Otherwise name another with --world, or delete this one"
        )
    wall_s = time.time() - settings.origin.timestamp() if settings.clock == "wall" and settings.origin else math.inf
    if world and world.clock != "wall" and world.now > wall_s:
        raise InputError(
            f"world {world.name!r} has run to {world.now:.0f} s, which is later than the time of day, and a clock "
            "never goes back. Name another with --world, or delete this one"
        )
    strays = await _strays(plan, world, transport) if world and settings.clock == "wall" else []
    await insist(transport, settings)
    for number in strays:
        await insist(transport, calls.Retract(id=number))
    if strays:
        _log.warning("Readings that came before the scenario, and do not fit it, were taken back: %d.", len(strays))


async def _existing(transport: Transport) -> replies.WorldState | None:
    try:
        return await insist(transport, calls.GetWorld())
    except NotFoundError:
        return None


async def _strays(plan: Plan, world: replies.WorldState, transport: Transport) -> list[int]:
    """Without a network, any name passed for a link's. Without the wall clock, the times count from nothing."""
    if (await insist(transport, calls.GetDocument())).document is not None:
        return []
    named = (
        (item.id, *item.variable.partition(":")) for item in (await insist(transport, calls.GetMeasurements())).items
    )
    fitting = plan.network.link if world.clock == "wall" else {}
    return [number for number, quantity, _, link in named if quantity in QUANTITIES and link not in fitting]


async def await_clients(plan: Plan, transport: Transport) -> None:
    """Return once the clients that are due have joined and reached the horizon."""
    now = (await insist(transport, calls.GetWorld())).now
    missing = {name for name, part in plan.document.clients.items() if part.is_present(now)}
    missing |= {NAME} if plan.configure.history else set()
    while missing := missing - {process.name for process in (await insist(transport, calls.GetProcesses())).items}:
        await asyncio.sleep(0.25)
    await settle(transport)
