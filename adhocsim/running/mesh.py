"""A whole run on linked memories in one process: one for each client or, if the scenario has regions, for each region.

They know of one another only through Zenoh. The runner alone looks into all, to keep them in lockstep and take notes.
"""

import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from adhocsim.running.connections import Connect
from adhocsim.running.memories import WORLD, Memories
from adhocsim.running.own_memory import FEED, OwnTransport, for_client
from adhocsim.scenario.plan import Plan
from adhocsim.scenario.regions import CENTRE, Regions, narrowed
from clients.transport import MemoryTransport, Transport
from stm_server.memory.world import World
from stm_server.mesh import LinkedHub
from stm_server.mesh.carrier import Carrier, carried
from stm_server.mesh.endpoints import Endpoints
from stm_server.mesh.hub import until
from stm_server.protocol import calls
from stm_server.protocol.calls import Call

_STEERING = "steering"
_PATIENCE_S = 30.0
"""A first read waits for its states however loaded the machine is, since here no peer can be cut off."""


class Mesh(Memories):
    """The runner's transport. `hubs[first]` takes the forecasts, and hosts the forecaster."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._regions = regions = Regions(plan) if plan.scenario.regions else None
        self.first = CENTRE if regions else FEED
        self._homes = dict(regions.of_client) if regions else {name: name for name in plan.document.clients}
        if plan.scenario.steering:
            # A what-if stays within one memory, so that of the steering hosts a client of each area.
            by_area = {(part.nodes, part.journey): name for name, part in plan.document.clients.items()}
            self._homes |= dict.fromkeys([_STEERING, *by_area.values()], _STEERING)
        names = dict.fromkeys([self.first, *(regions.names if regions else ()), *self._homes.values()])
        super().__init__((LinkedHub(name, centre=name == CENTRE) for name in names), plan.document.clients)
        self.carriers: dict[str, Carrier] = {}
        for hub in self.hubs.values():
            hub.patience_s = _PATIENCE_S

    def connect(self, name: str) -> Transport:
        if name == "runner":
            return self
        hub = self.hubs[self._homes.get(name, self.first)]
        return MemoryTransport(hub.call) if hub.name in self._region_names else OwnTransport(hub)

    async def send(self, call: Call[Any], key: str | None = None) -> Any:
        first = OwnTransport(self.hubs[self.first])
        match call:
            case calls.Configure():
                await self._configure(call)
            case calls.SetClock() | calls.Measure() if self._regions:
                return await self._feed_regions(self._regions, call)
            case calls.GetWorld():
                await until(self.hubs.values(), self._is_at_rest, call.settle)
                settled = self._is_at_rest() and all(world.settled for world in self._worlds)
                return (await first.send(calls.GetWorld())).model_copy(update={"settled": settled})
            case calls.GetRollbacks() | calls.GetProcesses() | calls.GetDetail():
                return await self.answer(call, self.hubs[self.first])
        return await first.send(call, key)

    @property
    def _worlds(self) -> list[World]:
        return [hub.world(WORLD) for hub in self.hubs.values()]

    @property
    def _region_names(self) -> list[str]:
        return self._regions.names if self._regions else []

    async def _configure(self, whole: calls.Configure) -> None:
        plan = self._plan
        for name, hub in self.hubs.items():
            if self._regions and name in self._regions.names:
                own = self._regions.plan(name).configure
            elif name == self.first:
                own = whole
            else:
                client = plan.document.clients.get(name)
                near = narrowed(whole, plan.network, set(), [client]) if client else whole
                own = calls.Configure.model_construct(**dict(for_client(name, near)))
            await hub.call(WORLD, own)
        # What is measured is forecast too, watched or not.
        sensed = [name for name, prior in whole.priors.items() if prior.sensor]
        await self.hubs[self.first].fetch(WORLD, calls.GetTable(variables=sensed, start=0, step=1))
        await until(self.hubs.values(), self._is_linked)

    async def _feed_regions(self, regions: Regions, call: calls.SetClock | calls.Measure) -> Any:
        """Each has its own clock, and its own detectors. The runner makes no use of the replies."""
        for name in regions.names:
            own: Call[Any] = call
            if isinstance(call, calls.Measure):
                homes = (regions.of_variable(report.variable) or regions.names[0] for report in call.items)
                own = calls.Measure(items=[r for r, home in zip(call.items, homes, strict=True) if home == name])
            reply = await self.hubs[name].call(WORLD, own)
        return reply

    def _is_linked(self) -> bool:
        contacts = (hub.exchange(WORLD).contacts.values() for hub in self.hubs.values())
        return all(sum(contact.state == "linked" for contact in own) == len(self.hubs) - 1 for own in contacts)

    def _is_at_rest(self) -> bool:
        worlds = self._worlds
        if not all(world.now == worlds[0].now and world.at_rest for world in worlds):
            return False
        return all(hub.exchange(WORLD).is_quiet for hub in self.hubs.values())


@asynccontextmanager
async def on_mesh(plan: Plan) -> AsyncIterator[Connect]:
    """The others name the first memory as their peer, and Zenoh routes through it."""
    mesh, meeting = Mesh(plan), (free_endpoint(),)
    async with AsyncExitStack() as stack:
        for name, hub in mesh.hubs.items():
            endpoints = Endpoints(listen=meeting) if name == mesh.first else Endpoints(peers=meeting)
            mesh.carriers[name] = await stack.enter_async_context(carried(hub, endpoints, patient=True))
        yield mesh.connect


def free_endpoint() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp/127.0.0.1:{probe.getsockname()[1]}"
