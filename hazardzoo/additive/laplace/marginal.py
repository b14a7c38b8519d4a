"""Choosing hyperparameters: by marginal likelihood, by AIC, or by degrees of freedom."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from tqdm import tqdm

from hazardzoo.additive.blocks.base import Hyper
from hazardzoo.additive.laplace.factorisation import BorderedFactor
from hazardzoo.additive.laplace.latent import LatentModel, Mode
from hazardzoo.arrays import Floats, Ints
from hazardzoo.errors import HazardzooError, listing
from hazardzoo.priors.prior import FLAT

# How far a log sd may move from its start; further down, a term is gone for all purposes.
_REACH, _REACH_BOUNDED = 14.0, 7.0
_STEP, _QUADRATIC_ROUNDS = 1e-4, 5
# A coefficient whose sd is this many times its natural unit is on its way to infinity.
_RUNAWAY = 1e3


class Profile(NamedTuple):
    """Points on a line through the maximum, in order.

    Attributes
    ----------
    roots
        The signed root of the deviance from the maximum.
    effects
        The named coefficients' part of each mode.
    """

    roots: Floats
    distances: Floats
    effects: Floats


class Marginal:
    """The marginal likelihood of the free hyperparameters, on their unconstrained scale.

    Attributes
    ----------
    free, mode
        The last hyperparameters visited and their mode, from which the next search starts.
    """

    def __init__(self, latent: LatentModel, with_priors: bool, bar: tqdm) -> None:
        self.latent, self._with_priors, self._bar = latent, with_priors, bar
        state, self.free = latent.start()
        two_sided = np.isfinite([prior.upper for prior in latent.hyper_priors.priors])
        reach = np.where(two_sided, _REACH_BOUNDED, _REACH / np.abs(latent.powers))
        sizes = np.array([hyper.size for hyper in latent.hypers])
        natural = -np.log(sizes) / latent.powers
        self.lowest = self.free - reach + np.minimum(natural, 0)
        self.highest = self.free + reach + np.maximum(natural, 0)
        if not with_priors:
            # Where a curve is all but gone, the likelihood has no slope to follow.
            self.free = self.free + np.where((sizes < 0.01) & ~two_sided, natural, 0)
        flat = [i for i, prior in enumerate(latent.scalar_priors.priors) if prior.family == FLAT]
        try:
            self.mode = latent.mode(latent.hyper(self.free), state)
            sds = np.sqrt(self.mode.factor.covariance.diagonal()[latent.scalar_span])
            flat = [i for i in flat if sds[i] > _RUNAWAY * latent.scalars[i].unit]
        except np.linalg.LinAlgError:
            if not flat:
                raise
        if flat:
            raise HazardzooError(
                "With a flat prior, the data do not determine "
                f"{listing(latent.scalars[i].name for i in flat)}: there may be a group with no "
                "events. Use a proper prior."
            )

    def visit(self, free: Floats, tolerance: float = 1e-8) -> Mode:
        if not np.array_equal(free, self.free):
            self.mode = self.latent.mode(self.latent.hyper(free), self.mode, tolerance)
            self.free = free.copy()
            self._bar.update()
        return self.mode

    def value(self, free: Floats, tolerance: float = 1e-8) -> float:
        log_prior = self.latent.hyper_priors.evaluate(free).log_prior.sum()
        log_marginal = self.latent.log_marginal(self.visit(free, tolerance))
        return float(log_marginal + self._with_priors * log_prior)

    def _nearby(self, j: int, step: float) -> Mode:
        """Find the mode a tiny step away, which needs only the factor that is at hand."""
        moved = self.free + step * (np.arange(len(self.free)) == j)
        hyper = self.latent.hyper(moved)
        return self.latent.mode(hyper, self.mode, 1e-4 * abs(step), reuse_factor=True)

    def gradient(self, free: Floats, which: Ints) -> Floats:
        """Differentiate numerically, which serves every kind of prior and likelihood."""
        here = self.latent.log_marginal(self.visit(free))
        slopes = [(self.latent.log_marginal(self._nearby(j, _STEP)) - here) / _STEP for j in which]
        prior_slopes = self.latent.hyper_priors.evaluate(free).log_prior_slope[which]
        return slopes + self._with_priors * prior_slopes

    def _minimise(
        self, loss: Callable[[Floats], tuple[float, Floats]], which: Ints, tolerance: float
    ) -> bool:
        """Minimise over some hyperparameters, in steps that Newton's method can follow."""
        if not len(which):
            return True

        def restricted(values: Floats) -> tuple[float, Floats]:
            free = self.free.copy()
            free[which] = values
            return loss(free)

        for _ in range(30):
            start = self.free[which]
            low = np.maximum(start - 3, self.lowest[which])
            high = np.minimum(start + 3, self.highest[which])
            options = {"gtol": tolerance, "ftol": 0, "maxcor": 30, "maxls": 8, "maxiter": 200}
            bounds = optimize.Bounds(low, high)
            result = optimize.minimize(
                restricted, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
            free = self.free.copy()
            free[which] = result.x
            self.visit(free)
            held = ((result.x <= self.lowest[which]) & (result.jac > 0)) | (
                (result.x >= self.highest[which]) & (result.jac < 0)
            )
            steepest = np.abs(result.jac[~held]).max(initial=0)
            if steepest <= tolerance or not ((result.x <= low) | (result.x >= high))[~held].any():
                break
        # The numerical derivative's own error grows with the number of coefficients.
        return bool(steepest < max(10 * tolerance, 0.05, _STEP * len(self.mode.state)))

    def _on_quadratic(self) -> "Marginal | None":
        if (latent := self.latent.quadratic(self.mode)) is None:
            return None
        rough = copy(self)
        rough.latent = latent
        return rough

    def maximise(self, which: Ints, tolerance: float) -> bool:
        """Where rows are many, search on the quadratic expansion, tilted to the true gradient."""
        for attempt in range(_QUADRATIC_ROUNDS * bool(len(which))):
            if (rough := self._on_quadratic()) is None:
                break
            tilt = np.zeros(len(which))
            if attempt:
                slope = self.gradient(self.free, which)
                if np.abs(slope).max() < 10 * tolerance:
                    return True
                tilt = slope - rough.gradient(self.free, which)
            rough._minimise(partial(rough._loss, which, tilt), which, tolerance)
            self.mode, self.free = self.latent.mode(rough.mode.hyper, rough.mode), rough.free
        return self._minimise(partial(self._loss, which, np.zeros(len(which))), which, tolerance)

    def _loss(self, which: Ints, tilt: Floats, free: Floats) -> tuple[float, Floats]:
        return -self.value(free) - float(tilt @ free[which]), -self.gradient(free, which) - tilt

    def minimise_aic(self) -> bool:
        def loss(free: Floats) -> tuple[float, Floats]:
            here = summarise(self.latent, self.visit(free))["aic"]
            modes = (self._nearby(j, _STEP) for j in range(len(free)))
            nearby = [summarise(self.latent, mode)["aic"] for mode in modes]
            return here, (np.array(nearby) - here) / _STEP

        return self._minimise(loss, np.arange(len(self.free)), 1e-3)

    def match_degrees(self, targets: dict[str, tuple[int, float]]) -> bool:
        """Tune one sd for each term's target, and the others by marginal likelihood, in turn."""
        others = np.setdiff1d(np.arange(len(self.free)), [j for j, _ in targets.values()])

        def excess(value: float, term: str) -> float:
            free, (place, wanted) = self.free.copy(), targets[term]
            free[place] = value
            degrees = degrees_of_freedom(self.latent, self.visit(free))[term]
            return float(np.sign(self.latent.powers[place]) * (degrees - wanted))

        for _ in range(50):
            for term, (j, wanted) in targets.items():
                near = self.free[j]
                direction = -1 if excess(near, term) > 0 else 1
                while excess(near + direction, term) * direction < 0:
                    near += direction
                    if not self.lowest[j] < near < self.highest[j]:
                        reached = degrees_of_freedom(self.latent, self.mode)[term]
                        raise HazardzooError(
                            f"{term!r} cannot have {wanted:g} degrees of freedom; the nearest is "
                            f"{reached:.2f}. Change the target, or the term's kind or knots."
                        )
                excess(optimize.brentq(excess, near, near + direction, (term,), xtol=1e-5), term)
            converged = self.maximise(others, 1e-3)
            if all(abs(excess(self.free[j], term)) < 1e-3 for term, (j, _) in targets.items()):
                return converged
        return False

    def survey(self, points: Floats) -> Floats:
        """Return rough values at rows of hyperparameters, and stay at the present ones."""
        source = self._on_quadratic() or self
        inside = np.clip(points, self.lowest, self.highest)
        return np.array([copy(source).value(free, 1e-3) for free in inside])

    def profiles(self, which: Ints, depth: float) -> list[tuple[Floats, Floats]]:
        """Return signed root deviances along some hyperparameters, and the value at each."""
        found = zip(which, self.along(np.eye(len(self.free))[which], depth), strict=True)
        return [(profile.roots, self.free[j] + profile.distances) for j, profile in found]

    def along(self, directions: Floats, depth: float) -> list[Profile]:
        """Follow each direction from the maximum until the signed root deviance is ±`depth`."""
        source = self._on_quadratic() or self
        return [source._profile(direction, depth) for direction in directions]

    def _profile(self, direction: Floats, depth: float) -> Profile:
        best, mode, span = self.free.copy(), self.mode, self.latent.scalar_span
        top, found = self.value(best), {0.0: (0.0, mode.state[span])}
        for side in (-1, 1):
            self.free, self.mode = best, mode
            gaps = np.where(side * direction < 0, best - self.lowest, self.highest - best)
            room = (gaps[direction != 0] / np.abs(direction[direction != 0])).min()
            distance, root, step = 0.0, 0.0, 0.4
            for _ in range(12):
                further = min(distance + step, room)
                if root >= depth or further <= distance:
                    break
                moved = best + side * further * direction
                try:
                    new_root = np.sqrt(2 * max(top - self.value(moved, 1e-3), 0))
                except np.linalg.LinAlgError:
                    new_root = np.inf
                if new_root > root + 2.5:
                    step /= min(new_root - root, 4)
                    continue
                step *= min(1.2 / max(new_root - root, 1e-9), 2.5)
                distance, root = further, max(new_root, root + 1e-9)
                found[side * root] = side * distance, self.mode.state[span]
        self.free, self.mode = best, mode
        distances, effects = zip(*(found[root] for root in sorted(found)), strict=True)
        return Profile(np.array(sorted(found)), np.array(distances), np.array(effects))


def summarise(latent: LatentModel, mode: Mode) -> dict[str, Any]:
    """Return a mode's degrees of freedom by term, its log likelihood and its AIC."""
    edf = degrees_of_freedom(latent, mode)
    value = latent.likelihood.value_and_gradient(latent.point(mode.state, mode.hyper))[0]
    return {"edf": edf, "log_likelihood": value, "aic": -2 * value + 2 * sum(edf.values())}


def degrees_of_freedom(latent: LatentModel, mode: Mode) -> dict[str, float]:
    """Return each term's effective degrees of freedom: its part of ``trace(H^-1 F)``."""
    state, information, factor = mode.state, mode.information, mode.factor
    penalty, grouped = latent.penalty_matrix(state, mode.hyper, latent.blocks)
    curvature = information.plus(penalty, grouped)
    penalty = penalty + np.diag(latent.named_curvature(state, mode.hyper, information))
    own = 1 - (factor.covariance * penalty).sum(axis=1)
    degrees = {m.term: 0.0 for m in latent.parameters.members if not isinstance(m, Hyper)}
    for coefficient, share in zip(latent.scalars, own[latent.scalar_span], strict=True):
        degrees[coefficient.term] += share
    for block in latent.blocks:
        if not block.grouped:
            degrees[block.term] += own[latent.spans[block]].sum()
            continue
        # trace(H^-1 Q) is the slope of log|H + cQ| in c, which needs no inverse.
        nudge = _STEP * latent.penalty_matrix(state, mode.hyper, [block])[1]
        nudged = (curvature._replace(grouped=curvature.grouped + sign * nudge) for sign in (1, -1))
        above, below = (BorderedFactor(matrix, factor.ridge).log_determinant for matrix in nudged)
        degrees[block.term] += block.expansion.shape[1] - (above - below) / (2 * _STEP)
    return {term: float(value) for term, value in degrees.items() if value}
