"""A cheap likelihood for NUTS on a large data set, which is checked against the real one.

The terms of the log likelihood up to the second order are kept exactly. The higher ones, which are
small where rows are many, come from a weighted sample of the rows.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.special import softmax

from hazardzoo.additive.design import Design
from hazardzoo.additive.information import BorderedMatrix
from hazardzoo.additive.laplace.latent import LatentModel, Quadratic
from hazardzoo.additive.laplace.marginal import Marginal
from hazardzoo.additive.likelihood import Likelihood
from hazardzoo.arrays import Floats, Ints
from hazardzoo.engines.diagnostics import LEAST_ESS
from hazardzoo.ops.kernel import REALS, TotalOp, kernel
from hazardzoo.progress import progress

type Graph = Callable[..., TensorVariable]

# No posterior mean is off by more sds than the importance weights' sd, by Cauchy and Schwarz. This
# bound is the Monte Carlo error at the least ESS that a fit may have.
_MOST_ERROR = LEAST_ESS**-0.5
# Smaller data are sampled quickly as they are, and a larger quadratic costs as much as they do.
_LEAST_ROWS, _MOST_COEFFICIENTS = 100_000, 1000
_FIRST_SAMPLE, _LARGEST_SHARE, _TRIAL_DRAWS = 4000, 0.25, 40


@runtime_checkable
class Summed(Protocol):
    """A likelihood that is linear in the predictor, less a sum of its exponentials."""

    def expected(self, point: Floats) -> Floats:
        """Return each row's part of that sum."""

    def sample(self, rows: Ints, log_weights: Floats) -> Likelihood:
        """Return the likelihood of some rows, whose linear part may be left out."""


def proxies(latent: LatentModel, progressbar: bool) -> Iterator["Proxy"]:
    """Yield ever larger proxies that are accurate around the mode, while they would save time."""
    whole, design = latent.likelihood, latent.likelihood.design
    worthwhile = design.bounds[-1] >= _LEAST_ROWS and design.n_coefficients <= _MOST_COEFFICIENTS
    if not (worthwhile and isinstance(whole, Summed)):
        return
    with progress("Finding the mode", show=progressbar) as bar:
        marginal = Marginal(latent, True, bar)
        marginal.maximise(np.arange(len(marginal.free)), 0.1)
    mode, noise = marginal.mode, np.random.default_rng(0).normal(size=(_TRIAL_DRAWS, latent.size))
    centre = latent.point(mode.state, mode.hyper)
    trials = latent.point(mode.state + mode.factor.correlate(noise), mode.hyper)

    # A row's third-order term is its expected count times the cube of its predictor's move.
    expected = np.maximum(whole.expected(centre), 1e-300)
    squares = sum(np.log(np.maximum(whole.expected(t), 1e-300) / expected) ** 2 for t in trials)
    # Adding their mean keeps chance in the trials from starving any group.
    sizes = expected * (squares + np.average(squares, weights=expected)) ** 1.5
    order, exact, count = _by_level(design), _values(whole, trials), _FIRST_SAMPLE
    while count <= _LARGEST_SHARE * len(sizes) and 0 < sizes.sum() < np.inf:
        chances = np.minimum(count * sizes / sizes.sum(), 1)
        rows = np.sort(order[np.diff(np.floor(chances[order].cumsum() + 0.5), prepend=0) > 0])
        proxy = Proxy(whole, whole.sample(rows, -np.log(chances[rows])), centre)
        # The margin is for the posterior's own draws, which also vary in their sds.
        if _unevenness(exact - _values(proxy, trials)) < 0.7 * _MOST_ERROR:
            yield proxy
            # Its draws were rejected, and another run costs far more than another trial.
            count *= 2
        count *= 2


def _by_level(design: Design) -> Ints:
    """Order the rows so that a systematic sample is even over the strata and groups."""
    orders = []
    for pieces, first, last in zip(design.pieces, design.bounds, design.bounds[1:], strict=False):
        levels = [piece.level for piece in pieces if piece.level is not None]
        orders.append(first + (np.lexsort(levels) if levels else np.arange(last - first)))
    return np.concatenate(orders)


def _values(likelihood: Likelihood, points: Floats) -> Floats:
    return np.array([likelihood.value_and_gradient(point)[0] for point in points])


def _unevenness(log_weights: Floats) -> float:
    """Return the sd of weights over their mean; the sd of their logs, if that is larger."""
    with np.errstate(all="ignore"):
        return float(np.maximum(len(log_weights) * softmax(log_weights).std(), log_weights.std()))


class Proxy(Likelihood):
    """`sample`, plus the quadratic that gives it the value, slope and curvature of `whole`.

    Far from the centre it need not be concave. A search that gets there fails at once, undamped.
    """

    has_information = True

    def __init__(self, whole: Likelihood, sample: Likelihood, centre: Floats) -> None:
        self.design, self._whole, self._sample = sample.design, whole, sample
        self._added, self._taken = Quadratic(whole, centre), Quadratic(sample, centre)

    def verdict(self, points: Floats) -> str | None:
        """Weigh draws from this likelihood's posterior by the whole; describe them if they pass."""
        error = _unevenness(_values(self._whole, points) - _values(self, points))
        if not error < _MOST_ERROR:
            return None
        return (
            "NUTS used the likelihood of all rows up to its second-order terms, and the rest from "
            f"a sample of {self.design.bounds[-1]:,}. The exact likelihood at {len(points)} of the "
            f"draws shows that this moves no mean by more than about {error:.1g} posterior sd. "
            "Pass shortcut=False to use every row at every step."
        )

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        parts = self._sample, self._added, self._taken
        values, gradients = zip(*(part.value_and_gradient(point) for part in parts), strict=True)
        return values[0] + values[1] - values[2], gradients[0] + gradients[1] - gradients[2]

    def information(self, point: Floats) -> BorderedMatrix:
        parts = self._sample.information(point), self._added.curvature, self._taken.curvature
        return BorderedMatrix(*(a + b - c for a, b, c in zip(*parts, strict=True)))

    @property
    def graph(self) -> Graph:  # type: ignore[override]
        return _with_quadratic(self._sample.graph)

    @cached_property
    def data(self) -> list[Ints | Floats]:
        added, taken, size = self._added, self._taken, self.design.n_coefficients
        parts = (added.curvature, taken.curvature)
        blocks = ([[m.dense, m.border.T], [m.border, m.grouped.toarray()]] for m in parts)
        matrix = np.subtract(*map(np.block, blocks))
        slope = (added.gradient - taken.gradient)[:size]
        return [added.centre[:size].copy(), slope, matrix.ravel(), *self._sample.data]


@kernel(REALS, REALS, REALS, REALS, REALS)
def _quadratic(
    point: Floats, _weights: Floats, centre: Floats, slope: Floats, matrix: Floats
) -> tuple[Floats, Floats]:
    value, gradient, size = np.zeros(1), np.zeros(point.size), np.uint64(centre.size)
    for i in range(size):
        bent = 0.0
        for j in range(size):
            bent += matrix[i * size + j] * (point[j] - centre[j])
        gradient[i] = slope[i] - bent
        value[0] += (slope[i] - bent / 2) * (point[i] - centre[i])
    return value, gradient


class _Quadratic(TotalOp):
    kernel = _quadratic


@cache
def _with_quadratic(graph: Graph) -> Graph:
    return lambda point, *data: _Quadratic().total(point, *data[:3]) + graph(point, *data[3:])
