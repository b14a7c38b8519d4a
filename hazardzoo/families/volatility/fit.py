"""The two volatility models, and their fits."""

from collections.abc import Iterable, Sequence
from typing import Unpack

import pandas as pd
import xarray as xr

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.arrays import Floats, Seed
from hazardzoo.core.fit import Fit
from hazardzoo.core.parametric import ParametricModel
from hazardzoo.core.per_draw import DrawOptions
from hazardzoo.engines.diagnostics import Diagnostics
from hazardzoo.engines.target import PartTarget
from hazardzoo.families.volatility import checks, plots, predict, shear
from hazardzoo.families.volatility.data.daily import SeriesLike
from hazardzoo.families.volatility.geometry import straightened
from hazardzoo.families.volatility.observations import RealisedObservations, ReturnObservations
from hazardzoo.families.volatility.predict import Query, RiskOptions, SeriesOptions
from hazardzoo.families.volatility.structure import (
    LatentStructure,
    SeriesStructure,
    VolatilityStructure,
)
from hazardzoo.ops.kalman import smoothing, system
from hazardzoo.ops.kalman.likelihood import sweep_for
from hazardzoo.ops.kalman.op import Kalman
from hazardzoo.plotting import Figure


class SeriesFit(Fit):
    """What the fits of realised variance and of returns share.

    Predictions have ``chain`` and ``draw``, and are in the unit of the data. Each takes `draws`,
    the number of posterior draws to use; `summary`, True or a probability, for the mean, sd and a
    central interval in place of the draws; and `progressbar`.

    Examples
    --------
    The examples of the methods use this fit to 200 simulated days.

    >>> import hazardzoo as hz
    >>> variance = hz.simulate_gamma_ou(200, random_seed=1).days["realised_variance"]
    >>> volatile = hz.fit(hz.ou_volatility(variance, returns_per_day=48), "laplace", draws=20)
    """

    model: "VolatilityModel | LatentVolatilityModel"

    def simulate(self, *, random_seed: Seed = None) -> pd.Series:
        """Simulate the days seen, from one posterior draw. On the level scale some may be negative.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        Series

        Examples
        --------
        >>> len(volatile.simulate(random_seed=1))
        200
        """
        days = self.model.structure.series.days.seen.index
        return pd.Series(self._simulated(random_seed), days, name="simulated")

    def half_lives(self) -> xr.DataArray:
        """Return the trading days in which a shock to each ``component`` halves.

        Examples
        --------
        >>> volatile.half_lives().dims
        ('chain', 'draw', 'component')
        """
        return predict.half_lives(self.model.structure, self.points, self.posterior)

    def actual_variance(
        self,
        kind: str = "smoothed",
        series: SeriesLike | None = None,
        *,
        random_seed: Seed = None,
        **options: Unpack[SeriesOptions],
    ) -> xr.DataArray:
        """Draw each day's actual variance, missing days included.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}
            Given every day, those up to and including the day, or those before it. Smoothed
            draws are whole paths; the others are drawn day by day.
        series : Series or vector, optional
            As for `one_step`.
        random_seed : int or numpy.random.Generator, optional
        **options
            As for `one_step`.

        Returns
        -------
        DataArray with ``time``

        Examples
        --------
        >>> volatile.actual_variance("filtered", summary=0.9).shape
        (4, 200)
        """
        return predict.actual_variance(self._query(series, random_seed, **options), kind)

    def one_step(
        self,
        series: SeriesLike | None = None,
        *,
        quantity: str = "expected",
        ahead: int = 1,
        random_seed: Seed = None,
        **options: Unpack[SeriesOptions],
    ) -> xr.DataArray:
        """Forecast each day of a series from the days before it, without refitting.

        Parameters
        ----------
        series : Series or vector, optional
            The default is the fitted series. The filter starts afresh on the first day, so to
            score a test period, pass the training days too.
        quantity : {"expected", "actual", "realised", "return"}
            The expected variance given each draw's parameters; or, for predictive intervals, draws
            of actual variance, or of what the model observes: "realised" or "return".
        ahead : int
            Use only the days at least this many before (`hz.ou_volatility` only).
        random_seed : int or numpy.random.Generator, optional
        **options
            ``draws``, ``summary`` and ``progressbar``; and the ``returns_per_day`` and
            ``quarticity`` of `series`, which default to the fitted series' typical ones.

        Returns
        -------
        DataArray with ``time``, the day that is forecast

        Examples
        --------
        >>> import hazardzoo as hz
        >>> variance = hz.simulate_gamma_ou(300, random_seed=1).days["realised_variance"]
        >>> fit = hz.fit(hz.ou_volatility(variance[:200], returns_per_day=48), "laplace", draws=20)
        >>> fit.one_step(variance).mean(("chain", "draw")).shape
        (300,)
        """
        return predict.one_step(self._query(series, random_seed, **options), quantity, ahead)

    def forecast(
        self,
        steps: int,
        series: SeriesLike | None = None,
        *,
        quantity: str = "expected",
        random_seed: Seed = None,
        **options: Unpack[SeriesOptions],
    ) -> xr.DataArray:
        """Forecast the trading days after the last row.

        Parameters
        ----------
        steps : int
        series, quantity, random_seed, **options
            As for `one_step`. Predictive draws are whole paths, so they can be summed over steps.

        Returns
        -------
        DataArray with ``step``, from 1

        Examples
        --------
        >>> volatile.forecast(22, quantity="realised", summary=0.9).dims
        ('statistic', 'step')
        """
        return predict.forecast(self._query(series, random_seed, **options), steps, quantity)

    def log_likelihood(
        self, series: SeriesLike | None = None, **options: Unpack[SeriesOptions]
    ) -> xr.DataArray:
        """Return the log density of each day seen, given the days before it.

        It is the density of the data in their own unit, with no sandwich adjustment, so that it
        can be compared between scales.

        Parameters
        ----------
        series, **options
            As for `one_step`.

        Returns
        -------
        DataArray with ``time``

        Examples
        --------
        >>> volatile.log_likelihood().shape
        (1, 20, 200)
        """
        return predict.log_likelihood(self._query(series, None, **options))

    def value_at_risk(
        self,
        steps: int = 1,
        series: SeriesLike | None = None,
        *,
        prob: float = 0.99,
        random_seed: Seed = None,
        **options: Unpack[RiskOptions],
    ) -> xr.DataArray:
        """Return the loss, as a log return over the next days, that is not exceeded with `prob`.

        It is a quantile of the predictive distribution, so it has no draws. With realised variance
        in the data, returns are taken as normal about zero, given the variance.

        Parameters
        ----------
        steps : int
            The longest holding period, in trading days.
        prob : float
        series, random_seed, **options
            As for `one_step`, without ``summary``.

        Returns
        -------
        DataArray with ``step``

        Examples
        --------
        >>> import hazardzoo as hz
        >>> variance = hz.simulate_gamma_ou(200, random_seed=1).days["realised_variance"]
        >>> fit = hz.fit(hz.ou_volatility(variance, returns_per_day=48), "laplace", draws=200)
        >>> bool((fit.value_at_risk(10).diff("step") > 0).all())
        True
        """
        return predict.value_at_risk(self._query(series, random_seed, **options), steps, prob)

    def one_step_value_at_risk(
        self,
        series: SeriesLike | None = None,
        *,
        prob: float = 0.99,
        random_seed: Seed = None,
        **options: Unpack[RiskOptions],
    ) -> xr.DataArray:
        """Return each day's value at risk from the days before it, for a backtest.

        Parameters
        ----------
        series, prob, random_seed, **options
            As for `value_at_risk`; ``draws`` defaults to 500.

        Returns
        -------
        DataArray with ``time``

        Examples
        --------
        >>> volatile.one_step_value_at_risk().shape
        (200,)
        """
        options.setdefault("draws", 500)
        return predict.one_step_value_at_risk(self._query(series, random_seed, **options), prob)

    def plot_variance(
        self, kind: str = "smoothed", prob: float = 0.95, *, last: int | None = None
    ) -> Figure:
        """Plot actual variance with its band, over the data.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}
        prob : float
        last : int, optional
            Show only this many days, at the end.

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = volatile.plot_variance("filtered", last=100)
        """
        return plots.variance(self.model.structure, self.points, kind, prob, last)

    def plot_forecast(self, steps: int = 22, prob: float = 0.95, *, last: int = 66) -> Figure:
        """Plot the forecast and its predictive intervals, after the last days of data.

        Parameters
        ----------
        steps : int
        prob : float
        last : int
            The number of days of data to show.

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = volatile.plot_forecast(10)
        """
        return plots.forecast(self.model.structure, self.points, steps, prob, last)

    def _query(
        self, series: SeriesLike | None, seed: Seed, **options: Unpack[SeriesOptions]
    ) -> Query:
        return Query(self.model.structure, self.points, series, seed, **options)

    def _errors(self) -> Floats:
        return predict.standardised_errors(self.model.structure, self.points)

    def _check_family(self, report: Diagnostics) -> None:
        checks.note_long_memory(report, self.half_lives(), self.model.structure.series.days.length)


