"""Other priors without refitting: importance reweighting and power-scaling."""

from collections.abc import Sequence
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from hazardzoo.adapters.arviz import pareto_smoothed, power_sensitivities
from hazardzoo.arrays import Floats, Seed
from hazardzoo.core import fitting
from hazardzoo.core.fit import Fit
from hazardzoo.core.fitting import FitOptions, Method
from hazardzoo.core.joint.model import as_joint_fit, presented
from hazardzoo.core.model import Model
from hazardzoo.draws import SAMPLE
from hazardzoo.engines.diagnostics import MOST_PARETO_K
from hazardzoo.engines.mixing import mixing
from hazardzoo.errors import HazardzooError, ModelWarning, warn
from hazardzoo.priors import PriorSpec
from hazardzoo.priors.table import NamedPrior
from hazardzoo.workflow import quantities as measured
from hazardzoo.workflow.quantities import Quantities
from hazardzoo.workflow.recipes import Settings

_LEAST_ESS, _SENSITIVE = 200, 0.05
# The share of the new posterior that may lie where the fit has no draws.
_MOST_UNSEEN = 0.02


def _edge_is_unseen(old: NamedPrior, new: NamedPrior, values: Floats, weights: Floats) -> bool:
    """Tell whether the new prior favours an end that the old one kept the draws away from.

    Weights can look even, and Pareto k small, where the draws never went.
    """
    order = np.argsort(values, axis=None)
    reach = np.ptp(values)
    for side, edge, end in ((-1, values.min(), order[:20]), (1, values.max(), order[-20:])):
        bound = old.range[side > 0]
        beyond = edge + side * min(0.2 * reach, 0.9 * abs(bound - edge)) * np.linspace(0, 1, 11)
        with np.errstate(invalid="ignore"):
            gain = new.log_density(beyond) - old.log_density(beyond)
        if weights[end].sum() <= 1e-4:
            continue
        if np.nanmax(gain, initial=-np.inf) - gain[0] > -np.log(_MOST_UNSEEN):
            return True
    return False


def reweighted(fit: Fit, model: Model[Any], rng: np.random.Generator) -> Any:
    """Resample a fit's draws for the same model under other priors; or say why not."""
    if fit.method != "nuts":
        return f"draws by {fit.method} are too rough to reweight"
    posterior, log_ratio = fit.posterior, np.zeros(fit.points.shape[:2])
    changed = []
    for name, new in model.prior_table.items():
        old = fit.model.prior_table[name]
        if (old.prior, old.stated_as) == (new.prior, new.stated_as):
            continue
        if old.prior.is_fixed or new.prior.is_fixed:
            return f"{name!r} is fixed under one of the priors"
        if new.range[0] < old.range[0] or new.range[1] > old.range[1]:
            return f"the new prior of {name!r} allows values that the old one did not"
        if (values := old.read(posterior)).ndim > 2:
            return f"{name!r} is a vector"
        log_ratio += new.log_density(values) - old.log_density(values)
        changed.append((old, new, values))
    if not np.isfinite(log_ratio.max()):
        return "the new priors rule out every draw"
    log_weights, k = pareto_smoothed(log_ratio.ravel())
    weights = softmax(log_weights)
    chains = np.array([values for *_, values in changed]).reshape(-1, *log_ratio.shape)
    efficiency = min(mixing(chains)["ess_bulk"].min(initial=np.inf) / weights.size, 1)
    ess = efficiency / (weights**2).sum()
    if not k <= MOST_PARETO_K:
        return f"Pareto k is {k:.2f}, above {MOST_PARETO_K}"
    if not ess >= _LEAST_ESS:
        return f"only {ess:.0f} effective draws would be left"
    for old, new, values in changed:
        if _edge_is_unseen(old, new, values, weights):
            return f"the new prior of {old.name!r} favours values beyond the draws"
    marks = (np.arange(weights.size) + rng.random()) / weights.size
    chosen = rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], marks))
    groups = {"posterior": model.to_dataset(fit.pooled_points()[chosen][None])}
    info = {"pareto_k": k, "ess": ess, "source_problems": fit.computation.problems}
    return presented(fitting.assemble(model, "reweighted", groups, info))


