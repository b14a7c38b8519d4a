"""Joint fits against the one model that says the same, and their parts, files and studies."""

import arviz as az
import numpy as np
import preliz as pz
import pymc as pm
import pytest
from scipy import stats

import hazardzoo as hz
from hazardzoo.cli.main import main
from tests.helpers import assert_converged, laplace, melanoma_model, nuts, quietly
from tests.joint.models import LAYOUT, meta_analysis, shared_effect, trials

DATA = trials(2, 150)
CONSTANT = "baseline(kind='constant') + treat"
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def joint():
    return nuts(shared_effect(DATA))


@pytest.fixture(scope="module")
def stratified():
    priors = {"treat": pz.Normal(0, 1)}
    return nuts(hz.survival(DATA, "treat + strata(trial)", **LAYOUT, priors=priors))


def test_parts_that_share_an_effect_agree_with_the_stratified_model(joint, stratified):
    assert_converged(joint)
    assert not joint.diagnostics().concerns
    one, ours = stratified.summary().loc["treat"], joint.summary().loc["effect"]
    assert ours["mean"] == pytest.approx(one["mean"], abs=0.1 * one["sd"])
    assert ours["sd"] == pytest.approx(one["sd"], rel=0.05)
    for trial in (0, 1):
        subject = {"treat": [1], "trial": [trial]}
        own, other = (f.survival([0.5, 1.5], subject) for f in (joint.parts[trial], stratified))
        np.testing.assert_allclose(
            own.mean(("chain", "draw")), other.mean(("chain", "draw")), atol=0.015
        )
    table = hz.compare({"joint": joint, "one": stratified}, executor=1, **QUIET)
    assert abs(table["difference"]).max() < 2


def test_a_saved_joint_fit_has_working_parts_and_no_code(joint, tmp_path, capsys):
    joint.save(path := tmp_path / "joint.nc")
    loaded = hz.load(path)
    assert loaded.summary().equals(joint.summary())
    assert loaded.model.priors.equals(joint.model.priors)
    assert loaded.parts["1"].survival(1.0).equals(joint.parts["1"].survival(1.0))
    assert str(loaded.diagnostics()) == str(joint.diagnostics())
    with pytest.raises(hz.HazardzooError, match="holds no code"):
        hz.sensitivity(loaded)
    assert shared_effect(DATA).as_fit(loaded.idata).summary().equals(joint.summary())
    with pytest.raises(hz.HazardzooError, match="of other data"):
        shared_effect(trials(2, 150, seed=1)).as_fit(loaded.idata)
    with pytest.warns(hz.ModelWarning, match="other covariates, priors"):
        shared_effect(DATA).with_priors({"effect": pz.Normal(0, 0.1)}).as_fit(loaded.idata)
    assert main(["predict", str(path), "survival", "--part", "0", "--times", "1"]) == 0
    assert f"{joint.parts[0].survival(1.0).mean().item():.3f}"[:4] in capsys.readouterr().out
    assert main(["predict", str(path)]) == 1
    assert main(["report", str(path), "--quiet"]) == 0
    assert "1::baseline.sd" in path.with_suffix(".html").read_text()


def test_a_part_alone_is_not_refitted_and_keeps_the_wholes_problems(joint, tmp_path):
    for study in (hz.sensitivity, hz.power_scale, lambda part: hz.fit(part.model)):
        with pytest.raises(hz.HazardzooError, match="one part of a joint model"):
            study(joint.parts[0])
    stuck = joint.idata.copy(deep=True)
    stuck["posterior"]["1::baseline.level"].values[0] += 5
    joint.model.as_fit(stuck).parts[0].save(tmp_path / "part.nc")
    assert "1::baseline.level" in hz.load(tmp_path / "part.nc").diagnostics().problems[0]


def test_a_shared_effect_that_a_part_contradicts_is_a_concern():
    flipped = trials(2, 600)
    flipped.loc[flipped["trial"] == 1, "treat"] ^= 1
    with pytest.warns(hz.ModelWarning, match="Its own data put 'treat'"):
        nuts(shared_effect(flipped))


