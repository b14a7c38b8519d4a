"""Empirical Bayes, against mgcv (tests/reference/mgcv.R) and against its own definitions."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hazardzoo as hz
from tests.helpers import SAMPLE, cgd_model, laplace, melanoma_model

MGCV = json.loads((Path(__file__).parents[1] / "reference" / "mgcv.json").read_text())
EVEN = np.linspace(0, 5600, 10).tolist()
FORMULAS = {
    "pspline": f"sex + baseline(knots={EVEN}) + s(thickness, knots=6) + tv(ulcer, knots={EVEN})",
    "cubic": "sex + ulcer + baseline(kind='cubic', knots=[200, 500, 900, 1400, 2000, 2700, "
    "3500, 4500, 5600])"
    " + s(thickness, kind='cubic', knots=[1, 2, 4, 8])",
}


@pytest.mark.parametrize("kind", FORMULAS)
def test_curves_standard_errors_and_degrees_of_freedom_are_mgcvs(kind):
    model = melanoma_model(FORMULAS[kind], grid=np.arange(0, 5601, 200), priors="flat_effects")
    fit, reference = laplace(model, smoothing="reml"), MGCV[kind]
    usual = {"thickness": 2, "ulcer": 0, "sex": 0}
    for version, column in ((fit, "se"), (fit.sandwich(), "sandwich_se")):
        curves = {
            "over_time": version.hazard(MGCV["times"], usual),
            "ulcer": version.hazard_ratio(MGCV["times"], usual | {"ulcer": 1}, usual),
            "sex": version.hazard_ratio(1000, usual | {"sex": 1}, usual),
        }
        for name, draws in curves.items():
            np.testing.assert_allclose(
                np.log(draws).mean(SAMPLE).squeeze(), reference[name]["value"], atol=2e-3
            )
            np.testing.assert_allclose(
                np.log(draws).std(SAMPLE, ddof=1).squeeze(), reference[name][column], rtol=5e-3
            )
    shape = fit.effect("s(thickness)", MGCV["thicknesses"]).mean(SAMPLE)
    np.testing.assert_allclose(
        np.diff(shape), np.diff(reference["over_thickness"]["value"]), atol=2e-3
    )
    # mgcv counts the intercept apart, and a varying coefficient's level within its smooth.
    ours = [fit.edf["baseline"] - 1, fit.edf["s(thickness)"], fit.edf.get("tv(ulcer)", 0) + 1]
    np.testing.assert_allclose(ours[: len(reference["edf"])], reference["edf"], atol=0.01)
    assert fit.edf.sum() == pytest.approx(reference["total_edf"], abs=0.01)


def test_frailty_model_is_mgcvs():
    fit = laplace(
        cgd_model("treat + baseline(kind='constant') + frailty()", priors="flat_effects"),
        smoothing="reml",
    )
    reference, table = MGCV["frailty"], fit.summary()
    found = [
        *table.loc["treat[T.rIFN-g]", ["mode", "sd", "sandwich_sd"]],
        table.loc["frailty(id).sd", "mode"],
        fit.edf["frailty(id)"],
    ]
    np.testing.assert_allclose(
        found, [reference[k] for k in ("treat", "se", "sandwich_se", "sd", "edf")], rtol=1e-3
    )
    np.testing.assert_allclose(
        fit.effect("frailty(id)").mean(SAMPLE)[:10], reference["effects"], atol=1e-3
    )


def test_aic_smoothing_beats_every_fixed_sd():
    model = melanoma_model("ulcer")
    chosen = laplace(model, smoothing="aic")
    on_a_grid = [
        laplace(model.with_priors({"baseline.sd": sd}), draws=2).aic
        for sd in np.geomspace(0.05, 3, 25)
    ]
    assert chosen.diagnostics().ok
    assert min(on_a_grid) - 0.05 < chosen.aic <= min(on_a_grid) + 1e-6


def test_aic_of_a_constant_hazard():
    data = hz.datasets.melanoma()
    fit = laplace(melanoma_model("baseline(kind='constant')", priors="flat_effects"))
    assert fit.aic == pytest.approx(-2 * 57 * (np.log(57 / data.time.sum()) - 1) + 2)


@pytest.mark.parametrize("priors", [None, {"*.precision": "flat"}])
def test_target_degrees_of_freedom(priors):
    targets = {"baseline": 5, "frailty(id)": 20}
    fit = laplace(cgd_model("treat + frailty()", priors=priors), smoothing=targets)
    assert fit.edf[list(targets)].tolist() == pytest.approx(list(targets.values()), abs=2e-3)
    assert fit.diagnostics().ok


def test_other_terms_are_still_estimated_beside_a_target():
    model = melanoma_model("s(thickness)")
    modes = laplace(model, smoothing={"baseline": 3}).summary()["mode"]
    fixed = laplace(model.with_priors({"baseline.sd": modes["baseline.sd"]})).summary()["mode"]
    np.testing.assert_allclose(modes, fixed, rtol=2e-3)


def test_a_variance_at_zero_still_has_a_finite_interval():
    fit = laplace(melanoma_model("tv(sex)"), smoothing="reml")
    row = fit.summary().loc["tv(sex).sd"]
    assert fit.diagnostics().ok
    assert row["mode"] < 0.05
    assert 0.1 < row["upper"] < 10


def test_a_flat_prior_with_no_events_to_hold_it_is_reported():
    data = hz.datasets.melanoma()
    data["lucky"] = ~data.died & (data.index % 5 == 0)
    with pytest.raises(hz.HazardzooError, match="do not determine .*'lucky':"):
        laplace(melanoma_model("lucky", data, priors="flat_effects"))
    assert laplace(melanoma_model("lucky", data)).diagnostics().ok


def test_ten_thousand_frailties_need_no_dense_matrix():
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(10_000), 4), rng.normal(size=40_000)
    time = rng.exponential(np.exp(-0.5 * x - rng.normal(0, 0.6, 10_000)[group]))
    data = pd.DataFrame({"group": group, "x": x, "time": np.minimum(time, 3), "died": time < 3})
    model = melanoma_model("x + frailty(group)", data)
    tracemalloc.start()
    table = laplace(model, draws=100).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2 * 8 / 5
    assert table.loc["x", "mode"] == pytest.approx(0.5, abs=0.025)
    assert table.loc["frailty(group).sd", "mode"] == pytest.approx(0.6, abs=0.04)
