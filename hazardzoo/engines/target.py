"""A log density and its gradient as a C function, which NUTS and ADVI both call."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.kernels import raise_any_failure
from hazardzoo.adapters.linking import link
from hazardzoo.adapters.pytensor import compile_log_density
from hazardzoo.adapters.side_by_side import compile_together
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.programs import as_program
from hazardzoo.progress import announcing


@dataclass
class LogDensity:
    """A compiled log density bound to its data."""

    function: Any
    data: Sequence[Ints | Floats]

    @cached_property
    def table(self) -> Ints:
        """The address and length of each array of `data`."""
        return np.array([(array.ctypes.data, array.size) for array in self.data], dtype=np.uint64)

    def evaluate(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the log density and gradient of each row; minus infinity where they fail."""
        positions = np.ascontiguousarray(positions)
        values, gradients = np.empty(len(positions)), np.zeros(positions.shape)
        call = _C_FUNCTION(self.function.address)
        table, stride = self.table.ctypes.data, positions.shape[1] * 8
        x, gradient, value = (array.ctypes.data for array in (positions, gradients, values))
        for i in range(len(positions)):
            if call(
                positions.shape[1], x + i * stride, gradient + i * stride, value + i * 8, table
            ):
                raise_any_failure()
                values[i], gradients[i] = -np.inf, 0.0
        return values, gradients


@dataclass
class Target(LogDensity):
    """A log posterior, ready for NUTS or ADVI.

    Attributes
    ----------
    centre
        Where to start; the posterior is within a few units of it.
    to_dataset
        Turns positions, as chains by draws by size, into the model's variables.
    n_hyper
        How many of the first coordinates are hyperparameters, on which all others may depend.
    is_whitened
        Whether NUTS should take the coordinates as uncorrelated, and not learn how they are.
    n_derived
        How many more numbers than a position a draw holds, where that can be many.
    """

    centre: Floats
    to_dataset: Callable[[Floats], xr.Dataset]
    n_hyper: int = 0
    is_whitened: bool = True
    n_derived: int = 0

    @property
    def stored_size(self) -> int:
        return len(self.centre) + self.n_derived


@dataclass(kw_only=True)
class PartTarget(Target):
    """A family's target, which can also be one term of a joint model's.

    Its first coordinates are what the enclosing model gives, as ``(value - origin) / unit``.

    Attributes
    ----------
    graph
        Builds the log density and the point from ``(position, *data)``.
    to_points
        Turns positions into points; both have any leading dimensions.
    """

    graph: Callable[..., tuple[TensorVariable, TensorVariable]]
    to_points: Callable[[Floats], Floats]
    origin: Floats
    unit: Floats


_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


_COMPILED: dict[Any, Any] = {}


def compiled_once(
    owner: Any, variant: str, build: Callable[..., Any], data: Sequence[Any], progressbar: bool
) -> Any:
    """Compile ``build(position, *data)`` once for each owner, variant and layout of data."""
    key = (owner, variant, *(array.dtype for array in data))
    if key not in _COMPILED:
        position, inputs = pt.dvector("position"), [pt.vector(dtype=a.dtype.name) for a in data]
        graph = build(position, *inputs)
        with announcing(progressbar):
            if program := as_program(position, graph, inputs):
                compile_together(call.kernel for call in program.calls)
                _COMPILED[key] = link(program)
            else:
                _COMPILED[key] = compile_log_density(position, graph, inputs, variant)
    return _COMPILED[key]
