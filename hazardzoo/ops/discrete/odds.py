"""The logit of one cause, with no exponential for each cell.

A cell's odds are its row's factor times its period's. Neighbouring rows with the same curves
share the periods' factors, which leaves one division for each cell and one logarithm for each row.
"""

import numpy as np
from numba import types

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.discrete import layout as at
from hazardzoo.ops.kernel import INTS, REALS, VECTOR, int_field, kernel, leaf, real_field
from hazardzoo.ops.lanes import (
    LANES,
    first_lanes,
    lane_product,
    lane_sum,
    load,
    spread,
    store,
    zero_lanes,
)
from hazardzoo.ops.vector_math import exp_in_place, log1p_in_place

# Within this, a period's factor can underflow only where the odds are negligible.
_LARGEST_OWN = 300.0


@leaf
def _survive(
    own: float, factors: Floats, first: int, last: int, weight: float, by_period: Floats
) -> tuple[float, float]:
    """Add a row's weighted hazards to `by_period`. Return their sum, and 1 over its survival."""
    total = zero = zero_lanes()
    product = one = spread(1.0, zero)
    for k in range(first, last, LANES):
        odds = first_lanes(spread(own, zero) * load(factors, k, zero), last - k)
        hazard = odds / (one + odds) * spread(weight, zero)
        store(by_period, k, load(by_period, k, zero) + hazard)
        total, product = total + hazard, product * (one + odds)
    return lane_sum(total), lane_product(product)


@kernel(REALS, REALS, VECTOR, VECTOR, INTS, REALS, returns=types.boolean)
def by_odds(
    predictor: Floats,
    row_weight: Floats,
    values: Floats,
    gradient: Floats,
    ints: Ints,
    reals: Floats,
) -> bool:
    """Fill each row's value and add to the gradient, unless `row_weight` is empty.

    Return False, leaving both spoilt, for damped terms and for odds that are out of range.
    """
    sizes, first = int_field(ints, at.SIZES), int_field(ints, at.FIRST)
    ends, outcome = int_field(ints, at.CELL_ENDS), int_field(ints, at.OUTCOME)
    own, curves = int_field(ints, at.OWN), int_field(ints, at.CURVES)
    weights, n_slots = real_field(ints, reals, at.WEIGHTS), np.int64(sizes[at.N_SLOTS])
    n, latest, unfit = values.size, 0, 0
    for strength in int_field(ints, at.STRENGTHS):
        unfit |= strength
    if unfit:
        return False
    rates = np.empty(n)
    for r in range(n):
        rates[r], latest = predictor[own[r]], max(latest, first[r])
        unfit |= not abs(rates[r]) < _LARGEST_OWN
    if unfit:
        return False
    exp_in_place(rates, 0, n)
    room = latest + np.int64(sizes[at.LONGEST]) + LANES
    logs, factors, by_period = np.zeros(room), np.zeros(room), np.zeros(room)
    stop = 0
    while stop < n:
        start, low, high, alike = stop, room, 0, True
        while alike:
            low = min(low, first[stop])
            high = max(high, first[stop] + np.int64(ends[stop + 1]) - ends[stop])
            stop += 1
            alike = stop < n
            for slot in range(np.uint64(stop * n_slots), np.uint64((stop + alike) * n_slots)):
                before = slot - np.uint64(n_slots)
                alike &= curves[slot] == curves[before] and weights[slot] == weights[before]
        periods = range(np.uint64(low), np.uint64(high))
        for k in periods:
            logs[k] = by_period[k] = 0.0
        for slot in range(start * n_slots, (start + 1) * n_slots):
            curve, weight = curves[slot], weights[slot]
            for k in periods:
                logs[k] += weight * predictor[curve + k]
        for k in periods:
            factors[k] = logs[k]
        exp_in_place(factors, low, high)
        for r in range(np.uint64(start), np.uint64(stop)):
            begin, weight = np.int64(first[r]), row_weight[r] if row_weight.size else 0.0
            last = begin + np.int64(ends[r + np.uint64(1)]) - np.int64(ends[r])
            total, product = _survive(rates[r], factors, begin, last, weight, by_period)
            # An event is kept out of `by_period`, where one number would stall the next vector.
            for slot in range(start * n_slots, (start + (outcome[r] > 0)) * n_slots):
                gradient[curves[slot] + last - 1] += weights[slot] * weight
            gradient[own[r]] += outcome[r] * weight - total
            values[r] = predictor[own[r]] + logs[last - 1] if outcome[r] else 0.0
            rates[r] = product - 1
            unfit |= not product < 1e300
        for slot in range(start * n_slots, (start + 1) * n_slots):
            curve, weight = curves[slot], weights[slot]
            for k in periods:
                gradient[curve + k] -= weight * by_period[k]
    log1p_in_place(rates, 0, n)
    for r in range(n):
        values[r] -= rates[r]
    return not unfit
