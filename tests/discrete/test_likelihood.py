"""The discrete-time likelihood, against person-period rows built by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special, stats

import hazardzoo as hz
from hazardzoo.ops.discrete.likelihood import pointwise
from tests.additive_checks import assert_information_is_minus_the_hessian, assert_routes_agree
from tests.helpers import finite_differences, fit_at, laplace, quietly, random_points, real_table

CAUSES = {1: "a", 2: "b"}
CASES = {
    "logit": ("x + tv(z) + frailty(group)", {}),
    "cloglog": (
        "tv(x, kind='ar1') + s(z, knots=2) + strata(group) + s(year, advances=1, knots=2)",
        {"link": "cloglog"},
    ),
    "probit": (
        "baseline(kind='ar1', scaled=False) + tv(x, kind='rw2') + frailty(group, slope=z) + "
        "offset(z)",
        {"link": "probit"},
    ),
    "causes": (
        {"*": "z + frailty(group) + s(year, advances=1, knots=2)", "a": "tv(x)"},
        {"causes": CAUSES},
    ),
    "correlated": ("tv(x) + tv(group)", {"correlated_steps": True}),
    "damped": ("x + damped(z, knots=2)", {}),
    "damped cloglog": ("damped(z, knots=2)", {"link": "cloglog"}),
}


def durations(n=60, seed=0):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 7, n)
    table = {
        "time": time,
        "entry": rng.integers(0, time) * (rng.random(n) < 0.3),
        "cause": rng.integers(0, 3, n),
        "x": rng.integers(0, 2, n),
    }
    table |= {
        "z": rng.integers(-2, 3, n) / 2,
        "group": rng.choice(list("pq"), n),
        "year": rng.integers(1990, 1993, n),
    }
    return pd.DataFrame(table).assign(event=lambda t: t.cause > 0)


def build(formula, data=None, **options):
    event = "cause" if "causes" in options else "event"
    return quietly(
        hz.discrete_duration,
        durations() if data is None else data,
        formula,
        time="time",
        entry="entry",
        event=event,
        **options,
    )


@pytest.fixture(scope="module", params=CASES)
def model(request):
    formula, options = CASES[request.param]
    return build(formula, **options)


def test_value_is_the_product_of_predicted_hazards(model):
    """Predictions take their own route through the terms, with no kernel."""
    data, point = durations(), random_points(model, np.random.default_rng(0))[0]
    hazards = (
        quietly(fit_at(model, point).hazard, np.arange(1, 7), data)
        .to_numpy()
        .reshape(len(data), 6, -1)
    )
    expected = 0.0
    for row, hazard in zip(data.itertuples(), hazards, strict=True):
        outcome = row.cause if hazard.shape[1] > 1 else int(row.event)
        expected += np.log(1 - hazard[row.entry : row.time - row.event].sum(axis=1)).sum()
        expected += np.log(hazard[row.time - 1, outcome - 1]) if outcome else 0
    value, gradient = model.structure.likelihood.value_and_gradient(point)
    assert value == pytest.approx(expected)
    np.testing.assert_allclose(
        gradient,
        finite_differences(lambda p: model.structure.likelihood.value_and_gradient(p)[0], point),
        atol=1e-6,
    )


def test_every_coefficient_reaches_the_likelihood(model):
    point = random_points(model, np.random.default_rng(0))[0]
    gradient = model.structure.likelihood.value_and_gradient(point)[1]
    parameters = model.structure.predictor.parameters
    assert all(gradient[block.span].all() for block in parameters.blocks)
    assert all(gradient[coefficient.index] for coefficient in parameters.coefficients)


def test_information(model):
    if not model.structure.likelihood.rows.strength.any():
        assert_information_is_minus_the_hessian(model)
    elif model.structure.link == "logit":
        data, point = durations(), random_points(model, np.random.default_rng(0))[0]
        at_risk = (np.arange(6) >= data.entry.to_numpy()[:, None]) & (
            np.arange(6) < data.time.to_numpy()[:, None]
        )
        moved = point + 1e-6 * np.vstack([np.eye(len(point)), -np.eye(len(point))])
        eta = special.logit(
            fit_at(model, moved).hazard(np.arange(1, 7), data).to_numpy()[0][:, at_risk]
        )
        jacobian, p = (
            (eta[: len(point)] - eta[len(point) :]) / 2e-6,
            special.expit(eta.mean(axis=0)),
        )
        found = model.structure.likelihood.information(point).dense
        np.testing.assert_allclose(
            found, ((jacobian * p * (1 - p)) @ jacobian.T)[: len(found), : len(found)], atol=1e-6
        )


def test_fast_route_is_the_pymc_model(model):
    assert_routes_agree(model)


def person_periods(data):
    rows = data.loc[data.index.repeat(data.time - data.entry)]
    rows = rows.assign(period=rows.entry + rows.groupby(level=0).cumcount() + 1)
    return rows.assign(
        cause=rows.cause * (rows.period == rows.time), event=rows.event & (rows.period == rows.time)
    )


@pytest.mark.parametrize(
    ("link", "peer"), [("logit", "Logit"), ("cloglog", "CLogLog"), ("probit", "Probit")]
)
def test_links_agree_with_statsmodels(link, peer):
    data = durations(400)
    rows = person_periods(data)
    design = pd.concat([pd.get_dummies(rows.period, dtype=float), rows[["x", "z"]]], axis=1)
    glm = sm.GLM(rows.event, design, sm.families.Binomial(getattr(sm.families.links, peer)())).fit(
        method="newton"
    )
    table = laplace(
        build("x + z", data, link=link, priors={"<effects>": "flat", "baseline.sd": 1e4})
    ).summary()
    np.testing.assert_allclose(
        table.loc[["x", "z"], ["mode", "sd"]], np.c_[glm.params, glm.bse][-2:], rtol=1e-4
    )


def test_unemployment_exits_agree_with_statsmodels():
    spells = real_table("hazards/unempdur.csv").query("censor1 + censor2 + censor3 + censor4 == 1")
    data = spells.assign(
        time=spells.spell,
        entry=0,
        cause=spells.censor1 + 2 * spells.censor2 + 3 * spells.censor3,
        ui=spells.ui == "yes",
    )
    data["event"], names = data.cause > 0, ["ui", "age", "reprate", "logwage", "tenure"]
    rows, causes = person_periods(data), {1: "full-time", 2: "part-time", 3: "unknown"}
    peer = sm.MNLogit(rows.cause, sm.add_constant(rows[[*names, "period"]].astype(float))).fit(
        disp=False
    )
    straight = {"<effects>": "flat", "*.sd": 1e-7}
    table = laplace(
        build(" + ".join([*names, "baseline(kind='rw2')"]), data, causes=causes, priors=straight)
    ).summary()
    for c, cause in enumerate(causes.values()):
        found = table.loc[[f"event-free -> {cause}: {name}" for name in names], ["mode", "sd"]]
        np.testing.assert_allclose(
            found, np.c_[peer.params.loc[names, c], peer.bse.loc[names, c]], rtol=1e-4
        )
    default = hz.fit(
        build(" + ".join(names), data, causes=causes), random_seed=1, progressbar=False
    )
    assert default.diagnostics().ok


def test_identical_rows_are_merged():
    assert len(build("x", durations(5000)).structure.likelihood.rows.first) <= 2 * 2 * 21


@pytest.mark.parametrize("link", ["logit", "cloglog", "probit"])
def test_extreme_predictors_keep_their_precision(link):
    model = build(
        "baseline(kind='constant')",
        pd.DataFrame({"time": [300, 1], "entry": 0, "event": [False, True]}),
        link=link,
    )
    likelihood = model.structure.likelihood
    for level in (-800.0, -40.0, 40.0):
        survives, fails = {
            "logit": special.log_expit([-level, level]),
            "cloglog": (-np.exp(level), min(level, 0)),
            "probit": stats.norm.logcdf([-level, level]),
        }[link]
        found = pointwise(likelihood.predictor(np.array([level])), *likelihood.rows.packed)[
            model.structure.distinct
        ]
        np.testing.assert_allclose(found, [fails, 300 * survives], rtol=1e-9, atol=1e-12)


def test_pymc_draws_and_scores_rows():
    data = durations(300)
    model = build(
        "baseline(kind='constant')",
        data,
        causes=CAUSES,
        priors={"*a: baseline.level": -1.0, "*b: baseline.level": -2.0},
    )
    hazards = special.softmax([0, -1, -2])
    draws = pm.draw(model["events"], 40, random_seed=1)
    at_once = draws[..., 0] == data.entry.to_numpy() + 1
    np.testing.assert_allclose(
        [(at_once & (draws[..., 1] == c)).mean() for c in (1, 2)], hazards[1:], atol=0.015
    )
    periods, cause = draws[0, :, 0] - data.entry, draws[0, :, 1].astype(int)
    expected = (periods - 1) * np.log(hazards[0]) + np.log(hazards[cause])
    np.testing.assert_allclose(
        pm.logp(model["events"], draws[0]).eval(mode="FAST_COMPILE"), expected
    )
