"""Sds that compete for the same variation: finding them, and straightening their posterior.

The data fix the sum of such variances better than its shares. In the logs of the sds the posterior
is then an L, with an arm on which each term is all but gone. No straight line follows both arms.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import copy
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from hazardzoo.additive.laplace.marginal import Marginal
from hazardzoo.arrays import Floats, Ints

# Each log sd is lowered by these amounts, and raised by this many widths.
_LOWERINGS, _RAISING = (1.0, 2.5), 3.0
# If another then moves by this much, a second mode may be near.
_LEAP, _TOLERANCE = 1.0, 0.5
_LEAST_INFLUENCE, _LEAST_SHARE = 0.01, 1e-3


class Arm(NamedTuple):
    """The highest point at which one sd is far from its mode, or a second mode near that point.

    Attributes
    ----------
    fall
        Its log density below the mode's.
    influence
        Roughly the largest share by which it would add to a hyperparameter's posterior variance.
    """

    held: int
    free: Floats
    fall: float
    influence: float


def arms(marginal: Marginal, widths: Floats) -> list[Arm]:
    """Move each sd in turn, let the others make up for it, and return the points that matter.

    `widths` are the sds of the free hyperparameters, each given the others.
    """
    if len(widths) < 2:
        return []
    latent, rough = marginal.latent, copy(marginal)
    rough.latent = latent.quadratic(marginal.mode) or latent
    top, centre = rough.value(rough.free), latent.hyper(rough.free)
    spreads = np.maximum(np.abs(latent.hyper(rough.free + widths) - centre), 1e-100)
    found = []
    for j in np.flatnonzero(_are_scales(marginal)).tolist():
        down, up = -np.array(_LOWERINGS) / latent.powers[j], np.sign(latent.powers[j]) * widths[j]
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            for search in chain(_searches(rough, j, down), _searches(rough, j, [_RAISING * up])):
                fall = top - search.value(search.free)
                furthest = np.abs((latent.hyper(search.free) - centre) / spreads).max()
                found.append(Arm(j, search.free, fall, np.exp(-fall) * furthest**2))
    return [arm for arm in found if arm.influence > _LEAST_INFLUENCE]


def _searches(marginal: Marginal, j: int, moves: Iterable[float]) -> Iterator[Marginal]:
    every, search = np.arange(len(marginal.free)), copy(marginal)
    others = every[every != j]
    for move in moves:
        start = search.free.copy()
        start[j] = np.clip(marginal.free[j] + move, marginal.lowest[j], marginal.highest[j])
        search.visit(start, 1e-4)
        search.maximise(others, _TOLERANCE)
        yield search
        if np.abs(search.free - start).max() > _LEAP:
            released = copy(search)
            released.maximise(every, _TOLERANCE)
            yield released


def _are_scales(marginal: Marginal) -> NDArray[np.bool_]:
    return np.array([hyper.domain == "positive" for hyper in marginal.latent.hypers], bool)


def rivals(marginal: Marginal, missed: list[Arm], widths: Floats) -> list[Ints]:
    """Group each held sd with those that rose in its place by over a quarter of a width."""
    links, upwards = np.zeros((len(widths),) * 2, bool), np.sign(marginal.latent.powers)
    for arm in missed:
        links[arm.held] |= upwards * (arm.free - marginal.free) > widths / 4
    labels = connected_components(links & _are_scales(marginal), directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


class Straightened(Marginal):
    """The marginal with each group of rivals as a total and ratios, as BYM2 rewrites BYM.

    The largest member's coordinate is the log of the total sd, and each other's is the log of its
    ratio to that member. All are 0 at the mode, and the Jacobian is constant.
    """

    def __init__(self, marginal: Marginal, groups: list[Ints], found: list[Arm]) -> None:
        vars(self).update(vars(marginal))
        self._original, self.free = marginal, np.zeros(len(marginal.free))
        self.lowest, self.highest = (
            marginal.lowest - marginal.free,
            marginal.highest - marginal.free,
        )
        self._groups = [(group, _shares(marginal, group, found)) for group in groups]

    def bend(self, coordinates: Floats) -> Floats:
        """Return the free hyperparameters at one point, or at rows of them."""
        moves = coordinates.copy()
        for group, shares in self._groups:
            ratios, largest = moves[..., group], shares.argmax()
            total, ratios[..., largest] = ratios[..., largest].copy(), 0
            level = total - np.log(np.exp(2 * ratios) @ shares) / 2
            moves[..., group] = (ratios + level[..., None]) / self.latent.powers[group]
        return self._original.free + moves

    def straighten(self, free: Floats) -> Floats:
        """Undo `bend`, for one point."""
        coordinates = free - self._original.free
        for group, shares in self._groups:
            logs, largest = coordinates[group] * self.latent.powers[group], shares.argmax()
            coordinates[group] = logs - logs[largest]
            coordinates[group[largest]] = np.log(np.exp(2 * logs) @ shares) / 2
        return coordinates

    def value(self, free: Floats, tolerance: float = 1e-8) -> float:
        bent = self.bend(free)
        self.mode = self.latent.mode(self.latent.hyper(bent), self.mode, tolerance)
        log_prior = self.latent.hyper_priors.evaluate(bent).log_prior.sum()
        return float(self.latent.log_marginal(self.mode) + log_prior)


def _shares(marginal: Marginal, group: Ints, found: list[Arm]) -> Floats:
    """Return the members' shares of the variance at the mode that keep its total on the arms."""
    moves = marginal.latent.powers * (np.array([arm.free for arm in found]) - marginal.free)
    lowered = [
        arm.held in group and move[arm.held] < 0 for arm, move in zip(found, moves, strict=True)
    ]
    changes = np.expm1(2 * moves[lowered][:, group])
    # Large changes count alike; a search that came back to the mode counts for little.
    changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1)
    system = np.vstack([changes, np.ones(len(group))])
    shares = np.maximum(np.linalg.lstsq(system, np.eye(len(system))[-1])[0], _LEAST_SHARE)
    return shares / shares.sum()
