"""Event histories in continuous time, as subjects to hold out and outcomes to simulate."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.data.spells import Spells
from hazardzoo.families.multistate.nonparametric import hazard_steps
from hazardzoo.families.multistate.observed import Outcomes
from hazardzoo.families.multistate.structure import HistoryStructure, hazard_likelihood
from hazardzoo.inference.additive_observations import SubjectObservations
from hazardzoo.inference.observations import Curve
from hazardzoo.ops.piecewise.likelihood import pointwise


class HistoryObservations(SubjectObservations):
    """Outcomes are each row's stop and the state entered, in the order of the user's rows."""

    structure: HistoryStructure

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.spells.position)

    @cached_property
    def _row_subject(self) -> Ints:
        return self.subject[self._order]

    def records(self) -> pd.DataFrame:
        return self.histories(self.spells.start, self.spells.stop)

    def pointwise(self, point: Floats) -> Floats:
        likelihood = self.structure.likelihood
        by_row = pointwise(likelihood.predictor(point), *likelihood.rows.packed)
        return np.bincount(self._row_subject, by_row)

    def design_rows(self) -> tuple[Ints, Ints]:
        unit = self.structure.likelihood.rows.unit
        return np.arange(len(unit)), self._row_subject[unit]

    def _of(self, spells: Spells) -> HistoryStructure:
        old = self.structure
        likelihood = hazard_likelihood(spells, old.transitions, old.predictor, old.clocks, old.cuts)
        return self.changed(spells=spells, likelihood=likelihood)

    def without(self, held_out: Bools) -> HistoryStructure:
        return self._of(self.spells.take(~held_out[self.subject]))

    @cached_property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self.structure)

    def simulate(self, point: Floats, rng: np.random.Generator) -> Floats:
        likelihood = self.structure.likelihood
        return self._outcomes.draw(likelihood.predictor(point), rng.random(len(likelihood.rows)))

    def _spells_with(self, outcomes: Floats) -> Spells:
        stop, target = outcomes[np.argsort(self._order)].T
        return replace(self.spells, stop=stop, target=target.astype(int))

    def with_outcomes(self, outcomes: Floats) -> HistoryStructure:
        return self._of(self._spells_with(outcomes))

    def summaries(self, outcomes: Floats | None) -> dict[str, Curve]:
        structure, clock = self.structure, self.structure.clocks[0]
        spells = self.spells if outcomes is None else self._spells_with(outcomes)
        times, steps = hazard_steps(spells, structure.transitions, clock.resets)
        grid = np.linspace(structure.cuts[0][0], structure.cuts[0][-1], 200)
        curves = np.vstack([np.ones(steps.shape[1]), np.cumprod(1 - steps, axis=0)])
        return {
            name if len(structure.names) > 1 else "survival": Curve(
                grid, curve, clock.label, "Kaplan-Meier estimate"
            )
            for name, curve in zip(
                structure.names, curves[np.searchsorted(times, grid, "right")].T, strict=True
            )
        }
