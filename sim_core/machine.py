"""What the tightest loops need from the compiler, beyond `sim_core.jit`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LINE_BYTES = 64


def bare_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing, compiled without the reference counting that would dominate it."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function))


def helper(function: _Function) -> _Function:
    """A part of a kernel. It gets no wrapper for Python, which would take most of the time to compile."""
    options = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))


def _prefetch(_typing: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        read, second_level, data = (cgutils.int32_t(flag) for flag in (0, 2, 1))
        shape = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [pointer.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [pointer, read, second_level, data])

    return types.void(types.intp), generate


prefetch: Callable[[int], None] = intrinsic(_prefetch)
"""Ask the processor to start loading from an address. It changes no result."""


@helper
def list_lines(array: Any, first: int, end: int, lines: Any, count: int) -> int:
    """Add the cache lines of some rows to the `count` addresses in `lines`, as far as they fit."""
    address = np.intp(array.ctypes.data) + first * array.strides[0]
    added = lines[count : count + (end - first) * array.strides[0] // _LINE_BYTES]
    for i in range(len(added)):
        added[i] = address + i * _LINE_BYTES
    return count + len(added)
