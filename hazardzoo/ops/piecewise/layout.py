"""Rows at risk, located on a time grid and sorted so that rows alike share their work."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.ops.kernel import Packed

# The fields of a packed layout, in the order of `RiskRows.packed`.
(
    SIZES,
    CUTS,
    SECOND_CUTS,
    ORDER,
    PATTERN_RUNS,
    PATTERN_CELLS,
    PATTERN_CURVES,
    PATTERN_WEIGHTS,
    RUN_ROWS,
    RUN_CELLS,
    START_OFFSET,
    STOP_OFFSET,
    SHIFT,
    SECOND_CELLS,
    UNIT,
    EVENT_UNIT,
    EVENT_ENTRY,
    EVENT_WEIGHT,
    EVENT_TOTALS,
) = range(19)
# The entries of SIZES.
N_ROWS, N_UNITS, N_MAIN_SLOTS, N_SECOND_SLOTS = range(4)

# A time this close to a cut, as a share of the grid's span, is on it, whatever the time unit.
_ON_CUT = 1e-11


def cell_ending(cuts: Floats, times: Floats) -> Ints:
    """Find the cell (a, b] of each time; the outer cells extend for ever."""
    return np.searchsorted(cuts[1:-1], times - _ON_CUT * (cuts[-1] - cuts[0]))


def cell_starting(cuts: Floats, times: Floats) -> Ints:
    """Find the cell [a, b) of each time; the outer cells extend for ever."""
    return np.searchsorted(cuts[1:-1], times + _ON_CUT * (cuts[-1] - cuts[0]))


@dataclass(frozen=True)
class Curves:
    """Step functions on one time scale, and how much of which each row takes.

    Attributes
    ----------
    cuts
        The increasing ends of the grid's cells.
    count
        The number of curves.
    which, weight
        Rows by slots: a row's log hazard gains ``weight * curve[which]`` from each slot.
    shift
        For a second time scale, what each row adds to the main scale to get this one.
    """

    cuts: Floats
    count: int
    which: Ints
    weight: Floats
    shift: Floats | None = None

    @property
    def n_cells(self) -> int:
        return len(self.cuts) - 1

    def take(self, rows: Ints) -> Self:
        shift = None if self.shift is None else self.shift[rows]
        return replace(self, which=self.which[rows], weight=self.weight[rows], shift=shift)


@dataclass(frozen=True)
class RiskRows:
    """Intervals (start, stop] at risk of one kind of event each.

    The predictor that goes with them is one vector: an effect for each row, then the cells of
    each curve of `main`, then those of `second`.

    Attributes
    ----------
    start, stop, event
        Each row's interval on the main time scale, and whether it ended in its event.
    main, second
        The curves on the main time scale and, optionally, on a second one.
    unit
        The observation that each row belongs to in the pointwise log likelihood.
    n_units
        The number of observations.
    """

    start: Floats
    stop: Floats
    event: Bools
    main: Curves
    second: Curves | None
    unit: Ints
    n_units: int

    def __len__(self) -> int:
        return len(self.start)

    @property
    def predictor_size(self) -> int:
        return len(self) + sum(scale.count * scale.n_cells for scale in self.scales)

    @property
    def scales(self) -> list[Curves]:
        return [self.main] if self.second is None else [self.main, self.second]

    def take(self, rows: Ints) -> Self:
        """Select or reorder rows."""
        return replace(
            self,
            start=self.start[rows],
            stop=self.stop[rows],
            event=self.event[rows],
            main=self.main.take(rows),
            second=None if self.second is None else self.second.take(rows),
            unit=self.unit[rows],
        )

    def _cells(self, scale: Curves) -> Ints:
        shift = 0.0 if scale.shift is None else scale.shift
        last = cell_ending(scale.cuts, self.stop + shift)
        return np.column_stack(
            [np.minimum(cell_starting(scale.cuts, self.start + shift), last), last]
        )

    def _slots(self) -> tuple[Ints, Floats]:
        """Return where in the predictor each slot's curve begins, and the slot's weight."""
        starts, first = [], len(self)
        for scale in self.scales:
            starts.append(first + scale.which * scale.n_cells)
            first += scale.count * scale.n_cells
        return np.hstack(starts), np.hstack([scale.weight for scale in self.scales]).astype(float)

    @cached_property
    def order(self) -> Ints:
        """The order in which the kernel visits the rows. Rows given in it need no gather."""
        starts, weights = self._slots()
        keys = [key for key in (*starts.T, *weights.T, *self._cells(self.main).T) if np.ptp(key)]
        return np.lexsort(keys[::-1]) if keys else np.arange(len(self))

    def in_order(self) -> Self:
        rows = self.take(self.order)
        vars(rows)["order"] = np.arange(len(self))
        return rows

    @cached_property
    def packed(self) -> Packed:
        """The kernel's input.

        A pattern is a set of rows with the same curves and weights, which share one cumulative
        hazard. A run is a set of rows of one pattern that start and stop in the same cells.
        """
        rows = self.take(self.order)
        starts, weights = rows._slots()
        cells = rows._cells(rows.main)
        second_cells = np.zeros_like(cells) if rows.second is None else rows._cells(rows.second)
        new_pattern = _changes(starts) | _changes(weights)
        patterns = np.flatnonzero(new_pattern)
        runs = np.flatnonzero(new_pattern | _changes(cells))
        spans = [
            reduce.reduceat(scale_cells[:, side], patterns) + side
            for scale_cells in (cells, second_cells)
            for side, reduce in enumerate((np.minimum, np.maximum))
        ]
        n_main = rows.main.which.shape[1]
        n_second = starts.shape[1] - n_main

        events = np.flatnonzero(rows.event)
        event_cell = np.repeat(
            np.column_stack([cells[events, 1], second_cells[events, 1]]), [n_main, n_second], axis=1
        )
        event_entry = np.column_stack([self.order[events], starts[events] + event_cell]).ravel()
        event_weight = np.column_stack([np.ones(len(events)), weights[events]]).ravel()
        in_order = np.array_equal(self.order, np.arange(len(self)))
        nothing = np.empty(0)
        return Packed.of(
            [len(self), self.n_units, n_main, n_second],
            rows.main.cuts.astype(float),
            nothing if rows.second is None else rows.second.cuts.astype(float),
            np.empty(0, int) if in_order else self.order,
            np.append(np.searchsorted(runs, patterns), len(runs)),
            np.column_stack(spans),
            starts[patterns],
            weights[patterns],
            np.append(runs, len(self)),
            cells[runs],
            (rows.start - rows.main.cuts[cells[:, 0]]).astype(float),
            (rows.stop - rows.main.cuts[cells[:, 1]]).astype(float),
            nothing if rows.second is None else np.asarray(rows.second.shift, dtype=float),
            np.empty(0, int) if rows.second is None else second_cells,
            rows.unit,
            np.repeat(rows.unit[events], 1 + starts.shape[1]),
            event_entry,
            event_weight,
            np.bincount(event_entry, event_weight, minlength=self.predictor_size).astype(float),
        )


def _changes(table: Ints) -> Bools:
    changed = np.ones(len(table), dtype=bool)
    changed[1:] = (table[1:] != table[:-1]).any(axis=1)
    return changed
