"""`hz.compare`: how well each model predicts a unit of data that it has not seen."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from tqdm import tqdm

from hazardzoo.adapters.arviz import pareto_smoothed
from hazardzoo.arrays import Bools, Floats, Seed
from hazardzoo.core.fit import Fit
from hazardzoo.core.fitting import Method, MethodOptions
from hazardzoo.core.observations import Observations, Units, View
from hazardzoo.engines.diagnostics import MOST_PARETO_K
from hazardzoo.errors import ConvergenceWarning, HazardzooError, listing, require_count, warn
from hazardzoo.jobs.executors import Executor
from hazardzoo.jobs.study import Folder, Job, Study, digest, report_failures
from hazardzoo.progress import progress
from hazardzoo.workflow.held_out import assign_folds, common_units
from hazardzoo.workflow.many import by_name
from hazardzoo.workflow.recipes import Recipe, Settings
from hazardzoo.workflow.reweighting import whole_fit

_MOST_NUMBERS, _NUMBERS_AT_ONCE, _FORECAST_ORIGINS = 250_000_000, 20_000_000, 10
_FEWEST_DRAWS = 100


def _leave_one_out(
    fit: Fit, observations: Observations, units: Units, draws: int, bar: tqdm
) -> tuple[Floats, Floats]:
    """Return each unit's log score by Pareto-smoothed importance sampling, and its k."""
    points = fit.pooled_points(draws)
    if len(points) < _FEWEST_DRAWS:
        raise HazardzooError(
            f"Leaving one out needs {_FEWEST_DRAWS} draws. Take more, or pass `folds`."
        )
    if len(points) * len(units) > _MOST_NUMBERS:
        raise HazardzooError(
            f"{len(units):,} units by {len(points):,} draws will not fit in memory. Pass `folds`, "
            "`by` or fewer `draws`."
        )
    scores, shapes = np.empty((2, len(units)))
    for i, own in enumerate(observations.log_likelihood(points, units, None, bar).T):
        log_weights, shapes[i] = pareto_smoothed(-own)
        scores[i] = np.logaddexp.reduce(log_weights + own) - np.logaddexp.reduce(log_weights)
    return scores, shapes


