"""The likelihood of counts, exact or within a range, and of estimates of known variance."""

import math
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType
from scipy.special import gammaln

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.densities import log_gamma_constant
from hazardzoo.ops.kernel import (
    INTS,
    NOTHING,
    REAL,
    REALS,
    TABLE,
    KernelOp,
    Packed,
    helper,
    int_field,
    kernel,
    real_field,
    scaled,
)
from hazardzoo.ops.vector_math import exp_in_place

DISTRIBUTIONS = ("poisson", "binomial", "negative_binomial", "normal")
_POISSON, _BINOMIAL, _NEGATIVE_BINOMIAL, _NORMAL = range(4)
_FAMILY, _LOWER, _UPPER, _SIZE, _CONSTANT, _RANGED = range(6)


def pack_counts(family: str, lower: Floats, upper: Floats, size: Floats) -> Packed:
    """Pack each row's least and greatest outcome, and its trials or variance."""
    constant = -0.5 * np.log(2 * np.pi * size) if family == "normal" else -gammaln(lower + 1.0)
    if family == "binomial":
        constant += gammaln(size + 1.0) - gammaln(size - lower + 1.0)
    rows = (column.astype(float) for column in (lower, upper, size))
    return Packed.of([DISTRIBUTIONS.index(family)], *rows, constant, np.flatnonzero(upper > lower))


@helper
def _terms(
    family: int, y: float, eta: float, power: float, size: float, shape: float
) -> tuple[float, float, float, float]:
    """Return the log density less its constant, two derivatives in eta, and one in `shape`.

    `power` is ``exp(eta)``, or ``exp(-abs(eta))`` for the binomial.
    """
    if family == _NORMAL:
        return -0.5 * (y - eta) ** 2 / size, (y - eta) / size, 1 / size, 0.0
    if family == _BINOMIAL:
        chance = (1 if eta > 0 else power) / (1 + power)
        return (
            y * eta - size * (max(eta, 0.0) + math.log1p(power)),
            y - size * chance,
            size * power / (1 + power) ** 2,
            0.0,
        )
    mean = power
    if family == _POISSON:
        return y * eta - mean, y - mean, mean, 0.0
    # Written so that nothing cancels as the shape grows and the counts become Poisson.
    (own, own_slope), (both, both_slope) = log_gamma_constant(shape), log_gamma_constant(y + shape)
    excess, share = (y - mean) / (shape + mean), shape / (shape + mean)
    log_ratio = math.log1p(excess)
    value = (y + shape) * log_ratio - y + own - both + y * eta
    return (
        value,
        shape * excess,
        mean * share * (1 + excess),
        log_ratio - excess + own_slope - both_slope,
    )


@kernel(REALS, REALS, REAL, TABLE, INTS, REALS, returns=NOTHING)
def _any_family(
    predictor: Floats, powers: Floats, shape: float, terms: Floats, ints: Ints, reals: Floats
) -> None:
    """Fill each row's column of `terms` as `_terms` does, and allow for its range of counts."""
    family, size = np.int64(int_field(ints, _FAMILY)[0]), real_field(ints, reals, _SIZE)
    lower, upper = real_field(ints, reals, _LOWER), real_field(ints, reals, _UPPER)
    constants = real_field(ints, reals, _CONSTANT)
    for r in range(lower.size):
        y, constant = lower[r], constants[r]
        value, slope, bend, shape_slope = _terms(family, y, predictor[r], powers[r], size[r], shape)
        value += constant
        # Over a range these are means given the range; the slope's variance is information lost.
        while y < upper[r]:
            constant += math.log((size[r] - y if family == _BINOMIAL else 1.0) / (y + 1))
            y += 1
            more, more_slope, more_bend, more_shape = _terms(
                family, y, predictor[r], powers[r], size[r], shape
            )
            value = np.logaddexp(value, more + constant)
            share = math.exp(more + constant - value)
            bend += share * (more_bend - bend) - share * (1 - share) * (more_slope - slope) ** 2
            slope = slope + share * (more_slope - slope)
            shape_slope = shape_slope + share * (more_shape - shape_slope)
        terms[0, r], terms[1, r] = value, slope
        terms[2, r], terms[3, r] = 0.0 if bend < 0 else bend, shape_slope


@kernel(REALS, REALS, INTS, REALS)
def count_likelihood(
    predictor: Floats, point: Floats, ints: Ints, reals: Floats
) -> tuple[Floats, ...]:
    """Return the log likelihood, its gradient in each argument, and the rows' curvatures and terms.

    The point's last entry is the sd of the negative binomial's gamma multiplier.
    """
    family, dispersion = int_field(ints, _FAMILY)[0], point[-1]
    lower, constant = real_field(ints, reals, _LOWER), real_field(ints, reals, _CONSTANT)
    n, by_point, total = lower.size, np.zeros(point.size), np.zeros(1)
    powers, terms = np.empty(n), np.empty((4, n))
    by_row, gradient, curvature = terms[0], terms[1], terms[2]
    for r in range(n):
        powers[r] = -abs(predictor[r]) if family == _BINOMIAL else predictor[r]
    if family != _NORMAL:
        exp_in_place(powers, 0, n)
    if family == _POISSON and not int_field(ints, _RANGED).size:
        # A loop with no branch or call runs in vector lanes.
        for r in range(n):
            by_row[r] = lower[r] * predictor[r] - powers[r] + constant[r]
        for r in range(n):
            gradient[r], curvature[r] = lower[r] - powers[r], powers[r]
    else:
        shape = dispersion**-2 if family == _NEGATIVE_BINOMIAL else 0.0
        _any_family(predictor, powers, shape, terms, ints, reals)
    if family == _NEGATIVE_BINOMIAL:
        for r in range(n):
            by_point[-1] -= 2 * terms[3, r] / dispersion**3
    value = 0.0
    for r in range(n):
        value += by_row[r]
    total[0] = value
    return total, gradient, by_point, curvature, by_row


class Counts(KernelOp):
    """The log likelihood of counts, its gradient, and its curvatures and terms."""

    kernel = count_likelihood
    n_outputs, density_output = 5, 0

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[position < 2] * self.n_outputs for position in range(4)]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        pulled = [scaled(cotangents[0], gradient) for gradient in outputs[1:3]]
        return [*pulled, DisconnectedType()(), DisconnectedType()()]
