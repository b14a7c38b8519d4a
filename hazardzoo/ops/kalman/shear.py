"""A change of coordinates that straightens the posterior's narrowest ridge.

The data fix the total short-term variation closely, but not how the components share it. In the
logs of their sds that is a thin, bent ridge. Scaling every sd alike multiplies the total by the
same factor, so a shift in that direction can make the total's log linear. The Jacobian is 1.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hazardzoo.arrays import Floats
from hazardzoo.ops.kalman import system
from hazardzoo.ops.kernel import REALS, helper, kernel

_DOUBLES = types.CPointer(types.double)
_LOG_DENSITY = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)


@helper
def _variation(logs: Floats, settings: Floats) -> tuple[float, Floats]:
    form, size, known, wait = int(settings[0]), int(settings[1]), settings[2], settings[3] - 1
    slope, rate, own = np.zeros(logs.size), 1.0, 0 if form == system.LEVEL else logs.size - 1
    total = slope[own] = math.exp(2 * logs[own]) * (known if form == system.LEVEL else 1.0)
    for j in range(size):
        rate *= math.exp(logs[1 + j]) + (j > 0)
        variance, change, covariance, lagged_change = system.unit_moments(rate, form)
        decay, square = math.exp(-rate * wait), math.exp(2 * logs[1 + size + j])
        share, change = (
            variance - covariance * decay,
            change - (lagged_change - wait * covariance) * decay,
        )
        if form == system.LEVEL:
            noise, noise_change = system.mean_correlation(rate * known / 2)
            share, change = share + known * noise, change + known**2 / 2 * noise_change
        total, slope[1 + size + j] = total + square * share, square * share
        for i in range(j + 1):
            slope[1 + i] += 0.5 * square * change * rate / (1 + (i > 0) * math.exp(-logs[1 + i]))
    for i in range(slope.size):
        slope[i] /= total
    return 0.5 * math.log(total), slope


@kernel(REALS, REALS)
def log_variation(logs: Floats, settings: Floats) -> tuple[float, Floats]:
    """Return half the log of the variogram at one lag, and its gradient in the logs of the values.

    `settings` holds the form, the number of components, 2/M and the lag.
    """
    return _variation(logs, settings)


@helper
def _bend(position: Floats, plan: Floats) -> tuple[Floats, Floats]:
    """Return the sheared position, and the gradient of how far it moved.

    `plan` holds the settings, the variation at the origin, the direction, the variation's gradient
    at the origin, and for each value the intercept and row that give its log.
    """
    size = position.size
    direction, tangent, rows = plan[5:], plan[5 + size :], plan[5 + 2 * size :]
    logs, moved, slope = np.empty(rows.size // (size + 1)), np.empty(size), np.empty(size)
    for i in range(logs.size):
        logs[i] = rows[i * (size + 1)]
        for j in range(size):
            logs[i] += rows[i * (size + 1) + 1 + j] * position[j]
    distance, by_log = _variation(logs, plan)
    distance -= plan[4]
    for j in range(size):
        distance, slope[j] = distance - tangent[j] * position[j], -tangent[j]
        for i in range(logs.size):
            slope[j] += by_log[i] * rows[i * (size + 1) + 1 + j]
    for j in range(size):
        moved[j] = position[j] - distance * direction[j]
    return moved, slope


@kernel(REALS, REALS)
def bend(position: Floats, plan: Floats) -> Floats:
    """Map a position in the straightened coordinates to the ordinary ones."""
    return _bend(position, plan)[0]


@intrinsic
def _call_at(
    _context: Any, address: Any, size: Any, at: Any, slope: Any, value: Any, data: Any
) -> Any:
    """Call a compiled log density, given its address and those of its position and data."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address, size, at, slope, value, data = arguments
        passed = [
            size,
            builder.inttoptr(at, slope.type),
            slope,
            value,
            builder.inttoptr(data, slope.type),
        ]
        kind = ir.FunctionType(ir.IntType(64), [argument.type for argument in passed])
        return builder.call(builder.inttoptr(address, kind.as_pointer()), passed)

    return types.int64(address, size, at, slope, value, data), generate


@intrinsic
def _doubles_at(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(_DOUBLES))

    return _DOUBLES(address), generate


_call: Any = _call_at
_doubles: Any = _doubles_at


def _log_density(size: int, position: Any, gradient: Any, value: Any, user_data: Any) -> int:
    # The address and length of: the plan, the inner function's address, and its own such table.
    table = numba.carray(user_data, 6, np.uint64)
    plan = numba.carray(_doubles(table[0]), table[1])
    address = numba.carray(_doubles(table[2]), 1).view(np.uint64)[0]
    moved, slope = _bend(numba.carray(position, size), plan)
    status, along = _call(address, size, moved.ctypes.data, gradient, value, table[4]), 0.0
    for i in range(size):
        along += gradient[i] * plan[5 + np.int64(i)]
    for i in range(size):
        gradient[i] -= along * slope[i]
        # Reading `moved` here also keeps it alive through the call.
        if status == 0 and not math.isfinite(gradient[i] + moved[i]):
            status = 3
    return status


@cache
def sheared_log_density() -> Any:
    """Return a C function that evaluates another at the sheared position."""
    return numba.cfunc(_LOG_DENSITY, cache=True, error_model="numpy")(_log_density)
