"""The emissions' log densities over one block of samples, and their derivatives.

Every loop over cells is written to fill vector lanes. The few samples that are missing, or that
lack their full run of earlier samples, are then put right one at a time. A block's `group` is the
sweep in its first lane, which is at `position` in the layout.
"""

import math

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.forward.layout import DEPTHS, LOG_ROOT_TWO_PI, Shape, sweep_at
from hazardzoo.ops.kernel import int_field, leaf
from hazardzoo.ops.lanes import WIDE, larger, load, spread, store, zero_wide
from hazardzoo.ops.vector_math import LOG_2, floored_exp2


@leaf
def _current(
    shape: Shape, ints: Ints, position: int, parameters: Floats, samples: Floats,
    first: int, steps: int, x: Floats,
) -> bool:  # fmt: skip
    """Fill x with the samples less their baseline, from `order` steps before the block.

    Return whether any sample of the block is irregular.
    """
    group, differing = sweep_at(ints, position), 0
    lanes, lead = group.lanes, shape.order * group.lanes
    start, depth = group.offset + first * lanes, int_field(ints, DEPTHS)
    for cell in range(lead + steps * lanes):
        store(x, cell, load(samples, start - lead + cell, 0.0))
    for lane in range(lanes if shape.baseline else 0):
        at = sweep_at(ints, position + lane).baseline_at
        for t in range(steps + shape.order):
            x[t * lanes + lane] -= parameters[at] + parameters[at + 1] * (first + t - shape.order)
    for cell in range(np.uint64(start), np.uint64(start + steps * lanes)):
        differing |= depth[cell] ^ (shape.order + 1)
    return differing != 0


@leaf
def _earlier_terms(row: Floats, x: Floats, order: int, lanes: int, cells: int, z: Floats) -> bool:
    """Fill z with the earlier samples' part of each residual; return whether there is one."""
    for lag in range(1, order + 1):
        earlier, weight = x[(order - lag) * lanes :], row[lag]
        for cell in range(cells):
            z[cell] = weight * earlier[cell] + (z[cell] if lag > 1 else 0.0)
    return order > 0


@leaf
def _residual(row: Floats, x: Floats, order: int, lanes: int, cell: int, depth: int) -> float:
    z = -row[order + 1]
    for lag in range(depth):
        z += row[lag] * x[cell + (order - lag) * lanes]
    return z


@leaf
def log_densities(
    shape: Shape, ints: Ints, position: int, parameters: Floats, samples: Floats,
    first: int, steps: int, x: Floats, b: Floats,
) -> None:  # fmt: skip
    """Fill b. A missing sample gets 0."""
    group = sweep_at(ints, position)
    lanes, order, cells, at = group.lanes, shape.order, steps * group.lanes, group.emissions_at
    depth = int_field(ints, DEPTHS)[group.offset + first * lanes :]
    if shape.table:
        for cell in range(cells):
            sample = sweep_at(ints, position + cell % lanes).first + first + cell // lanes
            for e in range(shape.n_emissions):
                b[e, cell] = parameters[at + sample * shape.n_emissions + e] if depth[cell] else 0.0
        return
    irregular = _current(shape, ints, position, parameters, samples, first, steps, x)
    now = x[order * lanes :]
    for e in range(shape.n_emissions):
        rows, out = parameters[at + e * (order + 1) * (order + 2) :], b[e]
        row = rows[order * (order + 2) :]
        earlier = _earlier_terms(row, x, order, lanes, cells, out)
        constant, weight, centre = math.log(row[0]) - LOG_ROOT_TWO_PI, row[0], row[order + 1]
        for cell in range(cells):
            z = weight * now[cell] - centre + (out[cell] if earlier else 0.0)
            out[cell] = constant - 0.5 * z * z
        for cell in range(cells if irregular else 0):
            known = np.int64(depth[cell])
            if known == 0:
                out[cell] = 0.0
            elif known <= order:
                row = rows[(known - 1) * (order + 2) :]
                z = _residual(row, x, order, lanes, cell, known)
                out[cell] = math.log(row[0]) - LOG_ROOT_TWO_PI - 0.5 * z * z


