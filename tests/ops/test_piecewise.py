"""The piecewise-exponential kernels and Ops, against brute-force integration."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.integrate import quad

from hazardzoo import DataError
from hazardzoo.ops import piecewise_exponential
from hazardzoo.ops.piecewise.cells import expected_by_cell, time_to_event
from hazardzoo.ops.piecewise.layout import Curves, RiskRows
from hazardzoo.ops.piecewise.likelihood import pointwise, value_and_gradient
from hazardzoo.ops.piecewise.op import PiecewiseExponential, PointwisePiecewiseExponential
from hazardzoo.ops.vector_math import exp_in_place
from tests.helpers import finite_differences

NONE = np.empty(0)


def random_rows(seed, n=25):
    """Mix shared and lone patterns, delayed entry, ties with cuts, and spells of no length."""
    rng = np.random.default_rng(seed)
    cuts = np.append(0, np.cumsum(rng.uniform(0.1, 1, rng.integers(1, 9))))
    times = np.concatenate([rng.uniform(0, 1.2 * cuts[-1], 10), cuts])
    start, stop = np.sort(rng.choice(times, (2, n)), axis=0)
    start[rng.random(n) < 0.3] = 0
    weight = np.column_stack(
        [np.ones(n), rng.normal(size=n) if seed % 3 == 0 else rng.integers(0, 2, n)]
    )
    main = Curves(cuts, 3, np.column_stack([rng.integers(0, 2, n), np.full(n, 2)]), weight)
    second = None
    if seed % 2:
        second_cuts = np.append(0, np.cumsum(rng.uniform(0.1, 1, 4)))
        shift = np.where(rng.random(n) < 0.5, -start, rng.uniform(0, 1, n))
        second = Curves(
            second_cuts, 2, rng.integers(0, 2, (n, 1)), rng.integers(1, 3, (n, 1)) / 2, shift
        )
    rows = RiskRows(start, stop, rng.random(n) < 0.5, main, second, np.arange(n) // 2, n // 2 + 1)
    return rows, rng.normal(size=rows.predictor_size)


def log_hazard(rows, predictor, r, time):
    total, first = predictor[r], len(rows)
    for scale in rows.scales:
        curves = predictor[first : first + scale.count * scale.n_cells].reshape(scale.count, -1)
        reading = time + (0 if scale.shift is None else scale.shift[r])
        total += (
            scale.weight[r] @ curves[scale.which[r], (scale.cuts[1:-1] < reading - 1e-12).sum()]
        )
        first += curves.size
    return total


def integrated(rows, predictor, r, stop):
    kinks = np.concatenate([s.cuts - (0 if s.shift is None else s.shift[r]) for s in rows.scales])
    ends = np.unique([rows.start[r], stop, *kinks[(kinks > rows.start[r]) & (kinks < stop)]])
    return sum(
        quad(lambda t: np.exp(log_hazard(rows, predictor, r, t)), a, b)[0]
        for a, b in pairwise(ends)
        if b - a > 1e-11
    )


@pytest.mark.parametrize("seed", range(12))
def test_value_is_the_integral(seed):
    rows, predictor = random_rows(seed)
    terms = [
        rows.event[r] * log_hazard(rows, predictor, r, rows.stop[r])
        - integrated(rows, predictor, r, rows.stop[r])
        for r in range(len(rows))
    ]
    np.testing.assert_allclose(
        pointwise(predictor, *rows.packed), np.bincount(rows.unit, terms), rtol=1e-9, atol=1e-9
    )
    assert value_and_gradient(predictor, NONE, *rows.packed)[0][0] == pytest.approx(sum(terms))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("weighted", [False, True])
def test_gradient_is_the_finite_difference(seed, weighted):
    rows, predictor = random_rows(seed)
    weights = (
        np.random.default_rng(seed).normal(size=rows.n_units) if weighted else np.ones(rows.n_units)
    )
    gradient = value_and_gradient(predictor, weights if weighted else NONE, *rows.packed)[1]
    expected = finite_differences(lambda p: weights @ pointwise(p, *rows.packed), predictor)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_time_to_event_inverts_the_integrated_hazard(seed):
    rows, predictor = random_rows(seed)
    thresholds = np.random.default_rng(seed).exponential(size=len(rows))
    for r, wait in enumerate(time_to_event(predictor, thresholds, *rows.packed)):
        if np.isinf(wait):
            assert integrated(rows, predictor, r, rows.stop[r]) < thresholds[r]
        else:
            assert integrated(rows, predictor, r, rows.start[r] + wait) == pytest.approx(
                thresholds[r]
            )


@pytest.mark.parametrize("seed", range(6))
def test_expected_events_by_cell_are_the_curves_gradient(seed):
    rows, predictor = random_rows(seed)
    rows = replace(rows.take(rows.order), event=np.zeros(len(rows), dtype=bool))
    gradient, first = value_and_gradient(predictor, NONE, *rows.packed)[1], len(rows)
    for scale, curves in enumerate(rows.scales):
        groups = curves.which[:, 0].astype(np.uint32)
        found = expected_by_cell(predictor, 0, scale, curves.weight[:, :1], groups, 2, *rows.packed)
        np.testing.assert_allclose(
            found.ravel(), -gradient[first : first + 2 * curves.n_cells], atol=1e-9
        )
        first += curves.count * curves.n_cells


@pytest.mark.parametrize("cells", [1, 7, 200])
def test_exposure_is_exact_on_any_grid(cells):
    stop, start = np.array([0.3, 2.0, 4.99, 7.0]), np.array([0, 1.5, 4.98, 0.2])
    spells = piecewise_exponential(
        np.zeros(4),
        np.zeros(cells),
        cuts=np.linspace(0, 5, cells + 1),
        stop=stop,
        start=start,
        event=[0, 0, 0, 0],
    )
    np.testing.assert_allclose(-spells.eval(mode="FAST_COMPILE"), stop - start)


def test_memory_does_not_grow_with_spells_times_cells():
    def size(cells):
        n = 2000
        main = Curves(np.linspace(0, 1, cells + 1), 1, np.zeros((n, 1), int), np.ones((n, 1)))
        rows = RiskRows(
            np.zeros(n), np.linspace(0, 1, n), np.ones(n, bool), main, None, np.arange(n), n
        )
        return sum(array.nbytes for array in rows.packed)

    assert size(1000) < 1.5 * size(10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_op_and_its_gradient_in_each_back_end(mode):
    rng = np.random.default_rng(0)
    x, stop = rng.normal(size=9), rng.uniform(0, 3, 9)
    theta = pt.dvector()
    spells = piecewise_exponential(
        theta[0] * x,
        theta[1:].reshape((2, 3)),
        cuts=[0, 1, 2, 3],
        stop=stop,
        event=stop > 1,
        weights=np.c_[np.ones(9), x],
    )
    loss = (spells * np.arange(9)).sum()
    function = pytensor.function([theta], [loss, pt.grad(loss, theta)], mode=mode)
    point = rng.normal(size=7)
    np.testing.assert_allclose(
        function(point)[1],
        finite_differences(lambda p: function(p)[0], point),
        rtol=1e-6,
        atol=1e-6,
    )


def test_a_summed_likelihood_takes_one_pass():
    theta = pt.dvector()
    total = piecewise_exponential(
        np.zeros(2), theta, cuts=[0, 1, 2], stop=[1, 2], event=[1, 0]
    ).sum()
    total = pytensor.graph.rewrite_graph(total)
    graph = pytensor.graph.FunctionGraph(outputs=[total, pt.grad(total, theta)])
    kinds = [type(node.op) for node in graph.apply_nodes]
    assert kinds.count(PiecewiseExponential) == 1
    assert PointwisePiecewiseExponential not in kinds


@pytest.mark.parametrize("seed", [1, 2])
def test_overflow_is_minus_infinity_and_nan_stays_nan(seed):
    rows, predictor = random_rows(seed)
    assert value_and_gradient(predictor + 800, NONE, *rows.packed)[0][0] == -np.inf
    predictor[3] = np.nan
    assert np.isnan(value_and_gradient(predictor, NONE, *rows.packed)[0][0])


def test_a_predictor_of_the_wrong_length_is_refused():
    rows, predictor = random_rows(2)
    for wrong in (predictor[:3], np.append(predictor, 0)):
        with pytest.raises(ValueError, match="length"):
            pointwise(wrong, *rows.packed)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"cuts": [0, 0]}, "increasing"), ({"start": [2.0]}, "before"), ({"event": [2]}, "0/1")],
)
def test_bad_arguments(changes, message):
    with pytest.raises(DataError, match=message):
        piecewise_exponential(
            [0.0], [0.0], **{"cuts": [0, 1], "stop": [1.0], "event": [1]} | changes
        )


def test_vector_exponential():
    values = np.random.default_rng(0).uniform(-708, 709, 100_000)
    result = values.copy()
    exp_in_place(result, 0, len(result))
    np.testing.assert_array_max_ulp(result, np.exp(values), 3)
    special = np.tile([np.nan, np.inf, -np.inf, 800, -800, 0], 8)
    exp_in_place(special, 0, len(special))
    np.testing.assert_array_equal(special, np.tile([np.nan, np.inf, 0, np.inf, 0, 1], 8))
