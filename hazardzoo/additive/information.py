"""The information about a design's coefficients, from weights on its rows and cells."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from hazardzoo.additive.design import Design
from hazardzoo.additive.terms.base import Piece
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.piecewise.cells import BOTH_SCALES

# Products of wide pieces are taken this many rows at a time, which stay in the cache.
_CHUNK = 2048


class BorderedMatrix(NamedTuple):
    """A symmetric matrix ``[[dense, border.T], [border, grouped]]``, whose last part is sparse."""

    dense: Floats
    border: Floats
    grouped: sparse.csr_array

    def diagonal(self) -> Floats:
        return np.append(self.dense.diagonal(), self.grouped.diagonal())

    def plus(self, dense: Floats, grouped: sparse.csr_array) -> "BorderedMatrix":
        return BorderedMatrix(self.dense + dense, self.border, self.grouped + grouped)


class CellWeights(Protocol):
    """Minus the log likelihood's second derivatives in the predictors of a pair of equations."""

    def by_row(self, equations: tuple[int, int]) -> Floats:
        """Sum the weights over each row's cells."""

    def by_cell(
        self, equations: tuple[int, int], scale: int, left: Floats, group: Ints, n_groups: int
    ) -> Floats:
        """Sum ``weight * left[row]`` within groups of rows: groups by cells by columns of `left`.

        For `BOTH_SCALES`, the cells are those of the main scale by those of the second, flat.
        """


def _grouped_products(
    left: Floats, weight: Floats, right: Floats, group: Ints, n_groups: int
) -> Floats:
    """Sum ``weight * outer(left[row], right[row])`` within groups."""
    n, width = left.shape
    places = (group.astype(int)[:, None] * width + np.arange(width)).ravel()
    entries = (left * weight[:, None]).ravel(), places, np.arange(n + 1) * width
    return (sparse.csc_array(entries, (n_groups * width, n)) @ right).reshape(n_groups, width, -1)


def _scatter(target: Floats, rows: Ints, columns: Ints, blocks: Floats) -> None:
    places = rows[:, :, None] * target.shape[1] + columns[:, None]
    np.add.at(target.reshape(-1), places.ravel(), blocks.ravel())


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the sorted distinct keys and each key's place; counting beats sorting low ones."""
    if keys.max(initial=0) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


