"""Simulated realised variances and returns: extreme settings, and the mistakes that users make."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

import hazardzoo as hz
from studies.trust.case import Case, Trial

type Change = Callable[[pd.Series], pd.Series]


def _ou(rng: Generator, days: int, rate: float, sd: float) -> np.ndarray:
    steps = sd * np.sqrt(-np.expm1(-2 * rate)) * rng.normal(size=days)
    steps[0] = sd * rng.normal()
    return lfilter([1], [1, -np.exp(-rate)], steps)


def _actual(rng: Generator, days: int, level: float = 1e-4, sd: float = 0.6) -> pd.Series:
    logs = _ou(rng, days, 0.02, sd) + _ou(rng, days, 0.3, sd / 2)
    return pd.Series(level * np.exp(logs), pd.bdate_range("1990-01-01", periods=days))


def _trial(model: hz.Model, actual: pd.Series) -> Trial:
    """Judge the last 22 days' mean log variance. On that scale its posterior is not skewed."""

    def error(fit: hz.Fit) -> dict[str, np.ndarray]:
        drawn = fit.actual_variance(draws=200, random_seed=0, progressbar=False)
        return {
            "log error": np.log(drawn[..., -22:]).mean("time") - np.log(actual.iloc[-22:]).mean()
        }

    return Trial(model, {"log error": 0.0}, error)


def realised(
    rng: Generator,
    days: int = 750,
    count: int = 78,
    level: float = 1e-4,
    sd: float = 0.6,
    change: Change = lambda series: series,
    **options: object,
) -> Trial:
    actual = _actual(rng, days, level, sd)
    measured = change(actual * rng.chisquare(count, days) / count)
    return _trial(hz.ou_volatility(measured, **{"returns_per_day": count} | options), actual)


def half_days(rng: Generator) -> Trial:
    actual, counts = _actual(rng, 750), rng.choice([12, 42, 78], 750, p=[0.1, 0.1, 0.8])
    measured = (actual * rng.chisquare(counts) / counts).mask(rng.random(750) < 0.1)
    return _trial(hz.ou_volatility(measured, returns_per_day=counts), actual)


def gamma_ou(rng: Generator, scale: str, **process: object) -> Trial:
    days = hz.simulate_gamma_ou(1000, random_seed=rng, **process).days
    model = hz.ou_volatility(days["realised_variance"], returns_per_day=48, scale=scale)
    return _trial(model, days["actual_variance"])


def returns(
    rng: Generator,
    days: int = 750,
    df: float = 8,
    level: float = 1e-4,
    change: Change = lambda series: series,
) -> Trial:
    actual = pd.Series(level * np.exp(_ou(rng, days, 0.03, 0.8)))
    actual.index = pd.bdate_range("1990-01-01", periods=days)
    shocks = rng.standard_t(df, days) * np.sqrt(1 - 2 / df)
    return _trial(hz.latent_volatility(change(np.sqrt(actual) * shocks)), actual)


def currency(
    rng: Generator, hours: tuple[str, str] | None = ("22:00", "22:00"), change: Change = lambda p: p
) -> Trial:
    """A market of constant variance that opens on Sunday evening and closes on Friday evening."""
    week = pd.to_timedelta(30 * np.arange(241), unit="min")
    opens = pd.date_range("2022-01-02 22:00", periods=60, freq="7D")
    times = np.add.outer(opens.to_numpy(), week.to_numpy()).ravel()
    prices = pd.Series(np.exp(rng.normal(0, 1e-3, len(times)).cumsum()), times)
    days = hz.realised_measures(change(prices), "30min", hours=hours)
    model = hz.ou_volatility(days["realised_variance"], returns_per_day=days["n_returns"])
    return _trial(model, pd.Series([48e-6]))


def _scaled(rows: int | slice, factor: float) -> Change:
    def change(series: pd.Series) -> pd.Series:
        series = series.copy()
        series.iloc[rows] *= factor
        return series

    return change


def _newest_first(spelling: str, kind: type = str) -> Change:
    return lambda series: series.set_axis(series.index.strftime(spelling).astype(kind)).iloc[::-1]


def _serial(series: pd.Series) -> pd.Series:
    return series.set_axis((series.index - pd.Timestamp("1899-12-30")).days).iloc[::-1]


def _bad_close(series: pd.Series) -> pd.Series:
    return series + np.diff(0.3 * (np.arange(len(series) + 1) == 400))


