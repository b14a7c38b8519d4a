"""Daily returns under the lattice filter, for one vector of parameters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hazardzoo.arrays import Floats
from hazardzoo.errors import HazardzooError
from hazardzoo.families.volatility.data.daily import Days
from hazardzoo.ops.lattice import filtering, sampling
from hazardzoo.ops.lattice.filtering import DRIFT, MEAN, PREMIUM, RATE, SD

# After this many times 1 / rate, the process has forgotten its start; the filter does so sooner.
_MEMORY = 8.0
_ROWS = {
    "predicted": sampling.PREDICTED,
    "filtered": sampling.FILTERED_DRAW,
    "smoothed": sampling.SMOOTHED,
}


@dataclass(frozen=True)
class ReturnSeries:
    """Daily returns, followed by `extra` unseen days. Each method takes one vector of values."""

    days: Days
    extra: int = 0

    quantities = ("expected", "actual", "return")

    @cached_property
    def observed(self) -> Floats:
        """Every trading day's return, or NaN."""
        return self.days.spread(self.days.series, extra=self.extra)

    def log_likelihood(self, values: Floats) -> Floats:
        return filtering.pointwise(values, self.observed)

    def standardised_errors(self, values: Floats) -> Floats:
        # The expected variance takes nothing from the generator.
        variance = self.days.spread(self.one_step(values, "expected", np.random.default_rng(0)))
        return (self.observed - values[DRIFT] - values[PREMIUM] * variance) / np.sqrt(variance)

    def simulate(self, values: Floats, rng: np.random.Generator) -> Floats:
        """Draw the days seen."""
        n = len(self.observed)
        students = rng.standard_t(filtering.degrees.py_func(values), n)
        return sampling.generate(values, students, rng.normal(size=n))[0][~np.isnan(self.observed)]

    def _estimates(self, values: Floats, rng: np.random.Generator, extra: int = 0) -> Floats:
        n = len(self.observed) - self.extra + extra
        return sampling.estimates(values, self.observed[:n], rng.random(2 * n), rng.normal(size=n))

    def draw(self, values: Floats, kind: str, rng: np.random.Generator) -> Floats:
        """Draw each row's variance; smoothed draws are whole paths."""
        return np.exp(self._estimates(values, rng)[_ROWS[kind], self.days.position])

    def one_step(
        self, values: Floats, quantity: str, rng: np.random.Generator, ahead: int = 1
    ) -> Floats:
        if ahead != 1:
            raise HazardzooError("A model of returns looks one day ahead; use `forecast` for more.")
        if quantity == "expected":
            return self._estimates(values, rng)[sampling.EXPECTED, self.days.position]
        if quantity == "actual":
            return self.draw(values, "predicted", rng)
        centre, scale = self.returns_given_variance(values, rng)
        return centre + scale * rng.standard_t(filtering.degrees.py_func(values), len(scale))

    def _paths(self, values: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Simulate the unseen days' returns and variances."""
        normals = rng.normal(size=self.extra)
        tomorrow = self._estimates(values, rng, 1)[sampling.PREDICTED, -1]
        normals[0] = (tomorrow - values[MEAN]) / values[SD]
        students = rng.standard_t(filtering.degrees.py_func(values), self.extra)
        returns, logs = sampling.generate(values, students, normals)
        return returns, np.exp(logs)

    def future(self, values: Floats, quantity: str, rng: np.random.Generator) -> Floats:
        if quantity == "expected":
            return self._estimates(values, rng, self.extra)[sampling.EXPECTED, -self.extra :]
        returns, variances = self._paths(values, rng)
        return variances if quantity == "actual" else returns

    def next_return(self, values: Floats, least: float) -> Floats:
        """Return the next day's law as a mixture of t laws: weights, centres, scales and df.

        Weights below `least` are left out.
        """
        days = self.observed[: len(self.observed) - self.extra]
        seen = np.flatnonzero(~np.isnan(days))
        first = max(seen[-1] - _MEMORY / values[RATE], 0) if len(seen) else 0
        weights, sds = sampling.last_day(values, np.append(days[int(first) :], np.nan))
        if not len(weights):
            raise HazardzooError(
                "Some draws have parameters too extreme for the filter. Fit by NUTS, or with "
                "tighter priors."
            )
        weights, sds, df = (
            weights[weights >= least],
            sds[weights >= least],
            filtering.degrees.py_func(values),
        )
        centres, scales = values[DRIFT] + values[PREMIUM] * sds**2, sds * math.sqrt(1 - 2 / df)
        return np.array([weights, centres, scales, np.full(len(sds), df)])

    def returns_given_variance(self, values: Floats, rng: np.random.Generator) -> Floats:
        """Draw the centre and scale of each row's return, or of those summed up to each step."""
        if self.extra:
            returns, variances = self._paths(values, rng)
            earlier = np.cumsum(returns) - returns
        else:
            variances = self.draw(values, "predicted", rng)
            earlier = np.zeros(len(variances))
        scale = np.sqrt(variances) * math.sqrt(1 - 2 / filtering.degrees.py_func(values))
        return np.array([earlier + values[DRIFT] + values[PREMIUM] * variances, scale])
