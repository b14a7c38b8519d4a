"""The forward and backward passes for up to four states, in the lanes of one vector.

Each step waits for the one before, so a sweep is run from both ends at once. Lanes 0 to 3 hold its
first half. Lanes 4 to 7 hold its second half in reverse, as a chain that starts from ones and moves
by A transposed. Where they meet, their product is the likelihood, and each starts the other's way
back. A middle sample belongs to both halves, and is missing in the second.

The notation is that of `recursions`, but a is rescaled only at the end of each stretch of steps.
A product with A is a sum over the four ways to exchange lanes, each with its own diagonal of A.
"""

import math
from collections import namedtuple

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
    Shape,
    Sweep,
    shape_of,
    sweep_at,
)
from hazardzoo.ops.kernel import INTS, REALS, helper, int_field, kernel, leaf
from hazardzoo.ops.lanes import (
    LANES,
    Lanes,
    aligned,
    exchanges,
    lane_sum,
    larger,
    load,
    spread,
    store,
    zero_four,
    zero_lanes,
    zero_sixteen,
)
from hazardzoo.ops.vector_math import LOG_2, floored_exp2

type Four = tuple[Lanes, Lanes, Lanes, Lanes]
# One half of a stretch: where it is kept, its first sample, its direction and its length.
Half = namedtuple("Half", "at start direction size")

_STRETCH = 64
# What is kept of a stretch: a at each step, the last sum of a in each half, and b at each step.
_A, _TOTAL = 0, _STRETCH * LANES
_B, _SLOT = _TOTAL + LANES, 2 * _TOTAL + LANES
# A sweep's vectors. In the first half, lane i of diagonal k holds A[i ^ k, i] going forward, and
# A[i, i ^ k] going back; the derivatives by those are laid out as the second.
_FORWARD, _BACK, _BY_EDGE = range(0, 12 * LANES, 4 * LANES)
# The emissions' coefficients; what is carried between stretches; and the emissions' sums.
(
    _WEIGHT, _CENTRE, _HEIGHT, _PREDICTED, _LAST, _LATER, _ENDING,
    _MASS, _PULL, _MOMENT, _TREND, _VECTORS,
) = range(12 * LANES, 24 * LANES, LANES)  # fmt: skip


@leaf
def _load_four(array: Floats, at: int) -> Four:
    zero = zero_lanes()
    return (
        load(array, at, zero),
        load(array, at + LANES, zero),
        load(array, at + 2 * LANES, zero),
        load(array, at + 3 * LANES, zero),
    )


@leaf
def _dot(x: Four, y: Four) -> Lanes:
    return (x[0] * y[0] + x[1] * y[1]) + (x[2] * y[2] + x[3] * y[3])


@leaf
def _forward(vectors: Floats, kept: Floats, at: int, steps: int) -> float:
    """Turn a stretch's b from powers of 2 into densities, and fill a. Return its log sums."""
    for cell in range(at + _B, at + _B + LANES * steps, 2 * LANES):
        store(kept, cell, floored_exp2(load(kept, cell, zero_sixteen())))
    zero, diagonals = zero_lanes(), _load_four(vectors, _FORWARD)
    a = load(vectors, _PREDICTED, zero) * load(kept, at + _B, zero)
    store(kept, at + _A, a)
    for cell in range(at + LANES, at + LANES * steps, LANES):
        # Multiplying the diagonals, and not their sum, is more work but a shorter wait.
        b, (d0, d1, d2, d3) = load(kept, cell + _B, zero), diagonals
        a = _dot((d0 * b, d1 * b, d2 * b, d3 * b), exchanges(a))
        store(kept, cell + _A, a)
    parts = exchanges(a)
    total = (parts[0] + parts[1]) + (parts[2] + parts[3])
    store(kept, at + _TOTAL, total)
    store(vectors, _LAST, a / total)
    store(vectors, _PREDICTED, _dot(diagonals, parts) / total)
    return math.log(kept[at + _TOTAL]) + math.log(kept[at + _TOTAL + 4])


@leaf
def _backward(vectors: Floats, kept: Floats, at: int, steps: int) -> float:
    """Add to the edges' sums, and replace a by the smoothed probabilities. Return the sum of g."""
    zero = size = zero_lanes()
    total, diagonals = load(kept, at + _TOTAL, zero), _load_four(vectors, _BACK)
    by_0, by_1, by_2, by_3 = _load_four(vectors, _BY_EDGE)
    later = exchanges(load(vectors, _LATER, zero) / total)
    g = _dot(diagonals, later) + load(vectors, _ENDING, zero) / total
    for cell in range(at + LANES * (steps - 1), at - 1, -LANES):
        a = load(kept, cell + _A, zero)
        by_0, by_1 = by_0 + a * later[0], by_1 + a * later[1]
        by_2, by_3 = by_2 + a * later[2], by_3 + a * later[3]
        store(kept, cell + _A, a * g)
        size, later = size + g, exchanges(g * load(kept, cell + _B, zero))
        g = _dot(diagonals, later)
    store(vectors, _BY_EDGE, by_0)
    store(vectors, _BY_EDGE + LANES, by_1)
    store(vectors, _BY_EDGE + 2 * LANES, by_2)
    store(vectors, _BY_EDGE + 3 * LANES, by_3)
    store(vectors, _LATER, later[0])
    store(vectors, _ENDING, zero)
    return abs(lane_sum(size))


