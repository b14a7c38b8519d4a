"""What a joint model is made of, and where each variable and part lies in its point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from hazardzoo.arrays import Floats
from hazardzoo.core.joint.anatomy import Anatomy
from hazardzoo.core.joint.priors import swappable
from hazardzoo.core.model import Model
from hazardzoo.core.specification import Specification, Structure
from hazardzoo.errors import HazardzooError, listing
from hazardzoo.priors.table import PriorTable

JOINT = "joint"
# The attribute by which a saved joint fit knows its model again.
MODEL_DIGEST = "hazardzoo_model"
NO_CODE = (
    "A saved fit holds no code, so it lacks the variables that you added and cannot be refitted. "
    "Build the model again; `model.as_fit(fit.idata)` then gives it these draws."
)


@dataclass
class JointStructure:
    """A point holds the rest's variables, each flattened, and then each part's point.

    Attributes
    ----------
    specification
        Its arguments have the `shapes` of the rest's variables, and the names of the parts'
        parameters that are `shared` with it.
    anatomy, saved_priors
        A fit that was loaded has only the second.
    observed
        The data of the user's own observed variables.
    """

    specification: Specification
    notes: list[str]
    parts: dict[str, Model[Any]]
    observed: dict[str, Floats]
    anatomy: Anatomy | None = None
    saved_priors: PriorTable | None = None

    def __post_init__(self) -> None:
        for name, shared in self.shared.items():
            self.parts[name].observations = self.parts[name].observations.sharing(shared)

    @classmethod
    def of(cls, anatomy: Anatomy) -> Self:
        members, shapes = anatomy.members, anatomy.shapes()
        parts = {n: m.part.kind.as_part(m.part.structure, m.priors) for n, m in members.items()}
        shared = {
            name: [n for n in members[name].places if members[name].part.variable(n) in read]
            for name, variables in anatomy.shared.items()
            for read in [{variable.name for variable in variables}]
        }
        arguments = {"shapes": shapes, "shared": shared}
        notes = [
            f"The data or the likelihood of {listing(n or 'the model' for n in anatomy.dissolved)} "
            "were changed, so PyMC's own graph was fitted, and there are no predictions for them."
        ] * bool(anatomy.dissolved)
        specification = Specification.of(JOINT, arguments, pd.DataFrame())
        return cls(specification, notes, parts, anatomy.observed_values(), anatomy)

    @property
    def live(self) -> Anatomy:
        if self.anatomy is None:
            raise HazardzooError(NO_CODE)
        return self.anatomy

    @property
    def shapes(self) -> dict[str, list[int]]:
        return self.specification.arguments["shapes"]

    @property
    def shared(self) -> dict[str, list[str]]:
        return self.specification.arguments["shared"]

    def default_priors(self) -> PriorTable:
        return swappable(self.live) if self.saved_priors is None else self.saved_priors

    def with_parts(self, structures: Mapping[str, Structure]) -> Self:
        """Give some parts other data."""
        changed = {
            name: self.parts[name].as_part(structure, self.parts[name].prior_table)
            for name, structure in structures.items()
        }
        return replace(self, parts=self.parts | changed)

    def sizes(self) -> list[int]:
        """Count the entries of each of the rest's variables, and then of each part's point."""
        return [*map(math.prod, self.shapes.values()), *(p.point_size for p in self.parts.values())]

    def first_places(self) -> dict[str, int]:
        """Say where each part's point begins."""
        firsts = np.cumsum([0, *self.sizes()])[len(self.shapes) :]
        return dict(zip(self.parts, firsts.tolist(), strict=False))

    def split(self, points: Floats) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Return the rest's variables and the parts' points, with any leading dimensions."""
        pieces = iter(np.split(points, np.cumsum(self.sizes())[:-1], axis=-1))
        leading = points.shape[:-1]
        rest = {name: next(pieces).reshape((*leading, *s)) for name, s in self.shapes.items()}
        return rest, {name: np.ascontiguousarray(next(pieces)) for name in self.parts}

    def values(self, points: Floats) -> dict[Variable, Floats]:
        """Give the inputs of `Anatomy.constrained` their values at some points."""
        (rest, parts), inputs = self.split(points), self.live.constrained.values
        known = {
            inputs[name]: array for name, array in (rest | self.observed).items() if name in inputs
        }
        return known | self.live.parts_values(parts)
