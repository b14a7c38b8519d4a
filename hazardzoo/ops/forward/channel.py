"""From an ion-channel model's named values to its chain's parameters, and back.

Everything about the scheme is data, so one compiled kernel serves every channel model.
"""

import math

import numpy as np

from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.ops.forward.gating import equilibrium, exponential, pull_equilibrium
from hazardzoo.ops.forward.noise import coefficients
from hazardzoo.ops.kernel import (
    INDEX,
    INTS,
    NOTHING,
    REALS,
    VECTOR,
    Packed,
    int_field,
    kernel,
    real_field,
)

_IMAGINARY_STEP = 1e-60
# The packed fields. NumPy's integers stop Numba from compiling a helper once for each value.
(
    _SIZES, _LOGGED, _MOVES, _COUNTS, _INPUTS, _BASELINE_OF,
    _EXPONENTS, _FACTORS, _WAYS, _MIX, _CONSTANTS, _BASELINE_WEIGHTS,
) = np.arange(12)  # fmt: skip


def pack_mechanism(
    *,
    logged: Bools,
    exponents: Floats,
    factors: Floats,
    moves: Ints,
    counts: Ints,
    ways: Floats,
    inputs: Ints,
    constants: Floats,
    mix: Floats,
    n_taps: int,
    order: int,
    baseline_of: Ints,
    baseline_weights: Floats,
) -> Packed:
    """Describe how the values make a chain.

    Parameters
    ----------
    logged, exponents, factors
        Let u be the first ``len(logged)`` values, with logs taken where `logged`. In each
        condition, ``factors * exp(exponents @ u)`` lists the rates per sample, then one channel's
        starting weight for each state.
    moves
        Rows of (from, to, rate, number of channels that can make the move), in patch states.
    counts, ways
        Channels in each state, by patch state, and the multinomial coefficients. With no `ways`
        the sweeps start at equilibrium.
    inputs, constants
        For each condition, the positions of the inputs of `noise.coefficients` among the values
        followed by `constants`.
    mix
        Each level of the patch as a combination of the classes, for its mean and its variance.
    baseline_of, baseline_weights
        Each sweep's offset and slope, as weighted sums of two values each.
    """
    n, emissions = len(counts), len(mix) ** (order + n_taps)
    per_condition = n + n * n + emissions * (order + 1) * (order + 2)
    sizes = np.array([n, len(factors), mix.shape[1], n_taps, order, per_condition])
    reals = (exponents, factors, ways, mix, constants, baseline_weights)
    return Packed.of(
        sizes, logged, moves, counts, inputs, baseline_of, *(np.asarray(r, float) for r in reals)
    )