def reweight[F: Fit](
    fit: F,
    priors: PriorSpec,
    *,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Unpack[FitOptions],
) -> F:
    """Return the fit under other priors: at once by importance weights, or else by refitting.

    It refits if the fit is not by NUTS, if Pareto k is above 0.7, if under 200 effective draws
    would be left, or if the new prior reaches where the draws did not.

    Parameters
    ----------
    fit : Fit
    priors : dict or str
        As for `Model.with_priors`.
    random_seed, progressbar, **options
        As for `fit`, should it come to that.

    Returns
    -------
    Fit
        Its ``method`` is "reweighted"; or its diagnostics say why it was refitted.

    Examples
    --------
    >>> import hazardzoo as hz, preliz as pz
    >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
    >>> fit = hz.fit(model, random_seed=1, progressbar=False)
    >>> hz.reweight(fit, {"ulcer": pz.Normal(0, 1)}, random_seed=1).method
    'reweighted'
    """
    whole = whole_fit(fit, "hz.reweight")
    model, rng = whole.model.with_priors(priors), np.random.default_rng(random_seed)
    settings = Settings.like(whole, None, options)
    if not isinstance(result := reweighted(whole, model, rng), str):
        return result
    method = cast(Method, settings.method)
    refit = fitting.fit(model, method, random_seed=rng, progressbar=progressbar, **settings.options)
    return refit.noting(f"The model was refitted, because {result}.")


def whole_fit(fit: object, what: str) -> Fit:
    """Check a fit, and return it with the whole of the model that its draws came from."""
    if not isinstance(fit, Fit):
        raise HazardzooError(f"{what} takes the result of hz.fit, not a {type(fit).__name__}.")
    if fit.method == "prior":
        raise HazardzooError(f"{what} needs a posterior, and these are draws from the prior.")
    return as_joint_fit(fit)


def power_scale(
    fit: Fit, quantities: Quantities = None, *, priors: str | Sequence[str] = "*"
) -> pd.DataFrame:
    """Measure how quantities respond when the priors, or the likelihood, are raised to a power.

    This is ArviZ's diagnostic (Kallioinen et al. 2024). Only the named priors are scaled, and not
    the distributions of smooths and frailties given their sds, which are part of the model.

    Parameters
    ----------
    fit : Fit
        By NUTS.
    quantities : optional
        As for `sensitivity`. A curve is reported where it is most sensitive to the prior.
    priors : str or list of str
        Which priors to scale, by name or with ``*``.

    Returns
    -------
    DataFrame
        ``prior`` and ``likelihood`` sensitivities, of which 0.05 or more is notable; ``at``; and a
        ``diagnosis``.

    Examples
    --------
    >>> import hazardzoo as hz, preliz as pz
    >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
    >>> sceptical = model.with_priors({"ulcer": pz.Normal(0, 0.2)})
    >>> fit = hz.fit(sceptical, random_seed=1, progressbar=False)
    >>> hz.power_scale(fit).loc["ulcer", "diagnosis"]
    'the prior and the data may conflict'
    """
    fit = whole_fit(fit, "hz.power_scale")
    if fit.method != "nuts":
        raise HazardzooError(
            f"Power-scaling needs draws by NUTS, not {fit.method}. Use hz.sensitivity, which "
            "refits."
        )
    table, posterior = fit.model.prior_table, fit.posterior
    keys = [priors] if isinstance(priors, str) else list(priors)
    if keys == ["*"] and table.unvaried:
        warn(table.unvaried, ModelWarning)
    usual = table.top_level if keys == ["*"] else table.free
    scaled = [table[name] for name in table.matching(keys) if name in usual]
    shape = fit.points.shape[:2]
    log_prior = sum((entry.log_prior(posterior) for entry in scaled), np.zeros(shape))
    log_likelihood = fit.model.observations.total_log_likelihood(fit.pooled_points()).reshape(shape)
    sample = {dim: posterior[dim] for dim in SAMPLE}
    rows = {}
    for name, values in measured.evaluate(
        presented(fit), measured.choose(fit.model, quantities)
    ).items():
        own = {dim: values[dim] for dim in sample}
        entries = np.moveaxis(values.to_numpy().reshape(*values.shape[:2], -1), -1, 0)
        logs = (xr.DataArray(log, sample, list(sample)) for log in (log_prior, log_likelihood))
        prior, likelihood = (power_sensitivities(entries, log.sel(own).to_numpy()) for log in logs)
        worst = int(prior.argmax())
        verdict = "little sensitivity to the prior"
        if prior[worst] >= _SENSITIVE:
            weak = likelihood[worst] < _SENSITIVE
            verdict = (
                "the prior outweighs the data" if weak else "the prior and the data may conflict"
            )
        rows[name] = (prior[worst], likelihood[worst], measured.place(values, worst), verdict)
    return pd.DataFrame.from_dict(rows, "index", columns=["prior", "likelihood", "at", "diagnosis"])
