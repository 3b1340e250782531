"""Keeps work on a large request from holding up the others."""

from collections.abc import Callable
from typing import TypeVar

from fastapi.concurrency import run_in_threadpool

_Result = TypeVar("_Result")

LARGE_BYTES = 2**16
LARGE_BATCH = 1000
"""A few milliseconds of work. For less, a thread costs more than it saves."""


async def aside_if(is_large: bool, work: Callable[[], _Result]) -> _Result:
    return await run_in_threadpool(work) if is_large else work()
