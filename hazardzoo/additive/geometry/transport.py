"""A change of variables under which an additive model's posterior is nearly standard normal.

Coefficients are built one after another. Each has a prior ``N(mean, scale**2)``, whose scale
is a hyperparameter, and a Gaussian approximation to the likelihood given the earlier ones:
``exp(pull * u - information * u**2 / 2)``. The sampler's coordinate is the coefficient's
standard score under their product, at the *current* scale. That is the non-centred form where
the data are weak and the centred form where they are strong, direction by direction. The map is
triangular and its Jacobian is included, so the approximation affects speed only, never the answer.
"""

import math
from typing import Any

import numpy as np

from hazardzoo.additive.geometry import transport_plan as at
from hazardzoo.additive.geometry.field_density import multipliers, pull_multipliers
from hazardzoo.additive.geometry.transport_fields import linked_backward, linked_forward
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.densities import log_gamma_constant, scalar_prior
from hazardzoo.ops.kernel import (
    INTS,
    REALS,
    KernelOp,
    helper,
    int_field,
    kernel,
    or_zeros,
    real_field,
)

# What kind of prior a coefficient has. The density of a linked one is added by another Op.
SCALAR, GAUSSIAN, LOG_GAMMA, LINKED = range(4)


@helper
def _hyperparameter(
    j: int, x: float, ints: Ints, reals: Floats
) -> tuple[float, float, float, float]:
    """Return a hyperparameter and its log prior, each with its derivative in `x`."""
    warp, power = real_field(ints, reals, at.HYPER_WARP), real_field(ints, reals, at.HYPER_POWER)[j]
    centre, spread, skew = warp[3 * j], warp[3 * j + 1], warp[3 * j + 2]
    root = math.sqrt(1 + x * x)
    stretch = spread - skew * x / root
    value, slope, log_prior, prior_slope = scalar_prior(
        real_field(ints, reals, at.HYPER_PRIORS), j, centre + spread * x - skew * (root - 1)
    )
    if power != 1:
        value, slope = value**power, slope * power * value ** (power - 1)
    prior_slope = prior_slope * stretch - skew / (root**3 * stretch)
    return value, slope * stretch, log_prior + math.log(stretch), prior_slope


@helper
def _mix(values: Floats, ints: Ints, reals: Floats) -> Floats:
    """Correlate pairs of hyperparameters. The map is symmetric, so it is its own pullback."""
    pairs = int_field(ints, at.HYPER_PAIRS)
    correlations = real_field(ints, reals, at.HYPER_CORRELATIONS)
    result = values.copy()
    for k in range(correlations.size):
        one, other = pairs[2 * k], pairs[2 * k + 1]
        # Each has unit variance given the other, as its warp expects.
        along = 0.5 * (values[one] + values[other]) / math.sqrt(1 - correlations[k])
        across = 0.5 * (values[one] - values[other]) / math.sqrt(1 + correlations[k])
        result[one], result[other] = along + across, along - across
    return result


@helper
def _scores(x: Floats, n_hyper: int, ints: Ints, reals: Floats) -> Floats:
    """Return the entries' coordinates, with the drift that the hyperparameters give them."""
    drivers, z = int_field(ints, at.DRIVERS), x[n_hyper:].copy()
    for k in range(drivers.size):
        drift, driver = real_field(ints, reals, at.DRIFT)[k * z.size :], x[drivers[k]]
        for i in range(z.size):
            z[i] += driver * drift[i]
    return z


@helper
def _rotate(values: Floats, transpose: bool, ints: Ints, reals: Floats) -> Floats:
    spans, matrices = int_field(ints, at.ROTATION_SPANS), real_field(ints, reals, at.ROTATIONS)
    result, start = values.copy(), np.uint64(0)
    for block in range(0, spans.size, 2):
        first, size = np.uint64(spans[block]), np.uint64(spans[block + 1])
        for i in range(size):
            result[first + i] = 0.0
        for i in range(size):
            if transpose:
                value = values[first + i]
                for j in range(size):
                    result[first + j] += matrices[start + j] * value
            else:
                total = 0.0
                for j in range(size):
                    total += matrices[start + j] * values[first + j]
                result[first + i] = total
            start += size
    return result


