"""The transport's passes over a run of linked coefficients, whose priors share two multipliers."""

import math

import numpy as np
from numba import types

from hazardzoo.additive.geometry import transport_plan as at
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import (
    INDEX,
    INTS,
    NOTHING,
    REAL,
    REALS,
    VECTOR,
    in_order,
    int_field,
    kernel,
    real_field,
)


# Sums in their written order stay out of vector lanes, where rows this short run at half the speed.
@in_order
def _substitute(
    start: int, sd: Floats, first: float, u: Floats, tension: Floats, ints: Ints, reals: Floats
) -> float:
    """Move each entry by the earlier ones, and return the sum of the log sds."""
    ends, sources = int_field(ints, at.LINK_ENDS)[start:], int_field(ints, at.LINK_SOURCES)
    links, prior_links = real_field(ints, reals, at.LINKS), real_field(ints, reals, at.PRIOR_LINKS)
    own, product, total = u[start:], 1.0, 0.0
    for i in range(sd.size):
        data_pull = prior_pull = 0.0
        for link in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
            earlier = u[sources[link]]
            data_pull += links[link] * earlier
            prior_pull += prior_links[link] * earlier
        own[i] -= (data_pull + first * prior_pull) * sd[i] ** 2
        tension[i] = prior_pull
        # Many factors share one logarithm.
        product *= sd[i]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel(INDEX, REALS, REALS, VECTOR, INTS, REALS, returns=REAL)
def linked_forward(
    start: int, z: Floats, m: Floats, tape: Floats, ints: Ints, reals: Floats
) -> float:
    """Build the entries from `start` on the tape, from their scores; return the log Jacobian."""
    information, pull = real_field(ints, reals, at.INFORMATION), real_field(ints, reals, at.PULL)
    n, owners = pull.size, int_field(ints, at.OWNERS)
    pivots = real_field(ints, reals, at.PRIOR_PIVOTS)[2 * start :]
    first, second = m[owners[2 * start]], m[owners[2 * start + 1]]
    information, pull = information[start:], pull[start:]
    own, sd = tape[start:], tape[n + start : n + start + z.size]
    for i in range(z.size):
        sd[i] = 1 / math.sqrt(information[i] + first * pivots[2 * i] + second * pivots[2 * i + 1])
    for i in range(z.size):
        own[i] = (pull[i] * sd[i] + z[i]) * sd[i]
    return _substitute(start, sd, first, tape, tape[2 * n + start :], ints, reals)


@in_order
def _substitute_back(
    start: int, sd: Floats, first: float, u_bar: Floats, ints: Ints, reals: Floats
) -> None:
    ends, sources = int_field(ints, at.LINK_ENDS)[start:], int_field(ints, at.LINK_SOURCES)
    links, prior_links = real_field(ints, reals, at.LINKS), real_field(ints, reals, at.PRIOR_LINKS)
    own_bar = u_bar[start:]
    for step in range(sd.size):
        i = np.uint64(sd.size - 1 - step)
        pulled_bar = own_bar[i] * sd[i] ** 2
        for link in range(np.uint64(ends[i]), np.uint64(ends[i + np.uint64(1)])):
            u_bar[sources[link]] -= (links[link] + first * prior_links[link]) * pulled_bar


@kernel(INDEX, REALS, REALS, REALS, REAL, types.UniTuple(VECTOR, 3), INTS, REALS, returns=NOTHING)
def linked_backward(
    start: int,
    z: Floats,
    m: Floats,
    tape: Floats,
    weight: float,
    bars: tuple[Floats, Floats, Floats],
    ints: Ints,
    reals: Floats,
) -> None:
    """Update `bars`: the cotangents of all entries, of `z`, and of the multipliers' logarithms."""
    u_bar, z_bar, log_m_bar = bars
    n, owners = u_bar.size, int_field(ints, at.OWNERS)
    pivots = real_field(ints, reals, at.PRIOR_PIVOTS)[2 * start :]
    first, second = owners[2 * start], owners[2 * start + 1]
    own, sd, tension = tape[start:], tape[n + start : n + start + z.size], tape[2 * n + start :]
    _substitute_back(start, sd, m[first], u_bar, ints, reals)
    own_bar, first_bar, second_bar = u_bar[start:], 0.0, 0.0
    for i in range(z.size):
        z_bar[i] = own_bar[i] * sd[i]
    for i in range(z.size):
        pulled_bar = z_bar[i] * sd[i]
        precision_bar = 0.5 * (z_bar[i] * z[i] - weight) * sd[i] ** 2 - pulled_bar * own[i]
        first_bar += precision_bar * pivots[2 * i] - pulled_bar * tension[i]
        second_bar += precision_bar * pivots[2 * i + 1]
    log_m_bar[first] += m[first] * first_bar
    log_m_bar[second] += m[second] * second_bar
