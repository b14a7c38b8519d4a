"""Every way of joining parts has the posterior of PyMC's own graph."""

import numpy as np
import preliz as pz
import pymc as pm
import pytensor.tensor as pt
import pytest

import hazardzoo as hz
from hazardzoo.core.joint.anatomy import evaluated
from hazardzoo.core.joint.batching import batches, joined
from hazardzoo.core.joint.model import JointModel
from tests.helpers import quietly
from tests.joint.models import LAYOUT, assert_same_posterior_as_pymc, meta_analysis, trials

SMALL = "baseline(knots=[0, 1, 2]) + treat"
A, B = (rows for _, rows in trials(2, 60).groupby("trial"))


def scalars_of_every_kind():
    with pm.Model() as joint:
        mu, precision = pm.Normal("mu"), pm.Gamma("precision", 4, 1)
        given = {"treat": pm.Normal.dist(mu, 0.3), "*.precision": precision, "age": mu / 50}
        given["frailty(clinic).variance"] = pz.Gamma(2, 4)
        first = hz.survival(
            A, f"{SMALL} + age + frailty(clinic)", **LAYOUT, name="a/b", priors=given
        )
        given = {"treat": 2 * first["treat"], "baseline.sd": first["frailty(clinic).sd"]}
        hz.discrete_duration(B, "treat", **LAYOUT, width=0.5, name=2, priors=given)
        pm.Potential("tilt", -(first["frailty(clinic)"] ** 2).sum())
        pm.Normal("heard", first["baseline.level"], pm.Data("noise", 0.5), observed=[0.1, 0.2])
    return joint


def curves_and_rows():
    curve = "s(age, knots=[40, 60, 80])"
    with pm.Model(coords={"row": range(60)}) as joint:
        first = hz.survival(A, f"{SMALL} + {curve} + frailty(clinic)", **LAYOUT, name="a")
        given = dict.fromkeys(("s(age)", "baseline", "frailty(clinic)"), first)
        given["latent(risk)"] = 0.3 * pm.Normal("risk", dims="row")
        hz.survival(B, "s(age) + frailty(clinic) + latent(risk)", **LAYOUT, name="b", priors=given)
    return joint


def shared_field():
    graph = hz.Graph.from_edges([(i, i + 1) for i in range(5)])
    areas = {"clinic": range(6), "cases": [3, 9, 4, 1, 7, 12], "expected": [5.0] * 6}
    layout = {"observed": "cases", "expected": "expected", "graph": graph}
    with pm.Model() as joint:
        share = {"car(clinic).rho": pm.Beta("share", 2, 2)}
        first = hz.disease_map(areas, "car(clinic)", **layout, name="map", priors=share)
        field = pm.HalfNormal("loading") * first["car(clinic).structured"]
        given = {"car(clinic)": field}
        hz.survival(A, f"{SMALL} + car(clinic)", **LAYOUT, graph=graph, name="cohort", priors=given)
    return joint


def channels_and_volatility():
    scheme = hz.Scheme("C <-> O", open="O")
    trace = scheme.simulate({"C -> O": 100, "O -> C": 400}, dt=1e-4, samples=2000, random_seed=1)
    days = hz.simulate_gamma_ou(100, random_seed=1).days
    with pm.Model() as joint:
        rate = pm.LogNormal("rate", 5, 1)
        hz.ion_channel(trace, scheme, dt=1e-4, name="patch", priors={"O -> C": 3 * rate})
        realised = hz.ou_volatility(days["realised_variance"], returns_per_day=48, name="rv")
        hz.latent_volatility(days["return"], name="returns", priors={"ou1.rate": realised})
    return joint


def intervened():
    model = hz.survival(A, f"{SMALL} + age + frailty(clinic)", **LAYOUT)
    model = pm.do(model, {"treat": 0.4, "frailty(clinic)": np.linspace(-1, 1, 6)})
    return pm.observe(model, {"baseline.sd": 0.3})


def other_priors():
    swaps = {"tau": pz.Gamma(2, 5), "mu": 0.2, "0::baseline.variance": pz.InverseGamma(3, 1)}
    model = meta_analysis(trials(2, 60), SMALL, {"baseline.trend": 0.0})
    return model.with_priors(swaps | {"1::*.trend": pz.Laplace(0, 1), "0::*.level": -0.1})


@pytest.mark.parametrize(
    "build",
    [
        scalars_of_every_kind,
        curves_and_rows,
        shared_field,
        channels_and_volatility,
        intervened,
        other_priors,
    ],
)
def test_the_density_is_pymcs(build):
    model = quietly(build)
    assert not JointModel.of(model).structure.anatomy.dissolved
    assert_same_posterior_as_pymc(model)


def test_alike_graphs_are_joined_in_their_order():
    position, (a, b, c) = pt.dvector(), pt.dscalars("abc")
    graphs = [
        a + b * a,
        pt.exp(c),
        b + a * a,
        b + c * b,
        2 * a,
        pt.exp(c),
        3 * b,
        pt.as_tensor(4.0),
    ]
    found = batches(graphs, {a: 0, b: 1, c: 2}, position)
    assert [members for members, _ in found] == [[0, 3], [1, 5], [2], [4], [6], [7]]
    known = {a: 2.0, b: 3.0, c: 5.0, position: [2.0, 3.0, 5.0]}
    [values] = evaluated([joined(graphs, {a: 0, b: 1, c: 2}, position)], known)
    np.testing.assert_allclose(values, [8, np.exp(5), 7, 18, 4, np.exp(5), 9, 4])
