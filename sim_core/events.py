"""The pending-event container: the events that are known to lie ahead, earliest first.

It is a binary heap in a plain list, so the same four functions serve Python code and Numba kernels.
An event is a time and a whole number that says what happens. At equal times the lower number is first.
"""

import heapq
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

Events = list[tuple[float, int]]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _also_in_kernels(function: _Function) -> _Function:
    return cast(_Function, register_jitable(function))


@_also_in_kernels
def no_events() -> Events:
    """An empty container."""
    return [(0.0, 0)][:0]  # Numba learns the type from the sample.


@_also_in_kernels
def schedule(events: Events, time: float, what: int) -> None:
    """Add an event, in O(log n)."""
    heapq.heappush(events, (float(time), what))


@_also_in_kernels
def next_time(events: Events) -> float:
    """The time of the earliest event, or infinity if there is none."""
    return events[0][0] if len(events) else math.inf


@_also_in_kernels
def take_next(events: Events) -> tuple[float, int]:
    """Remove the earliest event and return it, in O(log n)."""
    return heapq.heappop(events)
