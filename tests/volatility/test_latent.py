"""The model of returns, against a fine fixed grid and a simulator written from its equations."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import hazardzoo as hz
from hazardzoo.families.volatility import next_day
from hazardzoo.ops.lattice import filtering
from tests.helpers import SAMPLE, assert_converged, finite_differences, laplace, nuts, quietly
from tests.volatility import reference

VALUES = np.array([0.1, -0.15, -0.3, 0.08, 0.8, -0.6, 6.0])


def simulate(values, n, rng, paths=(), first=None):
    drift, premium, mean, rate, sd, leverage, excess = values
    df, phi, returns, logs = excess + 2, np.exp(-rate), [], []
    h = rng.normal(mean, sd, paths) if first is None else first
    for _ in range(n):
        z = rng.standard_t(df, paths) * np.sqrt(excess / df)
        returns.append(drift + premium * np.exp(h) + np.exp(h / 2) * z)
        logs.append(h)
        shock = leverage * z * np.sqrt((df + 1) / (excess + z**2))
        shock = shock + np.sqrt(1 - leverage**2) * rng.normal(size=paths)
        h = mean + phi * (h - mean) + sd * np.sqrt(1 - phi**2) * shock
    return np.array(returns), np.array(logs)


def on_grid(values, returns):
    """Return the grid, each day's log density, and its predicted, filtered and smoothed laws."""
    drift, premium, mean, rate, sd, leverage, excess = np.append(values, 1e12)[:7]
    h, phi = mean + sd * np.linspace(-8, 8, 500), np.exp(-rate)
    step, law = sd * np.sqrt(1 - phi**2), stats.t(excess + 2, scale=np.sqrt(excess / (excess + 2)))
    predicted, filtered, moves, terms = [stats.norm.pdf(h, mean, sd) * (h[1] - h[0])], [], [], []
    for y in returns:
        centre, spread, joint = mean + phi * (h - mean), step, predicted[-1]
        if not np.isnan(y):
            z = (y - drift - premium * np.exp(h)) * np.exp(-h / 2)
            joint = joint * law.pdf(z) * np.exp(-h / 2)
            terms.append(np.log(joint.sum()))
            centre = centre + step * leverage * z * np.sqrt((excess + 3) / (excess + z**2))
            spread = step * np.sqrt(1 - leverage**2)
        filtered.append(joint / joint.sum())
        moves.append(stats.norm.pdf(h, centre[:, None], spread) * (h[1] - h[0]))
        predicted.append(filtered[-1] @ moves[-1])
    smoothed = [predicted[-1]]
    for t in reversed(range(len(returns))):
        smoothed.insert(0, filtered[t] * (moves[t] @ (smoothed[0] / (predicted[t + 1] + 1e-300))))
    return h, terms, {"predicted": predicted, "filtered": filtered, "smoothed": smoothed}


RETURNS = simulate(VALUES, 25, np.random.default_rng(0))[0]
RETURNS[[4, 5, 17]], RETURNS[10] = np.nan, -6


