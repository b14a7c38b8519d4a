"""The log density of Gaussian Markov random fields: CAR effects and autoregressions.

A field's precision is a sum of fixed sparse matrices, each times a *multiplier*
``sd**a * r**b * (1 - r)**c * (1 + r)**d`` of two hyperparameters.
"""

import math
from typing import Any

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import (
    INTS,
    REALS,
    KernelOp,
    helper,
    int_field,
    kernel,
    real_field,
    scaled,
)

(
    _PLACES,
    _POWERS,
    _MATRICES,
    _DIAGONALS,
    _ROWS,
    _COLUMNS,
    _ENTRIES,
    _TERM_ENDS,
    _TERM_OWNERS,
    _TERM_FACTORS,
    _TERM_WEIGHTS,
) = range(11)


@helper
def multipliers(point: Floats, places: Ints, powers: Floats) -> Floats:
    """Evaluate multipliers, each given by the places of sd and r and by (a, b, c, d)."""
    result = np.empty(places.size // 2)
    for k in range(result.size):
        r = point[places[2 * k + 1]]
        result[k] = point[places[2 * k]] ** powers[4 * k]
        for j, base in enumerate((r, 1 - r, 1 + r)):
            if powers[4 * k + 1 + j]:
                result[k] *= base ** powers[4 * k + 1 + j]
    return result


@helper
def pull_multipliers(
    point: Floats, places: Ints, powers: Floats, log_bar: Floats, point_bar: Floats
) -> None:
    """Add to `point_bar` the effect of cotangents of the multipliers' logarithms."""
    for k in range(log_bar.size):
        r = point[places[2 * k + 1]]
        point_bar[places[2 * k]] += log_bar[k] * powers[4 * k] / point[places[2 * k]]
        for j, base in enumerate((r, r - 1, 1 + r)):
            if powers[4 * k + 1 + j]:
                point_bar[places[2 * k + 1]] += log_bar[k] * powers[4 * k + 1 + j] / base


@kernel(REALS, INTS, REALS)
def field_density(point: Floats, ints: Ints, reals: Floats) -> tuple[Floats, Floats]:
    """Return the fields' log density, up to a constant, and its gradient in the point.

    Each matrix is its multiplier, first place, size and count of entries below the diagonal.
    The log determinant is a weighted sum of logs of linear combinations of the multipliers.
    """
    places, powers = int_field(ints, _PLACES), real_field(ints, reals, _POWERS)
    rows, columns = int_field(ints, _ROWS), int_field(ints, _COLUMNS)
    matrices, entries = int_field(ints, _MATRICES), real_field(ints, reals, _ENTRIES)
    diagonals = real_field(ints, reals, _DIAGONALS)
    ends, term_owners = int_field(ints, _TERM_ENDS), int_field(ints, _TERM_OWNERS)
    factors = real_field(ints, reals, _TERM_FACTORS)
    weights = real_field(ints, reals, _TERM_WEIGHTS)
    m = multipliers(point, places, powers)
    gradient, log_bar = np.zeros(point.size), np.zeros(m.size)
    for k in range(0, matrices.size, 4):
        owner, first, size, count = matrices[k], matrices[k + 1], matrices[k + 2], matrices[k + 3]
        values, own = point[first : first + size], gradient[first : first + size]
        product, square, multiplier = diagonals[:size] * values, 0.0, m[owner]
        for e in range(np.int64(count)):
            row, column, entry = rows[e], columns[e], entries[e]
            product[row] += entry * values[column]
            product[column] += entry * values[row]
        for i in range(values.size):
            own[i] -= multiplier * product[i]
            square += product[i] * values[i]
        log_bar[owner] -= 0.5 * multiplier * square
        diagonals, entries = diagonals[size:], entries[count:]
        rows, columns = rows[count:], columns[count:]
    value = log_bar.sum()
    for j in range(weights.size):
        total = 0.0
        for e in range(ends[j], ends[j + 1]):
            total += factors[e] * m[term_owners[e]]
        value += 0.5 * weights[j] * math.log(total)
        for e in range(ends[j], ends[j + 1]):
            log_bar[term_owners[e]] += 0.5 * weights[j] * factors[e] * m[term_owners[e]] / total
    pull_multipliers(point, places, powers, log_bar, gradient)
    return np.full(1, value), gradient


class FieldDensity(KernelOp):
    """The log density of every field in a point, and its gradient."""

    kernel = field_density
    n_outputs, density_output = 2, 0

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        return scaled(cotangents[0], outputs[1])
