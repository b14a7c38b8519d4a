"""Held-out scores, against closed forms, brute force and known truth."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp
from tqdm import tqdm

import hazardzoo as hz
from hazardzoo.core.observations import Units
from hazardzoo.jobs.study import Study
from tests.helpers import cgd_model, laplace, melanoma_model, nuts, quietly
from tests.workflow.models import TWO_STATES, francs, sids, sweeps, veterans

HERE = {"executor": 1, "random_seed": 1, "progressbar": False}


def compare(fits, **options):
    return quietly(hz.compare, fits, **HERE | options)


def integrated(fit, points):
    observations = fit.model.observations
    units = Units.grouping("unit", np.arange(len(observations.records())))
    return observations.log_likelihood(points, units, None, tqdm(disable=True))


def lattice_model(term):
    rng, (x, y) = np.random.default_rng(3), np.divmod(np.arange(25), 5)
    edges = [
        (i, j) for i in range(25) for j in range(i) if abs(x[i] - x[j]) + abs(y[i] - y[j]) == 1
    ]
    areas = {"r": range(25), "x": x, "y": y, "v": rng.uniform(0.01, 0.1, 25)}
    areas["risk"] = 0.2 * x + rng.normal(0, 0.4, 25)
    model = hz.area_regression(
        areas, term, estimate="risk", variance="v", graph=hz.Graph.from_edges(edges)
    )
    values = {"sd": 0.6, "rho": 0.7, "range": 2.0}
    known = {name: values[name.rpartition(".")[2]] for name in model.priors.index[1:]}
    return model.with_priors(known | {"Intercept": pz.Normal(0.5, 2)}), areas


def lattice_covariance(term, areas):
    """Write out the covariance that docs/spatial.md gives each term, at those values."""
    distance = np.hypot(*(np.subtract.outer(areas[axis], areas[axis]) for axis in "xy"))
    independent, laplacian = np.eye(25), np.diag((distance == 1).sum(axis=1)) - (distance == 1)
    unscaled = np.linalg.pinv(laplacian, rtol=1e-10)
    icar = unscaled / stats.gmean(unscaled.diagonal())
    scaled_laplacian = laplacian * stats.gmean(unscaled.diagonal())
    correlations = {
        "frailty(r)": independent,
        "car(r, kind='icar')": icar,
        "car(r)": 0.7 * icar + 0.3 * independent,
        "car(r, kind='leroux')": np.linalg.inv(0.7 * scaled_laplacian + 0.3 * independent),
        "gp(x, y)": np.exp(-distance / 2),
    }
    return 0.6**2 * correlations[term]


@pytest.mark.parametrize(
    "term", ["frailty(r)", "car(r, kind='icar')", "car(r)", "car(r, kind='leroux')", "gp(x, y)"]
)
def test_a_gaussian_maps_scores_are_the_closed_form(term):
    model, areas = lattice_model(term)
    precision = np.linalg.inv(lattice_covariance(term, areas) + np.diag(areas["v"]) + 2**2)
    errors = precision @ (areas["risk"] - 0.5) / precision.diagonal()
    exact = stats.norm.logpdf(errors, 0, precision.diagonal() ** -0.5)

    fits = {"map": laplace(model, draws=2000)}
    table = compare(fits, draws=2000)
    assert table.attrs["unit"] == "region"
    assert table.loc["map", "elpd"] == pytest.approx(exact.sum(), abs=0.4)
    np.testing.assert_allclose(table.attrs["pointwise"]["map"], exact, atol=0.25)
    if term == "car(r)":
        refitted = compare(fits, folds=25, draws=100)
        np.testing.assert_allclose(refitted.attrs["pointwise"]["map"], exact, atol=0.25)


@pytest.mark.parametrize("sd", [0.05, 0.8, 2.0])
def test_a_gamma_frailty_integrates_to_the_negative_binomial_form(sd):
    fit = laplace(
        cgd_model("treat + frailty(dist='gamma')", priors={"frailty(id).sd": sd}), draws=4
    )
    observations, block = (
        fit.model.observations,
        fit.model.structure.predictor.parameters.blocks[-1],
    )
    events, shape = observations.records()["event count"].to_numpy(), sd**-2
    for point, found in zip(fit.points[0], integrated(fit, fit.points[0]), strict=True):
        at = [point.copy(), point.copy()]
        at[0][block.span], at[1][block.span] = 0, np.log(2)
        plain, doubled = map(observations.pointwise, at)
        hazard = plain - doubled + events * np.log(2)
        exact = plain + hazard + gammaln(shape + events) - gammaln(shape) + shape * np.log(shape)
        np.testing.assert_allclose(
            found, exact - (shape + events) * np.log(shape + hazard), atol=2e-3
        )


@pytest.mark.parametrize(
    "build",
    [
        lambda: cgd_model("frailty(slope=enum)"),
        lambda: cgd_model("frailty(kind='rw1', knots=3)"),
        lambda: quietly(veterans, "karno + frailty()"),
    ],
)
def test_several_own_effects_integrate_as_by_brute_force(build):
    fit, rng = quietly(laplace, build(), draws=200), np.random.default_rng(0)
    point, parameters = fit.points[0].mean(axis=0), fit.model.structure.predictor.parameters
    draws = []
    for _ in range(20_000):
        other = point.copy()
        for block in (block for block in parameters.blocks if block.grouped):
            other[block.span] = block.prior.draw(point[parameters.size :], rng)
        draws.append(fit.model.observations.pointwise(other))
    exact = logsumexp(draws, axis=0) - np.log(len(draws))
    found = integrated(fit, np.tile(point, (10, 1))).mean(axis=0)
    assert np.abs(found - exact).mean() < 0.02


def test_a_frailty_gets_no_credit_for_seeing_its_own_outcome():
    """With one event each and a flexible baseline, a frailty can add next to nothing."""
    fits = {
        f: quietly(nuts, quietly(melanoma_model, f), draws=1000, target_accept=0.9)
        for f in ("ulcer", "ulcer + frailty()")
    }
    table = compare(fits, draws=400, most_refits=0)
    assert table["difference"].min() > -2
    seen = fits["ulcer + frailty()"]
    within = seen.model.observations.total_log_likelihood(seen.pooled_points(100)).mean()
    assert within > table["elpd"].max() + 10


def test_leaving_one_out_agrees_with_grouped_folds_and_ignores_how_rows_are_split():
    data = hz.datasets.cgd()
    middle = (data["tstart"] + data["tstop"]) / 2
    split = pd.concat([data.assign(tstop=middle, status=0), data.assign(tstart=middle)])
    layout = {"time": "tstop", "entry": "tstart", "event": "status", "id": "id"}
    fits = {
        "whole": nuts(cgd_model("treat + frailty()"), chains=2),
        "split": nuts(
            hz.survival(split.sample(frac=1, random_state=0), "treat + frailty()", **layout),
            chains=2,
        ),
        "no frailty": nuts(cgd_model("treat"), chains=2),
    }
    table = compare(fits, draws=500)
    assert len(table.attrs["labels"]) == data["id"].nunique()
    assert table.loc["whole", "elpd"] == pytest.approx(table.loc["split", "elpd"], abs=0.7)
    assert table.index[-1] == "no frailty"
    folded = compare({"whole": fits["whole"]}, folds=8, draws=200, chains=1)
    assert folded.loc["whole", "refits"] == 8
    ours, theirs = (np.array(t.attrs["pointwise"]["whole"]) for t in (table, folded))
    assert np.abs(ours - theirs).mean() < 0.08


def test_larger_units_and_refits_where_k_is_high():
    fits = {f: laplace(cgd_model(f)) for f in ("treat", "treat + frailty(center)")}
    table = compare(fits, by="center", draws=300)
    centres = hz.datasets.cgd().groupby("id")["center"].first()
    assert table.attrs["labels"] == sorted(centres.unique())
    assert compare(fits, by=centres, draws=300).equals(table)
    halves = dict(zip(centres.index, np.arange(len(centres)) < 120, strict=True))
    with pytest.warns(hz.ConvergenceWarning, match="Pareto k above 0.7"):
        assert hz.compare(fits, by=halves, most_refits=0, draws=200, **HERE)["unreliable"].sum() > 0
    repaired = compare(fits, by=halves, draws=200)
    assert repaired["refits"].sum() > 0
    assert repaired["unreliable"].sum() == 0


def test_maps_with_and_without_a_region_column():
    fits = {
        "none": laplace(sids("1")),
        "bym2": laplace(sids()),
        "nb": laplace(sids("1", family="negative_binomial")),
    }
    table = compare(fits, draws=300)
    assert table.index[-1] == "none"
    assert len(table.attrs["labels"]) == 100


@pytest.mark.parametrize(("count", "unit"), [(12, "sweep"), (2, "stretch")])
def test_channels_prefer_the_true_scheme(count, unit):
    model = hz.ion_channel(sweeps(count, 24_000 // count), TWO_STATES, dt=1e-4)
    tied = model.with_scheme(hz.Scheme("C <-> O", "O", tied={"C -> O": "O -> C"}))
    fits = {"tied": laplace(tied), "true": laplace(model)}
    table, folded = compare(fits, draws=200), compare(fits, folds=4, draws=100)
    assert (table.attrs["unit"], folded.attrs["unit"]) == (unit, unit)
    assert table.loc["tied", "difference"] < -3 * table.loc["tied", "difference_se"]
    assert folded.loc["true", "elpd"] == pytest.approx(table.loc["true", "elpd"], abs=8)


def test_a_day_is_scored_by_a_fit_that_never_saw_it():
    fits = {
        "log": laplace(francs(components=1)),
        "level": laplace(francs(components=1, scale="level")),
    }
    table = compare(fits, folds=2, draws=500)
    series = fits["log"].model.specification.data["realised_variance"]
    assert (table.attrs["unit"], table.index[0]) == ("day", "log")
    assert len(table.attrs["labels"]) == 267
    early = quietly(hz.ou_volatility, series[:133], returns_per_day=12, components=1)
    early = early.with_priors({"mean": fits["log"].model.prior_table["mean"].prior})
    seed = Study(1, None, HERE["random_seed"], False).seed("fold 1")
    refit = quietly(hz.fit, early, "laplace", random_seed=seed, progressbar=False)
    by_hand = refit.log_likelihood(series, draws=500).values[0, :, 133:267]
    expected = logsumexp(by_hand, axis=0) - np.log(500)
    np.testing.assert_allclose(table.attrs["pointwise"]["log"][:134], expected, atol=1e-3)


def test_fits_to_different_data_are_refused():
    data, fit = hz.datasets.melanoma(), laplace(melanoma_model())
    others = {
        r"only one of them has subject\(s\) 0": melanoma_model(data=data[1:]),
        r"outcomes of subject\(s\) .* differ": melanoma_model(
            data=data.assign(time=data["time"] / 365)
        ),
        "different kinds": hz.discrete_duration(data, time="time", event="died", width=365),
    }
    for message, model in others.items():
        with pytest.raises(hz.DataError, match=message):
            compare({"a": fit, "b": laplace(model)})
    with pytest.raises(hz.DataError, match="different data"):
        compare([laplace(veterans()), laplace(veterans(width=30))])
    with pytest.raises(hz.DataError, match="None of the models uses a column 'year'"):
        compare([fit], by="year")
    with pytest.raises(hz.HazardzooError, match="too few for 300 folds"):
        compare([fit], folds=300)
    with pytest.raises(hz.HazardzooError, match="takes the result of hz.fit"):
        compare([fit.model])
