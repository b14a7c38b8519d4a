"""Shared by the tests and by the docstrings' examples."""

import functools

import matplotlib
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


@pytest.fixture(autouse=True)
def _examples_and_figures(request, doctest_namespace):
    """Provide the fits that the result classes' docstrings build; close figures afterwards."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(competing=_competing(), monthly=_monthly(), sids=_sids())
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
