"""Paths of the hidden chain: the likeliest one, and random ones."""

import numpy as np
from numba import types
from numpy.lib.stride_tricks import sliding_window_view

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
    for t in range(len(densities)):
        top = -np.inf
        for i in range(best.size):
            score[i], best[i] = best[i] + densities[t, emission[i]], -np.inf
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


def viterbi(chain: Chain, parameters: Floats, order: int, samples: Floats) -> Ints:
    """Return the chain's likeliest state at each sample of a sweep with no baseline.

    `parameters` are those of the sweep's condition.
    """
    n, size = len(chain.home), len(chain.base)
    best, came_from = np.full(size, -np.inf), np.zeros((len(samples), size), np.uint16)
    with np.errstate(divide="ignore"):
        best[chain.home], chances = np.log(parameters[:n]), np.log(parameters[n + chain.entry])
    rows = parameters[n + n * n :].reshape(chain.n_emissions, order + 1, order + 2)
    edges = [part.astype(np.uint32) for part in (chain.emission, chain.source, chain.target)]
    windows = sliding_window_view(np.append(np.zeros(order), np.nan_to_num(samples)), order + 1)
    known = depths(samples, order)
    for first in range(0, len(samples), _BLOCK):
        part = slice(first, first + _BLOCK)
        densities = np.zeros((len(known[part]), chain.n_emissions))
        for depth in range(order + 1):
            row, here = rows[:, depth], known[part] == depth + 1
            z = windows[part][here, ::-1] @ row[:, :-1].T - row[:, -1]
            densities[here] = np.log(row[:, 0]) - 0.5 * z * z
        score = _extend(densities, *edges, chances, best, came_from[part])
    path = np.empty(len(samples), np.int64)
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
