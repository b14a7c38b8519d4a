"""The posterior of an additive model: its density, curvature, and mode for given variances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from hazardzoo.additive.blocks.fields import Field
from hazardzoo.additive.blocks.rows import LogGamma
from hazardzoo.additive.information import BorderedMatrix
from hazardzoo.additive.laplace.factorisation import BorderedFactor, damped_factor
from hazardzoo.additive.likelihood import Likelihood
from hazardzoo.additive.parameters import Block, Parameters
from hazardzoo.arrays import Floats
from hazardzoo.priors import PriorTable
from hazardzoo.priors.unconstrained import ScalarPriors

_MOST_NEWTON_STEPS = 300
_ROWS_FOR_QUADRATIC = 200


class Quadratic(Likelihood):
    """A likelihood's second-order expansion about `centre`, which is accurate if rows are many."""

    def __init__(self, likelihood: Likelihood, centre: Floats) -> None:
        self.design, self.centre = likelihood.design, centre
        self.has_information = likelihood.has_information
        self.value, self.gradient = likelihood.value_and_gradient(centre)
        self.curvature = likelihood.information(centre)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        dense, border, grouped = self.curvature
        move, bent = point - self.centre, np.zeros(len(point))
        top, bottom = slice(len(dense)), slice(len(dense), len(dense) + len(border))
        bent[top] = dense @ move[top] + border.T @ move[bottom]
        bent[bottom] = border @ move[top] + grouped @ move[bottom]
        return float(self.value + (self.gradient - bent / 2) @ move), self.gradient - bent

    def information(self, point: Floats) -> BorderedMatrix:
        return self.curvature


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
    gradient: Floats
    information: BorderedMatrix
    factor: BorderedFactor
    converged: bool


