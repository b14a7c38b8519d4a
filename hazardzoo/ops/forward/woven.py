"""One block of one sweep, cut into eight stretches that fill the vector lanes.

A recursion must wait for its previous step, so a single sweep leaves the processor mostly idle.
With up to four states it pays to find each stretch's whole transfer matrix, chain the eight
matrices to learn where every stretch begins and ends, and then run the stretches side by side.
Sample t of stretch l is in cell ``t * LANES + l``. The notation is that of `recursions`.
"""

import math
from typing import Any

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.forward.lanes import LANES, load, spread, store, zero_lanes
from hazardzoo.ops.kernel import helper

CELLS = 512
STRETCH = CELLS // LANES


@helper
def _four(array: Floats, first: int, stride: int) -> Any:
    zero = zero_lanes()
    return (
        load(array, first, zero),
        load(array, first + stride, zero),
        load(array, first + 2 * stride, zero),
        load(array, first + 3 * stride, zero),
    )


@helper
def _put(array: Floats, first: int, stride: int, x: Any) -> None:
    store(array, first, x[0])
    store(array, first + stride, x[1])
    store(array, first + 2 * stride, x[2])
    store(array, first + 3 * stride, x[3])


@helper
def _weighed(x: Any, b: Floats, rows: Ints, cell: int) -> Any:
    return (
        x[0] * load(b, rows[0] + cell, x[0]),
        x[1] * load(b, rows[1] + cell, x[0]),
        x[2] * load(b, rows[2] + cell, x[0]),
        x[3] * load(b, rows[3] + cell, x[0]),
    )


@helper
def _dot(matrix: Floats, i: int, x: Any) -> Any:
    left = x[0] * spread(matrix[i, 0], x[0]) + x[1] * spread(matrix[i, 1], x[0])
    return left + x[2] * spread(matrix[i, 2], x[0]) + x[3] * spread(matrix[i, 3], x[0])


@helper
def _applied(matrix: Floats, x: Any) -> Any:
    i = np.int64(0)
    return (
        _dot(matrix, i, x),
        _dot(matrix, i + 1, x),
        _dot(matrix, i + 2, x),
        _dot(matrix, i + 3, x),
    )


@helper
def forward(
    transposed: Floats, rows: Ints, b: Floats, a: Floats, c: Floats, predicted: Floats,
    transfer: Floats,
) -> float:  # fmt: skip
    """Fill a, c and the stretches' `transfer` matrices. Return minus the log scales."""
    zero, lanes, stride = zero_lanes(), np.int64(LANES), a.shape[1]
    one = spread(1.0, zero)
    r0, r1 = (one, zero, zero, zero), (zero, one, zero, zero)
    r2, r3 = (zero, zero, one, zero), (zero, zero, zero, one)
    for cell in range(0, CELLS, LANES):
        r0 = _applied(transposed, _weighed(r0, b, rows, cell))
        r1 = _applied(transposed, _weighed(r1, b, rows, cell))
        r2 = _applied(transposed, _weighed(r2, b, rows, cell))
        r3 = _applied(transposed, _weighed(r3, b, rows, cell))
        store(c, cell, one)
    _put(transfer, 0 * lanes, lanes, r0)
    _put(transfer, 4 * lanes, lanes, r1)
    _put(transfer, 8 * lanes, lanes, r2)
    _put(transfer, 12 * lanes, lanes, r3)
    logs, last = 0.0, np.int64(CELLS - LANES)
    for lane in range(LANES):
        total = 0.0
        for i in range(4):
            a[i, lane] = predicted[i]
        for j in range(4):
            predicted[j] = 0.0
            for i in range(4):
                predicted[j] += a[i, lane] * transfer[(4 * i + j) * LANES + lane]
            total += predicted[j]
        c[last + lane], logs = 1 / total, logs + math.log(total)
        for j in range(4):
            predicted[j] /= total
    x = _four(a, 0 * lanes, stride)
    for cell in range(0, CELLS, LANES):
        x = _weighed(x, b, rows, cell)
        _put(a, cell, stride, x)
        x = _applied(transposed, x)
    for i in range(4):
        store(a, i * stride + last, load(a, i * stride + last, zero) * load(c, last, zero))
    return logs


@helper
def backward(
    matrix: Floats, rows: Ints, b: Floats, c: Floats, g: Floats, w: Floats, transfer: Floats
) -> None:
    """Fill g and w, from the next block's first w in column `CELLS`."""
    stride, last = g.shape[1], np.int64(CELLS - LANES)
    for i in range(4):
        w[i, CELLS + LANES - 1] = w[i, CELLS]
    for lane in range(LANES - 1, 0, -1):
        for i in range(4):
            total = 0.0
            for j in range(4):
                total += transfer[(4 * i + j) * LANES + lane] * w[j, CELLS + lane]
            w[i, CELLS + lane - 1] = total * c[last + lane]
    x = _four(w, last + LANES, stride)
    for cell in range(CELLS - LANES, -1, -LANES):
        x = _applied(matrix, x)
        _put(g, cell, stride, x)
        if cell == last:
            scale = load(c, cell, x[0])
            x = (x[0] * scale, x[1] * scale, x[2] * scale, x[3] * scale)
        x = _weighed(x, b, rows, cell)
        _put(w, cell, stride, x)
