"""The threads that all the engines of a process share."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache


def cores() -> int:
    """How many this process may use, which in a container or a batch job is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(work: Callable[[int], None], threads: int) -> None:
    """Call `work` with each number below `threads`. The caller takes the first itself."""
    others = [_pool(os.getpid()).submit(work, number) for number in range(1, threads)]
    work(0)
    for other in others:
        other.result()


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """Threads stay, since a new one takes a while to find the idle core. Those of a parent do not survive a fork."""
    return ThreadPoolExecutor(cores())
