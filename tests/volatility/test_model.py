"""`hz.ou_volatility`: its density, its data rules, PyMC and the saved file."""

import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
import xarray as xr

import hazardzoo as hz
from hazardzoo.families.volatility import shear
from hazardzoo.ops.kalman import likelihood
from tests.helpers import SAMPLE, finite_differences, laplace, quietly
from tests.volatility import reference

DAYS = hz.simulate_gamma_ou(300, rates=[0.02, 1.0], random_seed=3).days
VARIANCE = DAYS["realised_variance"]


def build(series=VARIANCE, **options):
    return hz.ou_volatility(series, **{"returns_per_day": 48} | options)


def kernel(model, values):
    value, slope = likelihood.value_and_gradient(values, np.empty(0), *model.structure.data)
    return value[0], slope


@pytest.mark.parametrize("slowest", [0.05, 1e-9])
@pytest.mark.parametrize("form", ["level", "log", "quarticity"])
def test_density_is_the_papers(form, slowest):
    series = VARIANCE[:60].mask(np.arange(60) % 7 == 3).to_numpy()
    counts, quarticity = np.resize([48, 48, 6, 1], 60), DAYS["quarticity"][:60].to_numpy()
    rates, variances = slowest * np.array([1, 5, 40]), np.array([0.2, 0.1, 0.3]) ** 2
    values = np.array([0.4, slowest, 4, 7, 0.2, 0.1, 0.3, 0.25][: 7 + (form != "level")])
    signal = reference.signal_covariance(60, rates, variances, form == "level")
    if form == "level":
        model = build(series, returns_per_day=counts, components=3, scale="level", sandwich=False)
        noise = [reference.error_variance(m, 0.4, rates, variances) for m in counts]
        expected = reference.dense_density(series, 0.4, signal, noise)
    else:
        given = quarticity if form == "quarticity" else None
        model = build(series, returns_per_day=counts, components=3, quarticity=given)
        noise = 0.25**2 + np.nan_to_num(2 / counts * (1 if given is None else given / series**2))
        expected = reference.dense_density(np.log(series), 0.4 - noise / 2, signal, noise)
        expected -= np.log(series[~np.isnan(series)])
    np.testing.assert_allclose(
        reference.fit_at(model, values).log_likelihood()[0, 0], expected, rtol=1e-9
    )
    assert kernel(model, values)[0] == pytest.approx(expected.sum(), rel=1e-11)


@pytest.mark.parametrize("scale", ["level", "log"])
@pytest.mark.parametrize("sandwich", [False, True])
@pytest.mark.parametrize("components", [1, 2, 3])
def test_gradient_and_sampling_coordinates(scale, sandwich, components):
    counts = np.where(np.arange(300) == 200, 24, 48)
    model = build(scale=scale, sandwich=sandwich, components=components, returns_per_day=counts)
    values = model.structure.starts()[0]
    expected = finite_differences(lambda x: kernel(model, values * np.exp(x))[0], 0 * values)
    np.testing.assert_allclose(kernel(model, values)[1] * values, expected, rtol=1e-5, atol=1e-5)

    target, z = model.target(False), np.random.default_rng(0).normal(size=len(values))
    expected = finite_differences(lambda z: target.evaluate(z[None])[0][0], z, 1e-5)
    np.testing.assert_allclose(target.evaluate(z[None])[1][0], expected, atol=1e-5)
    jacobian = finite_differences(lambda z: shear.bend(z, *target.data[1:3])[0], z)
    assert not np.allclose(jacobian, np.eye(len(z)))
    assert np.linalg.det(jacobian) == pytest.approx(1)


@pytest.mark.parametrize("scale", ["level", "log"])
def test_pymc_sees_the_same_posterior(scale):
    model = build(VARIANCE.mask(VARIANCE.index.day == 5), scale=scale)
    model = model.with_priors({"ou2.variance": pz.InverseGamma(2, 0.1)})
    target, z = model.target(False), np.random.default_rng(0).normal(size=(3, len(model.priors)))
    draws, density = target.to_dataset(z[None]), model.compile_logp(mode="FAST_COMPILE")
    found = []
    for i in range(3):
        stated = {rv: draws[rv.name].item(i) for rv in model.free_RVs}
        found.append(
            density(
                {
                    model.rvs_to_values[rv].name: np.log(x) if model.rvs_to_transforms[rv] else x
                    for rv, x in stated.items()
                }
            )
        )
    np.testing.assert_allclose(np.diff(found), np.diff(target.evaluate(z)[0]), atol=1e-7)


