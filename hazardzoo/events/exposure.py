"""Information from hazards that are constant in time, which needs no compiled kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.piecewise.cells import BOTH_SCALES
from hazardzoo.ops.piecewise.layout import cell_ending, cell_starting


@dataclass(frozen=True)
class Exposure:
    """A design's rows, each with a constant `rate` from `start` to `stop`.

    `cuts` has a grid for each time scale. A row's `shift` takes it to the second.
    """

    rate: Floats
    start: Floats
    stop: Floats
    shift: Floats | None
    cuts: Sequence[Floats]
    bounds: Ints

    def by_row(self, equations: tuple[int, int]) -> Floats:
        rows = self._rows(equations)
        return self.rate[rows] * (self.stop[rows] - self.start[rows])

    def _rows(self, equations: tuple[int, int]) -> slice:
        return slice(self.bounds[equations[0]], self.bounds[equations[0] + 1])

    def by_cell(
        self, equations: tuple[int, int], scale: int, left: Floats, group: Ints, n_groups: int
    ) -> Floats:
        rows = self._rows(equations)
        rate, start, stop = self.rate[rows], self.start[rows], self.stop[rows]
        shift = self.shift[rows] if scale and self.shift is not None else 0.0
        if scale != BOTH_SCALES:
            spells = rate, start + shift, stop + shift
            return _by_cell(self.cuts[scale], *spells, left, group, n_groups)
        edges, parts = [-np.inf, *self.cuts[1][1:-1], np.inf], []
        for lower, upper in pairwise(edges):
            begin, end = np.maximum(start, lower - shift), np.minimum(stop, upper - shift)
            inside = end > begin
            spells = rate[inside], begin[inside], end[inside]
            parts.append(_by_cell(self.cuts[0], *spells, left[inside], group[inside], n_groups))
        return np.stack(parts, axis=2).reshape(n_groups, -1, left.shape[1])


def _by_cell(
    cuts: Floats,
    rate: Floats,
    start: Floats,
    stop: Floats,
    left: Floats,
    group: Ints,
    n_groups: int,
) -> Floats:
    """Sum ``rate * time in the cell * left[row]``, as groups by cells by columns."""
    n_cells, last = len(cuts) - 1, cell_ending(cuts, stop)
    cells = np.column_stack([np.minimum(cell_starting(cuts, start), last), last])
    places = (group.astype(int)[:, None] * n_cells + cells).ravel()
    layout = places, np.arange(0, places.size + 1, 2)

    def summed(weights: Floats) -> Floats:
        matrix = sparse.csc_array((weights.ravel(), *layout), (n_groups * n_cells, len(rate)))
        return (matrix @ left).reshape(n_groups, n_cells, left.shape[1])

    # A row counts from the origin to its stop, less from the origin to its start.
    signed = rate[:, None] * [-1.0, 1.0]
    total = summed(signed * (np.column_stack([start, stop]) - cuts[cells]))
    outlasting = np.cumsum(summed(signed)[:, :0:-1], axis=1)[:, ::-1]
    total[:, :-1] += outlasting * np.diff(cuts)[:-1, None]
    return total
