"""Runs one network on several MPI ranks, conservatively: no rank ever has to roll back.

Each rank simulates its part for one lookahead, then sends every neighbour one message: a batch of the
cars and freed spaces that crossed their border or, if there are none, a null message.
"""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sim_core.controller import Controller
from sim_core.engines.base import Inputs, Tally
from sim_core.errors import InputError, missing_extra
from sim_core.network import Network

if TYPE_CHECKING:
    from sim_core.engines.queue import TimeAdvance
    from sim_core.engines.queue.part import Batches

_LAST_WORDS_S = 0.2
"""Time for `mpiexec` to pass a message on before it ends every rank."""


class RankReport(NamedTuple):
    """What one rank sent to its neighbours, and how hard it worked."""

    car_messages: int
    """Batches with at least one car or freed space."""
    null_messages: int
    bytes_sent: int
    compute_s: float
    """Processor time spent simulating, without setting up, communicating and waiting."""


class ParallelRun(NamedTuple):
    tallies: list[Tally]
    """One for each interval, of one replication, with the links in the order of `Area(network).links`."""
    ranks: list[RankReport]
    lookahead_s: int | None
    """Simulated time between messages. None if no link joins two ranks."""
    wall_s: float
    """From when all ranks were set up to when the last tally was in."""


def rank() -> int:
    """This process's number under `mpiexec`; 0 without it."""
    return int(_mpi().COMM_WORLD.rank)


def size() -> int:
    """How many ranks there are."""
    return int(_mpi().COMM_WORLD.size)


@contextmanager
def all_ranks_or_none() -> Iterator[None]:
    """End all ranks with a message if this one fails, or the others would wait for it forever."""
    world = _mpi().COMM_WORLD
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if world.size == 1:
            raise
        cause = str(error) if isinstance(error, InputError) else traceback.format_exc().rstrip()
        sys.stderr.write(f"rank {world.rank} of {world.size} failed, so all ranks end: {cause}\n")
        sys.stderr.flush()
        time.sleep(_LAST_WORDS_S)
        world.Abort(1)
        os._exit(1)  # MPICH may return from Abort before the rank is ended.


def simulate_parallel(
    network: Network,
    duration_s: float,
    interval_s: float = 60,
    seed: int = 0,
    *,
    time_advance: "TimeAdvance" = "auto",
) -> ParallelRun | None:
    """Run the queue engine from time 0. Every rank calls this alike; rank 0 gets the result, the rest None.

    The tallies equal those of a `QueueEngine` that advances interval by interval, under the network's
    demand at the start of each, and under its planned controls. The last interval is shorter if the duration
    calls for it.
    """
    with all_ranks_or_none():
        for name, seconds in (("duration", duration_s), ("interval", interval_s)):
            if not (seconds >= 1 and seconds % 1 == 0):
                raise InputError(f"the {name} must be a whole number of seconds from 1 up, not {seconds:g}")
        if network.drivers.jam_diverting_share:
            raise InputError("no rank sees the others' jams, so a parallel run needs a jam_diverting_share of 0")
        world = _mpi().COMM_WORLD.Dup()  # Keeps these messages apart from the caller's own.
        run = _simulate(_Post(world), network, int(duration_s), int(interval_s), seed, time_advance)
        world.Free()
    return run


def _simulate(
    post: "_Post", network: Network, duration_s: int, interval_s: int, seed: int, time_advance: "TimeAdvance"
) -> ParallelRun | None:
    from sim_core.engines.queue.part import Part

    world = post.world
    part = Part(network, world.rank, world.size, post.exchange, seed=seed, time_advance=time_advance)
    controller = Controller(part.area)
    _wait(world.Ibarrier())
    tallies, started_s, compute_s = [], time.perf_counter(), 0.0
    for start_s in range(0, duration_s, interval_s):
        before_s = time.process_time()
        until_s = min(start_s + interval_s, duration_s)
        mine = np.array(controller.advance(part, until_s, Inputs.usual(part.area, start_s)))
        compute_s += time.process_time() - before_s
        # Each entry is zero on all ranks but one, so the sum is exact.
        total = np.empty_like(mine)
        _wait(world.Ireduce(mine, total))
        if world.rank == 0:
            tallies.append(Tally(*total))
    wall_s = time.perf_counter() - started_s
    ranks = world.gather(RankReport(post.batches, post.nulls, post.bytes_sent, compute_s - post.busy_s))
    return ParallelRun(tallies, ranks, part.lookahead_s, wall_s) if world.rank == 0 else None


class _Post:
    """Carries a rank's messages to and from its neighbours, and counts them."""

    def __init__(self, world: Any) -> None:
        self.world = world
        self.batches = self.nulls = self.bytes_sent = 0
        self.busy_s = 0.0

    def exchange(self, outgoing: "Batches") -> "Batches":
        before_s = time.process_time()
        sends = [self.world.Isend(batch, neighbour) for neighbour, batch in outgoing.items()]
        incoming = {neighbour: self._receive(neighbour) for neighbour in outgoing}
        _wait(*sends)
        for batch in outgoing.values():
            self.batches += len(batch) > 0
            self.nulls += len(batch) == 0
            self.bytes_sent += batch.nbytes
        self.busy_s += time.process_time() - before_s
        return incoming

    def _receive(self, neighbour: int) -> Any:
        status = _mpi().Status()
        while not self.world.Iprobe(neighbour, status=status):
            _give_way()
        batch = np.empty(status.Get_count() // 8, np.int64)
        self.world.Recv(batch, neighbour)
        return batch.reshape(-1, 2)


def _wait(*requests: Any) -> None:
    for request in requests:
        while not request.Test():
            _give_way()


def _give_way() -> None:
    """MPI's own waits spin, which starves the very rank that they wait for if the two share a core."""
    if sys.platform != "win32":
        os.sched_yield()


def _mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # The second is mpi4py without an MPI library.
        raise missing_extra("mpi", "a parallel run") from error
    return MPI
