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


@pytest.fixture(autouse=True)
def _examples_and_figures(request, doctest_namespace):
    """Provide the fit that `EventHistoryFit`'s docstring builds, and close figures afterwards."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace["competing"] = _competing()
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
