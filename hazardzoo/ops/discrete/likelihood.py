"""Kernels of the discrete-time hazard likelihood.

Cells are formed a few thousand at a time, in a buffer that stays in the cache. The commonest
model, the logit of one cause, has a shorter way in `odds`.
"""

import math

import numpy as np
from numba import types

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.discrete import layout as at
from hazardzoo.ops.discrete.odds import by_odds
from hazardzoo.ops.kernel import (
    INTS,
    MATRIX,
    NOTHING,
    RANGE,
    REALS,
    TABLE,
    VECTOR,
    helper,
    int_field,
    kernel,
    real_field,
)
from hazardzoo.ops.vector_math import exp_in_place, log1p_in_place

_BLOCK = 2048
# 1 - exp(-x) over x, as a series that is exact to rounding below 0.1.
_HAZARD_SERIES = tuple((-1) ** power / math.factorial(power + 1) for power in range(9, -1, -1))
_ROOT_HALF, _LOG_ROOT_TAU = math.sqrt(0.5), 0.5 * math.log(2 * math.pi)


@helper
def _are_single_cells(rows: tuple[int, int], n_causes: int, ints: Ints) -> bool:
    """Tell rows of one undamped cell, like cloglog's events, for which inner loops only cost."""
    sizes = int_field(ints, at.SIZES)
    if n_causes > 1 or sizes[at.LONGEST] > 1:
        return False
    n_slots = np.int64(sizes[at.N_SLOTS])
    strengths, damped = int_field(ints, at.STRENGTHS), 0
    for slot in range(np.uint64(rows[0] * n_slots), np.uint64(rows[1] * n_slots)):
        damped |= strengths[slot]
    return not damped


@kernel(REALS, RANGE, TABLE, INTS, REALS, returns=NOTHING)
def _fill(predictor: Floats, rows: tuple[int, int], eta: Floats, ints: Ints, reals: Floats) -> None:
    """Write the predictor of a block of rows, as causes by cells."""
    first = int_field(ints, at.FIRST)
    ends = int_field(ints, at.CELL_ENDS)
    own = int_field(ints, at.OWN)
    curves, strengths = int_field(ints, at.CURVES), int_field(ints, at.STRENGTHS)
    weights = real_field(ints, reals, at.WEIGHTS)
    n_slots = np.int64(int_field(ints, at.SIZES)[at.N_SLOTS])
    if _are_single_cells(rows, len(eta), ints):
        for r in range(np.uint64(rows[0]), np.uint64(rows[1])):
            level = predictor[own[r]]
            for slot in range(r * np.uint64(n_slots), (r + np.uint64(1)) * np.uint64(n_slots)):
                level += weights[slot] * predictor[curves[slot] + first[r]]
            eta[0, r - np.uint64(rows[0])] = level
        return
    for r in range(rows[0], rows[1]):
        begin, length = np.uint64(ends[r] - ends[rows[0]]), np.uint64(ends[r + 1] - ends[r])
        for c in range(len(eta)):
            entry = r * len(eta) + c
            level = predictor[own[entry]]
            for k in range(length):
                eta[c, begin + k] = level
            for slot in range(entry * n_slots, (entry + 1) * n_slots):
                weight = weights[slot] * (predictor[strengths[slot]] if strengths[slot] else 1.0)
                start = np.uint64(curves[slot] + first[r])
                for k in range(length):
                    eta[c, begin + k] += weight * predictor[start + k]


