"""Any PyMC model with all that `hz.fit` and the studies ask of a Model, and its Fit."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from scipy.special import ndtri

from hazardzoo import limits
from hazardzoo.adapters.arviz import labelled_draws
from hazardzoo.adapters.kernels import Kernel
from hazardzoo.adapters.pymc import copy_variables
from hazardzoo.arrays import Floats
from hazardzoo.core.concerns import SIGNIFICANCE
from hazardzoo.core.fit import AT_ZERO, Fit
from hazardzoo.core.joint.anatomy import Anatomy
from hazardzoo.core.joint.observations import JointObservations
from hazardzoo.core.joint.priors import under_priors
from hazardzoo.core.joint.structure import JointStructure
from hazardzoo.core.joint.target import JointDensity
from hazardzoo.core.model import Model
from hazardzoo.core.parts import prefix_of
from hazardzoo.engines.advi import weighted_errors
from hazardzoo.engines.diagnostics import Diagnostics
from hazardzoo.engines.gaussian import laplace
from hazardzoo.engines.target import PartTarget, Target
from hazardzoo.errors import HazardzooError, PriorError, listing, suggestion
from hazardzoo.jobs.study import digest
from hazardzoo.ops.calls import sum_of_densities
from hazardzoo.priors import PriorSpec, PriorTable
from hazardzoo.progress import announcing, progress

# A longer vector has no rows in the summary; ADVI links everything to at most this many variables.
_MOST_ENTRIES = 50
# Above this many coordinates, a low-rank mass matrix costs more than it gains, and diverges more.
_MOST_FOR_LOW_RANK = 50


class Parts[T](Mapping[str, T]):
    """Parts by name. A name that was a number, as a groupby gives, may be asked for as one."""

    def __init__(self, parts: Mapping[str, T]) -> None:
        self._parts = dict(parts)

    def __getitem__(self, name: Hashable) -> T:
        if str(name) not in self._parts:
            raise KeyError(f"There is no part {name!r}. {suggestion(name, self._parts)}")
        return self._parts[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __repr__(self) -> str:
        return f"<{len(self)} parts: {listing(self)}>"


def _said_of(part: str, sentences: Iterable[str]) -> Iterator[str]:
    return (f"In the part {part!r}: {text}" if part else text for text in sentences)


def _of_part(draws: xr.Dataset, part: str) -> xr.Dataset:
    """Take a part's variables, under the names that they would have alone."""
    prefix = prefix_of(part)
    own = draws[[name for name in draws if str(name).startswith(prefix)]]
    names = {*own.variables, *own.dims}
    return own.rename(
        {n: str(n).removeprefix(prefix) for n in names if prefix and prefix in str(n)}
    )


class JointFit(Fit):
    """The fit of a PyMC model that is not one factory's alone.

    Its summary has your own variables, and each part's parameters as ``part::name``.
    """

    model: "JointModel"

    def __repr__(self) -> str:
        sizes, count = self.idata["posterior"].sizes, len(self.model.parts)
        draws = f"{sizes['chain']} x {sizes['draw']} draws"
        return f"<JointFit with {count} part{'s' * (count != 1)} by {self.method}: {draws}>"

    @cached_property
    def _unjudged_parts(self) -> dict[str, Any]:
        """The parts' fits, before they are told how the whole computation went."""
        found, groups = {}, {name: node.to_dataset() for name, node in self.idata.children.items()}
        for name, model in self.model.parts.items():
            own: dict[str, Any] = {
                group: draws if group == "sample_stats" else _of_part(draws, name)
                for group, draws in groups.items()
                if group in ("posterior", "mode", "observed_data", "sample_stats")
            }
            idata = xr.DataTree.from_dict(own)
            found[name] = model.result_class(model, idata, self.method, dict(self.info))
        return found

    @cached_property
    def parts(self) -> Parts[Any]:
        """Each part's own Fit by name, with its summary, predictions, plots and concerns."""
        for part in self._unjudged_parts.values():
            part.info["joint_problems"] = self.computation.problems
            part.computation = self.computation
        return Parts(self._unjudged_parts)

    def effect(self, term: str, at: ArrayLike | None = None) -> xr.DataArray:
        """Return draws of one part's term, named as ``part::term``; see `EventHistoryFit.effect`.

        Examples
        --------
        >>> pooled.effect("women::baseline", at=[365, 1825]).shape[2:]
        (2,)
        """
        for name in sorted(self.model.parts, key=len, reverse=True):
            part = self._unjudged_parts[name]
            if term.startswith(prefix := prefix_of(name)) and hasattr(part, "effect"):
                return part.effect(term.removeprefix(prefix), at)
        raise HazardzooError(f"Name a part's term, as 'part::term', and not {term!r}.")

    def _scalars(self, group: str, at_zero: bool = False) -> tuple[list[str], Floats]:
        draws, found = self.idata[group].to_dataset(), {}
        for name in self.model.structure.shapes:
            values = draws[name].astype(float)
            if values[0, 0].size <= _MOST_ENTRIES:
                for at in np.ndindex(values.shape[2:]):
                    labels = (
                        str(values[d].values[i]) for d, i in zip(values.dims[2:], at, strict=True)
                    )
                    found[f"{name}[{', '.join(labels)}]" if at else name] = values.values[:, :, *at]
        for name, part in self._unjudged_parts.items():
            names, values = part._scalars(group, at_zero)
            found |= {prefix_of(name) + n: v for n, v in zip(names, values, strict=True)}
        names = sorted(found, key=lambda name: name.endswith(AT_ZERO))
        shape = len(names), draws.sizes["chain"], draws.sizes["draw"]
        return names, np.array([found[name] for name in names]).reshape(shape)

    def _check_family(self, report: Diagnostics) -> None:
        notes: dict[str, list[str]] = {}
        for name, part in self._unjudged_parts.items():
            own = Diagnostics()
            part._check_family(own)
            report.problems.extend(_said_of(name, own.problems))
            for note in [*own.notes, *part.model.notes]:
                notes.setdefault(note, []).append(name)
        for note, names in notes.items():
            several = f"In the parts {listing(names)}: {note}"
            report.notes.extend([several] if len(names) > 1 else _said_of(names[0], [note]))

    def _fit_concerns(self) -> Iterable[str]:
        given = [(n, g) for n, p in self.model.parts.items() for g in p.prior_table.given]
        limit = -ndtri(SIGNIFICANCE / 2 / max(len(given), 1))
        for name, part in self.parts.items():
            estimated = part.diagnostics().concerns[len(part.model.concerns) :]
            yield from _said_of(name, [*estimated, *_conflicts(part, limit)])


