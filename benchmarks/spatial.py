"""Disease maps of New York, North Carolina and a simulated lattice, and a simulated cohort."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from lifelines import CoxPHFitter
from scipy import sparse
from scipy.sparse import csgraph

import hazardzoo as hz
from benchmarks.ess import Peer, ess_row
from benchmarks.tools import Row, best_seconds, growth_rows, peak_bytes, real_path
from hazardzoo.arrays import Floats
from hazardzoo.core.joint.model import JointModel

RISKS = [f"risk{j}" for j in range(1, 21)]
_POINTS = 20


def _laplacian(graph: hz.Graph) -> tuple[Floats, float]:
    """Return it, with the typical variance of its field."""
    size, laplacian = len(graph), csgraph.laplacian(graph.adjacency.toarray().astype(float))
    variances = np.linalg.inv(laplacian + 1 / size).diagonal() - 1 / size
    return laplacian, np.exp(np.log(variances).mean())


def pairwise_field(graph: hz.Graph, level: Any, sd: Any, rho: Any) -> Any:
    """Write BYM2 by pairwise differences. It mixes best with the sum centred, and the ICAR not."""
    first, second = graph.edges.T.astype(np.uint32)
    # So wide that it only constrains the sum.
    structured = pm.ZeroSumNormal("raw", 1e4, shape=len(graph))
    pm.Potential("icar", -((structured[first] - structured[second]) ** 2).sum() / 2)
    mean = level + sd * pt.sqrt(rho / _laplacian(graph)[1]) * structured
    return pm.Normal("field", mean, sd * pt.sqrt(1 - rho))


def spectral_field(graph: hz.Graph, level: Any, sd: Any, rho: Any) -> Any:
    """Write BYM2 along the graph's eigenvectors. On a small map that triples the ESS a second."""
    laplacian, scale = _laplacian(graph)
    values, vectors = np.linalg.eigh(laplacian)
    sds = sd * pt.sqrt(rho * np.append(0, 1 / values[1:]) / scale + 1 - rho)
    return pm.Deterministic("field", level + vectors @ (sds * pm.Normal("raw", shape=len(graph))))


def _both_models(
    graph: hz.Graph, regions: pd.DataFrame, form: Callable[..., Any]
) -> tuple[Any, pm.Model]:
    """Build our BYM2 and the peer's, from each region's id, events and people."""
    regions = regions.set_index("id").loc[list(graph.labels)].rename_axis("id").reset_index()
    regions["expected"] = regions.people * regions.events.sum() / regions.people.sum()
    model = hz.disease_map(regions, "car(id)", observed="events", expected="expected", graph=graph)
    events, expected = regions[["events", "expected"]].to_numpy(float).T
    with pm.Model() as peer:
        sd, rho = pm.Exponential("sd", 1), pm.Beta("rho", 1, 1)
        field = form(graph, pm.Normal("level", 0, 2.5), sd, rho)
        pm.Potential("events", (events * field - expected * pt.exp(field)).sum())
    return model, peer


def new_york() -> tuple[Any, pm.Model]:
    graph = hz.read_graph(real_path("spatial/nyc_injuries_edges.csv"))
    tracts = pd.read_csv(real_path("spatial/nyc_injuries.csv"), dtype={"id": str})
    # As in Morris et al.: some tracts have injuries but next to no residents.
    return _both_models(graph, tracts.assign(people=tracts.population.clip(10)), pairwise_field)


def north_carolina() -> tuple[Any, pm.Model]:
    counties, graph = hz.datasets.nc_sids()
    names = {"fips": "id", "deaths74": "events", "births74": "people"}
    return _both_models(graph, counties.rename(columns=names).astype({"id": str}), spectral_field)


def lattice(rows: int, columns: int) -> Any:
    """Simulate counts of about 10, from a smooth pattern and noise, and build their BYM2."""
    rng, size = np.random.default_rng(0), rows * columns
    paths = [sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) for n in (columns, rows)]
    graph = hz.Graph.from_matrix(sparse.csr_array(sparse.kronsum(*paths)), range(size))
    down, across = np.divmod(np.arange(size), columns)
    risk = np.exp(0.5 * np.sin(down / 3) * np.cos(across / 3) + rng.normal(0, 0.2, size))
    cells = pd.DataFrame({"id": graph.labels, "events": rng.poisson(10 * risk), "expected": 10.0})
    return hz.disease_map(cells, "car(id)", observed="events", expected="expected", graph=graph)


