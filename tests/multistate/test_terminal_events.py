"""Recurrent events that death ends, in continuous and discrete time."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import hazardzoo as hz
from studies.trust.histories import ROWS, admissions
from tests.helpers import (
    cgd_model,
    fit_at,
    fixed_fit,
    laplace,
    melanoma_model,
    quietly,
    random_points,
    values,
)

CAUSES = {1: "admitted", 2: "dead"}
CONSTANT = "baseline(kind='constant')"
LEVELS = {"* admitted: baseline.level": np.log(0.5), "* dead: baseline.level": np.log(0.1)}


@pytest.fixture(scope="module")
def rows():
    return admissions(np.random.default_rng(0), 150, variance=0.5)


def build(rows, formula="1", causes=CAUSES, **options):
    return hz.survival(rows, formula, causes=causes, **ROWS | {"terminal": "dead"} | options)


def test_constant_rates_have_closed_forms(rows):
    fit = fixed_fit(build(rows, CONSTANT, priors=LEVELS))
    alive, untouched = np.exp(-0.5), np.exp(-3)
    assert values(fit.survival(5)) == pytest.approx(alive)
    assert values(fit.restricted_mean(5)) == pytest.approx((1 - alive) / 0.1)
    assert values(fit.mean_events(5)) == pytest.approx(5 * (1 - alive))
    assert values(fit.cumulative_incidence(5)) == pytest.approx([(1 - untouched) / 1.2, 1 - alive])
    assert values(fit.state_probabilities(5)) == pytest.approx(
        [untouched, alive - untouched, 1 - alive]
    )
    assert values(fit.hypothetical({"dead": 0}).mean_events(5)) == pytest.approx(2.5)


def test_a_frailty_shared_with_death(rows):
    formula = {"admitted": CONSTANT, "dead": CONSTANT, "*": "frailty(id, dist='gamma')"}
    fit = fixed_fit(build(rows, formula, priors=LEVELS | {"*.sd": 1.0}))
    alive = 1 / (1 + 0.1 * np.array([2, 5]))
    assert values(fit.survival([2, 5])) == pytest.approx(alive, rel=1e-5)
    assert values(fit.mean_events([2, 5])) == pytest.approx(5 * (1 - alive), rel=1e-5)
    assert values(fit.hazard(5)) == pytest.approx(alive[1] * np.array([0.5, 0.1]), rel=1e-5)
    assert values(fit.cumulative_hazard(5))[0] == pytest.approx(5 * np.log(1.5), rel=1e-4)
    # Given life at 2, whatever the admissions until then.
    staying = alive[1] / alive[0]
    assert values(fit.survival(5, start_time=2)) == pytest.approx(staying, rel=1e-5)
    assert values(fit.mean_events(5, start_time=2)) == pytest.approx(5 - 5 * staying, rel=1e-5)


@pytest.mark.filterwarnings("ignore::hazardzoo.ExtrapolationWarning")
@pytest.mark.parametrize("formula", ["1", "s(time_in_state, knots=3)"])
def test_two_recurrent_causes_agree_with_simulated_histories(rows, formula):
    rows = rows.assign(e=rows.e.mask((rows.e == 1) & (rows.index % 3 == 0), 3))
    model = build(rows, formula, CAUSES | {3: "fell"})
    fit = fit_at(model, random_points(model, np.random.default_rng(0), spread=0.4))
    people = pd.DataFrame({"_": range(3000)})
    histories = fit.simulate(people, until=4, random_seed=1, progressbar=False)
    counts = pd.crosstab(histories.id, histories["to"].astype(str)).reindex(people.index).fillna(0)
    assert counts["dead"].max() == 1
    assert (histories.groupby("id").nth(slice(-1))["to"] != "dead").all()
    many = {"paths": 2**14, "random_seed": 1}
    for predicted, seen in [
        (fit.mean_events(4, **many), counts[["admitted", "fell"]]),
        (fit.cumulative_incidence(4, **many), counts[["admitted", "dead", "fell"]] > 0),
        (fit.survival(4, **many), 1 - counts[["dead"]]),
    ]:
        assert (np.abs(values(predicted) - seen.mean()) < 4 * seen.sem()).all()


def test_the_estimates_from_the_data_alone_are_kaplan_meiers(rows):
    fit = laplace(build(rows), draws=20)
    found, times = values(fit.aalen_johansen([1, 3])), [1, 3]
    for state, spells, ended in [(0, rows.groupby("id").first(), {1, 2}), (2, None, {2})]:
        spells = rows.groupby("id").last() if spells is None else spells
        staying = KaplanMeierFitter().fit(spells.t, spells.e.isin(ended)).predict(times)
        np.testing.assert_allclose(found[:, state], 1 - staying if state else staying)
    assert len(fit.plot_state_occupancy().axes) == 3


def test_terminal_is_inferred_checked_and_saved(rows, tmp_path):
    with pytest.warns(hz.DataWarning, match=r"No row ever follows 'dead'.*terminal=\['dead'\]"):
        inferred = fixed_fit(build(rows, terminal=None))
    declared = laplace(build(rows, terminal=[2]), draws=20)
    assert not declared.model.notes
    assert values(inferred.survival(4)) == values(fixed_fit(declared.model).survival(4))
    declared.save(tmp_path / "fit.nc")
    assert hz.load(tmp_path / "fit.nc").mean_events(4).equals(declared.mean_events(4))
    everything_recurs = fixed_fit(build(rows, terminal=[]))
    assert everything_recurs.mean_events(4)["cause"].values.tolist() == ["admitted", "dead"]
    for options, message in [
        ({"terminal": "admitted"}, "A row follows a terminal event for 'id'"),
        ({"terminal": "died"}, "not a cause.*'dead'"),
        ({"entry": None}, "needs `id`, and `entry`"),
    ]:
        with pytest.raises(hz.DataError, match=message):
            build(rows, **options)


def test_without_death_the_mean_is_the_cumulative_hazard():
    fit, who = laplace(cgd_model("treat + frailty()"), draws=20), {"treat": "placebo"}
    np.testing.assert_allclose(fit.mean_events(300, who), fit.cumulative_hazard(300, who))
    with pytest.raises(hz.HazardzooError, match="No event of this model recurs"):
        fixed_fit(melanoma_model("1")).mean_events(300)


@pytest.mark.parametrize("formula", ["1", "s(time_in_state, knots=2)"])
@pytest.mark.parametrize("start", [0, 2])
def test_periods_against_every_path(formula, start):
    rng, causes = np.random.default_rng(0), CAUSES | {3: "fell"}
    codes = rng.choice(4, (60, 5), p=[0.55, 0.2, 0.1, 0.15])
    who, period = np.nonzero(np.cumsum(codes == 2, axis=1) - (codes == 2) == 0)
    layout = {"time": "t", "event": "e", "id": "id", "person_period": True, "causes": causes}
    table = {"id": who, "t": period + 1, "e": codes[who, period]}
    model = hz.discrete_duration(table, formula, terminal="dead", **layout)
    fit = fit_at(model, random_points(model, rng, spread=0.6))

    def chances(period, since):
        terms = {"baseline": period} | ({"s(time_in_state)": since} if formula != "1" else {})
        odds = [
            np.exp(sum(fit.effect(f"event-free -> {c}: {t}", at).item() for t, at in terms.items()))
            for c in causes.values()
        ]
        return np.array([1, *odds]) / (1 + sum(odds))

    table = {(t, s): quietly(chances, t, s) for t in range(1, 6) for s in range(1, t + 1)}
    weights, counts = [], []
    for path in product(range(4), repeat=5):
        weight, last = 1.0, 0
        for t, code in enumerate(path, 1):
            weight *= code == 0 if 2 in path[: t - 1] else table[t, t - last][code]
            last = t if code else last
        weights.append(weight * (2 not in path[:start]))
        counts.append(np.bincount(path[start:], minlength=4)[1:])
    weights, counts = np.array(weights) / sum(weights), np.array(counts)
    for method, expected in [
        (fit.mean_events, weights @ counts[:, [0, 2]]),
        (fit.cumulative_incidence, weights @ (counts > 0)),
        (fit.survival, 1 - weights @ counts[:, 1]),
    ]:
        np.testing.assert_allclose(values(quietly(method, 5, start_time=start)), expected)
    simulated = quietly(fit.simulate, random_seed=1)
    assert (simulated.groupby("id").nth(slice(-1))["cause"] != "dead").all()


@pytest.mark.parametrize("terminal", ["dead", []])
def test_a_life_tables_survival_is_kaplan_meiers(terminal):
    codes = np.random.default_rng(0).choice(3, (200, 6), p=[0.6, 0.3, 0.1])
    who, period = np.nonzero(np.cumsum(codes == 2, axis=1) - (codes == 2) == 0)
    table = {"id": who, "t": period + 1, "e": codes[who, period]}
    layout = {"time": "t", "event": "e", "id": "id", "person_period": True, "causes": CAUSES}
    fit = fixed_fit(hz.discrete_duration(table, terminal=terminal, **layout), 2)
    ended = np.cumsum(codes == 2 if terminal else codes > 0, axis=1) > 0
    np.testing.assert_allclose(fit.life_table()["survival"], 1 - ended.mean(axis=0))
    assert len(fit.plot_life_table().axes) == 3


def test_a_covariate_that_counts_events_is_not_frozen_in_silence(rows):
    fit = fixed_fit(build(rows.assign(before=rows.groupby("id").cumcount()), "x + before"))
    with pytest.warns(hz.ModelWarning, match="'before' changes when an event happens"):
        fit.mean_events(4)
    assert len(fit.simulate({"x": 0, "before": 0}, start_state="admitted", random_seed=1))
