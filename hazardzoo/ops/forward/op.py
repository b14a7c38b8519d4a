"""The forward algorithm as PyTensor Ops."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorLike, TensorVariable

from hazardzoo.arrays import Ints
from hazardzoo.errors import DataError
from hazardzoo.ops.forward import channel, few, passes
from hazardzoo.ops.forward.layout import Chain, is_small, pack, shape_in
from hazardzoo.ops.kernel import KernelOp, TotalOp


class Forward(TotalOp):
    """The total log likelihood, its gradient, and each sweep's log likelihood, in one pass.

    A sweep adds ``log(p B[0] A B[1] ... A B[T - 1] 1)``, where ``B[t]`` is the diagonal matrix of
    the states' densities at sample t, or the identity where that sample is missing. The second
    input is empty, or weights the sweeps in the gradient.
    """

    kernel = passes.value_and_gradient
    n_outputs = 3


class SmallForward(Forward):
    """`Forward`, for a small chain."""

    kernel = few.value_and_gradient


def forward_for(ints: Ints) -> Forward:
    """Return the Op that suits a layout, so that only its kernel is compiled."""
    return SmallForward() if is_small(shape_in(ints)) else Forward()


class PullChainParameters(KernelOp):
    """The derivatives by a channel model's values, given those by its chain's parameters."""

    kernel = channel.parameters_or_pullback


class ChainParameters(KernelOp):
    """The parameters of `Forward`, from a channel's values, an empty vector and its mechanism."""

    kernel = channel.parameters_or_pullback

    def pull_first(
        self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]
    ) -> TensorVariable:
        return PullChainParameters()(inputs[0], cotangents[0], *inputs[2:])


@cache
def channel_log_likelihood(forward: Forward) -> Callable[..., TensorVariable]:
    """Return what builds the log likelihood of values, on packed sweeps and a packed mechanism."""

    def graph(values: TensorVariable, *data: TensorVariable) -> TensorVariable:
        return forward.total(ChainParameters()(values, np.empty(0), *data[2:]), *data[:2])

    return graph


def _length(tensor: TensorVariable, remedy: str) -> int:
    if tensor.type.shape[0] is not None:
        return int(tensor.type.shape[0])
    try:
        return int(tensor.shape[0].eval(mode="FAST_COMPILE"))
    except MissingInputError:
        raise DataError(f"The shape of {tensor} is not known yet. Give `{remedy}`.") from None


def _shaped(name: str, value: TensorLike, shape: tuple[int, ...]) -> TensorVariable:
    tensor = pt.as_tensor(value)
    if tensor.ndim != len(shape) or any(
        size not in (None, wanted) for size, wanted in zip(tensor.type.shape, shape, strict=True)
    ):
        raise DataError(f"`{name}` must have shape {shape}, not {tensor.type.shape}.")
    return pt.specify_shape(tensor, shape)


def hmm_log_likelihood(
    initial: TensorLike,
    transition: TensorLike,
    log_emission: TensorLike | None = None,
    *,
    observed: ArrayLike | None = None,
    mean: TensorLike | None = None,
    sd: TensorLike | None = None,
    classes: Sequence[int] | None = None,
    lengths: Sequence[int] | None = None,
    missing: ArrayLike | None = None,
) -> TensorVariable:
    """Build the log likelihood of each sweep of a hidden Markov model.

    Give either `log_emission`, for any emission law, or `observed`, `mean` and `sd`, for Gaussian
    emissions that are computed as they are needed, which is faster and takes bounded memory.
    Summing the result selects the one-pass value and gradient.

    Parameters
    ----------
    initial : tensor of shape (states,)
        The probabilities at each sweep's first sample.
    transition : tensor of shape (states, states)
        From the row's state to the column's. It may hold zeros.
    log_emission : tensor of shape (samples, classes), optional
    observed : array of shape (samples,), optional
        NaN marks a missing sample.
    mean, sd : tensors of shape (classes,), optional
        `sd` may be a scalar.
    classes : sequence of int, optional
        Each state's emission class, counted from 0. By default each state has its own.
    lengths : sequence of int, optional
        The samples in each of the sweeps, which lie end to end. The default is one sweep.
    missing : boolean array of shape (samples,), optional
        Samples at which the chain advances with no emission.

    Returns
    -------
    tensor of shape (sweeps,)

    Examples
    --------
    >>> import numpy as np
    >>> from hazardzoo.ops import hmm_log_likelihood
    >>> sweeps = hmm_log_likelihood(
    ...     [1.0, 0.0], [[0.5, 0.5], [0.0, 1.0]], np.log([[0.2, 0.9], [0.4, 0.8]])
    ... )
    >>> np.exp(sweeps.eval(mode="FAST_COMPILE")).round(6)  # 0.2 * (0.5 * 0.4 + 0.5 * 0.8)
    array([0.12])
    """
    table = log_emission is not None
    if [part is None for part in (observed, mean, sd)] != [table] * 3:
        raise DataError("Give either `log_emission`, or all of `observed`, `mean` and `sd`.")
    given = range(_length(pt.as_tensor(initial), "classes")) if classes is None else classes
    kinds = np.asarray(given)
    if kinds.ndim != 1 or kinds.dtype.kind not in "iu" or kinds.min() < 0:
        raise DataError("`classes` must give each state a whole number, counted from 0.")
    n, count = len(kinds), int(kinds.max()) + 1
    if table:
        size = _length(pt.as_tensor(log_emission), "lengths") if lengths is None else sum(lengths)
        samples = np.zeros(int(size))
        emission = _shaped("log_emission", log_emission, (len(samples), count))
    else:
        samples = np.array(np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan))
        if samples.ndim != 1 or np.isinf(samples).any():
            raise DataError("`observed` must be a vector of finite numbers, or NaN for missing.")
        spread = pt.as_tensor(sd).astype("float64")
        precision = 1 / _shaped("sd", spread if spread.ndim else spread * np.ones(count), (count,))
        emission = pt.stack([precision, precision * _shaped("mean", mean, (count,))], axis=1)
    sizes = np.asarray([len(samples)] if lengths is None else lengths)
    if sizes.dtype.kind not in "iu" or sizes.min() < 1 or sizes.sum() != len(samples):
        raise DataError(f"`lengths` must be positive whole numbers that add up to {len(samples)}.")
    if missing is not None:
        mask = np.asarray(missing)
        if mask.dtype != bool or mask.shape != samples.shape:
            raise DataError("`missing` needs True or False for each sample.")
        samples[mask] = np.nan
    sweeps = np.split(samples, np.cumsum(sizes)[:-1])
    packed = pack(Chain.of(kinds.astype(int)), sweeps, table=table)
    parts = [_shaped("initial", initial, (n,)), _shaped("transition", transition, (n, n)), emission]
    parameters = pt.concatenate([part.ravel() for part in parts])
    return forward_for(packed.ints)(parameters, np.empty(0), *packed.shared())[2]
