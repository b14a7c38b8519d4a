"""The observed variable: for each spell, when it stopped and which state it entered."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from hazardzoo.arrays import Floats, Ints
from hazardzoo.data.spells import NO_TRANSITION
from hazardzoo.families.multistate.structure import HistoryStructure
from hazardzoo.ops.kernel import PythonOp
from hazardzoo.ops.linear import LinearMap
from hazardzoo.ops.piecewise.layout import RiskRows
from hazardzoo.ops.piecewise.op import PointwisePiecewiseExponential, TimeToEvent


class Outcomes:
    """Spells by (stop, state entered or -1), in the order of the user's rows."""

    def __init__(self, structure: HistoryStructure) -> None:
        spells, likelihood = structure.spells, structure.likelihood
        self._rows, self._spells = likelihood.rows, spells.take(np.argsort(spells.position))
        self._row_target = np.repeat(
            [t for _, t in structure.transitions], np.diff(likelihood.design.bounds)
        )
        self._design = likelihood.design.packed
        self.observed = np.column_stack([self._spells.stop, self._spells.target]).astype(float)

    def rows_for(self, outcomes: Floats) -> RiskRows:
        """Give the rows at risk other stops and events."""
        stop, target = outcomes[self._rows.unit].T
        length = stop - self._spells.start[self._rows.unit]
        return replace(self._rows, stop=self._rows.start + length, event=target == self._row_target)

    def _rows_of_spells(self) -> Ints:
        """Tabulate each spell's rows, padded with the number of rows."""
        unit = self._rows.unit
        order, counts = (
            np.argsort(unit, kind="stable"),
            np.bincount(unit, minlength=len(self._spells)),
        )
        table = np.full((len(counts), counts.max()), len(unit))
        table[unit[order], np.arange(len(unit)) - np.repeat(np.cumsum(counts) - counts, counts)] = (
            order
        )
        return table

    def register(self, point: Any) -> Any:
        """Add the variable "events" to the current model."""
        horizons = self._spells.horizons()
        open_ended = self.rows_for(
            np.column_stack([horizons, np.full(len(horizons), NO_TRANSITION)])
        )
        table, start, observed = self._rows_of_spells(), self._spells.start, self.observed
        targets, n_rows = np.append(self._row_target, NO_TRANSITION), len(self._rows)
        relocate = PythonOp(lambda value: self.rows_for(value).packed, ["uint32", "float64"])

        def draw(predictor: Any, _ints: Any, _reals: Any, ints: Any, reals: Any, _size: Any) -> Any:
            waits = TimeToEvent()(predictor, pm.Exponential.dist(1, size=n_rows), ints, reals)
            waits = pt.concatenate([waits, [np.inf]])[table]
            wait, first = (
                waits.min(axis=1),
                pt.as_tensor(table)[np.arange(len(table)), waits.argmin(axis=1)],
            )
            stop = pt.where(pt.isinf(wait), horizons, start + wait)
            return pt.stack(
                [stop, pt.where(pt.isinf(wait), NO_TRANSITION, pt.as_tensor(targets)[first])],
                axis=1,
            )

        def log_density(value: Any, predictor: Any, ints: Any, reals: Any, *_: Any) -> Any:
            if not (isinstance(value, Constant) and np.array_equal(value.data, observed)):
                ints, reals = relocate(value)
            return PointwisePiecewiseExponential()(predictor, ints, reals)

        pm.modelcontext(None).add_coords(
            {"spell": self._spells.row_labels(), "outcome": ["stop", "to"]}
        )
        return pm.CustomDist(
            "events",
            LinearMap()(point, *self._design.shared()),
            *self._rows.packed.shared(),
            *open_ended.packed.shared(),
            dist=draw,
            logp=log_density,
            support_point=lambda *_: pt.as_tensor(observed),
            signature="(p),(i),(r),(j),(s)->(n,k)",
            observed=observed,
            dims=("spell", "outcome"),
        )