@kernel(REALS, INTS, REALS, INDEX, REALS, VECTOR, returns=NOTHING)
def gating_or_pullback(
    values: Floats, ints: Ints, reals: Floats, condition: int, given: Floats, out: Floats
) -> None:
    """Put the initial probabilities and the transition matrix in `out`.

    If `given` holds derivatives by those, instead add the derivatives by the values to it.
    """
    logged, moves = int_field(ints, _LOGGED), int_field(ints, _MOVES)
    counts, sizes = int_field(ints, _COUNTS), int_field(ints, _SIZES)
    factors, ways = real_field(ints, reals, _FACTORS), real_field(ints, reals, _WAYS)
    n, n_conditions = np.int64(sizes[0]), sizes[1]
    width, size, n_states = logged.size, factors.size // n_conditions, counts.size // n
    exponents = real_field(ints, reals, _EXPONENTS)[condition * size * width :]
    first_weight = size - n_states
    terms, by_log, total = np.zeros(size), np.zeros(size), 0.0
    for r in range(size):
        power = 0.0
        for k in range(width):
            if exponents[r * width + k] != 0:
                power += exponents[r * width + k] * (
                    math.log(values[k]) if logged[k] else values[k]
                )
        terms[r] = factors[condition * size + r] * math.exp(power)
        total += terms[r] if r >= first_weight else 0.0
    generator, direction = np.zeros((n, n)), np.zeros((n, n))
    for at in range(0, moves.size, 4):
        rate = terms[moves[at + 2]] * moves[at + 3]
        generator[moves[at], moves[at + 1]] += rate
        generator[moves[at], moves[at]] -= rate
    # The adjoint of the exponential's derivative is its derivative between transposes.
    for k in range(n * n if given.size else 0):
        direction[k % n, k // n] = given[n + k]
    matrix, by_transposed = exponential(generator, direction)
    if ways.size:
        initial = np.zeros(n)
        for i in range(n):
            initial[i] = ways[i]
            for s in range(n_states):
                initial[i] *= (terms[first_weight + s] / total) ** float(counts[i * n_states + s])
            for s in range(n_states if given.size else 0):
                pull = given[i] * initial[i] * counts[i * n_states + s]
                by_log[first_weight + s] += pull
                for r in range(first_weight, size):
                    by_log[r] -= pull * terms[r] / total
    else:
        initial = equilibrium(generator)
        if given.size:
            pulled = pull_equilibrium(generator, initial, given)
            for k in range(n * n):
                by_transposed[k // n, k % n] -= initial[k % n] * pulled[k // n]
    for at in range(0, moves.size if given.size else 0, 4):
        source, target, which = moves[at], moves[at + 1], moves[at + 2]
        change = by_transposed[target, source] - by_transposed[source, source]
        by_log[which] += terms[which] * moves[at + 3] * change
    for k in range(width if given.size else 0):
        for r in range(size):
            out[k] += by_log[r] * exponents[r * width + k] / (values[k] if logged[k] else 1.0)
    for k in range(0 if given.size else n + n * n):
        out[k] = initial[k] if k < n else matrix[k // n - 1, k % n]


@kernel(REALS, REALS, INTS, REALS)
def parameters_or_pullback(values: Floats, given: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return the chain's parameters; or, `given` derivatives by those, the ones by the values.

    The two share nearly all their code, which is so compiled once.
    """
    sizes, inputs = int_field(ints, _SIZES), int_field(ints, _INPUTS)
    mix, constants = real_field(ints, reals, _MIX), real_field(ints, reals, _CONSTANTS)
    baseline_of, weights = int_field(ints, _BASELINE_OF), real_field(ints, reals, _BASELINE_WEIGHTS)
    n_conditions, size, first = np.int64(sizes[1]), np.int64(sizes[5]), sizes[0] * (sizes[0] + 1)
    n_classes, n_taps, order = np.int64(sizes[2]), np.int64(sizes[3]), np.int64(sizes[4])
    result = np.zeros(values.size if given.size else n_conditions * size + baseline_of.size // 2)
    n_inputs = inputs.size // n_conditions
    stepped = np.empty(n_inputs, np.complex128)
    for condition in range(n_conditions):
        start, places = condition * size, inputs[condition * n_inputs :]
        gating_or_pullback(
            values, ints, reals, condition, given[start:], result[0 if given.size else start :]
        )
        for moved in range(n_inputs if given.size else 1):
            if given.size and places[moved] >= values.size:
                continue
            for k in range(n_inputs):
                at = np.int64(places[k])
                value = values[at] if at < values.size else constants[at - values.size]
                stepped[k] = complex(value, _IMAGINARY_STEP if k == moved else 0.0)
            rows = coefficients(stepped, mix, n_classes, n_taps, order)
            for k in range(rows.size):
                if given.size:
                    slope = rows[k].imag / _IMAGINARY_STEP
                    result[places[moved]] += given[start + first + k] * slope
                else:
                    result[start + first + k] = rows[k].real
    for k in range(baseline_of.size):
        at = n_conditions * size + k // 2
        if given.size:
            result[baseline_of[k]] += weights[k] * given[at]
        else:
            result[at] += weights[k] * values[baseline_of[k]]
    return result


KERNELS = (parameters_or_pullback, gating_or_pullback, equilibrium)
