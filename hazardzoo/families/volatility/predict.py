"""Estimates of variance, forecasts and value at risk, over a posterior's draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypedDict, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special
from scipy.optimize import elementwise

from hazardzoo.arrays import Floats, Ints, Seed
from hazardzoo.core.per_draw import Drawing, DrawOptions, each_draw
from hazardzoo.draws import SAMPLE, labelled, pooled, tails
from hazardzoo.errors import (
    DataWarning,
    HazardzooError,
    ModelWarning,
    require_choice,
    require_count,
    warn,
)
from hazardzoo.families.volatility import next_day
from hazardzoo.families.volatility.data.daily import SeriesLike
from hazardzoo.families.volatility.data.day_labels import doubt_of_order
from hazardzoo.families.volatility.likelihood.returns import ReturnSeries
from hazardzoo.families.volatility.likelihood.variances import RealisedSeries
from hazardzoo.families.volatility.structure import SeriesStructure
from hazardzoo.progress import progress


class RiskOptions(TypedDict, total=False):
    draws: int | None
    progressbar: bool
    returns_per_day: SeriesLike | None
    quarticity: SeriesLike | None


class SeriesOptions(DrawOptions, RiskOptions):
    pass


class Query:
    """One call for a prediction: the series to filter, the draws to use, and the options."""

    def __init__(
        self,
        structure: SeriesStructure,
        points: Floats,
        series: SeriesLike | None = None,
        seed: Seed = None,
        *,
        returns_per_day: SeriesLike | None = None,
        quarticity: SeriesLike | None = None,
        **drawing: Unpack[DrawOptions],
    ) -> None:
        given = {"returns_per_day": returns_per_day, "quarticity": quarticity}
        measures = {name: value for name, value in given.items() if value is not None}
        if series is None and measures:
            raise HazardzooError(f"`{min(measures)}` describes a `series`. Give that too.")
        self.series = structure.series if series is None else _read(structure, series, measures)
        self.structure, self.points, self.rng = structure, points, np.random.default_rng(seed)
        self.drawing = Drawing(**drawing)

    def each_draw(
        self, name: str, compute: Callable[[Floats], Floats], **coords: ArrayLike
    ) -> xr.DataArray:
        return each_draw(name, self.points, compute, self.drawing, **coords)


def _read(
    structure: SeriesStructure, given: SeriesLike, measures: dict[str, SeriesLike]
) -> RealisedSeries | ReturnSeries:
    """Check a series other than the fitted one, and warn of what was found."""
    notes: list[str] = []
    series = structure.read(given, notes, **measures)
    if doubt := doubt_of_order(series.days.series.index):
        warn(doubt, ModelWarning)
    ratio = series.days.seen.abs().mean() / structure.series.days.seen.abs().mean()
    if not 1 / 50 < ratio < 50:
        notes.append(
            f"`series` is {ratio:.3g} times the size of the fitted data. Check that both are in "
            "the same unit."
        )
    for note in notes:
        warn(note, DataWarning)
    return series


def actual_variance(query: Query, kind: str) -> xr.DataArray:
    require_choice("kind", kind, ["smoothed", "filtered", "predicted"])
    draw = partial(query.series.draw, kind=kind, rng=query.rng)
    return query.each_draw(f"{kind}_variance", draw, time=query.series.days.labels)


def one_step(query: Query, quantity: str = "expected", ahead: int = 1) -> xr.DataArray:
    require_choice("quantity", quantity, query.series.quantities)
    require_count("ahead", ahead)
    draw = partial(query.series.one_step, quantity=quantity, rng=query.rng, ahead=ahead)
    return query.each_draw("one_step", draw, time=query.series.days.labels)


def forecast(query: Query, steps: int, quantity: str) -> xr.DataArray:
    require_count("steps", steps)
    require_choice("quantity", quantity, query.series.quantities)
    draw = partial(replace(query.series, extra=steps).future, quantity=quantity, rng=query.rng)
    return query.each_draw("forecast", draw, step=np.arange(1, steps + 1))


def log_likelihood(query: Query) -> xr.DataArray:
    seen = query.series.days.labels[query.series.days.is_seen]
    return query.each_draw("log_likelihood", query.series.log_likelihood, time=seen)


def value_at_risk(query: Query, steps: int, prob: float) -> xr.DataArray:
    require_count("steps", steps)
    if steps == 1 and isinstance(query.series, ReturnSeries):
        _require_risk_options(query, prob)
        points = pooled(query.points, query.drawing.draws)
        with progress("Value at risk", show=query.drawing.progressbar) as bar:
            is_fitted = query.series is query.structure.series
            loss = next_day.value_at_risk(query.series, is_fitted, points, prob, query.rng, bar)
        return labelled(np.array([loss]), {"step": np.arange(1, 2)}, "value_at_risk")
    return _loss(query, replace(query.series, extra=steps), prob, step=np.arange(1, steps + 1))


def one_step_value_at_risk(query: Query, prob: float) -> xr.DataArray:
    return _loss(query, query.series, prob, time=query.series.days.labels)


def _require_risk_options(query: Query, prob: float) -> None:
    tails(prob)
    if prob <= 0.5:
        tail = prob if prob < 0.5 else 0.05
        raise HazardzooError(
            f"`prob` is the confidence, and must be above 0.5: for a {100 * tail:g}% tail pass "
            f"{1 - tail:g}."
        )
    if query.drawing.summary:
        raise HazardzooError("Value at risk has no draws to summarise. Drop `summary`.")


def _loss(
    query: Query, series: RealisedSeries | ReturnSeries, prob: float, **coords: ArrayLike
) -> xr.DataArray:
    """Solve for the quantile of a mixture, which is far less noisy than that of its draws."""
    _require_risk_options(query, prob)
    draw = partial(series.returns_given_variance, rng=query.rng)
    drawn = query.each_draw("value_at_risk", draw, part=["centre", "scale"], **coords)
    centre, scale = drawn.to_numpy().reshape(-1, *drawn.shape[2:]).transpose(1, 0, 2)
    cdf, quantile = special.ndtr, special.ndtri(1 - prob)
    used = pooled(query.points, query.drawing.draws)
    if (df := query.structure.derived(used).get("df")) is not None:
        cdf, quantile = partial(special.stdtr, df[:, None]), special.stdtrit(df[:, None], 1 - prob)

    def excess(x: Floats, column: Ints) -> Floats:
        return cdf((x - centre[:, column]) / scale[:, column]).mean(axis=0) - (1 - prob)

    by_draw, margin = centre + scale * quantile, 1e-6 * scale.min(axis=0)
    ends = by_draw.min(axis=0) - margin, by_draw.max(axis=0) + margin
    columns = np.arange(by_draw.shape[1])
    found = elementwise.find_root(excess, ends, args=(columns,), tolerances={"xrtol": 1e-4})
    return labelled(-found.x, coords, "value_at_risk")


def half_lives(structure: SeriesStructure, points: Floats, draws: xr.Dataset) -> xr.DataArray:
    found = {name: v for name, v in structure.derived(points).items() if "half_life" in name}
    coords: dict[str, ArrayLike] = {name: draws[name].to_numpy() for name in SAMPLE}
    coords["component"] = [name.partition(".")[0] for name in found]
    return labelled(np.stack(list(found.values()), -1), coords, "half_life")


def standardised_errors(structure: SeriesStructure, points: Floats) -> Floats:
    """Return each trading day's forecast error over its sd, at the posterior median."""
    return structure.series.standardised_errors(np.median(points, axis=(0, 1)))


def autocorrelation(query: Query, series: RealisedSeries, lags: int) -> xr.DataArray:
    require_count("lags", lags)
    implied = partial(series.autocorrelation, lags=lags)
    return query.each_draw("autocorrelation", implied, lag=np.arange(1, lags + 1))


def correlogram(series: RealisedSeries, lags: int) -> xr.DataArray:
    require_count("lags", lags)
    every = series.days.spread(series.days.series)
    found = sample_autocorrelation(np.log(every) if series.is_log else every, lags)
    return xr.DataArray(found, {"lag": np.arange(1, lags + 1)}, ["lag"], "correlogram")


def sample_autocorrelation(values: Floats, lags: int) -> Floats:
    """Return the usual sample autocorrelations, allowing for the pairs lost to NaN."""
    seen, found = ~np.isnan(values), np.full(lags, np.nan)
    scaled = np.where(seen, (values - np.nanmean(values)) / np.nanstd(values), 0)
    for lag in range(1, min(lags + 1, len(values))):
        if pairs := (seen[lag:] & seen[:-lag]).sum():
            found[lag - 1] = scaled[lag:] @ scaled[:-lag] / pairs * (1 - lag / len(values))
    return found
