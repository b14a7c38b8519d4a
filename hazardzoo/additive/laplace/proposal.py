"""A distribution close to the hyperparameters' posterior, from which to take points."""

from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from hazardzoo.additive.laplace.marginal import Marginal, Profile
from hazardzoo.additive.laplace.ridges import Arm, Straightened, arms, rivals
from hazardzoo.arrays import Floats, Ints

# Profiles go down to this signed root deviance, and are extrapolated to the next.
_DEPTH, _END, _CELLS = 3.5, 6.0, 400
_LEAST_DEPTH, _LEAST_EIGENVALUE = 2.5, 0.02
# Points spread wider than the posterior by this share, which is divided among the axes.
_WIDENING = 0.8
# Logs of an arm's weight. It fails a fit only if missing it could put an sd about 10% out.
_TO_STRAIGHTEN, _TO_FAIL, _MOST_INFLUENCE = 1.5, 3.0, 0.2


class Proposal:
    """Independent along axes that undo the correlations, each shaped as the profile along it.

    Where that would miss an arm of the posterior, the sds that compete are first straightened.

    Attributes
    ----------
    unbounded
        The hyperparameters whose posterior had not fallen off where the search must stop.
    rivals
        The sds that were found to compete.
    stranded
        The hyperparameters that move along an arm which is missed even so.
    """

    def __init__(self, marginal: Marginal, profiles: list[Profile]) -> None:
        names = np.array([hyper.name for hyper in marginal.latent.hypers])
        self.unbounded = [
            str(name)
            for name, profile in zip(names, profiles, strict=True)
            if min(-profile.roots[0], profile.roots[-1]) < _LEAST_DEPTH
        ]
        widths = _widths(profiles)
        found = arms(marginal, widths)
        plain = Straightened(marginal, [], found)
        missed_before = self._shape(plain, widths, found)
        missed = [arm for arm in found if self._shortfall(arm) > _TO_STRAIGHTEN]
        if groups := rivals(marginal, missed, widths):
            straight = Straightened(marginal, groups, found)
            new_widths = _widths(straight.along(np.eye(len(names)), 1.0))
            # A curve can take over only part of a frailty's variation, so their total is not fixed.
            if self._shape(straight, new_widths, found) >= missed_before:
                self._shape(plain, widths, found)
        self.rivals = [str(name) for group in groups for name in names[group]]
        moved = np.zeros(len(names), bool)
        for arm in found:
            if arm.influence > _MOST_INFLUENCE and self._shortfall(arm) > _TO_FAIL:
                moved |= np.abs(arm.free - marginal.free) > widths / 4
                moved[arm.held] = True
        self.stranded = names[moved].tolist()

    def _shape(self, marginal: Straightened, widths: Floats, found: list[Arm]) -> float:
        """Take the axes and profiles of `marginal`, and return a score of what they miss."""
        self._marginal, self._axes = marginal, _axes(marginal, widths)
        self._tables = [_tabulated(profile) for profile in marginal.along(self._axes, _DEPTH)]
        return sum(arm.influence * np.clip(self._shortfall(arm), 0, _TO_FAIL) for arm in found)

    def _shortfall(self, arm: Arm) -> float:
        """Return the log of an arm's importance weight, where the mode's is 1."""
        distances = np.linalg.solve(self._axes.T, self._marginal.straighten(arm.free))
        return -arm.fall - sum(
            np.interp(distance, (edges[1:] + edges[:-1]) / 2, log_heights, -np.inf, -np.inf)
            for distance, (edges, _, log_heights) in zip(distances, self._tables, strict=True)
        )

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
        return self._marginal.bend(distances @ self._axes), log_density


def _widths(profiles: list[Profile]) -> Floats:
    return np.array([np.ptp(np.interp([-1, 1], p.roots, p.distances)) / 2 for p in profiles])


def _axes(marginal: Marginal, widths: Floats) -> Floats:
    """Return, as rows, the uncorrelated directions that are nearest to the parameters' own."""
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
