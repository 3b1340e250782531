"""What the tightest loops need from the compiler, beyond `sim_core.kernels.jit`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from sim_core.kernels.compiler import UNCOUNTED, compiled, inlined

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LINE_BYTES = 64
LEAD = 8
"""How many rounds of a loop it takes for memory to answer."""
wide = cast(Callable[[int], int], np.int64)
"""A helper is compiled again for each width of its arguments. So those from narrow columns go through this."""


def bare_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing, compiled without the reference counting that would dominate it."""
    return compiled(function, **UNCOUNTED)


def helper(function: _Function) -> _Function:
    """Compile a function into each kernel that calls it. It counts references only if that kernel does."""
    return inlined(function)


def bare_helper(function: _Function) -> _Function:
    """A helper that allocates nothing, for a kernel that does."""
    return inlined(function, **UNCOUNTED)


def _prefetcher(locality: int) -> Callable[[int], None]:
    """Asks the processor to start loading an address. That changes no result, and is harmless out of bounds."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=shape)
        for_reading, of_data = flag(0), flag(1)
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), for_reading, flag(locality), of_data])

    def load_soon(_typing: Any, _address: Any) -> Any:
        return numba.void(numba.intp), generate

    return cast(Callable[[int], None], intrinsic(load_soon))


prefetch = _prefetcher(locality=2)
"""Start loading an address into the second-level cache, for use in a while."""
_prefetch_near = _prefetcher(locality=3)


@helper
def prefetch_row(table: Any, row: int) -> None:
    """Start loading a row of a contiguous table, for use `LEAD` rounds of a loop later."""
    _prefetch_near(np.intp(table.ctypes.data) + row * table.itemsize)


@helper
def list_lines(array: Any, first: int, end: int, lines: Any, count: int) -> int:
    """Add the cache lines of some rows to the `count` addresses in `lines`, as far as they fit."""
    address = np.intp(array.ctypes.data) + first * array.strides[0]
    added = lines[count : count + (end - first) * array.strides[0] // _LINE_BYTES]
    for i in range(len(added)):
        added[i] = address + i * _LINE_BYTES
    return count + len(added)


def _trailing_zeros(_typing: Any, _word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return numba.int64(numba.uint64), generate


trailing_zeros: Callable[[np.uint64], int] = intrinsic(_trailing_zeros)