_SOUND = {
    "three years": realised,
    "three weeks": partial(realised, days=15),
    "three months": partial(realised, days=60),
    "forty years": partial(realised, days=10_000),
    "six returns a day": partial(realised, count=6),
    "a return every second": partial(realised, count=23_400),
    "squared basis points": partial(realised, level=1e4),
    "a pegged currency": partial(realised, level=1e-12),
    "wild volatility": partial(realised, sd=1.5),
    "rounded to two decimals": partial(realised, level=1, change=lambda s: s.round(2)),
    "varying counts and missing days": half_days,
    "Gamma-OU, log scale": partial(gamma_ou, scale="log"),
    "Gamma-OU, level scale": partial(gamma_ou, scale="level"),
    "Gamma-OU with a fast part": partial(gamma_ou, scale="level", rates=[0.03, 2], variance=0.25),
    "intraday prices": currency,
    "returns": returns,
    "returns, three months": partial(returns, days=60),
    "returns, heavy tails": partial(returns, df=4.5),
    "returns in percent": partial(returns, level=1),
    "newest first, US dates": partial(realised, change=_newest_first("%m/%d/%Y")),
    "newest first, yyyymmdd": partial(realised, change=_newest_first("%Y%m%d", int)),
    "returns, newest first": partial(returns, change=_newest_first("%d %b %Y")),
    "intraday, newest first": partial(currency, change=_newest_first("%d/%m/%Y %I:%M %p")),
}
_MISTAKES = {
    "newest first, day numbers": (partial(realised, change=_serial), "oldest first"),
    "newest first, yy-mm-dd": (partial(realised, change=_newest_first("%y-%m-%d")), "oldest first"),
    "a bad tick": (partial(currency, change=_scaled(5000, 0.01)), "bad tick"),
    "a tick 3% out": (partial(currency, change=_scaled(5000, 1.03)), "bad tick"),
    "Sunday evenings": (partial(currency, hours=None), "stub"),
    "an unfinished last day": (partial(currency, change=lambda p: p.iloc[:-42]), "stub"),
    "a stale day": (partial(realised, change=_scaled(-5, 1e-3)), "Stale"),
    "a stale fortnight": (partial(realised, change=_scaled(slice(-15, -5), 1e-3)), "Stale"),
    "quiet Fridays": (partial(realised, change=_scaled(slice(4, None, 5), 0.1)), "Fridays"),
    "weekends filled in": (partial(realised, change=lambda s: s.asfreq("D").ffill()), "repeat"),
    "half in percent": (partial(realised, change=_scaled(slice(400, None), 1e4)), "one unit"),
    "the last week in percent": (partial(realised, change=_scaled(slice(-5, None), 1e4)), "unit"),
    "the last week annualised away": (
        partial(realised, change=_scaled(slice(-8, None), 1e-4)),
        "unit",
    ),
    "returns, the last week in percent": (
        partial(returns, change=_scaled(slice(-6, None), 100)),
        "unit",
    ),
    "volatility for variance": (partial(realised, change=np.sqrt), "square it"),
    "a moving average": (partial(realised, change=lambda s: s.rolling(22).mean()), "average"),
    "prices for variance": (partial(realised, change=lambda s: np.exp(s.cumsum())), "prices"),
    "log variance": (partial(realised, change=np.log), "negative"),
    "minutes for returns a day": (partial(realised, returns_per_day=5), "returns_per_day"),
    "squared daily returns": (partial(realised, count=1), "latent_volatility"),
    "a rate fixed too high": (
        partial(realised, components=1, priors={"ou1.rate": 2}),
        "autocorrelated",
    ),
    "the level scale in a crisis": (
        partial(realised, scale="level", change=_scaled(slice(-22, None), 12), sd=0.2),
        "too narrow",
    ),
    "returns, a bad close": (partial(returns, change=_bad_close), "bad tick"),
    "returns, a split": (
        partial(returns, change=lambda s: s.mask(s == s.iloc[99], -0.69)),
        "split",
    ),
    "returns, weekends as 0": (partial(returns, change=lambda s: s.asfreq("D").fillna(0)), "zero"),
    "returns that overlap": (partial(returns, change=lambda s: s.rolling(5).sum()), "overlapping"),
    "returns, half in percent": (partial(returns, change=_scaled(slice(400, None), 100)), "unit"),
    "prices for returns": (partial(returns, change=lambda s: np.exp(s.cumsum())), "prices"),
    "log prices for returns": (partial(returns, change=lambda s: s.cumsum()), "price"),
}
CASES = [
    *(Case(name, simulate, sound=True) for name, simulate in _SOUND.items()),
    *(Case(name, simulate, cause=cause) for name, (simulate, cause) in _MISTAKES.items()),
]
