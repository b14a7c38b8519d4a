"""The forward and backward passes for any chain, along its edges.

Sweeps are cut into blocks that stay in cache. The forward pass keeps the last 16 MB of blocks
and the prediction at the start of every block; the backward pass recomputes the others.
"""

import math

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.forward import logs, recursions
from hazardzoo.ops.forward.emissions import exponentiate, log_densities, pull_densities
from hazardzoo.ops.forward.layout import (
    BASE,
    EMISSION,
    ENTRY,
    HOME,
    KEPT_NUMBERS,
    LARGEST_BACKWARD,
    LEAVING,
    SOURCE,
    TARGET,
    Shape,
    shape_of,
    sweep_at,
)
from hazardzoo.ops.kernel import INTS, REALS, helper, int_field, kernel, leaf
from hazardzoo.ops.lanes import LANES, aligned, load, store, zero_lanes


@leaf
def _advance(
    ints: Ints, chance: Floats, b: Floats, a: Floats, c: Floats, top: Floats,
    predicted: Floats, steps: int, lanes: int, values: Floats,
) -> None:  # fmt: skip
    """Run forward through a block of log densities, adding each lane's log likelihood."""
    exponentiate(b, steps * lanes, top)
    if lanes == 1:
        recursions.forward(ints, chance, b, a, c, predicted, steps, lanes, 0.0)
    else:
        recursions.forward(ints, chance, b, a, c, predicted, steps, lanes, zero_lanes())
    for lane in range(lanes):
        total, product = 0.0, 1.0
        for t in range(steps):
            total += load(top, t * lanes + lane, 0.0)
            product *= load(c, t * lanes + lane, 0.0)
            if not 1e-50 < product < 1e50:
                total, product = total - math.log(product), 1.0
        values[lane] += total - math.log(product)


@leaf
def _retreat(
    ints: Ints, chance: Floats, b: Floats, a: Floats, c: Floats, g: Floats, w: Floats,
    ending: Floats, steps: int, lanes: int, by_matrix: Floats, share: Floats,
) -> float:  # fmt: skip
    """Run backward through a block, and sum the smoothed probabilities by emission in `share`.

    Return the sum of ``c |g|``.
    """
    if lanes == 1:
        recursions.backward(ints, chance, b, c, g, w, ending, steps, lanes, 0.0)
    else:
        recursions.backward(ints, chance, b, c, g, w, ending, steps, lanes, zero_lanes())
    source, target, entry = int_field(ints, SOURCE), int_field(ints, TARGET), int_field(ints, ENTRY)
    stride, size = a.shape[1], 0.0
    for k in range(entry.size):
        here, later, total = source[k] * stride, target[k] * stride + lanes, 0.0
        for cell in range(steps * lanes):
            total += load(a, here + cell, 0.0) * load(w, later + cell, 0.0)
        by_matrix[entry[k]] += total
    for cell in range(share.size):
        store(share, cell, 0.0)
    for i in range(len(a)):
        out = int_field(ints, EMISSION)[i] * stride
        for cell in range(steps * lanes):
            backward = load(g, i * stride + cell, 0.0)
            size += abs(backward) * c[cell]
            store(share, out + cell, load(share, out + cell, 0.0) + a[i, cell] * backward)
    return size


@helper
def _rows(count: int, stride: int) -> Floats:
    return aligned(np.empty(count * stride + LANES))[: count * stride].reshape((count, stride))


