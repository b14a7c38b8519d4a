"""The manual's family, in one folder and one line, gets every method and workflow."""

import ast
import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from lifelines import WeibullAFTFitter

import hazardzoo as hz
from hazardzoo import families
from hazardzoo.cli.main import main
from tests.helpers import assert_converged, laplace, nuts, quietly

PAGE = (Path(__file__).parents[1] / "docs" / "adding-a-family.md").read_text()
HERE = {"executor": 1, "random_seed": 1, "progressbar": False}
VETERANS = hz.datasets.veteran()


@pytest.fixture(scope="module")
def weibull(tmp_path_factory):
    folder = tmp_path_factory.mktemp("families") / "weibull"
    folder.mkdir()
    (folder / "__init__.py").touch()
    for name, text in re.findall(r"^`([\w.]+)`:\n\n```\w+\n(.*?)```", PAGE, re.S | re.M):
        (folder / name).write_text(text)
    [line] = re.findall(r"```text\n(.*)\n```", PAGE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(families, "__path__", [*families.__path__, str(folder.parent)])
        patch.setitem(families.FAMILIES, *ast.literal_eval(f"{{{line}}}").popitem())
        factory = importlib.import_module("hazardzoo.families.weibull.family").weibull
        yield lambda formula, **more: factory(
            VETERANS, formula, time="time", event="status", **more
        )
    for name in [name for name in sys.modules if ".weibull" in name]:
        del sys.modules[name]


@pytest.fixture(scope="module")
def peer():
    return WeibullAFTFitter().fit(VETERANS[["time", "status", "karno", "age"]], "time", "status")


def test_laplace_with_flat_priors_is_maximum_likelihood(weibull, peer):
    sd = float(np.exp(-peer.params_["rho_"].item()))
    fit = laplace(
        weibull(
            "karno + age",
            priors={"karno": "flat", "age": "flat", "Intercept": "flat", "error.sd": sd},
        )
    )
    theirs, ours = peer.summary.loc["lambda_"], fit.summary().loc[["karno", "age"]]
    np.testing.assert_allclose(ours["mode"], theirs.loc[ours.index, "coef"], atol=1e-5)
    # Ours holds the sd fixed, so it is compared with the peer's covariance given the shape.
    given = np.linalg.inv(np.linalg.inv(peer.variance_matrix_)[:3, :3])
    errors = pd.Series(np.sqrt(given.diagonal()), theirs.index)
    np.testing.assert_allclose(ours["sd"], errors[ours.index], rtol=1e-3)
    assert fit.info["log_likelihood"] == pytest.approx(peer.log_likelihood_)


@pytest.mark.parametrize("method", ["nuts", "advi", "fullrank_advi", "laplace"])
def test_every_method_agrees_with_the_peer(weibull, peer, method):
    fit = hz.fit(weibull("karno + age"), method, random_seed=1, progressbar=False)
    ours = fit.summary().loc[["karno", "age"]]
    theirs = peer.summary.loc["lambda_"].loc[ours.index]
    assert fit.diagnostics().ok
    assert (abs(ours["mean"] - theirs["coef"]) < 0.15 * ours["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["se(coef)"], rtol=0.1)


def test_smooths_and_frailties_saving_and_the_workflows(weibull, tmp_path):
    fit = quietly(nuts, weibull("karno + s(age) + frailty(celltype)"))
    assert_converged(fit)
    mixed, exact = quietly(laplace, fit.model, integrate=True).summary(), fit.summary()
    np.testing.assert_allclose((mixed["mean"] - exact["mean"]) / exact["sd"], 0, atol=0.15)
    fit.save(tmp_path / "fit.nc")
    assert hz.load(tmp_path / "fit.nc").typical_time().equals(fit.typical_time())

    plain, empty = laplace(weibull("karno")), laplace(weibull("1"))
    tables = [hz.compare({"karno": plain, "none": empty}, folds=k, **HERE) for k in (None, 5)]
    assert [table.index[0] for table in tables] == ["karno"] * 2
    # AIC is the large-sample form of leaving one out; it leaves out the sd's one parameter.
    assert tables[0]["elpd"].iloc[0] == pytest.approx(-plain.aic / 2 - 1, abs=2)
    sceptical = hz.sensitivity(plain, grid={"karno": [pz.Normal(0, 0.005)]}, **HERE)
    assert "karno" in sceptical.sensitive
    known = plain.model.with_priors({"error.sd": 1, "karno": pz.Normal(0, 0.02)})
    assert hz.calibrate(known, 50, method="laplace", **HERE).ok


def test_the_pymc_model_has_the_same_likelihood(weibull):
    model = weibull("karno")
    values = {"Intercept": 4.8, "karno": 0.03, "error.sd": 0.9}
    fixed = model.with_priors(values)
    [total] = model.observations.total_log_likelihood(np.array([[*values.values()]]))
    assert fixed.observedlogp.eval(mode="FAST_COMPILE") == pytest.approx(total)


def test_the_command_line_and_the_report(weibull, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in (
        "init weibull",
        "fit weibull.toml --method laplace --report page.html",
        "spec weibull.nc -o again.toml",
        "predict weibull.nc -o times.csv",
    ):
        assert main(command.split()) == 0, capsys.readouterr().err
    page = Path("page.html").read_text()
    assert all(text in page for text in ("Weibull model", "Time ratios", "Simulated data"))
    expected = hz.load("weibull.nc").typical_time().mean(["chain", "draw"])
    np.testing.assert_allclose(pd.read_csv("times.csv")["mean"], expected)


@pytest.fixture
def family(weibull):
    return sys.modules["hazardzoo.families.weibull.family"]


@pytest.mark.parametrize("method", ["laplace", "nuts"])
@pytest.mark.parametrize("form", ["pointwise", "register"])
def test_forms_of_the_likelihood_that_differ_are_refused(
    weibull, family, monkeypatch, form, method
):
    right = getattr(family.WeibullObservations, form)
    monkeypatch.setattr(family.WeibullObservations, form, lambda o, point: right(o, 1.1 * point))
    with pytest.raises(hz.HazardzooError, match=f"{form} are different likelihoods"):
        hz.fit(weibull("karno"), method)


def test_a_likelihood_that_is_not_finite_is_refused(weibull, family, monkeypatch):
    negative = property(lambda own: [-own.time, own.event])
    monkeypatch.setattr(family.WeibullLikelihood, "outcomes", negative)
    model = weibull("1")
    with pytest.raises(hz.HazardzooError, match="not finite at the start"):
        laplace(model)


def test_a_missing_method_or_line_is_named(weibull, family, monkeypatch):
    fit = laplace(weibull("1"))
    monkeypatch.delitem(families.FAMILIES, "weibull")
    with pytest.raises(hz.HazardzooError, match="no line for 'weibull'"):
        hz.report(fit, "never.html")
    monkeypatch.setattr(family.WeibullModel, "observations_class", family.RowObservations)
    with pytest.raises(TypeError, match=r"'likelihood_of', 'pointwise'.*'simulate'"):
        weibull("1")


def test_other_modes_are_mentioned_unless_the_family_rules_them_out(weibull, family, monkeypatch):
    assert "several modes" not in str(laplace(weibull("1")).diagnostics())
    monkeypatch.setattr(family.WeibullLikelihood, "has_one_mode", False)
    assert "several modes" in " ".join(laplace(weibull("1")).diagnostics().notes)
