"""Disease mapping on New York's tracts, and a simulated cohort of half a million."""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from lifelines import CoxPHFitter

import hazardzoo as hz
from benchmarks.tools import Row, best_seconds, ess_rates, real_path

RISKS = [f"risk{j}" for j in range(1, 21)]


def usual_bym2(graph: hz.Graph, events: Any, expected: Any) -> pm.Model:
    """Write Morris et al.'s form: non-centred, pairwise differences, a soft sum to zero."""
    size, (first, second) = len(graph), graph.edges.T
    laplacian = np.diag(graph.adjacency.sum(axis=1)) - graph.adjacency.toarray()
    scale = np.exp(np.log(np.linalg.inv(laplacian + 1 / size).diagonal() - 1 / size).mean())
    with pm.Model() as model:
        structured, noise = pm.Flat("structured", shape=size), pm.Normal("noise", shape=size)
        steps = structured[first] - structured[second]
        pm.Potential("icar", -(steps**2).sum() / 2 - (structured.sum() / (0.001 * size)) ** 2 / 2)
        sd, rho = pm.Exponential("sd", 1), pm.Beta("rho", 1, 1)
        field = sd * (pt.sqrt(rho / scale) * structured + pt.sqrt(1 - rho) * noise)
        pm.Poisson("events", expected * pt.exp(pm.Normal("level", 0, 2.5) + field), observed=events)
    return model


def sampling() -> Iterator[Row]:
    graph = hz.read_graph(real_path("spatial/nyc_injuries_edges.csv"))
    tracts = pd.read_csv(real_path("spatial/nyc_injuries.csv"), dtype={"id": str})
    tracts = tracts.set_index("id").loc[list(graph.labels)].rename_axis("id").reset_index()
    # As in Morris et al.: some tracts have injuries but next to no residents.
    people = tracts.population.clip(10)
    tracts["expected"] = people * tracts.events.sum() / people.sum()
    model = hz.disease_map(tracts, "car(id)", observed="events", expected="expected", graph=graph)
    peer = usual_bym2(graph, tracts.events.to_numpy(), tracts.expected.to_numpy())
    yield Row(
        "Smallest ESS a second, New York's 1,921 tracts",
        "the usual PyMC BYM2, nutpie",
        *ess_rates(model, peer, draws=2000),
        3,
        "ESS/s",
    )


def _joint_fit(data: pd.DataFrame) -> None:
    terms = [*RISKS, "sulfate", "strata(sex, age_group)", "baseline(knots=3)", "frailty(area)"]
    model = hz.survival(data, " + ".join(terms), time="years", event="died")
    hz.fit(model, "laplace", random_seed=1, progressbar=False)


def _peak_of_a_joint_fit() -> int:
    _joint_fit(hz.datasets.simulate_cohort(random_seed=1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def cohort() -> Iterator[Row]:
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        peak = pool.apply(_peak_of_a_joint_fit)
    data = hz.datasets.simulate_cohort(random_seed=1)
    rows = data[["years", "died", "sulfate", *RISKS]].astype(float)
    rows["stratum"] = data.groupby(["sex", "age_group"], observed=True).ngroup()
    unstratified = rows.drop(columns="stratum")
    ours, stratified, pooled = best_seconds(
        lambda: _joint_fit(data),
        lambda: CoxPHFitter().fit(rows, "years", "died", strata="stratum"),
        lambda: CoxPHFitter().fit(unstratified, "years", "died"),
        rounds=3,
    )
    work = "Building and joint Laplace fit, cohort of 509,292"
    yield Row(work, "lifelines' Cox fit: same strata, no areas", ours, stratified, 1)
    yield Row("The same", "lifelines' Cox fit: no strata, no areas", ours, pooled, None)
    yield Row("Peak memory of its whole process", "2 GB", peak, 2**31, 1, "bytes", ceiling=True)


BENCHMARKS = [sampling, cohort]