@helper
def _add_group(
    shape: Shape, ints: Ints, position: int, parameters: Floats, samples: Floats,
    weight: Floats, values: Floats, gradient: Floats,
) -> bool:  # fmt: skip
    """Find the log likelihoods of the sweeps side by side at `position`, and add their gradient.

    Return whether that can be trusted. If not, the entries that sweeps share are left alone.
    """
    group, entry, home = sweep_at(ints, position), int_field(ints, ENTRY), int_field(ints, HOME)
    lanes, n, matrix_at = group.lanes, shape.n_states, group.chain_at + shape.n
    span = (512 if n <= 16 else 128) // lanes
    blocks, rows = (group.length - 1) // span + 1, n + shape.n_emissions + 1
    stride, per_emission = span * lanes + LANES, (shape.order + 1) * (shape.order + 2)
    slots = KEPT_NUMBERS // (rows * stride) + 1
    slots = slots if slots < blocks else blocks
    # One piece for a, b and c: malloc returns several to the system after every call.
    kept, g, w = _rows(slots * rows, stride), _rows(n, stride), _rows(n, stride)
    share = _rows(shape.n_emissions, stride)
    scratch = _rows(np.int64(3), stride + shape.order * LANES)
    x, top = scratch[2], scratch[0]
    checkpoints, later = np.zeros((blocks + 1) * n * lanes), np.zeros(n * lanes)
    chance, leaving, ending = np.empty(entry.size), np.empty(entry.size), np.empty(lanes)
    by_matrix, again = np.zeros(shape.n * shape.n), np.zeros(lanes)
    by_row = np.zeros(0 if shape.table else shape.n_emissions * per_emission)
    for k in range(entry.size):
        chance[k] = parameters[matrix_at + entry[k]]
        leaving[k] = parameters[matrix_at + entry[int_field(ints, LEAVING)[k]]]
    for i in range(shape.n * lanes):
        checkpoints[home[i // lanes] * lanes + i % lanes] = parameters[group.chain_at + i // lanes]

    # One loop runs out and back, so that the forward step is compiled only once.
    for turn in range(2 * blocks):
        returning = turn >= blocks
        block = 2 * blocks - 1 - turn if returning else turn
        first, at = block * span, block % slots * rows
        steps = span if block < blocks - 1 else group.length - first
        a, b, c = kept[at : at + n], kept[at + n : at + rows - 1], kept[at + rows - 1]
        if not returning or block < blocks - slots:
            predicted = checkpoints[(block + 1) * later.size :]
            for i in range(later.size):
                predicted[i] = checkpoints[block * later.size + i]
            log_densities(shape, ints, position, parameters, samples, first, steps, x, b)
            added = again if returning else values
            _advance(ints, chance, b, a, c, top, predicted, steps, lanes, added)
        if not returning:
            continue
        for lane in range(lanes):
            ending[lane] = weight[lane] if turn == blocks else 0.0
        for i in range(later.size):
            w[i // lanes, steps * lanes + i % lanes] = later[i]
        size = _retreat(ints, leaving, b, a, c, g, w, ending, steps, lanes, by_matrix, share)
        if not size < LARGEST_BACKWARD:
            return False
        for i in range(later.size):
            later[i] = w[i // lanes, i % lanes]
        pull_densities(
            shape, ints, position, parameters, samples, first, steps,
            x, share, scratch, by_row, gradient,
        )  # fmt: skip
        for cell in range(steps * lanes if shape.smoothed else 0):
            sample = sweep_at(ints, position + cell % lanes).first + first + cell // lanes
            place = gradient.size - shape.smoothed + sample * shape.n
            for i in range(n):
                gradient[place + int_field(ints, BASE)[i]] += a[i, cell] * g[i, cell]
    for i in range(shape.n * lanes):
        gradient[group.chain_at + i // lanes] += later[home[i // lanes] * lanes + i % lanes]
    for k in range(by_matrix.size):
        gradient[matrix_at + k] += by_matrix[k]
    for k in range(by_row.size):
        gradient[group.emissions_at + k] += by_row[k]
    return True


@kernel(REALS, REALS, INTS, REALS)
def value_and_gradient(
    parameters: Floats, weights: Floats, ints: Ints, samples: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the total, its gradient with any `weights`, and each sweep's log likelihood."""
    shape, position = shape_of(ints), np.int64(0)
    total, by_sweep = np.zeros(1), np.zeros(shape.n_sweeps)
    gradient = np.zeros(parameters.size + shape.smoothed)
    while position < shape.n_sweeps:
        lanes = sweep_at(ints, position).lanes
        weight, values = np.empty(lanes), np.zeros(lanes)
        for lane in range(lanes):
            weight[lane] = weights[sweep_at(ints, position + lane).number] if weights.size else 1.0
        trusted = _add_group(shape, ints, position, parameters, samples, weight, values, gradient)
        for lane in range(lanes):
            value = values[lane]
            if not trusted:
                value = logs.add_sweep(parameters, ints, samples, position, weight[lane], gradient)
            by_sweep[sweep_at(ints, position).number] = value
            total[0] += value
            position += 1
    return total, gradient, by_sweep
