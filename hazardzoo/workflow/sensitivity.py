"""`hz.sensitivity`: the same model under other priors."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Unpack

import numpy as np
import pymc as pm

from hazardzoo.arrays import Seed
from hazardzoo.core.fit import Fit
from hazardzoo.core.fitting import FitOptions, Method
from hazardzoo.core.joint.model import as_joint, as_joint_fit
from hazardzoo.core.model import Model
from hazardzoo.draws import tails
from hazardzoo.errors import HazardzooError, ModelWarning, PriorError, warn
from hazardzoo.jobs.executors import Executor
from hazardzoo.jobs.study import Folder, Study, report_failures
from hazardzoo.priors import PriorSpec, numeric
from hazardzoo.priors.conversion import as_prior
from hazardzoo.progress import announcing
from hazardzoo.workflow import quantities as measured
from hazardzoo.workflow.many import Fits, warn_of_unconverged
from hazardzoo.workflow.quantities import Quantities
from hazardzoo.workflow.recipes import LAPLACE_CHOICES, FitJob, Settings
from hazardzoo.workflow.reweighting import reweighted, whole_fit
from hazardzoo.workflow.sensitivity_result import ORIGINAL, Sensitivity

_MOST_SETS = 1000


def _default_sets(model: Model) -> dict[str, PriorSpec]:
    free = model.prior_table.top_level.values()
    sets: dict[str, PriorSpec] = {
        name: {entry.stated_as: numeric.rescaled(entry.prior, factor) for entry in free}
        for name, factor in (("half as wide", 0.5), ("twice as wide", 2))
    }
    return sets


def _grid_sets(grid: Mapping[str, Sequence[Any]]) -> dict[str, PriorSpec]:
    if not isinstance(grid, Mapping) or not all(
        isinstance(values, list | tuple | np.ndarray) and len(values) for values in grid.values()
    ):
        raise PriorError("`grid` must give a list of priors for each key.")
    if (count := np.prod([len(values) for values in grid.values()], dtype=float)) > _MOST_SETS:
        raise PriorError(f"The grid has {count:,.0f} points, and the limit is {_MOST_SETS:,}.")
    sets: dict[str, PriorSpec] = {}
    for values in product(*grid.values()):
        point = dict(zip(grid, values, strict=True))
        name = ", ".join(f"{key}: {as_prior(value)}" for key, value in point.items())
        sets[f"{name} ({len(sets)})" if name in sets else name] = point
    return sets


def _prior_sets(model: Model, priors: Any, grid: Any) -> dict[str, PriorSpec]:
    if priors is None and grid is None:
        return _default_sets(model)
    if isinstance(priors, str | list | tuple):
        presets = [priors] if isinstance(priors, str) else priors
        priors = {p if isinstance(p, str) else f"set {i}": p for i, p in enumerate(presets, 1)}
    sets = dict(priors or {})
    for name, value in sets.items():
        if not isinstance(value, Mapping | str) or value == "flat":
            raise PriorError(
                f"`priors` holds named sets, and {name!r} is not one. Write "
                f"priors={{'a name': {{{name!r}: ...}}}}, or grid={{{name!r}: [...]}}."
            )
    if ORIGINAL in sets:
        raise PriorError(
            f"{ORIGINAL!r} names the model's own priors. Call that set something else."
        )
    sets |= {} if grid is None else _grid_sets(grid)
    if not sets:
        raise PriorError("There are no other priors to try. Give some in `priors` or `grid`.")
    return sets


def sensitivity(
    model: pm.Model | Fit,
    priors: Mapping[str, PriorSpec] | Sequence[PriorSpec] | None = None,
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    quantities: Quantities = None,
    method: Method | None = None,
    reweight: bool = False,
    prob: float = 0.95,
    executor: Executor = None,
    directory: Folder = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Unpack[FitOptions],
) -> Sensitivity:
    """Fit a model under other priors, and say which conclusions depend on them.

    Parameters
    ----------
    model : Model, pymc.Model or Fit
        Its own priors are the set "original". A fit is not made again.
    priors : dict or list, optional
        Sets of priors by name, each as `Model.with_priors` takes it; or presets' names. With
        neither this nor `grid`, every prior is made half, and then twice, as wide.
    grid : dict, optional
        A list of priors for each key. Every combination is a set.
    quantities : list or dict, optional
        Names of parameters or terms, which may hold ``*``; or functions that take a fit and
        return draws. By default, every parameter and curve.
    method : str, optional
        As for `fit`. By default that of the fit given, or NUTS.
    reweight : bool
        Reweight the original draws as `reweight` does, and refit only where that is unreliable.
    prob : float
        The probability within the intervals.
    executor, directory, random_seed, progressbar, **options
        As for `fit_many`.

    Returns
    -------
    Sensitivity
        Print it for the conclusions; it has ``table``, ``plot()`` and ``fits``.

    Examples
    --------
    >>> import hazardzoo as hz, preliz as pz
    >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
    >>> result = hz.sensitivity(
    ...     model,
    ...     {"sceptical": {"ulcer": pz.Normal(0, 0.3)}},
    ...     quantities={"five years": lambda fit: fit.survival(1825, {"ulcer": [1]})},
    ...     method="laplace",
    ...     executor=1,
    ...     random_seed=1,
    ... )
    >>> result.sensitive
    ['five years']
    """
    fits: dict[str, Fit] = {}
    if isinstance(model, pm.Model):
        base = as_joint(model)
        settings = Settings.checked(base, method or "nuts", options)
    else:
        whole = whole_fit(model, "hz.sensitivity")
        base, settings = whole.model, Settings.like(whole, method, options)
        # Otherwise the change of method would pass for an effect of the priors.
        if settings.method == model.method and not LAPLACE_CHOICES & set(options):
            fits[ORIGINAL] = model
    if settings.options.get("use_priors") is False:
        raise HazardzooError("A maximum likelihood fit uses no priors. Pass use_priors=True.")
    tails(prob)
    chosen, models = measured.choose(base, quantities), {ORIGINAL: base}
    for name, given in _prior_sets(base, priors, grid).items():
        try:
            models[name] = base.with_priors(given)
        except PriorError as error:
            raise PriorError(f"In the set {name!r}: {error}") from None
    # Where one fit's chains fill the cores, other processes would only add their start-up.
    if executor is None and settings.fills_the_cores:
        executor = 1
    study = Study(executor, directory, random_seed, progressbar)

    def refit(names: list[str]) -> dict[str, str]:
        with announcing(progressbar):
            jobs = {n: FitJob(models[n], settings, study.seed(n)) for n in names if n not in fits}
        found, failures = study.run("Fitting under each prior", jobs)
        if ORIGINAL in failures:
            raise HazardzooError(f"The fit under the original priors failed: {failures[ORIGINAL]}")
        fits.update(found)
        return failures

    reasons: dict[str, str] = {}
    if reweight:
        refit([ORIGINAL])
        for name in list(models)[1:]:
            rng = np.random.default_rng(study.seed(name))
            result = reweighted(as_joint_fit(fits[ORIGINAL]), models[name], rng)
            if isinstance(result, str):
                reasons[name] = result
            else:
                fits[name] = result
    # A mistake in the user's function should show before the long wait, where it can.
    draws = {name: measured.evaluate(fit, chosen) for name, fit in fits.items()}
    failures = refit(list(models))
    for name, reason in reasons.items():
        if name in fits:
            fits[name] = fits[name].noting(f"The model was refitted, because {reason}.")
    fits = {name: fits[name] for name in models if name in fits}
    report_failures(failures, len(models) - 1)
    warn_of_unconverged(fits)
    # A fit that was passed in has raised its own.
    for concern in () if fits[ORIGINAL] is model else fits[ORIGINAL].diagnostics().concerns:
        warn(concern, ModelWarning)
    draws = {name: draws.get(name) or measured.evaluate(fit, chosen) for name, fit in fits.items()}
    found = Sensitivity(Fits(fits, failures), draws, prob)
    if priors is None and grid is None and base.prior_table.unvaried:
        found.conclusions.insert(0, base.prior_table.unvaried)
    return found
