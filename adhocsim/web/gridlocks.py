"""The route that tells of gridlock in what the simulators publish, past and to come."""

import math

import numpy as np
from fastapi import APIRouter
from fastapi.concurrency import run_in_threadpool

from adhocsim.web.controls import posted
from adhocsim.web.networks import Networks
from sim_core.engines.base import Floats
from sim_core.gridlock import WINDOW_S, Gridlock, GridlockWatch, held_back
from sim_core.network import Network
from sim_core.network.controls import Closure, Control
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.base import MAX_BATCH, Message

_MOST_STEPS = 20


class Gridlocks(Message):
    items: list[Gridlock]


def routes(hub: Hub, networks: Networks) -> APIRouter:
    router = APIRouter()

    @router.get("/gridlocks")
    async def get_gridlocks(world: World) -> Gridlocks:
        """List where queues wait for one another, from five minutes ago to the horizon."""
        network, state = await networks.need(world), await hub.call(world, calls.GetWorld())
        start = (state.now - WINDOW_S) // state.interval * state.interval
        span_s = state.frontier(state.now) - start
        step = state.interval * math.ceil(span_s / state.interval / _MOST_STEPS)
        steps = int(span_s // step)

        async def table(quantity: str) -> Floats:
            names = [f"{quantity}:{link.id}" for link in network.links]
            rows: list[list[float | None]] = []
            for first in range(0, len(names), MAX_BATCH):
                call = calls.GetTable(variables=names[first : first + MAX_BATCH], start=start, step=step, steps=steps)
                rows += (await hub.call(world, call)).values.values()
            return np.array(rows, np.float64).T

        limits = [item.control for item in await posted(hub, world, network)]
        for item in (await hub.call(world, calls.GetMeasurements(prefix="capacity:"))).items:
            if (link := item.variable.removeprefix("capacity:")) in network.link:
                limits.append(Closure(link=link, start=item.start, end=item.end))
        tables = await table("speed"), await table("queue")
        return Gridlocks(items=await run_in_threadpool(_find, network, start, step, *tables, limits))

    return router


def _find(
    network: Network, start: float, step: float, speeds_kmh: Floats, queues: Floats, limits: list[Control]
) -> list[Gridlock]:
    watch, controls = GridlockWatch(network), (*network.controls, *limits)
    for number, (speed_kmh, queue) in enumerate(zip(speeds_kmh, queues, strict=True)):
        span = start + number * step, start + (number + 1) * step
        watch.add(*span, speed_kmh, queue, held_back(network, controls, *span))
    return watch.found
