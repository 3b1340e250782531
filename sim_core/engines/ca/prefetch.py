"""A hint that hides the wait for memory on networks too large for the processor's cache."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LEAD = 8
"""How many rounds of a loop it takes for memory to answer."""


def _prefetch(_typing: Any, table: Any, row: Any) -> Any:
    """`prefetch(table, row)` starts to load a row of a contiguous table. It is harmless out of bounds."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(table)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        for_reading, keep_near, is_data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(hint, [address, for_reading, keep_near, is_data])
        return context.get_dummy_value()

    return types.void(table, types.intp), emit


prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
