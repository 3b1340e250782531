"""What the tightest loops need from the compiler, beyond `sim_core.kernels.jit`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LINE_BYTES = 64
LEAD = 8
"""How many rounds of a loop it takes for memory to answer."""


def bare_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing, compiled without the reference counting that would dominate it."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function))


def helper(function: _Function) -> _Function:
    """A part of a kernel. It gets no wrapper for Python, which would take most of the time to compile."""
    options = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))


def _hint(builder: Any, pointer: Any, locality: int) -> None:
    """Ask the processor to start loading. It changes no result, and is harmless out of bounds."""
    shape = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    read, near, data = (cgutils.int32_t(flag) for flag in (0, locality, 1))
    builder.call(cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0"), [pointer, read, near, data])


def _prefetch(_typing: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        _hint(builder, builder.inttoptr(arguments[0], cgutils.voidptr_t), locality=2)

    return types.void(types.intp), generate


def _prefetch_row(_typing: Any, table: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        rows = context.make_array(table)(context, builder, arguments[0]).data
        _hint(builder, builder.bitcast(builder.gep(rows, [arguments[1]]), cgutils.voidptr_t), locality=3)

    return types.void(table, types.intp), generate


prefetch: Callable[[int], None] = intrinsic(_prefetch)
"""Start loading an address into the second-level cache, for use in a while."""
prefetch_row: Callable[[Any, int], None] = intrinsic(_prefetch_row)
"""Start loading a row of a contiguous table, for use `LEAD` rounds of a loop later."""


@helper
def list_lines(array: Any, first: int, end: int, lines: Any, count: int) -> int:
    """Add the cache lines of some rows to the `count` addresses in `lines`, as far as they fit."""
    address = np.intp(array.ctypes.data) + first * array.strides[0]
    added = lines[count : count + (end - first) * array.strides[0] // _LINE_BYTES]
    for i in range(len(added)):
        added[i] = address + i * _LINE_BYTES
    return count + len(added)
