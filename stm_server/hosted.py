"""A world as a server has it: the memory with forecasting, and who may act as each of its processes."""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self

from stm_server.forecasting import Forecasts
from stm_server.memory.transitions import apply
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import DeniedError

CALLS: dict[str, type[Call[Any]]] = {kind.route: kind for kind in vars(calls).values() if hasattr(kind, "route")}
"""Every kind of call, by its route."""


class Order(NamedTuple, Generic[Reply]):
    """A call, with all else that decides its outcome."""

    call: Call[Reply]
    key: str | None = None
    caller: str | None = None
    """The name of the caller's token. None may act as any process."""


@dataclass(slots=True)
class HostedWorld:
    world: World
    owners: dict[str, str] = field(default_factory=dict)
    """The caller that each process joined with. It holds the name until the process leaves."""

    @classmethod
    def blank(cls, name: str) -> Self:
        return cls(World(name, Forecasts()))

    @property
    def forecasts(self) -> Forecasts:
        assert isinstance(self.world.forecasting, Forecasts)
        return self.world.forecasting

    def check(self, order: Order[Any]) -> None:
        if order.caller is None:
            return
        name = self._acts_as(order.call)
        if name in self.world.processes and self.owners.get(name) != order.caller:
            raise DeniedError(f"process {name!r} belongs to another token")

    def apply(self, order: Order[Reply]) -> Reply:
        self.check(order)
        call, key, caller = order
        # Each caller has its own keys, so that none can fetch or forestall another's reply.
        reply = apply(self.world, call, key and f"{caller or ''}\n{key}")
        if isinstance(call, calls.Join) and caller and call.name in self.world.processes:
            self.owners[call.name] = caller
        elif isinstance(call, calls.Leave) and call.process not in self.world.processes:
            self.owners.pop(call.process, None)
        return reply

    def _acts_as(self, call: Call[Any]) -> str | None:
        match call:
            case calls.Join():
                return call.name
            case calls.ProcessCall() | calls.Leave() | calls.Release():
                return call.process
            case calls.AntiWrite() if call.id in self.world.writes:
                return self.world.writes[call.id][0]
        return None
