"""From rate constants to a sample's transition matrix and the first state, with derivatives."""

import math

import numpy as np

from hazardzoo.arrays import Floats
from hazardzoo.ops.kernel import MATRIX, VECTOR, helper, kernel

_TERMS = 18


@helper
def _add_product(left: Floats, right: Floats, factor: float, out: Floats) -> None:
    for i in range(len(out)):
        for k in range(len(out)):
            scaled = factor * left[i, k]
            for j in range(len(out) if scaled != 0 else 0):
                out[i, j] += scaled * right[k, j]


@helper
def exponential(generator: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """Return exp(generator), and its derivative along `direction`.

    Shifting the diagonal makes every term of the series positive, so impossible moves stay
    exactly 0 and rare ones keep their relative accuracy.
    """
    n, fastest = len(generator), 0.0
    for i in range(n):
        fastest = -generator[i, i] if -generator[i, i] > fastest else fastest
    squarings, step = 0, 1.0
    while fastest * step > 0.5 and squarings < 40:
        squarings, step = squarings + 1, step / 2
    shifted, value, slope = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    # Beyond 2^40 transitions a sample, rounding would swamp the result.
    decay = math.exp(-fastest * step) if squarings < 40 else np.nan
    for i in range(n):
        for j in range(n):
            shifted[i, j] = generator[i, j] + (fastest if i == j else 0.0)
        value[i, i] = decay
    for turn in range(_TERMS + n + squarings):
        new_value, new_slope = np.zeros((n, n)), np.zeros((n, n))
        horner = turn < _TERMS + n
        left, left_slope = (shifted, direction) if horner else (value, slope)
        factor = step / (_TERMS + n - turn) if horner else 1.0
        _add_product(left, value, factor, new_value)
        _add_product(left_slope, value, factor, new_slope)
        _add_product(left, slope, factor, new_slope)
        for i in range(n if horner else 0):
            new_value[i, i] += decay
        value, slope = new_value, new_slope
    return value, slope


@kernel(MATRIX, returns=VECTOR)
def equilibrium(generator: Floats) -> Floats:
    """Return p with ``p @ generator = 0``.

    States are folded away one by one, with no subtraction (Grassmann, Taksar and Heyman's
    method), so one that is rare keeps its relative accuracy and one never visited gets exactly 0.
    """
    n, rates = len(generator), generator.copy()
    order, occupancy = np.zeros(n, np.int64), np.zeros(n)
    for i in range(n):
        order[i] = i
    for last in range(n - 1, 0, -1):
        chosen, leaving = last, 0.0
        while leaving == 0 and chosen >= 0:
            order[last], order[chosen] = order[chosen], order[last]
            chosen -= 1
            for j in range(last):
                leaving += rates[order[last], order[j]]
        for i in range(last):
            rates[order[i], order[last]] /= leaving
            for j in range(last):
                rates[order[i], order[j]] += (
                    rates[order[i], order[last]] * rates[order[last], order[j]]
                )
    occupancy[order[0]] = total = 1.0
    for k in range(1, n):
        for i in range(k):
            occupancy[order[k]] += occupancy[order[i]] * rates[order[i], order[k]]
        total += occupancy[order[k]]
    for i in range(n):
        occupancy[i] /= total
    return occupancy


@helper
def pull_equilibrium(generator: Floats, occupancy: Floats, given: Floats) -> Floats:
    """Return v such that ``given @ occupancy`` has derivative ``-occupancy[i] v[j]`` by (i, j)."""
    n, shift = len(generator), 0.0
    for i in range(n):
        shift -= generator[i, i] / n**2
    table = np.zeros((n, n + 1))
    for i in range(n):
        for j in range(n):
            table[i, j] = generator[i, j] + shift
        table[i, n] = given[i] if occupancy[i] > 0 else 0.0
    for k in range(n):
        pivot = k
        for i in range(k, n):
            pivot = i if abs(table[i, k]) > abs(table[pivot, k]) else pivot
        divisor = table[pivot, k]
        for j in range(n + 1):
            table[pivot, j], table[k, j] = table[k, j], table[pivot, j] / divisor
        for i in range(n):
            factor = table[i, k] if i != k else 0.0
            for j in range(n + 1):
                table[i, j] -= factor * table[k, j]
    return table[:, n]
