"""The likelihood of counts, exact or within a range, and of estimates of known variance."""

import math
from typing import Any

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.densities import log_gamma_constant
from hazardzoo.ops.kernel import (
    INTS,
    REALS,
    KernelOp,
    Packed,
    helper,
    int_field,
    kernel,
    real_field,
)

FAMILIES = ("poisson", "binomial", "negative_binomial", "normal")
_POISSON, _BINOMIAL, _NEGATIVE_BINOMIAL, _NORMAL = range(4)
_FAMILY, _LOWER, _UPPER, _SIZE, _CONSTANT = range(5)


def pack_counts(family: str, lower: Floats, upper: Floats, size: Floats) -> Packed:
    """Pack each row's least and greatest outcome, and its trials or variance."""
    code = FAMILIES.index(family)
    constant = np.array([_constant(code, y, n) for y, n in zip(lower, size, strict=True)])
    return Packed.of([code], lower.astype(float), upper.astype(float), size.astype(float), constant)


@helper
def _constant(family: int, y: float, size: float) -> float:
    if family == _NORMAL:
        return -0.5 * math.log(2 * math.pi * size)
    if family == _BINOMIAL:
        return math.lgamma(size + 1) - math.lgamma(size - y + 1) - math.lgamma(y + 1)
    return -math.lgamma(y + 1)


@helper
def _terms(
    family: int, y: float, eta: float, size: float, shape: float
) -> tuple[float, float, float, float]:
    """Return the log density less its constant, two derivatives in eta, and one in `shape`."""
    if family == _NORMAL:
        return -0.5 * (y - eta) ** 2 / size, (y - eta) / size, 1 / size, 0.0
    if family == _BINOMIAL:
        small = math.exp(-abs(eta))
        chance = (1 if eta > 0 else small) / (1 + small)
        return (
            y * eta - size * (max(eta, 0.0) + math.log1p(small)),
            y - size * chance,
            size * small / (1 + small) ** 2,
            0.0,
        )
    mean = math.exp(eta)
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


@kernel(REALS, INTS, REALS)
def count_likelihood(predictor: Floats, ints: Ints, reals: Floats) -> tuple[Floats, ...]:
    """Return the log likelihood and its gradient; and each row's curvature and own term.

    The predictor's last entry is the sd of the negative binomial's gamma multiplier.
    """
    family, size = np.int64(int_field(ints, _FAMILY)[0]), real_field(ints, reals, _SIZE)
    lower, upper = real_field(ints, reals, _LOWER), real_field(ints, reals, _UPPER)
    constant, dispersion = real_field(ints, reals, _CONSTANT), predictor[-1]
    shape = dispersion**-2 if family == _NEGATIVE_BINOMIAL else 0.0
    total, in_shape, gradient, curvature = 0.0, 0.0, np.zeros(predictor.size), np.empty(lower.size)
    by_row = np.empty(lower.size)
    for r in range(lower.size):
        value, slope, bend, shape_slope = _terms(family, lower[r], predictor[r], size[r], shape)
        value += constant[r]
        # Over a range these are means given the range; the slope's variance is information lost.
        for step in range(1, int(upper[r] - lower[r]) + 1):
            more, more_slope, more_bend, more_shape = _terms(
                family, lower[r] + step, predictor[r], size[r], shape
            )
            more += _constant(family, lower[r] + step, size[r])
            value = np.logaddexp(value, more)
            share = math.exp(more - value)
            bend += share * (more_bend - bend) - share * (1 - share) * (more_slope - slope) ** 2
            slope, shape_slope = (
                slope + share * (more_slope - slope),
                shape_slope + share * (more_shape - shape_slope),
            )
        by_row[r] = value
        total, in_shape, gradient[r], curvature[r] = (
            total + value,
            in_shape + shape_slope,
            slope,
            max(bend, 0.0),
        )
    if family == _NEGATIVE_BINOMIAL:
        gradient[-1] = -2 * in_shape / dispersion**3
    return np.full(1, total), gradient, curvature, by_row


class Counts(KernelOp):
    """The log likelihood of counts, its gradient, and its curvatures and terms."""

    kernel = count_likelihood
    n_outputs = 4

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        return cotangents[0][0] * outputs[1]
