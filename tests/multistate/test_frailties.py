"""Each kind of frailty recovers a simulated truth."""

import numpy as np
import pandas as pd
import pytest

import hazardzoo as hz
from tests.helpers import SAMPLE, assert_converged, laplace, melanoma_model, nuts

CONSTANT = "baseline(kind='constant')"


def clustered(rng, log_hazard, **columns):
    time = rng.exponential(np.exp(-log_hazard))
    return pd.DataFrame({"time": np.minimum(time, 3), "died": time < 3, **columns})


def assert_recovers(model, truth):
    fit = nuts(model)
    assert_converged(fit)
    for table in (fit.summary(), laplace(model).summary()):
        for name, value in truth.items():
            assert table.loc[name, "mean"] == pytest.approx(value, abs=3 * table.loc[name, "sd"])
            assert table.loc[name, "sd"] < 0.2


def test_variances_by_group():
    rng = np.random.default_rng(0)
    plant = np.repeat(np.arange(120), 8)
    effects = rng.normal(0, np.where(np.arange(120) % 2, 1.0, 0.3))
    data = clustered(rng, effects[plant], plant=plant, light=np.where(plant % 2, "bright", "dim"))
    truth = {"frailty(plant)[bright].sd": 1.0, "frailty(plant)[dim].sd": 0.3}
    assert_recovers(melanoma_model("frailty(plant, by=light)", data), truth)


def test_random_slopes_with_their_correlation():
    rng = np.random.default_rng(0)
    centre, x = np.repeat(np.arange(80), 25), rng.normal(0, 2, 2000)
    effects = rng.multivariate_normal([0, 0.2], [[0.49, -0.126], [-0.126, 0.09]], 80)[centre]
    data = clustered(rng, effects[:, 0] + effects[:, 1] * x, centre=centre, x=x)
    truth = {
        "x": 0.2,
        "frailty(centre).sd": 0.7,
        "frailty(centre)[x].sd": 0.3,
        "frailty(centre)[intercept, x].corr": -0.6,
    }
    assert_recovers(melanoma_model("frailty(centre, slope=x)", data), truth)


def test_nested_groups():
    rng = np.random.default_rng(0)
    ward = np.repeat(np.arange(150), 8)
    log_hazard = rng.normal(0, 0.8, 30)[ward // 5] + rng.normal(0, 0.4, 150)[ward]
    data = clustered(rng, log_hazard, hospital=ward // 5, ward=ward % 5)
    assert_recovers(
        melanoma_model("frailty(hospital/ward)", data),
        {"frailty(hospital).sd": 0.8, "frailty(hospital:ward).sd": 0.4},
    )


def test_gamma_frailty():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(100), 8)
    data = clustered(rng, np.log(rng.gamma(2, 0.5, 100))[group], group=group)
    assert_recovers(
        melanoma_model(f"{CONSTANT} + frailty(group, dist='gamma')", data),
        {"frailty(group).sd": 0.5**0.5, "baseline.level": 0},
    )


def test_frailties_correlated_across_transitions():
    rng = np.random.default_rng(0)
    correlation = np.array([[1, 0.7, -0.4], [0.7, 1, -0.3], [-0.4, -0.3, 1]])
    group = np.repeat(np.arange(70), 40)
    waits = rng.exponential(
        np.exp(-rng.multivariate_normal(np.zeros(3), 0.64 * correlation, 70)[group])
    )
    data = pd.DataFrame(
        {"group": group, "time": waits.min(axis=1), "cause": waits.argmin(axis=1) + 1}
    )
    model = hz.survival(
        data,
        f"{CONSTANT} + frailty(group, correlated=True)",
        time="time",
        event="cause",
        causes=dict(enumerate("abc", 1)),
    )
    name = "*: frailty(group)[event-free -> {}, event-free -> {}].corr".format
    truth = {
        name("a", "b"): 0.7,
        name("a", "c"): -0.4,
        name("b", "c"): -0.3,
        "*: frailty(group)[event-free -> c].sd": 0.8,
    }
    assert_recovers(model, truth)


def test_individual_effects_that_vary_over_time():
    rng = np.random.default_rng(0)
    edges = np.linspace(0, 10, 201)
    middle = (edges[1:] + edges[:-1]) / 2
    steps = np.cumsum(rng.normal(0, 0.4, (30, 11)), axis=1)
    truth = np.array(
        [np.interp(middle, np.arange(11), walk - walk.mean()) for walk in steps]
    ) + rng.normal(0, 0.3, (30, 1))
    rows = []
    for subject, curve in enumerate(truth):
        cumulative = np.append(0, np.cumsum(8 * np.exp(curve) * 0.05))
        times = np.interp(
            np.sort(rng.uniform(0, cumulative[-1], rng.poisson(cumulative[-1]))), cumulative, edges
        )
        rows += [(subject, a, b, b < 10) for a, b in zip([0, *times], [*times, 10], strict=True)]
    data = pd.DataFrame(rows, columns=["id", "entry", "time", "died"])
    formula = f"{CONSTANT} + frailty(kind='rw1', knots=9, spacing='even', scaled=False)"
    model = melanoma_model(formula, data, id="id", entry="entry")
    assert_recovers(model, {"frailty(id).drift.sd": 0.4, "frailty(id).sd": 0.3})
    found = laplace(model).effect("frailty(id).drift", middle).mean(SAMPLE)
    assert np.corrcoef(found.to_numpy().ravel(), truth.ravel())[0, 1] > 0.85
