"""The forward and backward passes for up to four states, which fill the lanes of one vector.

The notation is that of `recursions`, but a is rescaled only at the end of each stretch of samples.
A product with A is a sum over the four ways to exchange lanes, each with its own diagonal of A.
Every step waits for the one before, so the densities multiply those diagonals, off that path.
"""

import math

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.forward import logs
from hazardzoo.ops.forward.layout import (
    DEPTHS,
    EMISSION,
    ENTRY,
    KEPT_NUMBERS,
    LARGEST_BACKWARD,
    LOG_ROOT_TWO_PI,
    SOURCE,
    TARGET,
    Sweep,
    Shape,
    sweep_at,
    shape_of,
)
from hazardzoo.ops.kernel import INTS, REALS, int_field, kernel, leaf
from hazardzoo.ops.lanes import (
    Lanes,
    LANES,
    aligned,
    exchanges,
    lane_sum,
    larger,
    load,
    spread,
    store,
    zero_four,
    zero_sixteen,
)
from hazardzoo.ops.vector_math import LOG_2, floored_exp2

type Four = tuple[Lanes, Lanes, Lanes, Lanes]

_STRETCH = 64
# What is kept of a stretch: a and b by samples, the samples less their baseline, and the sum of a.
_A, _B, _X, _TOTAL, _SLOT = 0, 4 * _STRETCH, 8 * _STRETCH, 9 * _STRETCH, 9 * _STRETCH + 8
# A sweep's vectors. Lane i of diagonal k holds A[i ^ k, i] going forward, and A[i, i ^ k] back.
_FORWARD, _BACK, _WEIGHT, _CENTRE, _HEIGHT = 0, 16, 32, 36, 40
# What a pass carries between stretches, and the sums over samples that make the gradient.
_PREDICTED, _LATER, _ENDING, _BY_EDGE, _MASS, _PULL, _MOMENT, _TREND = 44, 48, 52, 56, 72, 76, 80, 84
_VECTORS, _MOST_SLOTS = 88, KEPT_NUMBERS // _SLOT


@leaf
def _load_four(array: Floats, at: int) -> Four:
    zero = zero_four()
    return (
        load(array, at, zero),
        load(array, at + 4, zero),
        load(array, at + 8, zero),
        load(array, at + 12, zero),
    )


@leaf
def _step(diagonals: Four, x: Four, b: Lanes) -> Lanes:
    near = x[0] * (diagonals[0] * b) + x[1] * (diagonals[1] * b)
    return near + (x[2] * (diagonals[2] * b) + x[3] * (diagonals[3] * b))


@leaf
def _forward(vectors: Floats, kept: Floats, at: int, steps: int) -> float:
    """Turn a stretch's b from powers of 2 into densities, and fill a. Return its log likelihood."""
    zero = taken = zero_four()
    for cell in range(at + _B, at + _B + 4 * steps, 4):
        power = load(kept, cell, zero)
        largest = larger(power, exchanges(power)[1])
        largest = larger(largest, exchanges(largest)[2])
        store(kept, cell, power - largest)
        taken = taken + largest
    for cell in range(at + _B, at + _B + 4 * steps, 16):
        store(kept, cell, floored_exp2(load(kept, cell, zero_sixteen())))
    diagonals = _load_four(vectors, np.int64(_FORWARD))
    a = load(vectors, _PREDICTED, zero) * load(kept, at + _B, zero)
    store(kept, at + _A, a)
    for cell in range(at + 4, at + 4 * steps, 4):
        a = _step(diagonals, exchanges(a), load(kept, cell + _B, zero))
        store(kept, cell + _A, a)
    total = lane_sum(a)
    store(kept, at + _TOTAL, total)
    store(vectors, _PREDICTED, _step(diagonals, exchanges(a), spread(1 / total, zero)))
    return math.log(total) + lane_sum(taken) * (LOG_2 / 4)


