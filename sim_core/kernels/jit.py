"""How kernels are compiled, and the random numbers that they draw.

A stream is one uint64 in an array (SplitMix64), so copying the array saves the random state.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from sim_core.kernels.compiler import compiled
from sim_core.kernels.machine import helper

_Function = TypeVar("_Function", bound=Callable[..., Any])
Streams = NDArray[np.uint64]


def kernel(function: _Function) -> _Function:
    """Compile a hot loop, keep it on disk, and let other threads run meanwhile."""
    return compiled(function)


def streams(count: int, *key: int) -> Streams:
    """Independent random streams, the same ones for the same key."""
    return cast(Streams, np.random.SeedSequence(key).generate_state(count, np.uint64))


@helper
def bits(state: Streams, stream: int) -> np.uint64:
    state[stream] += np.uint64(0x9E3779B97F4A7C15)
    return scrambled(state[stream])


@helper
def scrambled(z: np.uint64) -> np.uint64:
    """Bits that look random, and differ wholly between neighbouring numbers."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@helper
def uniform(state: Streams, stream: int) -> float:
    """A draw from [0, 1)."""
    return float(np.int64(bits(state, stream) >> np.uint64(11))) * 2.0**-53


@helper
def exponential(state: Streams, stream: int) -> float:
    """A draw with mean one."""
    return -math.log(1.0 - uniform(state, stream))