class LatentModel:
    """Free coefficients (the *state*) and free hyperparameters, with their priors.

    A coefficient that has no entry in `priors` was redundant, and stays at 0. What an enclosing
    model gives is held at its value in the point `given`.

    Attributes
    ----------
    place
        The places of the dense part of the state among the coefficients.
    expansion
        Turns the rest of the state into the grouped coefficients, meeting their constraints.
    """

    def __init__(
        self,
        parameters: Parameters,
        likelihood: Likelihood,
        priors: PriorTable,
        given: Floats | None = None,
    ) -> None:
        self.parameters, self.likelihood, self.priors = parameters, likelihood, priors
        self.blocks = [b for b in parameters.blocks if b.name not in priors.given_blocks]
        free = priors.free
        self.scalars = [c for c in parameters.coefficients if c.name in free]
        self.hypers = [h for h in parameters.hypers if h.name in free]
        self.scalar_priors = ScalarPriors([priors[c.name].prior for c in self.scalars])
        self.hyper_priors = ScalarPriors([priors[h.name].prior for h in self.hypers])
        self.powers = np.array([priors[h.name].power for h in self.hypers])

        self.given, places = parameters.start() if given is None else given, parameters.places
        fixed = np.append(np.zeros(parameters.size), [h.start for h in parameters.hypers])
        for name in priors.given:
            fixed[places[name]] = self.given[places[name]]
        for name in (name for name, entry in priors.items() if entry.prior.is_fixed):
            fixed[places[name]] = priors[name].fixed_value
        self.fixed_coefficients, self.fixed_hyper = np.split(fixed, [parameters.size])
        self.hyper_place = np.array([h.index for h in self.hypers], dtype=int)

        self.spans: dict[Block, slice] = {}
        smooth: list[int] = []
        for block in (b for b in self.blocks if not b.grouped):
            self.spans[block] = slice(len(smooth), len(smooth) + block.indices.size)
            smooth += range(block.span.start, block.span.stop)
        self.place = np.array([*smooth, *(c.index for c in self.scalars)], dtype=int)
        self.scalar_span = slice(len(smooth), len(self.place))
        self.size = self.n_dense = len(self.place)

        expansions = [sparse.csr_array((0, 0))]
        grouped = sorted((b for b in parameters.blocks if b.grouped), key=lambda b: b.first)
        for block in grouped:
            if block not in self.blocks:
                expansions.append(sparse.csr_array((block.indices.size, 0)))
                continue
            expansions.append(block.expansion)
            self.spans[block] = slice(self.size, self.size + block.expansion.shape[1])
            self.size = self.spans[block].stop
        self.expansion = sparse.csr_array(sparse.block_diag(expansions))
        self._contraction = sparse.csr_array(self.expansion.T)
        self._expands = any(isinstance(b.prior, Field) or b not in self.blocks for b in grouped)

    def quadratic(self, mode: Mode) -> "LatentModel | None":
        """Return this posterior with its likelihood expanded about a mode, if that is accurate.

        It takes many rows for each coefficient, and no hyperparameter in the likelihood.
        """
        design = self.likelihood.design
        few_rows = design.bounds[-1] < _ROWS_FOR_QUADRATIC * self.size
        if isinstance(self.likelihood, Quadratic) or self.parameters.likelihood_hypers or few_rows:
            return None
        expansion = Quadratic(self.likelihood, self.point(mode.state, mode.hyper))
        return LatentModel(self.parameters, expansion, self.priors, self.given)

    def start(self) -> tuple[Floats, Floats]:
        """Return a first state, and first unconstrained hyperparameters."""
        state = np.zeros(self.size)
        centres = np.array([c.centre for c in self.scalars])
        state[self.scalar_span] = self.scalar_priors.unconstrain(centres)
        return state, self.free(self.fixed_hyper)

    def free(self, hyper: Floats) -> Floats:
        """Undo `hyper`, for one vector."""
        return self.hyper_priors.unconstrain(hyper[self.hyper_place] ** (1 / self.powers))

    def hyper(self, free: Floats) -> Floats:
        """Return every hyperparameter; `free` is one vector, or draws by parameters."""
        draws = np.atleast_2d(free)
        values = np.tile(self.fixed_hyper, (len(draws), 1))
        values[:, self.hyper_place] = self.hyper_priors.constrain(draws) ** self.powers
        return values if free.ndim == 2 else values[0]

    def point(self, state: Floats, hyper: Floats) -> Floats:
        """Return every coefficient and then `hyper`; for one state, or for draws of both."""
        draws, first, last = np.atleast_2d(state), self.parameters.n_dense, self.parameters.size
        values = np.empty((len(draws), last + hyper.shape[-1]))
        values[:, :first], values[:, last:] = self.fixed_coefficients[:first], hyper
        values[:, self.place] = draws[:, : self.n_dense]
        scalars = self.scalar_priors.constrain(draws[:, self.scalar_span])
        values[:, self.place[self.scalar_span]] = scalars
        grouped = draws[:, self.n_dense :]
        values[:, first:last] = (self.expansion @ grouped.T).T if self._expands else grouped
        if self.priors.given_blocks:
            values[:, first:last] += self.fixed_coefficients[first:]
        return values if state.ndim == 2 else values[0]

    def _reduced(self, grouped: Any) -> Any:
        return self._contraction @ grouped if self._expands else grouped

    def penalty_matrix(
        self, state: Floats, hyper: Floats, blocks: Sequence[Block]
    ) -> tuple[Floats, sparse.csr_array]:
        """Return the curvature of some blocks' priors: its dense part, and the groups' part."""
        dense, diagonal = np.zeros((self.n_dense, self.n_dense)), np.zeros(self.size)
        linked = []
        for block in blocks:
            span = self.spans[block]
            curvature = block.prior.curvature(state[span], hyper)
            if curvature.ndim == 1:
                diagonal[span] = curvature
            elif block.grouped:
                entries, shift = curvature.tocoo(), span.start - self.n_dense
                linked.append((entries.data, entries.row + shift, entries.col + shift))
            else:
                dense[span, span] = curvature.toarray() if sparse.issparse(curvature) else curvature
        dense[np.diag_indices(self.n_dense)] += diagonal[: self.n_dense]
        own = self.n_dense + np.flatnonzero(diagonal[self.n_dense :])
        linked.append((diagonal[own], own - self.n_dense, own - self.n_dense))
        values, rows, columns = map(np.concatenate, zip(*linked, strict=True))
        return dense, sparse.csr_array((values, (rows, columns)), (self.size - self.n_dense,) * 2)

    def log_joint(self, state: Floats, hyper: Floats) -> tuple[float, Floats]:
        """Return the log density of the data and the state, and its gradient."""
        value, score = self.likelihood.value_and_gradient(self.point(state, hyper))
        grouped = score[self.parameters.n_dense : self.parameters.size]
        gradient = np.append(score[self.place], self._reduced(grouped))
        named = self.scalar_priors.evaluate(state[self.scalar_span])
        gradient[self.scalar_span] *= named.slope
        gradient[self.scalar_span] += named.log_prior_slope
        for block, span in self.spans.items():
            log_prior, slope = block.prior.log_density(state[span], hyper)
            value, gradient[span] = value + log_prior, gradient[span] + slope
        return value + named.log_prior.sum(), gradient

    def likelihood_information(self, state: Floats, hyper: Floats) -> BorderedMatrix:
        """Return the likelihood's information about the state."""
        full, slopes = self.likelihood.information(self.point(state, hyper)), np.ones(self.n_dense)
        slopes[self.scalar_span] = self.scalar_priors.evaluate(state[self.scalar_span]).slope
        dense = full.dense[np.ix_(self.place, self.place)] * slopes * slopes[:, None]
        grouped = full.grouped
        if self._expands:
            grouped = sparse.csr_array(self._reduced(grouped) @ self.expansion)
        return BorderedMatrix(dense, self._reduced(full.border[:, self.place] * slopes), grouped)

    def named_curvature(self, state: Floats, hyper: Floats, information: BorderedMatrix) -> Floats:
        """Return the diagonal that the named priors, and their bounds, add to the information."""
        span, curvature = self.scalar_span, np.zeros(self.n_dense)
        score = np.zeros(len(self.scalars))
        if any(prior.is_bounded for prior in self.scalar_priors.priors):
            gradient = self.likelihood.value_and_gradient(self.point(state, hyper))[1]
            score = gradient[self.place[span]]
        step = 1e-3 / np.sqrt(np.maximum(information.dense.diagonal()[span], 1e-2))
        below, above = (self.scalar_priors.evaluate(state[span] + sign * step) for sign in (-1, 1))
        change = score * (below.slope - above.slope) + below.log_prior_slope - above.log_prior_slope
        curvature[span] = np.maximum(change / (2 * step), 0)
        return curvature

    def information(self, state: Floats, hyper: Floats) -> BorderedMatrix:
        information = self.likelihood_information(state, hyper)
        of_priors = self.named_curvature(state, hyper, information)
        information.dense[np.diag_indices(self.n_dense)] += of_priors
        return information

    def factorise(
        self, information: BorderedMatrix, state: Floats, hyper: Floats
    ) -> BorderedFactor:
        curvature = information.plus(*self.penalty_matrix(state, hyper, self.blocks))
        return (BorderedFactor if self.likelihood.has_information else damped_factor)(curvature)

    def gamma_shapes(self, mode: Mode) -> dict[Block, Floats]:
        """Return the shapes of the gamma frailties' laws, given the data and all else."""
        spans = {b: self.spans[b] for b in self.blocks if isinstance(b.prior, LogGamma)}
        return {
            b: mode.information.diagonal()[span] + b.prior.curvature(mode.state[span], mode.hyper)
            for b, span in spans.items()
        }

    def log_marginal(self, mode: Mode) -> float:
        """Integrate the state out by Laplace's method.

        For a gamma frailty the method is Stirling's formula, whose error is known and put back.
        """
        value = mode.log_joint - 0.5 * mode.factor.log_determinant
        for shape in self.gamma_shapes(mode).values():
            small = np.minimum(shape, 100)
            exact = gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
            value += (exact * small / shape).sum()
        return value

    def mode(
        self,
        hyper: Floats,
        near: Mode | Floats,
        tolerance: float = 1e-8,
        *,
        reuse_factor: bool = False,
    ) -> Mode:
        """Run Newton's method, from a state or an earlier mode, to `tolerance` posterior sds.

        The information costs far more than a gradient, so it is kept while steps shrink fast.
        """
        fresh = not isinstance(near, Mode)
        state = near.state if isinstance(near, Mode) else near
        information = near.information if isinstance(near, Mode) else self.information(state, hyper)
        if reuse_factor and isinstance(near, Mode):
            factor = near.factor
        else:
            factor = self.factorise(information, state, hyper)
        value, gradient = self.log_joint(state, hyper)
        previous, converged = np.inf, False
        for _ in range(_MOST_NEWTON_STEPS):
            step = factor.solve(gradient)
            size = np.sqrt(max(float(step @ gradient), 0.0))
            # Near 1e-6, rounding in the gradient of a large data set can be all that is left.
            converged = size < tolerance or (fresh and previous * 0.95 < size < 1e-6)
            if not fresh and (converged or size > (0.4 if size > 1e-3 else 0.95) * previous):
                information, fresh = self.information(state, hyper), True
                factor = self.factorise(information, state, hyper)
                if converged:
                    break
                continue
            if converged:
                break
            found = self._line_search(state, hyper, step, value, size**2)
            if found is None and fresh:
                break
            previous = 0.0
            if found is not None:
                state, value, gradient, length = found
                previous, fresh = size * (length > 0.5), False
        converged = bool(converged) and not factor.ridge
        return Mode(hyper, state, value, gradient, information, factor, converged)

    def _line_search(
        self, state: Floats, hyper: Floats, step: Floats, value: float, slope: float
    ) -> tuple[Floats, float, Floats, float] | None:
        length, corrected = 1.0, False
        for _ in range(30):
            with np.errstate(over="ignore", invalid="ignore"):
                new_value, gradient = self.log_joint(state + length * step, hyper)
            if not new_value >= value - 1e-12 * abs(value):
                length, corrected = length / 2, True
                continue
            # Where the information is not the Hessian, the slope left over gives a better length.
            left = float(gradient @ step) / slope
            if corrected or abs(left) < 0.3:
                return state + length * step, new_value, gradient, length
            length, corrected = 1 / max(1 - left, 0.25), True
        return None
