"""ArviZ on stored log densities, against closed forms and our own comparison and sensitivity."""

import arviz as az
import numpy as np
import pandas as pd
import preliz as pz
import pytest
import xarray as xr
from scipy import stats

import hazardzoo as hz
from tests.helpers import laplace, melanoma_model, nuts, quietly
from tests.workflow.models import MODELS, TWO_STATES, sids, sweeps

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
SHORT_RECORD = {"stretches": lambda: hz.ion_channel(sweeps(1), TWO_STATES, dt=1e-4)}


def stored(fit):
    return fit.store_log_densities(progressbar=False)


def compare(fits):
    return quietly(hz.compare, fits, most_refits=0, executor=1, progressbar=False)


@pytest.mark.parametrize("family", MODELS | SHORT_RECORD)
def test_loo_agrees_with_compare_on_every_family(family):
    fit = quietly(laplace, (MODELS | SHORT_RECORD)[family](), draws=200)
    assert stored(fit) is fit.idata
    [values] = fit.idata["log_likelihood"].data_vars.values()
    loo = az.loo(fit.idata, pointwise=True)
    if values.dims[2] == "day":
        np.testing.assert_allclose(values, fit.log_likelihood(draws=None))
        assert loo.n_data_points == len(fit.model.specification.data)
        return
    table = compare([fit])
    [expected] = table.attrs["pointwise"].values()
    assert values.dims == ("chain", "draw", table.attrs["unit"])
    found = loo.elpd_i.to_series()[table.attrs["labels"]]
    # We leave weights that hardly vary unsmoothed, and ArviZ smooths them all.
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_loo_is_the_closed_form_of_a_meta_analysis():
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.02, 0.2, 12)
    spread = variance + 0.5**2
    y = rng.normal(1, np.sqrt(spread))
    model = hz.area_regression(
        {"study": list("lkjihgfedcba"), "y": y, "v": variance},
        "frailty(study)",
        estimate="y",
        variance="v",
        priors={"Intercept": pz.Normal(0, 2), "*.sd": 0.5},
    )
    idata = stored(laplace(model, draws=1000))
    precision = 1 / 4 + (1 / spread).sum() - 1 / spread
    mean = ((y / spread).sum() - y / spread) / precision
    expected = stats.norm(mean, np.sqrt(spread + 1 / precision)).logpdf(y)
    np.testing.assert_allclose(az.loo(idata, pointwise=True).elpd_i, expected, atol=0.03)
    assert list(idata["log_prior"].data_vars) == ["Intercept"]


def test_compare_pairs_named_regions_with_plain_rows():
    formulas = {"plain": "1", "map": "frailty(fips)"}
    fits = {name: quietly(laplace, sids(formula), draws=300) for name, formula in formulas.items()}
    theirs = az.compare({name: stored(fit) for name, fit in fits.items()}, round_to="none")
    ours = compare(fits)
    assert theirs.index.tolist() == ours.index.tolist()
    np.testing.assert_allclose(theirs["dse"], ours["difference_se"], rtol=0.02)


def test_power_scaling_agrees():
    priors = {"ulcer": pz.Normal(0, 0.3), "sex": "flat", "baseline.precision": pz.Gamma(3, 2)}
    fit = quietly(nuts, melanoma_model("ulcer + sex", priors=priors), draws=300, cores=1)
    idata, names = stored(fit), ["ulcer", "sex", "baseline.sd"]
    precision = fit.posterior["baseline.sd"] ** -2
    np.testing.assert_allclose(
        idata["log_prior"]["baseline.precision"], stats.gamma(3, scale=0.5).logpdf(precision)
    )
    theirs, ours = az.psense_summary(idata), hz.power_scale(fit, names)
    columns = ["prior", "likelihood"]
    np.testing.assert_allclose(theirs.loc[names, columns], ours.loc[names, columns], atol=1e-3)
    assert theirs.loc["ulcer", "diagnosis"] == "potential prior-data conflict"


@pytest.mark.parametrize(
    "labels",
    [
        [f"é/{i}" for i in range(6)],
        [i if i % 2 else f"p{i}" for i in range(6)],
        pd.date_range("2020-01-01", periods=6),
        pd.date_range("2020-01-01", periods=6, tz="Europe/Zurich"),
        pd.Categorical(np.arange(6) / 2),
    ],
    ids=["text", "mixed", "dates", "zoned", "categories"],
)
def test_the_groups_are_saved(labels, tmp_path):
    table = pd.DataFrame({"y": np.arange(6.0), "v": 1.0}, labels)
    fit = hz.area_regression(table, "1", estimate="y", variance="v").as_draws(
        np.array([[[0.0], [1.0]]]), "external"
    )
    assert stored(fit)["log_likelihood"].indexes["region"].nunique() == 6
    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    for group in ("log_likelihood", "log_prior"):
        xr.testing.assert_equal(loaded.idata[group].dataset, fit.idata[group].dataset)


def test_densities_that_would_be_wrong_or_too_large_are_refused(monkeypatch):
    model = melanoma_model("ulcer")
    fit = laplace(model, draws=100)
    with monkeypatch.context() as patch:
        patch.setenv("HAZARDZOO_MEMORY_GB", "0.0001")
        with pytest.raises(hz.HazardzooError, match=r"205 units at 100 draws.*hz.compare"):
            stored(fit)
    stored(fit)
    assert not {"log_likelihood", "log_prior"} & set(fit.sandwich().idata)
    assert "log_likelihood" in fit.idata
    with pytest.raises(hz.HazardzooError, match="draws from the prior"):
        stored(model.sample_prior(5))
