"""Hazards that share no one cumulative sum: two clocks, and the sleep model."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

import hazardzoo as hz
from benchmarks.hazards import FORMULA, build, flchain
from benchmarks.tools import Row, best_seconds, likelihood_gradient, near_the_start, with_gradient
from hazardzoo.ops.linear import LinearMap
from hazardzoo.ops.piecewise.layout import cell_ending
from models.sleep.fit import formula as sleep_formula


def poisson_rows(likelihood: Any, point: Any) -> Any:
    """Split each spell at every cut of each clock, and index the predictors by piece.

    The peer is given our own map from coefficients to predictors, and its events ready summed.
    """
    rows, pieces = likelihood.rows, []
    shifts = [np.zeros(len(rows)) if s.shift is None else s.shift for s in rows.scales]
    for r, (start, stop) in enumerate(zip(rows.start, rows.stop, strict=True)):
        cuts = np.concatenate(
            [s.cuts[1:-1] - by[r] for s, by in zip(rows.scales, shifts, strict=True)]
        )
        edges = np.concatenate([[start], np.unique(cuts[(cuts > start) & (cuts < stop)]), [stop]])
        pieces.append(np.column_stack([np.full(len(edges) - 1, r), edges[1:], np.diff(edges)]))
    row, end, exposure = np.vstack(pieces).T
    row, predictor = row.astype(int), LinearMap()(point, *likelihood.design.packed.shared())
    event = np.append(np.diff(row) != 0, True) * rows.event[row]
    log_hazard, first = predictor[pytensor.shared(row)], len(rows)
    totals = np.bincount(row, event, rows.predictor_size)
    for scale, shift in zip(rows.scales, shifts, strict=True):
        cell = cell_ending(scale.cuts, end + shift[row])
        for which, weight in zip(scale.which[row].T, scale.weight[row].T, strict=True):
            place = first + which * scale.n_cells + cell
            curve = predictor[pytensor.shared(place)]
            log_hazard += curve if (weight == 1).all() else pytensor.shared(weight) * curve
            totals += np.bincount(place, event * weight, rows.predictor_size)
        first += scale.count * scale.n_cells
    return predictor @ totals - (pytensor.shared(exposure) * pt.exp(log_hazard)).sum()


def _row(work: str, model: Any) -> Row:
    point = near_the_start(model)
    ours = likelihood_gradient(model, point)
    theirs = with_gradient(partial(poisson_rows, model.structure.likelihood), point)
    np.testing.assert_allclose(ours()[1], theirs()[1], rtol=1e-6, atol=1e-8)
    return Row(work, "indexed Poisson rows in PyTensor", *best_seconds(ours, theirs), None)


def sleep() -> Iterator[Row]:
    nights = hz.datasets.simulate_sleep(70, random_seed=1)
    yield _row(
        "Hazard gradient, sleep model, 70 nights", hz.multistate(nights, sleep_formula(True))
    )


def two_clocks() -> Iterator[Row]:
    formula = FORMULA.replace("age", "s(age, advances=1/365.25)")
    yield _row("Hazard gradient, two clocks, flchain", build(flchain(), formula))


BENCHMARKS = [sleep, two_clocks]
