"""Simulated event histories in continuous time, and the mistakes that are made with them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hazardzoo as hz
from hazardzoo.arrays import Floats
from studies.trust.case import Case, Trial

type Rng = np.random.Generator
type Change = Callable[[pd.DataFrame], pd.DataFrame]
type Factory = Callable[..., hz.Model]

EFFECTS = {"x": 0.7, "z": -0.4}
LAYOUT = {"time": "t", "event": "e"}
ROWS = {"entry": "start", "id": "id", **LAYOUT}


def covariates(rng: Rng, n: int, share: float = 0.5) -> pd.DataFrame:
    """The effects of `x` and `z` are `EFFECTS`; the skewed `w` and the factor `g` have none."""
    columns = {"x": (rng.random(n) < share) * 1, "z": rng.normal(size=n)}
    return pd.DataFrame(columns | {"w": rng.lognormal(size=n), "g": rng.choice(list("abc"), n)})


def risk(data: pd.DataFrame) -> Floats:
    return np.exp(data[list(EFFECTS)].to_numpy() @ list(EFFECTS.values()))


def censored(data: pd.DataFrame, times: Floats, rng: Rng, end: float = 20.0) -> pd.DataFrame:
    leaves = np.minimum(rng.uniform(0.2, 2, len(data)) * end, end)
    return data.assign(t=np.minimum(times, leaves), e=(times <= leaves) * 1)


def cohort(
    rng: Rng, n: int = 500, rate: float = 0.08, shape: float = 1.0, share: float = 0.5
) -> pd.DataFrame:
    data = covariates(rng, n, share)
    return censored(data, (rng.exponential(size=n) / risk(data)) ** (1 / shape) / rate, rng)


def plain(rng: Rng, formula: str = "x + z + w + g", unit: float = 1.0, **design: Any) -> Trial:
    data = cohort(rng, **design)
    return Trial(hz.survival(data.assign(t=data.t * unit), formula, **LAYOUT), EFFECTS)


def odd_units(rng: Rng) -> Trial:
    data = cohort(rng)
    data = data.assign(t=data.t * 3.2e7, z=2000 + data.z * 1e-6)
    return Trial(hz.survival(data, "x + z", **LAYOUT), {"x": 0.7, "z": -0.4e6})


def whole_days(rng: Rng) -> Trial:
    data = cohort(rng, 3000)
    return Trial(hz.survival(data.assign(t=np.ceil(data.t * 30)), "x + z", **LAYOUT), EFFECTS)


def by_age(rng: Rng) -> Trial:
    """Gompertz hazards, with entry between the ages of 50 and 80."""
    data = covariates(rng, 1000).assign(start=rng.uniform(50, 80, 1000))
    age = 10 * np.log(np.exp(data.start / 10) + rng.exponential(size=1000) / risk(data) / 3e-4)
    data = data.assign(t=np.minimum(age, data.start + 10), e=(age <= data.start + 10) * 1)
    return Trial(hz.survival(data, "x + z", entry="start", **LAYOUT), EFFECTS)


def clustered(rng: Rng, groups: int = 100, size: int = 6, dist: str = "gamma") -> pd.DataFrame:
    data = covariates(rng, groups * size).assign(id=np.repeat(np.arange(groups), size))
    frailty = rng.gamma(2, 0.5, groups) if dist == "gamma" else rng.lognormal(0, 0.7, groups)
    return censored(data, rng.exponential(10 / risk(data) / frailty[data.id]), rng)


def frailties(rng: Rng, dist: str = "gamma", **design: Any) -> Trial:
    data = clustered(rng, dist=dist, **design)
    model = hz.survival(data, f"x + z + frailty(id, dist='{dist}')", id="id", **LAYOUT)
    if dist != "gamma":
        return Trial(model, EFFECTS)
    later = {"newdata": {"x": 0, "z": 0}, "start_time": 10, "draws": 200, "progressbar": False}
    truth = {"S(15 | alive at 10)": ((1 + 1.5 / 2) / (1 + 1 / 2)) ** -2}
    return Trial(
        model, EFFECTS | truth, lambda fit: dict.fromkeys(truth, fit.survival(15, **later))
    )


def admissions(rng: Rng, n: int = 400, variance: float = 0.0, dying: float = 0.1) -> pd.DataFrame:
    """Admissions (1) at a rate of 0.5 until death (2), for up to 6 years."""
    people, rows = covariates(rng, n), []
    frailty = rng.gamma(1 / variance, variance, n) if variance else np.ones(n)
    for i, rate in enumerate(0.5 * risk(people) * frailty):
        death = rng.exponential(1 / (dying * frailty[i])) if dying else np.inf
        end = min(death, rng.uniform(4, 6))
        stops = [*np.sort(rng.uniform(0, end, rng.poisson(rate * end))), end]
        codes = [1] * (len(stops) - 1) + [2 * (death == end)]
        rows += zip([i] * len(stops), [0, *stops], stops, codes, strict=False)
    return pd.DataFrame(rows, columns=["id", "start", "t", "e"]).join(people, on="id")


def with_death(
    rng: Rng,
    variance: float = 0.0,
    key: str = "*",
    change: Change = lambda rows: rows,
    **layout: Any,
) -> Trial:
    """The frailty, which is shared in truth, is fitted to the causes that `key` names."""
    formula = {"admitted": "x + z"}
    formula[key] = formula.get(key, "1") + " + frailty(id, dist='gamma')" * bool(variance)
    rows = change(admissions(rng, 600, variance))
    model = hz.survival(rows, formula, causes={1: "admitted", 2: "dead"}, **ROWS | layout)
    dead = 1 - ((1 + 0.4 * variance) ** (-1 / variance) if variance else np.exp(-0.4))

    def predicted(fit: Any) -> dict[str, Floats]:
        given = {"times": 4, "newdata": {"x": 0, "z": 0}, "draws": 200, "progressbar": False}
        return {"dead": 1 - fit.survival(**given), "admissions": fit.mean_events(**given)}

    return Trial(model, {"dead": dead, "admissions": 5 * dead}, predicted)


def entering_late(rows: pd.DataFrame) -> pd.DataFrame:
    """Follow subjects from times between 0 and 5, if they live so long."""
    entry = rows.id % 11 / 2
    return rows.assign(start=np.maximum(rows.start, entry))[rows.t > entry]


def independent_of_death(rng: Rng) -> Trial:
    rows, ends = admissions(rng, 600, 1.0, dying=0), rng.exponential(10, 600)
    rows = rows[rows.start < ends[rows.id]]
    rows = rows.assign(
        e=rows.e.mask(rows.t > ends[rows.id], 2), t=np.minimum(rows.t, ends[rows.id])
    )
    formula = {"admitted": "x + z + frailty(id, dist='gamma')"}
    model = hz.survival(rows, formula, causes={1: "admitted", 2: "dead"}, **ROWS)
    return Trial(model, {f"event-free -> admitted: {name}": b for name, b in EFFECTS.items()})


def recurrent(rng: Rng, variance: float, **layout: Any) -> Trial:
    data = admissions(rng, 200, variance, dying=0)
    return Trial(hz.survival(data, "x + z", **ROWS | layout), EFFECTS)


def gaps(rng: Rng) -> Trial:
    data = admissions(rng, 200, dying=0)
    return Trial(
        hz.survival(data.assign(t=data.t - data.start), "x + z", id="id", **LAYOUT), EFFECTS
    )


def illness_death(rng: Rng, clock: str, n: int = 600, rare: float = 0.03) -> Trial:
    data = covariates(rng, n)
    ill, dead = rng.exponential(10 / risk(data)), rng.exponential(1 / rare, n)
    dead = np.where(ill < dead, ill + rng.exponential(5, n), dead)
    end = np.minimum(dead, rng.uniform(10, 20, n))
    wide = data.assign(t1=np.minimum(ill, end), ill=ill < end, t2=end, dead=dead == end)
    events = {"ill": ("t1", "ill"), "dead": ("t2", "dead")}
    spells = hz.spells_from_wide(wide, events, initial="well")
    moves = ["well -> ill", "well -> dead", "ill -> dead"]
    model = hz.multistate(spells, "x + z", clock=clock, transitions=moves)
    truth = {f"well -> ill: {name}": value for name, value in EFFECTS.items()}
    return Trial(model, truth | {"well -> dead: x": 0.0, "ill -> dead: x": 0.0})


def waning(rng: Rng, formula: str, n: int = 1000, late: float = -0.7) -> Trial:
    """The effect of x is 0.7 until time 4, and `late` afterwards."""
    data, total = covariates(rng, n), rng.exponential(size=n) / 0.08
    early, after = np.exp(0.7 * data.x), np.exp(late * data.x)
    times = np.where(total < 4 * early, total / early, 4 + (total - 4 * early) / after)
    model = hz.survival(censored(data, times, rng), formula, **LAYOUT)
    truth = {"late ratio": np.exp(late)}
    return Trial(
        model, truth, lambda fit: dict.fromkeys(truth, fit.hazard_ratio(12, {"x": 1}, {"x": 0}))
    )


def changed(
    rng: Rng,
    change: Change,
    formula: str = "x + z",
    factory: Factory = hz.survival,
    **arguments: Any,
) -> Trial:
    """Spoil an ordinary cohort."""
    return Trial(factory(change(cohort(rng, 1000)), formula, **LAYOUT | arguments), EFFECTS)


def in_strata(rng: Rng, term: str, **design: Any) -> Trial:
    data = clustered(rng, dist="lognormal", **design)
    return Trial(hz.survival(data, f"x + z + {term}", **LAYOUT), EFFECTS)


def u_shaped(rng: Rng) -> Trial:
    data = covariates(rng, 1000)
    data = censored(data, rng.exponential(15 / np.exp(0.4 * data.z**2)), rng)
    truth = {"ratio": np.exp(1.6)}
    return Trial(
        hz.survival(data, "x + z", **LAYOUT),
        truth,
        lambda fit: dict.fromkeys(truth, fit.hazard_ratio(5, {"x": 0, "z": 2}, {"x": 0, "z": 0})),
    )


def visits(data: pd.DataFrame) -> pd.DataFrame:
    """Give each subject a row at every fifth time unit, and at its end."""
    rows = data.loc[data.index.repeat(np.ceil(data.t / 5))].rename_axis("id").reset_index()
    seen = np.minimum(5 * (rows.groupby("id").cumcount() + 1), rows.t)
    return rows.assign(e=rows.e * (seen == rows.t), t=seen)


def split(data: pd.DataFrame) -> pd.DataFrame:
    rows = visits(data.assign(t=np.ceil(data.t * 4) / 4))
    return rows.assign(start=5.0 * rows.groupby("id").cumcount())


def spoiling(factory: Factory, **arguments: Any) -> list[Case]:
    """The mistakes that continuous and discrete time share."""

    def case(name: str, cause: str, change: Any, formula: str = "x + z", **more: Any) -> Case:
        simulate = partial(changed, change=change, formula=formula, factory=factory)
        return Case(name, partial(simulate, **arguments | more), cause=cause)

    return [
        case("time in the formula", "own time", lambda d: d, "x + z + x:log(t)"),
        case("time under another name", "own time", lambda d: d.assign(w=d.t / 12), "x + z + w"),
        case("x times log time", "own time", lambda d: d.assign(w=d.x * np.log(d.t)), "x + z + w"),
        case("the event in the formula", "outcome itself", lambda d: d, "x + z + e"),
        case(
            "the event in other codes",
            "outcome itself",
            lambda d: d.assign(w=(2 + d.x) * (1 - d.e)),
            "x + z + w",
        ),
        case("1 means censored", "censored=1", lambda d: d.assign(e=1 - d.e)),
        case("status 1 and 2", "censored=1", lambda d: d.assign(e=d.e + 1)),
        case("status 1 and 2, declared", "^$", lambda d: d.assign(e=d.e + 1), censored=1),
        case("visits without entry", "cumulative", visits, id="id"),
        case("age without entry", "`entry`", lambda d: d.assign(t=d.t + 60 + 3 * d.z)),
        case(
            "ages from 50 without entry", "`entry`", lambda d: d.assign(t=d.t + 50 + d.index % 35)
        ),
        case("999 for missing", "missing", lambda d: d.assign(z=d.z.mask(d.index < 20, 999))),
        case("9 for missing", "missing", lambda d: d.assign(x=d.x.mask(d.index < 50, 9))),
        case("a level with no events", "no events", lambda d: d.assign(e=d.e * d.x)),
        case("no events at all", "no events", lambda d: d.assign(e=0)),
        case("a product with the year", "center", lambda d: d.assign(z=d.z + 2000), "x * z"),
        case("a covariate twice", "combination", lambda d: d.assign(w=2 * d.z), "x + z + w"),
        case(
            "a covariate nearly twice",
            "prior",
            lambda d: d.assign(w=d.z + 1e-4 * d.w),
            "x + z + w",
        ),
    ]


CASES = [
    Case("500 subjects", plain, sound=True),
    Case("60 subjects", partial(plain, formula="x + z", n=60), sound=True),
    Case("30,000 subjects", partial(plain, n=30_000), sound=True),
    Case("1% have the event", partial(plain, n=6000, rate=0.0004), sound=True),
    Case("all have the event", partial(plain, rate=5.0), sound=True),
    Case("3% are exposed", partial(plain, n=1000, share=0.03), sound=True),
    Case("a falling hazard", partial(plain, shape=0.4), sound=True),
    Case("a steeply rising hazard", partial(plain, shape=4.0), sound=True),
    Case("smooths and strata", partial(plain, formula="x + z + s(w) + strata(g)"), sound=True),
    Case("seconds, and a covariate in millionths", odd_units, sound=True),
    Case("whole days", whole_days, sound=True),
    Case("age, with delayed entry", by_age, sound=True),
    Case("gamma frailties", frailties, sound=True),
    Case(
        "frailties of pairs", partial(frailties, dist="lognormal", groups=300, size=2), sound=True
    ),
    Case("frailties, by NUTS", partial(frailties, groups=40), sound=True, method="nuts"),
    Case("recurrent events", partial(recurrent, variance=0.0), sound=True),
    Case("gap times", gaps, sound=True),
    Case("recurrent events and death", with_death, sound=True),
    Case("a frailty shared with death", partial(with_death, variance=0.5), sound=True),
    Case("a frailty of the events alone", independent_of_death, sound=True),
    Case("illness and death", partial(illness_death, clock="forward"), sound=True),
    Case("illness and death, clock reset", partial(illness_death, clock="reset"), sound=True),
    Case("a waning effect, with tv", partial(waning, formula="tv(x)"), sound=True),
    Case("strata of 40", partial(in_strata, term="strata(id)", groups=8, size=40), sound=True),
    Case("a slight waning", partial(waning, formula="x", n=100_000, late=0.67), sound=True),
    Case("15 subjects", partial(plain, formula="x + z", n=15)),
    Case("a rare transition", partial(illness_death, clock="forward", n=150, rare=0.001)),
    Case("three groups' frailty", partial(frailties, groups=3, size=100)),
    Case("a waning effect", partial(waning, formula="x"), cause="not proportional"),
    Case("a U-shaped effect", u_shaped, cause="straight line"),
    Case("subjects differ", partial(recurrent, variance=1.0), cause="frailty"),
    Case(
        "death left out of a frailty",
        partial(with_death, variance=1.5, key="admitted"),
        cause="joint",
    ),
    Case(
        "a frailty with late entry",
        partial(with_death, variance=2.0, change=entering_late),
        cause="survivors",
    ),
    Case(
        "gap times with death",
        partial(with_death, change=lambda rows: rows.assign(t=rows.t - rows.start), entry=None),
        cause="single gap",
    ),
    Case("recurrences without id", partial(recurrent, variance=0, id=None), cause="`id`"),
    Case("split rows without id", partial(changed, change=split, entry="start"), sound=True),
    Case("recurrences without entry", partial(recurrent, variance=0, entry=None), cause="cumul"),
    Case(
        "pairs as strata", partial(in_strata, term="strata(id)", groups=25, size=2), cause="strata"
    ),
    Case("pairs as a factor", partial(in_strata, term="C(id)", groups=100, size=2), cause="coeff"),
    Case(
        "times in fifths of the study",
        partial(changed, change=lambda d: d.assign(t=np.ceil(d.t / 4))),
        cause="tied",
    ),
    *spoiling(hz.survival),
]
