"""Past a limit comes a refusal with the remedy, before anything large is allocated."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import hazardzoo as hz
from hazardzoo import limits
from tests.helpers import fit_at, melanoma_model, random_points

DATA = hz.datasets.melanoma()
MANY = DATA.sample(2000, replace=True, random_state=0, ignore_index=True).assign(
    a=np.arange(2000) % 900, b=np.arange(2000) % 700, c=np.arange(2000)
)
TWO = hz.Scheme("C <-> O", ["O"])
TRACE = np.random.default_rng(0).normal(np.arange(400) // 20 % 2, 0.1)


def chain(states):
    return hz.Scheme(" <-> ".join(f"S{i}" for i in range(states)), ["S0"])


def drawn(model):
    return fit_at(model, random_points(model, np.random.default_rng(0), 500))


def monthly(width=300):
    return hz.discrete_duration(DATA, "age", time="time", event="died", width=width)


REFUSALS = {
    "FORMULA_CHARACTERS": lambda: melanoma_model("age + " * 5000 + "sex"),
    "FORMULA_TERMS": lambda: melanoma_model("*".join(f"x{i}" for i in range(40))),
    "FACTOR_LEVELS": lambda: melanoma_model("C(c)", MANY),
    "LINEAR_COEFFICIENTS": lambda: melanoma_model("C(a) * C(b)", MANY),
    "KNOTS": lambda: melanoma_model("s(age, knots=1000000000)"),
    "SMOOTH_COEFFICIENTS": lambda: melanoma_model("strata(a)", MANY),
    "GRID_CELLS": lambda: melanoma_model(grid=10**10),
    "PERIODS": lambda: monthly(1e-6),
    "STATES": lambda: hz.multistate(
        MANY.assign(start=0), id="c", stop="time", from_state="sex", to_state="a"
    ),
    "TRANSITIONS": lambda: hz.multistate(
        {"id": MANY["c"], "start": 0, "stop": 1, "from": MANY["c"] % 40, "to": MANY["c"] // 50}
    ),
    "GP_LOCATIONS": lambda: melanoma_model("gp(a, b)", MANY),
    "SURFACE_KNOTS": lambda: melanoma_model("surface(a, b, knots=100000)", MANY),
    "SCHEME_STATES": lambda: chain(1000),
    "PATCH_STATES": lambda: hz.ion_channel(TRACE, chain(10), dt=1e-4, channels=30),
    "HIDDEN_STATES": lambda: hz.ion_channel(TRACE, TWO, dt=1e-4, noise="ar", order=40),
    "VOLATILITY_COMPONENTS": lambda: hz.ou_volatility(
        TRACE**2, returns_per_day=9, components=10**6
    ),
}


def refusal(call):
    tracemalloc.start()
    try:
        with pytest.raises(hz.HazardzooError) as caught:
            call()
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()
    return str(caught.value)


@pytest.fixture(scope="module", autouse=True)
def _imported():
    return hz.survival, hz.discrete_duration, hz.ion_channel, hz.ou_volatility


@pytest.mark.parametrize("name", REFUSALS)
def test_each_refusal_gives_its_limit(name):
    assert f"{getattr(limits, name):,}" in refusal(REFUSALS[name])


@pytest.mark.parametrize("formula", ["(a + b + c)**30", "a**100000000"])
def test_high_powers_are_not_expanded(formula):
    assert "too large to expand" in refusal(lambda: melanoma_model(formula))


def test_the_manual_gives_every_limit():
    manual = (Path(__file__).parents[1] / "docs/limits.md").read_text()
    for name, value in vars(limits).items():
        if name.isupper() and name[0] != "_" and isinstance(value, int):
            assert f"| {value:,} | `{name}` |" in manual


def test_memory(monkeypatch, tmp_path):
    fits = drawn(melanoma_model("age")), drawn(monthly())
    monkeypatch.setenv("HAZARDZOO_MEMORY_GB", "0.01")
    for fit in fits:
        assert "summary=True" in refusal(lambda fit=fit: fit.survival(np.arange(1000), DATA))
        assert "times" in refusal(lambda fit=fit: fit.survival(np.arange(5000), summary=True))
        assert fit.survival(np.arange(1000), DATA[:2], draws=10).size == 20_000
    assert "2,000 rows and 899 coefficients" in refusal(lambda: melanoma_model("C(a)", MANY))
    assert "fewer `draws`" in refusal(lambda: limits.require_room_for_draws(1000, 200, chains=4))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n" * 10**6))
    assert "Parquet" in refusal(lambda: hz.read_table(tmp_path / "a.csv.gz"))
    monkeypatch.setenv("HAZARDZOO_MEMORY_GB", "plenty")
    assert "positive number" in refusal(limits.memory)
