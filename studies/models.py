"""One or two models of each family, on shipped or simulated data, and a table printer."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import hazardzoo as hz


def melanoma() -> hz.Model:
    data = hz.datasets.melanoma()
    return hz.survival(data, "sex + tv(ulcer) + s(thickness)", time="time", event="died")


def recurrent() -> hz.Model:
    layout = {"time": "tstop", "entry": "tstart", "event": "status", "id": "id"}
    return hz.survival(hz.datasets.cgd(), "treat + frailty()", **layout)


def sleep() -> hz.Model:
    nights = hz.datasets.simulate_sleep(subjects=3, random_seed=1)
    return hz.multistate(nights, {"*": "baseline(knots=5)", "nrem -> rem": "cortisol"})


def veterans(link: str = "logit") -> hz.Model:
    layout = {"time": "time", "event": "status", "width": 30, "link": link}
    return hz.discrete_duration(hz.datasets.veteran(), "trt + tv(karno)", **layout)


def infant_deaths(formula: str = "car(fips)", family: str = "poisson") -> hz.Model:
    counties, graph = hz.datasets.nc_sids()
    layout = {"observed": "deaths74", "population": "births74", "graph": graph, "family": family}
    return hz.disease_map(counties, formula, **layout)


def channel(samples: int = 5000) -> hz.Model:
    scheme = hz.Scheme("C1 <-> C2 <-> O", ["O"])
    rates = dict(zip(scheme.parameters, [100, 400, 1500, 600], strict=True))
    sweeps = scheme.simulate(rates, dt=1e-4, samples=samples, sweeps=8, random_seed=1)
    return hz.ion_channel(sweeps, scheme, dt=1e-4, openings="up")


def francs(days: int | None = None) -> hz.Model:
    table = hz.realised_measures(hz.datasets.usdchf(), "30min")[:days]
    return hz.ou_volatility(table["realised_variance"], returns_per_day=table["n_returns"])


def returns(days: int = 250) -> hz.Model:
    return hz.latent_volatility(hz.realised_measures(hz.datasets.usdchf())["return"][:days])


def trials(count: int, size: int = 200) -> pd.DataFrame:
    """Simulate trials with Weibull baselines, and log hazard ratios of -0.4 with sd 0.25."""
    rng, trial = np.random.default_rng(0), np.repeat(np.arange(count), size)
    treat, age = rng.integers(2, size=len(trial)), rng.normal(60, 10, len(trial))
    levels, effects = rng.normal(0, 0.4, count), rng.normal(-0.4, 0.25, count)
    waits = (
        rng.exponential(np.exp(-levels[trial] - effects[trial] * treat - (age - 60) / 50)) ** 0.8
    )
    ends = rng.uniform(0.5, 3, len(trial))
    outcomes = {"t": np.minimum(waits, ends), "died": (waits < ends) * 1}
    return pd.DataFrame({"trial": trial, "treat": treat, "age": age} | outcomes)


def pooled(data: pd.DataFrame, formula: str, **options: Any) -> pm.Model:
    with pm.Model() as joint:
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau", 0.5)
        for trial, rows in data.groupby("trial"):
            priors = {"treat": mu + tau * pm.Normal(f"z {trial}")}
            hz.survival(rows, formula, time="t", event="died", name=trial, priors=priors, **options)
    return joint


MODELS: dict[str, Callable[[], hz.Model]] = {
    "melanoma": melanoma,
    "recurrent": recurrent,
    "sleep": sleep,
    "veterans": veterans,
    "infant_deaths": infant_deaths,
    "channel": channel,
    "francs": francs,
    "returns": returns,
}


def print_table(rows: list[dict[str, Any]]) -> None:
    """Print Markdown, for the docs."""
    table = pd.DataFrame(rows).astype(str)
    for cells in (table.columns, ["---"] * table.shape[1], *table.to_numpy()):
        print("| " + " | ".join(cells) + " |")
