"""The map from coefficients to predictors: dense panels, sparse entries and a constant."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import (
    INTS,
    REALS,
    Joined,
    KernelOp,
    Packed,
    int_field,
    kernel,
    real_field,
)
from hazardzoo.ops.lanes import load, spread, store, zero_sixteen

_SIZE, _PANELS, _COLUMNS, _MATRICES, _TARGETS, _SOURCES, _ENTRIES, _CONSTANT = range(8)
_ROWS_IN_CACHE = 1024


class Panel(NamedTuple):
    """Adds ``matrix @ coefficients[row]`` for each row of `columns`, one result after another."""

    first_output: int
    matrix: Floats
    columns: Ints


def pack_linear_map(panels: Sequence[Panel], entries: sparse.coo_array, constant: Floats) -> Packed:
    """Pack a linear map whose shape is that of `entries`."""
    table: list[tuple[int, ...]] = []
    matrix_start = column_start = 0
    for panel in panels:
        height, width = panel.matrix.shape
        for copy in range(len(panel.columns)):
            table.append(
                (panel.first_output + copy * height, height, width, matrix_start, column_start)
            )
            column_start += width
        matrix_start += panel.matrix.size
    return Packed.of(
        [entries.shape[0]],
        np.array(table, dtype=int),
        np.concatenate([np.empty(0, int), *(panel.columns.ravel() for panel in panels)]),
        Joined([panel.matrix.T for panel in panels]),
        entries.row,
        entries.col,
        entries.data.astype(float),
        constant if constant.any() else np.empty(0),
    )


@kernel(REALS, INTS, REALS)
def apply_map(coefficients: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return the predictor."""
    panels, columns = int_field(ints, _PANELS), int_field(ints, _COLUMNS)
    matrices, constant = real_field(ints, reals, _MATRICES), real_field(ints, reals, _CONSTANT)
    result = np.zeros(int_field(ints, _SIZE)[0])
    for i in range(constant.size):
        result[i] = constant[i]
    for p in range(0, panels.size, 5):
        first, height = np.int64(panels[p]), np.int64(panels[p + 1])
        start, place, row = np.int64(panels[p + 3]), panels[p + 4], 0
        # A run of rows stays in registers until all its columns have been added.
        while row + 16 <= height:
            totals = zero = zero_sixteen()
            for j in range(panels[p + 2]):
                column = load(matrices, start + np.int64(j) * height + row, zero)
                totals = totals + spread(coefficients[columns[place + j]], zero) * column
            store(result, first + row, load(result, first + row, zero) + totals)
            row += 16
        for i in range(row, height):
            total = 0.0
            for j in range(panels[p + 2]):
                entry = load(matrices, start + np.int64(j) * height + i, 0.0)
                total += coefficients[columns[place + j]] * entry
            result[first + i] += total
    targets, sources = int_field(ints, _TARGETS), int_field(ints, _SOURCES)
    entries = real_field(ints, reals, _ENTRIES)
    for e in range(entries.size):
        result[targets[e]] += entries[e] * coefficients[sources[e]]
    return result


@kernel(REALS, REALS, INTS, REALS)
def apply_transpose(cotangent: Floats, coefficients: Floats, ints: Ints, reals: Floats) -> Floats:
    """Carry a gradient in the predictor back to the coefficients."""
    panels, columns = int_field(ints, _PANELS), int_field(ints, _COLUMNS)
    matrices = real_field(ints, reals, _MATRICES)
    result = np.zeros(coefficients.size)
    for p in range(0, panels.size, 5):
        first, height = np.uint64(panels[p]), np.uint64(panels[p + 1])
        for row in range(np.uint64(0), height, np.uint64(_ROWS_IN_CACHE)):
            count = height - row if height - row < _ROWS_IN_CACHE else np.uint64(_ROWS_IN_CACHE)
            for j in range(np.uint64(panels[p + 2])):
                start, total = panels[p + 3] + j * height + row, 0.0
                for i in range(count):
                    total += cotangent[first + row + i] * matrices[start + i]
                result[columns[panels[p + 4] + j]] += total
    targets, sources = int_field(ints, _TARGETS), int_field(ints, _SOURCES)
    entries = real_field(ints, reals, _ENTRIES)
    for e in range(entries.size):
        result[sources[e]] += entries[e] * cotangent[targets[e]]
    return result


class LinearMap(KernelOp):
    """Predictor from coefficients."""

    kernel = apply_map

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        return LinearMapTranspose()(cotangents[0], *inputs)


class LinearMapTranspose(KernelOp):
    """The pullback of `LinearMap`."""

    kernel = apply_transpose
