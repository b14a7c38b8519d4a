"""Several numbers as one Numba value, for loops that the compiler cannot vectorise alone.

LLVM maps the vector onto whatever registers the processor has. Where a function takes a last
argument `like`, its type (a float or a vector) selects the width.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from hazardzoo.arrays import Floats
from hazardzoo.ops.kernel import helper

LANES = 8
# Four vectors at a time, for long chains of operations that would otherwise wait on each other.
WIDE = 4 * LANES

# A vector, or in a function that serves both, a float. Only compiled code ever holds one.
type Lanes = Any


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"hazardzoo.Lanes{width}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _zeros(width: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.DoubleType(), width), 0.0)


def _shuffled(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(left, right, mask)


def _filled(builder: Any, number: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, 1), None)
    alone = builder.insert_element(empty, number, ir.IntType(32)(0))
    return _shuffled(builder, alone, alone, [0] * width)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    kind = context.get_value_type(signature.args[2])
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _zero(width: int) -> Any:
    @intrinsic
    def zero(_context: Any) -> Any:
        return _LanesType(width)(), lambda *_: _zeros(width)

    return zero


zero_four, zero_lanes, zero_sixteen, zero_wide = map(_zero, (4, LANES, 16, WIDE))


@helper
def aligned(room: Floats) -> Floats:
    """Skip up to seven numbers to a cache line's boundary, so that no vector straddles two."""
    return room[-np.int64(room.ctypes.data // 8) % LANES :]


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
        is_vector = isinstance(like, _LanesType)
        return _filled(builder, arguments[0], like.width) if is_vector else arguments[0]

    return like(types.float64, like), generate


@intrinsic
def exchanges(_context: Any, vector: Any) -> Any:
    """Return four vectors. Lane i of the k-th holds lane ``i ^ k`` of this one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        orders = ([i ^ k for i in range(vector.width)] for k in range(4))
        vectors = [_shuffled(builder, arguments[0], arguments[0], order) for order in orders]
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(vector, 4)(vector), generate


@intrinsic
def slid(_context: Any, left: Any, _right: Any) -> Any:
    """Drop the first lane of `left`, and append the first of `right`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, arguments[0], arguments[1], list(range(1, left.width + 1)))

    return left(left, left), generate


@intrinsic
def first_lanes(_context: Any, vector: Any, _count: Any) -> Any:
    """Keep the first `count` lanes, and set the others to 0 whatever they hold."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(64), vector.width), list(range(vector.width)))
        kept = builder.icmp_signed("<", lanes, _filled(builder, arguments[1], vector.width))
        return builder.select(kept, arguments[0], _zeros(vector.width))

    return vector(vector, types.int64), generate


def _across(instruction: str) -> Any:
    @intrinsic
    def reduce(_context: Any, vector: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            rest, width = arguments[0], vector.width
            while width := width // 2:
                halves = (list(range(at, at + width)) for at in (0, width))
                low, high = (_shuffled(builder, rest, rest, half) for half in halves)
                rest = getattr(builder, instruction)(low, high)
            return builder.extract_element(rest, ir.IntType(32)(0))

        return types.float64(vector), generate

    return reduce


lane_sum, lane_product = _across("fadd"), _across("fmul")


def _choice(comparison: str) -> Any:
    @intrinsic
    def choose(_context: Any, left: Any, _right: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

        return left(left, left), generate

    return choose


# Each takes the second where either is NaN.
larger, smaller = _choice(">"), _choice("<")


def _define(operation: Any, instruction: str) -> None:
    """Type and lower an operator directly: an overload would be one more function to compile."""

    @type_callable(operation)
    def result(_context: Any) -> Any:
        return lambda left, right: left if isinstance(left, _LanesType) and left == right else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
