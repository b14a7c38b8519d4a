"""Bad input is named; ordinary oddities lose nothing; order and units do not matter."""

import numpy as np
import pandas as pd
import pytest

import hazardzoo as hz
from tests.helpers import illness_death, laplace, melanoma_model, nuts, quietly, real_table


def spells(*rows):
    ordinary = [
        (90, 0, 3, "a", "b"),
        (90, 3, 9, "b", "a"),
        (91, 0, 8, "a", "c"),
        (92, 0, 4, "b", "c"),
    ]
    return pd.DataFrame([*rows, *ordinary], columns=["id", "start", "stop", "from", "to"])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1, "'time' is negative in row 112"),
        ("time", np.inf, "'time'.*not finite.*row 112"),
        ("time", "soon", "'time'.*'soon'.*row 112"),
        ("time", np.nan, r"'time' has 1 missing \(row 112\).*missing='drop'"),
        ("sex", None, r"'sex' has 1 missing \(row 112\)"),
        ("sex", " ", r"'sex' has 1 missing \(row 112\)"),
        ("died", 2, "'died' must be 0/1.*row 112.*causes="),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    data = hz.datasets.melanoma().astype({column: object}).rename(lambda i: i + 100)
    data.loc[112, column] = value
    with pytest.raises(hz.DataError, match=message):
        melanoma_model("sex", data)


def test_other_bad_tables():
    data = hz.datasets.melanoma()
    with pytest.raises(hz.DataError, match="no column 'Times'. Did you mean 'time'"):
        hz.survival(data, time="Times", event="died")
    with pytest.raises(hz.DataError, match=r"unknown codes \(3\) in rows 0, 1, 3"):
        hz.survival(data, time="time", event="status", causes={1: "melanoma"}, censored=2)
    with pytest.raises(hz.DataError, match="both a cause and censored"):
        hz.survival(data, time="time", event="status", causes={1: "a", 2: "b"}, censored=2)
    with pytest.raises(hz.DataError, match="no rows"):
        melanoma_model("sex", data[:0])
    with pytest.raises(hz.DataError, match="2 columns are named 'sex'"):
        melanoma_model("sex", data.rename(columns={"age": "sex"}))
    with pytest.raises(hz.DataError, match="dates"):
        melanoma_model("sex", data.assign(time=pd.Timestamp("2001-01-01")))
    with pytest.raises(hz.DataError, match="read_table"):
        melanoma_model("sex", "melanoma.csv")
    with pytest.raises(hz.DataError, match="DataFrame"):
        melanoma_model("sex", [1, 2])


def test_rows_are_dropped_only_on_request_and_counted():
    data = hz.datasets.melanoma().assign(unused=np.nan)
    data.loc[[5, 9], "thickness"] = np.nan
    with pytest.warns(hz.DataWarning, match="Dropped 2 of 205 rows.*'thickness'"):
        model = melanoma_model(data=data, missing="drop")
    fit = laplace(model)
    pd.testing.assert_frame_equal(
        fit.summary(), laplace(melanoma_model(data=data.drop([5, 9]))).summary()
    )
    assert "Dropped 2" in str(fit.diagnostics())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, 0, 5, "a", "b"), (1, 4, 6, "b", None)], "overlap for 'id' '1', in rows 0, 1"),
        ([(1, 0, 5, "a", None), (1, 0, 5, "a", None)], "overlap"),
        (
            [(1, 0, 5, "a", "b"), (1, 5, 6, "a", None)],
            "broken.*'a' after one that ended in 'b'.*rows 0, 1",
        ),
        ([(1, 0, 5, "a", None), (1, 5, 6, "b", None)], "broken"),
        ([(1, 0, 5, "a", "c"), (1, 6, 7, "a", None)], "broken"),
        ([(1, 5, 4, "a", "b")], "'stop' is before 'start' in row 0"),
        ([(1, 0, 4, None, "b")], "'from' has 1 missing"),
    ],
)
def test_bad_paths(rows, message):
    with pytest.raises(hz.DataError, match=message):
        hz.multistate(spells(*rows))


def test_gaps_hide_moves_and_add_no_time_at_risk():
    table = hz.multistate(spells((1, 0, 2, "a", "a"), (1, 5, 6, "b", None))).transitions
    assert table.loc["a -> b", ["events", "time_at_risk"]].tolist() == [1, 13]
    assert table.loc["b -> c", "time_at_risk"] == 11


def test_rounding_error_is_not_an_overlap():
    model = hz.multistate(spells((1, 0, 0.1 + 0.2, "a", "b"), (1, 0.3, 1, "b", None)))
    assert model.transitions.loc["a -> b", "events"] == 2


def test_numeric_states_match_across_integer_and_float_columns():
    table = spells((1, 0, 2, "a", None))
    table = table.assign(**{c: table[c].map({"a": 1, "b": 2, "c": 10}) for c in ("from", "to")})
    assert hz.multistate(table).states == ["1", "2", "10"]


@pytest.mark.parametrize("seed", range(8))
def test_transitions_at_one_instant_are_linked_in_any_row_order(seed):
    path = [(1, 0, 2, "a", "b"), (1, 2, 2, "b", "a"), (1, 2, 2, "a", "b"), (1, 2, 2, "b", "c")]
    opening = [(2, 0, 0, "b", "a"), (2, 0, 0, "a", "b"), (2, 0, 1, "b", None)]
    with pytest.warns(hz.DataWarning, match="5 event.*instant.*none is dropped"):
        model = hz.multistate(spells(*path, *opening).sample(frac=1, random_state=seed))
    assert model.transitions["events"].to_dict() == {
        "a -> b": 4,
        "a -> c": 1,
        "b -> a": 3,
        "b -> c": 2,
    }


