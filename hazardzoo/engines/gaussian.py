"""Laplace's method on any target: a Gaussian at the mode, in the sampler's coordinates."""

from typing import Any

import numpy as np
from scipy import linalg, optimize

from hazardzoo import limits
from hazardzoo.arrays import Floats
from hazardzoo.engines.advi import importance
from hazardzoo.engines.target import Target
from hazardzoo.errors import HazardzooError
from hazardzoo.progress import progress

_ROUNDS, _STEP, _TOLERANCE = 8, 1e-4, 1e-2


def laplace(
    target: Target, rng: np.random.Generator, progressbar: bool, *, draws: int = 2000
) -> tuple[Floats, Floats, Floats, dict[str, Any]]:
    """Return the mode and draws, each as one chain; their importance weights; and a report."""
    size = len(target.centre)
    if size > limits.FULL_RANK_PARAMETERS:
        raise HazardzooError(
            f"Laplace's method takes a joint model of up to {limits.FULL_RANK_PARAMETERS:,} "
            f"parameters, and this one has {size:,}. Use NUTS."
        )
    limits.require_room_for_draws(draws, target.stored_size)
    mode, root, converged = target.centre, np.eye(size), False
    with progress("Finding the mode", show=progressbar) as bar:
        for _ in range(_ROUNDS):
            mode = _climb(target, mode, root)
            steps = _STEP * np.vstack([np.zeros(size), root.T, -root.T])
            slopes = target.evaluate(mode + steps)[1] @ root
            curvature = (slopes[size + 1 :] - slopes[1 : size + 1]) / (2 * _STEP)
            try:
                factor = np.linalg.cholesky((curvature + curvature.T) / 2)
            except np.linalg.LinAlgError:
                raise HazardzooError(
                    "The posterior has no peak for Laplace's method, as when a hierarchical sd "
                    "runs to 0 or a parameter is not identified. Use NUTS."
                ) from None
            root = linalg.solve_triangular(factor, root.T, lower=True).T
            bar.update()
            if converged := bool(np.abs(np.linalg.solve(factor, slopes[0])).max() < _TOLERANCE):
                break
    noise = rng.standard_normal((draws, size))
    positions = mode + noise @ root.T
    weights, info = importance(target, positions, noise)
    return mode[None, None], positions[None], weights, {"converged": converged} | info


def _climb(target: Target, start: Floats, root: Floats) -> Floats:
    level = target.evaluate(start[None])[0][0]

    def loss(z: Floats) -> tuple[float, Floats]:
        value, gradient = target.evaluate((start + root @ z)[None])
        return min(level - value[0], 1e10), -gradient[0] @ root

    options = {"gtol": 1e-4, "ftol": 0, "maxiter": 300, "maxcor": 30}
    return (
        start
        + root @ optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options).x
    )
