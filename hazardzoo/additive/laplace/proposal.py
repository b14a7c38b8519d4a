"""A distribution close to the hyperparameters' posterior, from which to take points."""

from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from hazardzoo.additive.laplace.marginal import Marginal, Profile
from hazardzoo.arrays import Floats, Ints

# Profiles go down to this signed root deviance, and are extrapolated to the next.
_DEPTH, _END, _CELLS = 3.5, 6.0, 400
_LEAST_DEPTH, _LEAST_EIGENVALUE = 2.5, 0.02
# Points spread wider than the posterior by this share, which is divided among the axes.
_WIDENING = 0.8


class Proposal:
    """Independent along axes that undo the correlations, each shaped as the profile along it.

    Attributes
    ----------
    unbounded
        The hyperparameters whose posterior had not fallen off where the search must stop.
    """

    def __init__(self, marginal: Marginal, profiles: list[Profile]) -> None:
        self._centre, self._axes = marginal.free, _axes(marginal, profiles)
        self._tables = [_tabulated(profile) for profile in marginal.along(self._axes, _DEPTH)]
        self.unbounded = [
            hyper.name
            for hyper, profile in zip(marginal.latent.hypers, profiles, strict=True)
            if min(-profile.roots[0], profile.roots[-1]) < _LEAST_DEPTH
        ]

    def at(self, slices: Ints, count: int, within: Floats | float = 0.5) -> tuple[Floats, Floats]:
        """Cut each axis into `count` slices, and return points in some, with their log density.

        Slices in the tails hold less probability, so that a curved ridge still has points on it.
        """
        widening = 1 + _WIDENING / max(len(self._axes), 1)
        cuts = ndtr(widening * ndtri(np.arange(count + 1) / count))
        masses = np.diff(cuts)[slices]
        shares, log_density = cuts[slices] + within * masses, -np.log(masses).sum(axis=1)
        distances = np.empty(shares.shape)
        for j, (edges, cumulative, log_heights) in enumerate(self._tables):
            distances[:, j] = np.interp(shares[:, j], cumulative, edges)
            log_density += log_heights[np.searchsorted(cumulative[1:-1], shares[:, j])]
        return self._centre + distances @ self._axes, log_density


def _axes(marginal: Marginal, profiles: list[Profile]) -> Floats:
    """Return, as rows, the uncorrelated directions that are nearest to the parameters' own."""
    widths = [np.ptp(np.interp([-1, 1], p.roots, p.distances)) / 2 for p in profiles]
    precision, steps = np.eye(len(widths)), np.diag(np.maximum(widths, 1e-6))
    if len(widths) < 2:
        return steps
    top = marginal.survey(marginal.free[None])[0]

    def bend(step: Floats) -> float:
        return 2 * top - marginal.survey(marginal.free + np.outer([-0.5, 0.5], step)).sum()

    own = np.maximum([bend(step) for step in steps], 1e-2)
    for i, j in combinations(range(len(steps)), 2):
        twist = (bend(steps[i] + steps[j]) - own[i] - own[j]) / 2
        precision[i, j] = precision[j, i] = np.clip(twist / np.sqrt(own[i] * own[j]), -1, 1)
    values, vectors = np.linalg.eigh(precision)
    return (vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))) @ vectors.T @ steps


def _tabulated(profile: Profile) -> tuple[Floats, Floats, Floats]:
    """Return a histogram's edges, cumulative shares and log heights."""
    roots, distances = profile.roots, profile.distances
    if len(roots) == 1:
        roots, distances = np.array([-_END, _END]), np.array([-_END, _END])
    if _LEAST_DEPTH < -roots[0] < _END:
        roots, distances = np.r_[-_END, roots], np.r_[distances[0] * _END / -roots[0], distances]
    if _LEAST_DEPTH < roots[-1] < _END:
        roots, distances = np.r_[roots, _END], np.r_[distances, distances[-1] * _END / roots[-1]]
    edges = np.linspace(distances[0], distances[-1], _CELLS + 1)
    middles = np.interp((edges[1:] + edges[:-1]) / 2, distances, roots)
    log_heights = -(middles**2) / 2
    cumulative = np.append(0, np.exp(log_heights).cumsum())
    return edges, cumulative / cumulative[-1], log_heights
