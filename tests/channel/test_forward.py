"""The forward Op, against enumerated paths, hmmlearn and finite differences."""

import tracemalloc

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hmmlearn.hmm import GaussianHMM
from scipy import stats

import hazardzoo as hz
from hazardzoo.ops import hmm_log_likelihood
from hazardzoo.ops.forward.layout import Chain, pack
from hazardzoo.ops.forward.op import Forward, forward_for
from tests.channel.helpers import enumerated, in_logs, normal_table
from tests.helpers import finite_differences

# The kernel is the same in every mode; this one spares compiling a graph for each case.
PYTHON = pytensor.compile.mode.Mode("py", None)


def random_chain(rng, n, zeros=0.0):
    transition = rng.uniform(0.05, 1, (n, n)) * (rng.random((n, n)) >= zeros) + np.eye(n)
    return rng.dirichlet(np.ones(n)), transition / transition.sum(axis=1, keepdims=True)


def run(initial, transition, means, sds, sweeps, weights=()):
    """Return the kernel's parameters, and its total, gradient and sweeps as a function of them."""
    packed = pack(Chain.of(np.arange(len(initial))), sweeps)
    rows = np.column_stack([np.ones(len(means)), means]) / np.reshape(sds, (-1, 1))
    point = np.concatenate([initial, np.ravel(transition), rows.ravel()])
    return point, lambda x: forward_for(packed.ints).kernel(x, np.array(weights, float), *packed)


