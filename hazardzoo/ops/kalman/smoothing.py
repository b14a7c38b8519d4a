"""Each day's signal given the earlier days, given those and itself, and given all."""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kalman import system
from hazardzoo.ops.kalman.system import KINDS, LOG, MISSING
from hazardzoo.ops.kernel import INTS, REALS, TABLE, Packed, int_field, kernel

_FORECAST, _VARIANCE, _ERROR, _PRECISION = range(4)
_FILTERING, _GENERATING = False, True
_FILTERED = types.Tuple((TABLE, TABLE, types.float64[:, :, ::1], TABLE))


@kernel(REALS, REALS, INTS, types.boolean, returns=_FILTERED)
def _filter(
    full: Floats, series: Floats, ints: Ints, generating: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return four figures a day, and the forecasts, their covariance and the unscaled gain.

    When `generating`, `series` holds a standard normal for every day, and is taken as the
    standardised errors of the signal seen without noise.
    """
    total, phi, lagged, means, noises = system.moments(full, ints)
    kinds, size, seen = int_field(ints, KINDS), phi.size, 0
    days, rows = np.zeros((4, kinds.size)), np.empty((kinds.size, size))
    forecasts, explained = np.zeros((kinds.size + 1, size)), np.zeros((kinds.size + 1, size, size))
    for t in range(kinds.size):
        mean, variance, error, precision = 0.0, total, 0.0, 0.0
        for i in range(size):
            across = 0.0
            for j in range(size):
                across += explained[t, i, j]
            mean, variance = mean + forecasts[t, i], variance - across
            rows[t, i] = lagged[i] - phi[i] * across
        if generating:
            if variance > 1e-14 * total:
                error, precision = series[t] * math.sqrt(variance), 1 / variance
        elif kinds[t] != MISSING:
            error = series[seen] - means[kinds[t]] - mean
            precision, seen = 1 / (variance + noises[kinds[t]]), seen + 1
        days[_FORECAST, t], days[_VARIANCE, t] = mean, variance
        days[_ERROR, t], days[_PRECISION, t] = error, precision
        for i in range(size):
            gain = rows[t, i] * precision
            forecasts[t + 1, i] = phi[i] * forecasts[t, i] + gain * error
            for j in range(size):
                explained[t + 1, i, j] = phi[i] * phi[j] * explained[t, i, j] + gain * rows[t, j]
    return days, forecasts, explained, rows


@kernel(REALS, REALS, INTS, REALS)
def pointwise(values: Floats, series: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return the log density of each day seen, given the earlier ones."""
    full = system.expand(system.warp(values, ints, reals), ints, reals)
    days, kinds = _filter(full, series, ints, _FILTERING)[0], int_field(ints, KINDS)
    result, seen, jacobian = np.empty(series.size), 0, 1.0 * (system.form_of(ints) == LOG)
    for t in range(kinds.size):
        if kinds[t] != MISSING:
            precision = days[_PRECISION, t]
            density = 0.5 * (math.log(precision / (2 * math.pi)) - days[_ERROR, t] ** 2 * precision)
            result[seen] = density - jacobian * series[seen] if precision > 0 else -np.inf
            seen += 1
    return result


@kernel(REALS, REALS, INTS, REALS)
def standardised_errors(values: Floats, series: Floats, ints: Ints, reals: Floats) -> Floats:
    """Return each day's forecast error over its sd; NaN on a missing day."""
    days = _filter(system.expand(values, ints, reals), series, ints, _FILTERING)[0]
    errors = np.empty(days.shape[1])
    for t in range(errors.size):
        precision = days[_PRECISION, t]
        errors[t] = days[_ERROR, t] * math.sqrt(precision) if precision > 0 else np.nan
    return errors


@kernel(REALS, REALS, INTS, REALS)
def generate(values: Floats, normals: Floats, ints: Ints, reals: Floats) -> tuple[Floats, Floats]:
    """Turn two standard normals a day into a series, and the signal about its mean."""
    full, kinds = system.expand(values, ints, reals), int_field(ints, KINDS)
    days = _filter(full, normals, ints, _GENERATING)[0]
    _, _, _, means, noises = system.moments(full, ints)
    series, signal, seen = np.empty(kinds.size), np.empty(kinds.size), 0
    for t in range(kinds.size):
        signal[t] = days[_FORECAST, t] + days[_ERROR, t]
        if kinds[t] != MISSING:
            noise = math.sqrt(noises[kinds[t]]) * normals[kinds.size + t]
            series[seen], seen = means[kinds[t]] + signal[t] + noise, seen + 1
    return series[:seen], signal


@kernel(REALS, REALS, INTS, REALS)
def _smooth(values: Floats, series: Floats, ints: Ints, reals: Floats) -> Floats:
    full = system.expand(values, ints, reals)
    days, _, _, rows = _filter(full, series, ints, _FILTERING)
    phi = system.moments(full, ints)[1]
    size, result = phi.size, np.empty((6, len(rows)))
    # The later days' score and information about the error in tomorrow's forecasts.
    score, information, pushed = np.zeros(size), np.zeros((size, size)), np.empty(size)
    for t in range(len(rows) - 1, -1, -1):
        mean, variance = days[_FORECAST, t], days[_VARIANCE, t]
        error, precision = days[_ERROR, t], days[_PRECISION, t]
        shift = shrink = 0.0
        for i in range(size):
            pushed[i] = 0.0
            for j in range(size):
                pushed[i] += information[i, j] * rows[t, j]
            shift, shrink = shift + rows[t, i] * score[i], shrink + rows[t, i] * pushed[i]
        kept = 1 - variance * precision
        result[0, t], result[1, t] = mean, max(variance, 0.0)
        result[2, t], result[3, t] = mean + (1 - kept) * error, max(variance * kept, 0.0)
        result[4, t] = result[2, t] + kept * shift
        result[5, t] = max(result[3, t] - kept**2 * shrink, 0.0)
        for i in range(size):
            score[i] = phi[i] * score[i] + precision * (error - shift)
            for j in range(size):
                information[i, j] = phi[i] * phi[j] * information[i, j] + precision * (
                    1 + precision * shrink - phi[i] * pushed[i] - phi[j] * pushed[j]
                )
    return result


@kernel(REALS, REALS, INTS, REALS, REALS)
def _predict(values: Floats, series: Floats, ints: Ints, reals: Floats, wait: Floats) -> Floats:
    full = system.expand(values, ints, reals)
    _, forecasts, explained, rows = _filter(full, series, ints, _FILTERING)
    total, phi, _, _, _ = system.moments(full, ints)
    result, lag = np.empty((2, len(rows))), int(wait[0])
    for i in range(phi.size):
        phi[i] = phi[i] ** wait[0]
    for t in range(len(rows)):
        origin, mean, variance = max(t - lag, 0), 0.0, total
        for i in range(phi.size):
            mean += phi[i] * forecasts[origin, i]
            for j in range(phi.size):
                variance -= phi[i] * phi[j] * explained[origin, i, j]
        result[0, t], result[1, t] = mean, max(variance, 0.0)
    return result


@kernel(REALS, INTS, REALS)
def _moments(
    values: Floats, ints: Ints, reals: Floats
) -> tuple[float, Floats, Floats, Floats, Floats]:
    return system.moments(system.expand(values, ints, reals), ints)


class Moments(NamedTuple):
    """The signal's variance and autocovariance, and each kind of day's mean and noise."""

    total: float
    persistence: Floats
    lagged: Floats
    means: Floats
    noises: Floats


class Estimates(NamedTuple):
    """Each holds a row of means and a row of variances, with a column for every day."""

    predicted: Floats
    filtered: Floats
    smoothed: Floats


# What the checks of every fit reach.
KERNELS = (standardised_errors, _filter)


def moments(values: Floats, packed: Packed) -> Moments:
    return Moments(*_moments(values, *packed))


def predict(values: Floats, series: Floats, packed: Packed, ahead: int = 1) -> Floats:
    """Return the signal's means and variances given the days at least `ahead` before."""
    return _predict(values, series, *packed, np.array([ahead - 1.0]))


def smooth(values: Floats, series: Floats, packed: Packed) -> Estimates:
    """Estimate the signal, about its mean."""
    return Estimates(*_smooth(values, series, *packed).reshape(3, 2, -1))


def smoothing_error(values: Floats, packed: Packed, rng: np.random.Generator) -> Floats:
    """Draw what must be added to the smoothed mean to give a joint draw of the signal."""
    normals = rng.standard_normal(2 * len(int_field(packed.ints, KINDS)))
    series, signal = generate(values, normals, *packed)
    return signal - smooth(values, series, packed).smoothed[0]
