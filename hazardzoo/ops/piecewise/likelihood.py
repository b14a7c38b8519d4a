"""Kernels of the piecewise-exponential log likelihood and its gradient."""

import math

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import (
    INTS,
    NOTHING,
    RANGE,
    REALS,
    VECTOR,
    helper,
    int_field,
    kernel,
    leaf,
    real_field,
)
from hazardzoo.ops.piecewise import layout as at
from hazardzoo.ops.vector_math import exp_in_place, exp_into

_STEPS_A_CELL = 16


@kernel(REALS, INTS, REALS, returns=VECTOR)
def row_hazards(predictor: Floats, ints: Ints, reals: Floats) -> Floats:
    """Exponentiate the rows' own effects, in the kernel's order."""
    if predictor.size != real_field(ints, reals, at.EVENT_TOTALS).size:
        raise ValueError("The predictor's length does not match the rows and curves.")
    order, n_rows = int_field(ints, at.ORDER), np.int64(int_field(ints, at.SIZES)[at.N_ROWS])
    hazard = np.empty(n_rows)
    if order.size:
        for r in range(n_rows):
            hazard[r] = predictor[order[r]]
    exp_into(hazard if order.size else predictor, hazard, 0, n_rows)
    return hazard


@kernel(REALS, INTS, REALS, RANGE, RANGE, VECTOR, returns=NOTHING)
def pattern_hazard(
    predictor: Floats,
    curves: Ints,
    weights: Floats,
    slots: tuple[int, int],
    cells: tuple[int, int],
    hazard: Floats,
) -> None:
    """Fill `hazard`, over a range of cells, with the exponential of a pattern's curves."""
    first, last = np.uint64(cells[0]), np.uint64(cells[1])
    for k in range(first, last):
        hazard[k] = 0.0
    for slot in range(slots[0], slots[1]):
        start, weight = np.uint64(curves[slot]), weights[slot]
        for k in range(first, last):
            hazard[k] += weight * predictor[start + k]
    # Whole vector lanes: the few spare cells cost less than a scalar remainder loop.
    exp_in_place(hazard, cells[0], cells[0] + (cells[1] - cells[0] + 3) // 4 * 4)


@helper
def hazard_buffer(cuts: Floats) -> Floats:
    """Allocate the cells of a grid, with room for `pattern_hazard` to overrun."""
    return np.zeros(cuts.size + 8)


@helper
def _subtract_from_curves(
    gradient: Floats,
    curves: Ints,
    weights: Floats,
    slots: tuple[int, int],
    cells: tuple[int, int],
    expected: Floats,
) -> None:
    for slot in range(slots[0], slots[1]):
        start, weight = np.uint64(curves[slot]), weights[slot]
        for k in range(np.uint64(cells[0]), np.uint64(cells[1])):
            gradient[start + k] -= weight * expected[k]


@leaf
def _accumulate(
    hazard: Floats,
    cuts: Floats,
    cells: tuple[int, int],
    cumulative: Floats,
    leaving: Floats,
    expected: Floats,
) -> None:
    """Fill `cumulative` with the integral up to each cell, and clear the other two."""
    total = 0.0
    for k in range(np.uint64(cells[0]), np.uint64(cells[1])):
        cumulative[k] = total
        total += hazard[k] * (cuts[k + np.uint64(1)] - cuts[k])
        leaving[k] = expected[k] = 0.0


@leaf
def _expect(
    hazard: Floats, cuts: Floats, cells: tuple[int, int], leaving: Floats, expected: Floats
) -> None:
    """Turn the rates that leave each cell, and their time in it, into its expected events."""
    at_risk = 0.0
    for k in range(cells[1] - 1, cells[0] - 1, -1):
        expected[k] = hazard[k] * (expected[k] + at_risk * (cuts[k + 1] - cuts[k]))
        at_risk += leaving[k]


@kernel(REALS, VECTOR, VECTOR, INTS, REALS, returns=NOTHING)
def on_one_scale(
    predictor: Floats, rate: Floats, gradient: Floats, ints: Ints, reals: Floats
) -> None:
    cuts = real_field(ints, reals, at.CUTS)
    pattern_runs, spans = int_field(ints, at.PATTERN_RUNS), int_field(ints, at.PATTERN_CELLS)
    curves = int_field(ints, at.PATTERN_CURVES)
    weights = real_field(ints, reals, at.PATTERN_WEIGHTS)
    run_rows, run_cells = int_field(ints, at.RUN_ROWS), int_field(ints, at.RUN_CELLS)
    begin, end = real_field(ints, reals, at.START_OFFSET), real_field(ints, reals, at.STOP_OFFSET)
    n_slots = np.int64(int_field(ints, at.SIZES)[at.N_MAIN_SLOTS])
    hazard, cumulative = hazard_buffer(cuts), np.empty(cuts.size)
    leaving, expected = np.empty(cuts.size), np.empty(cuts.size)

    for p in range(pattern_runs.size - 1):
        first, last = np.uint64(spans[4 * p]), np.uint64(spans[4 * p + 1])
        slots, cells = (p * n_slots, (p + 1) * n_slots), (np.int64(first), np.int64(last))
        pattern_hazard(predictor, curves, weights, slots, cells, hazard)
        if run_rows[pattern_runs[p + 1]] == run_rows[pattern_runs[p]] + 1:
            # A row alone in its pattern, as under a continuous time-varying effect.
            r = run_rows[pattern_runs[p]]
            own, total = rate[r], 0.0
            for k in range(first, last):
                expected[k] = own * hazard[k] * (cuts[k + np.uint64(1)] - cuts[k])
            expected[cells[1] - 1] = own * hazard[cells[1] - 1] * end[r]
            expected[first] -= own * hazard[first] * begin[r]
            for k in range(first, last):
                total += expected[k]
            rate[r] = total
        else:
            _accumulate(hazard, cuts, cells, cumulative, leaving, expected)
            for run in range(pattern_runs[p], pattern_runs[p + 1]):
                k0, k1 = run_cells[2 * run], run_cells[2 * run + 1]
                whole, h0, h1 = cumulative[k1] - cumulative[k0], hazard[k0], hazard[k1]
                mass = before_start = before_stop = 0.0
                for r in range(np.uint64(run_rows[run]), np.uint64(run_rows[run + 1])):
                    own = rate[r]
                    mass += own
                    before_start += own * begin[r]
                    before_stop += own * end[r]
                    rate[r] = own * (whole + h1 * end[r] - h0 * begin[r])
                leaving[k1] += mass
                leaving[k0] -= mass
                expected[k1] += before_stop
                expected[k0] -= before_start
            _expect(hazard, cuts, cells, leaving, expected)
        _subtract_from_curves(gradient, curves, weights, slots, cells, expected)


@kernel(REALS, VECTOR, VECTOR, INTS, REALS, returns=NOTHING)
def on_two_scales(
    predictor: Floats, rate: Floats, gradient: Floats, ints: Ints, reals: Floats
) -> None:
    """Cut each row only where the second scale does; the pieces share the main one's integral."""
    cuts, second_cuts = real_field(ints, reals, at.CUTS), real_field(ints, reals, at.SECOND_CUTS)
    pattern_runs, spans = int_field(ints, at.PATTERN_RUNS), int_field(ints, at.PATTERN_CELLS)
    curves = int_field(ints, at.PATTERN_CURVES)
    weights = real_field(ints, reals, at.PATTERN_WEIGHTS)
    run_rows, run_cells = int_field(ints, at.RUN_ROWS), int_field(ints, at.RUN_CELLS)
    begin, end = real_field(ints, reals, at.START_OFFSET), real_field(ints, reals, at.STOP_OFFSET)
    shifts, second_cells = real_field(ints, reals, at.SHIFT), int_field(ints, at.SECOND_CELLS)
    sizes = int_field(ints, at.SIZES)
    n_main, n_second = np.int64(sizes[at.N_MAIN_SLOTS]), np.int64(sizes[at.N_SECOND_SLOTS])
    hazard, second_hazard = hazard_buffer(cuts), hazard_buffer(second_cuts)
    expected, second_expected = np.empty(cuts.size), np.empty(second_cuts.size)
    cumulative, leaving = np.empty(cuts.size), np.empty(cuts.size)
    # The main cell in which each of many equal steps begins, to start the search for a time.
    guesses, k = np.empty(_STEPS_A_CELL * cuts.size + 1, np.uint32), 0
    density, one = (guesses.size - 1) / (cuts[-1] - cuts[0]), np.uint64(1)
    for step in range(guesses.size):
        while k < cuts.size - 2 and (cuts[k + 1] - cuts[0]) * density < step:
            k += 1
        guesses[step] = k

    for p in range(pattern_runs.size - 1):
        slot = p * (n_main + n_second)
        slots, second_slots = (slot, slot + n_main), (slot + n_main, slot + n_main + n_second)
        cells = (np.int64(spans[4 * p]), np.int64(spans[4 * p + 1]))
        others = (np.int64(spans[4 * p + 2]), np.int64(spans[4 * p + 3]))
        pattern_hazard(predictor, curves, weights, slots, cells, hazard)
        pattern_hazard(predictor, curves, weights, second_slots, others, second_hazard)
        _accumulate(hazard, cuts, cells, cumulative, leaving, expected)
        for m in range(np.uint64(others[0]), np.uint64(others[1])):
            second_expected[m] = 0.0
        for run in range(pattern_runs[p], pattern_runs[p + 1]):
            k0, k1 = np.uint64(run_cells[2 * run]), np.uint64(run_cells[2 * run + 1])
            for r in range(run_rows[run], run_rows[run + 1]):
                m0, m1 = np.uint64(second_cells[2 * r]), np.uint64(second_cells[2 * r + 1])
                own, shift, total = rate[r], shifts[r], 0.0
                now, before = own * second_hazard[m0], cumulative[k0] + hazard[k0] * begin[r]
                leaving[k0] -= now
                expected[k0] -= now * begin[r]
                for m in range(m0, m1):
                    time = second_cuts[m + one] - shift
                    place = min(max((time - cuts[0]) * density, 0.0), guesses.size - 1.0)
                    cell = min(max(np.uint64(guesses[np.uint32(place)]), k0), k1)
                    while cell < k1 and cuts[cell + one] < time:
                        cell += one
                    offset, after = time - cuts[cell], own * second_hazard[m + one]
                    reached = cumulative[cell] + hazard[cell] * offset
                    piece = now * (reached - before)
                    second_expected[m] += piece
                    leaving[cell] += now - after
                    expected[cell] += (now - after) * offset
                    total, now, before = total + piece, after, reached
                piece = now * (cumulative[k1] + hazard[k1] * end[r] - before)
                second_expected[m1] += piece
                leaving[k1] += now
                expected[k1] += now * end[r]
                rate[r] = total + piece
        _expect(hazard, cuts, cells, leaving, expected)
        _subtract_from_curves(gradient, curves, weights, slots, cells, expected)
        _subtract_from_curves(gradient, curves, weights, second_slots, others, second_expected)


@helper
def _integrate(
    predictor: Floats, rate: Floats, gradient: Floats, ints: Ints, reals: Floats
) -> None:
    """Turn each row's `rate` into its integrated hazard; update the curves' `gradient`."""
    if int_field(ints, at.SIZES)[at.N_SECOND_SLOTS]:
        on_two_scales(predictor, rate, gradient, ints, reals)
    else:
        on_one_scale(predictor, rate, gradient, ints, reals)


@kernel(VECTOR, REALS, INTS, REALS, returns=REALS)
def _weigh(rate: Floats, unit_weights: Floats, ints: Ints, reals: Floats) -> Floats:
    """Multiply each row's `rate` by its unit's weight, and return the weighted event totals."""
    units, event_units = int_field(ints, at.UNIT), int_field(ints, at.EVENT_UNIT)
    entries, weights = int_field(ints, at.EVENT_ENTRY), real_field(ints, reals, at.EVENT_WEIGHT)
    events = np.zeros(real_field(ints, reals, at.EVENT_TOTALS).size)
    for e in range(entries.size):
        events[entries[e]] += weights[e] * unit_weights[event_units[e]]
    for r in range(rate.size):
        rate[r] *= unit_weights[units[r]]
    return events


@kernel(REALS, REALS, INTS, REALS)
def value_and_gradient(
    predictor: Floats, unit_weights: Floats, ints: Ints, reals: Floats
) -> tuple[Floats, Floats]:
    """Return the log likelihood and its gradient; empty `unit_weights` stand for ones."""
    events = real_field(ints, reals, at.EVENT_TOTALS)
    rate, order = row_hazards(predictor, ints, reals), int_field(ints, at.ORDER)
    if unit_weights.size:
        events = _weigh(rate, unit_weights, ints, reals)
    gradient, total, value = np.empty(predictor.size), np.empty(1), 0.0
    for i in range(np.uint64(0 if order.size else rate.size), np.uint64(predictor.size)):
        gradient[i] = events[i]
        value += events[i] * predictor[i]
    _integrate(predictor, rate, gradient, ints, reals)
    if order.size:
        for r in range(rate.size):
            gradient[order[r]] -= rate[r]
            value -= rate[r]
    else:
        for r in range(rate.size):
            gradient[r] = events[r] - rate[r]
            value += events[r] * predictor[r] - rate[r]
    # An overflowing hazard leaves infinity minus infinity in the cumulative sums.
    if value != value:
        value = -np.inf
        for entry in predictor:
            value = value if math.isfinite(entry) else np.nan
    total[0] = value
    return total, gradient


@kernel(REALS, INTS, REALS)
def expected_by_row(predictor: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return each row's integrated hazard, in the kernel's order."""
    rate = row_hazards(predictor, ints, reals)
    _integrate(predictor, rate, np.zeros(predictor.size), ints, reals)
    return rate


@kernel(REALS, INTS, REALS)
def pointwise(predictor: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return each unit's log likelihood."""
    rate = row_hazards(predictor, ints, reals)
    _integrate(predictor, rate, np.zeros(predictor.size), ints, reals)
    result = np.zeros(int_field(ints, at.SIZES)[at.N_UNITS])
    units, event_units = int_field(ints, at.UNIT), int_field(ints, at.EVENT_UNIT)
    entries, weights = int_field(ints, at.EVENT_ENTRY), real_field(ints, reals, at.EVENT_WEIGHT)
    for r in range(rate.size):
        result[units[r]] -= rate[r]
    for e in range(entries.size):
        result[event_units[e]] += weights[e] * predictor[entries[e]]
    return result
