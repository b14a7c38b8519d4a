"""How a Numba kernel becomes a PyTensor Op.

Every kernel takes its data as one `Packed` pair of arrays. A compiled graph therefore depends
on neither the data nor the formula, and is compiled once for all models of a family.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.basic import Alloc, get_underlying_scalar_constant_value
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from hazardzoo.adapters.inlining import Helper, borrowed_vector, define
from hazardzoo.adapters.kernels import Kernel
from hazardzoo.adapters.numba import WITHOUT_REFERENCE_COUNTS
from hazardzoo.adapters.pytensor import call_compiled, call_in_python
from hazardzoo.arrays import Floats, Ints

REALS = types.Array(types.float64, 1, "C", readonly=True)
MATRIX = types.Array(types.float64, 2, "C", readonly=True)
# Unsigned indices spare Numba's test for negative ones, which stops loops from vectorising.
INTS = types.Array(types.uint32, 1, "C", readonly=True)

# What a kernel may write to, and what it returns.
VECTOR, TABLE = types.float64[::1], types.float64[:, ::1]
INDEX, REAL, NOTHING = types.int64, types.float64, types.none
RANGE = types.UniTuple(INDEX, 2)

# Reordering sums is allowed; assuming that no NaN or infinity occurs is not.
SAFE_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}

# The cotangent of a term that enters a log density as it is.
ONE = pt.constant(np.ones(1))

_OPTIONS = {"fastmath": SAFE_FASTMATH, "error_model": "numpy", "nogil": True}


def kernel(*signature: Any, returns: Any = None) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a kernel. One signature keeps read-only inputs from compiling it again.

    Given the type that it `returns`, other kernels can call it. It is then compiled once for them
    all, and only if they reach it.
    """
    return lambda function: Kernel(function, signature, _OPTIONS, returns)


def helper(function: Callable[..., Any]) -> Helper:
    """Declare a small function, which is compiled into each kernel that calls it."""
    return Helper(function, _OPTIONS)


def leaf(function: Callable[..., Any]) -> Helper:
    """Declare a helper that makes no array and returns none."""
    return Helper(function, _OPTIONS | WITHOUT_REFERENCE_COUNTS)


def in_order(function: Callable[..., Any]) -> Helper:
    """Declare a helper whose arithmetic is done in its written order."""
    return Helper(function, _OPTIONS | {"fastmath": {"contract"}})


class Joined(NamedTuple):
    """Real arrays that make one field, without first being copied into one."""

    parts: list[Floats]


class Packed(NamedTuple):
    """Any number of integer and real arrays, in one array of each type."""

    ints: Ints
    reals: Floats

    @classmethod
    def of(cls, *fields: Any) -> "Packed":
        """Pack arrays; a kernel reads the i-th with `int_field` or `real_field`."""
        header: list[int] = []
        parts: tuple[list[Any], list[Any]] = ([], [np.empty(0)])
        ends = [2 * len(fields), 0]
        for field in fields:
            flats = [
                np.ravel(part) for part in (field.parts if isinstance(field, Joined) else [field])
            ]
            side, size = int(all(flat.dtype.kind == "f" for flat in flats)), sum(map(len, flats))
            header += [ends[side], ends[side] + size]
            ends[side] += size
            parts[side].extend(flats)
        ints = np.concatenate([header, *parts[0]], dtype=np.uint32, casting="unsafe")
        return cls(ints, np.concatenate(parts[1]))

    def shared(self) -> tuple[Any, Any]:
        """Wrap both arrays for a graph; as constants they would defeat the compile cache."""
        return pytensor.shared(self.ints, borrow=True), pytensor.shared(self.reals, borrow=True)


def int_field(ints: Ints, field: int | np.integer) -> Ints:
    return ints[ints[2 * field] : ints[2 * field + 1]]


def real_field(ints: Ints, reals: Floats, field: int | np.integer) -> Floats:
    return reals[ints[2 * field] : ints[2 * field + 1]]