@kernel(REALS, RANGE, TABLE, REALS, VECTOR, INTS, REALS, returns=NOTHING)
def _spread(
    predictor: Floats,
    rows: tuple[int, int],
    score: Floats,
    row_weight: Floats,
    gradient: Floats,
    ints: Ints,
    reals: Floats,
) -> None:
    """Undo `_fill` for a gradient."""
    first = int_field(ints, at.FIRST)
    ends = int_field(ints, at.CELL_ENDS)
    own = int_field(ints, at.OWN)
    curves, strengths = int_field(ints, at.CURVES), int_field(ints, at.STRENGTHS)
    weights = real_field(ints, reals, at.WEIGHTS)
    n_slots = np.int64(int_field(ints, at.SIZES)[at.N_SLOTS])
    if _are_single_cells(rows, len(score), ints):
        for r in range(np.uint64(rows[0]), np.uint64(rows[1])):
            total = row_weight[r] * score[0, r - np.uint64(rows[0])]
            gradient[own[r]] += total
            for slot in range(r * np.uint64(n_slots), (r + np.uint64(1)) * np.uint64(n_slots)):
                gradient[curves[slot] + first[r]] += weights[slot] * total
        return
    for r in range(rows[0], rows[1]):
        begin, length = np.uint64(ends[r] - ends[rows[0]]), np.uint64(ends[r + 1] - ends[r])
        for c in range(len(score)):
            entry, total = r * len(score) + c, 0.0
            for k in range(length):
                total += score[c, begin + k]
            gradient[own[entry]] += row_weight[r] * total
            for slot in range(entry * n_slots, (entry + 1) * n_slots):
                weight, start = row_weight[r] * weights[slot], np.uint64(curves[slot] + first[r])
                if strengths[slot]:
                    total = 0.0
                    for k in range(length):
                        total += score[c, begin + k] * predictor[start + k]
                    gradient[strengths[slot]] += weight * total
                    weight *= predictor[strengths[slot]]
                for k in range(length):
                    gradient[start + k] += weight * score[c, begin + k]


@kernel(TABLE, TABLE, TABLE, TABLE, INTS, INTS, VECTOR, returns=NOTHING)
def _logit(
    eta: Floats,
    score: Floats,
    curvature: Floats,
    work: Floats,
    ends: Ints,
    outcome: Ints,
    values: Floats,
) -> None:
    """Multinomial logit, with no event as the reference. `curvature` gets the probabilities."""
    size, top, total = np.uint64(ends[-1] - ends[0]), work[0], work[1]
    for i in range(size):
        top[i] = 0.0
    for c in range(len(eta)):
        for i in range(size):
            top[i] = eta[c, i] if eta[c, i] > top[i] else top[i]
    for i in range(size):
        total[i] = -top[i]
    exp_in_place(total, 0, size)
    for c in range(len(eta)):
        for i in range(size):
            curvature[c, i] = eta[c, i] - top[i]
        exp_in_place(curvature[c], 0, size)
        for i in range(size):
            total[i] += curvature[c, i]
    for c in range(len(eta)):
        for i in range(size):
            curvature[c, i] /= total[i]
            score[c, i] = -curvature[c, i]
    for r in range(outcome.size):
        begin, end, value = np.uint64(ends[r] - ends[0]), np.uint64(ends[r + 1] - ends[0]), 0.0
        # Each factor is at most the number of outcomes, so 128 of them need only one logarithm.
        while begin < end:
            stop, product = min(end, begin + np.uint64(128)), 1.0
            for i in range(begin, stop):
                product *= total[i]
                value -= top[i]
            value, begin = value - math.log(product), stop
        if outcome[r]:
            value += eta[outcome[r] - 1, np.int64(end) - 1]
            score[outcome[r] - 1, np.int64(end) - 1] += 1
        values[r] = value


