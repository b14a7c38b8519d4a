"""Integrating over the hyperparameters: a mixture of Gaussians, each moved for its skewness."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import qmc
from tqdm import tqdm

from hazardzoo.additive.laplace.latent import LatentModel, Mode
from hazardzoo.additive.laplace.lines import misfits
from hazardzoo.additive.laplace.marginal import Marginal, Profile
from hazardzoo.additive.laplace.proposal import Proposal
from hazardzoo.additive.laplace.skewness import skewness
from hazardzoo.arrays import Floats, Ints
from hazardzoo.draws import balanced_normals
from hazardzoo.errors import HazardzooError

# Points for each hyperparameter, and in all. If their weights are uneven, more are tried once.
_POINTS_EACH, _MOST_POINTS, _RETRY = 32, 256, 4
_TOLERANCE = 1e-2
# Roughly the numbers in a row of a sparse factor, and the most to keep in all the factors.
_FILL, _MOST_KEPT = 100, 10_000_000


class _Component(NamedTuple):
    """One Gaussian. `mode` is dropped, and found again, if all of them could fill the memory."""

    slices: Ints
    mode: Mode | None
    hyper: Floats
    state: Floats
    shift: Floats
    log_weight: float
    correction: float


def mixture(
    marginal: Marginal, profiles: list[Profile], draws: int, rng: np.random.Generator, bar: tqdm
) -> tuple[Floats, dict[str, Any]]:
    """Return points drawn from the mixture, and the figures by which to judge it."""
    latent, proposal = marginal.latent, Proposal(marginal, profiles)
    usual = int(np.clip(_POINTS_EACH * len(profiles), _POINTS_EACH, _MOST_POINTS))
    for count in (usual, _RETRY * usual):
        components, design = list[_Component](), _design(count, len(profiles), rng)
        bar.total = bar.n + count
        is_large = count * latent.size * (latent.n_dense + _FILL) > _MOST_KEPT
        for slices, free, log_density in zip(design, *proposal.at(design, count), strict=True):
            # Far out in a tail there may be no mode to find. Those points are counted.
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                found = _component(marginal, slices, free, log_density, rng)
                components.append(found._replace(mode=None) if is_large else found)
            bar.update()
        if not components:
            raise HazardzooError(
                "integrate=True found no mode of the coefficients at any of the variances that it "
                "tried. It needs proper priors with no sharp peak; or use NUTS."
            )
        weights = softmax([c.log_weight + c.correction for c in components])
        if (effective := 1 / (weights @ weights)) >= usual / 2:
            break

    # Pairs of opposite normals are shared among the components, in proportion to their weights.
    pairs = draws // 2
    owners = np.searchsorted(weights.cumsum()[:-1], (np.arange(pairs) + rng.random()) / pairs)
    owners = np.concatenate([owners, owners, np.full(draws % 2, weights.argmax())])
    states = balanced_normals(draws, latent.size, rng)
    for k in np.unique(owners):
        states[owners == k] = _states(latent, components[k], states[owners == k], rng)
    # Each point stands for a thin slice of every axis, over which its draws are spread.
    slices = np.array([component.slices for component in components])[owners]
    free = proposal.at(slices, count, rng.random(slices.shape))[0]
    return rng.permutation(latent.point(states, latent.hyper(free))), {
        "points": count,
        "failed": count - len(components),
        "effective": effective,
        "needed": usual / 2,
        "unbounded": proposal.unbounded,
        "rivals": proposal.rivals,
        "stranded": proposal.stranded,
        "misfits": misfits(latent, marginal.mode),
        "corrections": _corrections(marginal, components, weights),
    }


def _design(count: int, dimensions: int, rng: np.random.Generator) -> Ints:
    """Return evenly spread rows of slices, which use each slice of every axis once."""
    points = qmc.Sobol(dimensions, rng=rng).random_base2((count - 1).bit_length())[:count]
    return points.argsort(axis=0).argsort(axis=0)


def _component(
    marginal: Marginal, slices: Ints, free: Floats, log_density: float, rng: np.random.Generator
) -> _Component:
    latent = marginal.latent
    mode = latent.mode(latent.hyper(free), marginal.mode, _TOLERANCE)
    shift, correction = skewness(latent, mode, 2, rng)
    log_prior = latent.hyper_priors.evaluate(free).log_prior.sum()
    log_weight = latent.log_marginal(mode) + log_prior - log_density
    if not (mode.converged and np.isfinite(log_weight + correction)):
        raise np.linalg.LinAlgError("No mode was found.")
    return _Component(slices, mode, mode.hyper, mode.state, shift, log_weight, correction)


def _states(
    latent: LatentModel, component: _Component, scores: Floats, rng: np.random.Generator
) -> Floats:
    """Turn standard normals into a component's draws."""
    _, mode, hyper, state, shift, *_ = component
    mode = mode or latent.mode(hyper, state, _TOLERANCE)
    # A gamma frailty has its own conditional law, less the part of its mean that is in the shift.
    for block, shape in latent.gamma_shapes(mode).items():
        size = (len(scores), len(shape))
        logs = np.log(rng.gamma(shape + 1, 1 / shape, size)) - rng.exponential(size=size) / shape
        scores[:, latent.spans[block]] = np.sqrt(shape) * (logs + 0.5 / shape)
    return state + shift + mode.factor.correlate(scores)


def _corrections(
    marginal: Marginal, components: list[_Component], weights: Floats
) -> dict[str, dict[str, float]]:
    """Say how many posterior sds each term of the expansion moved each named parameter."""
    latent, span = marginal.latent, marginal.latent.scalar_span
    shifts = np.array([component.shift[span] for component in components])
    means = shifts + [component.state[span] for component in components]
    variances = marginal.mode.factor.covariance.diagonal()[span]
    moved = weights @ shifts / np.sqrt(variances + weights @ (means - weights @ means) ** 2)

    hypers = np.array([component.hyper[latent.hyper_place] for component in components])
    before = softmax([component.log_weight for component in components])
    spread = np.sqrt(before @ (hypers - before @ hypers) ** 2)
    tilted = (weights - before) @ hypers / np.maximum(spread, 1e-300)
    return {
        "effects": dict(zip((c.name for c in latent.scalars), moved, strict=True)),
        "scales": dict(zip((h.name for h in latent.hypers), tilted, strict=True)),
    }