def test_pymc_functions():
    model = build(VARIANCE[:40].mask(np.arange(40) == 2))
    fit = reference.fit_at(model, [-1, 0.1, 5, 0.5, 0.3, 0.2], 12_000)
    options = {"model": model, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    drawn = pm.sample_posterior_predictive(fit.idata, random_seed=1, **options)
    logs = np.log(drawn["posterior_predictive"]["realised_variance"][0].to_numpy())
    signal, noise = reference.signal_covariance(40, [0.1, 0.6], [0.25, 0.09], False), 2 / 48 + 0.04
    kept = np.delete(np.arange(40), 2)
    np.testing.assert_allclose(
        np.cov(logs.T), (signal + noise * np.eye(40))[np.ix_(kept, kept)], atol=0.05
    )
    assert logs.mean() == pytest.approx(-1 - noise / 2, abs=0.02)

    few = reference.fit_at(model, [-1, 0.1, 5, 0.5, 0.3, 0.2], 2)
    theirs = pm.compute_log_likelihood(few.idata, **options)["log_likelihood"]["realised_variance"]
    xr.testing.assert_allclose(theirs, few.log_likelihood())
    prior = pm.sample_prior_predictive(20, model=model, compile_kwargs={"mode": "FAST_COMPILE"})
    assert (prior["prior_predictive"]["realised_variance"] > 0).all()
    assert model.as_fit(prior).forecast(3).shape == (1, 20, 3)
    assert model.as_fit(prior).summary().index.str.contains("half_life").any()


def test_pm_sample_agrees_with_hz_fit():
    model = build(components=1)
    theirs = model.as_fit(
        pm.sample(model=model, chains=2, cores=1, random_seed=1, progressbar=False)
    ).summary()
    ours = hz.fit(model, random_seed=1, progressbar=False).summary()
    assert ((ours["mean"] - theirs["mean"]).abs() / ours["sd"])[model.priors.index].max() < 0.2


@pytest.mark.parametrize("scale", ["level", "log"])
def test_units_do_not_matter(scale):
    one, other = (laplace(build(VARIANCE * unit, scale=scale), draws=50) for unit in (1, 1e-8))
    np.testing.assert_allclose(other.forecast(5) / 1e-8, one.forecast(5), rtol=2e-3)


def test_dates_holidays_and_holes():
    dates = pd.bdate_range("2001-01-01", periods=300)
    values = [-1, 0.1, 5, 0.5, 0.3, 0.2]

    def total(series):
        return kernel(build(series), np.array(values))[0]

    holidays = pd.bdate_range("2001-01-01", periods=305).delete([10, 100, 101, 102, 103])
    for index in (
        holidays,
        holidays.strftime("%F"),
        holidays.date,
        holidays.tz_localize("Asia/Tokyo"),
        dates.to_period("D"),
    ):
        assert total(VARIANCE.set_axis(index)) == total(VARIANCE.to_numpy())
    dated = VARIANCE.set_axis(dates)
    with pytest.warns(hz.DataWarning, match="sorted"):
        assert total(dated[::-1]) == total(dated)
    with pytest.warns(hz.DataWarning, match="30 days count as missing"):
        assert total(dated.drop(dates[100:130])) == total(dated.mask(dates.isin(dates[100:130])))


def test_nonpositive_days():
    series = VARIANCE.copy()
    series.iloc[[3, 9]] = [0, -1]
    with pytest.raises(
        hz.DataError, match=r"rows 2000-01-04, 2000-01-10\. .*nonpositive='missing'"
    ):
        build(series)
    with pytest.warns(hz.DataWarning, match="2 zero or negative"):
        model = build(series, nonpositive="missing")
    values = model.structure.starts()[0]
    assert kernel(model, values)[0] == kernel(build(series.where(series > 0)), values)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": DAYS}, "Select one"),
        ({"series": VARIANCE[:5]}, "at least 10"),
        ({"series": VARIANCE * 0 + 1}, "the same"),
        ({"series": VARIANCE * np.nan}, "No day"),
        ({"series": VARIANCE.replace(VARIANCE.iloc[2], np.inf)}, "not finite.*2000-01-03"),
        ({"series": pd.concat([VARIANCE, VARIANCE[:1]])}, "occurs again in row 2000-01-01"),
        ({"returns_per_day": 0}, "below 1"),
        ({"returns_per_day": [48, 48]}, "2 values, for 300 days"),
        ({"returns_per_day": pd.Series([48] * 300)}, "no index label"),
        ({"quarticity": DAYS["quarticity"] * 1e8}, "same unit"),
        ({"quarticity": DAYS["quarticity"], "scale": "level"}, "needs scale='log'"),
        ({"components": 0}, "from 1 to 8"),
        ({"scale": "levels"}, "not known"),
        ({"priors": {"ou3.sd": 1}}, "matches no parameter"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(hz.HazardzooError, match=message):
        build(**options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: build(VARIANCE.tz_localize("Europe/Zurich"), scale="level", priors={"ou2.gap": 9}),
        lambda: build(VARIANCE.drop(VARIANCE.index[50:70])[::-1], quarticity=DAYS["quarticity"]),
        lambda: hz.latent_volatility(DAYS["return"].to_numpy(), leverage=False, dist="normal"),
    ],
)
def test_a_saved_fit_is_whole(make, tmp_path):
    fit = laplace(quietly(make), draws=30)
    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert str(loaded.diagnostics()) == str(fit.diagnostics())
    xr.testing.assert_equal(
        loaded.actual_variance(random_seed=1), fit.actual_variance(random_seed=1)
    )
    xr.testing.assert_equal(loaded.forecast(3).mean(SAMPLE), fit.forecast(3).mean(SAMPLE))
    pd.testing.assert_frame_equal(laplace(loaded.model, draws=30).summary(), fit.summary())
