"""The information about a design's coefficients, from weights on its rows and cells."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import helper
from hazardzoo.terms.base import Piece
from hazardzoo.terms.design import Design

# Rows are weighted a few at a time, in about this many cells, which stay in the cache.
_CHUNK_CELLS = 100_000


class Arrow(NamedTuple):
    """A symmetric matrix whose first rows and columns are dense and whose others are sparse."""

    dense: Floats
    border: Floats
    grouped: sparse.csr_array


class CellWeights(Protocol):
    """The negative second derivatives of a log likelihood in the predictor."""

    def on_scales(self, first: int, last: int) -> tuple[Floats, ...]:
        """Return rows by cells, for each time scale. A row's own weight is their sum."""

    def joint(self, first: int, last: int, weight: Floats, group: Ints, n_groups: int) -> Floats:
        """Return groups by main cells by second cells, each a weighted sum over its rows."""


@helper
def _add_outer_products(total: Floats, group: Ints, left: Floats, right: Floats) -> None:
    for r in range(group.size):
        for a in range(left.shape[1]):
            for b in range(right.shape[1]):
                total[group[r], a, b] += left[r, a] * right[r, b]


@helper
def _scatter(target: Floats, rows: Ints, columns: Ints, blocks: Floats) -> None:
    for g in range(blocks.shape[0]):
        for a in range(blocks.shape[1]):
            for b in range(blocks.shape[2]):
                target[rows[g, a], columns[g, b]] += blocks[g, a, b]


class _Pair:
    """Two pieces of one equation, with a curve second, and the levels that they meet in."""

    def __init__(self, one: Piece, other: Piece, basis: Callable[[Piece], Floats]) -> None:
        self.same = one is other
        self.a, self.b = sorted((one, other), key=lambda p: -1 if p.curve is None else p.scale)
        keys = self.a.levels * len(self.b.columns) + self.b.levels
        distinct, self.group = np.unique(keys, return_inverse=True)
        self.rows = self.a.columns[distinct // len(self.b.columns)]
        self.columns = self.b.columns[distinct % len(self.b.columns)]
        self.bases = [basis(piece) for piece in (self.a, self.b) if piece.curve]
        self.crosses = self.a.curve is not None and self.a.scale != self.b.scale
        self.left = self.a.values * self.b.values if self.b.curve else self.a.values

    def empty(self) -> Floats:
        height = len(self.bases[0]) if self.crosses else self.left.shape[1]
        width = len(self.bases[-1]) if self.bases else self.b.values.shape[1]
        return np.zeros((len(self.rows), height, width))

    def add(
        self,
        total: Floats,
        rows: slice,
        first: int,
        own: Floats,
        cells: tuple[Floats, ...],
        weights: CellWeights,
    ) -> None:
        left, group = self.left[rows], self.group[rows]
        if self.crosses:
            total += weights.joint(
                first + rows.start, first + rows.stop, left[:, 0], group, len(total)
            )
            return
        right = cells[self.b.scale] if self.b.curve else self.b.values[rows] * own[:, None]
        if len(total) == 1:
            total[0] += left.T @ right
        else:
            _add_outer_products(
                total, group, np.ascontiguousarray(left), np.ascontiguousarray(right)
            )

    def blocks(self, total: Floats) -> Floats:
        if not self.bases:
            return total
        if len(self.bases) == 1:
            flat = total.reshape(-1, total.shape[2]) @ self.bases[0]
            return flat.reshape(*total.shape[:2], -1)
        if self.crosses:
            return self.bases[0].T @ total @ self.bases[1]
        return (self.bases[0].T * total) @ self.bases[1]


class Information:
    """Sums ``weight * x x'`` over all cells, where x is a cell's row of the unbuilt design."""

    def __init__(self, design: Design) -> None:
        self._design = design

        def basis(piece: Piece) -> Floats:
            assert piece.curve is not None
            return piece.curve(design.points[piece.scale])

        self._pairs = [
            [_Pair(one, other, basis) for one, other in combinations_with_replacement(group, 2)]
            for group in design.pieces
        ]
        self._chunk = max(64, _CHUNK_CELLS // max(1, sum(map(len, design.points))))

    def __call__(self, weights: CellWeights) -> Arrow:
        size, n_dense = self._design.n_coefficients, self._design.n_dense
        dense, border = np.zeros((n_dense, n_dense)), np.zeros((size - n_dense, n_dense))
        entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        bounds = self._design.bounds
        for pairs, first, last in zip(self._pairs, bounds, bounds[1:], strict=False):
            totals = [pair.empty() for pair in pairs]
            for begin in range(0, last - first, self._chunk):
                rows = slice(begin, min(begin + self._chunk, last - first))
                cells = weights.on_scales(first + rows.start, first + rows.stop)
                own = cells[0] @ np.ones(cells[0].shape[1])
                for pair, total in zip(pairs, totals, strict=True):
                    pair.add(total, rows, first, own, cells, weights)
            for pair, total in zip(pairs, totals, strict=True):
                blocks = pair.blocks(total)
                sides = [
                    (pair.rows, pair.columns, blocks),
                    (pair.columns, pair.rows, blocks.transpose(0, 2, 1)),
                ]
                for down, across, values in sides[: 1 if pair.same else 2]:
                    if across[0, 0] < n_dense:
                        target, shift = (dense, 0) if down[0, 0] < n_dense else (border, n_dense)
                        _scatter(
                            target,
                            down - shift,
                            np.ascontiguousarray(across),
                            np.ascontiguousarray(values),
                        )
                    elif down[0, 0] >= n_dense:
                        i, j = np.broadcast_arrays(
                            down[:, :, None] - n_dense, across[:, None] - n_dense
                        )
                        entries.append((values.ravel(), i.ravel(), j.ravel()))
        values, i, j = (np.concatenate(parts) for parts in zip(*entries, strict=True))
        return Arrow(dense, border, sparse.csr_array((values, (i, j)), shape=(len(border),) * 2))
