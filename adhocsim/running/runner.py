"""Runs a scenario in lockstep: after each measurement, everything settles before the clock moves on."""

import asyncio
import logging
from collections.abc import Callable
from typing import Literal

from adhocsim.running.connections import Connect, in_memory, linked, on_own_server
from adhocsim.running.fleet import Fleet
from adhocsim.running.records import LinkLog, Record
from adhocsim.scenario.plan import Plan
from clients.feeds.real_world import Reality, RealWorld
from clients.feeds.realities import Simulation
from clients.transport import Transport, insist
from stm_server.protocol import calls
from stm_server.protocol.replies import Rollback

_log = logging.getLogger(__name__)

TransportName = Literal["memory", "http", "mesh"]
Progress = Callable[[float], None]
"""Is told the share of a run that is done."""


async def run_plan(plan: Plan, transport: TransportName = "memory", progress: Progress | None = None) -> Record:
    place = in_memory() if transport == "memory" else linked(plan) if transport == "mesh" else on_own_server()
    async with place as connect:
        # In memory there is no lease to keep alive, and threads would leave the order of calls to chance.
        return await run_on(plan, connect, progress, threaded=transport == "http")


async def run_on(
    plan: Plan,
    connect: Connect,
    progress: Progress | None = None,
    *,
    threaded: bool = True,
    reality: Reality | None = None,
) -> Record:
    observer, reality = connect("runner"), reality or plan.reality()
    real_world = RealWorld(reality, observer, threaded=False)
    record = Record(plan, links=LinkLog(plan.network, plan.interval) if isinstance(reality, Simulation) else None)
    steering = None
    if options := plan.scenario.steering:
        from clients.steering.loop import Steering  # Its parts of SciPy take a second to import.

        steering = Steering(plan.document.network, options, connect("steering"))
    try:
        await insist(observer, plan.configure)
        await real_world.resume()
        async with Fleet(plan.document, connect, threaded=threaded, withdraw=False) as fleet:
            while True:
                await fleet.update(real_world.now)
                await settle(observer)
                if steering and real_world.now < plan.end:
                    record.recommendations += await steering.review()
                    await settle(observer)
                if (real_world.now - plan.start) % plan.interval == 0:
                    await _take_notes(record, observer)
                if real_world.now >= plan.end:
                    break
                await real_world.tick()
                if isinstance(reality, Simulation) and record.links and reality.latest:
                    held = reality.script.held_back(real_world.now - reality.step, real_world.now)
                    record.links.add(real_world.now, reality.latest, held=held)
                if progress:
                    progress((real_world.now - plan.start) / (plan.end - plan.start))
                await asyncio.sleep(0)  # With no client to wait for, this is the only chance for Ctrl-C.
            record.rollbacks += await _new_rollbacks(record, observer)
            record.scores = (await insist(observer, calls.GetScores())).items
            record.sensors = (await insist(observer, calls.GetSensors())).items
    finally:
        reality.close()
    return record


async def settle(transport: Transport) -> None:
    """Wait until the world has settled, or is as near to it as a cycle that does not converge lets it get."""
    while not (world := await insist(transport, calls.GetWorld(settle=30))).settled:
        processes = (await insist(transport, calls.GetProcesses())).items
        stuck = [process.name for process in processes if process.damped]
        if stuck and all(
            process.ahead_to >= world.frontier(world.now) and not process.awaited for process in processes
        ):
            _log.warning(
                "At %g s the world has not settled, since a cycle through %s does not converge.",
                world.now,
                ", ".join(stuck),
            )
            return


async def _new_rollbacks(record: Record, observer: Transport) -> list[Rollback]:
    return (await insist(observer, calls.GetRollbacks(after=record.rollbacks[-1].id if record.rollbacks else 0))).items


async def _take_notes(record: Record, observer: Transport) -> None:
    forecast = await insist(observer, calls.GetForecast())
    record.add_forecast(forecast)
    record.rollbacks += await _new_rollbacks(record, observer)
    for sensor in (await insist(observer, calls.GetSensors())).items:
        if sensor.status != "ok":
            record.faults.setdefault((sensor.name, sensor.status), (forecast.issued_at, sensor.reason))
    for variable in record.compared:
        record.add_estimates(forecast.issued_at, await insist(observer, calls.GetDetail(variable=variable)))
