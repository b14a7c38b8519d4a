"""Tomorrow's value at risk under the lattice filter, from a sample of the draws.

Each draw's chance of a loss is an exact sum over the lattice. Its log is nearly quadratic in the
parameters, so a regression on the sample predicts it for every draw, and the sample's weighted
ratio of true to predicted chances corrects that prediction.
"""

from functools import cache

import numpy as np
from scipy import optimize, special, stats
from tqdm import tqdm

from hazardzoo.arrays import Floats
from hazardzoo.families.volatility.likelihood.returns import ReturnSeries

_FIRST_DRAWS, _GROWTH = 96, 1.5
# A probability that is this share of the tail's counts for nothing.
_NEGLIGIBLE = 1e-5


def value_at_risk(
    series: ReturnSeries,
    is_fitted: bool,
    points: Floats,
    prob: float,
    rng: np.random.Generator,
    bar: tqdm,
) -> float:
    """Filter draws until the error is below that of simulating one variance for every draw."""
    tail, total = 1 - prob, len(points)
    scores = special.ndtri(stats.rankdata(points, axis=0) / (total + 1))
    # Outlying draws are predicted worst and make the far tail, so they tend to come first.
    sizes = (scores**2).mean(axis=1) ** 2 + 0.1
    waits = rng.exponential(size=total) / sizes
    # On a series unlike the fitted one, the tail can rest on a few draws that a sample misses.
    order, count = np.argsort(waits), _FIRST_DRAWS if is_fitted else total
    terms = np.column_stack([np.ones(total), scores[order]])
    left, right = np.triu_indices(terms.shape[1])
    features, laws = terms[:, left] * terms[:, right], list[Floats]()
    while True:
        for point in points[order[len(laws) : count]]:
            laws.append(series.next_return(point, _NEGLIGIBLE * tail))
            bar.update()
        mixture = _Mixture(laws)
        if count >= total:
            return -mixture.quantile(np.full(total, 1 / total), tail)
        included = -np.expm1(-sizes[order[:count]] * waits[order[count]])
        weights = 1 / included / (1 / included).sum()
        chances, squares = mixture.moments(mixture.quantile(weights, tail))
        predicted, errors = _regression(features, np.maximum(chances, _NEGLIGIBLE * tail))
        ratio = predicted.mean() / (weights @ predicted[:count])
        variance = (1 - included) @ (weights * errors) ** 2
        if variance <= weights @ (squares - chances**2) / total and 0.6 < ratio < 1.6:
            return -mixture.quantile(weights, tail / ratio)
        count = int(_GROWTH * count)


def _regression(features: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Predict every chance from the first ones, and give each of those its error if left out."""
    root, known = np.sqrt(chances), features[: len(chances)]
    inverse = np.linalg.pinv(known * root[:, None]) * root
    predicted = np.exp(np.minimum(features @ (inverse @ np.log(chances)), 0))
    leverage = np.minimum((known * inverse.T).sum(axis=1), 0.99)
    return predicted, (chances - predicted[: len(chances)]) / (1 - leverage)


class _Mixture:
    """Several draws' mixtures of Student t laws."""

    def __init__(self, laws: list[Floats]) -> None:
        self._weight, self._centre, self._scale, self._df = np.hstack(laws)
        self._draw = np.repeat(np.arange(len(laws)), [law.shape[1] for law in laws])

    def moments(self, x: float) -> list[Floats]:
        """Return each draw's mean, and mean square, of the chance of a return below `x`."""
        below = special.stdtr(self._df, (x - self._centre) / self._scale)
        return [np.bincount(self._draw, self._weight * below**power) for power in (1, 2)]

    def quantile(self, weights: Floats, tail: float) -> float:
        @cache
        def excess(x: float) -> float:
            return float(np.log(np.maximum(weights @ self.moments(x)[0], 1e-300) / tail))

        centre, step = np.average([self._centre, self._scale], axis=1, weights=self._weight)
        low, high = centre + step * (special.ndtri(tail) - 1), centre + step * special.ndtri(tail)
        while excess(low) > 0:
            low, high = low - 2 * (high - low), low
        while excess(high) < 0:
            low, high = high, high + 2 * (high - low)
        return optimize.brentq(excess, low, high, xtol=1e-4 * step)
