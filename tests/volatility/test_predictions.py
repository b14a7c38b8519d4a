"""Predictions at known parameters, against dense algebra and simulated truth."""

import numpy as np
import pytest
from scipy import stats

import hazardzoo as hz
from tests.helpers import SAMPLE, laplace
from tests.volatility import reference

SERIES = hz.simulate_gamma_ou(30, rates=0.2, random_seed=1).days["realised_variance"]
SERIES.iloc[7] = np.nan
VALUES, NOISE = [-0.8, 0.05, 9, 0.5, 0.3, 0.2], 2 / 48 + 0.04
RATE = -np.log(0.99)


@pytest.fixture(scope="module")
def fit():
    return reference.fit_at(hz.ou_volatility(SERIES, returns_per_day=48), VALUES, 4000)


def conditional(before):
    """The mean and covariance of 40 days' log variance, given the days before one."""
    logs = np.append(np.log(SERIES), [np.nan] * 10)
    signal = reference.signal_covariance(40, [0.05, 0.5], [0.25, 0.09], False)
    mean, covariance = reference.dense_conditional(
        logs, -0.8 - NOISE / 2, signal, NOISE, np.arange(40) < before
    )
    return mean - 0.8, covariance


@pytest.mark.parametrize("ahead", [1, 5])
def test_one_step(fit, ahead):
    found = fit.one_step(SERIES, ahead=ahead, draws=1)
    assert (found["time"] == SERIES.index).all()
    for t in range(30):
        mean, covariance = conditional(t - ahead + 1)
        assert found.item(t) == pytest.approx(np.exp(mean[t] + covariance[t, t] / 2))


def test_forecast_paths_and_value_at_risk(fit):
    mean, covariance = conditional(30)
    mean, covariance = mean[30:], covariance[30:, 30:]
    expected = np.exp(mean + covariance.diagonal() / 2)
    np.testing.assert_allclose(fit.forecast(10, draws=1)[0, 0], expected)
    logs = np.log(fit.forecast(10, quantity="realised", random_seed=1)[0].to_numpy())
    np.testing.assert_allclose(logs.mean(axis=0), mean - NOISE / 2, atol=0.04)
    np.testing.assert_allclose(np.cov(logs.T), covariance + NOISE * np.eye(10), atol=0.03)

    rng = np.random.default_rng(0)
    logs = rng.multivariate_normal(mean - 0.02, covariance + 0.04 * np.eye(10), 400_000)
    losses = np.quantile(rng.normal(0, np.exp(logs / 2)).cumsum(axis=1), 0.99, axis=0)
    np.testing.assert_allclose(fit.value_at_risk(10, random_seed=1), losses, rtol=0.025)


@pytest.mark.parametrize(
    ("kind", "before"), [("predicted", 12), ("filtered", 13), ("smoothed", 30)]
)
def test_actual_variance(fit, kind, before):
    mean, covariance = conditional(before)
    logs = np.log(fit.actual_variance(kind, random_seed=1)[0, :, 12])
    assert stats.kstest(logs, stats.norm(mean[12], covariance[12, 12] ** 0.5).cdf).pvalue > 0.001


def test_half_lives_and_autocorrelation(fit):
    np.testing.assert_allclose(0.5 ** (1 / fit.half_lives()[0, 0]), np.exp([-0.05, -0.5]))
    covariances = reference.signal_covariance(6, [0.05, 0.5], [0.25, 0.09], False)[0]
    np.testing.assert_allclose(
        fit.autocorrelation(5, draws=1)[0, 0], covariances[1:] / (0.34 + NOISE)
    )


def test_correlogram_equals_statsmodels():
    from statsmodels.tsa.stattools import acf

    fit = reference.fit_at(hz.ou_volatility(SERIES[8:], returns_per_day=48), VALUES)
    np.testing.assert_allclose(fit.correlogram(9), acf(np.log(SERIES[8:]), nlags=9)[1:])


def test_a_forecast_never_sees_its_own_day():
    days = hz.simulate_gamma_ou(50, random_seed=1).days
    series, quarticity = days["realised_variance"], days["quarticity"]
    fit = reference.fit_at(
        hz.ou_volatility(series, returns_per_day=48, quarticity=quarticity), VALUES
    )
    later = np.where(np.arange(50) >= 40, 3.0, 1.0)
    one, other = (
        fit.one_step(
            series * by, quarticity=quarticity * by**3, quantity="realised", random_seed=1
        )[0, 0]
        for by in (1, later)
    )
    np.testing.assert_allclose(one[:41], other[:41], rtol=1e-12)
    assert (one[41:] < other[41:]).all()


