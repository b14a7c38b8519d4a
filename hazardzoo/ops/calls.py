"""Calling compiled log densities at their addresses, so that none is compiled again."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import INTS, REALS, TotalOp, kernel

ADDRESSES = types.Array(types.uint64, 1, "C", readonly=True)


@intrinsic
def call_density(
    _context: Any, function: Any, position: Any, gradient: Any, value: Any, data: Any
) -> Any:
    """Call a `Target`'s C function, given its address and that of its data; return its status."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args[1:4], arguments[1:4], strict=True)
        ]
        passed = [arrays[0].nitems, *(array.data for array in arrays)]
        passed.append(builder.inttoptr(arguments[4], passed[-1].type))
        kind = ir.FunctionType(ir.IntType(64), [argument.type for argument in passed])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), passed)

    return types.int64(function, position, gradient, value, data), generate


@kernel(REALS, REALS, ADDRESSES, INTS, INTS)
def sum_of_densities(
    values: Floats, _weights: Floats, addresses: Ints, sources: Ints, ends: Ints
) -> tuple[Floats, Floats]:
    """Density k takes ``values[sources[ends[k]:ends[k + 1]]]``, and has two of the addresses."""
    total, gradient = np.zeros(1), np.zeros(values.size)
    room = np.empty(2 * sources.size + 1)
    for i in range(sources.size):
        room[i] = values[sources[i]]
    slopes, value = room[sources.size :], room[2 * sources.size :]
    for k in range(ends.size - 1):
        position, slope = room[ends[k] : ends[k + 1]], slopes[ends[k] : ends[k + 1]]
        if call_density(addresses[2 * k], position, slope, value, addresses[2 * k + 1]):
            total[0] = -np.inf
            return total, gradient
        total[0] += value[0]
    for i in range(sources.size):
        gradient[sources[i]] += slopes[i]
    return total, gradient


class SumOfDensities(TotalOp):
    """Any number of compiled log densities, as one node of a graph."""

    kernel = sum_of_densities
