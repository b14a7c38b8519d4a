"""What a report says of each family: its data, estimates and checks."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo import plotting
from hazardzoo.reporting.parts import Plot, Table

_MOST_TERMS, _MONTH = 48, 22


@dataclass
class Contents:
    """A family's part of each section. `data` is a sentence."""

    title: str
    data: str
    model: list[Table | Plot] = field(default_factory=list)
    estimates: list[Table | Plot] = field(default_factory=list)
    checks: list[Table | Plot] = field(default_factory=list)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _replicates(fit: Any) -> Plot:
    caption = "The real data should look like those simulated from the fit."
    return Plot("Simulated data", caption, partial(fit.plot_predictive, 20, random_seed=1))


def _terms(fit: Any, prob: float, ratio: str | None) -> list[Table | Plot]:
    """Tabulate the linear effects as ratios, and plot each term alone, so that plots can wrap."""
    predictor, parts = fit.model.structure.predictor, list[Table | Plot]()
    linear = [
        c.name
        for c in predictor.parameters.coefficients
        if c.term == c.name != "Intercept" and c.name in fit.model.prior_table
    ]
    if linear and ratio:
        posterior = fit.idata["posterior"].to_dataset()
        draws = np.array([fit.model.prior_table[name].read(posterior).ravel() for name in linear])
        with np.errstate(over="ignore"):
            ratios = np.exp(np.quantile(draws, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=1))
        table = pd.DataFrame(ratios.T, pd.Index(linear, name="effect"), [ratio, "lower", "upper"])
        caption = (
            "Posterior medians, for one more unit of a number, or for a level against the "
            "reference. Where tv() or s(by=) lets an effect vary, this is its average."
        )
        table["probability above 1"] = (draws > 0).mean(axis=1)
        parts.append(Table(f"{ratio.capitalize()}s", table, caption, "ratios.csv"))
    if fit.method == "laplace":
        degrees = fit.edf.rename_axis("term").to_frame()
        parts.append(Table("Effective degrees of freedom", degrees, f"AIC is {fit.aic:,.1f}."))
    names = [*predictor.effects(), *(["linear effects"] if linear else [])]
    parts += [Plot(name, "", partial(fit.plot, name, prob)) for name in names[:_MOST_TERMS]]
    if rest := names[_MOST_TERMS:]:
        others = pd.DataFrame(index=pd.Index(rest, name="term"))
        parts.append(Table("Terms not plotted", others, "fit.plot(name) draws any of them."))
    return parts


def _histories(fit: Any, prob: float) -> Contents:
    model, transitions = fit.model, fit.model.transitions.rename_axis("transition")
    spells, several = model.structure.spells, len(transitions) > 1
    contents = Contents(
        "Multi-state model" if model.specification.factory == "multistate" else "Survival model",
        f"{_count(len(spells.subjects), 'subject')} in {_count(len(spells), 'spell')}, with "
        f"{_count(int(transitions['events'].sum()), 'event')}.",
        [Table("Transitions", transitions[["events", "time_at_risk"]])],
        _terms(fit, prob, "hazard ratio"),
    )
    if several:
        contents.model.append(Plot("States", "Arrows count the events.", model.plot_transitions))
    follow = "The model's curve should follow the steps of the {} estimate."
    hazards = partial(fit.plot_cumulative_hazards, prob)
    contents.checks.append(Plot("Cumulative hazards", follow.format("Nelson-Aalen"), hazards))
    if spells.terminal or not spells.recurrent:
        caption = follow.format("Aalen-Johansen" if several else "Aalen-Johansen (Kaplan-Meier)")
        occupancy = partial(fit.plot_state_occupancy, prob)
        contents.checks.append(Plot("State probabilities", caption, occupancy))
    return contents