@pytest.mark.parametrize(
    ("count", "table"), [(12, [0.00384, 0.00793, 0.0521]), (48, [0.00183, 0.00431, 0.0130])]
)
def test_the_papers_mean_squared_errors(count, table):
    from hazardzoo.ops.kalman import smoothing

    values, errors = np.array([0.5, RATE, 0.25]), []
    for seed in range(20):
        days = hz.simulate_gamma_ou(20_000, returns_per_day=count, random_seed=seed).days
        series = hz.ou_volatility(
            days["realised_variance"].to_numpy(),
            returns_per_day=count,
            components=1,
            scale="level",
            sandwich=False,
        ).structure.series
        found = smoothing.smooth(values, series.observed, series.packed)
        estimates = [0.5 + found.smoothed[0], 0.5 + found.predicted[0], series.observed]
        errors.append(((estimates - days["actual_variance"].to_numpy()) ** 2).mean(axis=1))
    noise = smoothing.moments(values, series.packed).noises[0]
    assert [
        float(f"{x:.3g}") for x in (found.smoothed[1, 5000], found.predicted[1, 5000], noise)
    ] == table
    assert (np.abs(np.mean(errors, axis=0) - table) < 3.5 * stats.sem(errors)).all()


def test_level_draws_are_positive_with_the_filters_moments():
    series = hz.simulate_gamma_ou(200, returns_per_day=12, random_seed=1).days["realised_variance"]
    model = hz.ou_volatility(
        series, returns_per_day=12, components=1, scale="level", sandwich=False
    )
    fit = reference.fit_at(model, [0.5, RATE, 0.25], 3000)
    smoothed, predicted = (
        fit.actual_variance(kind, random_seed=1) for kind in ("smoothed", "predicted")
    )
    assert smoothed.min() > 0
    assert float(smoothed.var(SAMPLE)[50:150].mean()) == pytest.approx(0.00384, rel=0.03)
    assert float(predicted.var(SAMPLE)[50:].mean()) == pytest.approx(0.00793, rel=0.03)
    np.testing.assert_allclose(predicted.mean(SAMPLE), fit.one_step(draws=1)[0, 0], atol=0.02)
    realised = fit.forecast(2, quantity="realised", random_seed=1).mean(SAMPLE)
    np.testing.assert_allclose(realised, fit.forecast(2, draws=1)[0, 0], rtol=0.04)


def test_value_at_risk_is_exceeded_as_often_as_it_says():
    days = hz.simulate_gamma_ou(6000, random_seed=1).days
    fit = laplace(
        hz.ou_volatility(days["realised_variance"][:2000], returns_per_day=48, components=1)
    )
    limit = fit.one_step_value_at_risk(
        days["realised_variance"], prob=0.95, draws=100, random_seed=1
    )
    assert stats.binomtest(int((-days["return"] > limit).sum()), 6000, 0.05).pvalue > 0.001


def test_plots(fit):
    other = reference.fit_at(
        hz.ou_volatility(SERIES, returns_per_day=48, components=1), [0, 0.1, 1, 1], 2
    )
    axes = fit.plot(np.ones(30), others=[other]).axes
    assert [line.get_label() for line in axes[3].lines[:3]] == ["correlogram", "J = 1", "J = 2"]
    np.testing.assert_allclose(axes[2].lines[1].get_ydata(), np.sort(SERIES.dropna() ** -0.5))
    assert len(fit.plot_variance(last=10).axes[0].lines[1].get_xdata()) == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "at least 1"),
        (lambda fit: fit.forecast(2, quantity="return"), "not known"),
        (lambda fit: fit.value_at_risk(prob=0.01), "pass 0.99"),
        (lambda fit: fit.value_at_risk(prob=0.5), "above 0.5: for a 5% tail pass 0.95"),
        (lambda fit: fit.one_step(-SERIES), "zero or negative"),
        (lambda fit: fit.one_step(SERIES, quarticity=SERIES**2), "fitted without"),
        (lambda fit: fit.one_step(returns_per_day=12), "Give that too"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(hz.HazardzooError, match=message):
        call(fit)


def test_another_unit_is_noticed(fit):
    with pytest.warns(hz.DataWarning, match="same unit"):
        fit.one_step(SERIES * 1e4, draws=1)


@pytest.mark.parametrize(
    "method", ["one_step", "log_likelihood", "value_at_risk", "autocorrelation"]
)
def test_a_misspelt_option_is_an_error(fit, method):
    with pytest.raises(TypeError, match="drawz"):
        getattr(fit, method)(drawz=2)