@pytest.mark.parametrize("seed", range(12))
def test_every_path(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 6
    initial, transition = random_chain(rng, n, zeros=0.4)
    classes, lengths = rng.integers(3, size=n), [1, 2, 5] + [3] * 9
    table = 30 * rng.normal(size=(sum(lengths), classes.max() + 1))
    table[rng.random(table.shape) < 0.05] = -np.inf
    missing = rng.random(len(table)) < 0.2
    ours = hmm_log_likelihood(
        initial, transition, table, classes=classes, lengths=lengths, missing=missing
    )
    parts = np.split(np.where(missing[:, None], 0, table[:, classes]), np.cumsum(lengths)[:-1])
    exact = [enumerated(initial, transition, part) for part in parts]
    np.testing.assert_allclose(ours.eval(mode=PYTHON), exact, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("n", [2, 4, 7, 20])
def test_hmmlearn(n):
    rng = np.random.default_rng(n)
    peer = GaussianHMM(n)
    peer.startprob_, peer.transmat_ = random_chain(rng, n, zeros=0.3)
    means, sds = rng.normal(size=n), rng.uniform(0.2, 1, n)
    peer.means_, peer.covars_ = means[:, None], sds[:, None] ** 2
    lengths = [513, *[150] * 9, 2000, 512]
    y = rng.normal(size=sum(lengths))
    ours = hmm_log_likelihood(
        peer.startprob_, peer.transmat_, observed=y, mean=means, sd=sds, lengths=lengths
    )
    theirs = [peer.score(part[:, None]) for part in np.split(y, np.cumsum(lengths)[:-1])]
    np.testing.assert_allclose(ours.eval(mode=PYTHON), theirs, rtol=1e-11)


@pytest.mark.parametrize("n", [3, 4, 6])
def test_weighted_gradient(n):
    rng = np.random.default_rng(n)
    sweeps = [rng.normal(size=length) for length in [1700, 1, 257, *[70] * 8]]
    sweeps[0][[0, 5, 511, 512, 699]] = sweeps[2][200] = sweeps[3][10] = np.nan
    weights = rng.normal(size=len(sweeps))
    point, call = run(*random_chain(rng, n), rng.normal(size=n), np.full(n, 0.7), sweeps, weights)
    differences = finite_differences(lambda x: call(x)[2] @ weights, point)
    np.testing.assert_allclose(call(point)[1], differences, rtol=1e-5, atol=1e-5)


def test_compiled_gradient_through_any_emission():
    rng = np.random.default_rng(0)
    counts, x = rng.poisson(3, 40), pt.vector(shape=(8,))
    table = counts[:, None] * x[6:] - pt.exp(x[6:])
    sweeps = hmm_log_likelihood(x[:2], x[2:6].reshape((2, 2)), table, lengths=[15, 25])
    point = np.array([0.3, 0.7, 0.9, 0.1, 0.2, 0.8, 0.5, 1.5])
    for mode, loss in (("NUMBA", sweeps.sum()), (PYTHON, sweeps @ [2.0, -1.0] + sweeps.sum())):
        function = pytensor.function([x], [loss, pt.grad(loss, x)], mode=mode)
        differences = finite_differences(lambda p, f=function: f(p)[0], point)
        np.testing.assert_allclose(function(point)[1], differences, rtol=1e-6)


def test_a_sum_takes_one_pass():
    x = pt.vector(shape=(2,))
    sweeps = hmm_log_likelihood([0.5, 0.5], np.eye(2), observed=np.ones(4), mean=x, sd=1.0)
    power, rewritten = pt.dscalar(), pytensor.compile.mode.Mode("py", "fast_run")
    for total in (sweeps.sum(), 2 * sweeps.sum(), power * sweeps.sum()):
        outputs = [total, pt.grad(total, x)]
        function = pytensor.function([x, power], outputs, mode=rewritten, on_unused_input="ignore")
        assert sum(isinstance(node.op, Forward) for node in function.maker.fgraph.apply_nodes) == 1
        differences = finite_differences(lambda p, f=function: f(p, 0.3)[0], np.array([0.0, 3]))
        np.testing.assert_allclose(function([0.0, 3], 0.3)[1], differences, rtol=1e-6)


TRAPS = {
    "an outlier that favours a state not yet reachable": [60.0, 0, 0, 1, 1],
    "a state that underflows and is needed later": [0.0] * 3 + [1.0] * 40 + [0.0] * 600,
    "an outlier in a long sweep": [0.0, 30, *[0] * 700],
    "an outlier in the second half": [*[0.0] * 300, -30, 0, 0],
    "a state struck twice": [0.0, 30, *[0] * 150, 30, *[0] * 10],
}


@pytest.mark.parametrize("copies", [1, 8])
@pytest.mark.parametrize("trace", TRAPS.values(), ids=TRAPS)
def test_structural_zeros_and_outliers(trace, copies):
    initial, transition = np.array([1.0, 0]), np.array([[0.9, 0.1], [0, 1]])
    y, means, sds = np.array(trace), np.array([0.0, 1]), np.full(2, 0.1)
    point, call = run(initial, transition, means, sds, [y] * copies)
    _, gradient, sweeps = call(point)
    np.testing.assert_allclose(sweeps, in_logs(initial, transition, normal_table(y, means, sds)))
    assert np.isfinite(gradient).all()
    inside = np.flatnonzero(point)
    moves = np.eye(len(point))[inside]
    differences = finite_differences(lambda d: call(point + d @ moves)[0][0], 0.0 * inside)
    np.testing.assert_allclose(gradient[inside], differences, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("n", [3, 5])
def test_a_table_whose_likeliest_state_cannot_be_reached(n):
    # The chain starts in state 0, so the scaled pass would lose everything to the floor.
    rng = np.random.default_rng(n)
    transition, table = random_chain(rng, n)[1], rng.normal(size=(150, n))
    table[0, 1] = 2000
    packed = pack(Chain.of(np.arange(n)), [np.zeros(len(table))], table=True)
    point = np.concatenate([np.eye(n)[0], transition.ravel(), table.ravel()])
    total, gradient, _ = forward_for(packed.ints).kernel(point, np.empty(0), *packed)
    assert total[0] == pytest.approx(in_logs(np.eye(n)[0], transition, table), rel=1e-12)
    for t in (0, 1, 149):
        others = np.arange(len(table))[:, None] == t
        differences = finite_differences(
            lambda d, at=others: in_logs(np.eye(n)[0], transition, table + at * d), np.zeros(n)
        )
        np.testing.assert_allclose(gradient[n + n * n :].reshape(-1, n)[t], differences, atol=1e-6)


def test_impossible_data_give_minus_infinity_and_nan_stays_nan():
    table = np.array([[0.0, 0.0], [-np.inf, 0.0], [0.0, 0.0]])
    assert hmm_log_likelihood([1.0, 0], np.eye(2), table).eval(mode=PYTHON)[0] == -np.inf
    table[1, 0] = np.nan
    assert np.isnan(hmm_log_likelihood([0.5, 0.5], np.eye(2), table).eval(mode=PYTHON)[0])


def test_ten_million_samples_in_bounded_memory():
    # With equal rows the samples are independent, so there is a closed form.
    y, shares = np.random.default_rng(0).normal(size=10_000_000), np.array([0.3, 0.7])
    y[123_456] = 1e4
    point, call = run(shares, [shares, shares], [0.0, 1.0], [1.0, 1.0], [y])
    call(point)
    tracemalloc.start()
    total, gradient, _ = call(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    odds = np.log(0.7 / 0.3) + y - 0.5
    exact = (np.log(0.3) + stats.norm.logpdf(y) + np.logaddexp(0, odds)).sum()
    assert total[0] == pytest.approx(exact, rel=1e-12)
    assert gradient[-1] == pytest.approx(stats.logistic.cdf(odds) @ (y - 1), rel=1e-9)
    assert 0 < peak < 20 * 2**20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lengths": [2, 2]}, "add up to 3"),
        ({"mean": np.zeros(3)}, "`mean` must have shape"),
        ({"observed": [0, np.inf, 1]}, "finite"),
        ({"log_emission": np.zeros((3, 2))}, "either"),
        ({"classes": [0, -1]}, "whole number"),
        ({"missing": [0, 1, 0]}, "True or False"),
    ],
)
def test_bad_arguments(change, message):
    good = {"observed": np.zeros(3), "mean": np.zeros(2), "sd": 1.0}
    with pytest.raises(hz.DataError, match=message):
        hmm_log_likelihood([0.5, 0.5], np.eye(2), **good | change)
