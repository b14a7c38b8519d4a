"""The filter's log likelihood, and its gradient by one reverse sweep.

The filter is in innovations form. It carries each component's forecast, and the covariance
``explained`` of those forecasts, which starts at zero; so J components need J states even
when they are integrated over the day.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.adapters.numba import cgutils
from hazardzoo.arrays import Floats, Ints
from hazardzoo.limits import VOLATILITY_COMPONENTS
from hazardzoo.ops.kalman import system
from hazardzoo.ops.kalman.system import KINDS, LOG, MISSING
from hazardzoo.ops.kernel import INTS, REAL, REALS, VECTOR, helper, int_field, kernel

_SETTLED = 1e-13
_sweep_kernel = kernel(REALS, REALS, REALS, INTS, returns=types.Tuple((REAL, VECTOR)))


@intrinsic
def _scratch(_context: Any) -> Any:
    """Give zeroed room for a small matrix, which unlike an array's can be kept in registers."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        double = context.get_value_type(types.float64)
        room = cgutils.alloca_once(builder, double, size=VOLATILITY_COMPONENTS**2)
        cgutils.memset(
            builder, room, context.get_constant(types.intp, 8 * VOLATILITY_COMPONENTS**2), 0
        )
        return room

    return types.CPointer(types.float64)(), generate


@helper
def _sweep(
    width: tuple[int, ...], full: Floats, weights: Floats, series: Floats, ints: Ints
) -> tuple[float, Floats]:
    """Filter forwards and differentiate backwards. A `width` fixes J at compile time."""
    total, persistence, lagged, means, noises = system.moments(full, ints)
    size = len(width) if len(width) else persistence.size
    kinds, slope = int_field(ints, KINDS), np.zeros(full.size)
    phi, forecast, explained, gain, row = _scratch(), _scratch(), _scratch(), _scratch(), _scratch()
    for i in range(size):
        phi[i] = persistence[i]
    # A day's row: error, precision, whether the gain was updated, forecasts, gain.
    tape, matrices = np.empty((kinds.size, 3 + 2 * size)), np.empty((kinds.size, size * size))

    seen, run, settling, is_steady = 0, 0, kinds.size, False
    precision, ratio, product, log_determinant, squares = 0.0, 1.0, 1.0, 0.0, 0.0
    unit = total + noises[0]
    for t in range(kinds.size):
        kind = kinds[t]
        run = run + 1 if t and kind == kinds[t - 1] else 0
        is_steady = is_steady and run > 0
        tape[t, 2] = not is_steady
        if not is_steady:
            variance = total
            for i in range(size):
                across = 0.0
                for j in range(size):
                    matrices[t, i * size + j] = explained[i * size + j]
                    across += explained[i * size + j]
                variance -= across
                row[i] = lagged[i] - phi[i] * across
            precision, ratio = 0.0, 1.0
            if kind != MISSING:
                variance += noises[kind]
                if not 0 < variance < np.inf:
                    return -np.inf, slope
                precision, ratio = 1 / variance, variance / unit
            is_settled = True
            for i in range(size):
                gain[i], before = row[i] * precision, explained[i * size + i]
                for j in range(size):
                    explained[i * size + j] = (
                        phi[i] * phi[j] * explained[i * size + j] + gain[i] * row[j]
                    )
                is_settled &= abs(explained[i * size + i] - before) < _SETTLED * before
            # The gain's derivatives must settle too, which takes as long as the gain first did.
            if is_settled:
                settling = min(settling, t)
                is_steady = run >= settling
        error = 0.0
        if kind != MISSING:
            error = series[seen] - means[kind]
            for i in range(size):
                error -= forecast[i]
            seen += 1
        tape[t, 0], tape[t, 1] = error, precision
        for i in range(size):
            tape[t, 3 + i], tape[t, 3 + size + i] = forecast[i], gain[i]
            forecast[i] = phi[i] * forecast[i] + gain[i] * error
        squares += error * error * precision
        product *= ratio
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
    value = -0.5 * (log_determinant + math.log(product) + seen * math.log(2 * math.pi * unit))

    by_forecast, by_explained, by_gain = _scratch(), _scratch(), _scratch()
    by_phi, by_lagged, by_variance, by_total = _scratch(), _scratch(), 0.0, 0.0
    by_mean, by_noise = slope[2 * size :], slope[2 * size + means.size :]
    for t in range(kinds.size - 1, -1, -1):
        kind, error, precision, weight = kinds[t], tape[t, 0], tape[t, 1], 1.0
        if kind != MISSING:
            seen -= 1
            weight = weights[seen] if weights.size else 1.0
        by_error = -weight * error * precision
        by_variance -= 0.5 * weight * precision * (1 - error * error * precision)
        for i in range(size):
            gain[i] = tape[t, 3 + size + i]
            by_error += by_forecast[i] * gain[i]
            by_gain[i] += by_forecast[i] * error
            by_phi[i] += by_forecast[i] * tape[t, 3 + i]
        for i in range(size):
            by_forecast[i] = phi[i] * by_forecast[i] - by_error
        if kind != MISSING:
            by_mean[kind] -= by_error
        if not tape[t, 2]:
            continue
        for i in range(size):
            pushed = across = carried = 0.0
            for j in range(size):
                pushed += by_explained[i * size + j] * gain[j]
                across += matrices[t, i * size + j]
                carried += by_explained[i * size + j] * matrices[t, i * size + j] * phi[j]
            by_variance -= gain[i] * (by_gain[i] * precision + pushed)
            by_row = by_gain[i] * precision + 2 * pushed
            by_phi[i] += 2 * carried - by_row * across
            by_lagged[i] += by_row
            row[i], by_gain[i] = by_row * phi[i] / 2, 0.0
        for i in range(size):
            for j in range(size):
                by_explained[i * size + j] = (
                    phi[i] * phi[j] * by_explained[i * size + j] - row[i] - row[j] - by_variance
                )
        if kind != MISSING:
            by_noise[kind] += by_variance
        by_total, by_variance = by_total + by_variance, 0.0

    for i in range(size):
        variance, change, covariance, lagged_change = system.unit_moments(
            full[i], system.form_of(ints)
        )
        slope[i] = full[size + i] * (by_total * change + by_lagged[i] * lagged_change)
        slope[i] -= by_phi[i] * phi[i]
        slope[size + i] = by_total * variance + by_lagged[i] * covariance
    return value - 0.5 * squares, slope


