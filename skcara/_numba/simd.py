"""Packs of floats that live in the vector registers.

The compiler vectorises long loops well. A loop over twenty floats, though, is spent on its checks
and its remainder, and a sum over rows goes through memory. A pack is an LLVM vector, which becomes
whatever registers the processor has. Packs and floats combine with +, − and *.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from skcara._numba.jit import inline
from skcara._typing import Floats

_FLOAT, _INTEGER, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_FLOATS_PER_LINE = 8
_OPERATORS = {"add": "fadd", "iadd": "fadd", "sub": "fsub", "mul": "fmul"}  # And LLVM's names.


class _Pack(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.llvm = width, ir.VectorType(_FLOAT, width)
        super().__init__(f"Pack{width}")


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: _Pack) -> None:
        super().__init__(manager, pack, pack.llvm)


def aligned_zeros(*shape: int) -> Floats:
    """Return zeros that start on a cache line."""
    size = math.prod(shape)
    buffer = np.zeros(size + _FLOATS_PER_LINE)
    start = -buffer.ctypes.data // 8 % _FLOATS_PER_LINE
    return buffer[start : start + size].reshape(shape)


def _spread(builder: Any, value: Any, width: int) -> Any:
    """Return a pack as it is, and a number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.VectorType(value.type, width)(ir.Undefined)
    first = builder.insert_element(blank, value, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, width)(None))


def _address(context: Any, builder: Any, kind: Any, values: Any, pack: _Pack) -> Any:
    array, start = context.make_array(kind)(context, builder, values[0]), values[1]
    if context.enable_boundscheck:
        last = builder.add(start, _INTEGER(pack.width - 1))
        cgutils.do_boundscheck(context, builder, last, array.nitems)
    return builder.bitcast(builder.gep(array.data, [start]), pack.llvm.as_pointer())


def _progression(step: float) -> Any:
    def make(_: Any, width: Any) -> Any:
        """Return the pack 0, step, 2 step, ... The width must be a constant."""
        pack = _Pack(width.literal_value)
        return pack(width), lambda *_: pack.llvm([step * lane for lane in range(pack.width)])

    return intrinsic(prefer_literal=True)(make)


@intrinsic(prefer_literal=True)
def load(_: Any, vector: Any, start: Any, width: Any) -> Any:
    """Return `vector[start : start + width]`. The width must be a constant."""
    pack = _Pack(width.literal_value)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, vector, values, pack), align=8)

    return pack(vector, types.int64, width), emit


@intrinsic
def store(_: Any, vector: Any, start: Any, pack: Any) -> Any:
    """Write a pack from `start` on."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, vector, values, pack), align=8)

    return types.void(vector, types.int64, pack), emit


@intrinsic
def splice(_: Any, head: Any, tail: Any, count: Any) -> Any:
    """Return the first `count` lanes of `head`, and the others of `tail`."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        lanes = ir.VectorType(_INTEGER, head.width)(list(range(head.width)))
        early = builder.icmp_signed("<", lanes, _spread(builder, values[2], head.width))
        return builder.select(early, *values[:2])

    return head(head, tail, types.int64), emit


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a < b, and `otherwise` in the rest. NaN is never less."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        packs = [_spread(builder, value, a.width) for value in values]
        return builder.select(builder.fcmp_ordered("<", *packs[:2]), *packs[2:])

    return a(a, b, then, otherwise), emit


def _reduction(name: str, flag: str, *start: Any) -> Any:
    def reduce(_: Any, pack: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            kind = ir.FunctionType(_FLOAT, [value.type for value in (*start, *values)])
            full_name = f"llvm.vector.reduce.{name}.v{pack.width}f64"
            function = builder.module.declare_intrinsic(full_name, fnty=kind)
            return builder.call(function, [*start, *values], fastmath=(flag,))

        return types.float64(pack), emit

    return intrinsic(reduce)


zeros, lane_numbers = _progression(0.0), _progression(1.0)
lane_sum = _reduction("fadd", "reassoc", _FLOAT(-0.0))
lane_minimum = _reduction("fmin", "nnan")


def _lower_arithmetic(instruction: str, function: Callable[..., Any]) -> None:
    @type_callable(function)
    def result(_: Any) -> Any:
        return lambda left, right: next((x for x in (left, right) if isinstance(x, _Pack)), None)

    @lower_builtin(function, _Pack, _Pack)
    @lower_builtin(function, types.float64, _Pack)
    @lower_builtin(function, _Pack, types.float64)
    def emit(_: Any, builder: Any, signature: Any, values: Any) -> Any:
        packs = (_spread(builder, value, signature.return_type.width) for value in values)
        return getattr(builder, instruction)(*packs, flags=("contract",))


for _name, _instruction in _OPERATORS.items():
    _lower_arithmetic(_instruction, getattr(operator, _name))
# No compiled function names these, so the cache's digest has to be told of them.
_Pack.bodies = _OPERATORS, _lower_arithmetic


@intrinsic
def _prefetch_at(_: Any, vector: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, vector, values, _Pack(1))
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, *map(_INT32, (0, 2, 1))])  # To read, into L2, as data.

    return types.void(vector, types.int64), emit


@inline
def prefetch(vector: Floats) -> None:
    """Start to bring a contiguous `vector` into the cache, and do not wait for it."""
    for index in range(0, len(vector), _FLOATS_PER_LINE):
        _prefetch_at(vector, index)