@pytest.mark.parametrize("seed", range(6))
def test_likelihood_and_gradient(seed):
    rng = np.random.default_rng(seed)
    values = (VALUES * np.exp(rng.normal(0, [1, 1, 1, 1, 0.3, 0.15, 1])))[: 6 + seed % 2]
    expected = on_grid(values, RETURNS)[1]
    np.testing.assert_allclose(filtering.pointwise(values, RETURNS), expected, atol=2e-4)
    for weights in (np.empty(0), rng.normal(size=22)):
        value, slope = filtering.value_and_gradient(values, weights, RETURNS)
        taken = weights if len(weights) else np.ones(22)
        differences = finite_differences(
            lambda v, w=taken: filtering.pointwise(v, RETURNS) @ w, values
        )
        assert value[0] == pytest.approx(sum(expected), abs=2e-4)
        np.testing.assert_allclose(slope, differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("position", range(7))
@pytest.mark.parametrize("extreme", [np.nan, np.inf, 1e300, 1e-300, -1.0, 1.0, 0.0, 800.0])
def test_extreme_values_never_give_plus_infinity(position, extreme):
    values = VALUES.copy()
    values[position] = extreme
    assert filtering.value_and_gradient(values, np.empty(0), RETURNS)[0][0] < np.inf


def test_estimates_forecasts_and_value_at_risk():
    fit = reference.fit_at(hz.latent_volatility(RETURNS), VALUES, 4000)
    h, _, laws = on_grid(VALUES, RETURNS)
    for kind, law in laws.items():
        logs = np.log(fit.actual_variance(kind, random_seed=1))
        mean = np.array(law[:25]) @ h
        np.testing.assert_allclose(logs.mean(SAMPLE), mean, atol=0.05)
        np.testing.assert_allclose(logs.var(SAMPLE), law[:25] @ h**2 - mean**2, rtol=0.12)
    expected = laws["predicted"] @ np.exp(h)
    np.testing.assert_allclose(fit.one_step(draws=1)[0, 0], expected[:25], rtol=1e-4)

    rng, last = np.random.default_rng(0), laws["predicted"][-1]
    returns, logs = simulate(VALUES, 5, rng, 400_000, rng.choice(h, 400_000, p=last / last.sum()))
    np.testing.assert_allclose(
        fit.forecast(5, draws=1)[0, 0], np.exp(logs).mean(axis=1), rtol=0.005
    )
    losses = -np.quantile(returns.cumsum(axis=0), 0.05, axis=1)
    np.testing.assert_allclose(fit.value_at_risk(5, prob=0.95, random_seed=1), losses, rtol=0.07)
    ahead = fit.one_step_value_at_risk(np.append(RETURNS, 0), prob=0.95, draws=4000, random_seed=1)
    assert ahead.item(-1) == pytest.approx(losses[0], rel=0.025)


def test_one_day_value_at_risk_is_the_fine_grids():
    # Only the last 100 of these days are filtered.
    returns = np.append(simulate(VALUES, 90, np.random.default_rng(1))[0], RETURNS)
    fit = reference.fit_at(quietly(hz.latent_volatility, returns), VALUES, 200)
    h, _, laws = on_grid(VALUES, returns)
    for prob in (0.6, 0.99, 0.9999):
        loss = fit.value_at_risk(prob=prob, random_seed=1).item()
        scores = (-loss - VALUES[0] - VALUES[1] * np.exp(h)) * np.exp(-h / 2) / np.sqrt(6 / 8)
        assert laws["predicted"][-1] @ stats.t.cdf(scores, 8) == pytest.approx(1 - prob, rel=2e-3)


@pytest.mark.parametrize("prob", [0.99, 0.9999])
def test_a_sample_of_the_draws_gives_the_value_at_risk_of_all(prob, monkeypatch):
    points = VALUES * np.exp(np.random.default_rng(0).normal(0, 0.2, (1000, 7)))
    points[:, 5] = np.tanh(points[:, 5])
    fit = hz.latent_volatility(RETURNS).as_draws(points[None], "external")
    sampled = [fit.value_at_risk(prob=prob, random_seed=seed).item() for seed in range(4)]
    monkeypatch.setattr(next_day, "_FIRST_DRAWS", len(points))
    assert len(set(sampled)) == 4
    np.testing.assert_allclose(sampled, fit.value_at_risk(prob=prob).item(), rtol=0.005)


def test_pymc_draws_and_density():
    model = hz.latent_volatility(RETURNS)
    options = {"model": model, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    drawn = pm.sample_posterior_predictive(
        reference.fit_at(model, VALUES, 3000).idata, random_seed=1, **options
    )
    ours = drawn["posterior_predictive"]["returns"][0].to_numpy().T
    theirs = simulate(VALUES, 25, np.random.default_rng(0), 20_000)[0]
    for statistic in (lambda y: y[-1], lambda y: y[0] * np.abs(y[1:4]).sum(axis=0)):
        assert stats.ks_2samp(statistic(ours), statistic(theirs)).pvalue > 0.001
    found = pm.compute_log_likelihood(reference.fit_at(model, VALUES).idata, **options)
    np.testing.assert_allclose(
        found["log_likelihood"]["returns"][0, 0], on_grid(VALUES, RETURNS)[1], atol=2e-4
    )


def test_recovery_in_any_unit():
    returns = simulate(VALUES, 5000, np.random.default_rng(1))[0]
    model = hz.latent_volatility(returns / 100)
    truth = pd.Series(VALUES * [0.01, 100, 1, 1, 1, 1, 1], model.priors.index)
    truth["mean"] -= 2 * np.log(100)
    table = laplace(model).summary().loc[truth.index]
    assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all()
    assert (table["sd"] < 0.4 * truth.abs()).all()


def test_nuts_converges_and_advi_agrees():
    model = hz.latent_volatility(simulate(VALUES, 300, np.random.default_rng(1))[0])
    fit = nuts(model)
    assert_converged(fit)
    exact = fit.summary()[:7]
    rough = quietly(hz.fit, model, "advi", random_seed=1, progressbar=False).summary()[:7]
    assert ((exact["mean"] - rough["mean"]).abs() < 0.3 * exact["sd"]).all()


def test_prices_and_shut_markets_are_noticed():
    with pytest.raises(hz.DataError, match="If these are prices"):
        hz.latent_volatility(np.linspace(100, 120, 50))
    with pytest.warns(hz.DataWarning, match="12% of the returns are exactly zero"):
        hz.latent_volatility(np.nan_to_num(RETURNS))


def test_a_large_risk_premium_with_normal_tails():
    # A return is then far out at both ends of the lattice, and likely only between them.
    values, returns = (
        np.array([0.0, 13.0, -10.4, 0.02, 2.0, -0.2]),
        np.array([0.007, -0.018, 0.015]),
    )
    found = filtering.pointwise(values, returns)
    np.testing.assert_allclose(found, on_grid(values, returns)[1], atol=2e-4)