def _conflicts(part: Fit, limit: float) -> Iterator[str]:
    """Find the given parameters that the part's own data would put elsewhere."""
    model, point = part.model, part.pooled_points().mean(axis=0)
    places, varies = model.places(), np.ptp(part.pooled_points(100), axis=0) > 0
    if not any(
        varies[places[name]] for name in model.prior_table.given if name in model.prior_table
    ):
        return
    for name, (alone, score) in model.own_estimates(point).items():
        if abs(score) > limit and varies[places[name]]:
            yield (
                f"Its own data put {name!r} at about {alone:.3g}, and the joint model at "
                f"{point[places[name]]:.3g}, which is {abs(score):.1f} of the part's standard "
                "errors away. Check that the parts measure the same thing in the same units, or "
                "let the parameter vary more between them."
            )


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
            copy_variables(structure.anatomy.model, self)
        self._as_built = self._fingerprint()

    @classmethod
    def of(cls, model: pm.Model) -> Self:
        if model.discrete_value_vars:
            raise HazardzooError(
                "hz.fit needs continuous variables. Use pm.sample for a model with discrete ones."
            )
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
        for name, part in self.parts.items():
            yield from _said_of(name, part.concerns)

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
        parts = (model.to_points(_of_part(draws, name)) for name, model in self.parts.items())
        return np.concatenate([*rest, *parts], axis=-1, dtype=float)

    def as_fit(self, idata: xr.DataTree) -> Any:
        fit = super().as_fit(idata)
        draws = fit.posterior
        given = {v.name: v for m in self.structure.live.members.values() for v in m.links.values()}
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
        size = sum(map(np.prod, structure.shapes.values())) + sum(
            p.point_size for p in self.parts.values()
        )

        def to_dataset(positions: Floats) -> xr.Dataset:
            leading = positions.shape[:2]
            limits.require_room_for_draws(leading[1], int(size), leading[0])
            found = density.points(positions.reshape(-1, positions.shape[-1]))
            return self._dataset_of(
                *(
                    {n: v.reshape(*leading, *v.shape[1:]).copy() for n, v in own.items()}
                    for own in found
                )
            )

        n_hyper = density.n_rest if density.n_rest <= _MOST_ENTRIES else 0
        n_hyper += next(iter(parts.values())).n_hyper if len(parts) == 1 else 0
        is_whitened = not density.n_rest or len(density.centre) > _MOST_FOR_LOW_RANK
        # By holding `density`, `to_dataset` also keeps the parts' addresses valid.
        return Target(
            function,
            data,
            density.centre,
            to_dataset,
            n_hyper,
            is_whitened,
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
    """Undo `presented`."""
    model = as_joint(fit.model)
    return fit if model is fit.model else JointFit(model, fit.idata, fit.method, fit.info)


def presented(fit: Fit, source: pm.Model | None = None) -> Any:
    """Where one factory's model was only added to or changed, return that family's Fit."""
    if not isinstance(fit, JointFit) or list(fit.model.parts) != [""]:
        return fit
    part = fit.model.parts[""]
    if not (isinstance(source, Model) and source.prior_table.stored() == part.prior_table.stored()):
        source = type(part)(part.structure, part.prior_table, with_variables=False)
        copy_variables(fit.model, source)
    source.observations = part.observations
    return part.result_class(source, fit.idata, fit.method, fit.info)
