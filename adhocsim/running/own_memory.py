"""A client without a server: it holds a memory of its own, which is linked to its peers'."""

import asyncio
import logging
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from adhocsim.running.connections import Connect
from adhocsim.scenario.plan import Plan
from clients.forecaster.client import NAME as FORECASTER
from stm_server.mesh import LinkedHub
from stm_server.mesh.endpoints import Endpoints
from stm_server.mesh.hub import until
from stm_server.protocol import calls
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.settings import Settings

_log = logging.getLogger(__name__)

FEED = "real-world"
_FAREWELL_S = 1.0


class OwnTransport:
    """The memory serves nobody else, so it also wants what its client merely looks at."""

    def __init__(self, hub: LinkedHub, world: str = "default") -> None:
        self._hub, self._world = hub, world

    async def await_clients(self, plan: Plan) -> None:
        """Return once the memories of the clients that are due have asked for something."""
        exchange = self._hub.exchange(self._world)
        names = [name for name, part in plan.document.clients.items() if part.is_present(exchange.world.now)]
        contacts = exchange.contacts
        await until([self._hub], lambda: all(name in contacts and contacts[name].sensed for name in names))

    async def send(self, call: Call[Reply], key: str | None = None) -> Reply:
        if isinstance(call, calls.TableQuery):
            await self._hub.fetch(self._world, call)
        elif isinstance(call, calls.GetMeasurements) and call.prefix:
            await self._hub.fetch(
                self._world, calls.GetTable(variables=[call.prefix], start=0, step=1, view="measured")
            )
        return await self._hub.call(self._world, call, key)


def for_client(name: str, settings: Settings) -> Settings:
    """A client forecasts for nobody, so it watches nothing."""
    return settings.model_copy(update={"watch": [], "history": settings.history if name == FORECASTER else None})


def feed_memory(endpoints: Endpoints, world: str, region: str | None) -> AbstractAsyncContextManager[Connect]:
    """That of the real world, which lends the scenario's settings to the others."""
    return own_memory(LinkedHub(f"{FEED} {region}" if region else FEED), endpoints, world)


def client_memory(
    endpoints: Endpoints, world: str, name: str | None, *, listed: bool
) -> AbstractAsyncContextManager[Connect]:
    """A client that is `listed` in a scenario takes the settings of a peer whose document has it."""
    hub = LinkedHub(name or f"client-{uuid.uuid4().hex[:8]}")

    def fit(settings: Settings) -> Settings | None:
        clients = settings.document.get("clients") if isinstance(settings.document, dict) else None
        if listed and not (isinstance(clients, dict) and name in clients):
            _log.warning("A peer's scenario has no client %r. Waiting for one that has.", name)
            return None
        return for_client(hub.name, settings)

    return own_memory(hub, endpoints, world, fit)


@asynccontextmanager
async def own_memory(
    hub: LinkedHub, endpoints: Endpoints, world: str, fit: Callable[[Settings], Settings | None] | None = None
) -> AsyncIterator[Connect]:
    """With `fit`, the world's settings are borrowed from a peer."""
    from stm_server.mesh.borrowing import borrow_settings
    from stm_server.mesh.carrier import carried

    async with carried(hub, endpoints) as carrier:
        tasks = [asyncio.create_task(hub.keep_time())]
        tasks += [asyncio.create_task(borrow_settings(hub, carrier, world, fit))] if fit else []
        try:
            yield lambda _: OwnTransport(hub, world)
        finally:
            for task in tasks:
                task.cancel()
            # Peers that hear of the withdrawal need not wait for the lease.
            await until([hub], lambda: world not in hub.worlds or hub.exchange(world).is_quiet, _FAREWELL_S)
