"""The piecewise-exponential likelihood of a design, in the forms that inference needs."""

from dataclasses import dataclass, field, replace

import numpy as np
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.additive.design import Design
from hazardzoo.additive.information import BorderedMatrix
from hazardzoo.additive.likelihood import Likelihood
from hazardzoo.arrays import Floats, Ints
from hazardzoo.events.exposure import Exposure
from hazardzoo.ops.kernel import Packed
from hazardzoo.ops.linear import apply_transpose
from hazardzoo.ops.piecewise.cells import cells_on_one_scale, cells_on_two_scales, expected_by_cell
from hazardzoo.ops.piecewise.layout import RiskRows
from hazardzoo.ops.piecewise.likelihood import (
    expected_by_row,
    on_one_scale,
    on_two_scales,
    pattern_hazard,
    row_hazards,
    value_and_gradient,
)
from hazardzoo.ops.piecewise.op import PiecewiseExponential
from hazardzoo.ops.vector_math import exp_into

_NO_WEIGHTS = np.empty(0)
_RECENT_POINTS = 4


class ExpectedCounts:
    def __init__(self, predictor: Floats, rows: RiskRows, bounds: Ints) -> None:
        self._predictor, self._rows, self._bounds = predictor, rows, bounds
        self._own = expected_by_row(predictor, *rows.packed)

    def by_row(self, equations: tuple[int, int]) -> Floats:
        return self._own[self._bounds[equations[0]] : self._bounds[equations[0] + 1]]

    def by_cell(
        self, equations: tuple[int, int], scale: int, left: Floats, group: Ints, n_groups: int
    ) -> Floats:
        first = self._bounds[equations[0]]
        packed = self._rows.packed
        return expected_by_cell(self._predictor, first, scale, left, group, n_groups, *packed)


@dataclass(frozen=True)
class HazardLikelihood(Likelihood):
    """One row for each spell and each transition out of its state, in the kernel's order."""

    design: Design
    rows: RiskRows
    _latest: dict[bytes, BorderedMatrix] = field(default_factory=dict)
    _recent: dict[bytes, tuple[Floats, float, Floats]] = field(default_factory=dict)
    has_information = True

    @property
    def outcomes(self) -> Packed:
        return self.rows.packed

    @staticmethod
    def total(
        predictor: TensorVariable, point: TensorVariable, *outcomes: TensorVariable
    ) -> TensorVariable:
        return PiecewiseExponential().total(predictor, *outcomes)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        _, value, gradient = self._evaluated(point)
        return value, gradient.copy()

    def _evaluated(self, point: Floats) -> tuple[Floats, float, Floats]:
        """Return the predictor too. Each search for a mode starts from a point that was seen."""
        key = point[: self.design.n_coefficients].tobytes()
        if (found := self._recent.pop(key, None)) is None:
            predictor = self.predictor(point)
            value, gradient = value_and_gradient(predictor, _NO_WEIGHTS, *self.rows.packed)
            gradient = apply_transpose(gradient, point, *self.design.packed)
            found = predictor, float(value[0]), gradient
        self._recent[key] = found
        for old in list(self._recent)[:-_RECENT_POINTS]:
            self._recent.pop(old, None)
        return found

    @property
    def kernels(self) -> list[Kernel]:
        by_scales = [cells_on_two_scales, on_two_scales]
        if self.rows.second is None:
            by_scales = [cells_on_one_scale, on_one_scale]
        shared = [exp_into, pattern_hazard, row_hazards, value_and_gradient, expected_by_row]
        return [*by_scales, *shared, *super().kernels]

    def rough_information(self, start: Floats) -> BorderedMatrix:
        rows, rates = self.rows, np.exp(self.design.row_levels(start))
        shift, cuts = rows.scales[-1].shift, [scale.cuts for scale in rows.scales]
        return self.cross_products(
            Exposure(rates, rows.start, rows.stop, shift, cuts, self.design.bounds)
        )

    def information(self, point: Floats) -> BorderedMatrix:
        # The quadratic expansion asks again for what Newton's method has just had.
        key = point[: self.design.n_coefficients].tobytes()
        if (found := self._latest.get(key)) is None:
            seen = self._recent.get(key)
            predictor = self.predictor(point) if seen is None else seen[0]
            found = self.cross_products(ExpectedCounts(predictor, self.rows, self.design.bounds))
            self._latest.clear()
            self._latest[key] = found
        return found

    def expected(self, point: Floats) -> Floats:
        return expected_by_row(self.predictor(point), *self.rows.packed)

    def sample(self, rows: Ints, log_weights: Floats) -> "HazardLikelihood":
        design, size = self.design.reordered(rows), len(rows)
        eventless = replace(
            self.rows.take(rows), event=np.zeros(size, bool), unit=np.arange(size), n_units=size
        )
        return HazardLikelihood(replace(design, offset=design.offset + log_weights), eventless)