def test_sensitivity_reweighting_and_arviz_know_the_users_priors(joint):
    before, sceptical = joint.summary().loc["effect"], {"effect": pz.Normal(0, 0.2)}
    precision = before["sd"] ** -2 - 1 + 0.2**-2
    expected = pytest.approx(before["mean"] * before["sd"] ** -2 / precision, abs=0.02)
    result = hz.sensitivity(joint, {"sceptical": sceptical}, executor=1, **QUIET)
    assert result.table.loc[("effect", "sceptical"), "mean"] == expected
    assert {"effect", "0::treat"} <= set(result.sensitive)
    reweighted = hz.reweight(joint, sceptical, **QUIET)
    assert (reweighted.method, reweighted.summary().loc["effect", "mean"]) == (
        "reweighted",
        expected,
    )
    fit = result.fits["sceptical"]
    ours = hz.power_scale(fit, "effect").loc["effect", "prior"]
    assert ours > 0.05
    theirs = az.psense_summary(fit.store_log_densities(progressbar=False), var_names=["effect"])
    assert theirs["prior"].item() == pytest.approx(ours, abs=0.005)
    assert az.loo(fit.idata).n_data_points == len(DATA)


def test_joint_models_travel_to_workers_and_resume(tmp_path):
    models = {seed: shared_effect(trials(2, 60, seed)) for seed in (1, 2)}
    options = QUIET | {"method": "laplace", "directory": tmp_path}
    there = quietly(hz.fit_many, models, executor=2, **options)
    here = quietly(hz.fit_many, models, executor=1, **options | {"directory": None})
    np.testing.assert_allclose(there.summary()["mean"], here.summary()["mean"], atol=1e-6)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.nc")}
    quietly(hz.fit_many, {1: shared_effect(trials(2, 60, 1))}, executor=1, **options)
    assert kept == {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.nc")}
    quietly(
        hz.fit_many, {1: models[1].with_priors({"effect": pz.Normal(0, 2)})}, executor=1, **options
    )
    assert len(list(tmp_path.glob("*.nc"))) == 3


def test_refitted_folds_agree_with_importance_sampling(joint):
    options = QUIET | {"executor": 1, "part": 1}
    by_weights = hz.compare([joint], **options)
    refitted = quietly(hz.compare, [joint], folds=5, method="laplace", **options)
    assert len(refitted.attrs["labels"]) == 150
    assert refitted["elpd"].item() == pytest.approx(by_weights["elpd"].item(), abs=3)


def test_a_hierarchical_joint_model_is_calibrated():
    model = meta_analysis(trials(3, 40), CONSTANT, {"baseline.level": pz.Normal(0, 0.5)})
    with model:
        pm.Normal("earlier", model["mu"], 0.5, observed=0.0)
    result = hz.calibrate(model, 40, executor=1, draws=200, **QUIET)
    assert result.ok
    assert {"tau", "2::treat", "log likelihood"} <= set(result.table.index)


def test_a_plain_pymc_model_has_its_closed_form():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        share = pm.Beta("share", 2, 2, dims="side")
        pm.Binomial("heads", 20, share, observed=[3, 15])
    exact, fit = stats.beta([5, 17], [19, 7]), nuts(model)
    rows = fit.summary().loc[["share[left]", "share[right]"]]
    np.testing.assert_allclose(rows[["mean", "sd"]].T, [exact.mean(), exact.std()], atol=0.006)
    with pm.Model() as empty, pytest.warns(hz.ModelWarning, match="has no data"):
        pm.Normal("effect")
        nuts(empty)
    flatter = nuts(fit.model.with_priors({"share": pz.Beta(10, 10)})).summary()
    np.testing.assert_allclose(flatter["mean"], [13 / 40, 25 / 40], atol=0.006)


def test_an_intervention_is_the_model_with_that_parameter_fixed():
    done = nuts(pm.do(melanoma_model("sex + ulcer"), {"ulcer": 0.5}))
    fixed = nuts(melanoma_model("sex + ulcer", priors={"ulcer": 0.5}))
    np.testing.assert_allclose(done.summary()["mean"], fixed.summary()["mean"], atol=0.03)
    assert done.survival(1825).mean().item() == pytest.approx(
        fixed.survival(1825).mean().item(), abs=0.005
    )


def test_an_extended_model_takes_part_in_studies(tmp_path):
    with melanoma_model("ulcer") as model:
        pm.Normal("earlier", model["ulcer"] + pm.Normal("bias", 0, 0.01), 0.2, observed=0.5)
    assert model.priors.index[:2].tolist() == ["bias", "baseline.level"]
    risk = {"ulcer": "ulcer", "five years": lambda fit: fit.survival(1825)}
    result = hz.sensitivity(
        model, {"ignored": {"bias": pz.Normal(0, 10)}}, quantities=risk, executor=1, **QUIET
    )
    alone = nuts(melanoma_model("ulcer")).summary().loc["ulcer", "mean"]
    assert result.table.loc[("ulcer", "ignored"), "mean"] == pytest.approx(alone, abs=0.04)
    assert result.table.loc[("ulcer", "original"), "mean"] < alone - 0.5
    quietly(result.fits["original"].save, tmp_path / "fit.nc")
    with pytest.raises(hz.HazardzooError, match="holds no code"):
        hz.sensitivity(hz.load(tmp_path / "fit.nc"))


def test_a_latent_tensor_is_the_same_as_its_covariate():
    data, priors = DATA.sample(frac=1, random_state=0), {"baseline.level": pz.Normal(0, 2)}
    data.iloc[3, data.columns.get_loc("treat")] = np.nan
    layout, centred = LAYOUT | {"missing": "drop"}, (data["age"] - 60).to_numpy() / 10
    with pm.Model() as model:
        given = priors | {"latent(risk)": pm.Normal("slope") * centred}
        quietly(hz.survival, data, "treat + latent(risk)", **layout, name="a", priors=given)
    priors["z"] = pz.Normal(0, 1)
    plain = nuts(quietly(hz.survival, data.assign(z=centred), "treat + z", **layout, priors=priors))
    fit = nuts(model, draws=500)
    slope, z = fit.summary().loc["slope"], plain.summary().loc["z"]
    np.testing.assert_allclose(slope[["mean", "sd"]], z[["mean", "sd"]], atol=0.1 * z["sd"])
    pair = fit.parts["a"].hazard(1.0, {"treat": [0, 0], "risk": [0.0, 0.7]})
    np.testing.assert_allclose(np.log(pair).diff("subject"), 0.7)
    assert fit.parts["a"].log_likelihood().mean().item() == pytest.approx(
        plain.log_likelihood().mean().item(), abs=0.002
    )


def test_a_fit_is_of_the_model_as_it_then_was():
    plain = laplace(model := melanoma_model("ulcer"))
    with model:
        pm.Normal("earlier", model["ulcer"] + pm.Normal("bias", 0, 0.01), 0.2, observed=0.5)
    extended, stiffer = quietly(laplace, model), {"stiffer": {"baseline.sd": 0.3}}
    table = hz.sensitivity(plain, stiffer, quantities="ulcer", executor=1, **QUIET).table
    assert not table["notable"].any()
    assert len(plain.plot_priors().axes) < len(extended.plot_priors().axes)
    with model:
        pm.Normal("later", model["ulcer"], 0.2, observed=2.0)
    with pytest.raises(hz.HazardzooError, match="Since this fit was made"):
        hz.sensitivity(extended, stiffer)


def test_priors_that_cannot_be_varied_are_named():
    with pm.Model() as model:
        effects = pm.Normal("effects", [0, 0], [0.1, 0.2])
        pm.Normal("y", pm.Normal("level") + effects, observed=[1.0, 2.0])
    result = hz.sensitivity(model, method="laplace", executor=1, **QUIET)
    assert "'effects' cannot be varied" in result.conclusions[0]


def test_an_approximation_is_judged_on_every_entry_of_a_long_vector():
    with pm.Model() as model:
        pm.Poisson("n", pm.Gamma("x", 1, 0.001, shape=60), observed=[1] + [2000] * 59)
    assert "'x[0]'" in quietly(laplace, model).diagnostics().problems[0]
