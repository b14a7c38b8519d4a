"""Checks that any additive model must pass."""

from dataclasses import replace

import numpy as np
import pytest
from pymc.model.transform.conditioning import remove_value_transforms

from hazardzoo.additive.laplace.marginal import degrees_of_freedom
from hazardzoo.families.multistate.likelihood import HazardLikelihood
from hazardzoo.families.spatial.likelihood import CountLikelihood
from tests.helpers import finite_differences


def assert_routes_agree(model):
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
        return (
            target.evaluate(x[None])[0][0]
            - log_density(point)
            - np.log(np.linalg.svd(jacobian, compute_uv=False)).sum()
        )

    positions = np.random.default_rng(0).normal(size=(4, size))
    assert np.ptp([gap(x) for x in positions]) < 1e-5
    expected = finite_differences(lambda x: target.evaluate(x[None])[0][0], positions[0])
    np.testing.assert_allclose(target.evaluate(positions[:1])[1][0], expected, rtol=1e-5, atol=1e-5)


def dense(arrow):
    return np.block([[arrow.dense, arrow.border.T], [arrow.border, arrow.grouped.toarray()]])


def assert_information_is_minus_the_hessian(model):
    likelihood, start = model.structure.likelihood, model.structure.predictor.parameters.start()
    point = start * np.random.default_rng(0).uniform(
        0.9, 1.1, len(start)
    ) + 0.2 * np.random.default_rng(0).normal(size=len(start)) * (start == 0)
    hessian = finite_differences(lambda p: likelihood.value_and_gradient(p)[1], point)
    size = model.structure.predictor.parameters.size
    np.testing.assert_allclose(
        dense(likelihood.information(point)), -hessian[:size, :size], atol=1e-6
    )
    if isinstance(likelihood, CountLikelihood):
        # NumPy's is the expectation, were no count suppressed. The curvature is linear in a count.
        is_binomial = likelihood.family == "binomial"
        counts = likelihood.lower if is_binomial else np.exp(likelihood.predictor(start))
        likelihood = replace(likelihood, lower=counts, upper=counts)
    rough, exact = likelihood.rough_information(start), likelihood.information(start)
    if isinstance(likelihood, HazardLikelihood | CountLikelihood):
        np.testing.assert_allclose(dense(rough), dense(exact), atol=1e-9)
    else:
        # In discrete time it is also an expectation, and takes each cause alone.
        np.testing.assert_allclose(rough.diagonal(), exact.diagonal(), rtol=0.5, atol=1e-9)


def assert_mode_is_right(model):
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