def _generate_field(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Do as those two without a slice's checks, which are slow to compile.

    The result borrows its memory, so a kernel must copy a field before returning it.
    """
    header, source = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, -2)
    )
    field = arguments[-1]
    bounds = builder.gep(header, [builder.add(field, field)])
    first, last = (
        builder.zext(builder.load(builder.gep(bounds, [field.type(i)])), field.type) for i in (0, 1)
    )
    data, size = builder.gep(source, [first]), builder.sub(last, first)
    return borrowed_vector(context, builder, signature.return_type, data, size)


define(int_field, lambda *_: INTS(INTS, INDEX), _generate_field)
define(real_field, lambda *_: REALS(INTS, REALS, INDEX), _generate_field)


def scaled(cotangent: Any, gradient: Any) -> Any:
    """Multiply a gradient by the cotangent of its value, which is a vector of one entry."""
    return gradient if cotangent is ONE else cotangent[0] * gradient


def or_zeros(outputs: list[Any], cotangents: list[Any]) -> list[Any]:
    """Give each of the outputs its cotangent, or zeros if nothing depends on it."""
    pairs = zip(outputs, cotangents, strict=False)
    return [pt.zeros_like(output) if given is None else given for output, given in pairs]


class KernelOp(Op):
    """An Op whose inputs and outputs are the vectors of `kernel`."""

    __props__ = ()
    kernel: ClassVar[Kernel]
    n_outputs: ClassVar[int] = 1
    # Which output, if any, is a log density: a vector of one entry.
    density_output: ClassVar[int | None] = None

    def make_node(self, *inputs: Any) -> Any:
        tensors = [
            pt.as_tensor_variable(value).astype(str(expected.dtype))
            for value, expected in zip(inputs, self.kernel.signature, strict=True)
        ]
        if any(tensor.ndim != 1 for tensor in tensors):
            raise TypeError(f"Every input of {self} must be a vector.")
        return Apply(self, tensors, [pt.dvector() for _ in range(self.n_outputs)])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        results = self.kernel(*inputs)
        for cell, result in zip(outputs, results if self.n_outputs > 1 else [results], strict=True):
            cell[0] = result

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[position == 0] * self.n_outputs for position in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        given = [None if isinstance(c.type, DisconnectedType) else c for c in cotangents]
        first = self.pull_first(inputs, outputs, given)
        return [first, *(DisconnectedType()() for _ in inputs[1:])]

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        """Return the cotangent of the first input; the others are data."""
        raise NotImplementedError(f"{self} has no gradient; second derivatives are not provided.")


class TotalOp(KernelOp):
    """A log likelihood and its gradient in one pass, from ``(predictor, weights, ints, reals)``.

    Empty weights stand for ones. A third output, if there is one, is each unit's log likelihood.
    """

    n_outputs, density_output = 2, 0

    def total(self, predictor: Any, *data: Any) -> Any:
        return self(predictor, np.empty(0), *data)[0][0]

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        by_total, by_gradient, by_unit = [*cotangents, None][:3]
        if by_gradient is not None:
            return super().pull_first(inputs, outputs, cotangents)
        parts = [] if by_total is None else [scaled(by_total, outputs[1])]
        if by_unit is not None:
            parts.append(self(inputs[0], by_unit, *inputs[2:])[1])
        return sum(parts[1:], parts[0])


class PointwiseOp(KernelOp):
    """The log likelihood of each unit, from ``(predictor, ints, reals)``."""

    summed: ClassVar[TotalOp]

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        return self.summed(inputs[0], cotangents[0], *inputs[1:])[1]


@register_canonicalize
@node_rewriter([Sum])
def _fuse_summed_units(_graph: Any, node: Any) -> list[Any] | None:
    """Give a summed pointwise likelihood, as PyMC builds it, the one-pass Op."""
    [units] = node.inputs
    if (inner := units.owner) is None or node.outputs[0].ndim:
        return None
    if isinstance(inner.op, PointwiseOp):
        return [inner.op.summed.total(*inner.inputs)]
    return [inner.outputs[0][0]] if isinstance(inner.op, TotalOp) and units.index == 2 else None


def _common_value(vector: Any) -> Any:
    """Return the scalar that fills a computed vector, as in the gradient of a sum; or None."""
    if vector.owner is None:
        return None
    if isinstance(vector.owner.op, Alloc) and all(vector.owner.inputs[0].type.broadcastable):
        return vector.owner.inputs[0].squeeze()
    found = get_underlying_scalar_constant_value(vector, raise_not_constant=False)
    return found if isinstance(found, np.ndarray | np.generic) else None


@register_specialize  # Only then does a filled vector become an Alloc.
@register_canonicalize
@node_rewriter([TotalOp])
def _drop_common_weight(graph: Any, node: Any) -> dict[Any, Any] | None:
    """Let a gradient that was taken before the sum was fused share that one pass."""
    values, weights, *data = node.inputs
    if not graph.clients[node.outputs[1]] or (weight := _common_value(weights)) is None:
        return None
    return {node.outputs[1]: weight * node.op(values, np.empty(0), *data)[1]}


class PythonOp(Op):
    """A Python function from arrays to vectors, for rare work that no sampler's step needs."""

    def __init__(self, function: Callable[..., Any], dtypes: list[str]) -> None:
        self.function, self.dtypes = function, dtypes

    def make_node(self, *inputs: Any) -> Any:
        outputs = [pt.vector(dtype=dtype) for dtype in self.dtypes]
        return Apply(self, [pt.as_tensor(value) for value in inputs], outputs)

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        for cell, result in zip(outputs, self.function(*inputs), strict=True):
            cell[0] = result


call_in_python(PythonOp)
call_compiled(KernelOp, lambda op: op.kernel)
