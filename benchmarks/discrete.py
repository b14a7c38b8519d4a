"""Discrete durations: 20,000 simulated subjects and 50 periods."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import hazardzoo as hz
from benchmarks.tools import (
    Row,
    best_seconds,
    ess_rates,
    growth_rows,
    likelihood_gradient,
    with_gradient,
)

SUBJECTS, PERIODS = 20_000, 50
COVARIATES = [f"x{j}" for j in range(5)]


def durations(subjects: int = SUBJECTS) -> pd.DataFrame:
    """Simulate continuous covariates, so that no rows merge; a subject lasts 31 periods or so."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((subjects, len(COVARIATES)))
    times = np.ceil(rng.exponential(50 * np.exp(-0.2 * x.sum(axis=1))))
    return pd.DataFrame(x, columns=COVARIATES).assign(
        time=np.minimum(times, PERIODS).astype(int), event=times <= PERIODS
    )


def build(data: pd.DataFrame, link: str) -> Any:
    return hz.discrete_duration(data, " + ".join(COVARIATES), time="time", event="event", link=link)


def same_likelihood(data: pd.DataFrame, model: Any, link: str, point: Any) -> Any:
    predictor = model.structure.predictor
    effect = predictor.effects()["baseline"]
    linear = [c.index for c in predictor.parameters.coefficients if c.name in COVARIATES]
    baseline = effect.basis(np.arange(1.0, PERIODS + 1)) @ point[effect.columns[0]]
    return person_periods(data, link, point[linear], baseline)


def person_periods(data: pd.DataFrame, link: str, effects: Any, baseline: Any) -> Any:
    """Index the subjects' and periods' parts by row, with the events' rows kept apart."""
    x = data[COVARIATES].to_numpy()
    own = pytensor.shared(x - x.mean(axis=0)) @ effects
    last = data.time.to_numpy() - (data.event.to_numpy() if link == "cloglog" else 0)
    subject, period = map(pytensor.shared, np.nonzero(np.arange(PERIODS) < last[:, None]))
    failed = np.flatnonzero(data.event)
    at_risk = own[subject] + baseline[period]
    at_event = own[failed] + baseline[data.time.to_numpy()[failed] - 1]
    if link == "logit":
        return at_event.sum() - pt.softplus(at_risk).sum()
    return pt.log1mexp(-pt.exp(at_event)).sum() - pt.exp(at_risk).sum()


def gradient() -> Iterator[Row]:
    data = durations()
    for link, target in (("cloglog", 15), ("logit", 2)):
        model = build(data, link)
        parameters = model.structure.predictor.parameters
        start = parameters.start()
        point = start + 0.1 * np.random.default_rng(0).normal(size=len(start))
        ours = likelihood_gradient(model, point)
        theirs = with_gradient(partial(same_likelihood, data, model, link), point)
        np.testing.assert_allclose(ours()[1], theirs()[1], rtol=1e-6)
        yield Row(
            f"Discrete gradient, {link}, 20,000 subjects and 50 periods",
            "indexed person-period rows in PyTensor",
            *best_seconds(ours, theirs),
            target,
        )


def sampling() -> Iterator[Row]:
    data = durations(2000)
    for link, target in (("cloglog", 20), ("logit", 5)):
        with pm.Model() as peer:
            # A non-centred random walk about its own mean, with the same prior on its size.
            walk = pt.cumsum(pm.Normal("steps", shape=PERIODS)) / np.sqrt(PERIODS / 6)
            baseline = pm.Normal("level", -4, 2.5) + pm.Exponential("sd", 1) * (walk - walk.mean())
            effects = pm.Normal("effects", 0, 2.5, shape=len(COVARIATES))
            pm.Potential("events", person_periods(data, link, effects, baseline))
        yield Row(
            f"Smallest ESS a second, {link}, 2,000 subjects",
            "non-centred PyMC model, nutpie",
            *ess_rates(build(data, link), peer),
            target,
            "ESS/s",
        )


def growth() -> Iterator[Row]:
    yield from growth_rows("2,000 logit durations", lambda n: build(durations(2000 * n), "logit"))


BENCHMARKS = [gradient, sampling, growth]
