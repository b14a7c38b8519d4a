"""Integrated Laplace fits, against closed forms and posteriors found by quadrature."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import special, stats

import hazardzoo as hz
from hazardzoo import limits
from hazardzoo.additive.laplace import mixture, proposal
from hazardzoo.workflow.recipes import Settings
from tests.helpers import cgd_model, laplace, melanoma_model, quietly

HERE = {"executor": 1, "progressbar": False, "random_seed": 1}


def counts_model(counts, formula, **priors):
    table = pd.DataFrame({"y": counts, "e": 1.0})
    priors = {"Intercept": "flat"} | priors
    return quietly(hz.disease_map, table, formula, observed="y", expected="e", priors=priors)


def simulated_counts(size, level, sd):
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(rng.normal(level, sd, size)))


def integrated(model, **options):
    return quietly(laplace, model, integrate=True, **options)


def moments(weights, values):
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum())


def assert_close(draws, mean, sd, shift=0.1):
    assert abs(draws.mean() - mean) < shift * sd
    assert draws.std() == pytest.approx(sd, rel=0.1)


def test_with_no_variances_a_rate_has_its_log_gamma_mean():
    model = counts_model([1, 0, 2, 1], "1")
    mean, sd = special.digamma(4) - np.log(4), np.sqrt(special.polygamma(1, 4))
    fit, plain = integrated(model), laplace(model)
    assert fit.diagnostics().ok
    assert_close(fit.scalars()["Intercept"], mean, sd, shift=0.02)
    # The mean is 1 / (2 n) below the mode, and the Gaussian's sd is 1 / sqrt(n).
    assert plain.info["mean_shifts"]["Intercept"] == pytest.approx(-0.25, abs=1e-3)


@pytest.mark.parametrize("dist", ["lognormal", "gamma"])
def test_a_frailty_model_has_the_posterior_of_quadrature(dist):
    counts = simulated_counts(120, 0.0, 0.7)
    level, sd = np.meshgrid(np.linspace(-0.9, 0.9, 61), np.linspace(0.01, 1.6, 80))
    values, repeats = np.unique(counts, return_counts=True)
    values = values[:, None, None]
    if dist == "gamma":
        each = stats.nbinom.pmf(values, sd**-2, 1 / (1 + np.exp(level) * sd**2))
    else:
        nodes = zip(*special.roots_hermitenorm(40), strict=True)
        each = sum(w * stats.poisson.pmf(values, np.exp(level + sd * z)) for z, w in nodes)
    weights = special.softmax(np.tensordot(repeats, np.log(each), 1) - sd)

    model = counts_model(counts, f"frailty(dist='{dist}')", **{"*.sd": pz.Exponential(1)})
    fit = integrated(model)
    assert fit.diagnostics().ok
    found_level, found_sd = fit.scalars().values()
    assert_close(found_level, *moments(weights, level))
    assert_close(found_sd, *moments(weights, sd))
    if dist == "gamma":
        shape, rate = sd**-2, sd**-2 + np.exp(level)
        mean, spread = moments(weights, special.digamma(shape) - np.log(rate))
        spread = np.sqrt(spread**2 + (weights * special.polygamma(1, shape)).sum())
        assert_close(fit.points[0, :, 1:-1][:, counts == 0], mean, spread)
    else:
        plain = laplace(model)
        mean, spread = moments(weights, level)
        assert plain.scalars()["Intercept"].mean() > mean + 0.5 * spread
        assert any("'Intercept' is about" in n and "below" in n for n in plain.diagnostics().notes)


def test_correlated_variances_have_their_exact_posterior():
    rng, group = np.random.default_rng(0), np.arange(60) // 2
    y = rng.normal(0, 0.7, 30)[group] + rng.normal(0, 1.2, 60)
    table, priors = pd.DataFrame({"y": y, "g": group, "v": 0.25}), {"*.sd": pz.Exponential(1)}
    layout = {"estimate": "y", "variance": "v", "priors": priors | {"Intercept": 0}}
    model = hz.area_regression(table, "frailty(g) + frailty()", **layout)
    shared, own = np.meshgrid(*[np.arange(0.005, 3, 0.01)] * 2)
    log_density = -shared - own
    for sign, variance in ((1, 2 * shared**2 + own**2 + 0.25), (-1, own**2 + 0.25)):
        squares = ((y[::2] + sign * y[1::2]) ** 2 / 2).sum()
        log_density -= 15 * np.log(variance) + squares / (2 * variance)
    found = integrated(model).scalars()
    for name, values in (("frailty(g).sd", shared), ("frailty(row).sd", own)):
        assert_close(found[name], *moments(special.softmax(log_density), values))


def test_variances_that_compete_have_their_exact_posterior():
    y = np.random.default_rng(0).normal(0, 0.5, 200)
    table = pd.DataFrame({"y": y, "g": np.arange(200), "v": 0.04})
    priors = {"frailty(g).sd": pz.Exponential(1), "frailty(row).sd": pz.Exponential(4)}
    layout = {"estimate": "y", "variance": "v", "priors": priors | {"Intercept": 0}}
    fit = integrated(quietly(hz.area_regression, table, "frailty(g) + frailty()", **layout))
    first, second = np.meshgrid(*[np.arange(0.001, 0.8, 0.002)] * 2)
    variance = first**2 + second**2 + 0.04
    weights = special.softmax(-first - 4 * second - 100 * np.log(variance) - y @ y / (2 * variance))
    assert fit.diagnostics().ok
    for name, values in zip(priors, (first, second), strict=True):
        assert_close(fit.scalars()[name], *moments(weights, values))


def test_a_wave_that_may_be_noise_is_a_problem():
    """The curve is flat at one mode, and follows the wave at another."""
    x = np.linspace(0, 1, 40)
    y = 0.4 * np.sin(8 * np.pi * x) + np.random.default_rng(2).normal(0, 0.25, 40)
    table = pd.DataFrame({"y": y, "x": x, "v": 0.01})
    model = hz.area_regression(table, "s(x) + frailty()", estimate="y", variance="v")
    [problem] = integrated(model, draws=50).diagnostics().problems
    assert "'s(x).sd', 'frailty(row).sd' has a ridge or a second mode" in problem


def test_a_nearly_gaussian_posterior_gets_no_note():
    model = counts_model(simulated_counts(30, 4.0, 0.3), "frailty()")
    report = quietly(laplace, model).diagnostics()
    assert not any("centred on the mode" in note for note in report.notes)


def test_a_huge_correction_is_a_problem():
    model = counts_model(simulated_counts(300, -2.3, 2.0), "frailty()")
    for version in (model, model.with_priors({"*.sd": 2})):
        with pytest.warns(hz.ConvergenceWarning, match="too far to rely on"):
            assert not laplace(version, integrate=True, draws=50).diagnostics().ok


def test_one_event_is_too_few_for_a_shifted_gaussian():
    fit = integrated(counts_model([1, 0, 0, 0], "1"), draws=50)
    assert any("too far from Gaussian" in problem for problem in fit.diagnostics().problems)
    # The log of an exponential variable, against a unit normal about a half below its mode.
    mean, sd = special.digamma(1), np.sqrt(special.polygamma(1, 1))
    expected = {"shift": (-0.5 - mean) / sd, "ratio": 1 / sd}
    assert fit.info["integration"]["misfits"]["Intercept"] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("prior", [pz.Cauchy(0, 0.18), pz.StudentT(3, 0, 0.15)], ids=str)
def test_a_peaked_prior_is_a_problem(prior):
    fit = integrated(melanoma_model("sex + ulcer", priors={"sex": prior}), draws=50)
    assert list(fit.info["integration"]["misfits"]) == ["sex"]
    assert not fit.diagnostics().ok


def test_uneven_weights_are_a_problem(monkeypatch):
    monkeypatch.setattr(proposal, "_WIDENING", -0.95)
    monkeypatch.setattr(mixture, "_RETRY", 1)
    report = integrated(melanoma_model("ulcer"), draws=50).diagnostics()
    assert any("effective points" in problem for problem in report.problems)


def test_a_variance_with_no_lower_end_is_a_problem():
    model = melanoma_model("ulcer", priors={"baseline.sd": pz.LogNormal(0, 30)})
    report = integrated(model, draws=50).diagnostics()
    assert any("'baseline.sd' does not fall off" in problem for problem in report.problems)


def test_factors_that_are_not_kept_give_the_same_draws(monkeypatch):
    model = melanoma_model("ulcer")
    kept = integrated(model, draws=51).points
    monkeypatch.setattr(mixture, "_MOST_KEPT", 0)
    np.testing.assert_allclose(integrated(model, draws=51).points, kept, atol=1e-6)


def test_the_mode_and_the_sandwich_are_the_plain_fits(tmp_path):
    model = cgd_model("treat + frailty()")
    fit, plain = integrated(model, draws=200), quietly(laplace, model, draws=200)
    assert fit.aic == plain.aic
    assert fit.sandwich().summary().equals(plain.sandwich().summary())
    assert "integrated over" not in str(fit.sandwich().diagnostics())
    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    assert loaded.diagnostics() == fit.diagnostics()
    assert Settings.like(loaded, None, {}).options["integrate"]
    assert "integrate" not in Settings.like(loaded, None, {"integrate": False}).options


def test_the_workflows_integrate_too(tmp_path):
    model = counts_model([1, 0, 2, 1], "1", Intercept=pz.Normal(0, 1))
    wider = {"wider": {"Intercept": pz.Normal(0, 2)}}
    for fit, options in ((integrated(model), {}), (laplace(model), {"integrate": True})):
        fits = quietly(hz.sensitivity, fit, wider, **HERE, **options).fits
        assert all("integration" in one.info for one in fits.values())
    [fit] = hz.fit_many({"one": model}, "laplace", integrate=True, **HERE).values()
    assert "integration" in fit.info
    hz.report(fit, tmp_path / "page.html")
    assert "corrected for skewness; 2,000 draws" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": "reml"}, "smoothing='reml' chooses them"),
        ({"smoothing": {"baseline": 3}}, "chooses them"),
        ({"integrate": "yes"}, "True or False"),
        ({"method": "advi"}, "no option 'integrate'"),
    ],
)
def test_contradictions_are_refused(options, message):
    with pytest.raises(hz.HazardzooError, match=message):
        hz.fit(melanoma_model("ulcer"), **{"method": "laplace", "integrate": True} | options)


def test_models_without_terms_or_with_too_many_are_refused(monkeypatch):
    returns = np.random.default_rng(0).normal(0, 0.01, 200)
    with pytest.raises(hz.HazardzooError, match="for models with a formula"):
        integrated(hz.latent_volatility(returns))
    monkeypatch.setattr(limits, "INTEGRATED_HYPERPARAMETERS", 1)
    with pytest.raises(hz.HazardzooError, match=r"up to 1 free sds.* has 2"):
        integrated(melanoma_model("tv(ulcer)"))
