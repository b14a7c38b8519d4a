"""How a family's variables are known again inside any PyMC model.

Each carries its `Part` in its tag. PyMC copies tags with variables, so they survive `pm.do`,
`pm.observe` and pickling. A variable that has lost its tag is treated as the user's own, which
is slower but still right.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from hazardzoo.arrays import Floats
from hazardzoo.core.specification import Specification, Structure
from hazardzoo.priors.table import PriorTable, variable_name

# The keys of `priors` whose values are tensors of the enclosing model, or its other parts.
type Links = dict[str, Any]
type Rebuild = Callable[[Specification], Any]


class Sharing(NamedTuple):
    """A part's structure, on the bases of any curves that it shares, and its `Links` by kind.

    Attributes
    ----------
    unused
        The hyperparameters that only the given blocks had.
    """

    structure: Structure
    scalars: Links
    blocks: dict[str, TensorVariable]
    unused: list[str]


@dataclass(frozen=True, eq=False)
class Part:
    """What a factory built. A model that stands alone is a part with no name.

    Attributes
    ----------
    kind
        The family's Model class.
    terms, data
        The names of the variables that make its likelihood; and its data, by variable.
    """

    name: str
    kind: Any
    structure: Structure
    priors: PriorTable
    terms: tuple[str, ...]
    data: dict[str, Floats | None]
    made: int = field(default_factory=time.monotonic_ns)

    def variable(self, parameter: str) -> str:
        return prefix_of(self.name) + variable_name(parameter)


def prefix_of(name: str) -> str:
    """Return what begins the names of a part's variables."""
    return "".join(f"{variable_name(level)}::" for level in name.split("::")) if name else ""


def mark(variables: Iterable[Variable], part: Part) -> None:
    for variable in variables:
        variable.tag.part = part, variable.name


def part_of(variable: Variable | None) -> Part | None:
    part, name = getattr(getattr(variable, "tag", None), "part", (None, None))
    # A distribution that is made from a variable inherits its tag, but not its name.
    return part if variable is not None and variable.name == name else None


def parts_in(model: pm.Model) -> list[Part]:
    """List a model's parts in the order in which they were made, which PyMC's copies lose."""
    found = dict.fromkeys(filter(None, map(part_of, model.named_vars.values())))
    return sorted(found, key=lambda part: part.made)


def data_of(model: pm.Model, variable: Variable) -> Floats | None:
    """Return the numbers of an observed variable or of a `pm.Data`; None if they are computed."""
    value = model.rvs_to_values.get(variable, variable)
    if isinstance(value, SharedVariable):
        return np.array(value.get_value())
    return value.data if isinstance(value, Constant) else None


def shapes_of(variables: Sequence[Variable]) -> list[tuple[int, ...]]:
    """Find the shapes of random tensors, without drawing them where PyTensor can tell."""
    if all(None not in variable.type.shape for variable in variables):
        return [variable.type.shape for variable in variables]
    mode = Mode("py", "fast_compile").including("ShapeOpt")
    found = pytensor.function([], [variable.shape for variable in variables], mode=mode)()
    return [tuple(shape.tolist()) for shape in found]
