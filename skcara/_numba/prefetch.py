"""Asking for memory ahead of its use."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from skcara._numba.jit import inline
from skcara._typing import Floats

_FLOATS_PER_LINE = 8


@intrinsic
def _prefetch_entry(_: Any, vector: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(flag) for flag in (0, 2, 1)]  # To read, into L2, as data.
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *flags])
        return context.get_dummy_value()

    return types.void(vector, types.intp), emit


@inline
def prefetch(vector: Floats) -> None:
    """Start to bring `vector` into the cache, and do not wait for it."""
    for i in range(0, len(vector), _FLOATS_PER_LINE):
        _prefetch_entry(vector, i)
