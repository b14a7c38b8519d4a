"""The engine for models with a few scalar parameters, on a normal sample."""

import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
from scipy import stats

import hazardzoo as hz
from hazardzoo.core.observations import Observations
from hazardzoo.core.parametric import ParametricModel
from hazardzoo.core.specification import Choices, Specification
from hazardzoo.priors import Prior, PriorTable
from hazardzoo.priors.table import NamedPrior
from studies.models import francs
from tests.helpers import assert_converged, laplace, nuts, quietly

SAMPLE = np.random.default_rng(0).normal(5e4, 300, 20)


class Structure:
    specification, notes, data = (
        Specification("normal", {}, pd.DataFrame(), Choices()),
        (),
        (SAMPLE,),
    )

    @staticmethod
    def graph(values, sample):
        return pm.logp(pm.Normal.dist(values[0], values[1]), sample).sum()

    def starts(self):
        return [np.array([4e4, 10.0])]


class Sample(Observations):
    records = pointwise = without = simulate = with_outcomes = summaries = None

    def register(self, values):
        pm.Normal("sample", values[0], values[1], observed=SAMPLE)


class NormalModel(ParametricModel):
    result_class, observations_class = hz.Fit, Sample

    def derived(self, values):
        return {"ratio": values[..., 0] / values[..., 1]}


@pytest.fixture(scope="module")
def model():
    entries = [
        NamedPrior("mean", "real", Prior.normal(0, 1e6), "mean"),
        NamedPrior("noise.sd", "positive", Prior.exponential(1e3), "noise.sd"),
    ]
    return NormalModel(Structure(), PriorTable(entries))


def test_maximum_likelihood(model):
    fit = laplace(model, use_priors=False)
    table = fit.summary()
    assert fit.diagnostics().ok
    np.testing.assert_allclose(
        table.loc[["mean", "noise.sd"], "mode"], [SAMPLE.mean(), SAMPLE.std()], rtol=1e-3
    )
    assert table.loc["mean", "sd"] == pytest.approx(SAMPLE.std() / 20**0.5, rel=1e-3)
    assert table.loc["ratio", "mode"] == pytest.approx(SAMPLE.mean() / SAMPLE.std(), rel=1e-3)
    assert fit.aic == pytest.approx(
        4 - 2 * stats.norm(SAMPLE.mean(), SAMPLE.std()).logpdf(SAMPLE).sum()
    )


def test_laplace_says_when_the_posterior_is_skewed(model):
    # The log of a gamma variable of shape k has its mean 1 / (2 sqrt(k)) sd below its mode.
    fit = laplace(model.with_priors({"mean": 5e4, "noise.precision": pz.Gamma(2, 1e5)}))
    assert fit.info["skew"] == pytest.approx(0.5 / np.sqrt(12), rel=0.01)
    assert not fit.diagnostics().notes
    bent = quietly(laplace, quietly(francs))
    assert any("skewed" in note for note in bent.diagnostics().notes)


def test_conjugate_posterior_of_a_precision(model):
    fit = nuts(model.with_priors({"mean": 5e4, "noise.precision": pz.Gamma(2, 1e5)}))
    exact = stats.gamma(12, scale=1 / (1e5 + ((SAMPLE - 5e4) ** 2).sum() / 2))
    draws = fit.idata["posterior"]["noise.precision"]
    assert_converged(fit)
    assert (float(draws.mean()), float(draws.std())) == pytest.approx(
        (exact.mean(), exact.std()), abs=0.1 * exact.std()
    )
