"""A predictor evaluated on data, as the linear map and the curves that the kernels take."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from hazardzoo.additive.terms.base import MAIN, Piece
from hazardzoo.additive.terms.predictor import Predictor
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import Packed
from hazardzoo.ops.linear import Panel, pack_linear_map


@dataclass(frozen=True)
class Design:
    """The rows of every equation, one equation after another.

    Its linear map gives each row's effect, then every curve at the points of its time scale,
    then the rows' strengths for each curve that has them.

    Attributes
    ----------
    bounds
        Where each equation's rows begin and end.
    points
        For each time scale, the times at which curves are evaluated.
    unit
        A large change in the predictor.
    """

    pieces: Sequence[Sequence[Piece]]
    offset: Floats
    bounds: Ints
    points: Sequence[Floats]
    n_coefficients: int
    n_dense: int
    unit: float

    @classmethod
    def of(
        cls, predictor: Predictor, frames: Sequence[pd.DataFrame], points: Sequence[Floats]
    ) -> Self:
        pieces = []
        for e, frame in enumerate(frames):
            terms = predictor.terms_of(e) if len(frame) else []
            found = [piece for term in terms for piece in term.pieces(frame, e)]
            pieces.append(_merged([_tabulated(piece, points) for piece in found]))
        offset = np.concatenate([predictor.offset(frame, e) for e, frame in enumerate(frames)])
        bounds = np.cumsum([0, *map(len, frames)])
        parameters = predictor.parameters
        return cls(
            pieces, offset, bounds, points, parameters.size, parameters.n_dense, predictor.unit
        )

    def reordered(self, order: Ints) -> Self:
        """Reorder the rows within each equation, or keep only some."""
        bounds = np.array([np.count_nonzero(order < bound) for bound in self.bounds])
        pieces = [
            [piece.take(order[bounds[e] : bounds[e + 1]] - self.bounds[e]) for piece in group]
            for e, group in enumerate(self.pieces)
        ]
        return replace(self, pieces=pieces, offset=self.offset[order], bounds=bounds)

    def _curve_pieces(self, scale: int) -> Iterator[tuple[int, int, Piece]]:
        for equation, group in enumerate(self.pieces):
            on_scale = [piece for piece in group if piece.curve and piece.scale == scale]
            for slot, piece in enumerate(on_scale):
                yield equation, slot, piece

    def curves(self, scale: int) -> tuple[int, Ints, Floats]:
        """Return the number of curves on a scale, and each row's curves and their weights."""
        found = list(self._curve_pieces(scale))
        shape = (self.bounds[-1], 1 + max((slot for _, slot, _ in found), default=-1))
        which, weight, count = np.zeros(shape, dtype=int), np.zeros(shape), 0
        for equation, slot, piece in found:
            rows = slice(*self.bounds[equation : equation + 2])
            which[rows, slot], weight[rows, slot] = count + piece.levels, piece.values[:, 0]
            count += len(piece.columns)
        return count, which, weight

    def strengths(self, first: int) -> Ints:
        """Return the place of each row's strength for each main curve, from `first`; 0 for none."""
        places = np.zeros(self.curves(MAIN)[1].shape, dtype=int)
        for equation, slot, piece in self._curve_pieces(MAIN):
            if piece.strength is not None:
                rows = slice(*self.bounds[equation : equation + 2])
                places[rows, slot] = first + np.arange(len(piece.values))
                first += len(piece.values)
        return places

    def row_levels(self, point: Floats) -> Floats:
        """Return each row's predictor, at a point where every curve is flat and none is damped."""
        levels = self.offset.astype(float)
        for first, group in zip(self.bounds, self.pieces, strict=False):
            for piece in group:
                effects = point[piece.columns]
                if piece.curve is not None:
                    effects = effects @ piece.curve(self.points[piece.scale])[:1].T
                if effects.any():
                    terms = piece.values * effects[0 if piece.level is None else piece.level]
                    levels[first : first + len(terms)] += terms.sum(axis=1)
        return levels

    def linearised(self, point: Floats) -> Self:
        """Replace each product of a strength and a curve by its two derivatives at a point."""

        def derivatives(piece: Piece) -> list[Piece]:
            if (strength := piece.strength) is None or piece.curve is None:
                return [piece]
            heights = piece.curve(self.points[MAIN]) @ point[piece.columns].T
            strengths = strength.values @ point[strength.columns].T
            in_curve = replace(piece, values=strengths, strength=None)
            return [in_curve, replace(strength, curve=lambda _: heights)]

        pieces = [[d for piece in group for d in derivatives(piece)] for group in self.pieces]
        return replace(self, pieces=pieces)

    @cached_property
    def packed(self) -> Packed:
        panels, entries = [], [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for first, group in zip(self.bounds, self.pieces, strict=False):
            for piece in (piece for piece in group if piece.curve is None):
                if piece.level is None:
                    panels.append(Panel(first, piece.values, piece.columns))
                else:
                    rows = np.repeat(first + np.arange(len(piece.values)), piece.values.shape[1])
                    entries.append((piece.values.ravel(), rows, piece.columns[piece.level].ravel()))
        size = self.bounds[-1]
        for scale, points in enumerate(self.points):
            for _, _, piece in self._curve_pieces(scale):
                assert piece.curve is not None
                panels.append(Panel(size, piece.curve(points), piece.columns))
                size += len(points) * len(piece.columns)
        for _, _, piece in self._curve_pieces(MAIN):
            if piece.strength is not None:
                panels.append(Panel(size, piece.strength.values, piece.strength.columns))
                size += len(piece.values)
        values, rows, columns = (np.concatenate(parts) for parts in zip(*entries, strict=True))
        matrix = sparse.coo_array((values, (rows, columns)), shape=(size, self.n_coefficients))
        return pack_linear_map(panels, matrix, self.offset)


def _tabulated(piece: Piece, points: Sequence[Floats]) -> Piece:
    """Evaluate a curve's basis once; a design asks for it only at its own points."""
    if piece.curve is None:
        return piece
    table = piece.curve(points[piece.scale])
    return replace(piece, curve=lambda _: table)


def _merged(pieces: list[Piece]) -> list[Piece]:
    """Join the plain pieces into one, so that one matrix product serves them all."""
    plain = [piece for piece in pieces if piece.curve is None and piece.level is None]
    rest = [piece for piece in pieces if piece.curve is not None or piece.level is not None]
    if len(plain) < 2:
        return [*rest, *plain]
    joined = Piece(np.hstack([p.values for p in plain]), np.hstack([p.columns for p in plain]))
    return [*rest, joined]
