"""The data of a model with terms, as units whose own random effects can be integrated out."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from copy import copy
from functools import partial
from typing import Self

from pytensor.tensor import TensorVariable

from hazardzoo.additive.integration import UnitIntegral, unit_coefficients
from hazardzoo.additive.structure import AdditiveStructure
from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.core.observations import Observations, Units
from hazardzoo.core.specification import Structure
from hazardzoo.errors import HazardzooError
from hazardzoo.ops.linear import LinearMap

_MOST_UNIT_EFFECTS = 64


class AdditiveObservations(Observations):
    """A family gives the log likelihood of its own units, and the rows that hold them."""

    structure: AdditiveStructure
    shared: Collection[str] = ()

    def sharing(self, names: Collection[str]) -> Self:
        other = copy(self)
        other.shared = names
        return other

    def predictor_of(self, point: TensorVariable) -> TensorVariable:
        return LinearMap()(point, *self.structure.likelihood.design.packed.shared())

    @abstractmethod
    def design_rows(self) -> tuple[Ints, Ints]:
        """Pair the design's rows with the own units whose data they hold."""

    def changed(self, **fields: object) -> Structure:
        structure = copy(self.structure)
        vars(structure).update(fields)
        return structure

    def _unit_densities(
        self, points: Floats, units: Units, held_out: Bools | None
    ) -> Callable[[Floats], Floats]:
        by_unit = super()._unit_densities(points, units, held_out)
        rows, own = self.design_rows()
        # Effects that the rest of a joint model shares have more than their prior to inform them.
        shared = {*self.priors.given_blocks, *self.shared}
        blocks = [b for b in self.structure.predictor.parameters.blocks if b.name not in shared]
        design = self.structure.likelihood.design
        table = unit_coefficients(design, blocks, rows, units.of[own], len(units))
        too_many = table.shape[1] > _MOST_UNIT_EFFECTS
        if too_many and held_out is None:
            raise HazardzooError(
                f"A {units.name} has {table.shape[1]:,} random effects of its own, and at most "
                f"{_MOST_UNIT_EFFECTS} can be integrated out. To refit without them, give "
                "hz.compare `folds`."
            )
        # Fitted without a unit's data, its effects are draws from their prior, and can stay.
        if too_many or not table.size:
            return by_unit
        return partial(UnitIntegral(self.structure, table, points.mean(axis=0)), by_unit=by_unit)
