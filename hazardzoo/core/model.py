"""The PyMC model that every factory returns."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.adapters.pymc import adopt_variables
from hazardzoo.arrays import Floats, Ints, Seed
from hazardzoo.core import display, plots
from hazardzoo.core.concerns import collected
from hazardzoo.core.joint.anatomy import Anatomy
from hazardzoo.core.joint.priors import swappable, under_priors
from hazardzoo.core.observations import Observations
from hazardzoo.core.parts import Links, Part, Rebuild, Sharing, data_of, mark, part_of
from hazardzoo.core.specification import Structure
from hazardzoo.engines.target import Target
from hazardzoo.errors import DataWarning, HazardzooError, PriorError, listing, require_count, warn
from hazardzoo.jobs.study import digest
from hazardzoo.ops.densities import scalar_prior, scalar_priors
from hazardzoo.plotting import Figure
from hazardzoo.priors import PriorSpec, PriorTable, numeric
from hazardzoo.priors.table import variable_name

# A target, and a judge of its draws that gives a note for the diagnostics, or None to reject them.
type Shortcut = tuple[Target, Callable[[Floats], str | None]]


class Model[F](pm.Model):
    """A `pymc.Model` that also knows its specification and its priors by name.

    Attributes
    ----------
    specification
        The factory, arguments and data that it was built from.
    notes
        The rules that had to be applied to the data, in words.
    """

    structure: Structure
    # `F` is the class of its fits.
    result_class: Callable[..., F]
    observations_class: ClassVar[type[Observations]]
    laplace_options: ClassVar[tuple[str, ...]] = ("draws",)

    # Whether it is one part of a joint model, and so cannot be fitted alone.
    is_part = False

    def __init__(
        self, structure: Structure, priors: PriorTable, *, with_variables: bool = True
    ) -> None:
        # PyMC's variables are slow to make, and a study's refits do not need them.
        super().__init__(model=None)
        self.structure, self.prior_table = structure, priors
        self.specification, self.notes = structure.specification, structure.notes
        self._as_built = self._fingerprint()
        if with_variables:
            self.add_variables("", {})

    def add_variables(self, part: str, links: dict[str, TensorVariable]) -> None:
        """Add the parameters and the data. `links` has a tensor for each given parameter."""
        self.links = links
        with self:
            self.observations.register(self._define_point())
        terms = tuple(v.name for v in [*self.observed_RVs, *self.potentials])
        data = {v.name: data_of(self, v) for v in [*self.observed_RVs, *self.data_vars]}
        own = (v for name, v in self.named_vars.items() if self.name_of(name) not in links)
        mark(own, Part(part, type(self), self.structure, self.prior_table, terms, data))
        self._as_built = self._fingerprint()

    @classmethod
    def new(cls, structure: Structure, priors: PriorSpec, preset: str | None = None) -> Self:
        """Build a model that stands alone, and tell the user of the rules applied to the data."""
        model = cls(structure, structure.default_priors().updated(preset).updated(priors))
        model.warn_of_data()
        return model

    @classmethod
    def as_part(cls, structure: Structure, priors: PriorTable) -> Self:
        model = cls(structure, priors, with_variables=False)
        model.is_part = True
        return model

    @classmethod
    def with_shared_terms(cls, structure: Any, links: Links, rebuild: Rebuild) -> Sharing:
        return Sharing(structure, links, {}, [])

    def standing_alone(self) -> Self:
        """Return a part's model with the default priors in place of its given parameters."""
        defaults = self.structure.default_priors()
        priors = self.prior_table.with_entries(defaults[name] for name in self.prior_table.given)
        return type(self)(self.structure, priors, with_variables=False)

    def own_estimates(self, point: Floats) -> dict[str, tuple[float, float]]:
        """Estimate given parameters from this part alone, with the point's distance in sds."""
        return {}

    def warn_of_data(self) -> None:
        for note in self.notes:
            warn(note, DataWarning)

    def add_named_variable(self, *arguments: Any, **options: Any) -> None:
        if self.is_part:
            raise HazardzooError(
                "Add variables to the enclosing model, and not to one of its parts."
            )
        super().add_named_variable(*arguments, **options)

    def places(self) -> dict[str, Ints]:
        """Give the places in a point of each parameter and block, in its own shape."""
        raise NotImplementedError

    @cached_property
    def point_size(self) -> int:
        return sum(places.size for places in self.places().values())

    def fixed_point(self) -> Floats:
        """Return a point that holds the fixed parameters, and otherwise zeros."""
        point, places = np.zeros(self.point_size), self.places()
        for name in (name for name, entry in self.prior_table.items() if entry.prior.is_fixed):
            point[places[name]] = self.prior_table[name].fixed_value
        return point

    def estimates(self, draws: xr.Dataset) -> dict[str, Floats]:
        """Return the draws of the scalars by which an approximation is judged."""
        return {name: entry.read(draws) for name, entry in self.prior_table.free.items()}

    def _define_point(self) -> TensorVariable:
        """Add the parameters to the model, and return them as one vector."""
        raise NotImplementedError

    @cached_property
    def observations(self) -> Observations:
        return self.observations_class(self.structure, self.prior_table)

    @cached_property
    def concerns(self) -> list[str]:
        """What looks mistaken in the data or the formula, as far as can be seen before a fit."""
        return collected(self._data_concerns)

    def _data_concerns(self) -> Iterable[str]:
        """Give the family's concerns that need no estimates."""
        return ()

    @property
    def digest(self) -> str:
        # It changes whenever the data, the specification or the priors do.
        return digest(self.specification.digest, self.prior_table.stored())

    def require_whole(self) -> None:
        if self.is_part:
            raise HazardzooError(
                "This is one part of a joint model, and means nothing without the rest. Use the "
                "enclosing model, or its fit."
            )

    def _fingerprint(self) -> list[Any]:
        return [*self.named_vars, *(np.asarray(v.get_value()).tobytes() for v in self.data_vars)]

    def joint_info(self) -> dict[str, str]:
        """Tell a fit which variables and data its model had, unless they are just a factory's."""
        return {"joint": digest(self._fingerprint())} if self.is_extended else {}

    @property
    def is_extended(self) -> bool:
        """Whether the user has since added variables or potentials, or changed data."""
        return self.is_part or self._fingerprint() != self._as_built

    @property
    def priors(self) -> pd.DataFrame:
        """Every prior by name: the distribution, what it is on, and whether it is the default."""
        return self.swappable().frame()

    def swappable(self) -> PriorTable:
        """Return the priors, with those of any variables that the user has added."""
        is_joint = self.is_extended and not self.is_part
        return swappable(Anatomy(self)) if is_joint else self.prior_table

    def _described(self) -> tuple[str, dict[str, str]]:
        """Return a title, and a few facts by name."""
        specification = self.specification
        formula = specification.arguments.get("formula", {})
        terms = formula if isinstance(formula, str) else "; ".join(map(": ".join, formula.items()))
        facts = {"Formula": terms, "Data": f"{len(specification.data):,} rows"}
        facts["Part"] = self.name if self.is_part else ""
        facts["Added"] = ", ".join(
            name for name, v in self.named_vars.items() if not (part_of(v) or self.is_part)
        )
        return f"A model from hz.{specification.factory}", {
            n: text for n, text in facts.items() if text
        }

    def __repr__(self) -> str:
        return display.model_text(*self._described(), self.priors, self.notes)

    def _repr_html_(self) -> str:
        return display.model_html(*self._described(), self.priors, self.notes)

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
        self.require_whole()
        if not self.is_extended:
            return type(self)(self.structure, self.prior_table.updated(priors))
        changed = pm.Model(model=None)
        under_priors(Anatomy(self), priors, changed)
        table = Anatomy(changed).members[""].priors
        model = type(self)(self.structure, table, with_variables=False)
        adopt_variables(changed, model)
        return model

    def as_fit(self, idata: xr.DataTree) -> F:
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
        method = "nuts" if "sample_stats" in idata else "external"
        return self.result_class(self, idata, method, self.joint_info())

    def sample_prior(self, draws: int = 1000, *, random_seed: Seed = None) -> F:
        """Draw from the priors alone, as a fit whose predictions show what they imply.

        Parameters
        ----------
        draws : int
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        Fit

        Examples
        --------
        >>> import hazardzoo as hz
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> model.sample_prior(100, random_seed=1).survival(1825).shape
        (1, 100, 1)
        """
        points = self._prior_sample(draws, np.random.default_rng(random_seed))
        return self.as_draws(points[None], "prior")

    def _prior_sample(self, draws: int, rng: np.random.Generator) -> Floats:
        self.require_whole()
        if self.is_extended:
            raise HazardzooError("sample_prior cannot include what was added to this model.")
        require_count("draws", draws)
        return self.prior_points(draws, rng)

    def as_draws(self, points: Floats, method: str) -> F:
        idata = xr.DataTree.from_dict({"posterior": self.to_dataset(points)})
        return self.result_class(self, idata, method, {})

    def as_reported(self, points: Floats) -> Floats:
        """Where parameters can swap names and change nothing, name them as a fit does."""
        return points

    def centring(self) -> dict[str, dict[str, float]]:
        """Say how much of each effect each level holds, because its covariate is centred."""
        return {}

    def derived_names(self) -> list[str]:
        """Name the scalars that a summary has beside those with priors."""
        return []

    def plot_prior_predictive(self, draws: int = 50, *, random_seed: Seed = None) -> Figure:
        """Plot data simulated from the priors under the real data, as `Fit.plot_predictive` does.

        Parameters
        ----------
        draws : int
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import hazardzoo as hz
        >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
        >>> model.plot_prior_predictive(10, random_seed=1).axes[0].get_title()
        'survival'
        """
        rng = np.random.default_rng(random_seed)
        return plots.predictive(self.observations, self._prior_sample(draws, rng), "prior", rng)

    def _scalar_prior_draws(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        table = self.prior_table
        if flat := [name for name, entry in table.items() if not numeric.is_proper(entry.prior)]:
            raise PriorError(
                f"A flat prior cannot be drawn from. Give {listing(flat)} a proper one."
            )
        with np.errstate(all="ignore"):
            draws = {
                name: numeric.quantile(entry.prior, rng.random(count)) ** entry.power
                for name, entry in table.items()
            }
        if vague := [name for name, values in draws.items() if not np.all(np.abs(values) < 1e100)]:
            raise PriorError(f"The prior of {listing(vague)} is too vague to draw from. Narrow it.")
        return draws

    def prior_points(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw points, which are vectors of every parameter, from the prior."""
        raise NotImplementedError

    def to_dataset(self, points: Floats) -> xr.Dataset:
        """Name the entries of points given as chains by draws by size."""
        raise NotImplementedError

    def to_points(self, draws: xr.Dataset) -> Floats:
        """Undo `to_dataset`."""
        raise NotImplementedError

    def kernels(self, method: str) -> list[Kernel]:
        """List those that a fit will reach, to compile side by side. Any other waits until then."""
        return [scalar_prior, scalar_priors]

    def target(self, progressbar: bool) -> Target:
        """Return the compiled log posterior for NUTS and ADVI."""
        raise NotImplementedError

    def shortcuts(self, progressbar: bool) -> Iterable[Shortcut]:
        """Give any cheaper targets for NUTS to try first, in order."""
        return ()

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
        named = {variable_name(name): values for name, values in variables.items()}
        return xr.Dataset(named, sample | (coords or {}))
