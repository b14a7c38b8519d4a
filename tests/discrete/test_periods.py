"""How times become periods."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import hazardzoo as hz
from tests.discrete.test_likelihood import build, durations, person_periods
from tests.helpers import assert_converged, laplace, nuts, quietly


def counted(rows, **options):
    data = pd.DataFrame(rows, columns=["id", "entry", "time", "event"])
    table = laplace(
        hz.discrete_duration(data, time="time", event="event", entry="entry", id="id", **options),
        draws=2,
    ).life_table()
    return table.at_risk.tolist(), table.events.tolist()


SIMPLE = [(1, 0, 30, 1), (2, 0, 31, 1), (3, 0, 60, 0), (4, 0, 75, 0), (5, 30, 90, 1)]


def test_a_period_includes_its_end():
    assert counted(SIMPLE, width=30) == ([4, 4, 2], [1, 1, 1])
    assert counted([(i, a / 300, b / 300, e) for i, a, b, e in SIMPLE], width=0.1) == (
        [4, 4, 2],
        [1, 1, 1],
    )
    assert counted(SIMPLE, cuts=[30, 100]) == ([4, 4], [1, 2])


def test_censoring_at_the_start_of_a_period():
    assert counted(SIMPLE, width=30, censoring="start") == ([4, 3, 1], [1, 1, 1])
    with pytest.warns(hz.DataWarning, match=r"1 subject.*add nothing \(row 5\)"):
        counted([*SIMPLE, (6, 0, 10, 0)], width=30, censoring="start")


@pytest.mark.parametrize("censoring", ["end", "start"])
@pytest.mark.parametrize("seed", range(4))
def test_rows_split_anywhere_count_each_period_once(seed, censoring):
    rng, whole, split = np.random.default_rng(seed), [], []
    for subject in range(40):
        time, event = rng.uniform(1.1, 6), rng.integers(2)
        edges = np.unique(
            [0, *rng.uniform(0, time, 4), *rng.integers(1, 2 + int(time - 1), 1), time]
        )
        whole.append((subject, 0, time, event))
        split += [(subject, a, b, event * (b == time)) for a, b in pairwise(edges)]
    assert counted(split, censoring=censoring) == counted(whole, censoring=censoring)


def test_a_period_takes_the_covariates_of_its_start():
    data = pd.DataFrame(
        {"id": 1, "entry": [0, 1.2, 1.4], "time": [1.2, 1.4, 3], "event": [0, 0, 1], "x": [1, 2, 3]}
    )
    spells = hz.discrete_duration(
        data, "x", time="time", event="event", entry="entry", id="id"
    ).structure.spells
    assert (spells.frame.x.tolist(), spells.stop.tolist()) == ([1, 3], [2, 3])


def test_oddities_are_kept_and_reported():
    with pytest.warns(hz.DataWarning, match="1 event.*instant's period"):
        assert counted([(0, 0, 0, 1), *SIMPLE], width=30) == ([5, 4, 2], [2, 1, 1])
    with pytest.warns(hz.DataWarning, match=r"begin inside a period \(row 0\)"):
        assert counted([(0, 40, 50, 1), *SIMPLE], width=30) == ([4, 5, 2], [1, 2, 1])
    assert counted([*SIMPLE, (1, 30, 70, 1)], width=30) == ([4, 5, 3], [1, 1, 2])


def test_person_period_rows_give_the_same_fit():
    data = durations(150)
    rows = person_periods(data).reset_index()
    by_period = hz.discrete_duration(
        rows,
        "tv(x)",
        time="period",
        event="event",
        id="index",
        person_period=True,
        priors={"*.sd": 0.3, "<effects>": "flat"},
    )
    assert laplace(by_period).aic == pytest.approx(
        laplace(build("tv(x)", data, priors={"*.sd": 0.3, "<effects>": "flat"})).aic, abs=0.02
    )


def test_empty_periods_just_work():
    data = pd.DataFrame(
        {
            "entry": [0] * 20 + [8] * 20,
            "time": [1, 2, 2, 4] * 5 + [9, 12] * 10,
            "event": [1, 1, 0, 0] * 10,
        }
    )
    fit = nuts(build("1", data))
    assert_converged(fit)
    assert fit.life_table().at_risk[5:8].tolist() == [0, 0, 0]
    assert np.isfinite(fit.survival()).all()
    fit.plot_life_table()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            [(1, 30, 40, 1), (1, 40, 50, 1)],
            {"width": 30},
            "second event within one period in row 6",
        ),
        ([(1, 20, 40, 1)], {"width": 30}, "overlap"),
        ([(9, 0, -1, 1)], {"width": 30}, "negative in row 5"),
        ([(9, 0, 1, 7)], {"width": 30}, "must be 0/1"),
        ([], {"cuts": [30, 60]}, "beyond the last cut, 60, in rows 3, 4"),
        ([], {"cuts": [60, 30]}, "increasing"),
        ([], {"width": 0}, "positive"),
        ([], {"width": 100}, "fewer than two periods"),
        ([], {"width": 1e-4}, "Raise `width`"),
        ([], {"link": "log"}, "'cloglog'"),
        ([], {"link": "probit", "causes": {1: "a", 2: "b"}}, "multinomial"),
        ([], {"censoring": "middle"}, "'start'"),
        ([], {"person_period": True}, "no `entry`"),
        ([], {"correlated_steps": True}, "two or more curves"),
    ],
)
def test_bad_input(rows, options, message):
    with pytest.raises(hz.HazardzooError, match=message):
        quietly(counted, [*SIMPLE, *rows], **options)
