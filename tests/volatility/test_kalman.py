"""The Kalman op and its smoothers, against dense Gaussian algebra and statsmodels."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import hazardzoo as hz
from hazardzoo.ops import kalman_log_likelihood
from hazardzoo.ops.kalman.op import (
    Kalman,
    PointwiseKalman,
    kalman_simulation_smoother,
    kalman_smoother,
)
from tests.helpers import finite_differences
from tests.volatility import reference

PYTHON = Mode("py", "fast_compile")


def random_case(seed, n=40):
    rng = np.random.default_rng(seed)
    size, series = 1 + seed % 5, rng.normal(size=n)
    series[rng.random(n) < 0.2] = np.nan
    series[[0, -1][seed % 2]] = np.nan
    return series, {
        "mean": rng.normal(size=n),
        "rates": 10 ** rng.uniform(-3, 1.5, size),
        "variances": rng.gamma(2, size=size),
        "noise": rng.gamma(2, 0.3, n),
        "integrated": seed % 3 > 0,
    }


def dense_parts(series, mean, rates, variances, noise, integrated):
    return (
        series,
        mean,
        reference.signal_covariance(len(series), rates, variances, integrated),
        noise,
    )


@pytest.mark.parametrize("seed", range(10))
def test_each_day_and_its_gradient_equal_the_dense_density(seed):
    series, case = random_case(seed)
    names = ["mean", "rates", "variances", "noise"]
    inputs = {name: pt.vector() for name in names}
    days = kalman_log_likelihood(series, **case | inputs)
    weights = np.random.default_rng(seed).normal(size=np.isfinite(series).sum())
    slopes = pt.grad((days * weights).sum(), list(inputs.values()))
    found, *slopes = pytensor.function(list(inputs.values()), [days, *slopes], mode=PYTHON)(
        *(case[name] for name in names)
    )

    def dense(**changes):
        return reference.dense_density(*dense_parts(series, **case | changes))

    np.testing.assert_allclose(found, dense(), rtol=1e-10)
    for name, slope in zip(names, slopes, strict=True):
        expected = finite_differences(
            lambda x, name=name: dense(**{name: case[name] * np.exp(x)}) @ weights, 0 * case[name]
        )
        np.testing.assert_allclose(slope * case[name], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("rate", [1e-4, 1e-7, 1e-10, 1e-14])
def test_accuracy_as_the_rate_vanishes(rate):
    series = np.random.default_rng(0).normal(size=30)
    rates = pt.vector(shape=(1,))
    total = kalman_log_likelihood(
        series, mean=0, rates=rates, variances=2, noise=0.5, integrated=True
    ).sum()
    value, slope = pytensor.function([rates], [total, pt.grad(total, rates)], mode=PYTHON)([rate])

    def dense(x):
        return reference.dense_density(*dense_parts(series, 0, [x], [2], 0.5, True)).sum()

    assert value == pytest.approx(dense(rate), rel=1e-12)
    assert slope[0] == pytest.approx((dense(rate + 1e-8) - dense(rate)) / 1e-8, rel=1e-4)


def test_steady_state_with_missing_days_equals_statsmodels():
    series = np.random.default_rng(1).normal(size=3000)
    series[[20, 1500, 1501, 2200]] = np.nan
    point, vector = np.array([0.1, 0.4, 0.01, 0.3, 0.8, 0.3]), pt.vector(shape=(6,))
    total = kalman_log_likelihood(
        series, mean=vector[0], noise=vector[1], rates=vector[2:4], variances=vector[4:]
    ).sum()
    compiled = pytensor.function([vector], [total, pt.grad(total, vector)])
    ops = [type(node.op) for node in compiled.maker.fgraph.apply_nodes]
    assert (ops.count(Kalman), ops.count(PointwiseKalman)) == (1, 0)

    peer = reference.SumOfAutoregressions(series, 2)
    peer.ssm.tolerance = 0
    value, slope = compiled(point)
    assert value == pytest.approx(peer.loglike(point), rel=1e-12)
    np.testing.assert_allclose(slope, peer.score(point), rtol=1e-8)
    assert compiled(point * [1, 1, 1, 1, 1, -1])[0] == -np.inf

    ours = kalman_smoother(series, mean=0.1, noise=0.4, rates=point[2:4], variances=point[4:])
    theirs = peer.smooth(point, cov_type="none")
    np.testing.assert_allclose(ours.smoothed[0], 0.1 + theirs.smoothed_state.sum(axis=0), atol=1e-9)
    np.testing.assert_allclose(ours.smoothed[1], theirs.smoothed_state_cov.sum(axis=(0, 1)))


@pytest.mark.parametrize("seed", range(6))
def test_smoothers_equal_dense_conditioning(seed):
    series, case = random_case(seed, 15)
    found, parts, day = kalman_smoother(series, **case), dense_parts(series, **case), np.arange(15)
    for t in day:
        for estimate, given in zip(found, (day < t, day <= t, day >= 0), strict=True):
            mean, covariance = reference.dense_conditional(*parts, given)
            np.testing.assert_allclose(
                estimate[:, t], [case["mean"][t] + mean[t], covariance[t, t]], atol=1e-10
            )
    paths = kalman_simulation_smoother(series, **case, draws=4000, random_seed=seed)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths - case["mean"] - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(np.cov(white) - np.eye(15)).max() < 4.5 * np.sqrt(2 / 4000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"series": [1, np.inf]}, "finite"),
        ({"rates": [1, 2]}, "same length"),
        ({"noise": [1, 2, 3]}, "each of 2 days"),
        ({"noise": -1}, "negative"),
        ({"rates": np.ones(9), "variances": np.ones(9)}, "1 to 8"),
    ],
)
def test_bad_arguments(change, message):
    good = {"series": [1, 2], "mean": 0, "rates": 1, "variances": 1, "noise": 1}
    with pytest.raises(hz.DataError, match=message):
        kalman_smoother(**good | change)


def test_lengths_are_checked_when_the_graph_runs():
    rates, variances = pt.vector(), pt.vector()
    days = kalman_log_likelihood([1, 2], mean=0, rates=rates, variances=variances, noise=1)
    for sizes in ((2, 3), (9, 9)):
        with pytest.raises(AssertionError, match="same 1 to 8 components"):
            pytensor.function([rates, variances], days, mode=PYTHON)(*map(np.ones, sizes))
