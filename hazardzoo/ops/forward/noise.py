"""From levels, noise and filter to the coefficients of each Gaussian emission.

The arithmetic is complex, so that a tiny imaginary step gives exact derivatives of this small map.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hazardzoo.arrays import Floats
from hazardzoo.ops.kernel import helper, leaf

# If an opening lowers the noise, enough of them would make the variance negative. It stops at this
# share of the shut level's, so that levels which are never visited put no wall in the posterior.
LEAST_VARIANCE = 0.01

type Complexes = NDArray[np.complex128]


@helper
def _zeros(size: int) -> Complexes:
    return np.zeros(size, np.complex128)


# These two hold to first order in the imaginary step. Numba's own are slow to compile.
@leaf
def _inverse(x: complex) -> complex:
    return complex(1 / x.real, -x.imag / x.real / x.real)


@leaf
def _root(x: complex) -> complex:
    return complex(math.sqrt(x.real), 0.5 * x.imag / math.sqrt(x.real))


@helper
def _autocorrelations(partial: Complexes, order: int) -> Complexes:
    """Run the Durbin-Levinson recursion from partial autocorrelations."""
    correlation, weights, left = _zeros(order + 1), _zeros(order + 1), 1.0 + 0j
    correlation[0] = 1.0
    for k in range(1, partial.size + 1):
        rho, updated = partial[k - 1], _zeros(order + 1)
        correlation[k], updated[k] = rho * left, rho
        for j in range(1, k):
            correlation[k] += weights[j] * correlation[k - j]
            updated[j] = weights[j] - rho * weights[k - j]
        weights, left = updated, left * (1 - rho * rho)
    return correlation


@helper
def coefficients(
    inputs: Complexes, mix: Floats, n_classes: int, n_taps: int, order: int
) -> Complexes:
    """Return the rows that `layout` describes, for each history of the patch's levels.

    `inputs` are each class's level, each class's sd, the taps after the first, and any partial
    autocorrelations. `mix` gives each level of the patch as a combination of the classes. Each
    row is the Gaussian law of a sample given the levels and the last few samples.
    """
    count, size = mix.size // n_classes, order + 1
    level, variance, taps = _zeros(count), _zeros(count), _zeros(n_taps)
    taps[0], energy = 1.0, 0j
    for k in range(1, n_taps):
        taps[k] = inputs[2 * n_classes + k - 1]
        taps[0] -= taps[k]
    for k in range(n_taps):
        energy += taps[k] * taps[k]
    for m in range(count):
        for k in range(n_classes):
            level[m] += mix[m * n_classes + k] * inputs[k]
            variance[m] += mix[m * n_classes + k] * inputs[n_classes + k] * inputs[n_classes + k]
        least = LEAST_VARIANCE * inputs[n_classes] * inputs[n_classes]
        if mix[m * n_classes] < 0 and variance[m].real < least.real:
            variance[m] = least
        variance[m] = variance[m] * _inverse(energy) if variance[m].real > 0 else np.nan
    correlation = _autocorrelations(inputs[2 * n_classes + n_taps - 1 :], order)
    n_emissions = count ** (order + n_taps)
    levels, variances = _zeros(order + n_taps), _zeros(order + n_taps)
    rows, mean = _zeros(n_emissions * size * (size + 1)), _zeros(size)
    covariance, weights = _zeros(size * size), _zeros(size * size)
    for e in range(n_emissions):
        digits = e
        for lag in range(order + n_taps):
            levels[lag], variances[lag] = level[digits % count], variance[digits % count]
            digits //= count
        for i in range(size):
            mean[i] = 0.0
            for k in range(n_taps):
                mean[i] += taps[k] * levels[i + k]
            for j in range(i, size):
                total = correlation[j - i] * variances[0] if n_taps == 1 else 0j
                for k in range(n_taps - (j - i) if n_taps > 1 else 0):
                    total += taps[k] * taps[k + j - i] * variances[j + k]
                covariance[i * size + j] = covariance[j * size + i] = total
                weights[j * size + i] = weights[i * size + j] = 1.0 if i == j else 0.0
        for known in range(size):
            # Regress one more earlier sample out of the present one and of those still to come.
            inverse = _inverse(covariance[known * size + known])
            for i in range(size if known else 0):
                if i == 0 or i > known:
                    slope = covariance[i * size + known] * inverse
                    for j in range(size):
                        covariance[i * size + j] -= slope * covariance[known * size + j]
                        weights[i * size + j] -= slope * weights[known * size + j]
            at, precision = (e * size + known) * (size + 1), _inverse(_root(covariance[0]))
            for j in range(size):
                rows[at + j] = precision * weights[j]
                rows[at + size] += precision * weights[j] * mean[j]
    return rows
