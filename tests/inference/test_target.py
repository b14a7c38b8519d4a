"""The fast route's density is the PyMC model's, and the Laplace engine's derivatives are right."""

import numpy as np
import preliz as pz
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms

import hazardzoo as hz
from hazardzoo.inference.arrow import ArrowFactor
from hazardzoo.inference.marginal import Marginal, degrees_of_freedom
from hazardzoo.progress import progress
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
    "by PyMC": ({"*": "x"}, {"*: x": pz.Logistic(0, 1), "*baseline.precision": pz.Weibull(2, 1)}),
}


@pytest.fixture(scope="module", params=CASES)
def model(request):
    formula, priors = CASES[request.param]
    formula = {"*": f"baseline(knots=2) + {formula['*']}"}
    return hz.multistate(
        illness_death(np.random.default_rng(3), 12), formula, grid=8, priors=priors
    )


def test_transported_density_is_pymcs_times_the_jacobian(model):
    """Each side is computed by its own code: kernels on one, PyMC's distributions on the other."""
    target, plain = model.target(False), remove_value_transforms(model)
    names = [variable.name for variable in plain.value_vars]
    log_density = plain.compile_logp(mode="FAST_COMPILE")
    size = len(target.centre)

    def gap(x):
        moved = x + 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        draws = target.to_dataset(moved[None]).isel(chain=0)
        flat = np.hstack([draws[name].to_numpy().reshape(len(moved), -1) for name in names])
        jacobian = (flat[1 : size + 1] - flat[size + 1 :]) / 2e-5
        point = {name: draws[name].to_numpy()[0] for name in names}
        return target.evaluate(x[None])[0][0] - log_density(point) - np.linalg.slogdet(jacobian)[1]

    positions = np.random.default_rng(0).normal(size=(4, size))
    assert np.ptp([gap(x) for x in positions]) < 1e-5
    expected = finite_differences(lambda x: target.evaluate(x[None])[0][0], positions[0])
    np.testing.assert_allclose(target.evaluate(positions[:1])[1][0], expected, rtol=1e-5, atol=1e-5)


def dense(arrow):
    return np.block([[arrow.dense, arrow.border.T], [arrow.border, arrow.grouped.toarray()]])


def test_information_is_minus_the_hessian(model):
    likelihood, start = model.structure.likelihood, model.structure.predictor.parameters.start()
    point = start + 0.2 * np.random.default_rng(0).normal(size=len(start))
    hessian = finite_differences(lambda p: likelihood.value_and_gradient(p)[1], point)
    size = model.structure.predictor.parameters.size
    np.testing.assert_allclose(
        dense(likelihood.information(point)), -hessian[:size, :size], atol=1e-6
    )


def test_mode_factor_and_degrees_of_freedom_against_dense_algebra(model):
    latent = model.latent()
    state, free = latent.start()
    mode = latent.mode(latent.hyper(free + 0.3), state)
    assert mode.converged
    np.testing.assert_allclose(
        finite_differences(lambda s: latent.log_joint(s, mode.hyper)[0], mode.state), 0, atol=1e-6
    )
    hessian = -finite_differences(lambda s: latent.log_joint(s, mode.hyper)[1], mode.state)
    assert mode.factor.log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1], abs=1e-5)
    np.testing.assert_allclose(mode.factor.solve(hessian[:, -1]), np.eye(len(state))[-1], atol=1e-5)
    trace = np.trace(
        np.linalg.solve(hessian, dense(latent.likelihood_information(mode.state, mode.hyper)))
    )
    assert sum(degrees_of_freedom(latent, mode).values()) == pytest.approx(trace, abs=1e-4)


def test_marginal_gradient_follows_the_moving_mode(model):
    marginal = Marginal(model.latent(), True, progress("", show=False))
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
    factor = ArrowFactor(information._replace(dense=1e3 * np.eye(latent.n_dense), grouped=grouped))
    root = factor.groups.correlate(np.eye(grouped.shape[0]))
    np.testing.assert_allclose(root @ root.T @ grouped.toarray(), np.eye(len(root)), atol=1e-9)


def test_an_extended_model_is_recognised():
    model = hz.multistate(
        illness_death(np.random.default_rng(3), 12), {"*": "x"}, priors={"*: x": 1.0}
    )
    assert not model.is_extended
    pm.set_data({"*: x": 2.0}, model=model)
    assert model.is_extended
