"""What PyMC, comparison and calibration need to know of a family's data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from tqdm import tqdm

from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.core.specification import Structure
from hazardzoo.errors import DataError, HazardzooError
from hazardzoo.ops.kernel import Packed, PythonOp
from hazardzoo.priors.table import PriorTable


class Curve(NamedTuple):
    """A summary of a data set, on a scale that users think in."""

    x: Floats | Ints
    y: Floats
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Units:
    """The units that are predicted, each a group of one or more of a family's own.

    Attributes
    ----------
    name, labels
        Such as "subject", and each one's label.
    of
        The unit of each of the family's own.
    """

    name: str
    labels: pd.Index
    of: Ints

    @classmethod
    def grouping(cls, name: str, labels: Any) -> "Units":
        """Number the distinct labels in an order that does not depend on the rows'."""
        index = pd.Index(labels, tupleize_cols=False)
        keys = index.to_numpy() if index.dtype.kind in "iufM" else np.array(list(map(str, index)))
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return cls(name, index[first].rename(name), codes)

    def __len__(self) -> int:
        return len(self.labels)


def packed_value(
    value: TensorVariable,
    observed: Floats,
    packed: Sequence[TensorVariable],
    pack: Callable[[Floats], Packed],
) -> Sequence[TensorVariable]:
    """Return the real outcomes, already `packed`; or pack others, as ``pm.observe`` may ask."""

    def checked(outcomes: Floats) -> Packed:
        if outcomes.shape != observed.shape:
            raise DataError(
                f"The outcomes have shape {outcomes.shape}, and the model's {observed.shape}. For "
                "other rows, build another model."
            )
        return pack(outcomes)

    if not isinstance(value, Constant):
        return PythonOp(checked, ["uint32", "float64"])(value)
    return packed if np.array_equal(value.data, observed) else checked(value.data).shared()


type View = Callable[[Any, PriorTable], Observations]


class Observations(ABC):
    """A model's data: its observed variable, units to hold out, and outcomes to simulate.

    A *point* is one vector of all the parameters, as the model's `to_points` gives it.

    Attributes
    ----------
    unit
        What a user would predict: "subject", "region", "sweep" or "day".
    is_sequence
        Whether a unit is predicted from the earlier ones alone.
    """

    unit: ClassVar[str]
    is_sequence: ClassVar[bool] = False

    def __init__(self, structure: Structure, priors: PriorTable) -> None:
        self.structure, self.priors = structure, priors

    @abstractmethod
    def register(self, point: TensorVariable) -> None:
        """Add the observed variable to the current PyMC model, given the point as a tensor."""

    @property
    def kind(self) -> type["Observations"]:
        """Only data of the same kind can be compared."""
        return type(self)

    @property
    def view(self) -> "View":
        """What makes these same units of the model when it is built again, as in a worker."""
        return type(self)

    def of_part(self, name: Hashable) -> Self:
        """Return the data of one part of a joint model; with None, all."""
        if name is not None:
            raise HazardzooError("`part` names a part of a joint model, and this is not one.")
        return self

    def sharing(self, names: Collection[str]) -> Self:
        """Return these data, knowing that the rest of a joint model depends on some effects."""
        return self

    @property
    def record(self) -> str:
        """What a row of `records` is."""
        return self.unit

    @abstractmethod
    def records(self) -> pd.DataFrame:
        """Return a row for each unit, by label, that differs wherever the data do."""

    def column(self, name: str) -> pd.Series | None:
        """Return each unit's value of a column of the data; None if the model lacks it."""
        return None

    def natural_grouping(self) -> str | None:
        """Name the column, if any, by which units belong together unless the user says not."""
        return None

    def divided(self, others: list["Observations"], folds: int | None) -> "Observations":
        """Return these data in finer units, if whole ones cannot be held out from every model."""
        return self

    @abstractmethod
    def pointwise(self, point: Floats) -> Floats:
        """Return the log likelihood of each own unit, with every parameter known."""

    def total_log_likelihood(self, points: Floats) -> Floats:
        return np.array([self.pointwise(point).sum() for point in points])

    def _unit_densities(
        self, points: Floats, units: Units, held_out: Bools | None
    ) -> Callable[[Floats], Floats]:
        """Return a function from one of the points to the log density of each unit."""
        return lambda point: np.bincount(units.of, self.pointwise(point), len(units))

    def log_likelihood(
        self, points: Floats, units: Units, held_out: Bools | None, bar: tqdm
    ) -> Floats:
        """Return points by units: the density of each, with its own random effects integrated out.

        Each is given all the others. With `held_out`, return only those units, each given the
        units that the points were fitted to.
        """
        densities, result = self._unit_densities(points, units, held_out), []
        for point in points:
            result.append(densities(point)[slice(None) if held_out is None else held_out])
            bar.update()
        return np.array(result)

    @abstractmethod
    def without(self, held_out: Bools) -> Structure:
        """Return the structure, with the same parameters, of the data less some own units."""

    @abstractmethod
    def simulate(self, point: Floats, rng: np.random.Generator) -> Any:
        """Draw new outcomes for the same design."""

    @abstractmethod
    def with_outcomes(self, outcomes: Any) -> Structure:
        """Return the structure, with the same parameters, of outcomes from `simulate`."""

    @abstractmethod
    def summaries(self, outcomes: Any) -> dict[str, Curve]:
        """Summarise simulated outcomes, or with None the real ones, by title."""
