"""Eight numbers as one Numba value, so that one recursion serves one sweep or eight at once.

LLVM maps the vector onto whatever registers the processor has. Each function takes a last
argument, `like`, whose type (a float or a vector) selects the width.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
# Adding this rounds a number to a whole k, and leaves the exponent of 2^k in the lowest bits.
ROUNDER = 1.5 * 2**52 + 1023
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("hazardzoo.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    kind = context.get_value_type(signature.args[2])
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


@intrinsic
def zero_lanes(_context: Any) -> Any:
    return _LANES(), lambda *_: _constant(0.0)


@intrinsic
def load(_context: Any, array: Any, index: Any, like: Any) -> Any:
    """Read at a flat index of a contiguous array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return like(array, index, like), generate


@intrinsic
def store(_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write at a flat index of a contiguous array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@intrinsic
def spread(_context: Any, _number: Any, like: Any) -> Any:
    """Put a number in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if like != _LANES:
            return arguments[0]
        vector = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return like(types.float64, like), generate


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


@intrinsic
def larger(_context: Any, _left: Any, _right: Any) -> Any:
    """Take the first where it is greater, and otherwise (NaN included) the second."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def times_power_of_two(_context: Any, _value: Any, _rounded: Any, _unless: Any) -> Any:
    """Multiply by 2^k, where `rounded` is ``ROUNDER + k``; give 0 where `unless` is -infinity."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value, rounded, unless = arguments
        integers = ir.VectorType(ir.IntType(64), LANES)
        bits = builder.shl(builder.bitcast(rounded, integers), ir.Constant(integers, [52] * LANES))
        product = builder.fmul(value, builder.bitcast(bits, _VECTOR))
        impossible = builder.fcmp_ordered("==", unless, _constant(-math.inf))
        return builder.select(impossible, _constant(0.0), product)

    return _LANES(_LANES, _LANES, _LANES), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_context: Any, _left: Any, _right: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(_LANES, _LANES), generate

    @overload(operation)
    def select(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