def _score_held_out(
    recipe: Recipe,
    view: View,
    units: Units,
    hidden: Bools,
    scored: Bools,
    settings: Settings,
    draws: int,
    seed: int,
    cores: int,
) -> dict[str, Any]:
    whole = recipe.model()
    observations = view(whole.structure, whole.observations.priors)
    fit = settings.fit(recipe.model(observations.without(hidden[units.of])), seed, cores)
    points = fit.pooled_points(draws)
    parts = np.array_split(points, -(-len(points) * hidden.sum() // _NUMBERS_AT_ONCE))
    bar = tqdm(disable=True)
    sums = [logsumexp(observations.log_likelihood(p, units, hidden, bar), axis=0) for p in parts]
    scores = logsumexp(sums, axis=0) - np.log(len(points))
    return {"scores": scores[scored[hidden]], "problems": " ".join(fit.computation.problems)}


def compare(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    *,
    by: Any = None,
    part: Hashable = None,
    folds: int | None = None,
    most_refits: int = 20,
    draws: int = 1000,
    method: Method | None = None,
    executor: Executor = None,
    directory: Folder = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Unpack[MethodOptions],
) -> pd.DataFrame:
    """Rank fits of the same data by how well they predict a unit that was held out.

    The unit is the subject, the region, the sweep, or the next day. Its own random effects are
    integrated out, so a frailty gets no credit for having seen the outcome.

    Parameters
    ----------
    fits : dict or list
        Fits by name.
    by : str, Series or dict, optional
        Hold out larger units: a column of any of the models, or each unit's group by its label.
    part : str, optional
        In joint models, score only this part's data. By default every part's are scored. Your own
        observed variables are never held out.
    folds : int, optional
        Refit this many times, each without some whole units. By default one unit is left out at
        a time, by importance sampling. A daily series is always refitted, at `folds` (10) dates
        after its first third, and each day is predicted from those before it.
    most_refits : int
        For each fit, how many units with a Pareto k above 0.7 to refit without; the worst first.
    draws : int
        About how many draws of each fit to use.
    method : str, optional
        For refits; by default, each fit's own.
    executor, directory, random_seed, progressbar, **options
        As for `fit_many`.

    Returns
    -------
    DataFrame
        Best first: ``elpd``, the summed log predictive density, and its ``se``; the ``difference``
        from the best and its ``difference_se``; how many ``refits`` were made; and how many units'
        scores are ``unreliable``. Its ``attrs`` hold the ``unit``, the units' ``labels``, and
        each fit's ``pointwise`` scores.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> fits = {
    ...     formula: hz.fit(
    ...         hz.survival(hz.datasets.melanoma(), formula, time="time", event="died"), "laplace"
    ...     )
    ...     for formula in ("sex", "sex + ulcer")
    ... }
    >>> table = hz.compare(fits, executor=1)
    >>> table.index.tolist(), table.attrs["unit"]
    (['sex + ulcer', 'sex'], 'subject')
    """
    named = {name: whole_fit(fit, "hz.compare") for name, fit in by_name(fits, "fits").items()}
    require_count("draws", draws)
    require_count("most_refits", most_refits, 0)
    if folds is not None:
        require_count("folds", folds, 2)
    settings = {name: Settings.like(fit, method, options) for name, fit in named.items()}
    observations, units = common_units(named, by, folds, part)
    study, first = Study(executor, directory, random_seed, progressbar), next(iter(named))
    labels, is_sequence = units[first].labels, observations[first].is_sequence
    scores = {name: np.full(len(labels), np.nan) for name in named}
    unreliable = {name: np.zeros(len(labels), dtype=bool) for name in named}

    plans: dict[tuple[Any, str], tuple[Bools, Bools]] = {}
    if folds is not None or is_sequence:
        rng = np.random.default_rng(study.seed("folds"))
        splits = assign_folds(units[first], folds or _FORECAST_ORIGINS, is_sequence, rng)
        plans = {(n, f"fold {k + 1}"): split for n in named for k, split in enumerate(splits)}
    else:
        total = sum(len(fit.pooled_points(draws)) for fit in named.values())
        with progress("Leaving one out", total, show=progressbar) as bar:
            for name, fit in named.items():
                scores[name], k = _leave_one_out(fit, observations[name], units[name], draws, bar)
                unreliable[name] = k > MOST_PARETO_K
                for i in np.argsort(-k)[: min(most_refits, unreliable[name].sum())]:
                    plans[name, f"without {labels[i]}"] = (np.arange(len(k)) == i,) * 2

    recipes, jobs = {name: Recipe(fit.model) for name, fit in named.items()}, {}
    for (name, step), split in plans.items():
        own, seed = observations[name], study.seed(step)
        recipe, unit, setting = recipes[name], units[name], settings[name]
        task = partial(_score_held_out, recipe, own.view, unit, *split, setting, draws, seed)
        key = digest(recipe.key, own.unit, part, unit.of, split, setting.key, draws, seed)
        jobs[name, step] = Job(task, key)
    results, failures = study.run("Refitting", jobs)
    for (name, step), result in results.items():
        scores[name][plans[name, step][1]] = result["scores"]
        unreliable[name][plans[name, step][1]] = False
    # With importance sampling, a failed refit still leaves the first estimate.
    report_failures(failures, len(jobs) + (folds is None and not is_sequence), "refits")
    _warn_of_doubts(named, results, unreliable, units[first].name)

    names = pd.Index(list(named), tupleize_cols=False)
    pointwise = pd.DataFrame(np.transpose(list(scores.values())), labels, names).dropna(how="all")
    table = _ranked(pointwise)
    table["refits"] = [sum(own == name for own, _ in results) for name in table.index]
    table["unreliable"] = [int(unreliable[name].sum()) for name in table.index]
    # Plain lists, because pandas compares the attrs of the tables that it joins.
    table.attrs = {"unit": units[first].name, "labels": pointwise.index.tolist()}
    table.attrs["pointwise"] = pointwise.to_dict("list")
    return table


def _ranked(pointwise: pd.DataFrame) -> pd.DataFrame:
    """A fit with a failed fold has no total."""
    totals, root = pointwise.sum(skipna=False), np.sqrt(len(pointwise))
    gaps = pointwise.sub(pointwise.iloc[:, int(totals.fillna(-np.inf).argmax())], axis=0)
    table = {
        "elpd": totals,
        "se": pointwise.std(skipna=False) * root,
        "difference": gaps.sum(skipna=False),
        "difference_se": gaps.std(skipna=False) * root,
    }
    return pd.DataFrame(table).sort_values("elpd", ascending=False)


def _warn_of_doubts(
    fits: Mapping[Any, Fit], refits: Mapping[Any, Any], unreliable: Mapping[Any, Bools], unit: str
) -> None:
    doubts = []
    if poor := [name for name, fit in fits.items() if not fit.computation.ok]:
        doubts.append(f"The fits {listing(poor)} failed their checks.")
    if poor := [key for key, result in refits.items() if str(result["problems"])]:
        doubts.append(
            f"{len(poor)} of {len(refits)} refits failed their checks, such as {poor[0]}: "
            f"{refits[poor[0]]['problems']}"
        )
    if counts := [f"{mask.sum()} in {name!r}" for name, mask in unreliable.items() if mask.any()]:
        doubts.append(
            f"Some {unit}s' scores are unreliable, with Pareto k above {MOST_PARETO_K} "
            f"({', '.join(counts)}). Raise `most_refits`, or pass `folds`."
        )
    if doubts:
        warn(" ".join(doubts), ConvergenceWarning)