@leaf
def exponentiate(b: Floats, cells: int, top: Floats) -> None:
    """Turn log densities into densities relative to each sample's largest, which goes to `top`.

    Rows must have room for a whole number of wide vectors.
    """
    zero, stride = zero_wide(), b.shape[1]
    for cell in range(0, cells, WIDE):
        largest = spread(-1e300, zero)
        for e in range(b.shape[0]):
            largest = larger(load(b, e * stride + cell, zero), largest)
        store(top, cell, largest)
        for e in range(b.shape[0]):
            gap = load(b, e * stride + cell, zero) - largest
            store(b, e * stride + cell, floored_exp2(gap * spread(1 / LOG_2, zero)))


@leaf
def pull_densities(
    shape: Shape, ints: Ints, position: int, parameters: Floats, samples: Floats, first: int,
    steps: int, x: Floats, share: Floats, scratch: Floats, by_row: Floats, gradient: Floats,
) -> None:  # fmt: skip
    """Carry `share`, the derivative by each log density, back to the parameters.

    Coefficients are added to `by_row`. What belongs to these sweeps alone goes to `gradient`.
    """
    group = sweep_at(ints, position)
    lanes, order, cells, at = group.lanes, shape.order, steps * group.lanes, group.emissions_at
    depth = int_field(ints, DEPTHS)[group.offset + first * lanes :]
    if shape.table:
        for cell in range(cells):
            sample = sweep_at(ints, position + cell % lanes).first + first + cell // lanes
            for e in range(shape.n_emissions):
                gradient[at + sample * shape.n_emissions + e] = share[e, cell] * (depth[cell] > 0)
        return
    irregular = _current(shape, ints, position, parameters, samples, first, steps, x)
    now = x[order * lanes :]
    pull, by_baseline = scratch[0], scratch[1]
    for cell in range(cells + order * lanes if shape.baseline else 0):
        by_baseline[cell] = 0.0
    for e in range(shape.n_emissions):
        rows_at, weights = e * (order + 1) * (order + 2), share[e]
        for cell in range(cells if irregular else 0):
            known = np.int64(depth[cell])
            if 0 < known <= order:
                place = rows_at + (known - 1) * (order + 2)
                row = parameters[at + place :]
                one = weights[cell] * _residual(row, x, order, lanes, cell, known)
                by_row[place] += weights[cell] / row[0]
                by_row[place + order + 1] += one
                for lag in range(known):
                    by_row[place + lag] -= one * x[cell + (order - lag) * lanes]
                    by_baseline[cell + (order - lag) * lanes] += one * row[lag]
            if known <= order:
                weights[cell] = 0.0
        place = rows_at + order * (order + 2)
        row, mass, total, moment = parameters[at + place :], 0.0, 0.0, 0.0
        earlier = _earlier_terms(row, x, order, lanes, cells, pull)
        weight, centre = row[0], row[order + 1]
        for cell in range(cells):
            one = weights[cell] * (weight * now[cell] - centre + (pull[cell] if earlier else 0.0))
            mass, total, moment = mass + weights[cell], total + one, moment + one * now[cell]
            pull[cell] = one
        by_row[place] += mass / weight - moment
        by_row[place + order + 1] += total
        for lag in range(1, order + 1):
            lagged, total = x[(order - lag) * lanes :], 0.0
            for cell in range(cells):
                total += pull[cell] * lagged[cell]
            by_row[place + lag] -= total
        for lag in range(order + 1 if shape.baseline else 0):
            out, weight = by_baseline[(order - lag) * lanes :], row[lag]
            for cell in range(cells):
                out[cell] += pull[cell] * weight
    for lane in range(lanes if shape.baseline else 0):
        place = sweep_at(ints, position + lane).baseline_at
        for t in range(steps + order):
            gradient[place] += by_baseline[t * lanes + lane]
            gradient[place + 1] += by_baseline[t * lanes + lane] * (first + t - order)
