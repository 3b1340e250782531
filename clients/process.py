"""The logical process: runs a model ahead of the clock, publishes what it finds, and rolls back when told."""

import asyncio
import logging
import math
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from clients.branching import BranchRunner
from clients.inputs import InputTable, Row
from clients.leases import keeping_lease
from clients.model import Model, Review, Rows
from clients.observations import tabulate
from clients.trajectory import Step, Trajectory
from clients.transport import Transport, backoff, insist
from sim_core.errors import InputError
from stm_server.protocol import branches, calls
from stm_server.protocol.base import MAX_EXTENSION, SERIAL_LEAP, View
from stm_server.protocol.errors import (
    DuplicateError,
    InvalidError,
    NotFoundError,
    ReconfiguredError,
    RolledBackError,
    StmError,
    UnavailableError,
)
from stm_server.protocol.replies import Joined, WorldState

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")

POLL_S = 20.0
_CLAIM_PAUSES_S = (1.0, 2.0, 2.0)


class LogicalProcess:
    """`await run()` until cancelled. It outlasts any outage of the server or the network."""

    _world: WorldState
    _trajectory: Trajectory

    def __init__(self, name: str, model: Model, transport: Transport, *, threaded: bool = True) -> None:
        """With `threaded`, the model computes in a worker thread while the process keeps its lease alive."""
        self.name = name
        self.model = model
        self._transport = transport
        self._threaded = threaded
        self._branches = BranchRunner()
        self._instance = uuid.uuid4().hex
        self._joined = self._has_name = self._computing = False
        self._epoch = self._serial = self._digest = 0
        self._firm = 0
        """The first interval whose reads are not yet logged and whose estimates are not yet final."""
        self._now = -math.inf
        self._heard_at = 0.0
        self._reviewed_to = -math.inf
        self._pace = 1.0
        """World seconds per wall second, as last seen."""

    @property
    def predictions(self) -> dict[float, Mapping[str, Any]]:
        """The model's own observations by the start of their interval. They go on growing while cut off."""
        return {number * self._world.interval: step.outputs for number, step in self._trajectory.steps.items()}

    async def join(self) -> None:
        """Enter the world, waiting for it if need be. `run` does this if it has not been done."""
        self._digest = (await insist(self._transport, calls.GetDigest(), also=(NotFoundError,))).digest
        self._world = await insist(self._transport, calls.GetWorld(), also=(NotFoundError,))
        joined = await self._claim_name()
        # Asking once tells the server to count on this process for what-ifs.
        await insist(self._transport, branches.GetTask(process=self.name, epoch=joined.epoch))
        if self._now == -math.inf:
            self._take_over(self.model)
        elif self._world.now < self._now or self._world.interval != self._trajectory.interval:
            self._reviewed_to = -math.inf
            self._trajectory.interval = self._world.interval
            self._trajectory.forget(before=2**62)
        self._epoch, self._serial = joined.epoch, max(joined.serial + SERIAL_LEAP, self._serial)
        self._now, self._heard_at = self._world.now, asyncio.get_running_loop().time()
        self._firm, self._joined = self._number(self._now), True

    async def run(self) -> None:
        pauses: Iterator[float] | None = None
        while True:
            try:
                if not self._joined:
                    await self.join()
                await self._run_ahead()
                pauses = None
                await self._wait()
            except RolledBackError as notice:
                self._hear(notice.now)
                # Even if only a draft was cancelled, readers are waiting for the process to publish again.
                self._firm = min(self._firm, self._number(notice.time), self._goal(self._now) - 1)
                self._epoch = notice.epoch
            except (NotFoundError, ReconfiguredError):
                self._joined = False  # The lease ran out, or the server lost the world, or its settings changed.
            except InvalidError:
                await self._claim_name()  # If it was silent for long, another process may have taken its place.
                raise
            except UnavailableError as error:
                if pauses is None:
                    _log.warning("%s is cut off and carries on alone: %s", self.name, error)
                pauses = pauses or backoff()
                await self._coast()
                await asyncio.sleep(next(pauses))

    async def leave(self) -> None:
        """Withdraw, once `run` is cancelled. If the server does not hear of it, the lease runs out instead."""
        if self._has_name:
            with suppress(StmError, TimeoutError):
                async with asyncio.timeout(1):
                    await self._transport.send(calls.Leave(process=self.name))
        self.close()

    def close(self) -> None:
        """Release the model. One that hangs is left alone, or this might hang too."""
        if not self._computing:
            self.model.close()

    async def _claim_name(self) -> Joined:
        """Raises `DuplicateError` if another process that has it is running, and not just a late call of a dead one."""
        self._has_name, pauses = False, iter(_CLAIM_PAUSES_S)
        join = calls.Join(name=self.name, instance=self._instance, awaited=True)
        while True:
            try:
                joined = await insist(self._transport, join)
            except DuplicateError:
                if (pause_s := next(pauses, None)) is None:
                    raise
                await asyncio.sleep(pause_s)
            else:
                self._has_name = True
                return joined

    def _number(self, moment: float) -> int:
        return int(moment // self._world.interval)

    @property
    def _extension(self) -> int:
        """How many intervals a process adds at once, and then as many drafts, which it will compute again.

        Calls cost more than simulation, so it adds up to a tenth of the horizon. On a two-way road each neighbour
        needs the other's next extension. Without drafts to read, whoever went first would be rolled back for its guess.
        """
        return min(max(int(self._world.horizon / self._world.interval / 10), 1), MAX_EXTENSION)

    def _goal(self, now: float) -> int:
        """The end of the extension that reaches the horizon. They count from time 0, so neighbours keep in step."""
        return math.ceil(round(self._world.frontier(now) / self._world.interval) / self._extension) * self._extension

    def _hear(self, now: float) -> None:
        if now > self._now:
            moment = asyncio.get_running_loop().time()
            self._pace = (now - self._now) / max(moment - self._heard_at, 1e-3)
            self._now, self._heard_at = now, moment

    def _take_over(self, model: Model) -> None:
        self.model, self._trajectory = model, Trajectory(model, self._world.interval)

    def _next_due(self) -> float:
        """When it next has to extend its forecast, review the measurements, or see whether its model has moved."""
        interval, present = self._world.interval, self._number(self._now)
        moves = getattr(self.model.successor, "__func__", None) is not Model.successor
        spare = 0 if moves else self._goal(self._now) - round(self._world.frontier(self._now) / interval)
        due = (present + spare + 1) * interval
        if (review := self.model.review) and review.variables:
            due = min(due, self._reviewed_to + self._review_step_s(review))
        return max(due, (present + 1) * interval)

    def _review_step_s(self, review: Review) -> float:
        return math.ceil(review.step_s / self._world.interval) * self._world.interval

    async def _wait(self) -> None:
        until = self._next_due()
        timeout = min(POLL_S, self._world.lease / 2)
        clock = await self._transport.send(
            calls.Wait(
                process=self.name, epoch=self._epoch, until=until, digest=self._digest, branches=True, timeout=timeout
            )
        )
        self._hear(clock.now)
        if clock.now < until:
            await self._serve_branch()

    async def _serve_branch(self) -> None:
        """Do one task of a what-if. This comes only after running ahead, so the live world always goes first."""
        me: dict[str, Any] = {"process": self.name, "epoch": self._epoch}
        if task := (await self._transport.send(branches.GetTask(**me))).task:
            answer = await self._compute(self._branches.serve, task, self._trajectory)
            await self._transport.send(branches.FinishTask(**me, id=task.id, round=task.round, **answer))

    async def _run_ahead(self) -> None:
        """Bring everything from the first interval that is not firm up to the horizon, in one read and one write."""
        present, goal = self._number(self._now), self._goal(self._now)
        await self._move(present)
        await self._review()
        if self._firm >= goal:
            return
        committed = self._number(self._now - self._world.max_lateness)
        self._trajectory.forget(committed)
        if not self._trajectory.reaches(self._firm):
            await self._begin(self._firm if self._firm >= committed else present)
        first, last, trajectory = self._firm, goal + self._extension, self._trajectory
        inputs = await self._read(trajectory.inputs, first, last)
        if review := self.model.review:
            inputs = [row | review.inputs_at(n * self._world.interval) for n, row in enumerate(inputs, first)]
        steps = await self._compute(trajectory.extend, first, inputs)
        publication = tabulate([step.outputs for step in steps], self.model.resting)
        self._check_for_echoes(publication.variables)
        stamp = self._stamp(first, last)
        await self._transport.send(calls.WriteSeries.model_construct(**stamp, **publication._asdict()))
        self._firm = goal

    async def _review(self) -> None:
        """Show the model's review what has been measured, and go back to where that changes an input."""
        if not (review := self.model.review) or not review.variables:
            return
        step = self._review_step_s(review)
        edges = [(self._now // step - back) * step for back in range(review.steps, -1, -1)]
        if edges[-1] == self._reviewed_to:
            return

        async def look(variables: list[str], view: View) -> Rows:
            table = calls.GetTable(variables=variables, start=edges[0], step=step, steps=review.steps, view=view)
            return list((await self._transport.send(table)).values.values())

        measured = await look(review.variables, "measured")
        if all(value is None for series in measured for value in series):
            return
        usual, context = await look(review.variables, "usual"), await look(review.context, "all")
        if any(series[-1] is not None for series in measured):
            self._reviewed_to = edges[-1]
        if (since := review.revise(edges, measured, usual, context)) is not None:
            first = self._number(max(since, self._now - self._world.max_lateness))
            self._firm = next((n for n in range(first, self._firm) if self._trajectory.reaches(n)), self._firm)

    def _stamp(self, first: int, last: int) -> dict[str, Any]:
        self._serial += 1
        interval = self._world.interval
        span = {"start": first * interval, "step": interval, "steps": last - first, "drafts": self._extension}
        return {"process": self.name, "epoch": self._epoch, "serial": self._serial, **span}

    async def _read(self, inputs: InputTable, first: int, last: int) -> list[Row]:
        """One for each interval in [first, last)."""
        read = calls.ReadSeries.model_construct(
            **self._stamp(first, last), groups=inputs.groups, inputs=inputs.families
        )
        return inputs.rows(await self._transport.send(read), last - first)

    def _check_for_echoes(self, published: list[str]) -> None:
        read = {name for group in self._trajectory.inputs.groups if group.view == "all" for name in group.variables}
        if echoes := read.intersection(published):
            raise InputError(f"{self.name} both reads and publishes {min(echoes)!r}, so it would confirm itself")

    async def _move(self, present: int) -> None:
        successor = self.model.successor(self._now)
        if successor is None:
            return
        retiring, self._firm = self._trajectory, min(self._firm, present)
        known = await self._look(successor, present)
        if retiring.reaches(present):
            await self._compute(retiring.return_to, present)
        self._take_over(successor)
        await self._compute(self._trajectory.begin, present, known)
        retiring.model.close()
        self._firm = present

    async def _begin(self, number: int) -> None:
        self._firm = number
        await self._compute(self._trajectory.begin, number, await self._look(self.model, number))

    async def _look(self, model: Model, number: int) -> Mapping[str, float]:
        """The model's `initial` values. A lone interval is a draft, so it is not logged."""
        initial = InputTable.of(model.initial)
        known = (await self._read(initial, number, number + 1))[0] if initial else {}
        return known if initial is model.initial else dict(known)

    async def _coast(self) -> None:
        """Cut off, keep up with where the clock must be, under the last inputs. A later read checks them."""
        steps: dict[int, Step] = self._trajectory.steps
        if not steps:
            return
        elapsed = min(self._pace * (asyncio.get_running_loop().time() - self._heard_at), self._world.horizon)
        last = max(steps)
        missing = self._goal(self._now + elapsed) + self._extension - last - 1
        await self._compute(self._trajectory.extend, last + 1, [steps[last].inputs] * missing)

    async def _compute(self, work: Callable[..., _Result], *arguments: Any) -> _Result:
        if not self._threaded:
            return work(*arguments)

        def run() -> _Result:
            self._computing = True
            try:
                return work(*arguments)
            finally:
                self._computing = False

        me = {"process": self.name, "epoch": self._epoch}
        lease_s = self._world.lease
        return await keeping_lease(self._transport, me, lease_s, run, progress=lambda: self._trajectory.computed)
