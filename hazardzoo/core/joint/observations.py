"""A joint model's data: its parts' units, and the user's own observed variables."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from tqdm import tqdm

from hazardzoo.adapters.pymc import cloned
from hazardzoo.arrays import Bools, Floats
from hazardzoo.core.joint.anatomy import evaluated
from hazardzoo.core.joint.structure import JointStructure
from hazardzoo.core.observations import Curve, Observations, Units, View
from hazardzoo.errors import HazardzooError, listing
from hazardzoo.priors.table import PriorTable


@dataclass(frozen=True)
class _Outcomes:
    parts: dict[str, Any]
    rest: dict[str, Floats]


class JointObservations(Observations):
    """The units are those of the `scored` parts. All other data are taken as known."""

    structure: JointStructure

    def __init__(
        self,
        structure: JointStructure,
        priors: PriorTable,
        scored: Mapping[str, Observations] | None = None,
    ) -> None:
        super().__init__(structure, priors)
        self._every = {name: model.observations for name, model in structure.parts.items()}
        self.scored = dict(self._every if scored is None else scored)

    @property
    def view(self) -> View:
        return partial(_viewed, {name: own.view for name, own in self.scored.items()})

    def of_part(self, name: Hashable) -> Self:
        if name is None:
            return self
        if str(name) not in self._every:
            raise HazardzooError(
                f"There is no part {name!r}. The parts are {listing(self._every)}."
            )
        return type(self)(self.structure, self.priors, {str(name): self._every[str(name)]})

    @cached_property
    def _first(self) -> Observations:
        if not self.scored:
            raise HazardzooError(
                "This model has no part from a factory, so its units are not known. Use "
                "pm.compute_log_likelihood and az.loo."
            )
        first, *others = self.scored.values()
        if others and (first.is_sequence or any(o.kind is not first.kind for o in others)):
            raise HazardzooError(
                "These parts' data cannot be held out together. Choose one with `part`: "
                f"{listing(self.scored)}."
            )
        return first

    @property
    def kind(self) -> type[Observations]:
        return self._first.kind

    @property
    def unit(self) -> str:  # type: ignore[override]
        return self._first.unit

    @property
    def is_sequence(self) -> bool:  # type: ignore[override]
        return self._first.is_sequence

    @property
    def record(self) -> str:
        return self._first.record

    def register(self, point: TensorVariable) -> None:
        raise NotImplementedError

    @cached_property
    def _records(self) -> dict[str, pd.DataFrame]:
        assert self._first
        return {name: own.records() for name, own in self.scored.items()}

    def _joined(self, tables: Mapping[str, Any]) -> Any:
        """Stack the parts' rows. Labels that several parts use get their part's name."""
        joined = pd.concat(tables.values())
        if not joined.index.is_unique:
            joined.index = pd.Index([f"{n}::{i}" for n, t in tables.items() for i in t.index])
        return joined

    def records(self) -> pd.DataFrame:
        return self._joined(self._records).fillna(0)

    def column(self, name: str) -> pd.Series | None:
        if name == "part":
            return self._joined({n: pd.Series(n, t.index) for n, t in self._records.items()})
        columns = {part: own.column(name) for part, own in self.scored.items()}
        return None if any(c is None for c in columns.values()) else self._joined(columns)

    def natural_grouping(self) -> str | None:
        names = {own.natural_grouping() for own in self.scored.values()}
        return names.pop() if len(names) == 1 else None

    def divided(self, others: list[Observations], folds: int | None) -> Observations:
        every = [o for other in others for o in getattr(other, "scored", {"": other}).values()]
        scored = {name: own.divided(every, folds) for name, own in self.scored.items()}
        # Stretches of one part cannot be ranked beside whole sweeps of another.
        if len({own.kind for own in scored.values()}) > 1:
            scored = {name: own.divided(every, 2**31) for name, own in self.scored.items()}
        return type(self)(self.structure, self.priors, scored)

    def _by_part(self, values: Any) -> dict[str, Any]:
        ends = np.cumsum([len(table) for table in self._records.values()])
        return dict(zip(self.scored, np.split(values, ends[:-1]), strict=True))

    def pointwise(self, point: Floats) -> Floats:
        points = self.structure.split(point)[1]
        return np.concatenate([own.pointwise(points[n]) for n, own in self.scored.items()])

    def total_log_likelihood(self, points: Floats) -> Floats:
        parts = self.structure.split(points)[1]
        totals = [own.total_log_likelihood(parts[name]) for name, own in self._every.items()]
        rest = self.structure.live.constrained
        graphs = [rest.densities[variable.name] for variable in self.structure.live.observed]
        known = self.structure.values(points)
        terms = evaluated(graphs, known, len(points))
        return sum(
            [*totals, *(t.reshape(len(points), -1).sum(axis=1) for t in terms)],
            np.zeros(len(points)),
        )

    def log_likelihood(
        self, points: Floats, units: Units, held_out: Bools | None, bar: tqdm
    ) -> Floats:
        """A unit that spans parts has the product of its densities in each."""
        wanted = np.ones(len(units), bool) if held_out is None else held_out
        result, column = np.zeros((len(points), wanted.sum())), np.cumsum(wanted) - 1
        parts, done = self.structure.split(points)[1], 0
        for k, (name, of) in enumerate(self._by_part(units.of).items(), 1):
            present, codes = np.unique(of, return_inverse=True)
            if (scored := wanted[present]).any():
                own = Units(units.name, units.labels[present], codes)
                hidden = None if held_out is None else scored
                values = self.scored[name].log_likelihood(
                    parts[name], own, hidden, tqdm(disable=True)
                )
                result[:, column[present[scored]]] += values
            bar.update(len(points) * k // len(self.scored) - done)
            done = len(points) * k // len(self.scored)
        return result

    def without(self, held_out: Bools) -> JointStructure:
        masks = self._by_part(held_out)
        if whole := [name for name, mask in masks.items() if mask.all()]:
            raise HazardzooError(f"All the data of the part {whole[0]!r} would be held out.")
        left = {name: self.scored[name].without(mask) for name, mask in masks.items() if mask.any()}
        return self.structure.with_parts(left)

    def simulate(self, point: Floats, rng: np.random.Generator) -> _Outcomes:
        anatomy, points = self.structure.live, self.structure.split(point)[1]
        parts = {name: own.simulate(points[name], rng) for name, own in self._every.items()}
        if anatomy.dissolved:
            raise HazardzooError(f"Data cannot be simulated here. {self.structure.notes[0]}")
        if not anatomy.observed:
            return _Outcomes(parts, {})
        rest = self.structure.split(point)[0]
        known = {anatomy.rebuilt[v]: rest[v.name] for v in anatomy.free}
        known |= anatomy.parts_values(points)
        constants = {v: pt.as_tensor(array, dtype=v.dtype) for v, array in known.items()}
        variables = cloned([anatomy.rebuilt[v] for v in anatomy.observed], constants)
        drawn = pm.draw(variables, random_seed=rng, mode="FAST_COMPILE")
        return _Outcomes(parts, dict(zip(self.structure.observed, drawn, strict=True)))

    def with_outcomes(self, outcomes: _Outcomes) -> JointStructure:
        parts = {name: own.with_outcomes(outcomes.parts[name]) for name, own in self._every.items()}
        return replace(self.structure.with_parts(parts), observed=outcomes.rest)

    def summaries(self, outcomes: _Outcomes | None) -> dict[str, Curve]:
        return {
            f"{name}: {title}" if name else title: curve
            for name, own in self._every.items()
            for title, curve in own.summaries(outcomes and outcomes.parts[name]).items()
        }


def _viewed(
    views: Mapping[str, View], structure: JointStructure, priors: PriorTable
) -> JointObservations:
    scored = {}
    for name, view in views.items():
        part = structure.parts[name]
        scored[name] = view(part.structure, part.prior_table).sharing(
            structure.shared.get(name, ())
        )
    return JointObservations(structure, priors, scored)
