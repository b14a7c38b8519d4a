"""`hz.fit`: one call for every model and method."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, TypedDict, Unpack, get_args, overload

import numpy as np
import pymc as pm
import xarray as xr

from hazardzoo import limits
from hazardzoo.adapters.arviz import observed_data
from hazardzoo.adapters.side_by_side import compile_together
from hazardzoo.arrays import Seed
from hazardzoo.core.fit import Fit
from hazardzoo.core.joint.model import JointModel, as_joint, presented
from hazardzoo.core.model import Model
from hazardzoo.core.specification import plain
from hazardzoo.engines.advi import advi, weighted_errors
from hazardzoo.engines.diagnostics import LEAST_ESS, MOST_R_HAT
from hazardzoo.engines.nuts import nuts
from hazardzoo.engines.target import Target
from hazardzoo.errors import (
    ConvergenceWarning,
    HazardzooError,
    ModelWarning,
    listing,
    require_choice,
    require_count,
    warn,
)
from hazardzoo.jobs.executors import one_blas_thread
from hazardzoo.progress import announcing

type Method = Literal["nuts", "advi", "fullrank_advi", "laplace"]

_ADVI_OPTIONS = ("draws", "tolerance", "max_steps")
_OPTIONS: dict[str, tuple[str, ...]] = {
    "nuts": ("draws", "tune", "chains", "cores", "target_accept", "max_treedepth", "shortcut"),
    "advi": _ADVI_OPTIONS,
    "fullrank_advi": _ADVI_OPTIONS,
}
METHODS: tuple[str, ...] = get_args(Method.__value__)
_MOST_RERUNS, _JUDGED_DRAWS = 2, 200
_LEAST = {"draws": 2, "tune": 1, "chains": 1, "cores": 1, "max_treedepth": 1, "max_steps": 1}


class MethodOptions(TypedDict, total=False):
    """The options of every method; `fit` says which method takes which."""

    tune: int | None
    chains: int | None
    cores: int | None
    target_accept: float | None
    max_treedepth: int | None
    shortcut: bool | None
    tolerance: float | None
    max_steps: int | None
    smoothing: str | Mapping[str, float | str] | None
    integrate: bool | None
    use_priors: bool | None


class FitOptions(MethodOptions, total=False):
    draws: int | None


@overload
def fit[F: Fit](
    model: Model[F],
    method: Method = ...,
    *,
    random_seed: Seed = ...,
    progressbar: bool = ...,
    **options: Unpack[FitOptions],
) -> F: ...
@overload
def fit(
    model: pm.Model,
    method: Method = ...,
    *,
    random_seed: Seed = ...,
    progressbar: bool = ...,
    **options: Unpack[FitOptions],
) -> Any: ...
def fit(
    model: pm.Model,
    method: Method = "nuts",
    *,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Unpack[FitOptions],
) -> Any:
    """Fit a model, and warn if the result should not be trusted.

    A fault of the computation is a `ConvergenceWarning`. Each concern about the model or the data
    is a `ModelWarning`, raised before the work starts if it can be seen by then.

    Parameters
    ----------
    model : Model or pymc.Model
        From one of the factories, with anything that you have added; or any model whose free
        variables are continuous.
    method : {"nuts", "advi", "fullrank_advi", "laplace"}
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws, whatever the number of cores.
    progressbar : bool
    **options
        For NUTS: ``draws`` (1,000, or 2,000 for 100 to 2,500 parameters) and ``tune=400`` in each
        of ``chains=4``; ``cores``; ``max_treedepth=10``; ``target_accept=0.9`` (0.8 above 2,500
        parameters). Unless you set them, divergences bring a new run at ``target_accept=0.99``,
        and a poor R-hat or ESS one with twice the draws. There are at most two such runs, and the
        diagnostics list them. On a large event history, NUTS takes a checked shortcut through the
        rows unless ``shortcut=False``.

        For ADVI: ``draws=2000``, ``tolerance=0.02`` (in posterior sds) and ``max_steps=20000``.

        For Laplace: ``draws=2000``, and ``smoothing`` to say how the variances are chosen:
        ``"posterior"`` (marginal likelihood and priors), ``"reml"`` (marginal likelihood
        alone), ``"aic"``, or a dict of target degrees of freedom by term. With
        ``integrate=True`` they are not chosen but integrated over, and the means are corrected
        for skewness, as in INLA. Models without terms take neither, but ``use_priors=False`` for
        maximum likelihood.

    Returns
    -------
    Fit
        Of the family's own class, with its predictions and checks; or a `JointFit`, whose
        ``parts`` are those.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> model = hz.survival(hz.datasets.melanoma(), "sex + ulcer", time="time", event="died")
    >>> fit = hz.fit(model, random_seed=1, progressbar=False)
    >>> fit.diagnostics().ok
    True
    >>> smoother = hz.fit(model, "laplace", smoothing={"baseline": 4}, random_seed=1)
    >>> print(smoother.edf["baseline"].round(2))
    4.0
    """
    if not isinstance(model, pm.Model):
        raise HazardzooError(
            "hz.fit takes a model from a factory such as hz.survival, or any pm.Model, not a "
            f"{type(model).__name__}."
        )
    source, model = model, as_joint(model)
    checked = checked_options(model, method, options)
    for concern in model.concerns:
        warn(concern, ModelWarning)
    result = presented(estimate(model, method, random_seed, progressbar, checked), source)
    with one_blas_thread(), announcing(progressbar):
        verdict = result.diagnostics()
    for concern in verdict.concerns[len(model.concerns) :]:
        warn(concern, ModelWarning)
    if verdict.problems:
        warn(" ".join(verdict.problems), ConvergenceWarning)
    return result


def estimate[F: Fit](
    model: Model[F],
    method: str,
    random_seed: Seed,
    progressbar: bool,
    options: dict[str, Any],
) -> F:
    """Do the work of `fit` with checked options, and leave the verdict to the caller."""
    rng = np.random.default_rng(random_seed)
    with one_blas_thread(), announcing(progressbar):
        compile_together(model.kernels(method))
        if method == "laplace":
            result = assemble(model, method, *model.laplace(rng, progressbar, **options))
        elif method == "nuts":
            result = _fit_nuts(model, rng, progressbar, options)
        else:
            target = model.target(progressbar)
            limits.require_room_for_draws(options.get("draws", 2000), target.stored_size)
            full = method == "fullrank_advi"
            positions, weights, info = advi(target, rng, progressbar, full_rank=full, **options)
            draws = target.to_dataset(positions)
            info["errors"] = weighted_errors(model.estimates(draws), weights)
            result = assemble(model, method, {"posterior": draws}, info)
    seed = {"random_seed": random_seed} if isinstance(random_seed, int | np.integer) else {}
    result.info["options"] = plain(options | seed)
    return result


def assemble[F: Fit](
    model: Model[F], method: str, groups: dict[str, xr.Dataset], info: dict[str, Any]
) -> F:
    idata = xr.DataTree.from_dict(groups | {"observed_data": observed_data(model)})
    return model.result_class(model, idata, method, plain(info | model.joint_info()))


def _fit_nuts[F: Fit](
    model: Model[F], rng: np.random.Generator, progressbar: bool, options: dict[str, Any]
) -> F:
    options = dict(options)
    for target, judge in model.shortcuts(progressbar) if options.pop("shortcut", True) else ():
        result = _sample(model, target, rng, progressbar, options)
        if note := judge(result.pooled_points(_JUDGED_DRAWS)):
            return result.noting(note)
    return _sample(model, model.target(progressbar), rng, progressbar, options)


def _sample[F: Fit](
    model: Model[F],
    target: Target,
    rng: np.random.Generator,
    progressbar: bool,
    options: dict[str, Any],
) -> F:
    """Sample; and if a check fails that a setting left to us can mend, sample again."""
    # Among hundreds of parameters, chance alone lifts some R-hat of a shorter run over the limit.
    settings: dict[str, Any] = {
        "draws": 2000 if 100 < len(target.centre) <= 2500 else 1000,
        # A large field is nearly Gaussian here, and smaller steps would only double its cost.
        "target_accept": 0.8 if len(target.centre) > 2500 else 0.9,
    } | options
    earlier: list[str] = []
    while True:
        chains = settings.get("chains", 4)
        limits.require_room_for_draws(settings["draws"], target.stored_size, chains)
        groups, info = nuts(target, rng, progressbar, **settings)
        result = assemble(model, "nuts", groups, info | {"earlier_runs": earlier})
        figures, changes = result.computation.figures, {}
        if figures["divergences"] and settings["target_accept"] < 0.99:
            changes["target_accept"] = 0.99
        if figures["r_hat"] >= MOST_R_HAT or figures["ess_bulk"] <= LEAST_ESS:
            changes["draws"] = 2 * settings["draws"]
        changes = {name: value for name, value in changes.items() if name not in options}
        if not changes or len(earlier) == _MOST_RERUNS:
            return result
        earlier.append(
            f"{figures['divergences']} divergence(s), R-hat {figures['r_hat']:.3f} and ESS "
            f"{figures['ess_bulk']:,.0f}"
        )
        settings |= changes


def checked_options(model: Model, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are set, or raise if the method does not take them."""
    require_choice("method", method, METHODS)
    allowed = _OPTIONS.get(method, model.laplace_options)
    given = {name: value for name, value in options.items() if value is not None}
    if method == "laplace" and "integrate" in given and not _integrates(model, given):
        del given["integrate"]
    for name, value in given.items():
        if name not in allowed:
            raise HazardzooError(
                f"method={method!r} has no option {name!r}. Its options are {listing(allowed)}."
            )
        if name in _LEAST:
            require_count(name, value, _LEAST[name])
        if name == "shortcut":
            _require_flag(name, value)
        is_share = isinstance(value, Real) and 0 < float(value) < 1
        if name in ("target_accept", "tolerance") and not is_share:
            raise HazardzooError(f"`{name}` must be between 0 and 1.")
    return given


def _require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise HazardzooError(f"`{name}` must be True or False, not {value!r}.")


def _integrates(model: Model, options: Mapping[str, Any]) -> bool:
    """Tell whether `integrate` is on, or raise if it cannot be."""
    _require_flag("integrate", wanted := options["integrate"])
    if wanted and isinstance(model, JointModel):
        raise HazardzooError("integrate=True is for one factory's model alone. Use NUTS.")
    if wanted and "integrate" not in model.laplace_options:
        raise HazardzooError(
            f"integrate=True is for models with a formula, and hz.{model.specification.factory} "
            "has no terms whose variances it could integrate over. Use NUTS."
        )
    if wanted and options.get("smoothing") not in (None, "posterior", {}, {"*": "posterior"}):
        raise HazardzooError(
            f"integrate=True averages over the variances, and smoothing={options['smoothing']!r} "
            "chooses them. Pass smoothing='posterior' or integrate=False. To hold one sd, give "
            "a number as its prior."
        )
    return bool(wanted)