@leaf
def _join(vectors: Floats, has_middle: bool) -> float:
    """Start the way back from where the halves meet, and return the log of their product."""
    zero = zero_four()
    first = load(vectors, _LAST if has_middle else _PREDICTED, zero)
    second = load(vectors, _LAST + 4, zero)
    product = lane_sum(first * second)
    store(vectors, _ENDING if has_middle else _LATER, second / spread(product, zero))
    store(vectors, _ENDING + 4, first / spread(product, zero))
    return math.log(product)


@leaf
def _halves(sweep: Sweep, at: int, first: int, steps: int) -> tuple[Half, Half]:
    has_middle, onward = 2 * (first + steps) > sweep.length, np.int64(1)
    second = Half(at + 4, sweep.length - 1 - first, -onward, steps - has_middle)
    return Half(at, first, onward, steps), second


@leaf
def _powers(
    shape: Shape, sweep: Sweep, ints: Ints, parameters: Floats, samples: Floats,
    vectors: Floats, kept: Floats, half: Half,
) -> float:  # fmt: skip
    """Fill half of b with log2 of each density over the largest. Return the largest ones' log."""
    zero, depths, emission = zero_four(), int_field(ints, DEPTHS), int_field(ints, EMISSION)
    root, height = spread(math.sqrt(0.5 / LOG_2), zero), load(vectors, _HEIGHT, zero)
    weight, centre = load(vectors, _WEIGHT, zero) * root, load(vectors, _CENTRE, zero) * root
    t, cell, taken = half.start, half.at + _B, zero
    for _ in range(half.size):
        if not depths[np.uint64(sweep.offset + t)]:
            power = zero
        elif shape.table:
            row = sweep.emissions_at + (sweep.first + t) * shape.n_emissions
            for i in range(4):
                store(kept, cell + i, parameters[row + emission[i if i < shape.n else 0]] / LOG_2)
            power = load(kept, cell, zero)
        else:
            z = weight * spread(_current(shape, sweep, parameters, samples, t), zero) - centre
            power = height - z * z
        largest = larger(power, exchanges(power)[1])
        largest = larger(largest, exchanges(largest)[2])
        store(kept, cell, power - largest)
        t, cell, taken = t + half.direction, cell + LANES, taken + largest
    return lane_sum(taken) * (LOG_2 / 4)


@leaf
def _current(shape: Shape, sweep: Sweep, parameters: Floats, samples: Floats, t: int) -> float:
    x = load(samples, sweep.offset + t, 0.0)
    if shape.baseline:
        at = sweep.baseline_at
        x -= load(parameters, at, 0.0) + load(parameters, at + 1, 0.0) * t
    return x


@leaf
def _pull(
    shape: Shape, sweep: Sweep, ints: Ints, parameters: Floats, samples: Floats,
    vectors: Floats, kept: Floats, half: Half,
) -> None:  # fmt: skip
    """Add one half's smoothed probabilities to the sums of the Gaussian emissions."""
    zero, depths = zero_four(), int_field(ints, DEPTHS)
    weight, centre = load(vectors, _WEIGHT, zero), load(vectors, _CENTRE, zero)
    mass, pull = load(vectors, _MASS, zero), load(vectors, _PULL, zero)
    moment, trend = load(vectors, _MOMENT, zero), load(vectors, _TREND, zero)
    t, cell = half.start, half.at + _A
    for _ in range(half.size):
        if depths[np.uint64(sweep.offset + t)]:
            x = spread(_current(shape, sweep, parameters, samples, t), zero)
            share = load(kept, cell, zero)
            one = share * (weight * x - centre)
            mass, pull, moment = mass + share, pull + one, moment + one * x
            if shape.baseline:
                trend = trend + one * spread(t, zero)
        t, cell = t + half.direction, cell + LANES
    store(vectors, _MASS, mass)
    store(vectors, _PULL, pull)
    store(vectors, _MOMENT, moment)
    store(vectors, _TREND, trend)


@leaf
def _add_shares(
    shape: Shape, sweep: Sweep, ints: Ints, kept: Floats, half: Half,
    weight: float, gradient: Floats,
) -> None:  # fmt: skip
    """Pass on one half's smoothed probabilities, as themselves or as a table's gradient."""
    depths, emission = int_field(ints, DEPTHS), int_field(ints, EMISSION)
    states_at = gradient.size - shape.smoothed
    for step in range(half.size):
        t = half.start + step * half.direction
        row = sweep.emissions_at + (sweep.first + t) * shape.n_emissions
        for i in range(shape.n):
            share = weight * load(kept, half.at + _A + LANES * step + i, 0.0)
            if shape.table and depths[np.uint64(sweep.offset + t)]:
                gradient[np.uint64(row + emission[i])] += share
            if shape.smoothed:
                store(gradient, states_at + (sweep.first + t) * shape.n + i, share)


