"""Vectors of LANES single-precision numbers for numba kernels, which stay in the processor's vector registers.

numba vectorises one loop at a time, through memory. With these a kernel reads like scalar code and a whole sum stays in
registers. LLVM splits each operation to suit the processor. Nothing here checks bounds, and it works only in kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import NDArray

from ccast.compiled.compiling import kernel

LANES = 64  # so that a set of lanes is the bits of one int64
ALL = -1  # the set of every lane

Single = NDArray[np.float32]
Whole = NDArray[np.int32]

intrinsic: Any = extending.intrinsic  # its calls drop the first argument, which its type hints do not say

_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_WHOLES = ir.VectorType(_INDEX, LANES)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = Lanes()


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A vector as it is, or a number in every lane."""
    if kind == _LANES:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), context.cast(builder, value, kind, types.float32), _INDEX(0))
    return builder.shuffle_vector(first, first, _WHOLES(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in (types.float32, types.int32) and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """LANES values from `start` on, counted through the flattened array of float32 or int32."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.load(_address(context, builder, signature, arguments), align=4)
        return builder.sitofp(builder.bitcast(vector, _WHOLES), _VECTOR) if array.dtype == types.int32 else vector

    return (_LANES(array, types.intp), build) if _is_flat(array) else None


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """The reverse of `load`. A number fills every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _spread(context, builder, arguments[2], signature.args[2])
        if array.dtype == types.int32:
            vector = builder.bitcast(builder.fptosi(vector, _WHOLES), _VECTOR)
        builder.store(vector, _address(context, builder, signature, arguments), align=4)

    return (types.void(array, types.intp, value), build) if _is_flat(array) else None


@intrinsic
def fill(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _LANES(value), lambda context, builder, signature, arguments: _spread(context, builder, arguments[0], value)


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [_spread(context, builder, value, kind) for value, kind in zip(arguments, signature.args, strict=True)]


def _comparison(symbol: str) -> Any:
    @intrinsic
    def compare(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, *call: Any) -> Any:
            return builder.bitcast(builder.fcmp_ordered(symbol, *_operands(context, builder, *call)), ir.IntType(LANES))

        return types.int64(a, b), build

    return compare


above, equal = _comparison(">"), _comparison("==")
"""above(a, b) is the set of lanes in which a > b. Each argument is a vector or a number."""


@intrinsic
def where(_: Any, lanes: Any, yes: Any, no: Any) -> Any:
    """`yes` in that set of lanes, and `no` in the others."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        answers = (_spread(context, builder, arguments[k], signature.args[k]) for k in (1, 2))
        return builder.select(builder.bitcast(arguments[0], ir.VectorType(ir.IntType(1), LANES)), *answers)

    return _LANES(types.int64, yes, no), build


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """NaN stays NaN."""

    def build(context: Any, builder: Any, *call: Any) -> Any:
        vector, least, most = _operands(context, builder, *call)
        vector = builder.select(builder.fcmp_ordered(">", least, vector), least, vector)
        return builder.select(builder.fcmp_ordered(">", vector, most), most, vector)

    return _LANES(value, low, high), build


@intrinsic
def size_of(_: Any, lanes: Any) -> Any:
    """How many lanes a set has."""
    return types.int64(types.int64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), arguments)

    return _LANES(_LANES), build


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, *call: Any) -> Any:
            return getattr(builder, instruction)(*_operands(context, builder, *call), flags=("contract",))

        return _LANES(a, b), build

    @overload(symbol, inline="always")
    def _(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@kernel
def aligned(size: int) -> NDArray[np.float32]:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    room = np.empty(size + 16, np.float32)
    skip = (64 - np.int64(room.ctypes.data) % 64) // 4 % 16
    return room[skip : skip + size]


def padded(size: int) -> int:
    """The lanes of the whole blocks that hold so many values."""
    return size + -size % LANES
