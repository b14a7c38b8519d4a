"""A small model of each family, on real or simulated data."""

import numpy as np

import hazardzoo as hz
from tests.helpers import cgd_model, illness_death, quietly

TWO_STATES = hz.Scheme("C <-> O", ["O"])


def sweeps(count, samples=1500, random_seed=1):
    rates = {"C -> O": 300, "O -> C": 900}
    return TWO_STATES.simulate(
        rates, dt=1e-4, samples=samples, sweeps=count, random_seed=random_seed
    )


def veterans(formula="karno", **options):
    layout = {"time": "time", "event": "status", "width": 60}
    return hz.discrete_duration(hz.datasets.veteran(), formula, **layout | options)


def sids(formula="car(fips)", **options):
    counties, graph = hz.datasets.nc_sids()
    layout = {"observed": "deaths74", "population": "births74", "graph": graph}
    return hz.disease_map(counties, formula, **layout | options)


def francs(**options):
    days = hz.realised_measures(hz.datasets.usdchf(), "2h")[:400]
    return quietly(hz.ou_volatility, days["realised_variance"], returns_per_day=12, **options)


MODELS = {
    "survival": lambda: cgd_model("treat + frailty()"),
    "multistate": lambda: hz.multistate(illness_death(np.random.default_rng(0), 80), "x"),
    "discrete": veterans,
    "disease_map": sids,
    "channel": lambda: hz.ion_channel(sweeps(6), TWO_STATES, dt=1e-4),
    "volatility": lambda: francs(components=1),
    "returns": lambda: hz.latent_volatility(
        hz.realised_measures(hz.datasets.usdchf())["return"][:150]
    ),
}
