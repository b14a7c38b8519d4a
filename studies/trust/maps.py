"""Simulated counts and estimates by region: extreme settings, and the mistakes that users make."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.random import Generator

import hazardzoo as hz
from studies.trust.case import Case, Trial

type Change = Callable[[pd.DataFrame], pd.DataFrame]

EFFECT = 0.3


@cache
def lattice(side: int, cut: bool = False) -> hz.Graph:
    """Make a square of regions; `cut` leaves out the edges between its two halves."""
    cells = np.arange(side**2).reshape(side, side)
    down = list(zip(cells[:-1].flat, cells[1:].flat, strict=True))
    if cut:
        down = [(a, b) for a, b in down if b // side != side // 2]
    return hz.Graph.from_edges([*down, *zip(cells[:, :-1].flat, cells[:, 1:].flat, strict=True)])


@cache
def _field_root(side: int) -> np.ndarray:
    links = lattice(side).adjacency.toarray()
    values, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    return root / np.sqrt((root**2).sum(axis=1).mean())


def regions(
    rng: Generator,
    side: int = 12,
    cases: float = 20,
    spatial: float = 0.3,
    independent: float = 0.2,
    years: int = 1,
) -> pd.DataFrame:
    """Simulate Poisson counts whose log ratio is `EFFECT` times x, plus the regions' effects."""
    count = side**2
    effects = independent * rng.normal(size=count)
    if spatial:
        effects += spatial * _field_root(side) @ rng.normal(size=count - 1)
    table = pd.DataFrame({"region": range(count), "x": rng.normal(size=count)})
    table["expected"] = cases * rng.lognormal(-0.3, 0.8, count)
    table["ratio"] = np.exp(EFFECT * table["x"] + effects)
    table = pd.concat([table.assign(year=year) for year in range(years)], ignore_index=True)
    return table.assign(y=rng.poisson(table["expected"] * table["ratio"]))


def _trial(model: hz.Model, table: pd.DataFrame) -> Trial:
    """Judge the effect of x, and the mean log ratio in each half of the rows."""
    halves = np.array_split(np.arange(len(table)), 2)
    truth = {
        f"half {i}": np.exp(np.log(table["ratio"].iloc[h]).mean()) for i, h in enumerate(halves)
    }

    def derived(fit: hz.Fit) -> dict[str, np.ndarray]:
        logs = np.log(fit.smr(table, draws=200, progressbar=False).to_numpy())
        return {f"half {i}": np.exp(logs[..., h].mean(axis=-1)) for i, h in enumerate(halves)}

    return Trial(model, truth | {"x": EFFECT}, derived)


def counts(
    rng: Generator,
    formula: str = "x + car(region)",
    change: Change = lambda table: table,
    **setting: float,
) -> Trial:
    table = regions(rng, **setting)
    graph = lattice(setting.get("side", 12))
    layout = {"observed": "y", "expected": "expected", "graph": graph}
    return _trial(hz.disease_map(change(table), formula, **layout), table)


def gamma_mixed(rng: Generator) -> Trial:
    table = regions(rng, spatial=0, independent=0)
    table["y"] = rng.poisson(table["expected"] * table["ratio"] * rng.gamma(4, 1 / 4, len(table)))
    layout = {"observed": "y", "expected": "expected", "graph": lattice(12)}
    return _trial(hz.disease_map(table, "x", family="negative_binomial", **layout), table)


def common_condition(rng: Generator, swapped: bool = False) -> Trial:
    table = regions(rng).assign(people=rng.integers(2, 500, 144))
    table["y"] = rng.binomial(table["people"], 1 / (1 + 0.5 / table["ratio"]))
    layout = {"observed": "y", "population": "people", "family": "binomial"}
    if swapped:
        table, layout = table.assign(y=table["y"] + 1), {"observed": "people", "population": "y"}
        table["people"] += 1
    return Trial(
        hz.disease_map(table, "x + car(region)", graph=lattice(12), **layout), {"x": EFFECT}
    )


def estimates(
    rng: Generator, formula: str = "x + car(region)", power: float = 1, **setting: float
) -> Trial:
    table = regions(rng, **setting)
    variance = 1 / table["expected"]
    table = table.assign(risk=rng.normal(np.log(table["ratio"]), variance**0.5), v=variance**power)
    layout = {"estimate": "risk", "variance": "v", "graph": lattice(12)}
    return _trial(hz.area_regression(table, formula, **layout), table)


def two_shores(rng: Generator, formula: str) -> Trial:
    table = regions(rng, spatial=0, independent=0)
    table["shore"] = np.where(table["region"] < 72, "north", "south")
    table["ratio"] *= np.where(table["region"] < 72, 0.7, 1.4)
    table["y"] = rng.poisson(table["expected"] * table["ratio"])
    layout = {"observed": "y", "expected": "expected", "graph": lattice(12, cut=True)}
    return _trial(hz.disease_map(table, formula, **layout), table)


