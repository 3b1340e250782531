"""The route that tells of gridlock in what the simulators publish, past and to come."""

from fastapi import APIRouter
from fastapi.concurrency import run_in_threadpool

from adhocsim.web.conditions import Grid, table
from adhocsim.web.controls import posted
from adhocsim.web.networks import Networks
from sim_core.engines.base import Floats
from sim_core.gridlock import WINDOW_S, Gridlock, GridlockWatch, held_back
from sim_core.network import Network
from sim_core.network.controls import Closure, Control
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.base import Message

_MOST_STEPS = 20


class Gridlocks(Message):
    items: list[Gridlock]


def routes(hub: Hub, networks: Networks) -> APIRouter:
    router = APIRouter()

    @router.get("/gridlocks")
    async def get_gridlocks(world: World) -> Gridlocks:
        """List where queues wait for one another, from five minutes ago to the horizon."""
        network, state = await networks.need(world), await hub.call(world, calls.GetWorld())
        grid = Grid.ahead(state, _MOST_STEPS, since=state.now - WINDOW_S)
        limits = [item.control for item in await posted(hub, world, network)]
        for item in (await hub.call(world, calls.GetMeasurements(prefix="capacity:"))).items:
            if (link := item.variable.removeprefix("capacity:")) in network.link:
                limits.append(Closure(link=link, start=item.start, end=item.end))
        speeds_kmh, queues = [await table(hub, world, name, network.links, grid) for name in ("speed", "queue")]
        return Gridlocks(items=await run_in_threadpool(_find, network, grid, speeds_kmh.T, queues.T, limits))

    return router


def _find(network: Network, grid: Grid, speeds_kmh: Floats, queues: Floats, limits: list[Control]) -> list[Gridlock]:
    watch, controls = GridlockWatch(network), (*network.controls, *limits)
    for number, (speed_kmh, queue) in enumerate(zip(speeds_kmh, queues, strict=True)):
        span = grid.time(number), grid.time(number + 1)
        watch.add(*span, speed_kmh, queue, held_back(network, controls, *span))
    return watch.found
