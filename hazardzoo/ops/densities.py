"""Scalar log densities, up to a constant, on the unconstrained scale.

A prior is a row of `WIDTH` numbers: its shape, three parameters and its bounds. Since the shape
is data, swapping one of these priors for another compiles nothing.
"""

import math

import numpy as np
from numba import types

from hazardzoo.arrays import Floats
from hazardzoo.ops.kernel import INDEX, REAL, REALS, helper, kernel

FLAT, NORMAL, STUDENT, POWER, LOGNORMAL, BETA = range(6)
WIDTH = 6


@helper
def constrain(free: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """Map the real line to a support: value, slope, log slope and the log slope's slope."""
    if lower == -np.inf and upper == np.inf:
        return free, 1.0, 0.0, 0.0
    if upper == np.inf:
        return lower + math.exp(free), math.exp(free), free, 1.0
    if lower == -np.inf:
        return upper - math.exp(-free), math.exp(-free), -free, -1.0
    share, rest = 1 / (1 + math.exp(-free)), 1 / (1 + math.exp(free))
    slope = (upper - lower) * share * rest
    return lower + (upper - lower) * share, slope, math.log(slope), rest - share


@kernel(REALS, INDEX, REAL, returns=types.UniTuple(REAL, 4))
def scalar_prior(table: Floats, row: int, free: float) -> tuple[float, float, float, float]:
    """Return a parameter's value and slope, and its log prior (with Jacobian) and slope."""
    shape, a, b, c = (
        table[WIDTH * row],
        table[WIDTH * row + 1],
        table[WIDTH * row + 2],
        table[WIDTH * row + 3],
    )
    lower, upper = table[WIDTH * row + 4], table[WIDTH * row + 5]
    x, slope, log_jacobian, jacobian_slope = constrain(free, lower, upper)
    log_density = derivative = 0.0
    if shape == NORMAL:
        log_density, derivative = -0.5 * ((x - a) / b) ** 2, -(x - a) / b**2
    elif shape == STUDENT:
        log_density = -0.5 * (c + 1) * math.log1p(((x - a) / b) ** 2 / c)
        derivative = -(c + 1) * (x - a) / (c * b**2 + (x - a) ** 2)
    elif shape == POWER:
        log_density, derivative = a * math.log(x) - b * x - c / x, (a + c / x) / x - b
    elif shape == LOGNORMAL:
        score = (math.log(x) - a) / b
        log_density, derivative = -0.5 * score**2 - math.log(x), -(score / b + 1) / x
    elif shape == BETA:
        log_density = (a - 1) * math.log(x - lower) + (b - 1) * math.log(upper - x)
        derivative = (a - 1) / (x - lower) - (b - 1) / (upper - x)
    return x, slope, log_density + log_jacobian, derivative * slope + jacobian_slope


@kernel(REALS, REALS)
def scalar_priors(free: Floats, table: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Evaluate `scalar_prior` for every row."""
    value, slope = np.empty(free.size), np.empty(free.size)
    log_prior, prior_slope = np.empty(free.size), np.empty(free.size)
    for i in range(free.size):
        value[i], slope[i], log_prior[i], prior_slope[i] = scalar_prior(table, i, free[i])
    return value, slope, log_prior, prior_slope


@kernel(REAL, returns=types.UniTuple(REAL, 2))
def log_gamma_constant(shape: float) -> tuple[float, float]:
    """Return ``k log k - k - lgamma(k)`` and its derivative, without cancellation at large k."""
    k, digamma_gap = shape, 0.0
    while k < 12:
        digamma_gap += 1 / k
        k += 1
    square = 1 / k**2
    slope = 0.5 / k + square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    if shape < 12:
        value = shape * math.log(shape) - shape - math.lgamma(shape)
        return value, slope + digamma_gap + math.log(shape / k)
    stirling = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / k
    return 0.5 * math.log(k / (2 * math.pi)) - stirling, slope
