"""One sweep in logarithms, a sample at a time: slow, but nothing can underflow.

The scaled passes raise a density below exp(-600) of the sample's largest to that bound. Their
backward variables say how much any such term, or any that underflowed, could matter. Unless that is
below 1e-20, they hand the sweep over to this, so no floor ever reaches the result.
"""

import math

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.forward.layout import (
    BASE,
    DEPTHS,
    EMISSION,
    ENTRY,
    HOME,
    KEPT_NUMBERS,
    LOG_ROOT_TWO_PI,
    SOURCE,
    TARGET,
    Shape,
    Sweep,
    shape_of,
    sweep_at,
)
from hazardzoo.ops.kernel import INDEX, INTS, REAL, REALS, VECTOR, int_field, kernel, leaf

# The derivative by a probability of 0 can exceed any float; infinity would give NaN downstream.
_LOG_LARGEST_DERIVATIVE = 460.0


@leaf
def _log_add(x: float, y: float) -> float:
    high, low = (x, y) if x > y else (y, x)
    if low == -np.inf or low < high - 40:
        return high
    return high + math.log1p(math.exp(low - high))


@leaf
def _capped_exp(x: float) -> float:
    if x < -700:
        return 0.0
    return math.exp(_LOG_LARGEST_DERIVATIVE if x > _LOG_LARGEST_DERIVATIVE else x)


@leaf
def _log_density(
    shape: Shape, sweep: Sweep, known: int, parameters: Floats, samples: Floats,
    t: int, emission: int, share: float, gradient: Floats,
) -> float:  # fmt: skip
    """Return sample t's, given its depth; and add its derivatives, times `share`, to `gradient`."""
    if not known:
        return 0.0
    if shape.table:
        at = sweep.emissions_at + (sweep.first + t) * shape.n_emissions + emission
        gradient[at] += share
        return parameters[at]
    at = sweep.emissions_at + (emission * (shape.order + 1) + known - 1) * (shape.order + 2)
    z = -parameters[at + shape.order + 1]
    # The first round finds the residual, which the second needs for the derivatives.
    for turn in range(2 * known if share else known):
        lag = turn % known
        x, weight = samples[sweep.offset + (t - lag) * sweep.lanes], parameters[at + lag]
        if shape.baseline:
            x -= parameters[sweep.baseline_at] + parameters[sweep.baseline_at + 1] * (t - lag)
        if turn < known:
            z += weight * x
            continue
        gradient[at + lag] -= share * z * x
        if shape.baseline:
            gradient[sweep.baseline_at] += share * z * weight
            gradient[sweep.baseline_at + 1] += share * z * weight * (t - lag)
    if share:
        gradient[at] += share / parameters[at]
        gradient[at + shape.order + 1] += share * z
    return math.log(parameters[at]) - LOG_ROOT_TWO_PI - 0.5 * z * z


@kernel(REALS, INTS, REALS, INDEX, REAL, VECTOR, returns=REAL)
def add_sweep(
    parameters: Floats, ints: Ints, samples: Floats, position: int, weight: float, gradient: Floats
) -> float:
    """Return a sweep's log likelihood, and add its gradient times `weight`.

    Whatever a scaled pass left in the entries that belong to this sweep alone is replaced.
    """
    shape, sweep = shape_of(ints), sweep_at(ints, position)
    source, target, entry = int_field(ints, SOURCE), int_field(ints, TARGET), int_field(ints, ENTRY)
    emission, base, home = int_field(ints, EMISSION), int_field(ints, BASE), int_field(ints, HOME)
    depths, n = int_field(ints, DEPTHS), shape.n_states
    # A scaled pass still holds its own numbers, so this keeps fewer.
    span = KEPT_NUMBERS // (8 * (n + 1)) + 1
    span, blocks = span if span < sweep.length else sweep.length, (sweep.length - 1) // span + 1
    states_at, matrix_at = gradient.size - shape.smoothed, sweep.chain_at + shape.n
    if shape.baseline:
        gradient[sweep.baseline_at] = gradient[sweep.baseline_at + 1] = 0.0
    # Each block's first prediction; and for one block, a, the scale and the next prediction.
    checkpoints, a, scales = np.empty((blocks + 1) * n), np.empty((span + 1) * n), np.empty(span)
    chances, w, g, total = np.empty(entry.size), np.empty(n), np.empty(n), 0.0
    for k in range(entry.size):
        chances[k] = math.log(parameters[matrix_at + entry[k]])
    for i in range(n):
        is_home = home[base[i]] == i
        checkpoints[i] = math.log(parameters[sweep.chain_at + base[i]]) if is_home else -np.inf
        w[i] = -np.inf
    for turn in range(2 * blocks):
        block = turn if turn < blocks else 2 * blocks - 1 - turn
        first = block * span
        steps = span if block < blocks - 1 else sweep.length - first
        is_kept = turn == blocks
        for i in range(0 if is_kept else n):
            a[i] = checkpoints[block * n + i]
        for step in range(0 if is_kept else steps):
            t, now, scale = first + step, step * n, -np.inf
            known = np.int64(depths[sweep.offset + t * sweep.lanes])
            for i in range(n):
                a[now + i] += _log_density(
                    shape, sweep, known, parameters, samples, t, emission[i], 0.0, gradient
                )
                scale = _log_add(scale, a[now + i])
            total += scale if turn < blocks else 0.0
            scales[step] = scale if scale > -np.inf else np.inf
            for i in range(n):
                a[now + i], a[now + n + i] = a[now + i] - scales[step], -np.inf
            for k in range(entry.size):
                to = now + n + target[k]
                a[to] = _log_add(a[to], a[now + source[k]] + chances[k])
        for i in range(n):
            checkpoints[(block + 1) * n + i] = a[steps * n + i]
        for step in range(steps - 1 if turn >= blocks else -1, -1, -1):
            t, now = first + step, step * n
            known, sample = np.int64(depths[sweep.offset + t * sweep.lanes]), sweep.first + t
            for i in range(n):
                g[i] = 0.0 if t == sweep.length - 1 else -np.inf
                if shape.table:
                    gradient[sweep.emissions_at + sample * shape.n_emissions + emission[i]] = 0.0
                if shape.smoothed:
                    gradient[states_at + sample * shape.n + base[i]] = 0.0
            for k in range(entry.size):
                later = w[target[k]]
                g[source[k]] = _log_add(g[source[k]], chances[k] + later)
                gradient[matrix_at + entry[k]] += weight * _capped_exp(a[now + source[k]] + later)
            for i in range(n):
                share = weight * _capped_exp(a[now + i] + g[i])
                density = _log_density(
                    shape, sweep, known, parameters, samples, t, emission[i], share, gradient
                )
                w[i] = g[i] + density - scales[step]
                if shape.smoothed:
                    gradient[states_at + sample * shape.n + base[i]] += share
    for i in range(shape.n):
        gradient[sweep.chain_at + i] += weight * _capped_exp(w[home[i]])
    return total
