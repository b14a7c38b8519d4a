"""The factories take tables as users have them: any spelling, dates for times, Polars."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hazardzoo as hz
from tests.helpers import fit_at, illness_death, melanoma_model, quietly, random_points

MELANOMA = hz.datasets.melanoma()


def days(values):
    return pd.to_timedelta(np.asarray(values, dtype=float), unit="D")


ENTERED = pd.Timestamp("1970-01-01") + days(np.arange(len(MELANOMA)) * 11)
DATED = MELANOMA.assign(
    entered=ENTERED,
    left=ENTERED + days(MELANOMA["time"]),
    born=ENTERED - days(MELANOMA["age"] * 365),
)
DATES = {"time": "left", "entry": "entered", "event": "died"}


def untried(model):
    return fit_at(model, random_points(model, np.random.default_rng(0), 2))


def assert_same_rows(model, other):
    pd.testing.assert_frame_equal(
        model.specification.data, other.specification.data, check_dtype=False, check_like=True
    )
    assert model.priors["prior"].equals(other.priors["prior"])


def test_case_and_spaces_in_headings_and_yes_no_events():
    messy = MELANOMA.assign(died=np.where(MELANOMA["died"], " Yes", "no"))
    messy = messy.rename(columns=lambda name: f" {name.upper()}\u00a0")
    for build in (
        lambda data: melanoma_model("ulcer", data),
        lambda data: hz.discrete_duration(data, "ulcer", time="time", event="died", width=900),
    ):
        found = untried(build(messy)).survival(900, messy[:3])
        assert found.equals(untried(build(MELANOMA)).survival(900, MELANOMA[:3]))
    events = {"dead": ("time", "died")}
    found, clean = (hz.spells_from_wide(d, events, initial="well") for d in (messy, MELANOMA))
    assert found.iloc[:, :5].equals(clean.iloc[:, :5])


def test_headings_that_differ_only_in_case_are_not_confused():
    data = MELANOMA.assign(Age=MELANOMA["thickness"])
    fit = untried(melanoma_model("age + Age", data))
    assert fit.model.specification.data["Age"].equals(data["Age"])
    with pytest.raises(hz.DataError, match="lacks the column 'Age'"):
        fit.survival(100, {"age": 50})
    with pytest.raises(hz.DataError, match="'AGE' could be the column 'age', 'Age'"):
        melanoma_model("AGE", data)


@pytest.mark.parametrize(
    "term",
    [
        "rec.s",
        "lambda",
        "größe",
        "a\u0302ge",
        "आयु",
        "s",
        "`body mass`",
        "`mg/dl (1)`",
        "`2nd`",
        "`None`",
    ],
)
def test_awkward_names_work_in_every_term_and_are_saved(tmp_path, term):
    name = term.strip("`")
    formula = "tv({0}, knots=2) + s(age, by={0}, knots=2) + I({0} * thickness)"
    fit = untried(melanoma_model(formula.format(term), MELANOMA.rename(columns={"ulcer": name})))
    assert f"tv({name}).sd" in fit.model.priors.index
    expected = untried(melanoma_model(formula.format("ulcer"))).survival(900)
    if "/" in name or "\u0302" in name:
        fit.save(tmp_path / "fit.nc")
        fit = hz.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.survival(900), expected)


def test_zeros_in_a_file_match_a_graph_with_or_without_them(tmp_path):
    (tmp_path / "a.csv").write_text("Region;Cases;E\n03;9;4,5\n01;2;3,5\n02;5;5\n")
    for names in (["01", "02", "03"], [1, 2, 3]):
        graph = hz.Graph.from_edges([names[:2], names[1:]])
        model = hz.disease_map(
            hz.read_table(tmp_path / "a.csv"),
            "car(region)",
            observed="cases",
            expected="e",
            graph=graph,
        )
        regions = model.specification.data["region"]
        assert (regions[0], graph.codes(regions, "").tolist()) == ("03", [2, 0, 1])


@pytest.mark.parametrize(
    "spell", [lambda d: d, lambda d: d.dt.date, lambda d: d.dt.strftime("%d/%m/%Y")]
)
def test_dates_count_in_days_from_entry(tmp_path, spell):
    data = DATED.assign(entered=spell(DATED["entered"]), left=spell(DATED["left"]))
    with pytest.warns(hz.DataWarning, match="in days from each subject's first 'entered'"):
        fit = untried(hz.survival(data, "ulcer", **DATES))
    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.survival(900), untried(melanoma_model("ulcer")).survival(900))
    assert loaded.model.notes == fit.model.notes
    assert loaded.model.specification.arguments["time_unit"] == "days"


def test_other_origins_and_units():
    def rows(factory=hz.survival, data=DATED, **options):
        return quietly(factory, data, **DATES | options).specification.data

    by_age = rows(origin="born", time_unit="years")
    np.testing.assert_allclose(by_age["entered"], MELANOMA["age"] * 365 / 365.25)
    np.testing.assert_allclose(by_age["left"] - by_age["entered"], MELANOMA["time"] / 365.25)
    assert rows(origin="1970-01-01")["entered"].tolist() == list(range(0, 11 * 205, 11))
    weekly = rows(hz.discrete_duration, entry=None, origin="entered", time_unit="weeks", width=52)
    np.testing.assert_allclose(weekly["left"], MELANOMA["time"] / 7)
    spans = rows(data=DATED.assign(left=days(MELANOMA["time"])), entry=None, time_unit="hours")
    np.testing.assert_allclose(spans["left"], MELANOMA["time"] * 24)
    wide = hz.spells_from_wide(DATED, {"dead": ("left", "died")}, initial="a", origin="entered")
    np.testing.assert_allclose(wide["stop"], MELANOMA["time"])


def test_stays_count_from_each_subjects_first_date():
    stays = illness_death(np.random.default_rng(0), 30).sample(frac=1, random_state=0)
    first = pd.Timestamp("2020-01-01", tz="Europe/Zurich") + days(stays["id"] * 9)
    dated = stays.assign(start=first + days(stays["start"]), stop=first + days(stays["stop"]))
    assert_same_rows(hz.multistate(dated, "x", origin="start"), hz.multistate(stays, "x"))

    # Without its first date, a subject's later rows have no origin either.
    who = stays["id"].value_counts().idxmax()
    dated["start"] = dated["start"].mask((stays["id"] == who) & (stays["start"] == 0))
    model = quietly(hz.multistate, dated, missing="drop")
    assert len(model.structure.spells) == (stays["id"] != who).sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": None}, "'left' holds dates. Say when time starts"),
        ({"entry": "age"}, "'left' holds dates, but 'age' does not"),
        ({"origin": "1970-01-05"}, "'entered' is before the origin.* row 0"),
        ({"origin": "birth"}, "neither a column nor a date"),
        ({"origin": "age"}, "must hold dates"),
        ({"origin": "born", "id": "sex"}, "varies within a subject"),
        ({"origin": "1960-01-01 00:00Z"}, "time zone"),
        ({"time_unit": "fortnights"}, "not known"),
        ({"time": "time", "entry": None, "time_unit": "years"}, "used as they are"),
    ],
)
def test_bad_dates(options, message):
    with pytest.raises(hz.DataError, match=message):
        hz.survival(DATED, **DATES | options)


def polars(frame):
    return pl.DataFrame({name: column.tolist() for name, column in frame.items()}, nan_to_null=True)


def test_every_factory_takes_polars():
    stays = illness_death(np.random.default_rng(0), 30).fillna({"to": ""})
    counties, graph = hz.datasets.nc_sids()
    counts = {"observed": "deaths74", "population": "births74", "graph": graph}
    daily = hz.realised_measures(hz.datasets.usdchf()[:3000], "4h").rename_axis("day").reset_index()
    scheme = hz.Scheme("C <-> O", ["O"])
    trace = scheme.simulate({"C -> O": 300, "O -> C": 600}, dt=1e-4, samples=500, random_seed=1)
    for table, build in [
        (DATED, lambda d: hz.survival(d, "ulcer", **DATES)),
        (DATED, lambda d: hz.discrete_duration(d, "ulcer", **DATES, width=900)),
        (stays, lambda d: hz.multistate(d, "group")),
        (counties, lambda d: hz.disease_map(d, "car(fips)", **counts)),
        (MELANOMA, lambda d: hz.area_regression(d, "sex", estimate="age", variance="thickness")),
        (
            daily,
            lambda d: hz.ou_volatility(
                d[["day", "realised_variance"]], returns_per_day=d["n_returns"].to_numpy()
            ),
        ),
        (daily, lambda d: hz.ou_volatility(d["realised_variance"], returns_per_day=d["n_returns"])),
        (daily, lambda d: hz.latent_volatility(d["return"])),
        (pd.DataFrame({"i": np.ravel(trace)}), lambda d: hz.ion_channel(d, scheme, dt=1e-4)),
    ]:
        assert_same_rows(quietly(build, polars(table)), quietly(build, table))


def test_polars_types_new_data_prices_and_edges():
    stage = np.where(MELANOMA["ulcer"], "high", "low").tolist()
    table = polars(MELANOMA).with_columns(
        pl.Series("stage", stage, pl.Enum(["low", "high"])),
        pl.col("age").cast(pl.Decimal(5, 1)),
        pl.col("died").cast(bool),
    )
    fit = untried(melanoma_model("stage + age", table.lazy()))
    assert {"stage[T.high]", "age"} <= set(fit.model.priors.index)
    assert fit.survival(9, table[:1]).equals(fit.survival(9, {"stage": "high", "age": 76}))
    prices = hz.datasets.usdchf()[:200]
    found = hz.realised_measures(pl.from_pandas(prices.reset_index()))
    np.testing.assert_equal(found.to_numpy(), hz.realised_measures(prices).to_numpy())
    edges = pl.DataFrame({"from": ["a", "b"], "to": ["b", "c"]})
    assert hz.Graph.from_edges(edges).neighbours("b") == ["a", "c"]


def test_arrow_backed_text_is_a_factor():
    data = hz.datasets.veteran().convert_dtypes(dtype_backend="pyarrow")
    model = hz.survival(data, "celltype", time="time", event="status")
    assert "celltype[T.squamous]" in model.priors.index
