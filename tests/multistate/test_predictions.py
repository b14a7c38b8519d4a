"""Predictions at chosen parameter values, against closed forms and numerical integration."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import hazardzoo as hz
from tests.helpers import (
    SAMPLE,
    cgd_model,
    fit_at,
    fixed_fit,
    illness_death,
    laplace,
    melanoma_model,
    random_points,
    values,
)

pytestmark = pytest.mark.filterwarnings("error::hazardzoo.ExtrapolationWarning")


def random_fit(formula, recovery=0.0, **options):
    rng = np.random.default_rng(0)
    model = hz.multistate(illness_death(rng, 150, recovery), formula, **options)
    return fit_at(model, random_points(model, rng))


@pytest.mark.parametrize("speed", [1e-9, 1, 1e3, 1e12])
def test_constant_rates_give_the_matrix_exponential(speed):
    rates = {"well -> ill": 0.7, "well -> dead": 0.1, "ill -> well": 1.5, "ill -> dead": 0.4}
    priors = {f"{name}: baseline.level": np.log(rate * speed) for name, rate in rates.items()}
    fit = fixed_fit(
        hz.multistate(
            illness_death(np.random.default_rng(0), 50, 0.5),
            "baseline(kind='constant')",
            priors=priors,
        )
    )
    generator = speed * np.array([[-0.8, 0.7, 0.1], [1.5, -1.9, 0.4], [0, 0, 0]])
    times = 0.5 + np.array([3.0, 0, 1.25]) / max(speed**0.9, 1)
    expected = [linalg.expm(generator * (t - 0.5)) for t in times]
    np.testing.assert_allclose(
        values(fit.transition_probabilities(times, start_time=0.5)), expected, atol=1e-10
    )
    stays = linalg.expm(np.block([[generator, np.eye(3)], [np.zeros((3, 6))]]) * times[0])[1, 3:]
    np.testing.assert_allclose(
        values(fit.length_of_stay(times[0], start_state="ill")), stays, rtol=1e-4, atol=1e-12
    )
    assert values(fit.restricted_mean(times[0], start_state="ill")) == pytest.approx(
        stays[:2].sum(), rel=1e-4
    )
    first_illness = 0.7 / 0.8 * -np.expm1(-0.8 * speed * 2)
    assert values(fit.cumulative_incidence(2).sel(state="ill")) == pytest.approx(first_illness)


def test_hazard_is_the_sum_of_its_terms():
    fit = random_fit(
        "x + tv(z) + s(z) + strata(group) + frailty() + offset(z / 2)", grid=[1, 2, 3, 4]
    )
    data, name = fit.model.specification.data, "well -> ill"
    at_risk, posterior = data[data["from"] == "well"], fit.idata["posterior"]
    subject = {"x": 1, "z": 0.3, "group": "b", "id": 7}
    expected = (
        fit.effect(f"{name}: baseline", 1.5).sel(stratum="b").item()
        + posterior[f"{name}: x"].item() * (1 - at_risk.x.mean())
        + fit.effect(f"{name}: tv(z)", 1.5).item() * (0.3 - at_risk.z.mean())
        + fit.effect(f"{name}: s(z)", 0.3).item()
        + fit.effect(f"{name}: frailty(id)").sel(group="7").item()
        + 0.15
    )
    np.testing.assert_allclose(
        np.log(values(fit.hazard([1.01, 2], subject).sel(transition=name))), expected
    )


def test_markov_model_along_a_covariate_path_solves_kolmogorovs_equations():
    fit = random_fit("tv(x) + z", recovery=0.5, grid=12)
    path = pd.DataFrame({"since": [1.7, 0, 0.9], "x": [0, 0, 1], "z": [1.0, 0.2, 0.2]})
    nodes = np.unique([0.4, 0.9, 1.7, 3.0, *(t for t in fit.model.grid if 0.4 < t < 3)])
    expected = np.array([0.25, 0.75, 0])
    for a, b in pairwise(nodes):
        row = path[path.since <= a].sort_values("since").tail(1)
        generator = np.zeros((3, 3))
        generator[[0, 0, 1, 1], [1, 2, 0, 2]] = values(fit.hazard((a + b) / 2, row))
        expected = expected @ linalg.expm((generator - np.diag(generator.sum(axis=1))) * (b - a))
    found = fit.state_probabilities(
        3.0, path, {"well": 0.25, "ill": 0.75}, start_time=0.4, changes="since"
    )
    np.testing.assert_allclose(values(found), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "clock"),
    [
        ("tv(x)", "reset"),
        ("x + s(time_in_state)", "forward"),
        ("x + s(time_since_origin)", "reset"),
    ],
)
def test_semi_markov_paths_against_the_convolution(formula, clock):
    fit, subject = random_fit(formula, clock=clock), {"x": 1}
    start = {"start_time": 0.5, "time_in_state": 0.3}
    edges = np.linspace(0.5, 2.5, 81)
    staying = np.exp(-values(fit.cumulative_hazard(edges, subject, **start))[:, :2].sum(axis=1))
    falling_ill = (
        np.diff(values(fit.cumulative_hazard(edges, subject, **start))[:, 0])
        * (staying[1:] + staying[:-1])
        / 2
    )
    remaining = [
        np.exp(-values(fit.cumulative_hazard(2.5, subject, start_time=u))[2])
        for u in (edges[1:] + edges[:-1]) / 2
    ]
    found = values(fit.state_probabilities(edges, subject, paths=2**15, random_seed=1, **start))
    np.testing.assert_allclose(found[-1, :2], [staying[-1], falling_ill @ remaining], atol=2e-3)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    stays = values(fit.length_of_stay(2.5, subject, paths=2**15, random_seed=1, **start))
    np.testing.assert_allclose(stays, integrate.trapezoid(found, edges, axis=0), atol=2e-3)


def test_time_already_spent_shifts_a_reset_clock():
    fit = random_fit("1", clock="reset")
    np.testing.assert_allclose(
        values(fit.hazard(2.4, start_time=2, time_in_state=1)), values(fit.hazard(1.4))
    )


def test_attained_age_is_a_second_scale():
    rng = np.random.default_rng(0)
    age, unit = rng.uniform(40, 80, 4000), 12
    years = np.log1p(rng.exponential(size=4000) * 0.09 / np.exp(-9 + 0.09 * age)) / 0.09
    data = pd.DataFrame({"age": age, "time": np.minimum(years, 15) * unit, "died": years < 15})
    fit = laplace(melanoma_model("baseline(kind='constant') + s(age, advances=1/12)", data))
    found = np.log(unit * fit.hazard([12, 120], {"age": [50, 70]})).mean(SAMPLE)
    np.testing.assert_allclose(found, -9 + 0.09 * np.array([[51, 60], [71, 80]]), atol=0.2)
    assert np.diff(fit.effect("s(age)", [60, 80]).mean(SAMPLE)).item() == pytest.approx(
        1.8, abs=0.2
    )


@pytest.fixture(scope="module")
def litters():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "time": rng.uniform(0, 4, 60),
            "died": True,
            "litter": np.arange(60) // 3,
            "sex": np.arange(60) // 30,
        }
    )


def test_averaging_over_a_gamma_frailty_has_a_closed_form(litters):
    priors = {"baseline.level": np.log(0.5), "frailty(litter).sd": 0.8}
    fit = fixed_fit(
        melanoma_model(
            "baseline(kind='constant') + frailty(litter, dist='gamma')", litters, priors=priors
        )
    )
    times = np.array([0, 1, 3.5])
    growth = 1 + 0.64 * 0.5 * times
    np.testing.assert_allclose(values(fit.survival(times)), growth ** (-1 / 0.64), rtol=1e-5)
    np.testing.assert_allclose(values(fit.hazard(times)), 0.5 / growth, rtol=1e-5)
    np.testing.assert_allclose(
        values(fit.cumulative_hazard(times)), np.log(growth) / 0.64, rtol=1e-5
    )
    np.testing.assert_allclose(values(fit.survival(times, frailty="typical")), np.exp(-0.5 * times))


def test_known_new_and_marginal_groups(litters):
    priors = {"baseline.level": 0.0, "frailty(litter)[0].sd": 0.3, "frailty(litter)[1].sd": 1.2}
    model = melanoma_model(
        "baseline(kind='constant') + frailty(litter, by=sex)", litters, priors=priors
    )
    fit = fit_at(model, random_points(model, np.random.default_rng(0), 3000))
    known = np.log(values(fit.hazard(1, {"litter": 4, "sex": 0})))
    np.testing.assert_allclose(known, values(fit.effect("frailty(litter)").sel(group="4")))
    strangers = pd.DataFrame({"litter": ["p", "p", "q"], "sex": [1, 1, 0]})
    new = np.log(values(fit.hazard(1, strangers, frailty="new", random_seed=1)))
    np.testing.assert_array_equal(new[:, 0], new[:, 1])
    np.testing.assert_allclose(new.std(axis=0), [1.2, 1.2, 0.3], rtol=0.05)
    assert abs(np.corrcoef(new.T)[0, 2]) < 0.06
    expected = stats.norm(0, 1.2).expect(lambda b: np.exp(-2 * np.exp(b)), lb=-12, ub=12)
    assert values(fit.survival(2, {"sex": 1}, draws=1)) == pytest.approx(expected, rel=1e-3)
    with pytest.raises(hz.DataError, match="not seen.*frailty='new'"):
        fit.hazard(1, strangers)


def test_averaging_over_correlated_frailties_against_monte_carlo():
    priors = {"*level": -1.0, "*].sd": 1.0, "*.corr": 0.7, "*partial_corr": 0.0}
    model = hz.multistate(
        illness_death(np.random.default_rng(0), 30),
        "baseline(kind='constant') + frailty(correlated=True)",
        priors=priors,
    )
    effects = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 400_000)
    expected = np.exp(-2 * np.exp(effects - 1).sum(axis=1)).mean()
    assert values(fixed_fit(model).state_probabilities(2).sel(state="well")) == pytest.approx(
        expected, abs=4e-3
    )


def test_the_expected_number_of_recurrent_events_keeps_the_frail():
    fit = fixed_fit(
        cgd_model(
            "baseline(kind='constant') + frailty()", priors={"baseline.level": -5.0, "*.sd": 0.9}
        )
    )
    assert values(fit.cumulative_hazard(300)) == pytest.approx(300 * np.exp(-5 + 0.9**2 / 2))


def test_hypothetical_worlds():
    fit = random_fit("x")
    times, subject = [1, 3], {"x": 1}
    world = fit.hypothetical({"* -> dead": 0}).hypothetical({"well -> ill": 2})
    ill = 1 - np.exp(-2 * values(fit.cumulative_hazard(times, subject))[:, 0])
    np.testing.assert_allclose(
        values(world.state_probabilities(times, subject)), np.c_[1 - ill, ill, [0, 0]], atol=1e-12
    )
    assert "dead" not in set(world.simulate(random_seed=1)["to"])
    assert values(fit.survival(3, subject)) < 1
    with pytest.raises(hz.HazardzooError, match="no transition 'dead -> ill'"):
        fit.hypothetical({"dead -> ill": 0})
    with pytest.raises(hz.HazardzooError, match="original fit"):
        world.martingale_residuals()


def test_beyond_the_data_the_last_hazard_holds_with_a_warning():
    fit = laplace(melanoma_model("s(age)"), draws=10)
    with pytest.warns(hz.ExtrapolationWarning, match="from 0 to 5565.*held"):
        beyond = fit.hazard([6000, 60_000])
    np.testing.assert_array_equal(beyond, fit.hazard([5565, 5565]))
    with pytest.warns(hz.ExtrapolationWarning, match="'age' is beyond.*row 0"):
        np.testing.assert_array_equal(fit.hazard(100, {"age": 120}), fit.hazard(100, {"age": 95}))
    with pytest.warns(hz.ExtrapolationWarning, match="time_in_state"):
        random_fit("1", clock="reset").state_probabilities(20, start_state="ill")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"newdata": {"x": 1, "group": "d"}},
            "'group' has a level that the model has not seen.*'a', 'b', 'c'",
        ),
        ({"newdata": {"x": 1}}, "lacks the column 'group'"),
        ({"newdata": {"x": np.nan, "group": "a"}}, "'x' has 1 missing"),
        ({"start_state": "wel"}, "Did you mean 'well'"),
        ({"start_time": 2}, "before the start"),
        ({"times": [np.nan]}, "finite"),
        ({"frailties": "new"}, "no option 'frailties'"),
        ({"newdata": {"x": [0, 1], "group": "a", "t": 0}, "changes": "t"}, "repeats within a path"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(hz.HazardzooError, match=message):
        random_fit("x + group").state_probabilities(**{"times": 1} | arguments)


def test_summaries_equal_the_draws_and_need_bounded_memory():
    fit = laplace(melanoma_model(), draws=500)
    newdata, times = (
        hz.datasets.melanoma().sample(1000, replace=True, random_state=0),
        np.linspace(0, 5000, 100),
    )
    fit.survival(1.0)
    tracemalloc.start()
    table = fit.survival(times, newdata, summary=0.9, progressbar=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 100 * 500 * 8 / 10
    draws = fit.survival(times, newdata[-3:])
    np.testing.assert_allclose(table.sel(statistic="mean")[-3:], draws.mean(SAMPLE))
    np.testing.assert_allclose(table.sel(statistic="upper")[-3:], draws.quantile(0.95, SAMPLE))
    with pytest.raises(hz.HazardzooError, match="summary=True"):
        fit.survival(np.linspace(0, 5000, 10_000), newdata)
