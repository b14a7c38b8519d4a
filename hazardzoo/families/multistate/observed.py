"""The observed variable: for each spell, when it stopped and which state it entered."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hazardzoo.arrays import Floats
from hazardzoo.data.spells import NO_TRANSITION
from hazardzoo.families.multistate.structure import HistoryStructure
from hazardzoo.inference.variables import define_events
from hazardzoo.ops.kernel import Packed
from hazardzoo.ops.linear import LinearMap
from hazardzoo.ops.piecewise.cells import time_to_event
from hazardzoo.ops.piecewise.op import PointwisePiecewiseExponential


class Outcomes:
    """Spells by (stop, state entered or -1), in the order of the user's rows."""

    def __init__(self, structure: HistoryStructure) -> None:
        self._spells, self._likelihood = structure.spells, structure.likelihood
        self._order = np.argsort(self._spells.position)
        self._start = self._spells.start[self._order]
        self._row_target = np.repeat(
            [t for _, t in structure.transitions], np.diff(self._likelihood.design.bounds)
        )

    def _packed_for(self, outcomes: Floats) -> Packed:
        """Give the rows at risk other stops and events."""
        rows = self._likelihood.rows
        stop, target = outcomes[rows.unit].T
        return replace(
            rows, stop=rows.start + stop - self._start[rows.unit], event=target == self._row_target
        ).packed

    @cached_property
    def _eventless(self) -> tuple[Floats, Packed]:
        outcomes = np.column_stack(
            [self._spells.horizons()[self._order], np.full(len(self._order), NO_TRANSITION)]
        )
        return outcomes, self._packed_for(outcomes)

    def draw(self, predictor: Floats, uniforms: Floats) -> Floats:
        """Let each spell's transitions race."""
        outcomes, packed = self._eventless
        waits, unit = (
            time_to_event(predictor, -np.log1p(-uniforms), *packed),
            self._likelihood.rows.unit,
        )
        soonest = np.full(len(outcomes), np.inf)
        np.minimum.at(soonest, unit, waits)
        winners, outcomes = np.isfinite(waits) & (waits == soonest[unit]), outcomes.copy()
        outcomes[unit[winners]] = np.column_stack(
            [(self._start[unit] + waits)[winners], self._row_target[winners]]
        )
        return outcomes

    def register(self, point: Any) -> None:
        """Add the variable "events" to the current model."""
        spells, likelihood = self._spells, self._likelihood
        define_events(
            LinearMap()(point, *likelihood.design.packed.shared()),
            PointwisePiecewiseExponential(),
            np.column_stack([spells.stop, spells.target])[self._order],
            {"spell": spells.row_labels()[self._order], "outcome": ["stop", "to"]},
            likelihood.rows.packed,
            self._packed_for,
            self.draw,
            len(likelihood.rows),
        )
