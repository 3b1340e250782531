"""Several linked memories in one process, which the runner sees as one world."""

from collections.abc import Collection, Iterable
from functools import partial
from typing import Any

from stm_server.memory.world import World
from stm_server.mesh import LinkedHub
from stm_server.protocol import calls, replies
from stm_server.protocol.calls import Call

WORLD = "default"


class Memories:
    """Answers the runner's questions about processes, which each memory knows only some of."""

    def __init__(self, hubs: Iterable[LinkedHub], processes: Collection[str]) -> None:
        self.hubs = {hub.name: hub for hub in hubs}
        self._processes = processes
        self._rollbacks: list[replies.Rollback] = []
        self._numbers: dict[tuple[str, int | None], int] = {}
        for hub in self.hubs.values():
            hub.listeners.append(partial(self._number, hub.name))

    async def answer(self, call: Call[Any], home: LinkedHub) -> Any:
        """Any other call goes to `home` alone."""
        match call:
            case calls.GetRollbacks():
                return replies.Rollbacks(items=self._rollbacks[call.after :])
            case calls.GetProcesses():
                lists = [(await hub.call(WORLD, call)).items for hub in self.hubs.values()]
                return replies.Processes(items=sorted((p for own in lists for p in own), key=lambda p: p.name))
            case calls.GetDetail():
                details = [(await hub.call(WORLD, call)).estimates for hub in self.hubs.values()]
                own = {name: line for detail in details for name, line in detail.items() if name in self._processes}
                return (await home.call(WORLD, call)).model_copy(update={"estimates": dict(sorted(own.items()))})
        return await home.call(WORLD, call)

    def _number(self, memory: str, _: World, event: replies.Event) -> None:
        """Put the rollbacks of all memories in one order, with parents across them."""
        if event.kind == "rollback":
            rollback = replies.Rollback(**event.data)
            origin = rollback.origin
            parent = self._numbers.get((origin.memory, origin.rollback) if origin else (memory, rollback.parent))
            number = self._numbers[memory, rollback.id] = len(self._rollbacks) + 1
            self._rollbacks.append(rollback.model_copy(update={"id": number, "parent": parent}))
