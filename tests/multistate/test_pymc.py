"""A factory's model is an ordinary PyMC model."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from lifelines import KaplanMeierFitter
from scipy import stats

import hazardzoo as hz
from tests.helpers import SAMPLE, cgd_model, illness_death, laplace, melanoma_model, nuts, quietly

pytestmark = pytest.mark.filterwarnings("error:Numba will use object mode")


@pytest.fixture(scope="module")
def model():
    return melanoma_model("ulcer + age", hz.datasets.melanoma().sample(frac=1, random_state=0))


def assert_near(draws, reference, names=("ulcer", "age"), within=0.15):
    for name in names:
        assert float(draws[name].mean()) == pytest.approx(
            reference.loc[name, "mean"], abs=within * reference.loc[name, "sd"]
        )


def test_structure(model):
    assert isinstance(model, pm.Model)
    assert [rv.name for rv in model.observed_RVs] == ["events"]
    assert not model.potentials
    assert model.named_vars_to_dims["events"] == ("spell", "outcome")
    assert cloudpickle.loads(cloudpickle.dumps(model)).priors.equals(model.priors)
    with pm.Model() as outer:
        melanoma_model()
    assert not outer.named_vars


def test_plain_sample(model):
    idata = pm.sample(model=model, chains=2, random_seed=1, progressbar=False)
    assert_near(idata["posterior"], nuts(model).summary())
    assert model.as_fit(idata).survival(1000).shape == (2, 1000, 1)


def test_plain_fit(model):
    approximation = pm.fit(20_000, model=model, random_seed=1, progressbar=False)
    assert_near(
        approximation.sample(2000, random_seed=1)["posterior"], nuts(model).summary(), within=0.5
    )


def test_log_likelihood_is_by_row_in_the_users_order():
    data, cuts = hz.datasets.melanoma().sample(frac=1, random_state=0), np.arange(0, 5601, 200.0)
    model = melanoma_model("ulcer + age", data, grid=cuts)
    fit = laplace(model, draws=4)
    found = pm.compute_log_likelihood(fit.idata.copy(), model=model, progressbar=False)[
        "log_likelihood"
    ]["events"]
    assert found["spell"].to_numpy().tolist() == data.index.tolist()
    draws, covariates = fit.idata["posterior"], data[["ulcer", "age"]]
    risks = np.exp(
        np.vstack([draws["ulcer"], draws["age"]]).T @ (covariates - covariates.mean()).T.to_numpy()
    )
    baseline = np.exp(fit.effect("baseline", cuts[1:] - 100).to_numpy()[0])
    exposure = np.clip(data.time.to_numpy() - cuts[:-1, None], 0, 200)
    at_exit = baseline[:, np.searchsorted(cuts, data.time) - 1] * risks
    expected = data.died.to_numpy() * np.log(at_exit) - baseline @ exposure * risks
    np.testing.assert_allclose(found[0], expected, rtol=1e-8)


def test_posterior_predictive_survival_matches_kaplan_meier(model):
    data, fit = model.specification.data, laplace(model, draws=200)
    events = pm.sample_posterior_predictive(
        fit.idata, model=model, random_seed=1, progressbar=False
    )["posterior_predictive"]["events"]
    stop, to = (events.sel(outcome=name).to_numpy().ravel() for name in ("stop", "to"))
    replicated = KaplanMeierFitter().fit(stop, to > 0).predict([500, 1000, 1500])
    np.testing.assert_allclose(
        replicated, fit.survival([500, 1000, 1500], data).mean([*SAMPLE, "subject"]), atol=0.01
    )
    assert (stop <= np.tile(data.time.where(~data.died, data.time.max()), 200)).all()


def test_competing_destinations_are_drawn_with_their_rates():
    spells = illness_death(np.random.default_rng(0), 400)
    model = hz.multistate(
        spells,
        "baseline(kind='constant')",
        priors={
            "well -> ill: *": np.log(30.0),
            "well -> dead: *": np.log(10.0),
            "ill -> dead: *": 0.0,
        },
    )
    draws = pm.draw(model["events"], 10, random_seed=1)[:, spells["from"] == "well"].reshape(-1, 2)
    assert stats.kstest(draws[:, 0], stats.expon(scale=1 / 40).cdf).pvalue > 0.001
    assert (draws[:, 1] == model.states.index("ill")).mean() == pytest.approx(0.75, abs=0.025)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_log_density_follows_the_value_it_is_given():
    data = hz.datasets.melanoma()
    model = melanoma_model("baseline(kind='constant')", priors={"baseline.level": -8.0})
    other = np.column_stack([data.time / 2, np.where(data.sex == 1, 1, -1)])
    np.testing.assert_allclose(
        pm.logp(model["events"], other).eval(mode="FAST_COMPILE"),
        -8 * data.sex - np.exp(-8) * data.time / 2,
    )


def test_prior_predictive_with_every_kind_of_block():
    model = cgd_model(
        "frailty(dist='gamma') + frailty(center, slope=age)",
        priors={"frailty(id).sd": 0.8, "frailty(center).sd": 2.0, "*corr": 0.6},
    )
    idata = pm.sample_prior_predictive(300, model=model, random_seed=1)
    prior, fit = idata["prior"], model.as_fit(idata)
    frailties, centres = np.exp(prior["frailty(id)"]), prior["frailty(center)"]
    assert (float(frailties.mean()), float(frailties.std())) == pytest.approx((1, 0.8), abs=0.03)
    slopes = centres.isel({"frailty(center).part": 1}) / prior["frailty(center)[age].sd"]
    assert np.corrcoef(centres[..., 0].to_numpy().ravel(), slopes.to_numpy().ravel())[
        0, 1
    ] == pytest.approx(0.6, abs=0.04)
    assert np.isfinite(idata["prior_predictive"]["events"]).all()
    assert not fit.diagnostics().ok
    # The wrapped draws predict with the effects that PyMC drew.
    pair = {"id": [1, 2], "center": ["NIH", "NIH"], "age": [10, 10]}
    first, second = fit.hazard(100, pair).squeeze().transpose("subject", ...)
    effects = prior["frailty(id)"].squeeze().to_pandas()
    np.testing.assert_allclose(np.log(first / second), effects["1"] - effects["2"], atol=1e-8)


def test_added_variables_take_part_in_the_fit():
    model = melanoma_model("ulcer")
    alone = nuts(model).summary().loc["ulcer"]
    with model:
        pm.Normal("earlier trial", model["ulcer"], 0.2, observed=0.5)
        pm.Deterministic("ratio", pm.math.exp(model["ulcer"]))
    expected = np.average([alone["mean"], 0.5], weights=[alone["sd"] ** -2, 0.2**-2])
    for method in ("nuts", "advi", "laplace"):
        fit = quietly(hz.fit, model, method, random_seed=1, progressbar=False)
        assert fit.summary().loc["ulcer", "mean"] == pytest.approx(expected, abs=0.03)
        np.testing.assert_allclose(
            fit.idata["posterior"]["ratio"], np.exp(fit.idata["posterior"]["ulcer"])
        )
