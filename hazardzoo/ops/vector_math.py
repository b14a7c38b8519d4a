"""An exponential that the compiler can put in vector lanes, which libm's is not."""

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


@intrinsic
def _bits_as_float(_context: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@numba.njit(fastmath={"contract"}, error_model="numpy", nogil=True, cache=True)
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
