"""Any PyMC model with all that `hz.fit` and the studies ask of a Model."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from hazardzoo.adapters.arviz import labelled_draws, observed_data
from hazardzoo.adapters.kernels import Kernel
from hazardzoo.adapters.pymc import adopt_variables
from hazardzoo.arrays import Floats
from hazardzoo.core.fit import Fit
from hazardzoo.core.joint.anatomy import Anatomy
from hazardzoo.core.joint.fit import JointFit, Parts, draws_of, said_of
from hazardzoo.core.joint.observations import JointObservations
from hazardzoo.core.joint.priors import under_priors
from hazardzoo.core.joint.structure import MODEL_DIGEST, NO_CODE, JointStructure
from hazardzoo.core.joint.target import JointDensity
from hazardzoo.core.model import Model
from hazardzoo.core.parts import prefix_of
from hazardzoo.draws import SAMPLE
from hazardzoo.engines.advi import weighted_errors
from hazardzoo.engines.gaussian import laplace
from hazardzoo.engines.target import PartTarget, Target
from hazardzoo.errors import HazardzooError, ModelWarning, PriorError, listing, warn
from hazardzoo.jobs.study import digest
from hazardzoo.ops.calls import sum_of_densities
from hazardzoo.priors import PriorSpec, PriorTable
from hazardzoo.priors.symbolic import is_random
from hazardzoo.progress import announcing, progress

# ADVI links every coordinate to the first few, unless there are more than this.
_MOST_LINKED = 50
# Above this many coordinates, a low-rank mass matrix costs more than it gains, and diverges more.
_MOST_FOR_LOW_RANK = 50


class JointModel(Model[JointFit]):
    """A PyMC model as it stood when it was fitted. Its variables are that model's own."""

    structure: JointStructure
    result_class = JointFit
    observations_class = JointObservations

    def __init__(
        self, structure: JointStructure, priors: object = None, *, with_variables: bool = True
    ) -> None:
        pm.Model.__init__(self, model=None)
        self.structure, self.specification = structure, structure.specification
        self.notes = structure.notes
        if structure.anatomy is not None:
            adopt_variables(structure.anatomy.model, self)
        self._as_built = self._fingerprint()

    @classmethod
    def of(cls, model: pm.Model) -> Self:
        if model.discrete_value_vars:
            raise HazardzooError(
                "hz.fit needs continuous variables. Use pm.sample for a model with discrete ones."
            )
        if model.parent is not None:
            raise HazardzooError("This model is nested in another. Pass the outermost one.")
        if reserved := [name for name in SAMPLE if name in model.named_vars]:
            raise HazardzooError(f"{reserved[0]!r} names a dimension of the draws. Rename it.")
        return cls(JointStructure.of(Anatomy(model)))

    @cached_property
    def prior_table(self) -> PriorTable:  # type: ignore[override]
        # Reading the user's priors is slow, and a fit does not need them.
        return self.structure.default_priors()

    @cached_property
    def observations(self) -> JointObservations:
        return JointObservations(self.structure, PriorTable([]))

    @property
    def parts(self) -> Parts[Model[Any]]:
        """Each part's model by name."""
        return Parts(self.structure.parts)

    def _described(self) -> tuple[str, dict[str, str]]:
        parts = (f"{name} (hz.{p.specification.factory})" for name, p in self.parts.items())
        facts = {"Parts": ", ".join(parts), "Your variables": ", ".join(self.structure.shapes)}
        return "A joint model", {name: text for name, text in facts.items() if text}

    def _data_concerns(self) -> Iterable[str]:
        if self.structure.anatomy and not (self.observed_RVs or self.potentials):
            yield (
                "The model has no data, so its posterior is its prior. A factory adds its model to "
                "yours only if it is given a `name`."
            )
        for name, part in self.parts.items():
            yield from said_of(name, part.concerns)

    @property
    def digest(self) -> str:
        rest = self.structure.live.unconstrained
        graphs = [*rest.densities.values(), *rest.named.values()]
        numbers = [
            np.asarray(v.data if isinstance(v, Constant) else v.get_value())
            for v in ancestors(graphs)
            if isinstance(v, Constant | SharedVariable)
        ]
        parts = {name: part.digest for name, part in self.parts.items()}
        text = pytensor.dprint(graphs, file="str", print_type=True) if graphs else ""
        return digest(text, list(rest.named), numbers, parts, self.structure.observed)

    def with_priors(self, priors: PriorSpec) -> Self:
        other = pm.Model(model=None)
        under_priors(Anatomy(self) if self.is_extended else self.structure.live, priors, other)
        return self.of(other)

    def joint_info(self) -> dict[str, str]:
        return {"joint": digest(self._fingerprint())}

    def centring(self) -> dict[str, dict[str, float]]:
        return {
            prefix_of(name) + level: held
            for name, part in self.parts.items()
            for level, held in part.centring().items()
        }

    def derived_names(self) -> list[str]:
        names = [name for name, shape in self.structure.shapes.items() if not shape]
        for name, part in self.parts.items():
            given = (n for n in part.prior_table.given if n in part.prior_table)
            names += [prefix_of(name) + n for n in (*given, *part.derived_names())]
        return [name for name in dict.fromkeys(names) if name not in self.prior_table]

    def estimates(self, draws: xr.Dataset) -> dict[str, Floats]:
        fit = JointFit(self, xr.DataTree.from_dict({"posterior": draws}), "external", {})
        fit.most_entries = sum(self.structure.sizes())
        return {name: values for name, values in fit.scalars().items() if np.ptp(values)}

    def _dataset_of(self, rest: Mapping[str, Floats], parts: Mapping[str, Floats]) -> xr.Dataset:
        found = [labelled_draws(self, dict(rest)).drop_attrs()] if rest else []
        for name, model in self.parts.items():
            own, prefix = model.to_dataset(parts[name]), prefix_of(name)
            names = {*own.variables, *own.dims} - {"chain", "draw"}
            found.append(own.rename({n: f"{prefix}{n}" for n in names if prefix}))
        return xr.merge(found, compat="override", join="override")

    def to_dataset(self, points: Floats) -> xr.Dataset:
        return self._dataset_of(*self.structure.split(points))

    def to_points(self, draws: xr.Dataset) -> Floats:
        leading = draws.sizes["chain"], draws.sizes["draw"]
        rest = (draws[name].to_numpy().reshape(*leading, -1) for name in self.structure.shapes)
        parts = (model.to_points(draws_of(draws, name)) for name, model in self.parts.items())
        return np.concatenate([*rest, *parts], axis=-1, dtype=float)

    def as_fit(self, idata: xr.DataTree) -> Any:
        fit = super().as_fit(idata)
        draws = fit.posterior
        given = {v.name: v for m in self.structure.live.members.values() for v in m.links.values()}
        anatomy = self.structure.live
        needed = [*anatomy.reported, *anatomy.stand_ins]
        needed += [v for v in given.values() if any(map(is_random, ancestors([v])))]
        if absent := [v.name for v in needed if v.name not in draws]:
            raise HazardzooError(f"`idata` has no draws of {listing(absent)}. Is it of this model?")
        self._require_own(idata)
        # PyMC leaves out what `pm.do` has fixed, and the families' derived quantities.
        for name in (name for name in given if name not in draws):
            values = pm.draw(given[name], mode="FAST_COMPILE")
            every = np.broadcast_to(
                values, (draws.sizes["chain"], draws.sizes["draw"], *values.shape)
            )
            draws[name] = labelled_draws(self, {name: every})[name].variable
        whole = self.to_dataset(self.to_points(draws))
        fit.idata["posterior"] = draws.assign(
            {n: v.variable for n, v in whole.items() if n not in draws}
        )
        return fit

    def _require_own(self, idata: xr.DataTree) -> None:
        seen = idata["observed_data"].to_dataset() if "observed_data" in idata else xr.Dataset()
        for name, values in observed_data(self).items():
            if name in seen and not np.array_equal(seen[name], values, equal_nan=True):
                raise HazardzooError(f"These draws are of other data: {name!r} differs.")
        if MODEL_DIGEST in idata.attrs and idata.attrs[MODEL_DIGEST] != self.digest:
            warn(
                "These draws were saved from a model with other covariates, priors or code, or "
                "under other versions of the libraries. Unless it is the last, fit again.",
                ModelWarning,
            )

    def prior_points(self, count: int, rng: np.random.Generator) -> Floats:
        anatomy = self.structure.live
        links = [v for member in anatomy.members.values() for v in member.links.values()]
        variables = list(dict.fromkeys([*anatomy.reported, *anatomy.stand_ins, *links]))
        used = set(ancestors([*anatomy.free, *links]))
        if unknown := [*anatomy.potentials, *(v for v in self.observed_RVs if v in used)]:
            raise HazardzooError(
                f"Data cannot be simulated from this model's priors: {unknown[0].name!r} is a "
                "potential, or an observed variable that a parameter depends on."
            )
        try:
            drawn = pm.draw(variables, max(count, 2), random_seed=rng, mode="FAST_COMPILE")
        except NotImplementedError as error:
            reason = str(error).splitlines()[0]
            raise PriorError(f"{reason}. Give every variable a proper prior.") from None
        values = {v: array[:count] for v, array in zip(variables, drawn, strict=True)}
        points = [values[v].reshape(count, -1) for v in anatomy.reported]
        for name, member in anatomy.members.items():
            point = np.tile(self.parts[name].fixed_point(), (count, 1))
            for given, link in member.links.items():
                point[:, member.places[given]] = values[link]
            for variable, (places, power) in member.own.items():
                point[:, places] = values[variable] ** (1 / power)
            points.append(point)
        return np.hstack(points, dtype=float)

    def kernels(self, method: str) -> list[Kernel]:
        kernels = (kernel for part in self.parts.values() for kernel in part.kernels("nuts"))
        return list(dict.fromkeys([*kernels, sum_of_densities]))

    def target(self, progressbar: bool) -> Target:
        structure, parts = self.structure, {}
        anatomy = structure.live
        with progress("Preparing the parts", len(self.parts), show=progressbar) as bar:
            for name, part in self.parts.items():
                parts[name] = cast(PartTarget, part.target(False))
                bar.update()
        density = JointDensity(anatomy, parts, structure.observed)
        with announcing(progressbar):
            function, data = density.compiled()

        def to_dataset(positions: Floats) -> xr.Dataset:
            leading = positions.shape[:2]
            found = density.points(positions.reshape(-1, positions.shape[-1]))
            return self._dataset_of(
                *({n: v.reshape(*leading, *v.shape[1:]) for n, v in own.items()} for own in found)
            )

        size, n_hyper = len(density.centre), density.n_rest
        if len(parts) == 1:
            [only] = parts.values()
            n_hyper += max(only.n_hyper - len(only.unit), 0)
        # By holding `density`, `to_dataset` also keeps the parts' addresses valid.
        return Target(
            function,
            data,
            density.centre,
            to_dataset,
            n_hyper=n_hyper if n_hyper <= _MOST_LINKED else 0,
            is_whitened=not density.n_rest or size > _MOST_FOR_LOW_RANK,
            n_derived=max(sum(structure.sizes()) - size, 0),
        )

    def laplace(
        self, rng: np.random.Generator, progressbar: bool, **options: Any
    ) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        target = self.target(progressbar)
        mode, positions, weights, info = laplace(target, rng, progressbar, **options)
        groups = {"posterior": target.to_dataset(positions), "mode": target.to_dataset(mode)}
        return groups, info | {
            "errors": weighted_errors(self.estimates(groups["posterior"]), weights)
        }


