"""A graph of kernels alone needs no compiler: its gradient is a straight run of kernel calls."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.graph.traversal import graph_inputs, io_toposort
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.linking import Call, Program
from hazardzoo.arrays import Floats
from hazardzoo.ops.kernel import ONE, REALS, KernelOp, kernel


@kernel(REALS, REALS)
def add(one: Floats, other: Floats) -> Floats:
    result = np.empty(one.size)
    for i in range(one.size):
        result[i] = one[i] + other[i]
    return result


class _Add(KernelOp):
    kernel = add


def _summands(scalar: Variable) -> list[Variable]:
    if scalar.owner is None or scalar.owner.op != pt.add:
        return [scalar]
    return [term for part in scalar.owner.inputs for term in _summands(part)]


def _is_of_kernels(vectors: Sequence[Variable]) -> bool:
    nodes = io_toposort([], vectors)
    return all(v.owner for v in vectors) and all(isinstance(n.op, KernelOp) for n in nodes)


def as_program(
    position: TensorVariable, log_density: TensorVariable, data: Sequence[TensorVariable]
) -> Program | None:
    """Differentiate a sum of kernels' log densities; return None for any other graph."""
    summands = _summands(log_density)
    terms = [summand.owner.inputs[0] if summand.owner else summand for summand in summands]
    if len(set(terms)) < len(terms) or not _is_of_kernels(terms):
        return None
    if any(term.index != term.owner.op.density_output for term in terms):
        return None
    if not equal_computations(summands, [term[0] for term in terms]):
        return None
    cotangents = dict.fromkeys(terms, ONE)
    for node in reversed(io_toposort([], terms)):
        given = [cotangents.get(output, DisconnectedType()()) for output in node.outputs]
        pulled = node.op.pullback(node.inputs, node.outputs, given)
        for vector, part in zip(node.inputs, pulled, strict=True):
            if not isinstance(part.type, DisconnectedType):
                earlier = cotangents.get(vector)
                cotangents[vector] = part if earlier is None else _Add()(earlier, part)
    if position not in cotangents or not _is_of_kernels([cotangents[position]]):
        return None
    outputs = [*terms, cotangents[position]]
    others = set(graph_inputs(outputs)) - {position, *data}
    if not all(isinstance(vector, Constant) for vector in others):
        return None
    constants = {vector: np.ascontiguousarray(vector.data) for vector in others}
    calls = [Call(node.op.kernel, node.inputs, node.outputs) for node in io_toposort([], outputs)]
    return Program(position, data, constants, calls, terms, cotangents[position])
