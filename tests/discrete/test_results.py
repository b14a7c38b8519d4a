"""The papers' results, and predictions, forecasts and checks."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from scipy import special, stats

import hazardzoo as hz
from tests.discrete.test_likelihood import CAUSES, build, durations, person_periods
from tests.helpers import SAMPLE, assert_converged, fit_at, laplace, nuts, quietly, random_points

MODELS = Path(__file__).parents[2] / "models" / "discrete_duration"
BILLER = runpy.run_path(str(MODELS / "fit.py"))
TUTZ_BINDER = runpy.run_path(str(MODELS / "tutz_binder.py"))


def test_billers_model_4():
    his = {"<effects>": "flat", "baseline.variance": 0.0010, "frailty(subject).variance": 0.2074}
    with pytest.warns(hz.DataWarning, match="weakly identified"):
        fit = laplace(BILLER["model"](4, his))
    table = fit.summary().loc[["group", "karnof1", "karnof2"]]
    np.testing.assert_allclose(table["mode"], [0.0499, 2.6956, 0.8034], atol=0.01)
    np.testing.assert_allclose(table["sd"], [0.118, 0.448, 0.246], atol=1e-3)
    assert "weakly identified" in str(fit.diagnostics())


@pytest.mark.parametrize("number", range(1, 7))
def test_billers_models_converge_by_default(number):
    assert_converged(nuts(quietly(BILLER["model"], number)))


@pytest.mark.parametrize("method", ["nuts", "advi", "laplace"])
def test_damped_effect_is_recovered(method):
    rng = np.random.default_rng(0)
    x, strength = rng.uniform(18, 64, 500), 2 * special.expit(-0.4 * np.arange(15))
    shape = 3 * (np.sin(x / 10) - np.sin(x / 10).mean())
    data = TUTZ_BINDER["durations"](x, special.logit(0.1) + shape[:, None] * strength, rng)
    model = hz.discrete_duration(data, "damped(x)", time="time", event="event")
    fit = quietly(hz.fit, model, method, random_seed=1, progressbar=False)
    found = fit.effect("damped(x).strength", np.arange(1, 16))
    np.testing.assert_allclose(found.sel(period=1), 1)
    assert np.abs(found.mean(SAMPLE) - strength).max() < 0.25
    assert np.sqrt(((fit.effect("damped(x)", x).mean(SAMPLE) - shape) ** 2).mean()) < 0.5
    if method == "nuts":
        assert_converged(fit)
    if method == "laplace":
        assert (
            fit.aic
            < laplace(hz.discrete_duration(data, "s(x)", time="time", event="event")).aic - 20
        )
        assert (
            fit.sandwich().effect("damped(x).strength", 8).std() < found.sel(period=8).std()
        ).item()


def test_a_quadratic_effect_passes_for_a_time_varying_one():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 10_000)
    data = TUTZ_BINDER["durations"](x, np.tile(x[:, None] ** 2 - 3, 15), rng)
    changes = [
        laplace(hz.discrete_duration(data, f, time="time", event="event"))
        .effect("tv(x)", [1, 10])
        .diff("period")
        for f in ("tv(x)", "s(x) + tv(x)")
    ]
    assert changes[0].mean() / changes[0].std() < -3 < changes[1].mean() / changes[1].std()


def repeated(model, count=6000):
    return fit_at(model, np.tile(random_points(model, np.random.default_rng(0)), (count, 1)))


@pytest.mark.parametrize("kind", ["rw1", "rw2", "ar1"])
def test_forecasts_continue_the_walk(kind):
    model = build(
        f"baseline(kind='{kind}', scaled=False)",
        priors={"baseline.sd": 0.3} | ({"baseline.rho": 0.6} if kind == "ar1" else {}),
    )
    fit = repeated(model)
    with pytest.warns(hz.ExtrapolationWarning, match="end with period 6"):
        path = special.logit(fit.hazard(np.arange(5, 10), random_seed=1)).to_numpy()[0]
    centred = path - fit.idata["posterior"]["baseline.level"].to_numpy().T
    steps = {
        "rw1": np.diff(path)[:, 1:],
        "rw2": np.diff(path, 2),
        "ar1": centred[:, 2:] - 0.6 * centred[:, 1:-1],
    }[kind]
    assert np.ptp(path[:, 1]) == 0
    np.testing.assert_allclose(steps.mean(axis=0), 0, atol=0.015)
    np.testing.assert_allclose(np.cov(steps.T), 0.09 * np.eye(3), atol=0.007)


def test_forecast_steps_are_as_large_and_as_correlated_as_the_priors():
    model = build("tv(x)", correlated_steps=True, priors={"*.sd": 0.5, "*.corr": -0.8})
    points = np.tile(random_points(model, np.random.default_rng(0)), (6000, 1))
    block = model.structure.predictor.parameters.blocks[0]
    points[:, block.span] = (
        np.random.default_rng(0)
        .multivariate_normal([0, 0], [[0.25, -0.2], [-0.2, 0.25]], (6000, 5))
        .reshape(6000, -1)
    )
    eta = special.logit(
        quietly(fit_at(model, points).hazard, [2, 3, 7, 8], {"x": [0, 1]}, random_seed=1)
    ).to_numpy()[0]
    within, beyond = (np.cov(np.diff(eta[:, :, pair]).squeeze().T) for pair in ([0, 1], [2, 3]))
    np.testing.assert_allclose(beyond, within, atol=0.08 * within.max())
    assert within[0, 1] / within[0, 0] == pytest.approx(0.2, abs=0.03)


def test_probabilities_fit_together():
    fit = repeated(build("tv(x)", causes=CAUSES), 1)
    path = pd.DataFrame({"since": [0, 2.5], "x": [0, 1]})
    hazard = fit.hazard(None, path, changes="since").to_numpy().squeeze()
    np.testing.assert_allclose(
        hazard,
        np.vstack(
            [fit.hazard([1, 2, 3], {"x": 0}).squeeze(), fit.hazard([4, 5, 6], {"x": 1}).squeeze()]
        ),
    )
    surviving = np.cumprod(1 - hazard.sum(axis=1))
    np.testing.assert_allclose(fit.survival(None, path, changes="since").squeeze(), surviving)
    np.testing.assert_allclose(
        fit.survival(5, path, changes="since", start_time=2).item(), surviving[4] / surviving[1]
    )
    events = hazard * np.append(1, surviving[:-1])[:, None]
    np.testing.assert_allclose(
        fit.event_probabilities(None, path, changes="since").squeeze(), events
    )
    np.testing.assert_allclose(
        fit.cumulative_incidence(None, path, changes="since").squeeze(), events.cumsum(axis=0)
    )


def test_averaging_over_a_frailty():
    fit = repeated(
        build(
            "baseline(kind='constant') + frailty(group)",
            priors={"baseline.level": -1.0, "*.sd": 1.0},
        ),
        1,
    )
    surviving = [stats.norm.expect(lambda b, t=t: special.expit(1 - b) ** t) for t in (3, 4)]
    assert fit.survival(4).item() == pytest.approx(surviving[1], rel=1e-6)
    assert fit.hazard(4).item() == pytest.approx(1 - surviving[1] / surviving[0], rel=1e-6)


def test_simulation_follows_the_predictions():
    fit = repeated(build("tv(x)", causes=CAUSES), 1)
    simulated = fit.simulate({"x": np.ones(4000, dtype=int)}, random_seed=1, progressbar=False)
    shares = pd.crosstab(simulated.time, simulated.cause) / 4000
    np.testing.assert_allclose(
        shares, fit.event_probabilities(None, {"x": 1}).squeeze(), atol=0.025
    )


def test_recurrent_events_restart_the_time_since_the_last():
    rng, rows = np.random.default_rng(0), []
    for subject in range(150):
        times = np.cumsum(rng.integers(4, 7, 8))
        rows += [
            (subject, a, min(b, 20), b <= 20)
            for a, b in zip([0, *times], times, strict=False)
            if a < 20
        ]
    data = pd.DataFrame(rows, columns=["id", "entry", "time", "event"])
    simulated = quietly(
        laplace(
            build("baseline(kind='constant') + s(time_in_state, knots=3)", data, id="id")
        ).simulate,
        random_seed=1,
    ).query("event")
    assert (simulated.time - simulated.entry).between(4, 6).mean() > 0.95


def test_life_table_residuals_and_overlay():
    data = durations(200)
    fit, rows = laplace(build("x + z", data), draws=20), person_periods(data)
    expected = (
        KaplanMeierFitter()
        .fit(data.time, data.event, entry=data.entry + 0.5)
        .predict(np.arange(1, 7))
    )
    np.testing.assert_allclose(fit.life_table().survival, expected)
    hazards = fit.hazard(None, data).mean(SAMPLE).to_numpy()[rows.index, rows.period - 1]
    np.testing.assert_allclose(
        fit.residuals().martingale.sort_index(),
        (rows.event - hazards).groupby(level=0).sum(),
        atol=1e-10,
    )
    line = fit.plot_life_table().axes[0].lines[1]
    np.testing.assert_allclose(
        line.get_ydata(), pd.Series(hazards).groupby(rows.period.to_numpy()).mean()
    )


def test_brier_score_weights_undo_the_censoring():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 3000)
    time, censor = rng.geometric(np.where(x, 0.4, 0.1)), rng.integers(1, 9, 3000)
    whole = pd.DataFrame({"x": x, "entry": 0, "time": np.minimum(time, 8), "event": time <= 8})
    fit = laplace(
        build("x", whole.assign(time=np.minimum(time, censor), event=time <= censor)), draws=100
    )
    risk = fit.cumulative_incidence(4, {"x": [0, 1]}).mean(SAMPLE).to_numpy()[x, 0]
    exact = [np.mean(((time <= 4) - guess) ** 2) for guess in (risk, (time <= 4).mean())]
    np.testing.assert_allclose(fit.brier_score(4, whole).squeeze(), exact)
    np.testing.assert_allclose(fit.brier_score(4).squeeze(), exact, atol=0.01)
    points = np.array([line.get_xydata()[0] for line in fit.plot_calibration(4).axes[0].lines[:2]])
    np.testing.assert_allclose(points[:, 0], points[:, 1], atol=0.03)


def test_saved_fit_forecasts_alike(tmp_path):
    fit = laplace(build("damped(z) + tv(x, kind='ar1')", width=0.5), draws=20)
    fit.save(tmp_path / "fit.nc")
    forecasts = [
        quietly(each.survival, [3, 8], random_seed=1)
        for each in (fit, hz.load(tmp_path / "fit.nc"))
    ]
    assert forecasts[0].equals(forecasts[1])
