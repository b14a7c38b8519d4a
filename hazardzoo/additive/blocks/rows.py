"""Priors under which the rows of a block, such as groups, are independent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.special import gammainccinv, gammaincinv, ndtr

from hazardzoo.adapters.nutpie_dimensions import allow_commas
from hazardzoo.additive.blocks.base import (
    BlockPrior,
    Hyper,
    HyperTensors,
    joint_normal,
    partly_centred,
)
from hazardzoo.additive.blocks.coordinates import LogGammaScores, sample_on_softplus
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.densities import log_gamma_constant
from hazardzoo.priors.prior import Prior
from hazardzoo.priors.symbolic import Scaled
from hazardzoo.priors.table import variable_name

_LKJ_SHAPE = 2.0


@dataclass
class RowPrior(BlockPrior):
    """`sd_of` says which of the `sds` each coefficient has, as rows by columns."""

    sds: list[Hyper]
    sd_of: Ints

    def scales(self, hyper: Floats) -> Floats:
        """Return each coefficient's sd; `hyper` may have leading dimensions."""
        return hyper[..., [sd.index for sd in self.sds]][..., self.sd_of]

    def from_scores(self, hyper: Floats, sd_of: Ints, scores: Floats) -> Floats:
        """Turn standard normal scores, draws by nodes by columns, into a new row's effects."""
        raise NotImplementedError

    def _sd_tensor(
        self, dims: list[str], hyper: HyperTensors, shape: tuple[int, ...]
    ) -> TensorVariable:
        for sd in self.sds if dims[0].endswith(".group") else ():
            sample_on_softplus(sd, hyper[sd])
        sds = pt.stack([hyper[sd] for sd in self.sds])
        return sds[0] if len(self.sds) == 1 else sds[self.sd_of.reshape(shape)]


@dataclass
class Normal(RowPrior):
    """Normal coefficients, whose columns may be correlated.

    Attributes
    ----------
    partials
        For each column, its partial correlations with the earlier ones; empty if independent.
    correlation_names
        The names of the plain correlations that are not also partial ones, by pair of columns.
    """

    partials: list[list[Hyper]] = field(default_factory=list)
    correlation_names: dict[tuple[int, int], str] = field(default_factory=dict)

    @classmethod
    def alike(cls, sd: Hyper, rows: int, columns: int) -> Self:
        return cls([sd], np.zeros((rows, columns), dtype=int))

    @property
    def hypers(self) -> list[Hyper]:
        return [*self.sds, *(partial for row in self.partials for partial in row)]

    def correlate(self, labels: Sequence[str], stem: str) -> None:
        """Correlate the columns, with partial correlations that make the matrix LKJ."""
        for j, label in enumerate(labels):
            self.partials.append([])
            for k in range(j):
                pair = f"{stem}[{labels[k]}, {label}]"
                prior = Prior.correlation(_LKJ_SHAPE + (len(labels) - 2 - k) / 2)
                name = f"{pair}.partial_corr" if k else f"{pair}.corr"
                self.partials[j].append(Hyper(name, prior, "correlation", 0.0))
                if k:
                    self.correlation_names[j, k] = f"{pair}.corr"

    def _factor(self, value: Callable[[Hyper], Any], one: Any, maths: ModuleType) -> Any:
        """Build the Cholesky factor of the correlation matrix, from arrays or from tensors."""
        rows = []
        for partials in self.partials:
            remaining, row = one, []
            for partial in map(value, partials):
                row.append(remaining * partial)
                remaining = remaining * maths.sqrt(1 - partial**2)
            zeros = [0 * one] * (len(self.partials) - len(row) - 1)
            rows.append(maths.stack([*row, remaining, *zeros], axis=-1))
        return maths.stack(rows, axis=-2)

    def correlation_factor(self, hyper: Floats) -> Floats:
        return self._factor(lambda h: hyper[..., h.index], np.ones(hyper.shape[:-1]), np)

    def correlations(self, factor: Any) -> dict[str, Any]:
        """Name the plain correlations that a factor, or draws of one, implies."""
        return {
            name: (factor[..., j, :] * factor[..., k, :]).sum(axis=-1)
            for (j, k), name in self.correlation_names.items()
        }

    def correlated(self, scores: Floats, hyper: Floats) -> Floats:
        """Give independent scores, with the columns last, the columns' correlation."""
        return scores @ self.correlation_factor(hyper).mT if self.partials else scores

    def log_density(self, state: Floats, hyper: Floats) -> tuple[float, Floats]:
        scales = self.scales(hyper)
        scores = weighted = state.reshape(scales.shape) / scales
        value = -np.log(scales).sum()
        if self.partials:
            factor = self.correlation_factor(hyper)
            weighted = scores @ np.linalg.inv(factor @ factor.T)
            value -= len(scores) * np.log(factor.diagonal()).sum()
        return value - 0.5 * (scores * weighted).sum(), -(weighted / scales).ravel()

    def curvature(self, state: Floats, hyper: Floats) -> Any:
        scales = self.scales(hyper)
        if not self.partials:
            return scales.ravel() ** -2
        factor, rows = self.correlation_factor(hyper), np.arange(len(scales) + 1)
        values = np.linalg.inv(factor @ factor.T) / (scales[:, :, None] * scales[:, None])
        return sparse.bsr_array((values, rows[:-1], rows))

    def draw(self, hyper: Floats, rng: np.random.Generator) -> Floats:
        scores = self.correlated(rng.standard_normal(self.sd_of.shape), hyper)
        return (self.scales(hyper) * scores).ravel()

    def from_scores(self, hyper: Floats, sd_of: Ints, scores: Floats) -> Floats:
        return replace(self, sd_of=sd_of).scales(hyper)[:, None] * self.correlated(scores, hyper)

    def variable(
        self, name: str, dims: list[str], hyper: HyperTensors, information: Floats
    ) -> TensorVariable:
        sd = self._sd_tensor(dims, hyper, information.shape)
        if not self.partials:
            transform = Scaled(lambda *inputs: partly_centred(inputs[-1], information))
            return pm.Normal(name, 0, sd, dims=allow_commas(dims), default_transform=transform)
        factor = self._factor(hyper.__getitem__, pt.ones(()), pt)
        for label, value in self.correlations(factor).items():
            pm.Deterministic(variable_name(label), value)
        covariance = sd[..., None] * (factor @ factor.T) * sd[..., None, :]
        return joint_normal(name, dims, covariance, information)


