"""What each model takes from its data once: the series, default priors and starting values."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.specification import Choices, Specification
from hazardzoo.errors import DataError
from hazardzoo.families.volatility.data import daily, series_checks, variances
from hazardzoo.families.volatility.data.daily import Days, SeriesLike
from hazardzoo.families.volatility.likelihood import sandwich
from hazardzoo.families.volatility.likelihood.returns import ReturnSeries
from hazardzoo.families.volatility.likelihood.variances import RealisedSeries
from hazardzoo.ops.kalman.op import Kalman
from hazardzoo.ops.kernel import Packed
from hazardzoo.ops.lattice.filtering import EXCESS_DF, RATE
from hazardzoo.ops.lattice.op import Lattice
from hazardzoo.priors.prior import Prior
from hazardzoo.priors.table import NamedPrior, PriorTable

_FEWEST_DAYS = 10


class VolatilityStructure:
    """The checked series, and the sandwich adjustment, which no choice of priors changes."""

    graph = staticmethod(Kalman().total)

    def __init__(self, specification: Specification) -> None:
        self.specification, arguments = specification, specification.arguments
        self.components, self.is_log = arguments["components"], arguments["scale"] == "log"
        self.notes: list[str] = []
        self.series = self._measure(specification.data, self.notes, specification.choices)
        _require_enough_days(self.series.days, "realised variance")
        if arguments["sandwich"]:
            # It fits a model, and building one must compile nothing.
            specification.choices.defer("sandwich", self._adjustment)

    def _adjustment(self) -> Floats:
        return sandwich.adjustment(self.series, self.default_priors(), self.starts())

    @cached_property
    def sandwich(self) -> Floats:
        if not self.specification.arguments["sandwich"]:
            return np.empty(0)
        return self.specification.choices.decide("sandwich", self._adjustment)

    @cached_property
    def packed(self) -> Packed:
        return self.series.pack(self.sandwich)

    @property
    def data(self) -> tuple[Floats, Ints, Floats]:
        return (self.series.observed, *self.packed)

    def _measure(self, table: pd.DataFrame, notes: list[str], choices: Choices) -> RealisedSeries:
        table = variances.checked_table(table, self.specification.arguments["nonpositive"], notes)
        position = choices.decide("position", lambda: daily.trading_days(table.index, notes))
        ratios = variances.quarticity_ratios(table, notes)
        typical = self.specification.choices.decide(
            "quarticity_ratio", lambda: float(np.nanmean(ratios)) if "quarticity" in table else 1.0
        )
        plain = 2 / table["returns_per_day"].to_numpy()
        days = daily.Days(table["realised_variance"], position)
        noise = plain * np.where(np.isnan(ratios), typical, ratios)
        return RealisedSeries(days, noise, plain * typical, self.is_log, self.components)

    def read(
        self,
        series: SeriesLike,
        notes: list[str],
        returns_per_day: SeriesLike | None = None,
        quarticity: SeriesLike | None = None,
    ) -> RealisedSeries:
        """Check another series by the model's rules."""
        if quarticity is not None and "quarticity" not in self.specification.data:
            raise DataError("This model was fitted without `quarticity`, so it cannot use any.")
        if returns_per_day is None:
            fitted = self.specification.data
            returns_per_day = fitted["returns_per_day"][fitted["realised_variance"] > 0].median()
        table = variances.realised_table(series, returns_per_day, quarticity)
        return self._measure(table, notes, Choices())

    def default_priors(self) -> PriorTable:
        observed, later = self.series.observed, range(2, self.components + 1)
        if self.is_log:
            mean, sd = Prior.normal(observed.mean(), 2), _zero_avoiding(0.5)
            # Smaller gaps keep the last of many components from being mistaken for noise.
            gap = Prior.log_normal(10 ** (1 / max(len(later), 1)), 1)
        else:
            # The mean also sets the noise, so a vaguer prior lets heavy tails inflate it.
            mean, gap = Prior.log_normal(observed.mean(), 0.5), Prior.log_normal(10, 1)
            sd = Prior.log_normal(observed.std() / math.sqrt(self.components + 1), 1)
        priors = {"mean": mean, "ou1.rate": Prior.log_normal(0.02, 1.5)}
        priors |= {f"ou{j}.gap": gap for j in later} | {f"ou{j}.sd": sd for j in (1, *later)}
        return _table(priors | ({"noise.sd": _zero_avoiding(0.3, 3)} if self.is_log else {}))

    def starts(self) -> list[Floats]:
        observed, size = self.series.observed, self.components
        sds = [observed.std() / math.sqrt(size + 1)] * (size + self.is_log)
        return [
            np.array([observed.mean(), rate, *[spread ** (1 / size)] * (size - 1), *sds])
            for rate, spread in ((0.01, 400), (0.003, 2000), (0.03, 10_000), (0.3, 400))
        ]

    def concerns(self) -> Iterator[str]:
        counts = daily.in_order(self.specification.data, [])["returns_per_day"].to_numpy()
        return series_checks.variance_concerns(self.series.days, counts, self.is_log)

    def derived(self, values: Floats) -> dict[str, Floats]:
        size = self.components
        gaps = np.insert(values[..., 2 : size + 1], 0, 0, axis=-1)
        rates = values[..., 1:2] * np.cumprod(1 + gaps, axis=-1)
        squares = values[..., size + 1 : 2 * size + 1] ** 2
        total = squares.sum(axis=-1)
        return (
            {"variance": total}
            | {f"ou{j + 1}.rate": rates[..., j] for j in range(1, size)}
            | {f"ou{j + 1}.weight": squares[..., j] / total for j in range(size) if size > 1}
            | {f"ou{j + 1}.half_life": math.log(2) / rates[..., j] for j in range(size)}
        )


