"""The PyMC model that every factory returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from hazardzoo.errors import HazardzooError
from hazardzoo.inference.target import Target, graph_target
from hazardzoo.priors import PriorSpec, PriorTable
from hazardzoo.priors.table import variable_name
from hazardzoo.terms.choices import Choices

if TYPE_CHECKING:
    from hazardzoo.inference.result import Fit


@dataclass(frozen=True)
class Specification:
    """All that is needed to build a model again, apart from its priors.

    Attributes
    ----------
    factory, arguments
        The factory's name, and its arguments as JSON values.
    data
        The columns that the model uses, with the rows as the user gave them.
    """

    factory: str
    arguments: dict[str, Any]
    data: pd.DataFrame
    choices: Choices


class Model(pm.Model):
    """A `pymc.Model` that also knows its specification and its priors by name.

    Attributes
    ----------
    specification
        The factory, arguments and data that it was built from.
    notes
        The rules that had to be applied to the data, in words.
    """

    result_class: ClassVar[type["Fit"]]
    laplace_options: ClassVar[tuple[str, ...]] = ("draws",)

    def __init__(self, specification: Specification, priors: PriorTable, notes: list[str]) -> None:
        super().__init__(model=None)
        self.specification, self.prior_table, self.notes = specification, priors, notes
        self._define()
        self._as_built = self._fingerprint()

    def _define(self) -> None:
        """Add the variables; the model is the current context."""
        raise NotImplementedError

    def _rebuild(self, priors: PriorTable) -> Self:
        raise NotImplementedError

    def _fingerprint(self) -> list[Any]:
        return [*self.named_vars, *(np.asarray(v.get_value()).tobytes() for v in self.data_vars)]

    @property
    def is_extended(self) -> bool:
        """Whether the user has since added variables or potentials, or changed data."""
        return self._fingerprint() != self._as_built

    @property
    def priors(self) -> pd.DataFrame:
        """Every prior by name: the distribution, what it is on, and whether it is the default."""
        return self.prior_table.frame()

    def with_priors(self, priors: PriorSpec) -> Self:
        """Return a copy of the model with some priors replaced.

        Parameters
        ----------
        priors : dict or str
            Priors by name, where ``*`` in a key matches anything; or a preset's name. A value is
            a PreliZ distribution, a ``pm.X.dist(...)``, ``"flat"``, or a number that fixes the
            parameter. A key may end in ``.variance`` or ``.precision`` in place of ``.sd``.

        Returns
        -------
        Model

        Examples
        --------
        >>> import hazardzoo as hz, preliz as pz
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> model.with_priors({"*.sd": pz.HalfNormal(0.5)}).priors.loc["baseline.sd", "prior"]
        'HalfNormal(sigma=0.5)'
        """
        if self.is_extended:
            raise HazardzooError(
                "with_priors would lose what was added to this model. Set the priors first."
            )
        return self._rebuild(self.prior_table.updated(priors))

    def as_fit(self, idata: xr.DataTree) -> "Fit":
        """Wrap draws that PyMC made from this model, for summaries, plots and predictions.

        Parameters
        ----------
        idata : xarray.DataTree
            The result of ``pm.sample``, or of ``pm.sample_prior_predictive`` to see what the
            priors imply.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import hazardzoo as hz, pymc as pm
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> fit = model.as_fit(pm.sample(model=model))  # doctest: +SKIP
        """
        idata = idata.copy()
        if "posterior" not in idata:
            if "prior" not in idata:
                raise HazardzooError("`idata` has neither posterior nor prior draws.")
            idata["posterior"] = idata["prior"].to_dataset()
            return self.result_class(self, idata, "prior", {})
        return self.result_class(self, idata, "nuts" if "sample_stats" in idata else "external", {})

    def target(self, progressbar: bool) -> Target:
        """Return the compiled log posterior for NUTS and ADVI."""
        return graph_target(self, progressbar)

    def laplace(
        self, rng: np.random.Generator, progressbar: bool, **options: Any
    ) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """Return the groups of a Laplace fit, and its report."""
        raise NotImplementedError

    @staticmethod
    def _dataset(
        variables: dict[str, Any], like: Any, coords: dict[str, Any] | None = None
    ) -> xr.Dataset:
        """Make a group of draws, with as many chains and draws as `like` has."""
        sample = {"chain": np.arange(like.shape[0]), "draw": np.arange(like.shape[1])}
        return xr.Dataset(
            {variable_name(name): v for name, v in variables.items()}, sample | (coords or {})
        )