@kernel(REALS, INTS, REALS)
def forward(x: Floats, ints: Ints, reals: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the point, the log prior density of `x`, and the tape for `backward`."""
    point, hyper_place = real_field(ints, reals, at.START).copy(), int_field(ints, at.HYPER_PLACE)
    ends, sources = int_field(ints, at.FACTOR_ENDS), int_field(ints, at.FACTOR_SOURCES)
    kind, rows = int_field(ints, at.KIND), int_field(ints, at.ROW)
    run_ends = int_field(ints, at.RUN_ENDS)
    places = int_field(ints, at.MULTIPLIER_PLACES)
    powers = real_field(ints, reals, at.MULTIPLIER_POWERS)
    targets, spread_from = int_field(ints, at.SPREAD_TARGETS), int_field(ints, at.SPREAD_SOURCES)
    spread = real_field(ints, reals, at.SPREAD)
    information, pull = real_field(ints, reals, at.INFORMATION), real_field(ints, reals, at.PULL)
    link_ends, link_sources = int_field(ints, at.LINK_ENDS), int_field(ints, at.LINK_SOURCES)
    links, priors = real_field(ints, reals, at.LINKS), real_field(ints, reals, at.SCALAR_PRIORS)
    n, n_hyper = kind.size, hyper_place.size
    tape = np.zeros(3 * n + 2 * sources.size)
    u, score, tension = tape[:n], tape[n : 2 * n], tape[2 * n : 3 * n]
    factor, source_value = tape[3 * n : 3 * n + sources.size], tape[3 * n + sources.size :]

    log_prior, mixed = 0.0, _mix(x[:n_hyper], ints, reals)
    for j in range(n_hyper):
        point[hyper_place[j]], _, term, _ = _hyperparameter(j, mixed[j], ints, reals)
        log_prior += term
    for row in range(ends.size - 1):
        last = ends[row + 1] - 1
        remaining = source_value[last] = point[sources[last]]
        for e in range(ends[row], last):
            source_value[e] = point[sources[e]]
            factor[e] = remaining * source_value[e]
            remaining *= math.sqrt(1 - source_value[e] ** 2)
        factor[last] = remaining

    m, z = multipliers(point, places, powers), _scores(x, n_hyper, ints, reals)
    shrinkage, gamma_row, gamma_constant = 1.0, -1, 0.0
    for run in range(run_ends.size - 1):
        start, stop = np.int64(run_ends[run]), np.int64(run_ends[run + 1])
        if kind[start] == LINKED:
            log_prior += linked_forward(start, z[start:stop], m, tape, ints, reals)
            continue
        for entry in range(start, stop):
            i = np.uint32(entry)  # Unsigned, it is not tested for being negative.
            pulled = pull[i]
            for link in range(np.uint64(link_ends[i]), np.uint64(link_ends[i + 1])):
                pulled -= links[link] * u[link_sources[link]]
            if kind[i] == SCALAR:
                u[i] = pulled / information[i] + z[i] / math.sqrt(information[i])
                continue
            last, mean = ends[rows[i] + 1] - 1, 0.0
            for e in range(ends[rows[i]], last):
                mean += factor[e] * score[i - last + e]
            scale = factor[last]
            kept = 1 / (1 + information[i] * scale**2)
            tension[i] = pulled - information[i] * mean
            score[i] = scale * tension[i] * kept + z[i] * math.sqrt(kept)
            u[i] = mean + scale * score[i]
            if kind[i] == GAUSSIAN:
                log_prior -= 0.5 * score[i] ** 2
            else:
                if gamma_row != last:
                    gamma_row = last
                    gamma_constant = log_gamma_constant(scale**-2)[0] + math.log(scale)
                log_prior += (u[i] - math.expm1(u[i])) / scale**2 + gamma_constant
            shrinkage *= kept
            if shrinkage < 1e-150:
                log_prior, shrinkage = log_prior + 0.5 * math.log(shrinkage), 1.0
    log_prior += 0.5 * math.log(shrinkage)

    rotated = _rotate(u, False, ints, reals)
    for entry in range(n):
        if kind[entry] == SCALAR:
            rotated[entry], _, term, _ = scalar_prior(priors, np.int64(rows[entry]), u[entry])
            log_prior += term
    for e in range(spread.size):
        point[targets[e]] += spread[e] * rotated[spread_from[e]]
    return point, np.full(1, log_prior), tape


@kernel(REALS, REALS, REALS, REALS, REALS, INTS, REALS)
def backward(
    x: Floats,
    point: Floats,
    tape: Floats,
    point_bar: Floats,
    prior_bar: Floats,
    ints: Ints,
    reals: Floats,
) -> Floats:
    """Carry cotangents of the point and of the log prior back to `x`."""
    hyper_place = int_field(ints, at.HYPER_PLACE)
    ends, sources = int_field(ints, at.FACTOR_ENDS), int_field(ints, at.FACTOR_SOURCES)
    kind, rows = int_field(ints, at.KIND), int_field(ints, at.ROW)
    run_ends = int_field(ints, at.RUN_ENDS)
    places = int_field(ints, at.MULTIPLIER_PLACES)
    powers = real_field(ints, reals, at.MULTIPLIER_POWERS)
    targets, spread_from = int_field(ints, at.SPREAD_TARGETS), int_field(ints, at.SPREAD_SOURCES)
    spread = real_field(ints, reals, at.SPREAD)
    information = real_field(ints, reals, at.INFORMATION)
    link_ends, link_sources = int_field(ints, at.LINK_ENDS), int_field(ints, at.LINK_SOURCES)
    links, priors = real_field(ints, reals, at.LINKS), real_field(ints, reals, at.SCALAR_PRIORS)
    n, n_hyper, weight = kind.size, hyper_place.size, prior_bar[0]
    u, score, tension = tape[:n], tape[n : 2 * n], tape[2 * n : 3 * n]
    factor, source_value = tape[3 * n : 3 * n + sources.size], tape[3 * n + sources.size :]
    x_bar, rotated_bar = np.empty(x.size), np.zeros(n)
    score_bar, factor_bar = np.zeros(n), np.zeros(sources.size)

    m, z = multipliers(point, places, powers), _scores(x, n_hyper, ints, reals)
    log_m_bar, z_bar = np.zeros(m.size), x_bar[n_hyper:]

    for e in range(spread.size):
        rotated_bar[spread_from[e]] += spread[e] * point_bar[targets[e]]
    for entry in range(n):
        if kind[entry] == SCALAR:
            _, slope, _, prior_slope = scalar_prior(priors, np.int64(rows[entry]), u[entry])
            rotated_bar[entry] = rotated_bar[entry] * slope + weight * prior_slope
    u_bar = _rotate(rotated_bar, True, ints, reals)

    gamma_row, gamma_slope = -1, 0.0
    for run in range(run_ends.size - 2, -1, -1):
        start, stop = np.int64(run_ends[run]), np.int64(run_ends[run + 1])
        if kind[start] == LINKED:
            bars = (u_bar, z_bar[start:], log_m_bar)
            linked_backward(start, z[start:stop], m, tape, weight, bars, ints, reals)
            continue
        for entry in range(stop - 1, start - 1, -1):
            i = np.uint32(entry)
            d, own_bar = information[i], u_bar[i]
            if kind[i] == SCALAR:
                z_bar[i], pulled_bar = own_bar / math.sqrt(d), own_bar / d
            else:
                last = ends[rows[i] + 1] - 1
                scale, scale_bar, total_bar = factor[last], 0.0, score_bar[i]
                if kind[i] == GAUSSIAN:
                    total_bar -= weight * score[i]
                else:
                    if gamma_row != last:
                        gamma_row, gamma_slope = last, log_gamma_constant(scale**-2)[1]
                    growth = math.expm1(u[i])
                    own_bar -= weight * growth / scale**2
                    scale_bar += weight * (1 / scale - 2 * (u[i] - growth + gamma_slope) / scale**3)
                total_bar += own_bar * scale
                kept = 1 / (1 + d * scale**2)
                root = math.sqrt(kept)
                kept_bar = (
                    total_bar * (scale * tension[i] + 0.5 * z[i] / root) + 0.5 * weight / kept
                )
                scale_bar += own_bar * score[i] + total_bar * tension[i] * kept
                factor_bar[last] += scale_bar - 2 * kept_bar * d * scale * kept**2
                z_bar[i], pulled_bar = total_bar * root, total_bar * scale * kept
                mean_bar = own_bar - d * pulled_bar
                for e in range(ends[rows[i]], last):
                    factor_bar[e] += mean_bar * score[i - last + e]
                    score_bar[i - last + e] += mean_bar * factor[e]
            for link in range(np.uint64(link_ends[i]), np.uint64(link_ends[i + 1])):
                u_bar[link_sources[link]] -= links[link] * pulled_bar

    hyper_bar = point_bar.copy()
    pull_multipliers(point, places, powers, log_m_bar, hyper_bar)
    for row in range(ends.size - 1):
        last = ends[row + 1] - 1
        remaining, remaining_bar = factor[last], factor_bar[last]
        for e in range(last - 1, np.int64(ends[row]) - 1, -1):
            partial = source_value[e]
            root = math.sqrt(1 - partial**2)
            remaining /= root
            hyper_bar[sources[e]] += remaining * (factor_bar[e] - remaining_bar * partial / root)
            remaining_bar = remaining_bar * root + factor_bar[e] * partial
        hyper_bar[sources[last]] += remaining_bar
    mixed = _mix(x[:n_hyper], ints, reals)
    for j in range(n_hyper):
        _, slope, _, prior_slope = _hyperparameter(j, mixed[j], ints, reals)
        x_bar[j] = hyper_bar[hyper_place[j]] * slope + weight * prior_slope
    for j, value in enumerate(_mix(x_bar[:n_hyper], ints, reals)):
        x_bar[j] = value
    for k, j in enumerate(int_field(ints, at.DRIVERS)):
        drift, total = real_field(ints, reals, at.DRIFT)[k * n :], 0.0
        for entry in range(n):
            total += drift[entry] * z_bar[entry]
        x_bar[j] += total
    return x_bar


class Transport(KernelOp):
    """Parameters and their log prior, from the sampler's coordinates."""

    kernel = forward
    n_outputs, density_output = 3, 1

    def pull_first(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> Any:
        bars = or_zeros(outputs[:2], cotangents)
        return TransportPullback()(inputs[0], outputs[0], outputs[2], *bars, *inputs[1:])


class TransportPullback(KernelOp):
    """The pullback of `Transport`."""

    kernel = backward
