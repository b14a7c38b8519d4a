"""A prediction from a later start weights each frailty by the chance of getting there."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import hazardzoo as hz
from tests.helpers import fit_at, fixed_fit, illness_death, quietly, random_points, values

RATE, SD = 0.3, 0.9
SHAPE = SD**-2
RATES = {"well -> ill": 0.5, "well -> dead": 0.1, "ill -> well": 0.3, "ill -> dead": 0.6}


def clusters():
    rng = np.random.default_rng(0)
    columns = {"t": rng.uniform(0, 8, 120), "e": rng.integers(0, 2, 120), "g": np.arange(120) // 6}
    return pd.DataFrame(columns | {"x": rng.integers(0, 2, 120)})


def gamma_fit(copies=1, factory=hz.survival, **options):
    priors = {"baseline.level": np.log(RATE), "frailty(g).sd": SD}
    formula = "baseline(kind='constant') + frailty(g, dist='gamma')"
    model = factory(clusters(), formula, time="t", event="e", priors=priors, **options)
    return fixed_fit(model, copies)


def laplace_transform(exposure):
    return (1 + exposure / SHAPE) ** -SHAPE


def shared_fit(rates, copies=1, **options):
    data = illness_death(np.random.default_rng(0), 80, 0.5 * ("ill -> well" in rates))
    formula = dict.fromkeys(rates, "baseline(kind='constant')") | {"*": "frailty(dist='gamma')"}
    priors = {f"{name}: baseline.level": np.log(rate) for name, rate in rates.items()}
    return fixed_fit(hz.multistate(data, formula, priors=priors | {"*.sd": SD}, **options), copies)


def test_every_quantity_has_the_gamma_frailtys_closed_form():
    fit, times, later = gamma_fit(), np.array([4, 5, 7.5]), {"start_time": 4}
    survival = laplace_transform(RATE * times) / laplace_transform(RATE * 4)
    mean = integrate.quad(lambda t: laplace_transform(RATE * t), 4, 7.5)[0]
    for found, expected in [
        (fit.survival(times, **later), survival),
        (fit.cumulative_incidence(times, **later), 1 - survival),
        (fit.transition_probabilities(times, **later)[..., 0, 0], survival),
        (fit.hazard(times, **later), RATE / (1 + RATE * times / SHAPE)),
        (fit.cumulative_hazard(times, **later), -np.log(survival)),
        (fit.restricted_mean(7.5, **later), mean / laplace_transform(RATE * 4)),
    ]:
        np.testing.assert_allclose(values(found), expected, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("factory", [hz.survival, hz.discrete_duration])
@pytest.mark.parametrize(
    "frailty", ["frailty(g)", "frailty(g, slope=x)", "frailty(g, kind='rw1', knots=2)"]
)
def test_survival_from_a_later_start_is_a_ratio_for_any_law(factory, frailty):
    model = factory(clusters(), f"tv(x) + {frailty}", time="t", event="e")
    fit = fit_at(model, random_points(model, np.random.default_rng(0), 3))
    whole = values(fit.survival([3, 7], {"x": 1}))
    found = values(fit.survival(7, {"x": 1}, start_time=3))
    np.testing.assert_allclose(found, whole[:, 1] / whole[:, 0])
    ratio = values(fit.hazard(7, {"x": 1}, start_time=3)) / values(fit.hazard(7, {"x": 1}))
    np.testing.assert_allclose(ratio, 1)


@pytest.mark.parametrize(
    "options", [{}, {"factory": hz.discrete_duration, "link": "cloglog"}], ids=["exact", "periods"]
)
def test_a_new_group_is_drawn_from_the_survivors(options):
    fit, strangers = gamma_fit(2000, **options), {"g": ["p", "p", "q"]}
    staying = values(fit.survival(7, strangers, frailty="new", start_time=6, random_seed=1))
    frailty, survivors = -np.log(staying) / RATE, stats.gamma(SHAPE, scale=1 / (SHAPE + 6 * RATE))
    assert stats.kstest(frailty[:, 0], survivors.cdf).pvalue > 0.001
    np.testing.assert_array_equal(frailty[:, 0], frailty[:, 1])
    assert abs(np.corrcoef(frailty.T)[0, 2]) < 0.08

    people = pd.DataFrame({"_": range(600)})
    simulated = fit.simulate(people, until=7, start_time=5, random_seed=1, progressbar=False)
    died = simulated["event"] if options else simulated["to"].notna()
    expected = 1 - laplace_transform(7 * RATE) / laplace_transform(5 * RATE)
    assert stats.binomtest(int(died.sum()), 600, expected).pvalue > 0.001


def test_each_state_has_its_own_survivors():
    generator = np.zeros((3, 3))
    generator[[0, 0, 1, 1], [1, 2, 0, 2]] = list(RATES.values())
    generator -= np.diag(generator.sum(axis=1))
    frailty = stats.gamma(SHAPE, scale=1 / SHAPE).ppf((np.arange(3000) + 0.5) / 3000)
    past = linalg.expm(frailty[:, None, None] * generator * 2.5)[:, 0]
    future = linalg.expm(frailty[:, None, None] * generator * 1.5)
    expected = np.einsum("za,zab->ab", past / past.sum(axis=0), future)

    fit = shared_fit(RATES)
    found = values(fit.transition_probabilities(4, start_time=2.5))
    np.testing.assert_allclose(found, expected, atol=5e-4)
    mixed = fit.state_probabilities(4, None, {"well": 0.3, "ill": 0.7}, start_time=2.5)
    np.testing.assert_allclose(values(mixed), [0.3, 0.7, 0] @ expected, atol=5e-4)
    means = frailty @ past / past.sum(axis=0)
    hazards = values(fit.hazard(2.5, start_time=2.5))
    np.testing.assert_allclose(hazards, means[[0, 0, 1, 1]] * list(RATES.values()), rtol=2e-3)


def test_on_a_reset_clock_the_entry_and_the_stay_both_count():
    rates = {name: rate for name, rate in RATES.items() if name != "ill -> well"}
    fit, seeded = shared_fit(rates, 200, clock="reset"), {"random_seed": 1, "progressbar": False}
    # Falling ill at 2 and staying until 3 leaves a gamma frailty with one more event.
    rate = SHAPE + 0.6 * 2 + 0.6 * 1
    ill = quietly(fit.survival, 4, None, "ill", start_time=3, time_in_state=1, **seeded)
    assert ill.mean() == pytest.approx((1 + 0.6 / rate) ** -(SHAPE + 1), abs=0.006)
    hazard = fit.hazard(3, start_time=3, time_in_state=1, **seeded).sel(transition="ill -> dead")
    assert hazard.mean() == pytest.approx(0.6 * (SHAPE + 1) / rate, rel=0.02)
    well = quietly(fit.state_probabilities, 4, start_time=3, **seeded).sel(state="well")
    expected = laplace_transform(0.6 * 4) / laplace_transform(0.6 * 3)
    assert well.mean() == pytest.approx(expected, abs=0.004)


def test_a_state_that_cannot_be_entered_has_been_occupied_from_time_0():
    model = hz.multistate(illness_death(np.random.default_rng(0), 150), clock="reset")
    fit = fit_at(model, random_points(model, np.random.default_rng(1)))
    later, whole = (values(fit.hazard(2.5, start_time=start)) for start in (2, 0))
    np.testing.assert_allclose(later[:2], whole[:2])
    np.testing.assert_allclose(later[2], values(fit.hazard(0.5))[2])


@pytest.mark.parametrize("factory", [hz.survival, hz.discrete_duration])
def test_a_start_for_each_subject(factory):
    model = factory(clusters(), "x + frailty(g)", time="t", event="e")
    fit = fit_at(model, random_points(model, np.random.default_rng(0), 2))
    people = pd.DataFrame({"x": [0, 1, 1], "age": [1, 5, 3]}, index=[7, 8, 9])
    found = fit.survival([4, 6], people, start_time="age")
    for label, person in people.iterrows():
        alone = fit.survival(6, person, start_time=person.age)
        np.testing.assert_allclose(values(found.sel(subject=label, time=6)), values(alone))
    assert np.isnan(found.sel(time=4)[0, 0]).values.tolist() == [False, True, False]
    for same in ([1, 5, 3], people.age[::-1]):
        np.testing.assert_array_equal(fit.survival([4, 6], people, start_time=same), found)
    simulated = fit.simulate(people, start_time="age", random_seed=1)
    assert simulated.iloc[:, 1].tolist() == [1, 5, 3]
    with pytest.raises(hz.HazardzooError, match="2 values for 3 subject"):
        fit.survival(6, people, start_time=[1, 2])
    with pytest.raises(hz.HazardzooError, match="column of `newdata`"):
        fit.survival(6, people, start_time="entry")


def test_a_ratio_compares_subjects_with_the_same_start():
    model = hz.survival(clusters(), "x + frailty(g)", time="t", event="e")
    fit = fit_at(model, random_points(model, np.random.default_rng(0), 2))
    pair, starts = ({"x": [1, 1]}, {"x": 0}), {"start_time": [1, 4], "random_seed": 1}
    marginal = values(fit.hazard_ratio(6, *pair, frailty="marginal", **starts))
    expected = values(fit.hazard(6, {"x": 1})) / values(fit.hazard(6, {"x": 0}))
    np.testing.assert_allclose(marginal, np.c_[expected, expected])
    own = values(fit.hazard_ratio(6, {"x": 1}, {"x": 0}, frailty="new", start_time=4))
    np.testing.assert_allclose(own, np.exp(fit.scalars()["x"][0]))
