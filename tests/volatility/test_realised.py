"""Realised measures, against slow sampling of each day, and the simulator's own moments."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hazardzoo as hz
from tests.helpers import real_table
from tests.volatility import reference

NEW_YORK = {"timezone": "America/New_York", "hours": ("09:30", "16:00")}


def walk(times, seed=0):
    return pd.Series(
        np.exp(np.random.default_rng(seed).normal(0, 0.01, len(times)).cumsum()), times
    )


@pytest.mark.parametrize("seed", range(3))
def test_irregular_ticks_across_daylight_saving(seed):
    rng = np.random.default_rng(seed)
    seconds = np.unique(rng.integers(6 * 86400, size=3000))
    prices = walk(pd.Timestamp("2021-03-11", tz="UTC") + pd.to_timedelta(seconds, "s"), seed)
    found = hz.realised_measures(prices.sample(frac=1, random_state=seed), "5min", **NEW_YORK)
    assert len(found) == 6
    local, close = np.log(prices).tz_convert("America/New_York"), np.nan
    for date, row in found.iterrows():
        session = local[f"{date:%F} 09:30:00" : f"{date:%F} 16:00:00"]
        grid = pd.date_range(f"{date:%F} 09:30", periods=79, freq="5min", tz=local.index.tz)
        picked = sorted({0} | {int((session.index <= at).sum()) - 1 for at in grid} - {-1})
        r = np.diff(session.iloc[picked])
        reach = 1.959964 * np.sqrt(2 / 3 * (r**4).sum())
        expected = {
            "realised_variance": r @ r,
            "quarticity": len(r) / 3 * (r**4).sum(),
            "bipower_variation": np.pi / 2 * np.abs(r[1:] * r[:-1]).sum(),
            "n_returns": len(r),
            "return": session.iloc[-1] - session.iloc[0],
            "overnight_return": session.iloc[0] - close,
            "lower": r @ r - reach,
            "log_upper": np.log(r @ r) + reach / (r @ r),
        }
        np.testing.assert_allclose(row[list(expected)], list(expected.values()), rtol=1e-6)
        close = session.iloc[-1]


def test_round_the_clock_days_have_their_true_length():
    prices = walk(pd.date_range("2021-03-26 23:00", "2021-11-01 23:00", freq="h", tz="UTC"))
    found = hz.realised_measures(prices, "1h", timezone="Europe/Zurich", overnight=True)
    counts = found["n_returns"]
    assert counts[counts != 24].to_dict() == {
        pd.Timestamp("2021-03-28"): 23,
        pd.Timestamp("2021-10-31"): 25,
    }
    assert found["realised_variance"].sum() == pytest.approx((np.diff(np.log(prices)) ** 2).sum())


def test_half_days_overnight_gaps_and_sessions_that_span_midnight():
    prices = walk(pd.date_range("2021-11-24", "2021-11-27", freq="5min"))
    plain = hz.realised_measures(prices, "5min", **NEW_YORK, early_closes={"2021-11-26": "13:00"})
    assert plain["n_returns"].tolist() == [78, 78, 42]
    pd.testing.assert_frame_equal(
        plain, hz.realised_measures(prices[:"2021-11-26 13:00"], "5min", **NEW_YORK)
    )
    whole = hz.realised_measures(prices[:"2021-11-26 13:00"], "5min", **NEW_YORK, overnight=True)
    assert whole["n_returns"].tolist() == [78, 79, 43]
    np.testing.assert_allclose(
        (whole - plain)["realised_variance"][1:], plain["overnight_return"][1:] ** 2
    )
    futures = hz.realised_measures(prices, "1h", hours=("18:00", "17:00")).loc["2021-11-25"]
    assert futures["n_returns"] == 23
    assert futures["return"] == pytest.approx(
        np.log(prices["2021-11-25 17:00"] / prices["2021-11-24 18:00"])
    )


@pytest.mark.parametrize("options", [{}, NEW_YORK])
def test_returns_give_what_their_prices_give(options):
    prices = walk(pd.date_range("2021-11-24", "2021-11-27", freq="min"))
    returns = np.log(prices).diff().iloc[1:]
    ours = hz.realised_measures(returns, "15min", kind="returns", **options)
    pd.testing.assert_frame_equal(ours[1:], hz.realised_measures(prices, "15min", **options)[1:])


def test_duplicates_and_missing_prices_are_reported():
    prices = walk(pd.date_range("2021-01-04 10:00", periods=20, freq="min"))
    absent = pd.Series([np.nan], [pd.Timestamp("2021-01-04 10:00:30")])
    messy = pd.concat([prices * 2, prices, absent, prices / 2])
    with pytest.warns(hz.DataWarning) as caught:
        found = hz.realised_measures(messy)
    said = " ".join(str(warning.message) for warning in caught)
    assert "1 missing" in said
    assert "40 ticks" in said
    pd.testing.assert_frame_equal(found, hz.realised_measures(prices))


def test_a_saved_file_with_changing_offsets():
    prices = hz.datasets.usdchf()["1996-10-20":"1996-11-02"]
    table = pd.read_csv(io.StringIO(prices.to_csv()))
    found = hz.realised_measures(table, "30min", time="time", timezone="Europe/Zurich")
    pd.testing.assert_frame_equal(found, hz.realised_measures(prices, "30min"))
    with pytest.raises(hz.DataError, match="timezone="):
        hz.realised_measures(table, time="time")


def test_weekends_are_gaps_and_not_days():
    prices = hz.datasets.usdchf()
    found = hz.realised_measures(prices, "30min", overnight=True)
    assert len(found) == 1302
    assert found.index.day_of_week.max() == 4
    assert found["realised_variance"].sum() == pytest.approx((np.diff(np.log(prices)) ** 2).sum())


@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_undated_rows(kind):
    values = np.random.default_rng(0).normal(0, 0.01, (3, 11))
    table = pd.DataFrame({"day": np.repeat(["c", "a", "b"], 11), "x": values.ravel()})
    if kind == "prices":
        table["x"], expected = np.exp(table["x"]), np.diff(values[:, ::5])
    else:
        expected = np.add.reduceat(values, [0, 5, 10], axis=1)
    found = hz.realised_measures(table, 5, day="day", kind=kind)
    assert list(found.index) == ["c", "a", "b"]
    np.testing.assert_allclose(found["realised_variance"], (expected**2).sum(axis=1))


def test_a_real_flat_day_is_named():
    days = hz.realised_measures(
        real_table("volatility/sp500_1min.csv"), 5, day="day", value="price"
    )
    [flat] = days.index[days["realised_variance"] == 0]
    with pytest.raises(hz.DataError, match=f"zero or negative in row {flat}"):
        hz.ou_volatility(days["realised_variance"], returns_per_day=days["n_returns"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p - 1, {}, "not positive in row 2021-10-31 01:00"),
        (lambda p: p.reset_index(drop=True), {}, "no timestamps"),
        (lambda p: p.set_axis(p.index.strftime("%d/%m %Hh%M")), {}, "not like 2024"),
        (lambda p: pd.DataFrame({"bid": p, "ask": p}), {}, "value="),
        (lambda p: p, {"timezone": "Europe/Zurich"}, "repeat or skip.*02:00"),
        (lambda p: p, {"timezone": "Zurich"}, "not known"),
        (lambda p: p, {"frequency": 5}, "such as '5min'"),
        (lambda p: p, {"hours": ("nine", "16:00")}, "time of day"),
        (lambda p: p, {"hours": ("15:00", "16:00")}, "No day has a return"),
    ],
)
def test_bad_input(change, options, message):
    prices = walk(pd.date_range("2021-10-31", periods=12, freq="h"))
    with pytest.raises(hz.DataError, match=message):
        hz.realised_measures(change(prices), **options)


def test_interval_coverage():
    def coverage(count):
        simulated = hz.simulate_gamma_ou(5000, returns_per_day=count, random_seed=1)
        days, actual = hz.realised_measures(simulated.prices), simulated.days["actual_variance"]
        np.testing.assert_allclose(days["realised_variance"], simulated.days["realised_variance"])
        in_logs = np.log(actual).between(days["log_lower"], days["log_upper"])
        return actual.between(days["lower"], days["upper"]).mean(), in_logs.mean()

    # The misprinted factor of 4/3 would cover 99.4%.
    assert coverage(576) == pytest.approx((0.95, 0.95), abs=0.012)
    plain, in_logs = coverage(12)
    assert plain < in_logs < 0.95


def test_the_simulator_has_the_papers_moments():
    rates, weights = [0.3, 4.0], np.array([0.3, 0.7])
    days = hz.simulate_gamma_ou(
        200_000,
        returns_per_day=2,
        rates=rates,
        weights=weights,
        drift=0.2,
        risk_premium=-1,
        random_seed=1,
    ).days
    actual = days["actual_variance"].to_numpy()
    assert stats.kstest(days["spot_variance"][::30], stats.gamma(4, scale=1 / 8).cdf).pvalue > 0.001
    found = [
        np.mean((actual[lag:] - 0.5) * (actual[: len(actual) - lag] - 0.5)) for lag in range(4)
    ]
    expected = reference.signal_covariance(4, rates, 0.0625 * weights, True)[0]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    scores = (days["return"] - 0.2 + actual) / np.sqrt(actual)
    assert stats.kstest(scores, "norm").pvalue > 0.001
    with pytest.raises(hz.HazardzooError, match="sum to 1"):
        hz.simulate_gamma_ou(10, rates=rates, weights=[1, 1])
