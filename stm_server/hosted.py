"""A world as a server has it: the memory with forecasting, and who may act on its processes and measurements."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, cast

from pydantic import JsonValue

from stm_server.forecasting import Forecasts
from stm_server.memory.measurements import end_of
from stm_server.memory.transitions import apply, first_reply, remember_reply
from stm_server.memory.world import World
from stm_server.posters import Posters
from stm_server.protocol import calls, peers
from stm_server.protocol.base import Message
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import DeniedError

CALLS: dict[str, type[Call[Any]]] = {
    kind.route: kind for kind in (*vars(calls).values(), *peers.CALLS) if hasattr(kind, "route")
}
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
    posters: Posters = field(default_factory=Posters)
    notes: dict[str, JsonValue] = field(default_factory=dict)
    """What `Keep` has been given."""

    @classmethod
    def blank(cls, name: str, last_event: int = 0) -> Self:
        return cls(World(name, Forecasts(), last_event=last_event))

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

    def check_posters(self, order: Order[Any]) -> None:
        """Before a call is stored, and never in a replay: the release that wrote the store may have allowed it."""
        for number in self._takes_back(order.call) if order.caller is not None else ():
            if self.posters.of(number) != order.caller:
                raise DeniedError(f"measurement {number} is another token's. Only that or an admin can take it back")

    def apply(self, order: Order[Reply]) -> Reply:
        self.check(order)
        call, key, caller = order.call, _own_key(order), order.caller
        if isinstance(call, calls.Keep):
            return cast(Reply, self._keep(call))
        if isinstance(call, calls.Conclude):
            self.world.decisions = []
            remember_reply(self.world, f"{calls.Measure.route} {key}", call.reply)
            return cast(Reply, Message())
        next_measurement = self.world.last_measurement + 1
        reply = apply(self.world, call, key)
        if self.world.last_measurement >= next_measurement:
            self.posters.add(next_measurement, caller, self.world.measurements)
        elif isinstance(call, calls.Join) and caller and call.name in self.world.processes:
            self.owners[call.name] = caller
        elif isinstance(call, calls.Leave) and call.process not in self.world.processes:
            self.owners.pop(call.process, None)
        return reply

    def first_reply(self, order: Order[Reply]) -> Reply | None:
        """If the order is a repeat."""
        return first_reply(self.world, order.call, _own_key(order))

    def _keep(self, call: calls.Keep) -> Message:
        self.world.decisions = []
        self.notes = {name: note for name, note in (self.notes | call.notes).items() if note is not None}
        for alert in call.alerts:
            self.world.announce("alert", **alert)
        return Message()

    def _takes_back(self, call: Call[Any]) -> Iterator[int]:
        """The measurements that a call deletes, and the stated values in force that it replaces with others."""
        world = self.world
        if isinstance(call, calls.Retract) and 0 < call.id <= world.last_measurement:
            yield call.id
        for report in call.items if isinstance(call, calls.Measure) else ():
            if report.count is None and (variable := world.variables.get(report.variable)) and variable.measured:
                start = world.now if report.start is None else report.start
                old = variable.measured.posted.get((False, start, report.end, None))
                if old and end_of(old) > world.now and old.value != report.value:
                    yield old.id

    def _acts_as(self, call: Call[Any]) -> str | None:
        match call:
            case calls.Join():
                return call.name
            case calls.ProcessCall() | calls.Leave() | calls.Release():
                return call.process
            case calls.AntiWrite() if call.id in self.world.writes:
                return self.world.writes[call.id][0]
        return None


def _own_key(order: Order[Any]) -> str | None:
    """Each caller has its own keys, so that none can fetch or forestall another's reply."""
    return order.key and f"{order.caller or ''}\n{order.key}"
