"""Kernels that visit every cell of a row: expected counts for Newton's method, and simulation."""

import numpy as np
from numba import types

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import INTS, MATRIX, RANGE, REALS, helper, int_field, kernel, real_field
from hazardzoo.ops.piecewise import layout as at
from hazardzoo.ops.piecewise.likelihood import hazard_buffer, pattern_hazard, row_hazards

# For `expected_by_cell`, after 0 and 1 for the main and second scales.
BOTH_SCALES = 2
_CUBE = types.float64[:, :, ::1]


@helper
def _next_piece(
    cuts: Floats,
    second_cuts: Floats,
    shift: float,
    stop: float,
    k: int,
    m: int,
    last: tuple[int, int],
) -> tuple[float, int, int]:
    """Step along a row to the next cut of either scale: its time, and the cells after it."""
    main_end = cuts[k + 1] if k < last[0] else np.inf
    second_end = second_cuts[m + 1] - shift if m < last[1] else np.inf
    if main_end == second_end == np.inf:
        return stop, -1, -1
    if main_end <= second_end:
        return main_end, k + 1, m
    return second_end, k, m + 1


@helper
def _flush(
    total: Floats,
    leaving: Floats,
    partial: Floats,
    g: int,
    hazard: Floats,
    cuts: Floats,
    cells: tuple[int, int],
) -> None:
    """Turn one group's entries and exits into its share of the cells, and clear them."""
    for j in range(total.shape[2]):
        at_risk = 0.0
        for k in range(cells[1] - 1, cells[0] - 1, -1):
            total[g, k, j] += hazard[k] * (partial[g, k, j] + at_risk * (cuts[k + 1] - cuts[k]))
            at_risk += leaving[g, k, j]
            leaving[g, k, j] = partial[g, k, j] = 0.0


def expected_by_cell(
    predictor: Floats,
    first_row: int,
    scale: int,
    left: Floats,
    group: Ints,
    n_groups: int,
    ints: Ints,
    reals: Floats,
) -> Floats:
    """Sum ``expected events * left[row]`` within groups, as groups by cells by columns.

    The rows follow on from `first_row`, are whole patterns, and are in the kernel's order.
    """
    n_main, n_second = (len(real_field(ints, reals, f)) - 1 for f in (at.CUTS, at.SECOND_CUTS))
    first_rows = int_field(ints, at.RUN_ROWS)[int_field(ints, at.PATTERN_RUNS)]
    first, last = np.searchsorted(first_rows, [first_row, first_row + len(group)])
    with np.errstate(over="ignore"):
        rates = np.exp(predictor[first_row : first_row + len(group)])
    n_cells = (n_main, n_second, n_main * n_second)[scale]
    total = np.zeros((n_groups, n_cells, left.shape[1]))
    rows = predictor, (first, last), rates, left, group
    if int_field(ints, at.SIZES)[at.N_SECOND_SLOTS]:
        steps = ((1, 0), (0, 1), (n_second, 1))[scale]
        cells_on_two_scales(*rows, steps, total, ints, reals)
    else:
        cells_on_one_scale(*rows, total, *np.zeros((2, *total.shape)), ints, reals)
    return total


