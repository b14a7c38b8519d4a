"""The discrete-time likelihood of a design, in the forms that inference needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.special import expit, exprel, log_ndtr

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.additive.design import Design
from hazardzoo.additive.information import BorderedMatrix, Information
from hazardzoo.additive.likelihood import Likelihood
from hazardzoo.additive.terms.base import MAIN, SECOND
from hazardzoo.arrays import Floats, Ints
from hazardzoo.events.exposure import Exposure
from hazardzoo.ops.discrete import likelihood as discrete
from hazardzoo.ops.discrete.layout import CELL_ENDS, PeriodRows
from hazardzoo.ops.discrete.op import DiscreteHazard
from hazardzoo.ops.kernel import int_field
from hazardzoo.ops.linear import apply_transpose
from hazardzoo.ops.piecewise import likelihood as piecewise
from hazardzoo.ops.piecewise.layout import Curves, RiskRows
from hazardzoo.ops.piecewise.op import PiecewiseExponential

_NO_WEIGHTS = np.empty(0)


def period_rows(
    design: Design, link: str, first: Ints, last: Ints, outcome: Ints, count: Floats, shift: Ints
) -> PeriodRows:
    """Locate each row's curves in the predictor; `shift` is its place on any second scale."""
    n_causes, place = len(design.pieces), design.bounds[-1]
    starts, weights = [], []
    for scale, points in enumerate(design.points):
        n_curves, which, weight = design.curves(scale)
        moved = (scale == SECOND) * np.tile(shift, n_causes)[:, None]
        starts.append(place + which * len(points) + moved)
        weights.append(weight)
        place += n_curves * len(points)
    curve, strength = np.hstack(starts), design.strengths(place)
    strength = np.pad(strength, [(0, 0), (0, curve.shape[1] - strength.shape[1])])
    by_cause = curve, np.hstack(weights), strength
    by_row = (a.reshape(n_causes, len(first), -1).transpose(1, 0, 2) for a in by_cause)
    own = np.arange(design.bounds[-1]).reshape(n_causes, -1).T
    return PeriodRows(link, first, last, outcome, count, own, *by_row)


def _expected_curvature(link: str, eta: Floats) -> Floats:
    if link == "probit":
        return np.exp(-(eta**2) - log_ndtr(eta) - log_ndtr(-eta)) / (2 * np.pi)
    if link == "cloglog":
        return np.exp(eta) / exprel(np.exp(eta))
    return expit(eta) * expit(-eta)


class _Curvatures:
    def __init__(self, likelihood: "PeriodLikelihood", predictor: Floats) -> None:
        self._likelihood, self._rows = likelihood, likelihood.rows
        self._values = discrete.curvatures(predictor, *self._rows.packed)
        self._ends = int_field(self._rows.packed.ints, CELL_ENDS)
        self._latest: tuple[Any, Floats] = (None, _NO_WEIGHTS)

    def _weights(self, equations: tuple[int, int]) -> Floats:
        if self._latest[0] != equations:
            one, other = (self._values[e] for e in equations)
            logit = self._rows.link == "logit"
            same = equations[0] == equations[1]
            self._latest = equations, one * (same - other) if logit else one
        return self._latest[1]

    def by_row(self, equations: tuple[int, int]) -> Floats:
        return self._rows.count * np.add.reduceat(self._weights(equations), self._ends[:-1])

    def by_cell(
        self, equations: tuple[int, int], scale: int, left: Floats, group: Ints, n_groups: int
    ) -> Floats:
        sizes = [len(points) for points in self._likelihood.design.points]
        main_step, second_step = ((1, 0), (0, 1), (sizes[-1], 1))[scale]
        on_second = self._rows.first + self._likelihood.shift
        first = (main_step * self._rows.first + second_step * on_second).astype(np.uint32)
        n_cells = main_step * (sizes[0] - 1) + second_step * (sizes[-1] - 1) + 1
        weighted = left * self._rows.count[:, None]
        layout = first, weighted, group, n_groups, n_cells, main_step + second_step
        return discrete.sum_by_cell(self._weights(equations), self._ends, *layout)


@dataclass(frozen=True)
class PeriodLikelihood(Likelihood):
    """Each distinct row once, with its count. The design has them once for each cause."""

    design: Design
    rows: PeriodRows
    shift: Ints
    has_information = True

    @cached_property
    def survived(self) -> RiskRows | None:
        """Under cloglog, the periods survived are a piecewise-exponential exposure."""
        rows = self.rows
        if rows.link != "cloglog" or rows.strength.any():
            return None
        cuts = [np.arange(len(points) + 1.0) for points in self.design.points]
        main, second, n = Curves(cuts[MAIN], *self.design.curves(MAIN)), None, len(rows.first)
        if len(cuts) > 1:
            second = Curves(cuts[SECOND], *self.design.curves(SECOND), self.shift.astype(float))
        start, stop = rows.first.astype(float), (rows.last - rows.outcome).astype(float)
        return RiskRows(start, stop, np.zeros(n, dtype=bool), main, second, np.arange(n), n)

    @property
    def outcomes(self) -> Sequence[Ints | Floats]:
        if self.survived is None:
            return self.rows.packed
        events = self.rows.take(np.flatnonzero(self.rows.outcome))
        counts = self.rows.count if (self.rows.count != 1).any() else _NO_WEIGHTS
        return [*replace(events, first=events.last - 1).packed, counts, *self.survived.packed]

    @staticmethod
    def total(
        predictor: TensorVariable, point: TensorVariable, *outcomes: TensorVariable
    ) -> TensorVariable:
        by_cell, survived = DiscreteHazard().total(predictor, *outcomes[:2]), outcomes[2:]
        return by_cell + PiecewiseExponential()(predictor, *survived)[0][0] if survived else by_cell

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        predictor = self.predictor(point)
        value, gradient = discrete.value_and_gradient(predictor, _NO_WEIGHTS, *self.data[2:4])
        if self.survived is not None:
            more, slope = piecewise.value_and_gradient(predictor, *self.data[4:])
            value, gradient = value + more, gradient + slope
        return float(value[0]), apply_transpose(gradient, point, *self.design.packed)

    @cached_property
    def cross_products(self) -> Information:
        return Information(self.design, coupled=True)

    @property
    def kernels(self) -> list[Kernel]:
        own = [*discrete.kernels_for(self.rows), discrete.sum_by_cell]
        if (survived := self.survived) is not None:
            integral = (
                piecewise.on_one_scale if survived.second is None else piecewise.on_two_scales
            )
            own += [integral, piecewise.value_and_gradient]
        return [*own, *super().kernels]

    def rough_information(self, start: Floats) -> BorderedMatrix:
        """Take each cause alone, with the information of a period whose outcome is unknown."""
        rows, levels = self.rows, self.design.row_levels(start)
        design = self.design.linearised(start) if rows.strength.any() else self.design
        count, first, last, shift = (
            np.tile(column.astype(float), len(design.pieces))
            for column in (rows.count, rows.first, rows.last, self.shift)
        )
        rates = count * _expected_curvature(rows.link, levels)
        cuts = [np.arange(len(points) + 1.0) for points in design.points]
        return Information(design)(Exposure(rates, first, last, shift, cuts, design.bounds))

    def information(self, point: Floats) -> BorderedMatrix:
        """With damped terms this leaves out the predictor's own curvature, as scoring does."""
        information = self.cross_products
        if self.rows.strength.any():
            information = Information(self.design.linearised(point), coupled=True)
        return information(_Curvatures(self, self.predictor(point)))
