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
    leaf,
    real_field,
)

_SIZE, _PANELS, _COLUMNS, _MATRICES, _TARGETS, _SOURCES, _ENTRIES, _CONSTANT = range(8)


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


@leaf
def _four_columns(start: int, j: int, width: int, height: int) -> tuple[np.uint64, ...]:
    """Say where four columns begin, so that one pass over the rows serves them all.

    The last column stands in for any beyond it.
    """
    step = np.uint64(height)
    a = np.uint64(start) + np.uint64(j) * step
    b = a + step if j + 1 < width else a
    c = b + step if j + 2 < width else b
    return a, b, c, c + step if j + 3 < width else c


@kernel(REALS, INTS, REALS)
def apply_map(coefficients: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return the predictor."""
    panels, columns = int_field(ints, _PANELS), int_field(ints, _COLUMNS)
    matrices, constant = real_field(ints, reals, _MATRICES), real_field(ints, reals, _CONSTANT)
    result = np.zeros(int_field(ints, _SIZE)[0])
    for i in range(constant.size):
        result[i] = constant[i]
    for p in range(0, panels.size, 5):
        first, height, width = np.uint64(panels[p]), np.uint64(panels[p + 1]), panels[p + 2]
        for j in range(0, width, 4):
            a, b, c, d = _four_columns(panels[p + 3], j, width, height)
            at = panels[p + 4] + j
            by_a = coefficients[columns[at]]
            by_b = coefficients[columns[at + 1]] if b > a else 0.0
            by_c = coefficients[columns[at + 2]] if c > b else 0.0
            by_d = coefficients[columns[at + 3]] if d > c else 0.0
            for i in range(height):
                pair = by_a * matrices[a + i] + by_b * matrices[b + i]
                result[first + i] += pair + by_c * matrices[c + i] + by_d * matrices[d + i]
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
        first, height, width = np.uint64(panels[p]), np.uint64(panels[p + 1]), panels[p + 2]
        for j in range(0, width, 4):
            a, b, c, d = _four_columns(panels[p + 3], j, width, height)
            by_a = by_b = by_c = by_d = 0.0
            for i in range(height):
                entry = cotangent[first + i]
                by_a, by_b = by_a + entry * matrices[a + i], by_b + entry * matrices[b + i]
                by_c, by_d = by_c + entry * matrices[c + i], by_d + entry * matrices[d + i]
            totals = by_a, by_b, by_c, by_d
            for k in range(j, j + 4 if j + 4 < width else width):
                result[columns[panels[p + 4] + k]] += totals[k - j]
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