@kernel(TABLE, TABLE, TABLE, TABLE, INTS, INTS, VECTOR, returns=NOTHING)
def _cloglog(
    eta: Floats,
    score: Floats,
    curvature: Floats,
    work: Floats,
    ends: Ints,
    outcome: Ints,
    values: Floats,
) -> None:
    size, rate = np.uint64(ends[-1] - ends[0]), curvature[0]
    for i in range(size):
        rate[i] = eta[0, i]
    exp_in_place(rate, 0, size)
    for i in range(size):
        score[0, i] = -rate[i]
    # Every row's last cell is worked out as if it held an event, so that these loops vectorise.
    odds, slope = work[0], work[1]
    for r in range(outcome.size):
        slope[r] = min(rate[np.uint64(ends[r + 1] - ends[0]) - np.uint64(1)], 700.0)
        odds[r] = -slope[r]
    exp_in_place(odds, 0, outcome.size)
    for r in range(outcome.size):
        mu, survival, series = slope[r], odds[r], 0.0
        for coefficient in _HAZARD_SERIES:
            series = series * mu + coefficient
        odds[r] = survival / (mu * series if mu < 0.1 else 1 - survival)
        slope[r] = mu * odds[r] if mu > 1e-100 else 1.0
    # From the odds of surviving, this gives minus the log hazard.
    log1p_in_place(odds, 0, outcome.size)
    for r in range(outcome.size):
        last, value = np.uint64(ends[r + 1] - ends[0] - outcome[r]), 0.0
        for i in range(np.uint64(ends[r] - ends[0]), last):
            value -= rate[i]
        if outcome[r]:
            mu = min(rate[last], 700.0)
            value += -odds[r] if mu > 1e-100 else eta[0, last]
            score[0, last], rate[last] = slope[r], slope[r] * (mu + slope[r] - 1)
        values[r] = value


@kernel(TABLE, TABLE, TABLE, INTS, INTS, VECTOR, returns=NOTHING)
def _probit(
    eta: Floats, score: Floats, curvature: Floats, ends: Ints, outcome: Ints, values: Floats
) -> None:
    for r in range(outcome.size):
        end, value = np.int64(ends[r + 1] - ends[0]), 0.0
        for i in range(np.int64(ends[r] - ends[0]), end):
            sign = 1.0 if outcome[r] and i == end - 1 else -1.0
            x = sign * eta[0, i]
            log_density = -0.5 * x * x - _LOG_ROOT_TAU
            if x > -35:
                log_chance = math.log(0.5 * math.erfc(-x * _ROOT_HALF))
            else:
                log_chance = (
                    log_density - math.log(-x) + math.log1p((3 / x**2 - 15 / x**4 - 1) / x**2)
                )
            ratio = math.exp(log_density - log_chance)
            value = value + log_chance
            score[0, i] = sign * ratio
            curvature[0, i] = ratio * (ratio + x)
        values[r] = value


@kernel(REALS, REALS, types.boolean, INTS, REALS, returns=types.Tuple((VECTOR, VECTOR, TABLE)))
def _evaluate(
    predictor: Floats, row_weight: Floats, keep_curvature: bool, ints: Ints, reals: Floats
) -> tuple[Floats, Floats, Floats]:
    sizes = int_field(ints, at.SIZES)
    ends = int_field(ints, at.CELL_ENDS)
    outcome = int_field(ints, at.OUTCOME)
    n_causes, room = np.int64(sizes[at.N_CAUSES]), _BLOCK + np.int64(sizes[at.LONGEST])
    eta = np.empty((n_causes, room))
    score = np.empty((n_causes, room))
    curvature = np.empty((n_causes, room))
    work, values, gradient = np.empty((2, room)), np.empty(outcome.size), np.zeros(predictor.size)
    kept = np.empty((n_causes, np.int64(ends[-1]) * keep_curvature))
    has_odds = sizes[at.LINK] == at.LOGIT and n_causes == 1 and not keep_curvature
    if has_odds and by_odds(predictor, row_weight, values, gradient, ints, reals):
        return values, gradient, kept
    gradient, first = np.zeros(predictor.size) if has_odds else gradient, np.int64(0)
    while first < outcome.size:
        last = first + 1
        while last < outcome.size and ends[last] < ends[first] + _BLOCK:
            last += 1
        _fill(predictor, (first, last), eta, ints, reals)
        own_ends = ends[first : last + 1]
        own_outcome = outcome[first:last]
        own_values = values[first:last]
        if sizes[at.LINK] == at.LOGIT:
            _logit(eta, score, curvature, work, own_ends, own_outcome, own_values)
        elif sizes[at.LINK] == at.CLOGLOG:
            _cloglog(eta, score, curvature, work, own_ends, own_outcome, own_values)
        else:
            _probit(eta, score, curvature, own_ends, own_outcome, own_values)
        if row_weight.size:
            _spread(predictor, (first, last), score, row_weight, gradient, ints, reals)
        for c in range(n_causes * keep_curvature):
            for i in range(np.uint64(ends[last] - ends[first])):
                kept[c, ends[first] + i] = curvature[c, i]
        first = last
    return values, gradient, kept


