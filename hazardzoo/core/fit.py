"""The result of fitting a model, by any method."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from hazardzoo.arrays import Floats, Seed
from hazardzoo.core import display, log_densities, plots, storage
from hazardzoo.core.concerns import collected
from hazardzoo.core.model import Model
from hazardzoo.core.summary import Summary
from hazardzoo.draws import pooled, tails
from hazardzoo.engines import diagnostics
from hazardzoo.engines.diagnostics import Diagnostics
from hazardzoo.engines.mixing import mixing
from hazardzoo.errors import HazardzooError, ModelWarning, warn
from hazardzoo.plotting import Figure
from hazardzoo.priors.table import PriorTable, variable_name

AT_ZERO = " at zero"


class Fit:
    """Posterior draws, with the model that they came from.

    Attributes
    ----------
    model
        The PyMC model.
    idata
        The draws, as an `xarray.DataTree` that ArviZ takes.
    method
        "nuts", "advi", "fullrank_advi" or "laplace"; or "reweighted" or "prior".
    info
        The method's settings and report.
    """

    def __init__(
        self, model: Model[Any], idata: xr.DataTree, method: str, info: dict[str, Any]
    ) -> None:
        self.model, self.idata, self.method, self.info = model, idata, method, info

    def __repr__(self) -> str:
        sizes = self.idata["posterior"].sizes
        return (
            f"<{type(self).__name__} of hz.{self.model.specification.factory} by {self.method}: "
            f"{sizes['chain']} x {sizes['draw']} draws>"
        )

    def _repr_html_(self) -> str:
        return display.fit_html(repr(self).strip("<>"), self.summary(), self.diagnostics())

    @property
    def posterior(self) -> xr.Dataset:
        return self.idata["posterior"].to_dataset()

    @cached_property
    def points(self) -> Floats:
        # Every parameter, in the model's own order, as chains by draws by size.
        return self.model.to_points(self.posterior)

    def pooled_points(self, draws: int | None = None) -> Floats:
        """Return about `draws` evenly spaced points of all the chains."""
        return pooled(self.points, draws)

    def _simulated(self, random_seed: Seed) -> Any:
        """Return new outcomes for the data's own design, from one draw taken at random."""
        rng = np.random.default_rng(random_seed)
        points = self.pooled_points()
        return self.model.observations.simulate(points[rng.integers(len(points))], rng)

    def summary(self, prob: float = 0.95, *, at_zero: bool = False) -> pd.DataFrame:
        """Tabulate the scalar parameters, in the units of the data.

        ``Intercept`` and ``baseline.level`` are the predictor at the covariates' means, as a
        footnote to the printed table says.

        Parameters
        ----------
        prob : float
            The probability between `lower` and `upper`, with equal tails.
        at_zero : bool
            Add rows such as ``Intercept at zero``: the level where every number in an ordinary
            term is 0 and every factor is at its reference, as R's ``glm`` reports it.

        Returns
        -------
        DataFrame
            ``mean, sd, lower, upper``. NUTS adds ``r_hat, ess_bulk, ess_tail``; Laplace adds
            ``mode`` and ``sandwich_sd``.

        Examples
        --------
        >>> import hazardzoo as hz
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> fit = hz.fit(model, method="laplace", random_seed=1)
        >>> fit.summary().loc["ulcer", ["mean", "sd"]].round(1).tolist()
        [1.5, 0.3]
        """
        names, draws = self._scalars("posterior", at_zero)
        pooled = draws.reshape(len(names), -1)
        lower, upper = np.quantile(pooled, tails(prob), axis=1)
        mean, sd = pooled.mean(axis=1), pooled.std(axis=1, ddof=1)
        table = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        if self.method == "nuts":
            table |= mixing(draws, tail=True)
        if self.method == "laplace":
            table["mode"] = self._scalars("mode", at_zero)[1][:, 0, 0]
        if "sandwich" in self.idata:
            sandwich = self._scalars("sandwich", at_zero)[1].std(axis=(1, 2), ddof=1)
            priors = self.model.prior_table
            effects = (name.removesuffix(AT_ZERO) for name in names)
            table["sandwich_sd"] = np.where(
                [n in priors and priors[n].domain == "real" for n in effects], sandwich, np.nan
            )
        return Summary(table, index=names).noting(self.centring_note(at_zero))

    def centring_note(self, at_zero: bool, remedy: str = "summary(at_zero=True) adds") -> str:
        # Empty where nothing is centred.
        if not (levels := list(self.model.centring())):
            return ""
        if at_zero:
            return "Each level is at the covariates' means, unless its row says 'at zero'."
        if len(levels) > 1:
            return f"Each level is at the covariates' means. {remedy} its value at zero."
        draws = self._scalars("posterior", at_zero=True)[1][-1]
        return (
            f"{levels[0]} is at the covariates' means. With them at zero it is {draws.mean():.4g} "
            f"(sd {draws.std(ddof=1):.2g}); {remedy} that row."
        )

    def _scalars(self, group: str, at_zero: bool = False) -> tuple[list[str], Floats]:
        draws, priors = self.idata[group].to_dataset(), self.model.prior_table
        found = {name: entry.read(draws) for name, entry in priors.items()}
        named = {variable_name(form) for entry in priors.values() for form in entry.spellings}
        found |= {str(n): v.to_numpy() for n, v in draws.items() if v.ndim == 2 and n not in named}
        for level, held in self.model.centring().items() if at_zero else ():
            found[level + AT_ZERO] = found[level] - sum(found[n] * c for n, c in held.items())
        return list(found), np.array(list(found.values()), dtype=float)

    def scalars(self) -> dict[str, Floats]:
        """Return the draws behind each row of the summary, as chains by draws.

        Examples
        --------
        >>> monthly.scalars()["karno"].shape
        (1, 400)
        """
        return dict(zip(*self._scalars("posterior"), strict=True))

    def store_log_densities(
        self, *, part: Hashable = None, progressbar: bool = True
    ) -> xr.DataTree:
        """Add the groups ``log_likelihood`` and ``log_prior`` to `idata`, for ArviZ.

        ``az.loo``, ``az.compare`` and ``az.psense_summary`` then need no further arguments. The
        log likelihood is by the unit that `compare` holds out, with its own random effects
        integrated out. A day's density is given only the earlier days. The log prior has the
        free priors of `Model.priors`. Both cover every draw, and are saved with the fit.

        Parameters
        ----------
        part : str, optional
            In a joint model, take only this part's units. Your own observed variables are left out
            in any case.
        progressbar : bool

        Returns
        -------
        xarray.DataTree
            `idata` itself.

        Examples
        --------
        >>> import arviz as az, hazardzoo as hz
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> fit = hz.fit(model, method="laplace", random_seed=1)
        >>> int(az.loo(fit.store_log_densities()).n_data_points)
        205
        """
        model, posterior = self.model, self.posterior
        if self.method == "prior":
            raise HazardzooError(
                "store_log_densities needs a posterior, and these are draws from the prior. Use "
                "hz.fit."
            )
        self.idata["log_likelihood"] = log_densities.log_likelihood(
            model.observations.of_part(part), self.points, posterior, progressbar
        )
        priors = self._priors()
        if priors.unvaried:
            warn(priors.unvaried, ModelWarning)
        self.idata["log_prior"] = log_densities.log_prior(priors, posterior)
        return self.idata

    def _priors(self) -> PriorTable:
        """Return the model's free priors, less those of variables that were added after the fit."""
        every, drawn = self.model.swappable(), self.idata["posterior"]
        entries = (e for e in every.free.values() if e.variable(e.name) in drawn)
        return PriorTable(entries, others=every.others)

    def noting(self, note: str) -> Self:
        """Return this fit with one more note in its diagnostics."""
        info = self.info | {"notes": [*self.info.get("notes", []), note]}
        return type(self)(self.model, self.idata, self.method, info)

    def diagnostics(self) -> Diagnostics:
        """Say in plain words whether the fit can be trusted.

        Returns
        -------
        Diagnostics
            Print it. Its ``ok`` and ``problems`` judge the computation, and its ``concerns`` the
            model and the data.

        Examples
        --------
        >>> import hazardzoo as hz
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> hz.fit(model, method="laplace", random_seed=1).diagnostics().ok
        True
        """
        return self._diagnostics

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        estimated = () if self.method == "prior" else collected(self._fit_concerns)
        return replace(self.computation, concerns=[*self.model.concerns, *estimated])

    @cached_property
    def computation(self) -> Diagnostics:
        # The diagnostics less the concerns, for callers that need not pay for those.
        report = Diagnostics()
        if self.method == "nuts":
            diagnostics.check_nuts(report, self.idata, self.info)
        elif self.method == "reweighted":
            diagnostics.check_reweighted(report, self.info)
        elif self.method == "laplace":
            diagnostics.check_laplace(report, self.info)
        elif self.method in ("advi", "fullrank_advi"):
            diagnostics.check_advi(report, self.info)
        else:
            report.problems.append(
                f"These are {self.method} draws, whose fit to the posterior has not been checked."
            )
        self._check_family(report)
        whole = self.info.get("joint_problems", [])
        report.problems.extend(problem for problem in whole if problem not in report.problems)
        report.notes.extend([*self.info.get("notes", []), *self.model.notes])
        return report

    def plot_priors(self, names: str | Sequence[str] | None = None) -> Figure:
        """Plot each parameter's prior over its posterior, to see what the data have added.

        Parameters
        ----------
        names : str or list of str, optional
            By default every free parameter, up to 24.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> monthly.plot_priors("karno").axes[0].get_title()
        'karno'
        """
        return plots.prior_and_posterior(self._priors(), self.posterior, names)

    def plot_predictive(self, draws: int = 50, *, random_seed: Seed = None) -> Figure:
        """Plot simulated data sets under the real one, on the scale that the family is read in.

        That is survival curves; raw ratios; a current's amplitudes and time scales; or the size
        and memory of volatility.

        Parameters
        ----------
        draws : int
            The number of data sets, each from its own draw.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> sids.plot_predictive(10, random_seed=1).axes[0].get_title()
        'raw ratios'
        """
        source = "prior" if self.method == "prior" else "posterior"
        rng = np.random.default_rng(random_seed)
        return plots.predictive(self.model.observations, self.pooled_points(draws), source, rng)

    def _check_family(self, report: Diagnostics) -> None:
        """Add the family's own checks and notes."""

    def _fit_concerns(self) -> Iterable[str]:
        """Give the family's concerns that need the estimates."""
        return ()

    def _laplace_only(self, what: str) -> None:
        if self.method != "laplace":
            raise HazardzooError(
                f"{what} needs a fit by method='laplace'; this one is by {self.method!r}."
            )
        if self.info.get("joint"):
            raise HazardzooError(f"{what} is for one factory's model, with nothing added to it.")

    @property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom, for a Laplace fit."""
        self._laplace_only("`edf`")
        return pd.Series(self.info["edf"], name="edf")

    @property
    def aic(self) -> float:
        """Minus twice the log likelihood at the mode, plus twice the total `edf`."""
        self._laplace_only("`aic`")
        return float(self.info["aic"])

    def save(self, path: str | PathLike[str]) -> None:
        """Write the draws, specification and data to one NetCDF file, atomically.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import hazardzoo as hz, tempfile
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> fit = hz.fit(model, method="laplace", random_seed=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        ...     hz.load(f"{folder}/fit.nc").summary().equals(fit.summary())
        True
        """
        storage.write(self.model, self.idata, self.method, self.info, path)
