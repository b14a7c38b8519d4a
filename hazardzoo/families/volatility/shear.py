"""A change of coordinates that straightens the posterior's narrowest ridge.

The data fix the total short-term variation closely, but not how the components share it. In the
logs of their sds that is a thin, bent ridge. Scaling every sd alike multiplies the total by the
same factor, so a shift in that direction can make the total's log linear. The Jacobian is 1.
"""

import math
from typing import Any

import numpy as np
from numba import types

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.calls import ADDRESSES, call_density
from hazardzoo.ops.kalman import system
from hazardzoo.ops.kernel import (
    INTS,
    REAL,
    REALS,
    VECTOR,
    KernelOp,
    Packed,
    TotalOp,
    helper,
    kernel,
    real_field,
)

_SETTINGS, _AT_ORIGIN, _DIRECTION, _TANGENT, _ORIGIN, _ROWS = range(6)


def pack(settings: Floats, origin: Floats, rows: Floats, direction: Floats) -> Packed:
    """Describe a shear along `direction`, where the values' logs are ``origin + rows @ position``.

    `settings` holds the form, the number of components, 2/M and the lag.
    """
    at_origin, slope = _variation(origin, settings)
    return Packed.of(settings, at_origin, direction, slope @ rows, origin, rows)


@kernel(REALS, REALS, returns=types.Tuple((REAL, VECTOR)))
def _variation(logs: Floats, settings: Floats) -> tuple[float, Floats]:
    """Return half the log of the variogram at one lag, and its gradient in the values' logs."""
    form, size, known, wait = int(settings[0]), int(settings[1]), settings[2], settings[3] - 1
    # The noise is set by the mean on the level scale, and by its sd on the log scale.
    at = 0 if form == system.LEVEL else logs.size - 1
    slope, rate = np.zeros(logs.size), 1.0
    total = slope[at] = math.exp(2 * logs[at]) * (known if form == system.LEVEL else 1.0)
    for j in range(size):
        rate *= math.exp(logs[1 + j]) + (j > 0)
        variance, change, covariance, lagged_change = system.unit_moments(rate, form)
        decay, square = math.exp(-rate * wait), math.exp(2 * logs[1 + size + j])
        share = variance - covariance * decay
        change = change - (lagged_change - wait * covariance) * decay
        if form == system.LEVEL:
            noise, noise_change = system.mean_correlation(rate * known / 2)
            share, change = share + known * noise, change + known**2 / 2 * noise_change
        total, slope[1 + size + j] = total + square * share, square * share
        for i in range(j + 1):
            slope[1 + i] += 0.5 * square * change * rate / (1 + (i > 0) * math.exp(-logs[1 + i]))
    for i in range(slope.size):
        slope[i] /= total
    return 0.5 * math.log(total), slope


@kernel(REALS, INTS, REALS, returns=types.UniTuple(VECTOR, 2))
def bend(position: Floats, ints: Ints, reals: Floats) -> tuple[Floats, Floats]:
    """Return a straightened position's ordinary one, and the gradient of how far it moved."""
    direction, tangent = real_field(ints, reals, _DIRECTION), real_field(ints, reals, _TANGENT)
    origin, rows = real_field(ints, reals, _ORIGIN), real_field(ints, reals, _ROWS)
    size = position.size
    room = np.empty(2 * size + origin.size)  # Allocation is much of a step's cost here.
    moved, slope, logs = room[:size], room[size : 2 * size], room[2 * size :]
    for i in range(logs.size):
        logs[i] = origin[i]
        for j in range(size):
            logs[i] += rows[i * size + j] * position[j]
    distance, by_log = _variation(logs, real_field(ints, reals, _SETTINGS))
    distance -= real_field(ints, reals, _AT_ORIGIN)[0]
    for j in range(size):
        distance, slope[j] = distance - tangent[j] * position[j], -tangent[j]
        for i in range(logs.size):
            slope[j] += by_log[i] * rows[i * size + j]
    for j in range(size):
        moved[j] = position[j] - distance * direction[j]
    return moved, slope


@helper
def _pull_back(gradient: Floats, direction: Floats, slope: Floats) -> None:
    along = 0.0
    for i in range(gradient.size):
        along += gradient[i] * direction[i]
    for i in range(gradient.size):
        gradient[i] -= along * slope[i]


@kernel(REALS, REALS, ADDRESSES, INTS, REALS)
def _value_and_gradient(
    position: Floats, _weights: Floats, addresses: Ints, ints: Ints, reals: Floats
) -> tuple[Floats, Floats]:
    moved, slope = bend(position, ints, reals)
    result = np.empty(1 + position.size)
    value, gradient = result[:1], result[1:]
    if call_density(addresses[0], moved, gradient, value, addresses[1]):
        value[0] = -np.inf
    _pull_back(gradient, real_field(ints, reals, _DIRECTION), slope)
    return value, gradient


KERNELS = (_variation, bend, _value_and_gradient)


class Sheared(TotalOp):
    """A compiled log density at the sheared position.

    It is called through its address, so that the Kalman filter is not compiled again.
    """

    kernel = _value_and_gradient


class Bend(KernelOp):
    """The ordinary position, for a graph that needs the parameters themselves."""

    kernel = bend
    n_outputs = 2

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        direction = real_field(inputs[1], inputs[2], _DIRECTION)
        return cotangents[0] - (cotangents[0] * direction).sum() * outputs[1]