@kernel(REALS, REALS, INTS, REALS)
def value_and_gradient(
    predictor: Floats, weights: Floats, ints: Ints, reals: Floats
) -> tuple[Floats, Floats]:
    """Return the log likelihood and its gradient; empty `weights` stand for the rows' counts."""
    row_weight = weights if weights.size else real_field(ints, reals, at.COUNT)
    values, gradient, _ = _evaluate(predictor, row_weight, False, ints, reals)
    total = 0.0
    for r in range(values.size):
        total += values[r] * row_weight[r]
    return np.full(1, total), gradient


@kernel(REALS, INTS, REALS)
def pointwise(predictor: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return the log likelihood of one of each row."""
    return _evaluate(predictor, np.empty(0), False, ints, reals)[0]


@kernel(REALS, INTS, REALS)
def curvatures(predictor: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return causes by cells: minus the second derivative or, for the logit, the probability."""
    return _evaluate(predictor, np.empty(0), True, ints, reals)[2]


def kernels_for(rows: at.PeriodRows) -> list[Kernel]:
    """List the kernels that the gradient and the curvatures of these rows will reach."""
    link = {"logit": _logit, "cloglog": _cloglog, "probit": _probit}[rows.link]
    has_odds = rows.link == "logit" and rows.own.shape[1] == 1 and not rows.strength.any()
    return [
        by_odds if has_odds else _spread,
        link,
        _fill,
        _evaluate,
        value_and_gradient,
        curvatures,
    ]


@kernel(REALS, INTS, INTS, MATRIX, INTS, types.int64, types.int64, types.int64)
def sum_by_cell(
    weights: Floats,
    ends: Ints,
    first: Ints,
    left: Floats,
    group: Ints,
    n_groups: int,
    n_cells: int,
    step: int,
) -> Floats:
    """Sum ``weight * left[row]`` within groups; a row's k-th cell goes to ``first + k * step``."""
    total = np.zeros((n_groups, n_cells, left.shape[1]))
    for r in range(group.size):
        for k in range(np.uint64(ends[r + 1] - ends[r])):
            weight, cell = weights[ends[r] + k], first[r] + k * np.uint64(step)
            for j in range(left.shape[1]):
                total[group[r], cell, j] += weight * left[r, j]
    return total


@kernel(REALS, REALS, INTS, REALS)
def draw_outcomes(predictor: Floats, uniforms: Floats, ints: Ints, reals: Floats) -> Floats:
    """Invert each row's distribution: its last period, from 1, and its cause or 0, flattened."""
    sizes = int_field(ints, at.SIZES)
    first = int_field(ints, at.FIRST)
    ends = int_field(ints, at.CELL_ENDS)
    eta = np.empty((np.int64(sizes[at.N_CAUSES]), np.int64(sizes[at.LONGEST])))
    result = np.zeros(2 * first.size)
    for r in range(first.size):
        _fill(predictor, (r, r + 1), eta, ints, reals)
        left, surviving = uniforms[r], 1.0
        for k in range(np.int64(ends[r + 1] - ends[r])):
            if sizes[at.LINK] == at.LOGIT:
                top = max(eta[:, k].max(), 0.0)
                hazards = np.exp(eta[:, k] - top)
                hazards /= hazards.sum() + math.exp(-top)
            elif sizes[at.LINK] == at.CLOGLOG:
                hazards = -np.expm1(-np.exp(eta[:, k]))
            else:
                hazards = np.full(1, 0.5 * math.erfc(-eta[0, k] * _ROOT_HALF))
            result[2 * r] = first[r] + k + 1
            cause = np.searchsorted(surviving * np.cumsum(hazards), left)
            if cause < hazards.size:
                result[2 * r + 1] = cause + 1
                break
            left, surviving = left - surviving * hazards.sum(), surviving * (1 - hazards.sum())
    return result
