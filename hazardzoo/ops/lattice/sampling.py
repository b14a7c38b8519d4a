"""Draws of the log variance given the returns, and of returns given the parameters."""

import math

import numpy as np

from hazardzoo.arrays import Floats
from hazardzoo.ops.kernel import REALS, helper, kernel
from hazardzoo.ops.lattice import filtering
from hazardzoo.ops.lattice.filtering import (
    DRIFT,
    FILTERED,
    LEVERAGE,
    MEAN,
    PREMIUM,
    RATE,
    SD,
    TARGET,
)

EXPECTED, PREDICTED, FILTERED_DRAW, SMOOTHED = range(4)


@helper
def _pick(weights: Floats, uniform: float) -> int:
    rest = uniform * weights.sum()
    for i in range(weights.size - 1):
        rest -= weights[i]
        if rest < 0:
            return i
    return weights.size - 1


@kernel(REALS, REALS, REALS, REALS)
def estimates(values: Floats, returns: Floats, uniforms: Floats, normals: Floats) -> Floats:
    """Return four rows: each day's expected variance, and three kinds of draw of its log.

    The draws are given the earlier days, those and the day itself, and (as one path) all days.
    It takes two uniforms and a normal for each day.
    """
    _, volatility, lowest, ends, tape = filtering.forward(values, returns)
    n, middle = returns.size, filtering.middle_of(volatility)
    result, weights = np.full((4, n), np.nan), np.empty(volatility.size)
    if not volatility.size:
        return result
    spacing, mean, after = filtering.geometry(values)[1], values[MEAN], 0
    result[EXPECTED, 0] = math.exp(mean + values[SD] ** 2 / 2)
    result[PREDICTED, 0] = mean + values[SD] * normals[0]
    for t in range(n - 1, -1, -1):
        filtered = tape[FILTERED][ends[t] : ends[t + 1]]
        target = tape[TARGET][ends[t] : ends[t + 1]]
        precision = filtering.step_shape(values, not math.isnan(returns[t]))[0]
        chosen, sd, expected = _pick(filtered, uniforms[t]), spacing / math.sqrt(precision), 0.0
        result[FILTERED_DRAW, t] = mean + spacing * (lowest[t] + chosen - middle)
        for i in range(filtered.size):
            expected += filtered[i] * math.exp(mean + spacing * (target[i] - middle) + sd**2 / 2)
            miss = after - target[i] if t < n - 1 else 0.0
            weights[i] = filtered[i] * math.exp(-0.5 * precision * miss**2)
        after = lowest[t] + _pick(weights[: filtered.size], uniforms[n + t])
        result[SMOOTHED, t] = mean + spacing * (after - middle)
        if t < n - 1:
            result[EXPECTED, t + 1] = expected
            result[PREDICTED, t + 1] = (
                mean + spacing * (target[chosen] - middle) + sd * normals[t + 1]
            )
    return result


@kernel(REALS, REALS)
def last_day(values: Floats, returns: Floats) -> tuple[Floats, Floats]:
    """Return the last day's filtered probabilities and their volatilities; empty if it fails."""
    _, volatility, lowest, ends, tape = filtering.forward(values, returns)
    count = ends[-1] - ends[-2] if volatility.size else 0
    return tape[FILTERED][ends[-2] :][:count], volatility[lowest[-1] :][:count]


@kernel(REALS, REALS, REALS)
def generate(values: Floats, students: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """Turn a standard t and a normal for each day into returns and log variances.

    The first normal is the first day's standardised log variance.
    """
    df, leverage = filtering.degrees(values), values[LEVERAGE]
    phi, step = math.exp(-values[RATE]), values[SD] * math.sqrt(-math.expm1(-2 * values[RATE]))
    returns, logs = np.empty(students.size), np.empty(students.size)
    state, shock = values[SD] * normals[0], 0.0
    for t in range(students.size):
        if t:
            state = phi * state + step * (
                leverage * shock + math.sqrt(1 - leverage**2) * normals[t]
            )
        z, logs[t] = students[t] * math.sqrt(1 - 2 / df), values[MEAN] + state
        returns[t] = values[DRIFT] + values[PREMIUM] * math.exp(logs[t]) + math.exp(logs[t] / 2) * z
        shock = z * math.sqrt((df + 1) / (df - 2 + z * z))
    return returns, logs
