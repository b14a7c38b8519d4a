"""The Gaussian step from one day's points to the next day's, and its reverse.

Point i reaches the points within `reach` of the one nearest its target. The first gets
``weights[i]``, and each next one a further ``factors[i]``, which itself shrinks by `curve`.
Neighbours whose nearest points are neighbours too, as most are, share a vector. Every array
needs a vector's room after its last entry.
"""

import numpy as np

from hazardzoo.arrays import Floats
from hazardzoo.ops.kernel import leaf
from hazardzoo.ops.lanes import LANES, first_lanes, load, slid, spread, store, zero_lanes

_COUNTING = np.arange(float(LANES))


@leaf
def _neighbours(target: Floats, first: int, count: int) -> tuple[int, int]:
    """Return the point nearest to target `first`, and how many targets follow on from it."""
    nearest, run, longest = int(load(target, first, 0.0) + 0.5), 1, min(LANES, count - first)
    while run < longest and int(load(target, first + run, 0.0) + 0.5) == nearest + run:
        run += 1
    return nearest, run


@leaf
def advance(
    filtered: Floats, target: Floats, weights: Floats, factors: Floats,
    count: int, reach: int, curve: float, predicted: Floats,
) -> None:  # fmt: skip
    """Add the moved probabilities of `count` points to `predicted`."""
    zero, i = zero_lanes(), np.int64(0)
    while i < count:
        nearest, run = _neighbours(target, i, count)
        weight = first_lanes(load(filtered, i, zero) * load(weights, i, zero), run)
        factor = first_lanes(load(factors, i, zero), run)
        # The sums slide along in registers: overlapping vectors in memory would stall.
        behind = ahead = zero
        for j in range(1, 2 * reach + 2):
            ahead = ahead + weight
            behind, ahead = slid(behind, ahead), slid(ahead, zero)
            weight, factor = weight * factor, factor * spread(curve, zero)
            if j % LANES == 0 or j > 2 * reach:
                at = nearest - reach + j - LANES
                store(predicted, at, load(predicted, at, zero) + behind)
                behind = zero
        at = nearest + reach + 1
        store(predicted, at, load(predicted, at, zero) + ahead)
        i += run


@leaf
def retreat(
    by_predicted: Floats, target: Floats, weights: Floats, factors: Floats,
    count: int, reach: int, curve: float, moments: Floats,
) -> None:  # fmt: skip
    """Fill three rows with each step's sum of `by_predicted` times 1, its miss and its square."""
    zero, i, stride = zero_lanes(), np.int64(0), moments.shape[1]
    while i < count:
        nearest, run = _neighbours(target, i, count)
        weight, factor = load(weights, i, zero), load(factors, i, zero)
        start = spread(float(nearest - reach), zero) + load(_COUNTING, 0, zero)
        miss = start - load(target, i, zero)
        mass = moment = square = zero
        for j in range(nearest - reach, nearest + reach + 1):
            part = load(by_predicted, j, zero) * weight
            mass, moment, square = mass + part, moment + part * miss, square + part * miss * miss
            weight, factor = weight * factor, factor * spread(curve, zero)
            miss = miss + spread(1.0, zero)
        # The lanes after the run are wrong, and the next run overwrites them.
        store(moments, i, mass)
        store(moments, stride + i, moment)
        store(moments, 2 * stride + i, square)
        i += run