class LogGamma(RowPrior):
    """Coefficients whose exponentials are gamma, with mean 1."""

    def log_density(self, state: Floats, hyper: Floats) -> tuple[float, Floats]:
        scales = self.scales(hyper).ravel()
        shapes, counts = np.unique(scales**-2, return_counts=True)
        constant = sum(n * log_gamma_constant(k)[0] for k, n in zip(shapes, counts, strict=True))
        growth = np.expm1(state)
        return constant + ((state - growth) / scales**2).sum(), -growth / scales**2

    def curvature(self, state: Floats, hyper: Floats) -> Floats:
        return self.scales(hyper).ravel() ** -2 * np.exp(state)

    def draw(self, hyper: Floats, rng: np.random.Generator) -> Floats:
        # Gamma(k) is Gamma(k + 1) times U**(1/k); on the log scale, that cannot underflow.
        scales = self.scales(hyper).ravel()
        boosted = np.log(rng.gamma(scales**-2 + 1, scales**2))
        return boosted - scales**2 * rng.exponential(size=scales.shape)

    def from_scores(self, hyper: Floats, sd_of: Ints, scores: Floats) -> Floats:
        shape = np.minimum(replace(self, sd_of=sd_of).scales(hyper)[:, None] ** -2, 1e10)
        lower, upper = gammaincinv(shape, ndtr(scores)), gammainccinv(shape, ndtr(-scores))
        return np.log(np.maximum(np.where(scores > 0, upper, lower), 1e-300) / shape)

    def variable(
        self, name: str, dims: list[str], hyper: HyperTensors, information: Floats
    ) -> TensorVariable:
        return pm.CustomDist(
            name,
            self._sd_tensor(dims, hyper, information.shape),
            dist=_log_gamma,
            logp=_log_gamma_density,
            dims=allow_commas(dims),
            support_point=lambda rv, *_: pt.zeros_like(rv),
            default_transform=LogGammaScores(information),
            class_name="LogGamma",
        )


def _log_gamma(sd: TensorVariable, size: TensorVariable) -> TensorVariable:
    boosted = pm.Gamma.dist(sd**-2 + 1, sd**-2, size=size)
    return pt.log(boosted) - sd**2 * pm.Exponential.dist(1, size=size)


def _log_gamma_density(value: TensorVariable, sd: TensorVariable) -> TensorVariable:
    shape = sd**-2
    return shape * (value - pt.exp(value) + pt.log(shape)) - pt.gammaln(shape)
