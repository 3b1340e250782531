"""Sets of small numbers, a bit for each. A loop over one takes them in order, and skips 64 absent ones at a time."""

import numpy as np
from numpy.typing import NDArray

from sim_core.kernels.machine import helper, trailing_zeros

Marks = NDArray[np.uint64]

_BITS = 64
_LINE_WORDS = 8


def no_marks(replications: int, size: int) -> Marks:
    """An empty set for each replication. A spare cache line keeps their threads apart."""
    return np.zeros((replications, size // _BITS + 1 + _LINE_WORDS), np.uint64)


@helper
def mark(marks: Marks, number: int) -> None:
    marks[np.uint64(number >> 6)] |= np.uint64(1) << np.uint64(number & 63)


@helper
def unmark(marks: Marks, number: int) -> None:
    marks[np.uint64(number >> 6)] &= ~(np.uint64(1) << np.uint64(number & 63))


@helper
def take_lowest(word: int, bits: np.uint64) -> tuple[int, np.uint64]:
    """The least number among the `bits` that are left of a word of a set, and the bits without it."""
    return word * _BITS + trailing_zeros(bits), bits & (bits - np.uint64(1))