def as_joint(model: pm.Model) -> Model[Any]:
    """Return a model that a factory built and nobody changed as it is; any other, as joint."""
    if isinstance(model, Model):
        model.require_whole()
        if not model.is_extended:
            return model
    return JointModel.of(model)


def as_joint_fit(fit: Fit) -> Fit:
    """Undo `presented`: return a fit with the whole of the model that its draws came from."""
    model = fit.model
    model.require_whole()
    if "joint" not in fit.info:
        if not model.is_extended:
            return fit
        # The additions came after the fit.
        return type(fit)(
            type(model)(model.structure, model.prior_table), fit.idata, fit.method, fit.info
        )
    if not (model.structure.anatomy if isinstance(model, JointModel) else model.is_extended):
        raise HazardzooError(NO_CODE)
    if model.joint_info()["joint"] != fit.info["joint"]:
        raise HazardzooError(
            "Since this fit was made, its model has gained variables or had its data changed. Fit "
            "it again, or restore the data."
        )
    return (
        fit
        if isinstance(fit, JointFit)
        else JointFit(as_joint(model), fit.idata, fit.method, fit.info)
    )


def presented(fit: Fit, source: pm.Model | None = None) -> Any:
    """Where one factory's model was only added to or changed, return that family's Fit."""
    if not isinstance(fit, JointFit) or list(fit.model.parts) != [""]:
        return fit
    part = fit.model.parts[""]
    if not (isinstance(source, Model) and source.prior_table.stored() == part.prior_table.stored()):
        source = type(part)(part.structure, part.prior_table, with_variables=False)
        adopt_variables(fit.model, source)
    source.observations = part.observations
    return part.result_class(source, fit.idata, fit.method, fit.info)
