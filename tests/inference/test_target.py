"""The fast route's density is the PyMC model's, and the Laplace engine's derivatives are right."""

import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
from scipy import sparse
from tqdm import tqdm

import hazardzoo as hz
from hazardzoo.additive.geometry import precondition
from hazardzoo.additive.laplace.factorisation import BorderedFactor
from hazardzoo.additive.laplace.marginal import Marginal
from tests.additive_checks import (
    assert_information_is_minus_the_hessian,
    assert_mode_is_right,
    assert_routes_agree,
)
from tests.helpers import finite_differences, illness_death

CASES = {
    "smooths": ({"*": "tv(z, knots=2) + s(z, by=group, knots=1)"}, {}),
    "two clocks": ({"*": "s(time_in_state, by=x, knots=2) + strata(x) + frailty(group)"}, {}),
    "gamma": ({"*": "frailty(id, dist='gamma', by=x)"}, {"*[0].precision": pz.Gamma(2, 1)}),
    "correlated": ({"*": "frailty(id, correlated=True)"}, {"*[well -> ill].sd": 0.7}),
    "slopes": (
        {"*": "frailty(group/id, slope=[x, z])"},
        {"*: x": pz.HalfNormal(1), "*: z": pz.Uniform(-1, 1)},
    ),
    "drift": (
        {"*": "x + z + frailty(group, kind='rw2', knots=2)"},
        {"*: x": 0.3, "*: z": pz.StudentT(3, 0, 1), "*baseline.variance": pz.InverseGamma(1, 1)},
    ),
    "by PyMC": (
        {"*": "x"},
        {
            "*: x": pz.AsymmetricLaplace(1.5, 3, 2),
            "*baseline.precision": pz.Mixture([pz.Weibull(2, 1), pz.LogLogistic(2, 3)], [1, 2]),
        },
    ),
}


@pytest.fixture(scope="module", params=CASES)
def model(request):
    formula, priors = CASES[request.param]
    formula = {"*": f"baseline(knots=2) + {formula['*']}"}
    return hz.multistate(
        illness_death(np.random.default_rng(3), 12), formula, grid=8, priors=priors
    )


def test_transported_density_is_pymcs_times_the_jacobian(model):
    assert_routes_agree(model)


def test_dropping_a_large_maps_weak_links_keeps_the_density(monkeypatch):
    path = sparse.eye_array(6, k=1) + sparse.eye_array(6, k=-1)
    graph = hz.Graph.from_matrix(sparse.csr_array(sparse.kronsum(path, path)), range(36))
    events = np.random.default_rng(0).poisson(np.linspace(50, 500, 36))
    cells = pd.DataFrame({"id": graph.labels, "events": events, "expected": 200.0})
    model = hz.disease_map(cells, "car(id)", observed="events", expected="expected", graph=graph)
    whole = precondition.plan_transport(model.latent(), False)
    monkeypatch.setattr(precondition, "_MANY_LINKS", 0)
    assert precondition.plan_transport(model.latent(), False).links.nnz < whole.links.nnz
    assert_routes_agree(model)


def test_information_is_minus_the_hessian(model):
    assert_information_is_minus_the_hessian(model)


def test_mode_factor_and_degrees_of_freedom(model):
    assert_mode_is_right(model)


def test_marginal_gradient_follows_the_moving_mode(model):
    marginal = Marginal(model.latent(), True, tqdm(disable=True))
    free = marginal.free + 0.2
    expected = finite_differences(marginal.value, free, 1e-4)
    np.testing.assert_allclose(marginal.gradient(free, np.arange(len(free))), expected, atol=2e-3)


def test_group_draws_have_the_inverse_precision():
    model = hz.multistate(
        illness_death(np.random.default_rng(3), 12), {"*": "frailty(group/id, slope=z)"}
    )
    latent = model.latent()
    state, free = latent.start()
    information = latent.information(state, latent.hyper(free))
    grouped = (
        information.grouped + latent.penalty_matrix(state, latent.hyper(free), latent.blocks)[1]
    )
    factor = BorderedFactor(
        information._replace(dense=1e3 * np.eye(latent.n_dense), grouped=grouped)
    )
    root = factor.groups.correlate(np.eye(grouped.shape[0]))
    np.testing.assert_allclose(root @ root.T @ grouped.toarray(), np.eye(len(root)), atol=1e-9)


def test_an_extended_model_is_recognised():
    model = hz.multistate(
        illness_death(np.random.default_rng(3), 12), {"*": "x"}, priors={"*: x": 1.0}
    )
    assert not model.is_extended
    pm.set_data({"*: x": 2.0}, model=model)
    assert model.is_extended
