"""The pair of Ops that a filter needs: one for the whole series, one for each day."""

from typing import Any, ClassVar

import numpy as np
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from hazardzoo.ops.kernel import KernelOp


class TotalOp(KernelOp):
    """From values, weights and data: the log likelihood, and the weighted sum's gradient."""

    n_outputs = 2

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        if cotangents[1] is not None:
            return super().pull_first(inputs, outputs, cotangents)
        return cotangents[0][0] * outputs[1]

    def log_likelihood(self, values: Any, *data: Any) -> Any:
        """Return the scalar log likelihood."""
        return self(values, np.empty(0), *data)[0][0]


class PointwiseOp(KernelOp):
    """From values and data: the terms whose sum `total` computes."""

    total: ClassVar[TotalOp]

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        return self.total(inputs[0], cotangents[0], *inputs[1:])[1]


@register_canonicalize
@node_rewriter([Sum])
def _fuse_summed_days(_graph: Any, node: Any) -> list[Any] | None:
    """Give a summed pointwise likelihood, as PyMC builds it, the one-pass Op."""
    inner = node.inputs[0].owner
    if inner is None or not isinstance(inner.op, PointwiseOp) or node.outputs[0].ndim:
        return None
    return [inner.op.total.log_likelihood(*inner.inputs)]


@register_canonicalize
@node_rewriter([TotalOp])
def _drop_unit_weights(_graph: Any, node: Any) -> list[Any] | None:
    """Let a gradient that was taken before the sum was fused share that one pass."""
    values, weights, *data = node.inputs
    if weights.owner is None:
        return None
    found = get_underlying_scalar_constant_value(weights, raise_not_constant=False)
    if isinstance(found, np.ndarray | np.generic) and found == 1:
        return node.op(values, np.empty(0), *data)
    return None
