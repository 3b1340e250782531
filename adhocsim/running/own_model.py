"""Runs models that users write: against a server, or in a world of their own."""

import asyncio
from collections.abc import Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from adhocsim.running.connections import over_http
from adhocsim.running.live import until_stopped
from adhocsim.running.results import COLUMNS, as_array
from adhocsim.running.runner import settle
from clients.model import Model
from clients.process import LogicalProcess
from clients.transport import MemoryTransport
from sim_core.errors import InputError
from stm_server.hub import Hub
from stm_server.protocol import branches, calls
from stm_server.protocol.base import Message

_Result = TypeVar("_Result")
_Message = TypeVar("_Message", bound=Message)


def run_model(model: Model, url: str, name: str, *, world: str = "default", token: str | None = None) -> None:
    """Run a model as the process `name` of a server's world, until Ctrl-C or SIGTERM."""

    async def work() -> None:
        async with over_http(url, world, token) as connect:
            process = LogicalProcess(name, model, connect(name))
            try:
                await process.run()
            finally:
                await process.leave()

    until_stopped(work())


class Sandbox:
    """A world in this process, with a logical process for each model. Everything has settled when a call returns.

    `settings` are those of `PUT /v1/worlds/{world}`, such as `threshold`, `interval` and `horizon`.
    """

    def __init__(self, models: Mapping[str, Model], **settings: Any) -> None:
        configure = _checked(calls.Configure, **settings)
        # The loop has a thread to itself, so that a sandbox also works in a notebook, which runs a loop already.
        self._thread, self._loop = ThreadPoolExecutor(1), asyncio.new_event_loop()
        self._transport = MemoryTransport(Hub().call)
        self._processes = [LogicalProcess(name, m, self._transport, threaded=False) for name, m in models.items()]
        self._tasks: list[asyncio.Task[None]] = []
        try:
            self._complete(self._start(configure))
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def set_clock(self, now: float) -> None:
        """Move the clock forward."""
        self._send(_checked(calls.SetClock, now=now))

    def measure(
        self,
        variable: str,
        value: float | None = None,
        *,
        count: float | None = None,
        start: float | None = None,
        end: float | None = None,
    ) -> None:
        """Post a value or a count. It starts now unless told otherwise, and a value without an end holds."""
        report = _checked(calls.Report, variable=variable, value=value, count=count, start=start, end=end)
        self._send(calls.Measure(items=[report]))

    def value(self, variable: str, time: float) -> float | None:
        """What a read would return."""
        return self._send(_checked(calls.GetValue, variable=variable, time=time)).value

    def forecast(self, variable: str) -> NDArray[np.void]:
        """The present forecast, with the columns of forecasts.csv."""
        forecast = self._send(_checked(calls.GetForecast, variable=variable))
        rows = [(forecast.issued_at, r.variable, r.start, r.end, r.value, r.low, r.high) for r in forecast.items]
        return as_array("forecasts", rows)

    def rollbacks(self) -> NDArray[np.void]:
        """The rollbacks so far, with the columns of rollbacks.csv."""
        items = self._send(calls.GetRollbacks()).items
        return as_array("rollbacks", [[getattr(item, name) for name in COLUMNS["rollbacks"]] for item in items])

    def what_if(self, *changes: Mapping[str, Any]) -> dict[str, NDArray[np.void]]:
        """What these measurements would change, leaving the world as it is. Each holds the arguments of `measure`.

        For each variable that differs, there is a row for every interval up to the horizon, with `start`, `end`,
        `base`, `changed` and `change`.
        """
        opening = _checked(branches.OpenBranch, changes=[_checked(calls.Report, **change) for change in changes])
        branch = self._send(opening)
        while branch.state == "running":
            branch = self._send(branches.GetBranch(id=branch.id, timeout=1))
        self._send(branches.CloseBranch(id=branch.id))
        if branch.state == "failed":
            raise InputError(branch.notes[0])
        starts, tables = branch.start + branch.step * np.arange(branch.steps), {}
        for name, pair in branch.variables.items():
            base, changed = np.array([pair.base, pair.changed], float)
            columns = [starts, starts + branch.step, base, changed, changed - base]
            tables[name] = as_array("differences", np.transpose(columns).tolist())
        return tables

    def close(self) -> None:
        if not self._loop.is_closed():
            self._complete(self._stop())
            self._loop.close()
            self._thread.shutdown()

    def _complete(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        return self._thread.submit(self._loop.run_until_complete, work).result()

    def _send(self, call: calls.Call[_Message]) -> _Message:
        reply = self._complete(self._transport.send(call))
        self._complete(self._settle())
        return reply

    async def _start(self, configure: calls.Configure) -> None:
        await self._transport.send(configure)
        for process in self._processes:
            await process.join()
        self._tasks = [asyncio.create_task(process.run()) for process in self._processes]
        await self._settle()

    async def _settle(self) -> None:
        """Wait for the world to settle, or raise what a model raised."""
        settling = asyncio.create_task(settle(self._transport))
        done, _ = await asyncio.wait([settling, *self._tasks], return_when=asyncio.FIRST_COMPLETED)
        settling.cancel()
        for task in done:
            task.result()

    async def _stop(self) -> None:
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        for process in self._processes:
            process.model.close()


def _checked(kind: type[_Message], **fields: Any) -> _Message:
    try:
        return kind(
            **{name: value.item() if isinstance(value, np.generic) else value for name, value in fields.items()}
        )
    except ValidationError as error:
        problem = error.errors()[0]
        place = "".join(f"{part}: " for part in problem["loc"])
        raise InputError(place + problem["msg"].removeprefix("Value error, ")) from None