@kernel(REALS, RANGE, REALS, MATRIX, INTS, _CUBE, _CUBE, _CUBE, INTS, REALS)
def cells_on_one_scale(
    predictor: Floats,
    patterns: tuple[int, int],
    rates: Floats,
    left: Floats,
    group: Ints,
    total: Floats,
    leaving: Floats,
    partial: Floats,
    ints: Ints,
    reals: Floats,
) -> None:
    """Add to `total`. `leaving` and `partial` are room of its shape, and begin as zeros."""
    cuts = real_field(ints, reals, at.CUTS)
    pattern_runs, spans = int_field(ints, at.PATTERN_RUNS), int_field(ints, at.PATTERN_CELLS)
    curves = int_field(ints, at.PATTERN_CURVES)
    weights = real_field(ints, reals, at.PATTERN_WEIGHTS)
    run_rows, run_cells = int_field(ints, at.RUN_ROWS), int_field(ints, at.RUN_CELLS)
    begin, end = real_field(ints, reals, at.START_OFFSET), real_field(ints, reals, at.STOP_OFFSET)
    n_slots = np.int64(int_field(ints, at.SIZES)[at.N_MAIN_SLOTS])
    hazard, first_row = hazard_buffer(cuts), run_rows[pattern_runs[patterns[0]]]
    # The groups that a pattern has touched. As floats they need no further allocator compiled.
    is_touched, touched = np.zeros(len(total)), np.empty(len(total))
    for p in range(patterns[0], patterns[1]):
        cells, n_touched = (np.int64(spans[4 * p]), np.int64(spans[4 * p + 1])), 0
        pattern_hazard(predictor, curves, weights, (p * n_slots, (p + 1) * n_slots), cells, hazard)
        for run in range(pattern_runs[p], pattern_runs[p + 1]):
            k0, k1 = run_cells[2 * run], run_cells[2 * run + 1]
            for r in range(run_rows[run], run_rows[run + 1]):
                i = r - first_row
                g, rate, before_start, before_stop = group[i], rates[i], begin[r], end[r]
                if not is_touched[g]:
                    is_touched[g], touched[n_touched], n_touched = 1, g, n_touched + 1
                for j in range(left.shape[1]):
                    leaving[g, k1, j] += rate * left[i, j]
                    partial[g, k1, j] += rate * left[i, j] * before_stop
                # Entry at the very start of the pattern's cells changes nothing.
                if k0 > cells[0] or before_start:
                    for j in range(left.shape[1]):
                        leaving[g, k0, j] -= rate * left[i, j]
                        partial[g, k0, j] -= rate * left[i, j] * before_start
        for t in range(n_touched):
            is_touched[int(touched[t])] = 0
            _flush(total, leaving, partial, int(touched[t]), hazard, cuts, cells)


@kernel(REALS, RANGE, REALS, MATRIX, INTS, RANGE, _CUBE, INTS, REALS)
def cells_on_two_scales(
    predictor: Floats,
    patterns: tuple[int, int],
    rates: Floats,
    left: Floats,
    group: Ints,
    steps: tuple[int, int],
    total: Floats,
    ints: Ints,
    reals: Floats,
) -> None:
    """Add to `total`, where a pair of cells (k, m) has place ``steps[0] * k + steps[1] * m``."""
    cuts, second_cuts = real_field(ints, reals, at.CUTS), real_field(ints, reals, at.SECOND_CUTS)
    pattern_runs, spans = int_field(ints, at.PATTERN_RUNS), int_field(ints, at.PATTERN_CELLS)
    curves = int_field(ints, at.PATTERN_CURVES)
    weights = real_field(ints, reals, at.PATTERN_WEIGHTS)
    run_rows, run_cells = int_field(ints, at.RUN_ROWS), int_field(ints, at.RUN_CELLS)
    begin, end = real_field(ints, reals, at.START_OFFSET), real_field(ints, reals, at.STOP_OFFSET)
    shifts, second_cells = real_field(ints, reals, at.SHIFT), int_field(ints, at.SECOND_CELLS)
    sizes, first_row = int_field(ints, at.SIZES), run_rows[pattern_runs[patterns[0]]]
    n_main, n_second = np.int64(sizes[at.N_MAIN_SLOTS]), np.int64(sizes[at.N_SECOND_SLOTS])
    hazard, second_hazard = hazard_buffer(cuts), hazard_buffer(second_cuts)
    for p in range(patterns[0], patterns[1]):
        slot = p * (n_main + n_second)
        cells = (np.int64(spans[4 * p]), np.int64(spans[4 * p + 1]))
        others = (np.int64(spans[4 * p + 2]), np.int64(spans[4 * p + 3]))
        pattern_hazard(predictor, curves, weights, (slot, slot + n_main), cells, hazard)
        second_slots = (slot + n_main, slot + n_main + n_second)
        pattern_hazard(predictor, curves, weights, second_slots, others, second_hazard)
        for run in range(pattern_runs[p], pattern_runs[p + 1]):
            k0, k1 = np.int64(run_cells[2 * run]), np.int64(run_cells[2 * run + 1])
            for r in range(run_rows[run], run_rows[run + 1]):
                i, k, m = r - first_row, k0, np.int64(second_cells[2 * r])
                last = (k1, np.int64(second_cells[2 * r + 1]))
                time, stop = cuts[k0] + begin[r], cuts[k1] + end[r]
                while k >= 0:
                    until, next_k, next_m = _next_piece(
                        cuts, second_cuts, shifts[r], stop, k, m, last
                    )
                    piece = rates[i] * hazard[k] * second_hazard[m] * (until - time)
                    for j in range(left.shape[1]):
                        total[group[i], steps[0] * k + steps[1] * m, j] += piece * left[i, j]
                    time, k, m = until, next_k, next_m


