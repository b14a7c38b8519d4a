"""Shared by the tests and by the docstrings' examples."""

import functools

import matplotlib
import pymc as pm
import pytest

import hazardzoo as hz

matplotlib.use("Agg")


@functools.cache
def _competing():
    causes = {1: "melanoma", 3: "other"}
    model = hz.survival(
        hz.datasets.melanoma(), "ulcer", time="time", event="status", causes=causes, censored=2
    )
    return hz.fit(model, method="laplace", draws=400, random_seed=1)


@functools.cache
def _monthly():
    model = hz.discrete_duration(
        hz.datasets.veteran(), "karno", time="time", event="status", width=30
    )
    return hz.fit(model, method="laplace", draws=400, random_seed=1)


@functools.cache
def _sids():
    counties, graph = hz.datasets.nc_sids()
    model = hz.disease_map(
        counties, "car(fips)", observed="deaths74", population="births74", graph=graph
    )
    return hz.fit(model, method="laplace", draws=400, random_seed=1)


@functools.cache
def _gating():
    scheme, rates = hz.Scheme("C <-> O", open="O"), {"C -> O": 100, "O -> C": 400}
    trace = scheme.simulate(rates, dt=1e-4, samples=5000, random_seed=1)
    return hz.fit(hz.ion_channel(trace, scheme, dt=1e-4), "laplace", random_seed=1)


@functools.cache
def _volatile():
    variance = hz.simulate_gamma_ou(200, random_seed=1).days["realised_variance"]
    return hz.fit(hz.ou_volatility(variance, returns_per_day=48), "laplace", draws=20)


@functools.cache
def _pooled():
    with pm.Model() as joint:
        ulcer = pm.Normal("ulcer", 0, 2.5)
        for sex, rows in hz.datasets.melanoma().groupby("sex"):
            name, priors = ["women", "men"][sex], {"ulcer": ulcer}
            hz.survival(rows, "ulcer", time="time", event="died", name=name, priors=priors)
    return hz.fit(joint, random_seed=1, progressbar=False)


@pytest.fixture(autouse=True)
def _examples_and_figures(request, doctest_namespace):
    """Provide the fits that the result classes' docstrings build; close figures afterwards."""
    if isinstance(request.node, pytest.DoctestItem):
        source = "".join(example.source for example in request.node.dtest.examples)
        for build in (_competing, _monthly, _sids, _gating, _volatile, _pooled):
            if (name := build.__name__.removeprefix("_")) in source:
                doctest_namespace[name] = request.node.dtest.globs[name] = build()
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