def _periods(fit: Any, prob: float) -> Contents:
    structure, link = fit.model.structure, fit.model.specification.arguments["link"]
    spells = structure.spells
    caption = "The model's curves should follow the life table's."
    return Contents(
        "Discrete-duration model",
        f"{_count(len(spells.subjects), 'subject')} over {_count(structure.n_periods, 'period')}, "
        f"with {_count(int(spells.ends_in_event.sum()), 'event')}.",
        estimates=_terms(fit, prob, {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(link)),
        checks=[Plot("Life table", caption, partial(fit.plot_life_table, prob))],
    )


def _shrinkage(table: pd.DataFrame) -> Any:
    figure, [axis] = plotting.panels(1)
    axis.vlines(table["raw"], table["lower"], table["upper"], linewidth=0.6, alpha=0.4)
    axis.plot(table["raw"], table["mean"], "o", markersize=3)
    axis.axline((1, 1), slope=1, color="0.7", linewidth=0.8)
    axis.set(xlabel="raw ratio", ylabel="smoothed ratio")
    return figure


def _areas(fit: Any, prob: float) -> Contents:
    structure, graph = fit.model.structure, fit.graph
    counts = fit.model.specification.factory == "disease_map"
    binomial = structure.likelihood.family == "binomial"
    data = f"{_count(len(structure.used), 'row')} with {'a count' if counts else 'an estimate'}."
    if graph is not None:
        data += (
            f" The graph has {_count(len(graph), 'region')}, {_count(len(graph.edges), 'pair')} "
            f"of neighbours and {_count(len(graph.islands), 'island')}."
        )
    ratios = fit.smr_table(prob).sort_values("mean", ascending=False)
    caption = "Highest first. Exceedance is the probability that the ratio is above 1."
    shrunk = "Ratios that rest on little data move away from the diagonal, towards the others."
    contents = Contents(
        "Disease map" if counts else "Area regression",
        data,
        estimates=[
            *_terms(fit, prob, "odds ratio" if binomial else "relative risk"),
            Table("Smoothed ratios", ratios, caption, "smoothed_ratios.csv"),
        ],
        checks=[
            Plot("Raw and smoothed ratios", shrunk, partial(_shrinkage, ratios)),
            _replicates(fit),
        ],
    )
    if graph is not None and graph.points is not None and ratios.index.name == "region":
        contents.estimates.insert(0, Plot("Maps", "", fit.plot_maps))
    return contents


def _channel(fit: Any, prob: float) -> Contents:
    samples, dt = fit.model.specification.data, fit.model.specification.arguments["dt"]
    return Contents(
        "Ion-channel gating",
        f"{_count(samples['sweep'].nunique(), 'sweep')} with "
        f"{_count(int(samples['current'].count()), 'sample')}, {dt:g} s apart.",
        estimates=[
            Plot("Rates", "Medians and intervals.", partial(fit.plot, prob=prob)),
            Plot("Open probability", "", partial(fit.plot_open_probability, prob)),
        ],
        checks=[
            Plot(
                "The start of the first sweep",
                "The idealisation should follow the trace.",
                partial(fit.plot_trace, prob=prob),
            ),
            Plot(
                "Dwell times",
                "The densities should follow the histograms, but for stays too brief to detect.",
                partial(fit.plot_dwell_times, prob),
            ),
            Plot(
                "Residual autocorrelation",
                "Points well outside the grey band call for noise='ar', or for the filter.",
                partial(fit.plot_residuals, prob=prob),
            ),
            _replicates(fit),
        ],
    )


def _volatility(fit: Any, prob: float) -> Contents:
    seen = fit.model.structure.series.days.seen
    span = ""
    if isinstance(seen.index, pd.DatetimeIndex):
        span = f", from {seen.index[0]:%Y-%m-%d} to {seen.index[-1]:%Y-%m-%d}"
    realised = fit.model.specification.factory == "ou_volatility"
    caption = (
        "The model's autocorrelation should follow the data's."
        if realised
        else "Once divided by the volatility, returns should no longer cluster in size."
    )
    return Contents(
        "Volatility from realised variance" if realised else "Volatility from returns",
        f"{_count(len(seen), 'day')}{span}.",
        estimates=[
            Plot("Actual variance", "", partial(fit.plot_variance, prob=prob)),
            Plot("Forecast", f"{_MONTH} trading days.", partial(fit.plot_forecast, _MONTH, prob)),
        ],
        checks=[
            Plot(
                "The fit to the series",
                caption,
                partial(fit.plot, lags=min(100, len(seen) // 3), prob=prob),
            ),
            _replicates(fit),
        ],
    )


CONTENTS = {
    "survival": _histories,
    "multistate": _histories,
    "discrete_duration": _periods,
    "disease_map": _areas,
    "area_regression": _areas,
    "ion_channel": _channel,
    "ou_volatility": _volatility,
    "latent_volatility": _volatility,
}
