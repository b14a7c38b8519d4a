"""The shortcut that NUTS takes through a large data set, against the likelihood of all rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import hazardzoo as hz
from hazardzoo.additive import proxy
from tests.helpers import finite_differences, laplace, melanoma_model, nuts, quietly

SHORT = {"draws": 500, "chains": 2, "cores": 1, "target_accept": 0.9}


@pytest.fixture(autouse=True)
def _small_data_count_as_large(monkeypatch):
    monkeypatch.setattr(proxy, "_LEAST_ROWS", 1000)
    monkeypatch.setattr(proxy, "_FIRST_SAMPLE", 250)


@pytest.fixture(scope="module")
def data():
    """Simulate two causes, and a rare exposure with few events, whose effect is skewed."""
    rng, n = np.random.default_rng(0), 8000
    x, rare, group = rng.normal(size=n), np.arange(n) < 12, rng.integers(8, size=n)
    time = rng.exponential(np.exp(-0.3 * x - 0.1 * group))
    cause = (time < 0.5) * rng.integers(1, 3, n)
    columns = {"x": x, "rare": rare * 1, "group": group, "time": time.clip(max=0.5)}
    return pd.DataFrame(columns | {"cause": cause, "died": cause > 0})


@pytest.fixture(scope="module")
def model(data):
    priors = {"baseline.sd": 1e-4, "baseline.trend": 0, "baseline.level": "flat", "rare": "flat"}
    return hz.survival(data, "rare", time="time", event="died", priors=priors)


def took_shortcut(fit):
    return any("shortcut=False" in note for note in fit.diagnostics().notes)


def test_a_proxy_has_the_whole_likelihoods_shape(data):
    layout = {"time": "time", "event": "cause", "causes": {1: "a", 2: "b"}, "censored": 0}
    model = quietly(hz.survival, data, "x + rare + frailty(group)", **layout)
    whole, found = model.structure.likelihood, next(proxy.proxies(model.latent(), False))
    assert found.design.bounds[-1] < len(data) / 2
    points = quietly(laplace, model, draws=100).pooled_points()
    errors = [found.value_and_gradient(p)[0] - whole.value_and_gradient(p)[0] for p in points]
    assert np.std(errors) < 0.05
    slopes = finite_differences(lambda p: found.value_and_gradient(p)[0], points[0])
    np.testing.assert_allclose(found.value_and_gradient(points[0])[1], slopes, atol=1e-4)


def test_the_draws_have_the_closed_form_of_two_constant_hazards(data, model):
    fit = quietly(nuts, model, **SHORT | {"draws": 2000})
    assert took_shortcut(fit)
    events, exposure = data.groupby("rare")[["died", "time"]].sum().to_numpy().T
    mean = np.diff(special.digamma(events) - np.log(exposure)).item()
    sd, draws = np.sqrt(special.polygamma(1, events).sum()), fit.scalars()["rare"]
    # The mode is further away than this.
    assert draws.mean() == pytest.approx(mean, abs=0.07 * sd)
    assert np.diff(np.log(events / exposure)).item() > mean + 0.14 * sd
    assert draws.std() == pytest.approx(sd, rel=0.07)


def test_draws_that_the_whole_likelihood_rejects_are_replaced(model, monkeypatch):
    exact = quietly(nuts, model, shortcut=False, **SHORT)
    assert not took_shortcut(exact)
    whole, centre = model.structure.likelihood, exact.pooled_points().mean(axis=0)
    # This sample has none of the exposed, so it misses the skew.
    poor = proxy.Proxy(whole, whole.sample(np.arange(4000, 4005), np.zeros(5)), centre)
    monkeypatch.setattr("hazardzoo.additive.model.proxies", lambda *_: [poor])
    assert not took_shortcut(quietly(nuts, model, **SHORT))


def test_a_sample_with_no_mode_is_passed_over(model, monkeypatch):
    whole = model.structure.likelihood
    centre = laplace(model, draws=10).pooled_points()[0]
    # Heavily weighted, these rows take away far more curvature than the whole has.
    poor = proxy.Proxy(whole, whole.sample(np.arange(5), np.full(5, 20.0)), centre + 3)
    monkeypatch.setattr("hazardzoo.additive.model.proxies", lambda *_: [poor])
    assert not list(model.shortcuts(False))


def test_small_data_get_no_proxy():
    assert not list(melanoma_model().shortcuts(False))
