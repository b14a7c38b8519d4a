"""The fit of a model with a formula."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from hazardzoo.additive import areas, other_modes, plots, prior_shape
from hazardzoo.additive.concerns import method_notes, prior_sets_estimates
from hazardzoo.additive.laplace.checks import check_integration
from hazardzoo.additive.model import AdditiveModel
from hazardzoo.additive.predict import effect_draws
from hazardzoo.additive.terms.spatial import kept_graph
from hazardzoo.arrays import Floats
from hazardzoo.core import log_densities
from hazardzoo.core.fit import Fit
from hazardzoo.draws import labelled, thinned
from hazardzoo.engines.diagnostics import Diagnostics
from hazardzoo.geo.graph import Graph
from hazardzoo.plotting import Figure

_CHECK_DRAWS = 200


class AdditiveFit(Fit):
    """A fit whose predictor is a sum of terms."""

    model: AdditiveModel[Any]

    def _some_draws(self) -> Floats:
        """Return enough points for a check, which has to visit all the data for each."""
        return self.pooled_points(_CHECK_DRAWS)

    def sandwich(self) -> Self:
        """Return this Laplace fit with draws from the sandwich covariance ``H^-1 F H^-1``.

        Every summary, plot and prediction of the result then has sandwich bands. They give the
        estimate's sampling variance and leave out smoothing bias, so they are the narrower. They
        are around the mode, also with ``integrate=True``.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import hazardzoo as hz
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> fit = hz.fit(model, method="laplace", random_seed=1)
        >>> bool(fit.sandwich().summary().loc["ulcer", "sd"] < fit.summary().loc["ulcer", "sd"])
        True
        """
        self._laplace_only("`sandwich`")
        # Any stored densities are those of the draws that are replaced.
        idata = self.idata.drop_nodes(log_densities.GROUPS, errors="ignore")
        idata["posterior"] = idata["sandwich"].to_dataset()
        return type(self)(self.model, idata, self.method, self.info | {"bands": "sandwich"})

    def _check_family(self, report: Diagnostics) -> None:
        estimated = self.method in ("nuts", "laplace", "advi", "fullrank_advi")
        as_built = not self.model.is_extended and "bands" not in self.info
        # The sandwich's draws are around the mode, whatever the fit's own were.
        integrated = "integration" in self.info and "bands" not in self.info
        if integrated:
            check_integration(report, self.info["integration"])
        if estimated and as_built and report.ok:
            with suppress(np.linalg.LinAlgError):
                report.problems.extend(self._missed_mass())
        # Laplace's method on a joint model takes the variances in too, and has its own check.
        integrated |= bool(self.info.get("joint"))
        report.notes.extend(method_notes(self.model.structure, self.method, integrated))

    def _missed_mass(self) -> Iterable[str]:
        """Look for parts of the posterior that a converged fit can have missed."""
        model, rough = self.model, self.method != "nuts"
        effects = (e.prior for e in model.prior_table.values() if e.domain == "real")
        if any(map(prior_shape.is_unusual, effects)):
            yield from prior_shape.problems(model.latent(), self.pooled_points(2000), rough)
        if model.structure.likelihood.may_have_other_modes:
            yield from other_modes.problems(model.latent(), self.pooled_points(2000))

    def _fit_concerns(self) -> Iterable[str]:
        model = self.model
        predictor, explained = model.structure.predictor, bool(model.concerns)
        return prior_sets_estimates(predictor, model.prior_table, self.posterior, explained)

    def log_likelihood(self, *, draws: int | None = 1000, progressbar: bool = True) -> xr.DataArray:
        """Return the log density of each subject or region, its own random effects integrated out.

        Parameters
        ----------
        draws : int or None
            Use about this many evenly spaced draws.
        progressbar : bool

        Returns
        -------
        DataArray

        Examples
        --------
        >>> sids.log_likelihood(draws=10).dims
        ('chain', 'draw', 'region')
        """
        observations, kept = self.model.observations, thinned(self.points, draws)
        units, points = log_densities.default_units(observations), self.pooled_points(draws)
        remedy = "Ask for fewer `draws`."
        values = log_densities.unit_densities(observations, units, points, remedy, progressbar)
        coords = {"chain": np.arange(len(self.points)), "draw": kept, units.name: units.labels}
        return labelled(values, coords, "log_likelihood")

    def effect(self, term: str, at: ArrayLike | None = None) -> xr.DataArray:
        """Return draws of one term, on the scale of the predictor.

        A baseline includes its level, and ``tv(x)`` or ``s(z, by=x)`` includes the main effect
        of x, so that it is the whole coefficient of x. ``s(z)`` averages zero over the data.

        Parameters
        ----------
        term : str
            Its name, such as ``"baseline"``, ``"tv(ulcer)"`` or ``"frailty(id)"``.
        at : array, optional
            Where to evaluate a curve; by default, over the range of the data. For a surface,
            pairs of coordinates.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> import hazardzoo as hz
        >>> model = hz.survival(hz.datasets.melanoma(), "tv(ulcer)", time="time", event="died")
        >>> fit = hz.fit(model, method="laplace", random_seed=1)
        >>> fit.effect("tv(ulcer)", at=[365, 1825]).dims
        ('chain', 'draw', 'time')
        """
        return effect_draws(self, self.model.structure.predictor, term, at)

    def plot(self, terms: str | Sequence[str] | None = None, prob: float = 0.95) -> Figure:
        """Plot every term with its pointwise band; Laplace fits add dashed sandwich bands.

        Parameters
        ----------
        terms : str or list of str, optional
            The names of the terms to show; ``"linear effects"`` names the coefficients.
        prob : float
            The probability within each band.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import hazardzoo as hz
        >>> model = hz.survival(hz.datasets.melanoma(), "tv(ulcer)", time="time", event="died")
        >>> figure = hz.fit(model, method="laplace", random_seed=1).plot()
        >>> [axis.get_title() for axis in figure.axes]
        ['baseline', 'tv(ulcer)', 'linear effects']
        """
        robust = self.sandwich() if "sandwich" in self.idata else None
        return plots.term_panels(self, robust, self.model, terms, prob)

    @property
    def graph(self) -> Graph | None:
        """The graph that the model was given, if any."""
        return kept_graph(self.model.specification.choices, None)

    def standardised_effects(self, term: str | None = None) -> pd.Series:
        """Return the area effects, each over its own standard deviation, as Burnett et al. do.

        Shrinkage leaves an estimate with variance ``theta**2 / (theta + nu)``, where theta is the
        effects' variance and nu is that of the area's own data. Areas with no data are left out.

        Parameters
        ----------
        term : str, optional
            A ``car``, ``gp`` or ``frailty`` term, if the model has several.

        Returns
        -------
        Series

        Examples
        --------
        >>> len(sids.standardised_effects())
        100
        """
        structure, point = self.model.structure, self.points.mean(axis=(0, 1))
        return areas.standardised_effects(structure, areas.area_term(structure, term), point)

    def moran(self, term: str | None = None, graph: Graph | None = None) -> pd.Series:
        """Return Moran's I of the standardised effects; see `Graph.moran`.

        For independent frailties, a high value says that spatial structure is left. For ``car``
        and ``gp`` effects it describes the structure that they have taken up.

        Parameters
        ----------
        term : str, optional
        graph : Graph, optional
            By default the model's; for ``gp``, its locations' Thiessen neighbours.

        Returns
        -------
        Series

        Examples
        --------
        >>> bool(sids.moran()["I"] > 0.3)
        True
        """
        return self._graph_of(term, graph).moran(self.standardised_effects(term))

    def correlogram(
        self, term: str | None = None, graph: Graph | None = None, bins: int = 10
    ) -> pd.DataFrame:
        """Return the correlation of the standardised effects by distance.

        The bins reach half the greatest distance. A graph with no coordinates, or over 5,000
        regions, counts distance in steps between neighbours.

        Parameters
        ----------
        term, graph
            As for `moran`.
        bins : int

        Returns
        -------
        DataFrame
            ``correlation`` and ``pairs``, by ``distance`` or ``steps``.

        Examples
        --------
        >>> correlation = sids.correlogram()["correlation"]
        >>> bool(correlation.iloc[0] > correlation.iloc[-1])
        True
        """
        return areas.correlogram(self._graph_of(term, graph), self.standardised_effects(term), bins)

    def plot_correlogram(
        self, term: str | None = None, graph: Graph | None = None, bins: int = 10
    ) -> Figure:
        """Plot `correlogram`, with the band that independent effects would mostly stay in.

        Parameters
        ----------
        term, graph, bins
            As for `correlogram`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> sids.plot_correlogram().axes[0].get_xlabel()
        'distance'
        """
        title = areas.area_term(self.model.structure, term).name
        return plots.correlogram(self.correlogram(term, graph, bins).dropna(), title)

    def _graph_of(self, term: str | None, graph: Graph | None) -> Graph:
        structure = self.model.structure
        return areas.graph_of(structure, areas.area_term(structure, term), graph)
