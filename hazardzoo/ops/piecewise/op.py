"""The piecewise-exponential likelihood as PyTensor Ops."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from hazardzoo.errors import DataError
from hazardzoo.ops.kernel import PointwiseOp, TotalOp
from hazardzoo.ops.piecewise import likelihood
from hazardzoo.ops.piecewise.layout import Curves, RiskRows


class PiecewiseExponential(TotalOp):
    """The weighted log likelihood and its gradient, in one pass.

    Row r has log hazard ``a[r] + sum_j z[r, j] g_j(t)`` with each ``g_j`` a step function, and
    adds ``event[r] * log hazard(stop[r]) - integral of hazard over (start[r], stop[r]]``.
    """

    kernel = likelihood.value_and_gradient


class PointwisePiecewiseExponential(PointwiseOp):
    """The log likelihood of each unit."""

    kernel = likelihood.pointwise
    summed = PiecewiseExponential()


def piecewise_exponential(
    row_effect: Any,
    curves: Any,
    *,
    cuts: ArrayLike,
    stop: ArrayLike,
    event: ArrayLike,
    start: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
) -> Any:
    """Build the log likelihood of each spell under a piecewise-constant hazard.

    Spell r has log hazard ``row_effect[r] + weights[r] @ curves[:, k]`` in the cell
    ``(cuts[k], cuts[k + 1]]``. Summing the result selects the one-pass value and gradient.

    Parameters
    ----------
    row_effect : tensor of shape (spells,)
        The part of the log hazard that does not change within a spell.
    curves : tensor of shape (cells,) or (curves, cells)
        The log baseline and any time-varying coefficients.
    cuts : array of shape (cells + 1,)
        The increasing ends of the cells. The outer cells extend for ever.
    stop, event, start : arrays of shape (spells,)
        Each spell's interval ``(start, stop]``, and whether it ended in an event.
    weights : array of shape (spells, curves), optional
        What multiplies each curve. The default is one curve, with weight 1.

    Returns
    -------
    tensor of shape (spells,)

    Examples
    --------
    >>> import numpy as np
    >>> from hazardzoo.ops import piecewise_exponential
    >>> spells = piecewise_exponential(
    ...     np.zeros(2), np.log([1.0, 2.0]), cuts=[0, 1, 2], stop=[0.5, 1.5], event=[1, 0]
    ... )
    >>> spells.eval(mode="FAST_COMPILE").round(6)
    array([-0.5, -2. ])
    """
    grid, stops = np.asarray(cuts, dtype=float), np.asarray(stop, dtype=float)
    starts = np.broadcast_to(np.asarray(start, dtype=float), stops.shape)
    events = np.broadcast_to(event, stops.shape)
    taken = np.ones((len(stops), 1)) if weights is None else np.asarray(weights, dtype=float)
    if grid.ndim != 1 or len(grid) < 2 or not (np.diff(grid) > 0).all():
        raise DataError("`cuts` must be two or more increasing times.")
    if not (np.isfinite(stops - starts) & (stops >= starts)).all():
        raise DataError("Every `stop` must be finite, and not before its `start`.")
    if not np.isin(events, (0, 1)).all():
        raise DataError("`event` must be 0/1 or boolean.")
    if taken.ndim != 2 or len(taken) != len(stops):
        raise DataError("`weights` needs a row for each spell and a column for each curve.")
    which = np.broadcast_to(np.arange(taken.shape[1]), taken.shape)
    main = Curves(grid, taken.shape[1], which, taken)
    rows = RiskRows(starts, stops, events == 1, main, None, np.arange(len(stops)), len(stops))
    predictor = pt.concatenate([pt.as_tensor(row_effect), pt.as_tensor(curves).ravel()])
    return PointwisePiecewiseExponential()(predictor, *rows.packed.shared())