@_sweep_kernel
def _sweep_two(full: Floats, weights: Floats, series: Floats, ints: Ints) -> tuple[float, Floats]:
    return _sweep((0, 0), full, weights, series, ints)


@_sweep_kernel
def _sweep_three(full: Floats, weights: Floats, series: Floats, ints: Ints) -> tuple[float, Floats]:
    return _sweep((0, 0, 0), full, weights, series, ints)


@_sweep_kernel
def _sweep_any(full: Floats, weights: Floats, series: Floats, ints: Ints) -> tuple[float, Floats]:
    return _sweep((), full, weights, series, ints)


def sweep_for(components: int) -> Kernel:
    return {2: _sweep_two, 3: _sweep_three}.get(components, _sweep_any)


@kernel(REALS, REALS, REALS, INTS, REALS)
def value_and_gradient(
    values: Floats, weights: Floats, series: Floats, ints: Ints, reals: Floats
) -> tuple[Floats, Floats]:
    """Return the log likelihood of the days seen. `weights`, if any, enter only the gradient."""
    moved = system.warp(values, ints, reals)
    full = system.expand(moved, ints, reals)
    size = system.size_of(ints)
    if size == 2:
        value, slope = _sweep_two(full, weights, series, ints)
    elif size == 3:
        value, slope = _sweep_three(full, weights, series, ints)
    else:
        value, slope = _sweep_any(full, weights, series, ints)
    if system.form_of(ints) == LOG:
        # The Jacobian, which makes this the density of realised variance itself.
        for i in range(series.size):
            value -= series[i]
    slope = system.pull_expand(moved, full, slope, ints, reals)
    return np.full(1, value), system.pull_warp(values, moved, slope, ints, reals)
