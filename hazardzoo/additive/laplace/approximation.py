"""Laplace fits: the mode for chosen variances, and draws around it or from a mixture."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri, softmax

from hazardzoo import limits
from hazardzoo.additive.laplace.latent import LatentModel, Mode
from hazardzoo.additive.laplace.marginal import Marginal, Profile, summarise
from hazardzoo.additive.laplace.mixture import mixture
from hazardzoo.additive.laplace.skewness import skewness
from hazardzoo.arrays import Floats
from hazardzoo.draws import balanced_normals
from hazardzoo.errors import HazardzooError, require_choice, suggestion
from hazardzoo.progress import progress

type Smoothing = str | Mapping[str, Any]

# The check for skewness takes fewer gradients where each visits many rows.
_PROBED_ROWS, _MOST_SETS = 100_000, 12


def laplace(
    latent: LatentModel,
    rng: np.random.Generator,
    progressbar: bool,
    *,
    draws: int = 2000,
    smoothing: Smoothing = "posterior",
    integrate: bool = False,
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Return each group's points, as one chain, and the facts to report with them."""
    limits.require_room_for_draws((2 + integrate) * draws, latent.parameters.size)
    if integrate and len(latent.hypers) > limits.INTEGRATED_HYPERPARAMETERS:
        raise HazardzooError(
            f"integrate=True takes up to {limits.INTEGRATED_HYPERPARAMETERS} free sds and other "
            f"hyperparameters, and this model has {len(latent.hypers)}. Fix some by giving numbers "
            "as their priors, share terms between transitions, or use NUTS."
        )
    wanted: dict[str, Any] = dict(smoothing) if isinstance(smoothing, Mapping) else {"*": smoothing}
    smoothing = wanted.pop("*", "posterior")
    require_choice("smoothing", smoothing, ["posterior", "reml"] + ["aic"] * (not wanted))
    targets = _targets(latent, wanted)
    with progress("Laplace fit", show=progressbar) as bar:
        marginal = Marginal(latent, smoothing not in ("reml", "aic"), bar)
        every = np.arange(len(marginal.free))
        if targets:
            converged = marginal.match_degrees(targets)
        elif smoothing == "aic":
            converged = marginal.minimise_aic()
        else:
            converged = marginal.maximise(every, 1e-3)
        mode, free = marginal.mode, np.tile(marginal.free, (draws, 1))
        profiles = []
        if smoothing != "aic":
            scores = ndtri((np.arange(draws) + 0.5) / draws)
            estimated = np.setdiff1d(every, [j for j, _ in targets.values()]).astype(int)
            profiles = marginal.along(np.eye(len(every))[estimated], 3.0)
            for j, (roots, distances, _) in zip(estimated, profiles, strict=True):
                free[:, j] = rng.permutation(np.interp(scores, roots, marginal.free[j] + distances))

    states, hyper = _draw_states(latent, mode, draws, rng), latent.hyper(free)
    bayesian, sandwich = (latent.point(state, hyper)[None] for state in states)
    points = {"posterior": bayesian, "sandwich": sandwich}
    points["mode"] = latent.point(mode.state, mode.hyper)[None, None]
    info = {"smoothing": wanted | {"*": smoothing}, "converged": converged and mode.converged}
    if integrate:
        with progress("Integrating", show=progressbar) as bar:
            mixed, info["integration"] = mixture(marginal, profiles, draws, rng, bar)
        points["posterior"], info["integrate"] = mixed[None], True
    else:
        # Without the priors, a profile is no density to average over.
        info["mean_shifts"] = _mean_shifts(latent, mode, profiles * (smoothing == "posterior"))
    return points, info | summarise(latent, mode)


def _mean_shifts(latent: LatentModel, mode: Mode, profiles: list[Profile]) -> dict[str, float]:
    """Estimate how many sds integrating would move each effect, with no further search."""
    span = latent.scalar_span
    sets = int(np.clip(_PROBED_ROWS // latent.likelihood.design.bounds[-1], 1, _MOST_SETS))
    with np.errstate(all="ignore"):
        shift = skewness(latent, mode, sets, np.random.default_rng(0)).shift[span]
    for roots, distances, effects in (p for p in profiles if len(p.roots) > 1):
        weights = softmax(np.log(np.gradient(distances)) - roots**2 / 2)
        shift += weights @ effects - mode.state[span]
    shift = np.nan_to_num(shift / np.sqrt(mode.factor.covariance.diagonal()[span]))
    return dict(zip((c.name for c in latent.scalars), shift, strict=True))


def _targets(latent: LatentModel, wanted: Mapping[str, float]) -> dict[str, tuple[int, float]]:
    tunable = {
        b.term: latent.hypers.index(sd)
        for b in latent.blocks
        for sd in b.prior.sds
        if len(b.prior.sds) == 1 and sd in b.hypers and sd in latent.hypers
    }
    for term in wanted:
        if term not in tunable:
            raise HazardzooError(
                f"{term!r} is not a term with one free sd to tune. {suggestion(term, tunable)}"
            )
    return {term: (tunable[term], float(degrees)) for term, degrees in wanted.items()}


def _draw_states(
    latent: LatentModel, mode: Mode, draws: int, rng: np.random.Generator
) -> list[Floats]:
    """Draw with covariance ``H^-1``, and with its dense part from ``H^-1 F H^-1``."""
    factor, covariance = mode.factor, mode.factor.covariance
    dense, grouped = latent.penalty_matrix(mode.state, mode.hyper, latent.blocks)
    dense += np.diag(latent.named_curvature(mode.state, mode.hyper, mode.information))
    penalty = dense + factor.regression.T @ (grouped @ factor.regression)
    root = np.linalg.cholesky(covariance)
    shares, axes = np.linalg.eigh(np.eye(len(root)) - root.T @ penalty @ root)
    sandwich_root = root @ (axes * np.sqrt(np.maximum(shares, 0))) @ axes.T

    noise = balanced_normals(draws, latent.n_dense, rng)
    scores = balanced_normals(draws, len(mode.state) - latent.n_dense, rng)
    within = factor.groups.correlate(scores.T).T
    shifts = (noise @ matrix.T for matrix in (root, sandwich_root))
    return [mode.state + np.hstack([d, within - d @ factor.regression.T]) for d in shifts]
