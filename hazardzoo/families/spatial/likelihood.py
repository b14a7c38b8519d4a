"""The likelihood of counts or estimates, in the forms that inference needs."""

from dataclasses import dataclass

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.special import expit

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.additive.design import Design
from hazardzoo.additive.information import BorderedMatrix, RowWeights
from hazardzoo.additive.likelihood import Likelihood
from hazardzoo.arrays import Floats
from hazardzoo.ops.counts import Counts, count_likelihood, pack_counts
from hazardzoo.ops.kernel import Packed
from hazardzoo.ops.linear import apply_transpose


@dataclass(frozen=True)
class CountLikelihood(Likelihood):
    """Outcomes between `lower` and `upper`; `size` is the trials or the known variance.

    A negative binomial's dispersion is the point's last entry.
    """

    design: Design
    family: str
    lower: Floats
    upper: Floats
    size: Floats
    has_information = True

    @property
    def outcomes(self) -> Packed:
        return pack_counts(self.family, self.lower, self.upper, self.size)

    @staticmethod
    def total(
        predictor: TensorVariable, point: TensorVariable, *outcomes: TensorVariable
    ) -> TensorVariable:
        return Counts()(predictor, point, *outcomes)[0][0]

    def _evaluate(self, point: Floats) -> tuple[Floats, ...]:
        return count_likelihood(self.predictor(point), point, *self.data[2:])

    def pointwise(self, point: Floats) -> Floats:
        return self._evaluate(point)[4]

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        value, gradient, by_point, *_ = self._evaluate(point)
        return float(value[0]), apply_transpose(gradient, point, *self.data[:2]) + by_point

    @property
    def kernels(self) -> list[Kernel]:
        return [count_likelihood, *super().kernels]

    def rough_information(self, start: Floats) -> BorderedMatrix:
        eta = self.design.row_levels(start)
        if self.family == "normal":
            weights = 1 / self.size
        elif self.family == "binomial":
            weights = self.size * expit(eta) * expit(-eta)
        else:
            weights = 1 / (np.exp(-eta) + (self.family != "poisson") * start[-1] ** 2)
        return self.cross_products(RowWeights(self.design, weights))

    def information(self, point: Floats) -> BorderedMatrix:
        return self.cross_products(RowWeights(self.design, self._evaluate(point)[3]))