@leaf
def _backward(
    vectors: Floats, kept: Floats, at: int, steps: int, depths: Ints, first: int
) -> float:
    """Add to the sums, and leave the smoothed probabilities in place of a. Return the sum of g."""
    zero = size = zero_four()
    scale, one = spread(1 / load(kept, at + _TOTAL, 0.0), zero), spread(1.0, zero)
    diagonals, by_edge = _load_four(vectors, np.int64(_BACK)), _load_four(vectors, np.int64(_BY_EDGE))
    mass, pull, moment, trend = _load_four(vectors, np.int64(_MASS))
    w, ending = load(vectors, _LATER, zero) * scale, load(vectors, _ENDING, zero) * scale
    for t in range(steps - 1, -1, -1):
        cell, later = at + 4 * t, exchanges(w)
        a, b = load(kept, cell + _A, zero), load(kept, cell + _B, zero)
        g = _step(diagonals, later, one) + ending
        w, ending, size, share = g * b, zero, size + g, a * g
        by_edge = (
            by_edge[0] + a * later[0],
            by_edge[1] + a * later[1],
            by_edge[2] + a * later[2],
            by_edge[3] + a * later[3],
        )
        store(kept, cell + _A, share)
        if depths[np.uint64(first + t)]:
            x = spread(load(kept, at + _X + t, 0.0), zero)
            z = share * (load(vectors, _WEIGHT, zero) * x - load(vectors, _CENTRE, zero))
            mass, pull, moment = mass + share, pull + z, moment + z * x
        # Summing the running sum counts sample t of the sweep t + 1 times.
        trend = trend + pull
    for k, vector in enumerate(by_edge + (mass, pull, moment, trend)):
        store(vectors, _BY_EDGE + 4 * k, vector)
    store(vectors, _LATER, w)
    store(vectors, _ENDING, zero)
    return abs(lane_sum(size))


@leaf
def _powers(
    shape: Shape, sweep: Sweep, ints: Ints, parameters: Floats, samples: Floats,
    vectors: Floats, kept: Floats, at: int, first: int, steps: int,
) -> None:  # fmt: skip
    """Fill a stretch's x, and its b with the base-2 logarithms of the densities."""
    zero, depths, emission = zero_four(), int_field(ints, DEPTHS), int_field(ints, EMISSION)
    offset = slope = 0.0
    if shape.baseline:
        offset, slope = parameters[sweep.baseline_at], parameters[sweep.baseline_at + 1]
    root = spread(math.sqrt(0.5 / LOG_2), zero)
    weight, centre = load(vectors, _WEIGHT, zero) * root, load(vectors, _CENTRE, zero) * root
    height = load(vectors, _HEIGHT, zero)
    for t in range(steps):
        place, cell = sweep.offset + first + t, at + _B + 4 * t
        if not depths[np.uint64(place)]:
            store(kept, cell, zero)
        elif shape.table:
            row = sweep.emissions_at + (sweep.first + first + t) * shape.n_emissions
            for i in range(4):
                store(kept, cell + i, parameters[row + emission[i if i < shape.n else 0]] / LOG_2)
        else:
            x = load(samples, place, 0.0) - (offset + slope * (first + t))
            z = weight * spread(x, zero) - centre
            store(kept, at + _X + t, x)
            store(kept, cell, height - z * z)


@leaf
def _prepare(shape: Shape, sweep: Sweep, ints: Ints, parameters: Floats, vectors: Floats) -> None:
    """Fill a sweep's vectors. A lane with no state is never entered, and emits as the first."""
    source, target, entry = int_field(ints, SOURCE), int_field(ints, TARGET), int_field(ints, ENTRY)
    for k in range(_VECTORS):
        vectors[k] = 0.0
    for k in range(entry.size):
        i, j = np.int64(source[k]), np.int64(target[k])
        chance = parameters[sweep.chain_at + shape.n + entry[k]]
        vectors[_FORWARD + 4 * (i ^ j) + j] = vectors[_BACK + 4 * (i ^ j) + i] = chance
    for i in range(shape.n):
        vectors[_PREDICTED + i], vectors[_ENDING + i] = parameters[sweep.chain_at + i], 1.0
    for i in range(0 if shape.table else 4):
        at = sweep.emissions_at + 2 * int_field(ints, EMISSION)[i if i < shape.n else 0]
        vectors[_WEIGHT + i], vectors[_CENTRE + i] = parameters[at], parameters[at + 1]
        vectors[_HEIGHT + i] = (math.log(parameters[at]) - LOG_ROOT_TWO_PI) / LOG_2


