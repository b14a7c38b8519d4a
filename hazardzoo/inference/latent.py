"""The posterior of an additive model: its density, curvature, and mode for given variances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from hazardzoo.arrays import Floats
from hazardzoo.inference.arrow import ArrowFactor
from hazardzoo.ops.densities import log_gamma_constant
from hazardzoo.priors import PriorTable
from hazardzoo.priors.evaluation import ScalarPriors
from hazardzoo.terms.information import Arrow
from hazardzoo.terms.parameters import Block, Parameters

_MOST_NEWTON_STEPS = 200


class Likelihood(Protocol):
    """What a family supplies: its log likelihood as a function of the coefficients."""

    @property
    def data(self) -> Sequence[Any]:
        """The arrays that `graph` takes."""

    @staticmethod
    def graph(point: Any, *data: Any) -> Any:
        """Build the log likelihood in PyTensor, in a way that does not depend on the model."""

    def value_and_gradient(self, coefficients: Floats) -> tuple[float, Floats]: ...

    def information(self, coefficients: Floats) -> Arrow: ...


@dataclass(frozen=True)
class Mode:
    """The posterior mode for given hyperparameters.

    Attributes
    ----------
    state
        The free coefficients, on the unconstrained scale.
    information
        The curvature there of the likelihood and the named priors, without the penalties.
    factor
        The factorised curvature with them.
    """

    hyper: Floats
    state: Floats
    log_joint: float
    information: Arrow
    factor: ArrowFactor
    converged: bool


class Latent:
    """Free coefficients (the *state*) and free hyperparameters, with their priors.

    A coefficient that has no entry in `priors` was redundant, and stays at 0.
    """

    def __init__(self, parameters: Parameters, likelihood: Likelihood, priors: PriorTable) -> None:
        self.parameters, self.likelihood, self.priors = parameters, likelihood, priors
        self.blocks = parameters.blocks
        named = [c for c in parameters.coefficients if c.name in priors]
        self.scalars = [c for c in named if not priors[c.name].prior.is_fixed]
        self.hypers = [h for h in parameters.hypers if not priors[h.name].prior.is_fixed]
        self.scalar_priors = ScalarPriors([priors[c.name].prior for c in self.scalars])
        self.hyper_priors = ScalarPriors([priors[h.name].prior for h in self.hypers])
        self.powers = np.array([priors[h.name].power for h in self.hypers])

        self.fixed_coefficients = np.zeros(parameters.size)
        for coefficient in named:
            if priors[coefficient.name].prior.is_fixed:
                self.fixed_coefficients[coefficient.index] = priors[coefficient.name].fixed_value
        self.fixed_hyper = np.array(
            [
                priors[h.name].fixed_value if priors[h.name].prior.is_fixed else h.start
                for h in parameters.hypers
            ]
        )
        self.hyper_place = np.array([h.index for h in self.hypers], dtype=int)
        n_smooth = parameters.n_dense - len(parameters.coefficients)
        self.place = np.concatenate(
            [
                np.arange(n_smooth),
                [c.index for c in self.scalars],
                np.arange(parameters.n_dense, parameters.size),
            ]
        ).astype(int)
        self.scalar_span = slice(n_smooth, n_smooth + len(self.scalars))
        self.n_dense = self.scalar_span.stop

    def span(self, block: Block) -> slice:
        """Return a block's place in the state."""
        first = block.first - (self.parameters.n_dense - self.n_dense) * block.grouped
        return slice(first, first + block.sd_of.size)

    def start(self) -> tuple[Floats, Floats]:
        """Return a first state, and first unconstrained hyperparameters."""
        state = self.parameters.start()[self.place]
        state[self.scalar_span] = self.scalar_priors.unconstrain(state[self.scalar_span])
        return state, self.hyper_priors.unconstrain(
            self.fixed_hyper[self.hyper_place] ** (1 / self.powers)
        )

    def hyper(self, free: Floats) -> Floats:
        """Return every sd and correlation; `free` is one vector, or draws by parameters."""
        draws = np.atleast_2d(free)
        values = np.tile(self.fixed_hyper, (len(draws), 1))
        values[:, self.hyper_place] = self.hyper_priors.constrain(draws) ** self.powers
        return values if free.ndim == 2 else values[0]

    def coefficients(self, state: Floats) -> Floats:
        """Return every coefficient; `state` is one vector, or draws by parameters."""
        draws = np.atleast_2d(state)
        values = np.tile(self.fixed_coefficients, (len(draws), 1))
        values[:, self.place] = draws
        values[:, self.place[self.scalar_span]] = self.scalar_priors.constrain(
            draws[:, self.scalar_span]
        )
        return values if state.ndim == 2 else values[0]

    def penalty(self, state: Floats, hyper: Floats) -> tuple[float, Floats]:
        """Return the blocks' log prior and its gradient."""
        value, gradient = 0.0, np.zeros(len(state))
        for block in self.blocks:
            scales = block.scales(hyper)
            effects = state[self.span(block)].reshape(scales.shape)
            if block.log_gamma:
                shapes, counts = np.unique(scales**-2, return_counts=True)
                value += sum(
                    n * log_gamma_constant(k)[0] for k, n in zip(shapes, counts, strict=True)
                )
                value += ((effects - np.expm1(effects)) / scales**2).sum()
                gradient[self.span(block)] = (-np.expm1(effects) / scales**2).ravel()
                continue
            scores = weighted = effects / scales
            if block.partials:
                factor = block.correlation_factor(hyper)
                weighted = scores @ np.linalg.inv(factor @ factor.T)
                value -= len(scores) * np.log(factor.diagonal()).sum()
            value -= 0.5 * (scores * weighted).sum() + np.log(scales).sum()
            gradient[self.span(block)] = -(weighted / scales).ravel()
        return value, gradient

    def penalty_matrix(
        self, state: Floats, hyper: Floats, blocks: Sequence[Block]
    ) -> tuple[Floats, sparse.csr_array]:
        """Return the curvature of some blocks' priors: a dense diagonal, and the groups' matrix."""
        diagonal, n_grouped = np.zeros(len(state)), len(state) - self.n_dense
        correlated = []
        for block in blocks:
            scales, span = block.scales(hyper), self.span(block)
            if block.partials:
                factor = block.correlation_factor(hyper)
                values = np.linalg.inv(factor @ factor.T) / (scales[:, :, None] * scales[:, None])
                places = np.arange(span.start, span.stop).reshape(scales.shape) - self.n_dense
                i, j = np.broadcast_arrays(places[:, :, None], places[:, None])
                correlated.append(
                    sparse.csr_array((values.ravel(), (i.ravel(), j.ravel())), (n_grouped,) * 2)
                )
            else:
                diagonal[span] = scales.ravel() ** -2 * (
                    np.exp(state[span]) if block.log_gamma else 1
                )
        return diagonal[: self.n_dense], sum(
            correlated, sparse.diags_array(diagonal[self.n_dense :], format="csr")
        )

    def log_joint(self, state: Floats, hyper: Floats) -> tuple[float, Floats]:
        """Return the log density of the data and the state, and its gradient."""
        log_likelihood, score = self.likelihood.value_and_gradient(self.coefficients(state))
        named = self.scalar_priors.evaluate(state[self.scalar_span])
        value, gradient = self.penalty(state, hyper)
        score = score[self.place]
        score[self.scalar_span] = score[self.scalar_span] * named.slope + named.log_prior_slope
        return log_likelihood + named.log_prior.sum() + value, gradient + score

    def likelihood_information(self, state: Floats) -> Arrow:
        """Return the likelihood's information about the state."""
        full = self.likelihood.information(self.coefficients(state))
        slopes, kept = np.ones(self.n_dense), self.place[: self.n_dense]
        slopes[self.scalar_span] = self.scalar_priors.evaluate(state[self.scalar_span]).slope
        return Arrow(
            full.dense[np.ix_(kept, kept)] * slopes * slopes[:, None],
            full.border[:, kept] * slopes,
            full.grouped,
        )

    def named_curvature(self, state: Floats, information: Arrow) -> Floats:
        """Return the diagonal that the named priors, and their bounds, add to the information."""
        span, curvature = self.scalar_span, np.zeros(self.n_dense)
        score = np.zeros(len(self.scalars))
        if any(prior.is_bounded for prior in self.scalar_priors.priors):
            score = self.likelihood.value_and_gradient(self.coefficients(state))[1][
                self.place[span]
            ]
        step = 1e-3 / np.sqrt(np.maximum(information.dense.diagonal()[span], 1e-2))
        below, above = (self.scalar_priors.evaluate(state[span] + sign * step) for sign in (-1, 1))
        change = score * (below.slope - above.slope) + below.log_prior_slope - above.log_prior_slope
        curvature[span] = np.maximum(change / (2 * step), 0)
        return curvature

    def information(self, state: Floats) -> Arrow:
        information = self.likelihood_information(state)
        information.dense[np.diag_indices(self.n_dense)] += self.named_curvature(state, information)
        return information

    def factorise(self, information: Arrow, state: Floats, hyper: Floats) -> ArrowFactor:
        diagonal, grouped = self.penalty_matrix(state, hyper, self.blocks)
        return ArrowFactor(
            Arrow(
                information.dense + np.diag(diagonal),
                information.border,
                information.grouped + grouped,
            )
        )

    def log_volume(
        self, factor: ArrowFactor, information: Arrow, state: Floats, hyper: Floats
    ) -> float:
        """Return what Laplace's method adds to the log joint density to integrate the state out.

        For a gamma frailty the method is Stirling's formula, whose error is known and put back.
        """
        volume = -0.5 * factor.log_determinant
        for block in (block for block in self.blocks if block.log_gamma):
            span = self.span(block)
            shape = information.grouped.diagonal()[
                span.start - self.n_dense : span.stop - self.n_dense
            ]
            shape = shape + np.exp(state[span]) * block.scales(hyper).ravel() ** -2
            small = np.minimum(shape, 100)
            exact = gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
            volume += (exact * small / shape).sum()
        return volume

    def mode(
        self,
        hyper: Floats,
        state: Floats,
        information: Arrow | None = None,
        tolerance: float = 1e-9,
    ) -> Mode:
        """Run Newton's method until a step is under `tolerance` posterior sds.

        The information costs far more than a gradient, so it is kept while steps shrink fast.
        """
        fresh = information is None
        information = information or self.information(state)
        factor = self.factorise(information, state, hyper)
        value, gradient = self.log_joint(state, hyper)
        previous, converged = np.inf, False
        for _ in range(_MOST_NEWTON_STEPS):
            step = factor.solve(gradient)
            size = np.sqrt(max(float(step @ gradient), 0.0))
            # Near 1e-6, rounding in the gradient of a large data set can be all that is left.
            converged = size < tolerance or (fresh and previous * 0.5 < size < 1e-6)
            if not fresh and (converged or size > 0.4 * previous):
                information, fresh = self.information(state), True
                factor = self.factorise(information, state, hyper)
                if converged:
                    break
                continue
            if converged:
                break
            for length in 0.5 ** np.arange(30):
                with np.errstate(over="ignore", invalid="ignore"):
                    new_value, new_gradient = self.log_joint(state + length * step, hyper)
                if new_value >= value - 1e-12 * abs(value):
                    break
            else:
                if fresh:
                    break
                previous = 0.0
                continue
            state, value, gradient = state + length * step, new_value, new_gradient
            previous, fresh = size * (length == 1), False
        return Mode(hyper, state, value, information, factor, bool(converged))
