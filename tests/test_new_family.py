"""The family in the manual gets every workflow, and the conjugate answers."""

import re
from pathlib import Path

import numpy as np
import preliz as pz
import pytest
from scipy import stats

import hazardzoo as hz
from hazardzoo import loading
from tests.helpers import nuts

HERE = {"executor": 1, "random_seed": 1, "progressbar": False}


def test_the_manuals_family(monkeypatch, tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "adding-a-family.md").read_text()
    family = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], family)
    entry = (family["wait_structure"], family["WaitModel"])
    monkeypatch.setitem(loading._FACTORIES, "waiting_times", entry)
    times = np.random.default_rng(0).exponential(2, 30)
    fit = nuts(family["waiting_times"](times, priors={"rate": pz.Gamma(2, 3)}))
    assert fit.summary().loc["rate", "mean"] == pytest.approx(32 / (3 + times.sum()), rel=0.02)
    fit.save(tmp_path / "fit.nc")
    assert hz.load(tmp_path / "fit.nc").summary().equals(fit.summary())

    left_out = stats.lomax.logpdf(times, 31, scale=3 + times.sum() - times).sum()
    for folds in (None, 30):
        table = hz.compare([fit], folds=folds, method="laplace", **HERE)
        assert table["elpd"].item() == pytest.approx(left_out, abs=0.3)
    assert hz.sensitivity(fit, grid={"rate": [pz.Gamma(50, 10)]}, **HERE).sensitive == ["rate"]
    assert hz.calibrate(fit.model, 50, method="laplace", **HERE).ok
    assert fit.plot_predictive(5).axes