class _Pair:
    """Two pieces on the same rows, with a curve second, and the levels that they meet in."""

    def __init__(self, one: Piece, other: Piece, same: bool, design: Design) -> None:
        self.same = same
        self.a, self.b = sorted(
            (one, other), key=lambda p: (p.scale if p.curve else -1, p.values.shape[1])
        )
        self.group, distinct = np.zeros(len(one.values), dtype=np.uint32), np.zeros(1, dtype=int)
        if one.level is not None or other.level is not None:
            distinct, group = _distinct(self.a.levels * len(self.b.columns) + self.b.levels)
            self.group = group.astype(np.uint32)
        self.rows = self.a.columns[distinct // len(self.b.columns)]
        self.columns = self.b.columns[distinct % len(self.b.columns)]
        self.bases = [p.curve(design.points[p.scale]) for p in (self.a, self.b) if p.curve]
        self.left = self.a.values
        if self.bases and (self.b.values.shape[1] > 1 or (self.b.values != 1).any()):
            products = self.a.values[:, :, None] * self.b.values[:, None]
            self.left = products.reshape(len(self.group), -1)

    def blocks(self, equations: tuple[int, int], own: Floats, weights: CellWeights) -> Floats:
        """Return the information between the pieces, for each pair of levels."""
        a, b, n_groups = self.a.values, self.b.values, len(self.rows)
        if not self.bases:
            if n_groups > 1:
                return _grouped_products(a, own, b, self.group, n_groups)
            chunks = (slice(first, first + _CHUNK) for first in range(0, len(own), _CHUNK))
            parts = (np.einsum("ij,i->ij", a[rows], own[rows]).T @ b[rows] for rows in chunks)
            return sum(parts, np.zeros((1, 1, 1)))
        crosses = len(self.bases) == 2 and self.a.scale != self.b.scale
        scale = BOTH_SCALES if crosses else self.b.scale
        total = weights.by_cell(equations, scale, self.left, self.group, n_groups)
        total = total.transpose(0, 2, 1)
        if crosses:
            by_scales = total.reshape(*total.shape[:2], len(self.bases[0]), -1)
            blocks = self.bases[0].T @ by_scales @ self.bases[1]
        elif len(self.bases) == 2:
            blocks = (self.bases[0].T * total[:, :, None]) @ self.bases[1]
        else:
            blocks = total.reshape(-1, total.shape[2]) @ self.bases[0]
        blocks = blocks.reshape(n_groups, a.shape[1], b.shape[1], -1, self.bases[-1].shape[1])
        return blocks.transpose(0, 1, 3, 2, 4).reshape(n_groups, self.rows.shape[1], -1)


class Information:
    """Sums ``weight * x x'`` over all cells, where x is a cell's row of the unbuilt design.

    If `coupled`, the equations share their rows and the weights join them.
    """

    def __init__(self, design: Design, coupled: bool = False) -> None:
        self._design = design
        self._pairs: dict[tuple[int, int], list[_Pair]] = {}
        for e, f in combinations_with_replacement(range(len(design.pieces)), 2):
            if e == f and design.pieces[e]:
                within = combinations_with_replacement(design.pieces[e], 2)
                self._pairs[e, f] = [_Pair(a, b, a is b, design) for a, b in within]
            elif coupled:
                between = product(design.pieces[e], design.pieces[f])
                self._pairs[e, f] = [_Pair(one, other, False, design) for one, other in between]

    def __call__(self, weights: CellWeights) -> BorderedMatrix:
        size, n_dense = self._design.n_coefficients, self._design.n_dense
        dense, border = np.zeros((n_dense, n_dense)), np.zeros((size - n_dense, n_dense))
        entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for equations, pairs in self._pairs.items():
            own = weights.by_row(equations)
            for pair in pairs:
                blocks = pair.blocks(equations, own, weights)
                mirrored = pair.columns, pair.rows, blocks.transpose(0, 2, 1)
                sides = [(pair.rows, pair.columns, blocks), mirrored]
                for down, across, values in sides[: 1 if pair.same else 2]:
                    if across[0, 0] < n_dense:
                        target, shift = (dense, 0) if down[0, 0] < n_dense else (border, n_dense)
                        _scatter(target, down - shift, across, values)
                    elif down[0, 0] >= n_dense:
                        i, j = np.broadcast_arrays(down[:, :, None], across[:, None])
                        i, j = i - n_dense, j - n_dense
                        entries.append((values.ravel(), i.ravel(), j.ravel()))
        values, i, j = (np.concatenate(parts) for parts in zip(*entries, strict=True))
        grouped = sparse.csr_array((values, (i, j)), shape=(len(border),) * 2)
        return BorderedMatrix(dense, border, grouped)


@dataclass(frozen=True)
class RowWeights:
    """A weight for each row of a design, which is the same in all the row's cells."""

    design: Design
    weights: Floats

    def by_row(self, equations: tuple[int, int]) -> Floats:
        cells = math.prod(map(len, self.design.points))
        return cells * self.weights[slice(*self.design.bounds[equations[0] :][:2])]

    def by_cell(
        self, equations: tuple[int, int], scale: int, left: Floats, group: Ints, n_groups: int
    ) -> Floats:
        sizes = [len(points) for points in self.design.points]
        cells = math.prod(sizes) if scale == BOTH_SCALES else sizes[scale]
        sums = np.zeros((n_groups, 1, left.shape[1]))
        np.add.at(sums[:, 0], group, left * self.by_row(equations)[:, None] / cells)
        return sums.repeat(cells, axis=1)
