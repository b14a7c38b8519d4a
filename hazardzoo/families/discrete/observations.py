"""Durations in periods, as subjects to hold out and outcomes to simulate."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.observations import Curve
from hazardzoo.core.specification import Structure
from hazardzoo.errors import DataError
from hazardzoo.events.observations import SubjectObservations
from hazardzoo.events.outcomes import NO_TRANSITION
from hazardzoo.events.spells import Spells
from hazardzoo.families.discrete.checks import counts_by_period, surviving
from hazardzoo.families.discrete.structure import PeriodStructure, period_likelihood, whole_shift
from hazardzoo.ops.discrete.layout import PeriodRows
from hazardzoo.ops.discrete.likelihood import draw_outcomes, pointwise
from hazardzoo.ops.discrete.op import PointwiseDiscreteHazard
from hazardzoo.ops.kernel import Packed


class PeriodObservations(SubjectObservations):
    """Outcomes are each row's last period and its cause or 0, in the order of the user's rows."""

    structure: PeriodStructure
    outcome_names = ("period", "cause")
    pointwise_op = PointwiseDiscreteHazard()

    @cached_property
    def _rows(self) -> PeriodRows:
        rows = self.structure.likelihood.rows.take(self.structure.distinct[self._order])
        return replace(rows, count=np.ones(len(self._order)))

    def _packed_for(self, outcomes: Floats) -> Packed:
        if not (np.isfinite(outcomes) & (outcomes == outcomes.round())).all():
            raise DataError("Each outcome's `period` and `cause` must be whole numbers.")
        last, cause = outcomes.astype(int).T
        outside = (last <= self._rows.first) | (last > self.structure.n_periods)
        if (outside | (cause < 0) | (cause > len(self.structure.causes))).any():
            raise DataError("An outcome lies outside its row's periods or the causes.")
        return replace(self._rows, last=last, outcome=cause).packed

    @cached_property
    def _eventless(self) -> Packed:
        horizons = self.spells.horizons()[self._order]
        return self._packed_for(np.column_stack([horizons, np.zeros(len(horizons))]))

    def _observed(self) -> tuple[Floats, Packed]:
        outcomes = np.column_stack([self._rows.last, self._rows.outcome])
        return outcomes.astype(float), self._rows.packed

    def _draw(self, predictor: Floats, uniforms: Floats) -> Floats:
        return draw_outcomes(predictor, uniforms, *self._eventless).reshape(-1, 2)

    def records(self) -> pd.DataFrame:
        spells, end = self.spells, self.structure.periods.end
        table = self.histories(end(spells.start.astype(int)), end(spells.stop.astype(int)))
        return table.assign(periods=np.bincount(self.subject, spells.stop - spells.start))

    def pointwise(self, point: Floats) -> Floats:
        likelihood = self.structure.likelihood
        by_row = pointwise(likelihood.predictor(point), *likelihood.rows.packed)
        return np.bincount(self.subject, by_row[self.structure.distinct])

    def design_rows(self) -> tuple[Ints, Ints]:
        rows = self.structure.likelihood.rows.own[self.structure.distinct]
        return rows.ravel(), np.repeat(self.subject, rows.shape[1])

    def _of(self, spells: Spells) -> Structure:
        old = self.structure
        shift = whole_shift(old.second, spells.frame, spells.entered)
        has_second = old.second is not None
        likelihood, distinct = period_likelihood(spells, old.predictor, old.link, shift, has_second)
        return self.changed(spells=spells, likelihood=likelihood, distinct=distinct)

    def _spells_with(self, outcomes: Floats) -> Spells:
        stop, cause = outcomes[np.argsort(self._order)].T
        target = np.where(cause, cause, NO_TRANSITION).astype(int)
        return replace(self.spells, stop=stop, target=target)

    def summaries(self, outcomes: Floats | None) -> dict[str, Curve]:
        spells = self.spells if outcomes is None else self._spells_with(outcomes)
        n = self.structure.n_periods
        at_risk, events = counts_by_period(spells, n)
        hazards = events / np.maximum(at_risk, 1)
        ends = self.structure.periods.end(np.arange(n + 1))
        survival = np.append(1, surviving(spells, n))
        curves = {"survival": Curve(ends, survival, "time", "life-table estimate")}
        for cause, hazard in zip(self.structure.causes, hazards, strict=True):
            seen = np.where(at_risk > 0, hazard, np.nan)
            curves[f"hazard of {cause}"] = Curve(ends[1:], seen, "time", "share of those at risk")
        return curves
