"""What a family with a formula must say of its likelihood, and what follows from that."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.additive.design import Design
from hazardzoo.additive.differences import DifferencedInformation
from hazardzoo.additive.information import BorderedMatrix, Information, RowWeights
from hazardzoo.arrays import Floats, Ints
from hazardzoo.engines.target import LogDensity, compiled_once
from hazardzoo.ops.linear import LinearMap, apply_map, apply_transpose


class Likelihood:
    """A log likelihood at a *point*: every coefficient, and then every hyperparameter.

    A family gives `design`, `outcomes` and `total`, and that serves every method. Its own
    `value_and_gradient` and `information` are speed-ups; with the second, set `has_information`.
    Unless it has that or `has_one_mode`, each fit is followed by a search for higher modes.
    """

    design: Design
    has_information = has_one_mode = False

    def __getstate__(self) -> dict[str, object]:
        """Leave out compiled code, which belongs to one process."""
        return {n: v for n, v in vars(self).items() if n not in ("_compiled", "_differenced")}

    @property
    def may_have_other_modes(self) -> bool:
        return not (self.has_information or self.has_one_mode)

    @property
    def outcomes(self) -> Sequence[Ints | Floats]:
        """The vectors that `total` takes."""
        raise NotImplementedError

    @staticmethod
    def total(
        predictor: TensorVariable, point: TensorVariable, *outcomes: TensorVariable
    ) -> TensorVariable:
        """Build the log likelihood. All data are arguments, so it is compiled once for all."""
        raise NotImplementedError

    @classmethod
    def graph(cls, point: TensorVariable, *data: TensorVariable) -> TensorVariable:
        total = cls.total(LinearMap()(point, *data[:2]), point, *data[2:])
        if total.ndim:
            raise TypeError(f"{cls.__name__}.total must give one number. Sum over the rows.")
        return total

    @cached_property
    def data(self) -> list[Ints | Floats]:
        outcomes = [np.ascontiguousarray(vector) for vector in self.outcomes]
        if any(vector.ndim != 1 for vector in outcomes):
            raise TypeError(f"{type(self).__name__}.outcomes must be vectors. Ravel or split them.")
        return [*self.design.packed, *outcomes]

    @property
    def kernels(self) -> list[Kernel]:
        """Those that every fit will reach, for `Model.kernels`."""
        return [apply_map, apply_transpose]

    def predictor(self, point: Floats) -> Floats:
        """Return each row's predictor, and then any curves."""
        return apply_map(point, *self.design.packed)

    @cached_property
    def _compiled(self) -> LogDensity:
        function = compiled_once(self.graph, "alone", self.graph, self.data, False)
        return LogDensity(function, self.data)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        values, gradients = self._compiled.evaluate(point[None])
        return values[0], gradients[0]

    @cached_property
    def cross_products(self) -> Information:
        """Turns weights on the design's rows and cells into information."""
        return Information(self.design)

    @cached_property
    def gram(self) -> BorderedMatrix:
        """The design's cross product: the information, were each cell to tell about one unit."""
        weights = np.full(self.design.bounds[-1], self.design.unit**-2)
        return self.cross_products(RowWeights(self.design, weights))

    @cached_property
    def _differenced(self) -> DifferencedInformation:
        return DifferencedInformation(lambda point: self.value_and_gradient(point)[1], self.gram)

    def rough_information(self, start: Floats) -> BorderedMatrix:
        """Return the information at the starting point, or one with the same exact dependences.

        Building a model calls this, so it should compile nothing.
        """
        return self.information(start) if self.has_information else self.gram

    def information(self, point: Floats) -> BorderedMatrix:
        """Return minus the Hessian in the coefficients, or its expectation."""
        return self._differenced(point)