def test_an_event_at_time_zero_is_the_limit_of_an_early_one():
    data = hz.datasets.melanoma()
    early = data.index[data.died][:3]
    options = {"formula": "ulcer + baseline(knots=[1000, 2000])", "grid": [500, 1000, 2000, 3000]}
    with pytest.warns(hz.DataWarning, match="3 event"):
        at_zero = melanoma_model(
            data=data.assign(time=data.time.mask(data.index.isin(early), 0)), **options
        )
    just_after = melanoma_model(
        data=data.assign(time=data.time.mask(data.index.isin(early), 1e-2)), **options
    )
    assert at_zero.transitions["events"].item() == 57
    assert laplace(at_zero).summary().loc["ulcer", "mode"] == pytest.approx(
        laplace(just_after).summary().loc["ulcer", "mode"], abs=1e-3
    )


def test_mgus2_keeps_its_nine_double_transitions():
    wide = real_table("hazards/mgus2.csv")
    long = hz.spells_from_wide(
        wide, {"pcm": ("ptime", "pstat"), "dead": ("futime", "death")}, initial="mgus", id="id"
    )
    with pytest.warns(hz.DataWarning, match="9 event"):
        events = hz.multistate(long, "sex").transitions["events"]
    assert events["mgus -> pcm"] == wide.pstat.sum()
    assert events["mgus -> dead"] + events["pcm -> dead"] == wide.death.sum()


@pytest.mark.parametrize(
    "declare",
    [
        {"formula": {"ill -> well": "x"}},
        {"transitions": ["well -> ill", "* -> dead", "ill -> well", "lost -> dead"]},
    ],
)
def test_a_declared_transition_that_never_happens_fits_with_a_warning(declare):
    with pytest.warns(hz.DataWarning, match="'ill -> well'.* never observed"):
        model = hz.multistate(illness_death(np.random.default_rng(0)), **declare)
    hazards = laplace(model).hazard(1.0).median(["chain", "draw"])
    assert hazards.sel(transition="ill -> well") < 0.02 * hazards.sel(transition="ill -> dead")


def test_an_undeclared_transition_is_an_error():
    with pytest.raises(hz.DataError, match="'b -> a' is not declared.*row 1"):
        hz.multistate(spells(), transitions=["a -> b", "a -> c", "b -> c"])


def test_time_in_state_runs_on_across_split_rows_and_dropped_ones():
    rows = [
        (1, 0, 2, "a", "b"),
        (1, 2, 3, "b", None),
        (1, 3, 5, "b", "b"),
        (1, 6, 7, "b", "a"),
        (1, 7, 8, "a", None),
    ]
    table = spells(*rows).assign(x=[0, np.nan, 1, 2, 3, 4, 5, 6, 7])
    kept = quietly(hz.multistate, table, {"*": "x"}, clock="reset", missing="drop").structure.spells
    assert kept.entered[:4].tolist() == [0, 2, 2, 7]


def test_an_unseen_entry_into_a_state_is_reported_or_given():
    table = spells((1, 4, 6, "b", "c"))
    with pytest.warns(hz.DataWarning, match=r"1 stay.*under way.*row 0.*entered="):
        hz.multistate(table, clock="reset")
    model = hz.multistate(table.assign(since=[-16, 0, 3, 0, 0]), clock="reset", entered="since")
    assert model.grid[-1] == 22


def test_row_order_changes_nothing_at_all():
    data = illness_death(np.random.default_rng(1), 80, recovery=0.5)
    fits = [
        quietly(
            nuts,
            hz.multistate(table, {"*": "s(z) + frailty()", "well -> ill": "tv(x)"}),
            draws=50,
            tune=50,
        )
        for table in (data, data.sample(frac=1, random_state=0).reset_index(drop=True))
    ]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary(), check_exact=True)
    shuffled = hz.datasets.melanoma().sample(frac=1, random_state=0).reset_index(drop=True)
    pd.testing.assert_frame_equal(
        laplace(melanoma_model()).summary(),
        laplace(melanoma_model(data=shuffled)).summary(),
        check_exact=True,
    )


@pytest.mark.parametrize("unit", [1 / 365.25, 86_400])
def test_units_change_only_the_level_and_the_coefficient(unit):
    data, formula = hz.datasets.melanoma(), "age + tv(thickness) + s(year)"
    days = laplace(melanoma_model(formula, data)).summary()["mode"]
    other = laplace(
        melanoma_model(
            formula, data.assign(time=data.time * unit, age=data.age * 1000 + 5, year=data.year / 7)
        )
    ).summary()["mode"]
    other["baseline.level"] += np.log(unit)
    other["age"] *= 1000
    np.testing.assert_allclose(other, days, rtol=1e-4)


def test_splitting_spells_changes_nothing():
    data = hz.datasets.melanoma().assign(id=range(205), entry=0)
    cut = data.time // 3
    halves = pd.concat([data.assign(time=cut, died=False), data.assign(entry=cut)])
    whole, split = (
        laplace(melanoma_model("tv(ulcer) + sex", table, id="id", entry="entry")).summary()["mode"]
        for table in (data, halves)
    )
    np.testing.assert_allclose(split, whole, rtol=1e-4)
