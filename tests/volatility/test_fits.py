"""Whole fits: recovery, the sandwich's coverage, and the real series."""

import numpy as np
import pandas as pd
import pytest
from arch.univariate import HARX
from scipy import optimize

import hazardzoo as hz
from tests.helpers import SAMPLE, assert_converged, laplace, nuts, quietly, real_path
from tests.volatility import reference

TRUTH = pd.Series({"mean": 0.5, "ou1.sd": 0.25, "ou1.rate": -np.log(0.99)})


def assert_recovered(model, truth):
    fit = nuts(model)
    assert_converged(fit)
    exact = fit.summary().loc[truth.index]
    rough = (
        quietly(hz.fit, model, "advi", random_seed=1, progressbar=False).summary().loc[truth.index]
    )
    for table in (exact, rough):
        assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all()
        assert (table["sd"] < 0.4 * truth.abs()).all()
    assert ((rough["mean"] - exact["mean"]).abs() < 0.25 * exact["sd"]).all()


def test_the_papers_process_is_recovered():
    series = hz.simulate_gamma_ou(8000, random_seed=1).days["realised_variance"]
    assert_recovered(
        hz.ou_volatility(series, returns_per_day=48, components=1, scale="level"), TRUTH
    )


def test_two_level_components_are_recovered():
    days = hz.simulate_gamma_ou(8000, rates=[0.03, 1], weights=[0.6, 0.4], random_seed=1).days
    truth = {"mean": 0.5, "variance": 0.0625, "ou1.rate": 0.03, "ou2.rate": 1, "ou1.weight": 0.6}
    model = hz.ou_volatility(days["realised_variance"], returns_per_day=48, scale="level")
    assert_recovered(model, pd.Series(truth))


def log_series():
    peer = reference.SumOfAutoregressions(np.zeros(10), 2)
    noise = 2 / 78 + 0.35**2
    return np.exp(
        peer.simulate(
            [-9 - noise / 2, noise, 0.02, 0.4, 0.5, 0.25], 5000, rng=np.random.default_rng(1)
        )
    )


def test_the_log_model_is_recovered():
    truth = {"mean": -9, "ou1.rate": 0.02, "ou2.rate": 0.4, "ou2.sd": 0.5, "noise.sd": 0.35}
    assert_recovered(hz.ou_volatility(log_series(), returns_per_day=78), pd.Series(truth))


def test_maximum_likelihood_equals_statsmodels():
    series = log_series()
    fit = laplace(hz.ou_volatility(series, returns_per_day=78), use_priors=False)
    peer = reference.SumOfAutoregressions(np.log(series), 2)
    best = optimize.minimize(
        lambda x: -peer.loglike(np.append(x[0], np.exp(x[1:]))) / 5000,
        np.append(-9, np.log([0.15, 0.02, 0.4, 0.5, 0.25])),
        options={"gtol": 1e-7},
    )
    assert fit.info["log_likelihood"] == pytest.approx(
        -5000 * best.fun - np.log(series).sum(), abs=1e-3
    )
    np.testing.assert_allclose(
        fit.summary().loc[["ou1.rate", "ou2.rate"], "mode"], np.exp(best.x[2:4]), rtol=5e-3
    )


def test_sandwich_is_the_peers_robust_covariance():
    """Heavy-tailed noise, on the log scale, where statsmodels has the same model."""
    peer, rng = reference.SumOfAutoregressions(np.zeros(10), 1), np.random.default_rng(0)
    logs = peer.simulate([0, 0, 0.1, 1], 20_000, rng=rng) + rng.laplace(0, 0.7, 20_000)
    fits = [
        laplace(
            hz.ou_volatility(np.exp(logs), returns_per_day=1e9, components=1, sandwich=s),
            use_priors=False,
        )
        for s in (False, True)
    ]
    plain, adjusted = (fit.summary() for fit in fits)
    np.testing.assert_allclose(adjusted["mode"], plain["mode"], rtol=2e-3)
    mean, rate, sd, noise = plain["mode"][:4]
    peer = reference.SumOfAutoregressions(logs, 1)
    robust = peer.smooth([mean - noise**2 / 2, noise**2, rate, sd**2], cov_type="robust").bse[1]
    assert adjusted["sd"]["noise.sd"] == pytest.approx(robust / (2 * noise), rel=0.12)
    assert adjusted["sd"]["noise.sd"] > 1.2 * plain["sd"]["noise.sd"]


def test_only_the_sandwich_covers():
    held = {False: [], True: []}
    for seed in range(60):
        series = hz.simulate_gamma_ou(2500, random_seed=seed).days["realised_variance"]
        for sandwich, record in held.items():
            model = hz.ou_volatility(
                series, returns_per_day=48, components=1, scale="level", sandwich=sandwich
            )
            table = laplace(model, draws=400).summary().loc[TRUTH.index]
            record.append(TRUTH.between(table["lower"], table["upper"]))
    assert np.mean(held[False]) < 0.8
    assert np.mean(held[True], axis=0).min() > 0.85


@pytest.mark.parametrize("frequency", ["4h", "30min"])
def test_one_component_cannot_fit_the_swiss_franc(frequency):
    days, gaps = hz.realised_measures(hz.datasets.usdchf(), frequency), []
    series, counts = days["realised_variance"], days["n_returns"]
    assert_converged(nuts(hz.ou_volatility(series, returns_per_day=counts)))
    for components in (1, 2, 3):
        fit = laplace(
            hz.ou_volatility(series, returns_per_day=counts, scale="level", components=components)
        )
        gaps.append(
            float(((fit.autocorrelation(50).mean(SAMPLE) - fit.correlogram(50)) ** 2).mean())
        )
    assert gaps[0] > max(gaps[1:])


def test_forecasts_of_the_sp500_beat_har():
    series = pd.read_csv(real_path("volatility/spx_oxfordman_daily.csv"), index_col="date")["rv5"]
    half, values = len(series) // 2, series.to_numpy()

    def qlike(forecast):
        ratio = values[half:] / np.asarray(forecast)[half:]
        return np.mean(ratio - np.log(ratio) - 1)

    def har(y):
        result = HARX(y, lags=[1, 5, 22], rescale=False).fit(last_obs=half, disp="off")
        ahead = result.forecast(start=half - 1, reindex=True).mean.shift().to_numpy()[:, 0]
        return ahead, result.params["sigma2"]

    fit = nuts(hz.ou_volatility(series[:half], returns_per_day=78))
    assert_converged(fit)
    logs, spread = har(np.log(values))
    ours, in_logs = (
        qlike(fit.one_step(series, draws=200).mean(SAMPLE)),
        qlike(np.exp(logs + spread / 2)),
    )
    assert qlike(har(values * 1e4)[0] / 1e4) == pytest.approx(0.284, abs=0.001)
    assert ours < in_logs < 0.2505