def level_without_cases(rng: Generator) -> Trial:
    table = regions(rng, cases=1)
    table["kind"] = np.where(table["region"] % 20 == 0, "alpine", "lowland")
    table.loc[table["kind"] == "alpine", "y"] = 0
    return Trial(hz.disease_map(table, "kind", observed="y", expected="expected"), {"x": np.nan})


def _small_counts(written: object) -> Change:
    return lambda table: table.assign(y=table["y"].astype(object).mask(table["y"] < 5, written))


def _expected_times(factor: float) -> Change:
    return lambda table: table.assign(expected=factor * table["expected"])


_plain = partial(counts, formula="x", spatial=0, independent=0)
_SOUND = {
    "BYM2": counts,
    "nine regions": partial(counts, side=3),
    "1,600 regions": partial(counts, side=40),
    "a rare disease": partial(counts, cases=0.2),
    "a common disease": partial(counts, cases=1e5),
    "strong contrasts": partial(counts, spatial=1, independent=0.5),
    "ICAR": partial(counts, formula="x + car(region, kind='icar')", independent=0),
    "Leroux": partial(counts, formula="x + car(region, kind='leroux')"),
    "independent effects": partial(counts, formula="x + frailty(region)", spatial=0),
    "no effects": _plain,
    "no effects, a rare disease": partial(_plain, side=40, cases=0.05),
    "10,000 regions, a slight departure": partial(_plain, side=100, independent=0.03),
    "ten years": partial(counts, years=10),
    "suppressed counts": partial(counts, cases=5, change=_small_counts("<5")),
    "suppressed counts, no effects": partial(_plain, cases=5, change=_small_counts("<5")),
    "negative binomial": gamma_mixed,
    "binomial": common_condition,
    "estimates": estimates,
    "two components, with a factor": partial(
        two_shores, formula="x + shore + car(region, kind='icar')"
    ),
}
_MISTAKES = {
    "overdispersion": (partial(_plain, independent=0.4), "overdispersed"),
    "overdispersion, a rare disease": (partial(_plain, side=40, cases=0.5, independent=1), "overd"),
    "a field left out": (partial(counts, formula="x + frailty(region)", spatial=0.6), "Moran"),
    "two components, ICAR": (
        partial(two_shores, formula="x + car(region, kind='icar')"),
        "one mean",
    ),
    "two components, BYM2": (partial(two_shores, formula="x + car(region)"), "one mean"),
    "expected ten times too high": (partial(counts, change=_expected_times(10)), "expected total"),
    "rates per 100,000": (partial(counts, change=_expected_times(1e5)), "expected total"),
    "one year's expected for ten": (partial(counts, change=_expected_times(0.1)), "expected total"),
    "the offset given twice": (partial(_plain, formula="x + offset(log(expected))"), "second time"),
    "the count in the formula": (partial(_plain, formula="x + log1p(y)"), "outcome itself"),
    "9999 for a missing count": (
        partial(
            counts, change=lambda table: table.assign(y=table["y"].mask(table.index == 7, 9999))
        ),
        "missing or suppressed",
    ),
    "cases and people swapped": (partial(common_condition, swapped=True), "swapped"),
    "a level with no cases": (level_without_cases, "no cases"),
    "regions with no cases left out": (
        partial(_plain, cases=1, change=lambda table: table[table["y"] > 0]),
        "left out",
    ),
    "regions with no cases left out, BYM2": (
        partial(counts, cases=1, change=lambda table: table[table["y"] > 0]),
        "left out",
    ),
    "small counts left blank": (partial(counts, cases=5, change=_small_counts(None)), "blank"),
    "small counts written as 0": (
        partial(counts, cases=5, change=_small_counts(0)),
        "written as 0",
    ),
    "small counts written as -1": (
        partial(counts, cases=5, change=_small_counts(-1)),
        "not counts",
    ),
    "rows repeated by a join": (partial(counts, change=lambda t: pd.concat([t] * 3)), "copies"),
    "expected made from the counts": (
        partial(counts, change=lambda table: table.assign(expected=table["y"])),
        "underdispersed",
    ),
    "regions numbered from 1": (
        partial(counts, change=lambda table: table.assign(region=table["region"] + 1)),
        "not in the graph",
    ),
    "standard errors for variances": (
        partial(estimates, power=0.5, spatial=0.1, independent=0.1),
        "standard errors",
    ),
    "precisions for variances": (partial(estimates, power=-1), "holds variances"),
    "estimates with no area effect": (partial(estimates, formula="x"), "overdispersed"),
}
CASES = [
    *(Case(name, simulate, sound=True) for name, simulate in _SOUND.items()),
    *(Case(name, simulate, cause=cause) for name, (simulate, cause) in _MISTAKES.items()),
]