class LatentStructure:
    """The checked returns."""

    graph = staticmethod(Lattice().total)

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.notes: list[str] = []
        self.series = _return_series(specification.data, self.notes, specification.choices)
        _require_enough_days(self.series.days, "return")
        self.has_tails = specification.arguments["dist"] == "t"
        self._spread = self.series.days.seen.std()

    @property
    def data(self) -> tuple[Floats]:
        return (self.series.observed,)

    def read(self, series: SeriesLike, notes: list[str], **measures: SeriesLike) -> ReturnSeries:
        """Check another series by the model's rules."""
        if measures:
            raise DataError(f"A model of returns has no use for `{min(measures)}`.")
        table = daily.as_series(series, "returns").to_frame("returns")
        return _return_series(table, notes, Choices())

    def default_priors(self) -> PriorTable:
        priors = {
            "drift": Prior.normal(0, 0.25 * self._spread),
            "risk_premium": Prior.normal(0, 0.25 / self._spread),
            "mean": Prior.normal(2 * math.log(self._spread), 2),
            "ou1.rate": Prior.log_normal(0.03, 1.25),
            "ou1.sd": _zero_avoiding(0.8),
            "leverage": Prior.correlation(3),
        } | ({"excess_df": Prior.log_normal(12, 1)} if self.has_tails else {})
        arguments = self.specification.arguments
        return _table(priors).updated({name: 0 for name in priors if arguments.get(name) is False})

    def starts(self) -> list[Floats]:
        values = [0, 0, 2 * math.log(self._spread) - 0.3, 0.03, 0.7, 0, 12]
        return [np.array(values[: EXCESS_DF + self.has_tails])]

    def concerns(self) -> Iterator[str]:
        return series_checks.return_concerns(self.series.days)

    def derived(self, values: Floats) -> dict[str, Floats]:
        found = {"ou1.half_life": math.log(2) / values[..., RATE]}
        return found | ({"df": 2 + values[..., EXCESS_DF]} if self.has_tails else {})


type SeriesStructure = VolatilityStructure | LatentStructure


def _return_series(table: pd.DataFrame, notes: list[str], choices: Choices) -> ReturnSeries:
    returns = daily.in_order(table, notes)["returns"]
    position = choices.decide("position", lambda: daily.trading_days(returns.index, notes))
    if returns.count() > 20 and returns.min() > 0:
        raise DataError(
            "Every return is positive. If these are prices, pass np.log(prices).diff()."
        )
    if (share := (returns.dropna() == 0).mean()) > series_checks.MOST_ZEROS:
        notes.append(
            f"{share:.0%} of the returns are exactly zero, which inflates the variation in "
            "volatility. If the market was shut on those days, remove them."
        )
    return ReturnSeries(daily.Days(returns, position))


def _zero_avoiding(mean: float, shape: float = 2) -> Prior:
    """Return a Gamma prior for an sd. At an sd of zero, a component's rate would mean nothing."""
    return Prior("Gamma", {"alpha": float(shape), "beta": shape / mean}, lower=0.0)


def _table(priors: Mapping[str, Prior]) -> PriorTable:
    return PriorTable([NamedPrior.on_support(name, prior) for name, prior in priors.items()])


def _require_enough_days(days: Days, what: str) -> None:
    if len(days.seen) < _FEWEST_DAYS:
        raise DataError(f"Only {len(days.seen)} days have a {what}; at least {_FEWEST_DAYS} must.")
    if days.seen.nunique() == 1:
        raise DataError(f"Every day has the same {what}, so there is nothing to model.")
