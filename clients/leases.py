"""Long work in a thread, while its process keeps its lease: for as long as the work gets anywhere."""

import asyncio
import logging
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Generic, TypeVar

from clients.transport import Transport
from sim_core.kernels.threads import cores
from stm_server.protocol import calls
from stm_server.protocol.errors import StmError

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")

HUNG_AFTER_LEASES = 5
"""A model that finishes no interval in this many leases hangs."""
_GLANCE_S = 1.0
"""Within this, a process answers a server that asks whether it lives."""
_turns = threading.Semaphore(cores() + 2)
"""More threads would only keep the event loop from the interpreter."""


class _Job(Generic[_Result]):
    """Its thread is a daemon, unlike an executor's. So the program can end while the work hangs."""

    def __init__(self, work: Callable[[], _Result]) -> None:
        self.outcome: Future[_Result] = Future()
        self._turn = threading.Semaphore(0)
        self._thread = threading.Thread(target=self._run, args=[work], daemon=True)
        self._thread.start()

    def _run(self, work: Callable[[], _Result]) -> None:
        _turns.acquire()
        self._turn.release()
        try:
            if self.outcome.set_running_or_notify_cancel():
                self.outcome.set_result(work())
        except BaseException as error:
            self.outcome.set_exception(error)
        finally:
            self.give_way()

    def give_way(self) -> None:
        if self._turn.acquire(blocking=False):
            _turns.release()

    def whereabouts(self) -> str:
        frame = sys._current_frames().get(self._thread.ident or 0)
        return "".join(traceback.format_stack(frame, limit=5)).rstrip() if frame else ""


async def keeping_lease(
    transport: Transport,
    caller: Mapping[str, Any],
    lease_s: float,
    work: Callable[..., _Result],
    *arguments: Any,
    progress: Callable[[], object] | None = None,
) -> _Result:
    """If `progress` is given and stays the same for too long, the caller leaves the world until the work returns."""
    job = _Job(lambda: work(*arguments))
    done, pause_s = asyncio.wrap_future(job.outcome), min(lease_s / 4, _GLANCE_S)

    async def keep() -> None:
        loop, patience_s = asyncio.get_running_loop(), HUNG_AFTER_LEASES * lease_s
        seen, seen_at = progress and progress(), loop.time()
        while loop.time() - seen_at < patience_s:
            await asyncio.sleep(pause_s)
            with suppress(StmError):
                await transport.send(calls.Wait(**caller, timeout=min(lease_s / 4, 60)))
            if not progress or not job.outcome.running() or seen != (seen := progress()):
                seen_at = loop.time()
        job.give_way()
        _log.error(
            "%s hangs: its model has finished no interval in %g s, which is %d leases. It leaves the world, and "
            "joins again if the model returns from:\n%s",
            *(caller["process"], patience_s, HUNG_AFTER_LEASES, job.whereabouts()),
        )
        with suppress(StmError):
            await transport.send(calls.Leave(process=caller["process"]))

    keeper = asyncio.create_task(keep())
    try:
        await asyncio.wait([done])
    except asyncio.CancelledError:
        if not job.outcome.cancel():
            await asyncio.wait([done], timeout=1)  # Let the model finish before anyone closes it.
        done.cancel()
        raise
    finally:
        keeper.cancel()
    return done.result()
