"""From parameters to the moments that the filter needs, and back for the gradient.

A sum of OU processes, sampled or integrated over each day, has variance ``total`` and
autocovariance ``sum_j lagged[j] * persistence[j] ** (s - 1)`` at lag s. Days of one *kind* share
a mean and a noise variance.
"""

import math

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import (
    INDEX,
    INTS,
    REAL,
    REALS,
    VECTOR,
    Packed,
    helper,
    int_field,
    kernel,
    real_field,
)

MISSING = 2**32 - 1

# What the values are. SAMPLED and INTEGRATED: rates, variances, then each kind's mean and noise.
# LEVEL and LOG: the mean, the slowest rate, the gaps, the sds, and for LOG the extra noise's sd.
SAMPLED, INTEGRATED, LEVEL, LOG = range(4)
_SETTINGS, KINDS, _KNOWN, _CENTRE, _WARP = range(5)


def pack(
    form: int, components: int, kinds: Ints, known: ArrayLike = (), sandwich: ArrayLike = ()
) -> Packed:
    """Describe a series to the kernels.

    `known` is each kind's 2/M, or its estimate from quarticity. `sandwich` is empty, or a
    centre followed by the rows of the matrix that `warp` applies.
    """
    rows = np.asarray(sandwich, dtype=float)
    return Packed.of([form, components], kinds, np.asarray(known, dtype=float), rows[:1], rows[1:])


def size_position(packed: Packed) -> int:
    """Return where the number of components stands among the integers."""
    return int(packed.ints[2 * _SETTINGS]) + 1


@helper
def form_of(ints: Ints) -> int:
    return int(int_field(ints, _SETTINGS)[0])


@helper
def size_of(ints: Ints) -> int:
    return int(int_field(ints, _SETTINGS)[1])


@kernel(REAL, returns=types.UniTuple(REAL, 2))
def mean_correlation(x: float) -> tuple[float, float]:
    """Return ``2 (exp(-x) - 1 + x) / x**2`` and its slope, without cancellation at small x."""
    if not x < 0.5:
        decayed = -math.expm1(-x) / x
        value = 2 * (1 - decayed) / x
        return value, 2 * (decayed - value) / x
    value, slope, term = 1.0, 0.0, -1 / 3
    for power in range(1, 16):
        value, slope = value + term * x, slope + power * term
        term *= -x / (power + 3)
    return value, slope


@kernel(REAL, INDEX, returns=types.UniTuple(REAL, 4))
def unit_moments(rate: float, form: int) -> tuple[float, float, float, float]:
    """Return the daily variance and lag-one covariance of a unit OU process, with their slopes."""
    if form in (SAMPLED, LOG):
        return 1.0, 0.0, math.exp(-rate), -math.exp(-rate)
    variance, slope = mean_correlation(rate)
    loading = 1 - rate * variance / 2 if rate < 0.5 else -math.expm1(-rate) / rate
    return variance, slope, loading**2, -loading * (variance + rate * slope)


@kernel(REALS, INTS, REALS, returns=VECTOR)
def warp(values: Floats, ints: Ints, reals: Floats) -> Floats:
    """Pull values towards the centre, on the log scale, which flattens the likelihood."""
    centre, matrix = real_field(ints, reals, _CENTRE), real_field(ints, reals, _WARP)
    size, first_logged, moved = centre.size, int(form_of(ints) == LOG), values.copy()
    for i in range(size):
        total = centre[i]
        for j in range(size):
            free = math.log(values[j]) if j >= first_logged else values[j]
            total += matrix[i * size + j] * (free - centre[j])
        moved[i] = math.exp(total) if i >= first_logged else total
    return moved


@helper
def pull_warp(values: Floats, moved: Floats, slope: Floats, ints: Ints, reals: Floats) -> Floats:
    size, matrix = real_field(ints, reals, _CENTRE).size, real_field(ints, reals, _WARP)
    first_logged, pulled = int(form_of(ints) == LOG), slope.copy()
    for j in range(size):
        total = 0.0
        for i in range(size):
            total += matrix[i * size + j] * slope[i] * (moved[i] if i >= first_logged else 1.0)
        pulled[j] = total / values[j] if j >= first_logged else total
    return pulled


@kernel(REALS, INTS, REALS, returns=VECTOR)
def expand(values: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return rates, variances, means and noises, whatever the form of the values."""
    form, size = form_of(ints), size_of(ints)
    if form < LEVEL:
        return values.copy()
    known = real_field(ints, reals, _KNOWN)
    full = np.empty(2 * (size + known.size))
    for j in range(size):
        full[j] = full[j - 1] * (1 + values[1 + j]) if j else values[1]
        full[size + j] = values[1 + size + j] ** 2
    for kind in range(known.size):
        if form == LOG:
            noise = known[kind] + values[-1] ** 2
            # So that realised variance is unbiased for actual variance.
            mean = values[0] - noise / 2
        else:
            # The paper's (14), summed over the components.
            mean, square = values[0], values[0] ** 2
            for j in range(size):
                square += full[size + j] * mean_correlation(full[j] * known[kind] / 2)[0]
            noise = known[kind] * square
        full[2 * size + kind], full[2 * size + known.size + kind] = mean, noise
    return full


@helper
def pull_expand(values: Floats, full: Floats, slope: Floats, ints: Ints, reals: Floats) -> Floats:
    """Turn a gradient in `full`, which is overwritten, into one in the values."""
    form, size = form_of(ints), size_of(ints)
    if form < LEVEL:
        return slope
    known, pulled = real_field(ints, reals, _KNOWN), np.zeros(values.size)
    by_mean = by_noise = 0.0
    for kind in range(known.size):
        by_mean += slope[2 * size + kind]
        by_square = slope[2 * size + known.size + kind] * (1.0 if form == LOG else known[kind])
        by_noise += by_square
        for j in range(size if form == LEVEL else 0):
            share, change = mean_correlation(full[j] * known[kind] / 2)
            slope[size + j] += by_square * share
            slope[j] += by_square * full[size + j] * change * known[kind] / 2
    if form == LOG:
        pulled[0], pulled[-1] = by_mean, values[-1] * (2 * by_noise - by_mean)
    else:
        pulled[0] = by_mean + 2 * values[0] * by_noise
    for j in range(size - 1, -1, -1):
        pulled[1 + size + j] = 2 * values[1 + size + j] * slope[size + j]
        pulled[1 + j] = slope[j] * (full[j - 1] if j else 1.0)
        if j:
            slope[j - 1] += slope[j] * (1 + values[1 + j])
    return pulled


@helper
def moments(full: Floats, ints: Ints) -> tuple[float, Floats, Floats, Floats, Floats]:
    """Return the total variance, persistences, lagged covariances, means and noises."""
    form, size = form_of(ints), size_of(ints)
    total, persistence, lagged = 0.0, np.empty(size), np.empty(size)
    for j in range(size):
        variance, _, covariance, _ = unit_moments(full[j], form)
        total += full[size + j] * variance
        persistence[j], lagged[j] = math.exp(-full[j]), full[size + j] * covariance
    middle = size + full.size // 2
    for i in range(full.size):
        if full[i] < 0 and not 2 * size <= i < middle:
            total = np.nan
    return total, persistence, lagged, full[2 * size : middle], full[middle:]


KERNELS = (mean_correlation, unit_moments, warp, expand)
