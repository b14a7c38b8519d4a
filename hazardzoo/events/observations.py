"""Event histories as an observed variable, as subjects to hold out, and as outcomes to simulate."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hazardzoo.additive.observations import AdditiveObservations
from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.core.observations import packed_value
from hazardzoo.core.specification import Structure
from hazardzoo.errors import DataError, listing
from hazardzoo.events.spells import Spells
from hazardzoo.events.structure import EventStructure
from hazardzoo.ops.kernel import Packed, PointwiseOp, PythonOp


class SubjectObservations(AdditiveObservations):
    """The subject is the unit, however many rows it has.

    Outcomes are each spell's end and how it ended, in the order of the user's rows.
    """

    unit = "subject"
    structure: EventStructure
    # The observed variable's columns, and the Op that gives each row's log likelihood.
    outcome_names: ClassVar[tuple[str, str]]
    pointwise_op: ClassVar[PointwiseOp]

    @property
    def spells(self) -> Spells:
        return self.structure.spells

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.spells.position)

    @abstractmethod
    def _observed(self) -> tuple[Floats, Packed]:
        """Return the real outcomes, as a table and as the kernel takes them."""

    @abstractmethod
    def _packed_for(self, outcomes: Floats) -> Packed: ...

    @property
    def _n_uniforms(self) -> int:
        return len(self.spells)

    @abstractmethod
    def _draw(self, predictor: Floats, uniforms: Floats) -> Floats: ...

    @abstractmethod
    def _spells_with(self, outcomes: Floats) -> Spells: ...

    @abstractmethod
    def _of(self, spells: Spells) -> Structure:
        """Return the structure, with the same parameters, of other spells."""

    def register(self, point: TensorVariable) -> None:
        """Add the variable "events" to the current model."""
        observed, packed = self._observed()

        def random(predictor: TensorVariable, *_: TensorVariable) -> TensorVariable:
            flat = PythonOp(lambda *inputs: [self._draw(*inputs).ravel()], ["float64"])
            return flat(predictor, pm.Uniform.dist(size=self._n_uniforms)).reshape(observed.shape)

        def log_density(
            value: TensorVariable, predictor: TensorVariable, *own: TensorVariable
        ) -> TensorVariable:
            outcomes = packed_value(value, observed, own, self._packed_for)
            return self.pointwise_op(predictor, *outcomes)

        rows = self.spells.row_labels()[self._order].tolist()
        pm.modelcontext(None).add_coords({"spell": rows, "outcome": self.outcome_names})
        pm.CustomDist(
            "events",
            self.predictor_of(point),
            *packed.shared(),
            dist=random,
            logp=log_density,
            support_point=lambda *_: pt.as_tensor(observed),
            signature="(p),(i),(r)->(n,k)",
            observed=observed,
            dims=("spell", "outcome"),
            class_name="EventHistory",
        )

    def simulate(self, point: Floats, rng: np.random.Generator) -> Floats:
        return self._draw(self.structure.likelihood.predictor(point), rng.random(self._n_uniforms))

    def without(self, held_out: Bools) -> Structure:
        return self._of(self.spells.take(~held_out[self.subject]))

    def with_outcomes(self, outcomes: Floats) -> Structure:
        return self._of(self._spells_with(outcomes))

    @cached_property
    def _subjects(self) -> tuple[pd.Index, Ints]:
        present, subject = np.unique(self.spells.subject, return_inverse=True)
        return pd.Index(self.spells.subjects, tupleize_cols=False)[present], subject

    @property
    def subject(self) -> Ints:
        """Each spell's subject, among those that have spells."""
        return self._subjects[1]

    def histories(self, start: Floats, stop: Floats) -> pd.DataFrame:
        """Sum up each subject in a way that splitting its rows does not change."""
        spells = self.spells
        sums = {"time at risk": stop - start, "times at risk": stop**2 - start**2}
        for k, (source, target) in enumerate(np.argwhere(spells.counts())):
            happens = (spells.source == source) & (spells.target == target)
            name = f"{spells.states[source]} -> {spells.states[target]}"
            name = "event" if k == 0 and np.count_nonzero(spells.counts()) == 1 else name
            sums |= {f"{name} count": happens * 1.0, f"{name} time": happens * stop}
        return pd.DataFrame(sums).groupby(self.subject).sum().set_axis(self._subjects[0])

    def column(self, name: str) -> pd.Series | None:
        if name not in self.spells.frame:
            return None
        grouped = self.spells.frame[name].groupby(self.subject)
        if (mixed := grouped.nunique().to_numpy() > 1).any():
            raise DataError(
                f"Column {name!r} changes within subject(s) {listing(self._subjects[0][mixed])}. "
                "`by` must put each subject in one group."
            )
        return grouped.first().set_axis(self._subjects[0])