@leaf
def _add_sums(
    shape: Shape, sweep: Sweep, ints: Ints, vectors: Floats, weight: float, gradient: Floats
) -> None:
    source, target, entry = int_field(ints, SOURCE), int_field(ints, TARGET), int_field(ints, ENTRY)
    for k in range(entry.size):
        i, j = np.int64(source[k]), np.int64(target[k])
        gradient[sweep.chain_at + shape.n + entry[k]] += weight * vectors[_BY_EDGE + 4 * (i ^ j) + i]
    for i in range(shape.n):
        gradient[sweep.chain_at + i] += weight * vectors[_LATER + i]
        if shape.table:
            continue
        at, precision = sweep.emissions_at + 2 * int_field(ints, EMISSION)[i], vectors[_WEIGHT + i]
        pull = weight * vectors[_PULL + i]
        gradient[at] += weight * (vectors[_MASS + i] / precision - vectors[_MOMENT + i])
        gradient[at + 1] += pull
        if shape.baseline:
            gradient[sweep.baseline_at] += precision * pull
            gradient[sweep.baseline_at + 1] += precision * (weight * vectors[_TREND + i] - pull)


@leaf
def _add_shares(
    shape: Shape, sweep: Sweep, ints: Ints, kept: Floats, at: int, first: int, steps: int,
    weight: float, gradient: Floats,
) -> None:  # fmt: skip
    """Pass on a stretch's smoothed probabilities, as themselves or as a table's gradient."""
    depths, emission = int_field(ints, DEPTHS), int_field(ints, EMISSION)
    for t in range(steps):
        sample = sweep.first + first + t
        for i in range(shape.n):
            share = weight * kept[at + _A + 4 * t + i]
            if shape.table and depths[sweep.offset + first + t]:
                gradient[sweep.emissions_at + sample * shape.n_emissions + emission[i]] += share
            if shape.smoothed:
                gradient[gradient.size - shape.smoothed + sample * shape.n + i] = share


@kernel(REALS, REALS, INTS, REALS)
def value_and_gradient(
    parameters: Floats, weights: Floats, ints: Ints, samples: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the total, its gradient with any `weights`, and each sweep's log likelihood."""
    shape, depths = shape_of(ints), int_field(ints, DEPTHS)
    total, by_sweep = np.zeros(1), np.zeros(shape.n_sweeps)
    gradient = np.zeros(parameters.size + shape.smoothed)
    for position in range(shape.n_sweeps):
        sweep, value = sweep_at(ints, position), 0.0
        weight = weights[sweep.number] if weights.size else 1.0
        stretches = (sweep.length - 1) // _STRETCH + 1
        slots = stretches if stretches < _MOST_SLOTS else _MOST_SLOTS
        room = np.empty(LANES + _VECTORS + _SLOT * slots + 4 * stretches)
        vectors = aligned(room)
        kept, checkpoints = vectors[_VECTORS:], vectors[_VECTORS + _SLOT * slots :]
        _prepare(shape, sweep, ints, parameters, vectors)
        # One loop runs out and back, so that the forward step is compiled only once.
        for turn in range(2 * stretches):
            returning = turn >= stretches
            stretch = 2 * stretches - 1 - turn if returning else turn
            first, at = stretch * _STRETCH, stretch % slots * _SLOT
            steps = _STRETCH if stretch < stretches - 1 else sweep.length - first
            if not returning:
                store(checkpoints, 4 * stretch, load(vectors, _PREDICTED, zero_four()))
            if not returning or stretch < stretches - slots:
                store(vectors, _PREDICTED, load(checkpoints, 4 * stretch, zero_four()))
                _powers(shape, sweep, ints, parameters, samples, vectors, kept, at, first, steps)
                part = _forward(vectors, kept, at, steps)
                value += 0.0 if returning else part
            if not returning:
                continue
            if not _backward(vectors, kept, at, steps, depths, sweep.offset + first) < LARGEST_BACKWARD:
                value = logs.add_sweep(parameters, ints, samples, position, weight, gradient)
                break
            if shape.table or shape.smoothed:
                _add_shares(shape, sweep, ints, kept, at, first, steps, weight, gradient)
        else:
            _add_sums(shape, sweep, ints, vectors, weight, gradient)
        by_sweep[sweep.number] = value
        total[0] += value
    return total, gradient, by_sweep