@kernel(REALS, REALS, INTS, REALS)
def time_to_event(predictor: Floats, thresholds: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return how long each row's integrated hazard takes to reach its threshold.

    The result is infinite where the row stops first. Unit exponential thresholds make it a
    draw from the model.
    """
    cuts, second_cuts = real_field(ints, reals, at.CUTS), real_field(ints, reals, at.SECOND_CUTS)
    pattern_runs, spans = int_field(ints, at.PATTERN_RUNS), int_field(ints, at.PATTERN_CELLS)
    curves = int_field(ints, at.PATTERN_CURVES)
    weights = real_field(ints, reals, at.PATTERN_WEIGHTS)
    run_rows, run_cells = int_field(ints, at.RUN_ROWS), int_field(ints, at.RUN_CELLS)
    begin, end = real_field(ints, reals, at.START_OFFSET), real_field(ints, reals, at.STOP_OFFSET)
    shifts, second_cells = real_field(ints, reals, at.SHIFT), int_field(ints, at.SECOND_CELLS)
    sizes, order = int_field(ints, at.SIZES), int_field(ints, at.ORDER)
    n_main, n_second = np.int64(sizes[at.N_MAIN_SLOTS]), np.int64(sizes[at.N_SECOND_SLOTS])
    hazard, second_hazard = hazard_buffer(cuts), hazard_buffer(second_cuts)
    rates = row_hazards(predictor, ints, reals)
    result = np.full(rates.size, np.inf)

    for p in range(pattern_runs.size - 1):
        slot = p * (n_main + n_second)
        cells = (np.int64(spans[4 * p]), np.int64(spans[4 * p + 1]))
        others = (np.int64(spans[4 * p + 2]), np.int64(spans[4 * p + 3]))
        pattern_hazard(predictor, curves, weights, (slot, slot + n_main), cells, hazard)
        second_slots = (slot + n_main, slot + n_main + n_second)
        pattern_hazard(predictor, curves, weights, second_slots, others, second_hazard)
        for run in range(pattern_runs[p], pattern_runs[p + 1]):
            k0, k1 = np.int64(run_cells[2 * run]), np.int64(run_cells[2 * run + 1])
            for r in range(run_rows[run], run_rows[run + 1]):
                k, m, last, shift = k0, np.int64(0), (k1, np.int64(0)), 0.0
                if n_second:
                    m, shift = np.int64(second_cells[2 * r]), shifts[r]
                    last = (k1, np.int64(second_cells[2 * r + 1]))
                row = np.int64(order[r] if order.size else r)
                start = time = cuts[k0] + begin[r]
                stop, left = cuts[k1] + end[r], thresholds[row]
                while k >= 0:
                    until, next_k, next_m = _next_piece(cuts, second_cuts, shift, stop, k, m, last)
                    rate = rates[r] * hazard[k] * second_hazard[m]
                    if rate * (until - time) >= left:
                        result[row] = time - start + left / rate
                        break
                    left -= rate * (until - time)
                    time, k, m = until, next_k, next_m
    return result
