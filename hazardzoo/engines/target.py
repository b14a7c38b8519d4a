"""A log density and its gradient as a C function, which NUTS and ADVI both call."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from hazardzoo.adapters.arviz import labelled_draws
from hazardzoo.adapters.kernels import raise_any_failure
from hazardzoo.adapters.linking import link
from hazardzoo.adapters.pytensor import compile_log_density
from hazardzoo.adapters.side_by_side import compile_together
from hazardzoo.arrays import Floats, Ints
from hazardzoo.errors import HazardzooError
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
    """

    centre: Floats
    to_dataset: Callable[[Floats], xr.Dataset]
    n_hyper: int = 0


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


def graph_target(model: pm.Model, progressbar: bool) -> Target:
    """Compile a model's own PyMC graph, whatever has been added to it."""
    if model.discrete_value_vars:
        raise HazardzooError(
            "hz.fit needs continuous variables. Use pm.sample for a model with discrete ones."
        )
    start = model.initial_point(random_seed=0)
    values = [start[variable.name] for variable in model.value_vars]
    ends = np.cumsum([0, *(value.size for value in values)]).tolist()
    position = pt.dvector("position")
    spans = zip(model.value_vars, values, ends, ends[1:], strict=False)
    replacements = {v: position[first:last].reshape(at.shape) for v, at, first, last in spans}
    log_density = clone_replace(model.logp(), replacements)
    shared = [
        v for v in ancestors([log_density]) if isinstance(v, SharedVariable) and hasattr(v, "dtype")
    ]
    inputs = [pt.vector(dtype=variable.dtype) for variable in shared]
    arrays = [variable.get_value() for variable in shared]
    unshared = {
        v: flat.reshape(a.shape) if a.ndim != 1 else flat
        for v, flat, a in zip(shared, inputs, arrays, strict=True)
    }
    with announcing(progressbar):
        function = compile_log_density(position, clone_replace(log_density, unshared), inputs)
        reported = model.unobserved_RVs
        outputs = clone_replace(model.replace_rvs_by_values(reported), replacements)
        report = pm.pytensorf.compile([position], outputs, on_unused_input="ignore")

    def expand(positions: Floats) -> xr.Dataset:
        draws = zip(*(report(x) for x in positions.reshape(-1, positions.shape[-1])), strict=True)
        arrays = {
            v.name: np.reshape(d, (*positions.shape[:2], *np.shape(d[0])))
            for v, d in zip(reported, draws, strict=True)
        }
        return labelled_draws(model, arrays)

    centre = np.concatenate([value.ravel() for value in values])
    return Target(function, [np.ravel(array) for array in arrays], centre, expand)
