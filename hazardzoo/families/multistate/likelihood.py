"""The piecewise-exponential likelihood of a design, in the forms that inference needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.linear import LinearMap, apply_map, apply_transpose
from hazardzoo.ops.piecewise.cells import expected_counts
from hazardzoo.ops.piecewise.layout import RiskRows
from hazardzoo.ops.piecewise.likelihood import value_and_gradient
from hazardzoo.ops.piecewise.op import total_log_likelihood
from hazardzoo.terms.design import Design
from hazardzoo.terms.information import Arrow, Information

_NO_WEIGHTS, _NO_GROUPS = np.empty(0), np.empty(0, dtype=np.uint32)


@dataclass(frozen=True)
class _ExpectedCounts:
    predictor: Floats
    rows: RiskRows

    def on_scales(self, first: int, last: int) -> tuple[Floats, ...]:
        return tuple(
            expected_counts(
                self.predictor, first, last, _NO_WEIGHTS, _NO_GROUPS, 0, *self.rows.packed
            )[:2]
        )

    def joint(self, first: int, last: int, weight: Floats, group: Ints, n_groups: int) -> Floats:
        groups = group.astype(np.uint32)
        return expected_counts(
            self.predictor, first, last, weight, groups, n_groups, *self.rows.packed
        )[2]


@dataclass(frozen=True)
class HazardLikelihood:
    """One row for each spell and each transition out of its state, in the kernel's order."""

    design: Design
    rows: RiskRows

    @property
    def data(self) -> Sequence[Any]:
        return [*self.design.packed, *self.rows.packed]

    @staticmethod
    def graph(point: Any, *data: Any) -> Any:
        return total_log_likelihood(LinearMap()(point, *data[:2]), *data[2:])

    def predictor(self, coefficients: Floats) -> Floats:
        return apply_map(coefficients, *self.design.packed)

    def value_and_gradient(self, coefficients: Floats) -> tuple[float, Floats]:
        value, gradient = value_and_gradient(
            self.predictor(coefficients), _NO_WEIGHTS, *self.rows.packed
        )
        return float(value[0]), apply_transpose(gradient, coefficients, *self.design.packed)

    @cached_property
    def _information(self) -> Information:
        return Information(self.design)

    def information(self, coefficients: Floats) -> Arrow:
        return self._information(_ExpectedCounts(self.predictor(coefficients), self.rows))
