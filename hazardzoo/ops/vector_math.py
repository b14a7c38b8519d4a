"""An exponential and a logarithm that the compiler can put in vector lanes, unlike libm's."""

import math
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from hazardzoo.arrays import Floats

_LOG2_E = 1 / math.log(2)
# log 2 in two parts, the first short enough that its product with an exponent is exact.
_LOG_2_HIGH = 0.693145751953125
_LOG_2_LOW = 1.42860682030941723212e-6
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_SMALLEST, _LARGEST = -708.0, 709.0
# log((1 + s) / (1 - s)) is 2 s plus s**3 times this series in s**2.
_ODD_POWERS = tuple(2 / power for power in range(21, 1, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@intrinsic
def _bits_as_float(_context: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@intrinsic
def _float_as_bits(_context: Any, _number: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


# Reordering would undo the care taken over rounding.
_in_order = numba.njit(fastmath={"contract"}, error_model="numpy", nogil=True, cache=True)


@_in_order
def exp_in_place(values: Floats, first: int, last: int) -> None:
    """Exponentiate ``values[first:last]`` to 3 ulp: 0 below -708, infinity above 709."""
    for i in range(np.uint64(first), np.uint64(last)):
        x = values[i]
        clipped = x if x > _SMALLEST else _SMALLEST
        clipped = clipped if clipped < _LARGEST else _LARGEST
        exponent = np.floor(clipped * _LOG2_E + 0.5)
        rest = (clipped - exponent * _LOG_2_HIGH) - exponent * _LOG_2_LOW
        series = 0.0
        for coefficient in _TAYLOR:
            series = series * rest + coefficient
        result = series * _bits_as_float((np.int64(np.int32(exponent)) + 1023) << 52)
        result = 0.0 if x < _SMALLEST else result
        result = np.inf if x > _LARGEST else result
        values[i] = x if x != x else result


@_in_order
def log1p_in_place(values: Floats, first: int, last: int) -> None:
    """Replace each x of ``values[first:last]``, none of them negative, by log(1 + x), to 3 ulp."""
    for i in range(np.uint64(first), np.uint64(last)):
        x = values[i]
        bits = _float_as_bits(1 + x)
        exponent = (bits - _ROOT_HALF_BITS) >> 52
        rest = _bits_as_float(bits - (exponent << 52)) - 1 if exponent else x
        s, series = rest / (2 + rest), 0.0
        for coefficient in _ODD_POWERS:
            series = series * (s * s) + coefficient
        whole = np.float64(np.int32(exponent))
        small = whole * _LOG_2_LOW - s * (rest - s * s * series)
        values[i] = whole * _LOG_2_HIGH + (rest + small) if x < np.inf else x
