"""What makes maps quick to sample: a sparse basis, independent coordinates and vector loops."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats
from scipy.sparse.csgraph import connected_components

import hazardzoo as hz
from hazardzoo.additive.blocks.sparse_algebra import elimination_order, zero_sum_basis
from hazardzoo.additive.laplace.factorisation import SparseFactor
from hazardzoo.engines.nuts import _start
from hazardzoo.ops.counts import DISTRIBUTIONS, count_likelihood, pack_counts


def path(size):
    return sparse.csr_array(sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1))


@pytest.mark.parametrize("seed", range(10))
def test_the_basis_spans_the_zero_sums_of_any_graph(seed):
    upper = np.triu(np.random.default_rng(seed).random((40, 40)) < 0.02 + 0.01 * seed, 1)
    adjacency = sparse.csr_array((upper | upper.T).astype(float))
    component = connected_components(adjacency)[1]
    sums = component == np.flatnonzero(np.bincount(component) > 1)[:, None]
    basis, allowed = zero_sum_basis(adjacency).toarray(), linalg.null_space(sums.astype(float))
    assert basis.shape == allowed.shape
    np.testing.assert_allclose(basis @ np.linalg.pinv(basis), allowed @ allowed.T, atol=1e-10)


def test_the_basis_of_a_long_chain_loses_no_link():
    assert zero_sum_basis(path(20_000)).shape == (20_000, 19_999)


def test_the_sum_to_zero_less_than_doubles_a_lattices_factor():
    def entries(matrix):
        order, matrix = elimination_order(matrix), sparse.csr_array(matrix)
        return SparseFactor(matrix[order][:, order]).lower.nnz

    adjacency = sparse.csr_array(sparse.kronsum(path(40), path(40)))
    precision = sparse.diags_array(adjacency.sum(axis=1) + 0.1) - adjacency
    basis = zero_sum_basis(adjacency)
    assert entries(basis.T @ precision @ basis) < 2 * entries(precision)


def test_hyperparameters_are_nearly_uncorrelated_with_all_other_coordinates():
    counties, graph = hz.datasets.nc_sids()
    model = hz.disease_map(
        counties, "car(fips)", observed="deaths74", population="births74", graph=graph
    )
    target = model.target(False)
    half = np.random.default_rng(1).standard_normal((100, len(target.centre)))
    half[:, :2] = 0
    points = np.vstack([half, -half])
    for j, step in enumerate(np.eye(2, len(target.centre))):
        # The mean of a row of the Hessian, which for independent coordinates has one entry.
        row = (target.evaluate(points + step)[1] - target.evaluate(points - step)[1]).mean(0) / 2
        assert np.linalg.norm(np.delete(row, j)) < 0.2 * -row[j]


def test_a_large_model_starts_with_no_coordinate_at_its_centre():
    centre = np.arange(2000.0)
    one, other = (_start(centre, seed) - centre for seed in (1, 2))
    assert set(one) == {-1, 1}
    assert abs(one @ other) < 200


def counts(family, eta):
    outcome = np.arange(len(eta)) % 5.0
    packed = pack_counts(family, outcome, outcome, np.full(len(eta), 9.0))
    return outcome, count_likelihood(eta, np.array([0.5]), *packed)


def test_poisson_terms_over_a_wide_range():
    eta = np.linspace(-300, 300, 101)
    outcome, (_, gradient, _, _, by_row) = counts("poisson", eta)
    np.testing.assert_allclose(by_row, stats.poisson.logpmf(outcome, np.exp(eta)), rtol=1e-13)
    np.testing.assert_allclose(gradient, outcome - np.exp(eta), rtol=1e-13)


@pytest.mark.parametrize("family", DISTRIBUTIONS)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_predictor_that_is_not_finite_spoils_its_own_row_and_the_total(family, bad):
    spoilt = np.arange(67) == 11
    total, *_, by_row = counts(family, np.where(spoilt, bad, 0.3))[1]
    assert not total[0] > -np.inf
    np.testing.assert_array_equal(np.isfinite(by_row), ~spoilt)
