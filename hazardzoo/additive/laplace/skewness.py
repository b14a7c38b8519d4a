"""The terms after the Gaussian one in Laplace's expansion, from gradients beside a mode.

With T and Q the third and fourth derivatives of the log density in standardised coordinates, and
``t[i] = sum_j T[i, j, j]``, the mean is ``t / 2`` from the mode, and the log of the integral gains
``|t|**2 / 8 + |T|**2 / 12 + sum_ij Q[i, i, j, j] / 8``. Differences along a few random directions
estimate those sums without bias, for any likelihood and any prior.
"""

from typing import NamedTuple

import numpy as np

from hazardzoo.additive.laplace.latent import LatentModel, Mode
from hazardzoo.arrays import Floats

# In posterior sds. Any shorter, and rounding would swamp a large data set's fourth differences.
_STEP = 0.05


class Skewness(NamedTuple):
    """What to add to a mode for the mean, and to `LatentModel.log_marginal`."""

    shift: Floats
    log_marginal: float


def _probes(sets: int, size: int, rng: np.random.Generator) -> Floats:
    """Return sets of three rows, in which each column has a normal's second and fourth moments.

    The terms of a single coordinate, which are the largest, are then found with no random error.
    """
    chosen = rng.integers(3, size=(sets, 1, size)) == np.arange(3)[:, None]
    return (np.sqrt(3) * chosen * rng.choice([-1, 1], (sets, 1, size))).reshape(3 * sets, size)


def skewness(latent: LatentModel, mode: Mode, sets: int, rng: np.random.Generator) -> Skewness:
    """Take six gradients for each of `sets`. The marginal's correction needs at least two."""
    moves = _STEP * mode.factor.correlate(_probes(sets, latent.size, rng))
    found = [latent.log_joint(mode.state + move, mode.hyper) for move in (*moves, *-moves)]
    values = np.reshape([value for value, _ in found], (2, -1))
    above, below = np.reshape([gradient for _, gradient in found], (2, *moves.shape))
    third = (above + below - 2 * mode.gradient) / _STEP**2
    solved = mode.factor.solve(third.T).T
    by_value = values.sum(axis=0) - 2 * mode.log_joint
    by_slope = ((above - below) * moves).sum(axis=1) / 2
    second = (2 * by_value - by_slope).mean() / _STEP**2
    fourth = 12 * (by_slope - by_value).mean() / _STEP**4

    # |t|**2 comes from products of different sets, whose errors are independent.
    products = (third @ solved.T).reshape(sets, 3, sets, 3).mean(axis=(1, 3))
    of_trace = (products.sum() - products.trace()) / max(sets * (sets - 1), 1)
    of_all = ((third * solved).sum(axis=1).mean() - of_trace) / 2
    # The last term is 0 unless the information is an expectation, and so not quite the Hessian.
    gain = of_trace / 8 + of_all / 12 + fourth / 24 + (second + latent.size) / 2
    # For a gamma frailty this is the first term of Stirling's series, which is already counted.
    gain -= sum((1 / (12 * shape)).sum() for shape in latent.gamma_shapes(mode).values())
    return Skewness(solved.mean(axis=0) / 2, float(gain))
