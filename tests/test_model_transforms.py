"""PyMC's model transforms on every family, against the NumPy side's densities and simulations."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model_graph import random_variable_symbol
from pytensor.compile.mode import Mode

import hazardzoo as hz
from tests.helpers import fit_at, laplace, melanoma_model, quietly
from tests.workflow.models import MODELS, francs, veterans

pytestmark = pytest.mark.filterwarnings("ignore::hazardzoo.DataWarning")
# Python's linker, since compiling each transformed model would take minutes.
QUICK = {"mode": Mode("py", None)}
PREDICTIVE = {"compile_kwargs": QUICK, "random_seed": 1}


@pytest.fixture(scope="module", params=[family for family in MODELS if family != "survival"])
def fit(request):
    return quietly(laplace, MODELS[request.param](), draws=4)


def draw_of(fit, number):
    draw = fit.posterior.isel(chain=0, draw=number)
    return {variable.name: draw[variable.name].to_numpy() for variable in fit.model.free_RVs}


def log_densities(model, values):
    plain = remove_value_transforms(model)
    terms = [term.sum() for term in plain.logp(sum=False)]
    function = pytensor.function(plain.value_vars, terms, on_unused_input="ignore", **QUICK)
    found = function(*(values[variable.name] for variable in plain.value_vars))
    return {rv.name: float(term) for rv, term in zip(plain.basic_RVs, found, strict=True)}


def log_likelihood(model, values, observations=None):
    """Return what the kernels give, with no PyMC graph."""
    draws = model.to_dataset(model.prior_points(1, np.random.default_rng(0))[None])
    for name, value in values.items():
        draws[name].values[0, 0] = value
    return (observations or model.observations).total_log_likelihood(model.to_points(draws)[0])[0]


def test_do_sets_parameters_and_observe_also_keeps_their_priors(fit):
    model, outcome = fit.model, fit.model.observed_RVs[0].name
    # A scalar, and the last variable: a curve or a field, if the family has any.
    given = {rv.name: draw_of(fit, 1)[rv.name] for rv in (model.free_RVs[0], model.free_RVs[-1])}
    values = draw_of(fit, 0) | given
    done, seen = pm.do(model, given), pm.observe(model.copy(), given)
    assert not set(given) & {rv.name for rv in [*done.free_RVs, *seen.free_RVs]}
    terms = log_densities(model, values)
    assert terms[outcome] == pytest.approx(log_likelihood(model, values))
    assert log_densities(seen, values) == pytest.approx(terms)
    assert log_densities(done, values) == pytest.approx({n: terms[n] for n in terms.keys() - given})


def test_observe_takes_other_outcomes(fit):
    model, values, [outcome] = fit.model, draw_of(fit, 0), fit.model.observed_RVs
    own = model.observations
    simulated = own.simulate(fit.points[0, 0], np.random.default_rng(0))
    flat = np.concatenate(simulated) if isinstance(simulated, list) else simulated
    seen = pm.observe(model, {outcome: flat.astype(outcome.dtype)})
    others = type(own)(own.with_outcomes(simulated), model.prior_table)
    expected = log_likelihood(model, values, others)
    assert log_densities(seen, values)[outcome.name] == pytest.approx(expected)


def test_predictive_draws_follow_an_intervention(fit):
    model, [outcome], count = fit.model, fit.model.observed_RVs, 40
    rng, values = np.random.default_rng(0), draw_of(fit, 0)
    # The trace holds every value but the first, which it has wrong.
    name = model.free_RVs[0].name
    trace = fit_at(model, np.tile(fit.points[0, 0], (count, 1))).idata
    trace["posterior"][name] = 3 * trace["posterior"][name]
    done = pm.do(model, {name: values[name]})
    drawn = [
        pm.sample_posterior_predictive(trace, done, progressbar=False, **PREDICTIVE),
        pm.sample_prior_predictive(count, pm.do(model, values), **PREDICTIVE),
    ]
    simulated = (model.observations.simulate(fit.points[0, 0], rng) for _ in range(count))
    expected = np.array([np.mean(outcomes) for outcomes in simulated])
    for idata, group in zip(drawn, ("posterior_predictive", "prior_predictive"), strict=True):
        found = idata[group][outcome.name].to_numpy().reshape(count, -1).mean(axis=1)
        assert abs(found.mean() - expected.mean()) < 4 * expected.std() * np.sqrt(2 / count)
        assert 0.5 < found.std() / expected.std() < 2


def test_a_diagram_names_each_distribution(fit):
    assert not any("Custom" in random_variable_symbol(rv) for rv in fit.model.basic_RVs if rv.ndim)


def test_other_days_do_not_take_the_sandwich_adjustment_of_the_real_ones():
    plain, adjusted = (francs(components=1, sandwich=flag) for flag in (False, True))
    values = draw_of(plain.sample_prior(1, random_seed=1), 0)
    others = {"realised_variance": 2 * plain.observations.records().to_numpy().ravel()}
    with pytest.warns(hz.DataWarning, match="these others have none"):
        found = log_densities(pm.observe(adjusted, others), values)
    assert found == pytest.approx(log_densities(pm.observe(plain, others), values))


@pytest.mark.parametrize(
    ("build", "outcome", "message"),
    [
        (melanoma_model, [-1, 1], "not before its row's start"),
        (melanoma_model, [np.nan, 1], "must be finite"),
        (melanoma_model, [10, 0], "a state that its row can enter"),
        (veterans, [1.5, 1], "whole numbers"),
        (veterans, [1, 2], "outside"),
    ],
)
def test_impossible_outcomes_are_refused(build, outcome, message):
    model = build()
    outcomes = model.rvs_to_values[model["events"]].data.copy()
    outcomes[0] = outcome
    with pytest.raises(hz.DataError, match=message):
        pm.observe(model, {"events": outcomes}).logp()
