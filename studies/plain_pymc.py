"""Run `pm.sample`, with its default settings, on the models of the README and the gallery.

python -m studies.plain_pymc [NAME ...] [--seeds 1 2 3] [--cores 1]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import hazardzoo as hz
from hazardzoo.engines.diagnostics import Diagnostics, check_nuts
from studies import models


def infections(formula: str) -> hz.Model:
    data = hz.datasets.cgd()
    data["earlier"] = pd.cut(data["enum"] - 1, [-1, 0, 1, 99], labels=["0", "1", "2+"])
    return hz.survival(data, formula, entry="tstart", time="tstop", event="status", id="id")


def veterans(term: str) -> hz.Model:
    layout = {"time": "time", "event": "status", "width": 30}
    return hz.discrete_duration(hz.datasets.veteran(), f"trt + {term}", **layout)


def shared_terms() -> hz.Model:
    formula = {
        "*": "baseline(kind='cubic') + tv(sex, kind='cubic')",
        "melanoma": "baseline(kind='cubic') + tv(sex, kind='rw1') + tv(ulcer, kind='cubic')"
        " + s(thickness, kind='cubic')",
    }
    layout = {"time": "time", "event": "status", "causes": {1: "melanoma", 3: "other"}}
    return hz.survival(hz.datasets.melanoma(), formula, censored=2, **layout)


def graft_versus_host() -> hz.Model:
    wide = hz.datasets.bmt()
    wide["acute"] = (wide.da == 1) & ~((wide.dc == 1) & (wide.tc < wide.ta))
    wide["chronic"], wide["both"] = (wide.dc == 1) & ~wide.acute, (wide.dc == 1) & wide.acute
    wide["died"] = (wide.d3 == 1) & (wide.d2 == 0)
    wide["ta"] = wide.ta.where(wide.acute, wide.t2)
    wide["tc"] = wide.tc.where(wide.dc == 1, wide.t2)
    onsets, ends = ["none -> acute", "none -> chronic", "acute -> both"], ["relapse", "dead"]
    later = [f"{state} -> {end}" for state in ("acute", "chronic", "both") for end in ends]
    transitions = [*onsets, *(f"none -> {end}" for end in ends), *later]
    events = {"acute": ("ta", "acute"), "chronic": ("tc", "chronic"), "both": ("tc", "both")}
    events |= {"relapse": ("t2", "d2"), "dead": ("t2", "died")}
    spells = hz.spells_from_wide(wide, events, initial="none", transitions=transitions)
    shared = ["* -> relapse", "* -> dead", "none -> chronic, acute -> both"]
    formula = dict.fromkeys(shared, "baseline()")
    formula |= dict.fromkeys(["acute -> both", *later], "baseline(kind='constant')")
    return hz.multistate(spells, formula, transitions=transitions)


def nights() -> hz.Model:
    terms = "baseline(knots=40, spacing='even') + frailty()"
    cortisol = f"{terms} + tv(cortisol, knots=40, spacing='even')"
    formula = {"awake -> *": terms, "awake -> rem": "baseline(kind='constant')"}
    formula |= {"* -> awake": terms, "nrem -> rem": cortisol, "rem -> nrem": cortisol}
    return hz.multistate(hz.datasets.simulate_sleep(70, random_seed=1), formula)


def cohort(terms: str) -> hz.Model:
    data = hz.datasets.simulate_cohort(60_000, risk_factors=2, trend=0.2, random_seed=1)
    graph = hz.Graph.from_points(data.groupby("area")[["x", "y"]].first())
    formula = f"risk1 + risk2 + strata(sex, age_group) + baseline(knots=3) + sulfate + {terms}"
    return hz.survival(data, formula, time="years", event="died", graph=graph)


def coarse_francs(components: int) -> hz.Model:
    percent = 100 * np.log(hz.datasets.usdchf())
    variance = hz.realised_measures(percent, "4h", kind="log_prices")["realised_variance"]
    return hz.ou_volatility(variance, returns_per_day=6, scale="level", components=components)


EXAMPLES: dict[str, Callable[[], hz.Model]] = models.MODELS | {
    "map_frailty": partial(models.infant_deaths, "frailty(fips)"),
    "map_adjusted": partial(models.infant_deaths, "I(nonwhite74 / births74) + car(fips)"),
    "map_preset": lambda: models.infant_deaths().with_priors("palmgren_ripatti"),
    "normal_frailty": partial(infections, "treat + earlier + frailty()"),
    "gamma_frailty": partial(infections, "treat + earlier + frailty(dist='gamma')"),
    "two_frailties": partial(infections, "treat + frailty() + frailty(center)"),
    "veterans_smooth": partial(veterans, "s(karno)"),
    "veterans_damped": partial(veterans, "damped(karno)"),
    "shared_terms": shared_terms,
    "graft_versus_host": graft_versus_host,
    "three_components": partial(coarse_francs, 3),
    "nights": nights,
    "cohort": partial(cohort, "car(area)"),
}


def measure(name: str, seed: int, cores: int | None) -> dict[str, object]:
    model, report, began = EXAMPLES[name](), Diagnostics(), time.process_time()
    # The default number of chains depends on the machine.
    idata = pm.sample(model=model, chains=4, cores=cores, random_seed=seed, quiet=True)
    check_nuts(report, idata, {})
    return {
        "Model": name,
        "Seed": seed,
        "Divergences in 4,000": report.figures["divergences"],
        "Largest R-hat": f"{report.figures['r_hat']:.3f}",
        "Least ESS": f"{report.figures['ess_bulk']:.0f}",
        "CPU seconds": f"{time.process_time() - began:.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", choices=list(EXAMPLES), metavar="NAME")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hz.DataWarning)
    rows = []
    for name in arguments.names or EXAMPLES:
        for seed in arguments.seeds:
            rows.append(measure(name, seed, arguments.cores))
            print(*rows[-1].values(), flush=True)
    models.print_table(rows)


if __name__ == "__main__":
    main()
