"""`hz.calibrate`: simulation-based calibration (Talts et al. 2018; Modrak et al. 2023)."""

import textwrap
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from hazardzoo import plotting
from hazardzoo.arrays import Floats, Seed
from hazardzoo.core.fit import Fit
from hazardzoo.core.fitting import FitOptions, Method
from hazardzoo.core.joint.model import JointModel, as_joint
from hazardzoo.errors import HazardzooError, listing, require_count
from hazardzoo.jobs.executors import Executor
from hazardzoo.jobs.study import Folder, Job, Study, digest, report_failures
from hazardzoo.plotting import Figure
from hazardzoo.workflow.held_out import require_same_data
from hazardzoo.workflow.quantities import effects_of
from hazardzoo.workflow.recipes import Recipe, Settings

_LIKELIHOOD = "log likelihood"
_LEVELS, _FALSE_ALARMS = (0.5, 0.9, 0.95), 0.01
# Ranks need far fewer effective draws than a fit that is to be reported.
_QUICK_NUTS = {"chains": 2, "tune": 300, "draws": 500}
_LIKELIHOOD_DRAWS, _MOST_R_HAT, _MOST_DIVERGING = 200, 1.05, 0.01
_MOST_PANELS = 24


def _followed(fit: Fit) -> dict[str, Floats]:
    """Return the free scalars; and of each curve or set of effects, one entry from its middle."""
    fixed = {name for name, entry in fit.model.prior_table.items() if entry.prior.is_fixed}
    found = {name: draws.ravel() for name, draws in fit.scalars().items() if name not in fixed}
    for name, effect in effects_of(fit.model).items():
        values = fit.pooled_points()[:, effect.columns[len(effect.columns) // 2]]
        if effect.basis is None:
            found[f"{name}[{effect.labels[len(effect.labels) // 2]}]"] = values.sum(axis=-1)
        else:
            middle = np.mean(effect.span, keepdims=True)
            found[f"{name} at {middle[0]:.4g}"] = values @ effect.basis(middle)[0]
    return found


def _is_suspect(fit: Fit) -> bool:
    if fit.info.get("integrate"):
        return not fit.computation.ok
    if fit.method != "nuts":
        return not fit.info["converged"]
    figures = fit.computation.figures
    many = figures["divergences"] > _MOST_DIVERGING * fit.points[..., 0].size
    return bool(many or not figures["r_hat"] < _MOST_R_HAT)


def _replicate(
    recipe: Recipe, source: Recipe, settings: Settings, seed: int, cores: int
) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    truth = source.model().sample_prior(1, random_seed=rng)
    outcomes = truth.model.observations.simulate(truth.points[0, 0], rng)
    model = recipe.model(recipe.model().observations.with_outcomes(outcomes))
    fit = settings.fit(model, rng, cores)
    same = source.key == recipe.key
    if same:
        truth = model.as_draws(model.as_reported(truth.points), "prior")
    true, drawn = _followed(truth), _followed(fit)
    if same:
        # It depends on the data, so it catches faults that leave each parameter's ranks even.
        total = model.observations.total_log_likelihood
        true[_LIKELIHOOD] = total(truth.points[0])
        drawn[_LIKELIHOOD] = total(fit.pooled_points(_LIKELIHOOD_DRAWS))
    names = [name for name in drawn if name in true]
    below = np.array([np.sum(drawn[name] < true[name][0]) for name in names])
    ties = np.array([np.sum(drawn[name] == true[name][0]) for name in names])
    sizes = np.array([len(drawn[name]) for name in names])
    ranks = (below + rng.random(len(names)) * (ties + 1)) / (sizes + 1)
    return {"names": np.array(names), "ranks": ranks, "suspect": _is_suspect(fit)}


def _p_value(ranks: Floats) -> float:
    """Test for a shift, and for intervals that are too narrow or too wide."""
    folded = np.abs(2 * ranks - 1)
    return min(1.0, 2 * min(stats.cramervonmises(u, "uniform").pvalue for u in (ranks, folded)))


class Calibration:
    """The result of `hz.calibrate`. Print it to read the verdict.

    Attributes
    ----------
    ranks
        Replications by quantities: the share of the posterior below the truth.
    table
        By quantity: ``mean_rank``; how often the central intervals held the truth, as
        ``coverage_50``, ``coverage_90`` and ``coverage_95``; the ``p_value`` of uniform ranks;
        and whether it is ``ok``, allowing 1% of false alarms over all the quantities.
    suspect
        The replications whose fit did not converge. They are counted with the rest.
    failures
        Why any replication gave no fit.
    """

    def __init__(self, ranks: pd.DataFrame, suspect: list[int], failures: dict[int, str]) -> None:
        self.ranks, self.suspect, self.failures = ranks, suspect, failures
        table = {"mean_rank": ranks.mean()}
        table |= {f"coverage_{100 * p:.0f}": ((ranks - 0.5).abs() < p / 2).mean() for p in _LEVELS}
        self.table = pd.DataFrame(table | {"p_value": ranks.apply(_p_value)})
        self.table["ok"] = self.table["p_value"] > _FALSE_ALARMS / len(self.table)

    @property
    def ok(self) -> bool:
        """Whether every quantity's ranks look uniform, and every replication gave a fit."""
        return bool(self.table["ok"].all()) and not self.failures

    def __repr__(self) -> str:
        coverage = self.table["coverage_90"]
        lines = [
            f"In {len(self.ranks)} replications, 90% intervals held the truth "
            f"{coverage.min():.0%} to {coverage.max():.0%} of the time."
        ]
        for name, row in self.table[~self.table["ok"]].iterrows():
            faults = {
                "estimated too low": row["mean_rank"] > 0.55,
                "estimated too high": row["mean_rank"] < 0.45,
                "given intervals that are too narrow": row["coverage_50"] < 0.42,
                "given intervals that are too wide": row["coverage_50"] > 0.58,
            }
            fault = " and ".join(text for text, found in faults.items() if found) or "off"
            lines.append(f"PROBLEM: {name!r} is {fault} (p = {row['p_value']:.1g}).")
        if self.table["ok"].all():
            lines.append(f"The ranks of all {len(self.table)} quantities look uniform.")
        if self.suspect:
            lines.append(f"{len(self.suspect)} fit(s) did not converge: {listing(self.suspect)}.")
        if self.failures:
            lines.append(
                f"PROBLEM: {len(self.failures)} replication(s) gave no fit, which may bias the "
                "rest. "
                f"The first said: {next(iter(self.failures.values()))}"
            )
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def plot(self) -> Figure:
        """Plot histograms of the ranks, the 24 least even if there are more, with 99% bands.

        A U means that intervals are too narrow, a hump too wide, and a slope that there is bias.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import hazardzoo as hz
        >>> result = hz.calibrate(monthly.model, 10, method="laplace", executor=1, random_seed=1)
        >>> figure = result.plot()
        """
        shown = self.table[self.table["p_value"].rank(method="first") <= _MOST_PANELS]
        figure, axes = plotting.panels(len(shown), min(len(shown), 4), (2.8, 1.9))
        bins = int(np.clip(len(self.ranks) // 20, 4, 20))
        for (name, row), axis in zip(shown.iterrows(), axes, strict=True):
            axis.axhspan(*stats.binom.interval(0.99, len(self.ranks), 1 / bins), color="0.88")
            colour = "C0" if row["ok"] else "C3"
            axis.hist(self.ranks[name], bins, range=(0, 1), color=colour, alpha=0.8, rwidth=0.9)
            axis.set_title(plotting.text(name), fontsize="small", wrap=True)
        figure.supxlabel("share of the posterior below the truth", fontsize="medium")
        return figure


def calibrate(
    model: pm.Model,
    replications: int = 200,
    *,
    simulate_from: pm.Model | None = None,
    method: Method = "nuts",
    executor: Executor = None,
    directory: Folder = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Unpack[FitOptions],
) -> Calibration:
    """Check that a model's intervals hold the truth as often as they claim.

    Each replication draws parameters from the prior, simulates outcomes for the model's own
    covariates and follow-up, fits them, and ranks the truth among the draws. If the likelihood and
    the method are right, the ranks are uniform.

    Parameters
    ----------
    model : Model
        With proper priors.
    replications : int
    simulate_from : Model, optional
        Another model of the same data to simulate from, to see what a wrong likelihood or prior
        does. The parameters that both name are ranked.
    method : str
        As for `fit`. NUTS runs two chains of 500 draws, unless `options` say otherwise.
    executor, directory, random_seed, progressbar, **options
        As for `fit_many`.

    Returns
    -------
    Calibration
        Print it for the verdict; it has ``ok``, ``table``, ``ranks`` and ``plot()``.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> areas = {"log_risk": [0.1, -0.2, 0.4], "variance": [0.01, 0.02, 0.01]}
    >>> model = hz.area_regression(areas, estimate="log_risk", variance="variance")
    >>> hz.calibrate(model, 30, method="laplace", executor=1, random_seed=1).ok
    True
    """
    for given in (model, model if simulate_from is None else simulate_from):
        if not isinstance(given, pm.Model):
            raise HazardzooError(f"hz.calibrate takes a model, not a {type(given).__name__}.")
    model = as_joint(model)
    source = model if simulate_from is None else as_joint(simulate_from)
    require_count("replications", replications, 10)
    if source is not model:
        both = {"model": model.observations, "simulate_from": source.observations}
        require_same_data(both, ordered=True)
        if isinstance(model, JointModel) != isinstance(source, JointModel):
            raise HazardzooError("A joint model and one factory's own cannot share outcomes.")
        if not set(model.prior_table) & set(source.prior_table):
            raise HazardzooError("The two models name no parameter in common.")
    source.sample_prior(100, random_seed=0)  # Refuses flat priors now, and not in every job.
    defaults = _QUICK_NUTS if method == "nuts" else {}
    settings = Settings.checked(model, method, {**defaults, **options})
    study = Study(executor, directory, random_seed, progressbar)
    recipes = (Recipe(model), Recipe(source))
    task, key = partial(_replicate, *recipes, settings), ([r.key for r in recipes], settings.key)
    seeds = enumerate(map(study.seed, range(replications)))
    jobs = {i: Job(partial(task, seed), digest(*key, seed)) for i, seed in seeds}
    results, failures = study.run("Calibrating", jobs)
    report_failures(failures, replications, "replications")
    ranks = {i: dict(zip(r["names"].tolist(), r["ranks"], strict=True)) for i, r in results.items()}
    suspect = [i for i, result in results.items() if result["suspect"]]
    return Calibration(pd.DataFrame.from_dict(ranks, "index"), suspect, failures)
