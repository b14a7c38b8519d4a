"""Kernels that visit every cell of a row: expected counts for Newton's method, and simulation."""

import numpy as np
from numba import types

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import INTS, REALS, int_field, kernel, real_field
from hazardzoo.ops.piecewise import layout as at
from hazardzoo.ops.piecewise.likelihood import (
    hazard_buffer,
    next_piece,
    pattern_hazard,
    row_hazards,
)


@kernel(REALS, types.int64, types.int64, REALS, INTS, types.int64, INTS, REALS)
def expected_counts(
    predictor: Floats,
    first_row: int,
    last_row: int,
    joint_weight: Floats,
    joint_group: Ints,
    n_groups: int,
    ints: Ints,
    reals: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Return the expected events of a range of rows, which must be in the kernel's order.

    The results are rows by main cells, rows by second cells and, summed within `joint_group`
    with `joint_weight`, groups by main cells by second cells.
    """
    cuts, second_cuts = real_field(ints, reals, at.CUTS), real_field(ints, reals, at.SECOND_CUTS)
    pattern_runs, spans = int_field(ints, at.PATTERN_RUNS), int_field(ints, at.PATTERN_CELLS)
    curves, weights = (
        int_field(ints, at.PATTERN_CURVES),
        real_field(ints, reals, at.PATTERN_WEIGHTS),
    )
    run_rows, run_cells = int_field(ints, at.RUN_ROWS), int_field(ints, at.RUN_CELLS)
    begin, end = real_field(ints, reals, at.START_OFFSET), real_field(ints, reals, at.STOP_OFFSET)
    shifts, second_cells = real_field(ints, reals, at.SHIFT), int_field(ints, at.SECOND_CELLS)
    sizes = int_field(ints, at.SIZES)
    n_main, n_second = np.int64(sizes[at.N_MAIN_SLOTS]), np.int64(sizes[at.N_SECOND_SLOTS])
    hazard, second_hazard = hazard_buffer(cuts), hazard_buffer(second_cuts)
    widths = cuts[1:] - cuts[:-1]
    main = np.zeros((last_row - first_row, widths.size))
    second = np.zeros((last_row - first_row, max(second_cuts.size - 1, 0)))
    joint = np.zeros((n_groups, main.shape[1], second.shape[1]))

    run = np.searchsorted(run_rows, first_row, side="right") - 1
    p, ready = np.searchsorted(pattern_runs, run, side="right") - 1, -1
    for r in range(first_row, last_row):
        run += r >= run_rows[run + 1]
        p += run >= pattern_runs[p + 1]
        if p != ready:
            ready, slot = p, p * (n_main + n_second)
            cells = (np.int64(spans[4 * p]), np.int64(spans[4 * p + 1]))
            others = (np.int64(spans[4 * p + 2]), np.int64(spans[4 * p + 3]))
            pattern_hazard(predictor, curves, weights, (slot, slot + n_main), cells, hazard)
            second_slots = (slot + n_main, slot + n_main + n_second)
            pattern_hazard(predictor, curves, weights, second_slots, others, second_hazard)
        i, rate = r - first_row, np.exp(predictor[r])
        k, k1 = np.int64(run_cells[2 * run]), np.int64(run_cells[2 * run + 1])
        if not n_second:
            for cell in range(np.uint64(k), np.uint64(k1)):
                main[i, cell] = rate * hazard[cell] * widths[cell]
            main[i, k1] = rate * hazard[k1] * end[r]
            main[i, k] -= rate * hazard[k] * begin[r]
            continue
        m, last = np.int64(second_cells[2 * r]), (k1, np.int64(second_cells[2 * r + 1]))
        time, stop = cuts[k] + begin[r], cuts[k1] + end[r]
        while k >= 0:
            until, next_k, next_m = next_piece(cuts, second_cuts, shifts[r], stop, k, m, last)
            piece = rate * hazard[k] * second_hazard[m] * (until - time)
            main[i, k] += piece
            second[i, m] += piece
            if n_groups:
                joint[joint_group[i], k, m] += joint_weight[i] * piece
            time, k, m = until, next_k, next_m
    return main, second, joint


@kernel(REALS, REALS, INTS, REALS)
def time_to_event(predictor: Floats, thresholds: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return how long each row's integrated hazard takes to reach its threshold.

    The result is infinite where the row stops first. Unit exponential thresholds make it a
    draw from the model.
    """
    cuts, second_cuts = real_field(ints, reals, at.CUTS), real_field(ints, reals, at.SECOND_CUTS)
    pattern_runs, spans = int_field(ints, at.PATTERN_RUNS), int_field(ints, at.PATTERN_CELLS)
    curves, weights = (
        int_field(ints, at.PATTERN_CURVES),
        real_field(ints, reals, at.PATTERN_WEIGHTS),
    )
    run_rows, run_cells = int_field(ints, at.RUN_ROWS), int_field(ints, at.RUN_CELLS)
    begin, end = real_field(ints, reals, at.START_OFFSET), real_field(ints, reals, at.STOP_OFFSET)
    shifts, second_cells = real_field(ints, reals, at.SHIFT), int_field(ints, at.SECOND_CELLS)
    sizes, order = int_field(ints, at.SIZES), int_field(ints, at.ORDER)
    n_main, n_second = np.int64(sizes[at.N_MAIN_SLOTS]), np.int64(sizes[at.N_SECOND_SLOTS])
    hazard, second_hazard = hazard_buffer(cuts), hazard_buffer(second_cuts)
    rates = row_hazards(predictor, ints)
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
                    until, next_k, next_m = next_piece(cuts, second_cuts, shift, stop, k, m, last)
                    rate = rates[r] * hazard[k] * second_hazard[m]
                    if rate * (until - time) >= left:
                        result[row] = time - start + left / rate
                        break
                    left -= rate * (until - time)
                    time, k, m = until, next_k, next_m
    return result
