"""From whitened coordinates to the values of a few scalar parameters, and their log prior."""

from typing import Any

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.densities import scalar_prior
from hazardzoo.ops.kernel import INTS, REALS, KernelOp, int_field, kernel, or_zeros, real_field

# The fields: the unconstrained parameters are ``centre + root @ z``. Each is raised to its power
# and put in its place among the fixed values. The log prior is multiplied by the weight.
_CENTRE, _ROOT, _PRIORS, _WEIGHT, _POWERS, _PLACES, _FIXED = range(7)


@kernel(REALS, INTS, REALS)
def unwhiten(z: Floats, ints: Ints, reals: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the values, the log prior, and each parameter's derivatives of those two."""
    centre, root = real_field(ints, reals, _CENTRE), real_field(ints, reals, _ROOT)
    powers, places = real_field(ints, reals, _POWERS), int_field(ints, _PLACES)
    priors, weight = real_field(ints, reals, _PRIORS), real_field(ints, reals, _WEIGHT)[0]
    fixed = real_field(ints, reals, _FIXED)
    values, log_prior, slopes = np.empty(fixed.size), np.empty(1), np.empty(2 * z.size)
    for i in range(fixed.size):
        values[i] = fixed[i]
    log_prior[0] = 0.0
    for i in range(z.size):
        free = centre[i]
        for j in range(z.size):
            free += root[i * z.size + j] * z[j]
        value, slope, term, prior_slope = scalar_prior(priors, i, free)
        if powers[i] != 1:
            value, slope = value ** powers[i], slope * powers[i] * value ** (powers[i] - 1)
        values[places[i]], slopes[2 * i], slopes[2 * i + 1] = value, slope, weight * prior_slope
        log_prior[0] += weight * term
    return values, log_prior, slopes


@kernel(REALS, REALS, REALS, INTS, REALS)
def pull_unwhiten(
    values_bar: Floats, prior_bar: Floats, slopes: Floats, ints: Ints, reals: Floats
) -> Floats:
    """Carry cotangents of the values and of the log prior back to z."""
    root, places = real_field(ints, reals, _ROOT), int_field(ints, _PLACES)
    z_bar = np.empty(places.size)
    for j in range(places.size):
        total = 0.0
        for i in range(places.size):
            free_bar = values_bar[places[i]] * slopes[2 * i] + prior_bar[0] * slopes[2 * i + 1]
            total += free_bar * root[i * places.size + j]
        z_bar[j] = total
    return z_bar


class Unwhiten(KernelOp):
    """Values and their log prior, from whitened coordinates."""

    kernel = unwhiten
    n_outputs, density_output = 3, 1

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        bars = or_zeros(outputs[:2], cotangents)
        return UnwhitenPullback()(*bars, outputs[2], *inputs[1:])


class UnwhitenPullback(KernelOp):
    """The pullback of `Unwhiten`."""

    kernel = pull_unwhiten
