"""Models as small messages, from which another process builds and fits them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import loky

from hazardzoo.arrays import Seed
from hazardzoo.core import fitting, storage
from hazardzoo.core.fit import Fit
from hazardzoo.core.joint.model import JointModel, presented
from hazardzoo.core.model import Model
from hazardzoo.core.specification import Structure
from hazardzoo.families import family_of
from hazardzoo.jobs.study import Job, digest
from hazardzoo.priors import PriorTable

# The options that change what a Laplace fit estimates.
LAPLACE_CHOICES = frozenset({"smoothing", "integrate", "use_priors"})
_KEPT_STRUCTURES = 4
_STRUCTURES: dict[str, Structure] = {}


class Recipe:
    """A model's specification and priors. `key` changes whenever the model does."""

    def __init__(self, model: Model) -> None:
        self._kind = type(model)
        self._priors = PriorTable([]) if self._kind is JointModel else model.prior_table
        self._specification, self._structure = model.specification, model.structure
        self._structure_key, self.key = model.specification.digest, model.digest

    def __getstate__(self) -> dict[str, Any]:
        # A joint model has code of the user's, so it travels whole.
        return vars(self) | ({} if self._kind is JointModel else {"_structure": None})

    def model(self, structure: Structure | None = None) -> Model[Any]:
        """Build the model, or one with its priors on another structure."""
        if structure is None and self._structure is None:
            # A worker's next job is often the same data under other priors.
            if (found := _STRUCTURES.pop(self._structure_key, None)) is None:
                found = family_of(self._specification.factory).rebuild(self._specification)
            self._structure = _STRUCTURES[self._structure_key] = found
            if len(_STRUCTURES) > _KEPT_STRUCTURES:
                del _STRUCTURES[next(iter(_STRUCTURES))]
        chosen = self._structure if structure is None else structure
        return self._kind(chosen, self._priors, with_variables=False)


@dataclass(frozen=True)
class Settings:
    """A method and its options, as `hz.fit` takes them."""

    method: str
    options: dict[str, Any]

    @classmethod
    def checked(cls, model: Model, method: str, options: Mapping[str, Any]) -> "Settings":
        return cls(method, fitting.checked_options(model, method, options))

    @classmethod
    def like(cls, fit: Fit, method: str | None, options: Mapping[str, Any]) -> "Settings":
        """Refit as a fit was made, except where the user says otherwise."""
        own = fit.method if fit.method in fitting.METHODS else "nuts"
        if (method or own) == own == "laplace":
            kept = {n: fit.info[n] for n in sorted(LAPLACE_CHOICES) if n in fit.info}
            options = {**kept, **options}
        return cls.checked(fit.model, method or own, options)

    @property
    def key(self) -> object:
        return [self.method, sorted(item for item in self.options.items() if item[0] != "cores")]

    @property
    def fills_the_cores(self) -> bool:
        """Whether the chains of one fit keep every core busy to the end."""
        chains, cores = self.options.get("chains", 4), loky.cpu_count()
        return self.method == "nuts" and not chains % cores and "cores" not in self.options

    def fit(self, model: Model, seed: Seed, cores: int) -> Fit:
        share: dict[str, Any] = {"cores": cores} if self.method == "nuts" else {}
        return fitting.estimate(model, self.method, seed, False, share | self.options)


def _fit(recipe: Recipe, settings: Settings, seed: int, cores: int) -> Any:
    fit = settings.fit(recipe.model(), seed, cores)
    groups = {name: group.to_dataset() for name, group in fit.idata.children.items()}
    # The share of the cores is no part of the result.
    options = {name: value for name, value in fit.info["options"].items() if name != "cores"}
    return groups, fit.info | {"options": options}, vars(fit).get("computation")


class FitJob(Job):
    """One fit, kept as a file that `hz.load` opens."""

    suffix: ClassVar[str] = ".nc"

    def __init__(self, model: Model, settings: Settings, seed: int) -> None:
        recipe, self._model, self._method = Recipe(model), model, settings.method
        key = digest(recipe.key, settings.key, seed)
        super().__init__(partial(_fit, recipe, settings, seed), key)

    def receive(self, result: Any) -> Fit:
        groups, info, verdict = result
        fit = fitting.assemble(self._model, self._method, groups, info)
        if verdict is not None:
            fit.computation = verdict  # NUTS has needed it, and it is slow to find again.
        return presented(fit)

    def save(self, result: Fit, path: Path) -> None:
        storage.write(self._model, result.idata, result.method, result.info, path)

    def load(self, path: Path) -> Fit:
        saved = storage.read(path)
        return presented(
            self._model.result_class(self._model, saved.idata, saved.method, saved.info)
        )