def gradient() -> Iterator[Row]:
    model, peer = new_york()
    # Both are called as the sampler calls them, with no PyTensor function around them.
    targets = [model.target(False), JointModel.of(peer).target(False)]
    rng = np.random.default_rng(0)
    calls = [
        partial(t.evaluate, t.centre + rng.uniform(-1, 1, (_POINTS, len(t.centre))))
        for t in targets
    ]
    assert all(np.isfinite(call()[0]).all() for call in calls)
    ours, theirs = (seconds / _POINTS for seconds in best_seconds(*calls))
    yield Row(
        "Gradient of the log posterior, with its preconditioning, New York's 1,921 tracts",
        "BYM2 in PyMC, with none",
        ours,
        theirs,
        None,
    )


# On both maps, nutpie's low-rank adaptation costs the peer far more time than it saves.
def small_map() -> Iterator[Row]:
    model, written = north_carolina()
    peer = Peer(written, "BYM2 by its eigenvectors in PyMC, nutpie")
    yield ess_row("North Carolina's 100 counties", model, peer, 10)


def sampling() -> Iterator[Row]:
    model, written = new_york()
    peer = Peer(written, "BYM2 with `ZeroSumNormal` in PyMC, nutpie")
    yield ess_row("New York's 1,921 tracts", model, peer, 10, draws=4000)


def _larger(size: int) -> Any:
    return lattice(*{1: (20, 20), 10: (50, 80)}[size])


def growth() -> Iterator[Row]:
    seconds, memory = growth_rows("400 regions of a simulated map", _larger, 13)
    yield from (replace(seconds, headline=True), memory)


def _joint_fit(data: pd.DataFrame, method: Any, **options: Any) -> Any:
    terms = [*RISKS, "sulfate", "strata(sex, age_group)", "baseline(knots=3)", "frailty(area)"]
    model = hz.survival(data, " + ".join(terms), time="years", event="died")
    with warnings.catch_warnings(action="ignore", category=hz.ConvergenceWarning):
        return hz.fit(model, method, random_seed=1, progressbar=False, **options)


def _simulate_and_fit() -> None:
    _joint_fit(hz.datasets.simulate_cohort(random_seed=1), "laplace")


def _cox(data: pd.DataFrame, stratified: bool) -> Callable[[], Any]:
    rows = data[["years", "died", "sulfate", *RISKS]].astype(float)
    if stratified:
        rows["stratum"] = data.groupby(["sex", "age_group"], observed=True).ngroup()
    return lambda: CoxPHFitter().fit(rows, "years", "died", strata=["stratum"] * stratified or None)


def cohort() -> Iterator[Row]:
    data = hz.datasets.simulate_cohort(random_seed=1)
    laplace, cox = best_seconds(partial(_joint_fit, data, "laplace"), _cox(data, False), rounds=3)
    work = "Building and {} fit, simulated cohort of 509,292 with strata and areas"
    against = "lifelines' Cox fit, with neither"
    yield Row(work.format("Laplace"), against, laplace, cox, 1, headline=True)
    # This compiles.
    _joint_fit(data, "nuts", tune=100, draws=100, chains=1, target_accept=0.9)
    began = time.perf_counter()
    is_sound = _joint_fit(data, "nuts").diagnostics().ok
    nuts, note = (time.perf_counter() - began, "") if is_sound else (np.nan, "it failed its checks")
    yield Row(
        f"{work.format('NUTS')}, by its [shortcut](fitting.md#large-event-histories)",
        against,
        nuts,
        cox,
        20,
        ceiling=True,
        headline=True,
        note=note,
    )


def stratified_cohort() -> Iterator[Row]:
    data = hz.datasets.simulate_cohort(random_seed=1)
    seconds = best_seconds(partial(_joint_fit, data, "laplace"), _cox(data, True), rounds=3)
    work = "Building and Laplace fit of that cohort"
    yield Row(work, "lifelines' Cox fit, with the strata but no areas", *seconds, 1)
    work, peak = (
        "Peak memory of a process that simulates and fits it",
        peak_bytes(_simulate_and_fit),
    )
    yield Row(work, "a limit of 2 GB", peak, 2**31, 1, "bytes", ceiling=True)


HEADLINES = [small_map, sampling, growth, cohort]
BENCHMARKS = [*HEADLINES, gradient, stratified_cohort]