class VolatilityFit(SeriesFit):
    """A fit of `hz.ou_volatility`."""

    model: "VolatilityModel"

    def autocorrelation(self, lags: int = 100, **options: Unpack[DrawOptions]) -> xr.DataArray:
        """Return the model's autocorrelation of realised variance, or of its log on that scale.

        Parameters
        ----------
        lags : int
        **options
            ``draws``, ``summary`` and ``progressbar``.

        Returns
        -------
        DataArray with ``lag``, from 1

        Examples
        --------
        >>> (volatile.autocorrelation(30) - volatile.correlogram(30)).shape
        (1, 20, 30)
        """
        query = self._query(None, None, **options)
        return predict.autocorrelation(query, self.model.structure.series, lags)

    def correlogram(self, lags: int = 100) -> xr.DataArray:
        """Return the data's own autocorrelation, to set beside `autocorrelation`.

        Parameters
        ----------
        lags : int

        Returns
        -------
        DataArray with ``lag``, from 1

        Examples
        --------
        >>> volatile.correlogram(30).shape
        (30,)
        """
        return predict.correlogram(self.model.structure.series, lags)

    def plot(
        self,
        returns: SeriesLike | None = None,
        *,
        others: Sequence["VolatilityFit"] = (),
        lags: int = 100,
        prob: float = 0.95,
    ) -> Figure:
        """Draw the four panels of Barndorff-Nielsen & Shephard's Figure 2.

        They are realised and smoothed variance; the log densities of their logs, with log-normal
        and inverse Gaussian fits; a normal QQ plot; and the autocorrelations.

        Parameters
        ----------
        returns : Series or vector, optional
            Daily returns, for the QQ plot to divide by each estimate of volatility. Without them it
            shows the standardised forecast errors.
        others : sequence of fits
            Fits to the same data and scale with other numbers of components, for the last panel.
        lags : int
        prob : float

        Returns
        -------
        Figure

        Examples
        --------
        >>> import hazardzoo as hz
        >>> days = hz.simulate_gamma_ou(200, random_seed=1).days
        >>> model = hz.ou_volatility(days["realised_variance"], returns_per_day=48)
        >>> len(hz.fit(model, "laplace", draws=20).plot(days["return"]).axes)
        4
        """
        compared = [(fit.model.structure, fit.points) for fit in others]
        structure = self.model.structure
        return plots.realised_panels(structure, self.points, returns, compared, lags, prob)

    def _fit_concerns(self) -> Iterable[str]:
        yield from checks.error_concerns(self._errors(), self.model.structure.is_log)
        yield from super()._fit_concerns()

    def _check_family(self, report: Diagnostics) -> None:
        super()._check_family(report)
        checks.note_sandwich(report, self.model.structure)


