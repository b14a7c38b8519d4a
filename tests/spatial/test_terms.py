"""Spatial priors, against dense covariance matrices."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats
from scipy.interpolate import RBFInterpolator
from sklearn.gaussian_process.kernels import Matern

import hazardzoo as hz
from hazardzoo.additive.blocks.sparse_algebra import intrinsic_scales, spectrum
from tests.additive_checks import (
    assert_information_is_minus_the_hessian,
    assert_mode_is_right,
    assert_routes_agree,
)
from tests.helpers import SAMPLE, illness_death, laplace, quietly

# A ring with a chord, a separate line, and an island.
GRAPH = hz.Graph.from_edges(
    [*zip("abcde", "bcdea", strict=True), ("a", "c"), ("f", "g"), ("g", "h")], "abcidefgh"
)
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "region": list("hgfedcia"),
        "y": RNG.poisson(6, 8),
        "e": 5.0,
        "n": 20,
        "u": RNG.random(8),
        "v": RNG.random(8),
    }
)


def build(formula, data=DATA, **options):
    size = {"population": "n"} if options.get("family") == "binomial" else {"expected": "e"}
    return quietly(hz.disease_map, data, formula, observed="y", graph=GRAPH, **size, **options)


def covariance(kind, sd, rho):
    """Build each model from its definition, with dense algebra."""
    adjacency = GRAPH.adjacency.toarray()
    structure = np.diag(adjacency.sum(axis=1)) - adjacency
    for members in (GRAPH.components == c for c in range(3)):
        block = np.ix_(members, members)
        structure[block] = (
            structure[block] * stats.gmean(np.linalg.pinv(structure[block]).diagonal())
            if members.sum() > 1
            else 1
        )
    intrinsic, identity = np.linalg.pinv(structure), np.eye(9)
    return {
        "icar": sd**2 * intrinsic,
        "bym": sd**2 * intrinsic + rho**2 * identity,
        "bym2": sd**2 * (rho * intrinsic + (1 - rho) * identity),
        "leroux": sd**2 * np.linalg.inv(rho * structure + (1 - rho) * identity),
        "proper": sd**2
        * np.linalg.inv(rho * structure + (1 - rho) * np.diag(structure.diagonal())),
    }[kind]


@pytest.mark.parametrize("kind", ["icar", "bym", "bym2", "leroux", "proper"])
def test_prior_draws_have_the_covariance_and_the_density_is_normalised(kind):
    second = {"icar": {}, "bym": {"*.unstructured.sd": 0.6}}.get(kind, {"*.rho": 0.6})
    model = build(
        f"car(region, kind='{kind}')", priors={"car(region).sd": 1.5, "Intercept": 0.0} | second
    )
    draws = pm.draw(model.free_RVs, 1500, random_seed=1, mode="FAST_COMPILE")
    expected = covariance(kind, 1.5, 0.6)
    scale = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(
        np.cov(sum(draws).T) / scale / scale[:, None], expected / scale / scale[:, None], atol=0.13
    )
    own = {"bym": covariance("icar", 1.5, 0.6), "bym2": 0.6 * covariance("icar", 1.5, 0.6)}.get(
        kind, expected
    )
    density = stats.multivariate_normal(cov=own, allow_singular=True).logpdf(draws[0][0])
    assert pm.logp(model.free_RVs[0], draws[0][0]).eval(mode="FAST_COMPILE") == pytest.approx(
        density
    )


RANGES = DATA.assign(y=["<5", "2-9", *DATA.y[2:-1], None])
CASES = {
    "bym2": lambda: build("u + car(region)"),
    "bym, negative binomial": lambda: build(
        "car(region, kind='bym', scaled=False)", RANGES, family="negative_binomial"
    ),
    "leroux, binomial": lambda: build("car(region, kind='leroux')", RANGES, family="binomial"),
    "proper, surface": lambda: build("car(region, kind='proper') + surface(u, v, knots=5)", RANGES),
    "gp": lambda: build("gp(u, v, kind='matern32') + frailty()"),
    "estimates": lambda: hz.area_regression(
        DATA, "car(region, kind='icar')", estimate="u", variance="v", graph=GRAPH
    ),
    "multistate": lambda: hz.multistate(
        illness_death(np.random.default_rng(3), 12),
        {"*": "baseline(knots=1) + car(group)"},
        graph=GRAPH,
        grid=5,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_densities_and_derivatives(case):
    model = CASES[case]()
    assert_routes_agree(model)
    assert_information_is_minus_the_hessian(model)
    assert_mode_is_right(model)


@pytest.mark.parametrize("kind", ["exponential", "matern32", "matern52"])
def test_gp_with_known_variances_is_kriging(kind):
    priors = {"Intercept": 0.0, "gp(u, v).sd": 0.7, "gp(u, v).range": 0.4}
    fit = laplace(
        hz.area_regression(
            DATA.assign(s=0.2),
            f"gp(u, v, kind='{kind}')",
            estimate="y",
            variance="s",
            priors=priors,
        )
    )
    prior = 0.49 * Matern(nu={"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}[kind])(
        DATA[["u", "v"]] / 0.4
    )
    np.testing.assert_allclose(
        np.log(fit.smr()).mean(SAMPLE),
        prior @ np.linalg.solve(prior + 0.2 * np.eye(8), DATA.y),
        rtol=1e-6,
    )


def test_surface_with_every_knot_is_the_thin_plate_interpolant():
    model = hz.area_regression(
        DATA.assign(s=1e-8),
        "surface(u, v)",
        estimate="y",
        variance="s",
        priors={"<effects>": "flat", "*.sd": 10.0},
    )
    places = pd.DataFrame({"u": [0.3, 0.5], "v": [0.4, 0.5]})
    found = np.log(quietly(laplace(model).smr, places)).mean(SAMPLE)
    np.testing.assert_allclose(
        found,
        RBFInterpolator(DATA[["u", "v"]], DATA.y, kernel="thin_plate_spline")(places),
        rtol=1e-5,
    )


def lattice(rows, columns):
    index = np.arange(rows * columns).reshape(rows, columns)
    ends = [np.append(index[:-1], index[:, :-1]), np.append(index[1:], index[:, 1:])]
    return hz.Graph.from_edges(pd.DataFrame(dict(zip(("from", "to"), ends, strict=True))))


def test_sparse_scales_and_determinants_against_a_lattices_eigenvalues():
    graph = lattice(30, 40)
    laplacian = sparse.csr_array(sparse.diags_array(graph.adjacency.sum(axis=1)) - graph.adjacency)
    values = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (30, 40))).ravel()
    variances, log_determinant = intrinsic_scales(laplacian, graph.components)
    assert log_determinant == pytest.approx(np.log(values[1:]).sum())
    assert variances[0] == pytest.approx(
        stats.gmean(np.linalg.inv(laplacian.toarray() + 1 / 1200).diagonal() - 1 / 1200)
    )
    weights, nodes = spectrum(laplacian, 1).T
    for rho in (1e-6, 0.03, 0.5, 0.97, 0.99999):
        assert weights @ np.log(rho * nodes + 1 - rho) == pytest.approx(
            np.log(rho * values + 1 - rho).sum(), abs=1e-4
        )


def test_fifty_thousand_regions_need_no_dense_matrix():
    graph = lattice(200, 250)
    data = pd.DataFrame(
        {"region": range(50_000), "y": np.random.default_rng(0).poisson(3, 50_000), "e": 3.0}
    )
    tracemalloc.start()
    latent = hz.disease_map(data, "car(region)", observed="y", expected="e", graph=graph).latent()
    state, free = latent.start()
    gradient = latent.log_joint(state, latent.hyper(free))[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000**2 * 8 / 40
    np.testing.assert_allclose(gradient[-50_000:], data.y - data.y.mean(), atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("car(region, kind='sar')", "'bym2'"),
        ("car(n)", "not in the graph"),
        ("tv(u)", "needs a time scale"),
        ("damped(u)", "discrete time"),
        ("gp(u)", "two columns"),
        ("surface(u, I(2 * u))", "not in a line"),
    ],
)
def test_bad_terms(formula, message):
    with pytest.raises(hz.HazardzooError, match=message):
        build(formula)
    with pytest.raises(hz.FormulaError, match="needs `graph=`"):
        hz.disease_map(DATA, "car(region)", observed="y", expected="e")


@pytest.mark.parametrize("factory", [hz.discrete_duration, hz.survival])
def test_a_car_term_finds_a_simulated_field_in_durations(factory):
    rng = np.random.default_rng(0)
    graph = hz.Graph.from_edges([(i, i + 1) for i in range(19)])
    field, region = np.sin(np.arange(20) / 3), rng.choice(np.delete(np.arange(20), 5), 3000)
    times = rng.exponential(5 * np.exp(-field[region]))
    data = {"time": np.minimum(times, 8), "event": times < 8, "region": region}
    options = {"link": "cloglog"} if factory is hz.discrete_duration else {}
    model = factory(data, "car(region)", time="time", event="event", graph=graph, **options)
    effect = laplace(model).effect("car(region)").stack(sample=["chain", "draw"])
    effect = effect.sel(region=[str(i) for i in range(20)])
    errors = (effect.mean("sample") - (field - field.mean())) / effect.std("sample")
    assert np.abs(errors).max() < 3.5
    # The region with no rows is filled in from its neighbours, with more doubt.
    assert effect.std("sample").argmax("region") == 5
    assert effect.mean("sample")[5] > 0.4


def test_scaling_where_a_hub_makes_entries_of_the_factor_underflow():
    n = 2500
    rim = np.arange(1, n - 1)
    ends = np.append(rim, np.zeros(n - 1, int)), np.append(rim + 1, np.arange(1, n))
    adjacency = sparse.csr_array((np.ones(len(ends[0])), ends), (n, n))
    adjacency = (adjacency + adjacency.T)[::-1, ::-1]
    laplacian = sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)
    variances = np.linalg.inv(laplacian.toarray() + 1 / n).diagonal() - 1 / n
    [found], _ = intrinsic_scales(laplacian, np.zeros(n, int))
    assert found == pytest.approx(np.exp(np.log(variances).mean()), rel=1e-9)