@helper
def _prepare(shape: Shape, sweep: Sweep, ints: Ints, parameters: Floats, vectors: Floats) -> None:
    """Fill a sweep's vectors. A lane with no state is never entered, and emits as the first."""
    source, target, entry = int_field(ints, SOURCE), int_field(ints, TARGET), int_field(ints, ENTRY)
    for k in range(_VECTORS):
        vectors[k] = 0.0
    for k in range(entry.size):
        i, j = int(source[k]), int(target[k])
        chance, at = parameters[sweep.chain_at + shape.n + entry[k]], LANES * (i ^ j)
        vectors[_FORWARD + at + j] = vectors[_FORWARD + at + 4 + i] = chance
        vectors[_BACK + at + i] = vectors[_BACK + at + 4 + j] = chance
    for i in range(shape.n):
        vectors[_PREDICTED + i], vectors[_PREDICTED + 4 + i] = parameters[sweep.chain_at + i], 1.0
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
        i, j = int(source[k]), int(target[k])
        at = _BY_EDGE + LANES * (i ^ j)
        both = vectors[at + i] + vectors[at + 4 + j]
        gradient[sweep.chain_at + shape.n + entry[k]] += weight * both
    for i in range(shape.n):
        gradient[sweep.chain_at + i] += weight * vectors[_LATER + i]
        if shape.table:
            continue
        at, precision = sweep.emissions_at + 2 * int_field(ints, EMISSION)[i], vectors[_WEIGHT + i]
        gradient[at] += weight * (vectors[_MASS + i] / precision - vectors[_MOMENT + i])
        gradient[at + 1] += weight * vectors[_PULL + i]
        if shape.baseline:
            gradient[sweep.baseline_at] += weight * precision * vectors[_PULL + i]
            gradient[sweep.baseline_at + 1] += weight * precision * vectors[_TREND + i]


@kernel(REALS, REALS, INTS, REALS)
def value_and_gradient(
    parameters: Floats, weights: Floats, ints: Ints, samples: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the total, its gradient with any `weights`, and each sweep's log likelihood."""
    shape = shape_of(ints)
    total, by_sweep = np.zeros(1), np.zeros(shape.n_sweeps)
    gradient = np.zeros(parameters.size + shape.smoothed)
    for position in range(shape.n_sweeps):
        sweep, value = sweep_at(ints, position), 0.0
        weight, length = weights[sweep.number] if weights.size else 1.0, (sweep.length + 1) // 2
        stretches = (length - 1) // _STRETCH + 1
        slots = (KEPT_NUMBERS - LANES * stretches) // _SLOT
        slots = 1 if slots < 1 else slots if slots < stretches else stretches
        vectors = aligned(np.empty(_VECTORS + _SLOT * slots + LANES * (stretches + 1)))
        kept, checkpoints = vectors[_VECTORS:], vectors[_VECTORS + _SLOT * slots :]
        _prepare(shape, sweep, ints, parameters, vectors)
        # One loop runs out and back, so that the forward step is compiled only once.
        for turn in range(2 * stretches):
            returning = turn >= stretches
            stretch = 2 * stretches - 1 - turn if returning else turn
            first, at = stretch * _STRETCH, stretch % slots * _SLOT
            steps = _STRETCH if stretch < stretches - 1 else length - first
            halves = _halves(sweep, at, first, steps)
            if not returning:
                store(checkpoints, LANES * stretch, load(vectors, _PREDICTED, zero_lanes()))
            if not returning or stretch < stretches - slots:
                store(vectors, _PREDICTED, load(checkpoints, LANES * stretch, zero_lanes()))
                # This stays only at a middle sample.
                store(kept, at + _B + LANES * (steps - 1), zero_lanes())
                part = 0.0
                for half in halves:
                    part += _powers(shape, sweep, ints, parameters, samples, vectors, kept, half)
                part += _forward(vectors, kept, at, steps)
                value += 0.0 if returning else part
            if turn == stretches - 1:
                value += _join(vectors, sweep.length % 2 == 1)
            if not returning:
                continue
            if not _backward(vectors, kept, at, steps) < LARGEST_BACKWARD:
                value = logs.add_sweep(parameters, ints, samples, position, weight, gradient)
                break
            for half in halves:
                if not shape.table:
                    _pull(shape, sweep, ints, parameters, samples, vectors, kept, half)
                if shape.table or shape.smoothed:
                    _add_shares(shape, sweep, ints, kept, half, weight, gradient)
        else:
            _add_sums(shape, sweep, ints, vectors, weight, gradient)
        by_sweep[sweep.number] = value
        total[0] += value
    return total, gradient, by_sweep
