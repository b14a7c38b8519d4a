"""Simulated durations in periods, and the mistakes that are made with them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import hazardzoo as hz
from hazardzoo.arrays import Floats
from studies.trust.case import Case, Trial
from studies.trust.histories import EFFECTS, LAYOUT, Rng, covariates, risk, spoiling

LINKS = {"logit": expit, "probit": ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}


def periods(
    rng: Rng,
    n: int = 500,
    count: int = 12,
    level: float = -2.5,
    link: str = "logit",
    late: float = 0.0,
    sd: float = 0.0,
) -> pd.DataFrame:
    """After the third period, x's effect changes by `late`. Groups of five share a frailty."""
    data = covariates(rng, n).assign(id=np.arange(n) // 5)
    own = level + np.log(risk(data)) + rng.normal(0, sd, n)[data.id]
    eta = own[:, None] + late * np.outer(data.x, np.arange(count) > 2)
    happens = rng.random((n, count)) < LINKS[link](eta)
    first = np.where(happens.any(axis=1), happens.argmax(axis=1) + 1, count + 1)
    end = np.minimum(rng.integers(2, 2 * count, n), count)
    return data.assign(t=np.minimum(first, end), e=(first <= end) * 1)


def plain(rng: Rng, formula: str = "x + z + w + g", width: float = 1, **design: Any) -> Trial:
    data, link = periods(rng, **design), design.get("link", "logit")
    model = hz.discrete_duration(
        data.assign(t=data.t * width), formula, width=width, link=link, **LAYOUT
    )
    return Trial(model, EFFECTS)


def person_periods(rng: Rng, formula: str = "x + z", flag: bool = True) -> Trial:
    data = periods(rng).drop(columns="id")
    rows = data.loc[data.index.repeat(data.t)].rename_axis("id").reset_index()
    period = rows.groupby("id").cumcount() + 1
    rows = rows.assign(e=rows.e * (period == rows.t), t=period)
    return Trial(
        hz.discrete_duration(rows, formula, id="id", person_period=flag, **LAYOUT), EFFECTS
    )


def with_death(rng: Rng) -> Trial:
    """In each of ten periods, an admission has a chance of 0.3 and death one of 0.05."""
    codes = rng.choice(3, (400, 10), p=[0.65, 0.3, 0.05])
    who, period = np.nonzero(np.cumsum(codes == 2, axis=1) - (codes == 2) == 0)
    rows = pd.DataFrame({"id": who, "t": period + 1, "e": codes[who, period]})
    model = hz.discrete_duration(
        rows, id="id", person_period=True, causes={1: "admitted", 2: "dead"}, **LAYOUT
    )

    def predicted(fit: Any) -> dict[str, Floats]:
        return {"alive": fit.survival(10), "admissions": fit.mean_events(10)}

    return Trial(model, {"alive": 0.95**10, "admissions": 6 * (1 - 0.95**10)}, predicted)


def shifted(rng: Rng, by: int) -> Trial:
    data, truth = periods(rng, 2000), {"first hazard": expit(-2.5)}
    return Trial(
        hz.discrete_duration(data.assign(t=data.t + by), "x + z", **LAYOUT),
        truth,
        lambda fit: dict.fromkeys(truth, fit.hazard(1, {"x": 0, "z": 0})),
    )


CASES = [
    Case("500 subjects", plain, sound=True),
    Case("80 subjects", partial(plain, formula="x + z", n=80), sound=True),
    Case("30,000 subjects", partial(plain, n=30_000), sound=True),
    Case("rare events", partial(plain, n=5000, level=-7.0), sound=True),
    Case("most leave at once", partial(plain, level=0.5), sound=True),
    Case("three periods", partial(plain, count=3, level=-1.0), sound=True),
    Case("150 periods", partial(plain, count=150, level=-5.0), sound=True),
    Case("cloglog", partial(plain, link="cloglog"), sound=True),
    Case("probit", partial(plain, link="probit", level=-1.5), sound=True),
    Case("periods of a twelfth", partial(plain, width=1 / 12), sound=True),
    Case("frailties", partial(plain, formula="x + z + frailty(id)", sd=0.7), sound=True),
    Case("person-period rows", person_periods, sound=True),
    Case("the period as a covariate", partial(person_periods, formula="x*t + z"), cause="^$"),
    Case("recurrent events and death", with_death, sound=True),
    Case("15 subjects", partial(plain, formula="x + z", n=15)),
    Case("a waning effect", partial(plain, n=1500, late=-1.4), cause="not proportional"),
    Case("periods from 0", partial(shifted, by=-1), cause="counted from 0"),
    Case("calendar years as periods", partial(shifted, by=2000), cause="`entry`"),
    Case("person-period rows, undeclared", partial(person_periods, flag=False), cause="person_p"),
    Case(
        "sets of five as strata",
        partial(plain, formula="x + z + strata(id)", n=150),
        cause="strata",
    ),
    *spoiling(hz.discrete_duration, link="cloglog", width=0.5),
]
