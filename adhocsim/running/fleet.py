"""Several clients in one Python process, coming and going as their assignments say."""

import asyncio
from collections.abc import Callable, Mapping
from types import TracebackType
from typing import Self

from clients.forecaster.client import NAME, Forecaster
from clients.process import LogicalProcess
from clients.traffic.document import Assignment, TrafficDocument
from clients.transport import Transport, insist
from stm_server.protocol import calls
from stm_server.protocol.errors import NotFoundError

_GLANCE_S = 0.25


async def has_history(transport: Transport) -> bool:
    return (await insist(transport, calls.GetDocument(part="history"), also=(NotFoundError,))).document is not None


class Fleet:
    """An asynchronous context. If a client fails, its error is raised in the body."""

    def __init__(
        self,
        document: TrafficDocument,
        connect: Callable[[str], Transport],
        members: Mapping[str, Assignment] | None = None,
        *,
        threaded: bool = True,
        forecaster: bool = True,
        withdraw: bool = True,
    ) -> None:
        """`connect` makes the transport of the named client. `members` are by default all of the document's.

        With `forecaster`, that is run too if the world has a history for it. Without `withdraw`, the clients stop
        at the end without leaving, which spares a world that ends with them one last cascade for each.
        """
        self._document = document
        self._connect = connect
        self._members = document.clients if members is None else members
        self._threaded = threaded
        self._present: dict[str, tuple[LogicalProcess | Forecaster, asyncio.Task[None]]] = {}
        self._seeks_history = forecaster
        self._withdraw = withdraw
        self._tasks = asyncio.TaskGroup()

    async def __aenter__(self) -> Self:
        await self._tasks.__aenter__()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        for _, task in self._present.values():
            task.cancel()
        try:
            await self._tasks.__aexit__(kind, error, traceback)
        except ExceptionGroup as group:
            raise group.exceptions[0] from None
        finally:
            await asyncio.gather(*(self._dismiss(process) for process, _ in self._present.values()))

    async def _dismiss(self, process: LogicalProcess | Forecaster) -> None:
        if self._withdraw:
            await process.leave()
        elif isinstance(process, LogicalProcess):
            process.close()

    async def update(self, now: float) -> None:
        """Let go those whose time is up, and start those whose time has come. They have joined on return."""
        for name in [
            name for name in self._present if name in self._members and not self._members[name].is_present(now)
        ]:
            process, task = self._present.pop(name)
            task.cancel()
            await asyncio.wait([task])
            await process.leave()
        arriving: list[LogicalProcess | Forecaster] = []
        if self._seeks_history:
            self._seeks_history, transport = False, self._connect(NAME)
            if await has_history(transport):
                # It goes first, so that the simulators start from its outlooks.
                arriving.append(Forecaster(transport, threaded=self._threaded))
        arriving += [
            LogicalProcess(name, self._document.model(name, part), self._connect(name), threaded=self._threaded)
            for name, part in self._members.items()
            if part.is_present(now) and name not in self._present
        ]
        # All join before any publishes, so that the memory judges their first series together.
        outcomes = await asyncio.gather(*(process.join() for process in arriving), return_exceptions=True)
        for process, error in zip(arriving, outcomes, strict=True):
            if not error:
                self._present[process.name] = process, self._tasks.create_task(process.run())
        for error in filter(None, outcomes):
            raise error

    async def follow(self, transport: Transport) -> None:
        """Keep to the world's clock until cancelled."""
        changing = any(part.joins is not None or part.leaves is not None for part in self._members.values())
        while True:
            await self.update((await insist(transport, calls.GetWorld(), also=(NotFoundError,))).now)
            await (asyncio.sleep(_GLANCE_S) if changing else asyncio.Event().wait())
