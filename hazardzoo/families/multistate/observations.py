"""Event histories in continuous time, as subjects to hold out and outcomes to simulate."""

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
from hazardzoo.families.multistate.nonparametric import hazard_steps
from hazardzoo.families.multistate.structure import HistoryStructure, hazard_likelihood
from hazardzoo.ops.kernel import Packed
from hazardzoo.ops.piecewise.cells import time_to_event
from hazardzoo.ops.piecewise.likelihood import pointwise
from hazardzoo.ops.piecewise.op import PointwisePiecewiseExponential


class HistoryObservations(SubjectObservations):
    """Outcomes are each row's stop and the state entered, in the order of the user's rows."""

    structure: HistoryStructure
    outcome_names = ("stop", "to")
    pointwise_op = PointwisePiecewiseExponential()

    @cached_property
    def _row_subject(self) -> Ints:
        return self.subject[self._order]

    @cached_property
    def _start(self) -> Floats:
        return self.spells.start[self._order]

    @cached_property
    def _row_target(self) -> Ints:
        targets = [target for _, target in self.structure.transitions]
        return np.repeat(targets, np.diff(self.structure.likelihood.design.bounds))

    def _packed_for(self, outcomes: Floats) -> Packed:
        """Give the rows at risk other stops and events."""
        rows = self.structure.likelihood.rows
        stop, target = outcomes[rows.unit].T
        length, event = stop - self._start[rows.unit], target == self._row_target
        is_possible = np.bincount(rows.unit, event, len(outcomes)) > 0
        if not (np.isfinite(length) & (length >= 0)).all():
            raise DataError("Each outcome's `stop` must be finite, and not before its row's start.")
        if not (is_possible | (outcomes[:, 1] == NO_TRANSITION)).all():
            raise DataError(
                f"Each outcome's `to` must be {NO_TRANSITION}, or the position in `model.states` "
                "of a state that its row can enter."
            )
        return replace(rows, stop=rows.start + length, event=event).packed

    @cached_property
    def _eventless(self) -> tuple[Floats, Packed]:
        horizons = self.spells.horizons()[self._order]
        outcomes = np.column_stack([horizons, np.full(len(horizons), NO_TRANSITION)])
        return outcomes, self._packed_for(outcomes)

    def _draw(self, predictor: Floats, uniforms: Floats) -> Floats:
        """Let each spell's transitions race."""
        outcomes, packed = self._eventless
        waits = time_to_event(predictor, -np.log1p(-uniforms), *packed)
        unit = self.structure.likelihood.rows.unit
        soonest = np.full(len(outcomes), np.inf)
        np.minimum.at(soonest, unit, waits)
        winners, outcomes = np.isfinite(waits) & (waits == soonest[unit]), outcomes.copy()
        ends = np.column_stack([self._start[unit] + waits, self._row_target])
        outcomes[unit[winners]] = ends[winners]
        return outcomes

    def _observed(self) -> tuple[Floats, Packed]:
        outcomes = np.column_stack([self.spells.stop, self.spells.target])[self._order]
        return outcomes, self.structure.likelihood.rows.packed

    @property
    def _n_uniforms(self) -> int:
        return len(self.structure.likelihood.rows)

    def records(self) -> pd.DataFrame:
        return self.histories(self.spells.start, self.spells.stop)

    def pointwise(self, point: Floats) -> Floats:
        likelihood = self.structure.likelihood
        by_row = pointwise(likelihood.predictor(point), *likelihood.rows.packed)
        return np.bincount(self._row_subject, by_row)

    def design_rows(self) -> tuple[Ints, Ints]:
        unit = self.structure.likelihood.rows.unit
        return np.arange(len(unit)), self._row_subject[unit]

    def _of(self, spells: Spells) -> Structure:
        old = self.structure
        likelihood = hazard_likelihood(spells, old.transitions, old.predictor, old.clocks, old.cuts)
        return self.changed(spells=spells, likelihood=likelihood)

    def _spells_with(self, outcomes: Floats) -> Spells:
        stop, target = outcomes[np.argsort(self._order)].T
        return replace(self.spells, stop=stop, target=target.astype(int))

    def summaries(self, outcomes: Floats | None) -> dict[str, Curve]:
        structure, clock = self.structure, self.structure.clocks[0]
        spells = self.spells if outcomes is None else self._spells_with(outcomes)
        times, steps = hazard_steps(spells, structure.transitions, clock.resets)
        grid = np.linspace(structure.cuts[0][0], structure.cuts[0][-1], 200)
        curves = np.vstack([np.ones(steps.shape[1]), np.cumprod(1 - steps, axis=0)])
        names = structure.names if len(structure.names) > 1 else ["survival"]
        shown = zip(names, curves[np.searchsorted(times, grid, "right")].T, strict=True)
        return {name: Curve(grid, y, clock.label, "Kaplan-Meier estimate") for name, y in shown}
