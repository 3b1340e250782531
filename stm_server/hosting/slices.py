"""Long work, cut into slices between which other calls get their turn."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import TypeVar

_Item = TypeVar("_Item")

_SLICE_S = 0.004
_FIRST_ITEMS = 8
_MOST_ITEMS = 200
"""Cheap items may be followed by dear ones."""
_REST = 0.6
"""As a share of the time worked. Unlike a bare yield, a rest lets requests through all their stages."""


async def slices(items: Sequence[_Item], clock: Callable[[], float] = time.thread_time) -> AsyncIterator[list[_Item]]:
    """The items in turn. Each slice is sized by the processor time that the caller spent on the one before."""
    done, size, unbroken_s = 0, _FIRST_ITEMS, 0.0
    while done < len(items):
        if unbroken_s > _SLICE_S / 2:
            await asyncio.sleep(_REST * unbroken_s)
            unbroken_s = 0.0
        began = clock()
        yield list(items[done : done + size])
        done, spent_s = done + size, clock() - began
        unbroken_s += spent_s
        size = min(max(round(size * _SLICE_S / max(spent_s, _SLICE_S / 2)), 1), _MOST_ITEMS)