class LatentVolatilityFit(SeriesFit):
    """A fit of `hz.latent_volatility`."""

    model: "LatentVolatilityModel"

    def plot(self, *, lags: int = 100, prob: float = 0.95) -> Figure:
        """Plot the returns with their predictive band, the variance, and two checks.

        The checks are a normal QQ plot of each return's place in its one-day-ahead distribution,
        and the autocorrelation of absolute returns before and after scaling by the forecast.

        Parameters
        ----------
        lags : int
        prob : float

        Returns
        -------
        Figure

        Examples
        --------
        >>> import hazardzoo as hz
        >>> returns = hz.simulate_gamma_ou(200, random_seed=1).days["return"]
        >>> len(hz.fit(hz.latent_volatility(returns), "laplace", draws=20).plot().axes)
        4
        """
        return plots.return_panels(self.model.structure, self.points, lags, prob)

    def _fit_concerns(self) -> Iterable[str]:
        yield from checks.return_error_concerns(self._errors())
        yield from super()._fit_concerns()


class SeriesModel[F: SeriesFit](ParametricModel[F]):
    """A model of a daily series."""

    structure: SeriesStructure

    def _data_concerns(self) -> Iterable[str]:
        yield from self.structure.concerns()
        yield from super()._data_concerns()

    def derived(self, values: Floats) -> dict[str, Floats]:
        return self.structure.derived(values)


class VolatilityModel(SeriesModel[VolatilityFit]):
    """The model that `hz.ou_volatility` builds. It observes ``realised_variance``."""

    result_class = VolatilityFit
    observations_class = RealisedObservations
    structure: VolatilityStructure

    def kernels(self, method: str) -> list[Kernel]:
        own = [
            sweep_for(self.structure.components),
            Kalman.kernel,
            *system.KERNELS,
            *super().kernels(method),
        ]
        return [*own, *(() if method == "laplace" else shear.KERNELS), *smoothing.KERNELS]

    def target(self, progressbar: bool) -> PartTarget:
        if self.prior_table.given:
            return super().target(progressbar)
        return straightened(self, self.structure, progressbar)


class LatentVolatilityModel(SeriesModel[LatentVolatilityFit]):
    """The model that `hz.latent_volatility` builds. It observes ``returns``."""

    result_class = LatentVolatilityFit
    observations_class = ReturnObservations
    structure: LatentStructure
