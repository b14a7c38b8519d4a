"""Paths of the hidden chain: the likeliest one, and random ones."""

import numpy as np
from numba import types

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.forward.layout import Chain, depths
from hazardzoo.ops.kernel import INTS, MATRIX, REALS, kernel

_BLOCK = 4096


@kernel(MATRIX, INTS, INTS, INTS, REALS, types.float64[::1], types.uint16[:, ::1])
def _extend(
    densities: Floats, emission: Ints, source: Ints, target: Ints, chances: Floats,
    best: Floats, came_from: Ints,
) -> Floats:  # fmt: skip
    """Move each state's `best` log probability past some samples; return it at the last."""
    score = np.empty(best.size)
    for t in range(densities.shape[1]):
        top = -np.inf
        for i in range(best.size):
            score[i], best[i] = best[i] + densities[emission[i], t], -np.inf
            top = score[i] if score[i] > top else top
        for k in range(chances.size):
            candidate = score[source[k]] - top + chances[k]
            if candidate > best[target[k]]:
                best[target[k]], came_from[t, target[k]] = candidate, source[k]
    return score


@kernel(types.uint16[:, ::1], types.int64, types.int64[::1])
def _trace_back(came_from: Ints, state: int, path: Ints) -> None:
    for t in range(path.size - 1, -1, -1):
        path[t], state = state, came_from[t - 1, state]


def _log_densities(rows: Floats, lagged: Floats, known: Ints) -> Floats:
    """Return emissions by samples, up to a constant, from lags by samples and their depths."""

    def normal(row: Floats, lagged: Floats) -> Floats:
        return np.log(row[:, :1]) - 0.5 * (row[:, :-1] @ lagged - row[:, -1:]) ** 2

    densities = normal(rows[:, -1], lagged)
    for depth in set(known[known < len(lagged)].tolist()):
        here = known == depth
        densities[:, here] = normal(rows[:, depth - 1], lagged[:, here]) if depth else 0.0
    return densities


def viterbi(chain: Chain, parameters: Floats, order: int, samples: Floats) -> Ints:
    """Return the chain's likeliest state at each sample of a sweep with no baseline.

    `parameters` are those of the sweep's condition.
    """
    n, size, length = len(chain.home), len(chain.base), len(samples)
    best, came_from = np.full(size, -np.inf), np.zeros((length, size), np.uint16)
    with np.errstate(divide="ignore"):
        best[chain.home], chances = np.log(parameters[:n]), np.log(parameters[n + chain.entry])
    rows = parameters[n + n * n :].reshape(chain.n_emissions, order + 1, order + 2)
    edges = [part.astype(np.uint32) for part in (chain.emission, chain.source, chain.target)]
    known = depths(samples, order)
    padded = np.append(np.zeros(order), np.where(known, samples, 0.0))
    for first in range(0, length, _BLOCK):
        last = min(first + _BLOCK, length)
        lagged = np.array([padded[first + k : last + k] for k in range(order, -1, -1)])
        densities = _log_densities(rows, lagged, known[first:last])
        score = _extend(densities, *edges, chances, best, came_from[first:last])
    path = np.empty(length, np.int64)
    _trace_back(came_from, score.argmax(), path)
    return path


@kernel(MATRIX, REALS)
def walk(cumulative: Floats, uniforms: Floats) -> Ints:
    """Draw a path from cumulative transition rows, followed by a row for the first state."""
    path, state = np.empty(uniforms.size, np.int64), cumulative.shape[0] - 1
    for t in range(uniforms.size):
        row, state = cumulative[state], 0
        while state < row.size - 1 and row[state] <= uniforms[t] * row[-1]:
            state += 1
        path[t] = state
    return path


# What the checks of every fit reach.
KERNELS = (_extend, _trace_back, walk)
