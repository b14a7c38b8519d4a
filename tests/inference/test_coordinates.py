"""The coordinates that PyMC samples in change no density."""

import numpy as np
import nutpie
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.compile.mode import Mode

import hazardzoo as hz
from hazardzoo.adapters.nutpie_dimensions import allow_commas
from hazardzoo.additive.blocks import coordinates
from tests.helpers import finite_differences, quietly


def small_map(formula):
    """Two pieces and an island, over three years."""
    graph = hz.Graph.from_edges([(0, 1), (1, 2), (2, 3), (4, 5)], range(7))
    region, year = np.divmod(np.arange(21), 3)
    table = pd.DataFrame({"r": region, "year": year, "n": region + year, "e": 1.0 + region**2})
    return quietly(hz.disease_map, table, formula, observed="n", expected="e", graph=graph)


@pytest.mark.parametrize(
    ("formula", "most_for_modes"),
    [
        ("car(r) + frailty(year, dist='gamma')", 1000),
        ("car(r, kind='icar')", 0),
        ("car(r, kind='leroux') + s(year, kind='ar1', knots=1)", 1000),
    ],
)
def test_each_transform_has_its_inverse_and_its_jacobian(formula, most_for_modes, monkeypatch):
    monkeypatch.setattr(coordinates, "_MOST_FOR_MODES", most_for_modes)
    model, rng = small_map(formula), np.random.default_rng(0)
    scalars = {rv: pt.constant(0.7, dtype="float64") for rv in model.free_RVs if not rv.ndim}
    transforms = model.rvs_to_transforms
    ours = [rv for rv, t in transforms.items() if t and t.name in ("scores", "softplus")]
    assert len(ours) >= formula.count("(")
    for rv in ours:
        transform, scores = transforms[rv], model.rvs_to_values[rv].type()
        inputs = rv.owner.inputs
        value = transform.backward(scores, *inputs)
        outputs = [value, transform.forward(value, *inputs), transform.log_jac_det(scores, *inputs)]
        outputs = pytensor.graph.graph_replace(outputs, scalars, strict=False)
        function = pytensor.function([scores], outputs, mode=Mode("py", None))
        at = 2 * rng.normal(size=scores.type.shape)
        _, back, log_jacobian = function(at)
        np.testing.assert_allclose(back, at, atol=1e-10)
        jacobian = finite_differences(
            lambda z, f=function, shape=at.shape: f(z.reshape(shape))[0].ravel(), at.ravel()
        )
        expected = np.log(np.linalg.svd(jacobian, compute_uv=False)).sum()
        assert log_jacobian.sum() == pytest.approx(expected, abs=1e-6)


def test_nutpie_returns_dimensions_whose_names_have_commas():
    dims = {"one": allow_commas(["a,b"]), "two": ["gp(x, y).location", "a -> b, c -> d: part"]}
    model = from_pyfunc(
        2,
        lambda: lambda x: (-0.5 * x @ x, -x),
        lambda *_: lambda x: {"one": x, "two": np.outer(x, x)},
        [np.dtype("float64")] * 2,
        [(2,), (2, 2)],
        list(dims),
        dims=dims,
        coords={dim: ["p", "q"] for names in dims.values() for dim in names},
    )
    draws = nutpie.sample(model, draws=5, tune=5, chains=1, seed=1, progress_bar=False)["posterior"]
    assert {name: list(draws[name].dims[2:]) for name in dims} == dims
