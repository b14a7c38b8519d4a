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
from benchmarks.ess import LOW_RANK, Peer, ess_row
from benchmarks.hazards import times_vector
from benchmarks.tools import (
    Row,
    best_seconds,
    growth_rows,
    likelihood_gradient,
    near_the_start,
    with_gradient,
)
from hazardzoo.arrays import Floats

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


def by_cumulative_sum(data: pd.DataFrame, effects: Any, baseline: Any) -> Any:
    """Under cloglog the periods survived are an exposure. The events' rows are put first."""
    data = data.sort_values("event", ascending=False, kind="stable")
    time, events = data.time.to_numpy(np.uint32), int(data.event.sum())
    risk, rate = pt.exp(times_vector(_centred(data), effects)), pt.exp(baseline)
    survived = pt.concatenate([[0.0], pt.cumsum(rate)])[pytensor.shared(time - data.event.values)]
    at_event = risk[:events] * rate[pytensor.shared(time[:events] - 1)]
    return pt.log(-pt.expm1(-at_event)).sum() - (risk * survived).sum()


def by_person_periods(data: pd.DataFrame, effects: Any, baseline: Any) -> Any:
    """Under logit every period counts, but its odds are a product, which spares an exponential."""
    x, time, event = _centred(data), data.time.to_numpy(), data.event.to_numpy()
    rows = np.nonzero(np.arange(PERIODS) < time[:, None])
    subject, period = (pytensor.shared(index.astype(np.uint32)) for index in rows)
    odds = pt.exp(times_vector(x, effects))[subject] * pt.exp(baseline)[period]
    events = effects @ (event @ x) + baseline @ np.bincount(time - 1, event, PERIODS)
    return events - pt.log1p(odds).sum()


def _centred(data: pd.DataFrame) -> Floats:
    return (data[COVARIATES] - data[COVARIATES].mean()).to_numpy()


FORMS = {
    "cloglog": (by_cumulative_sum, "one cumulative sum and two look-ups in PyTensor"),
    "logit": (by_person_periods, "indexed person-period rows in PyTensor"),
}


def same_likelihood(data: pd.DataFrame, model: Any, link: str, point: Any) -> Any:
    predictor = model.structure.predictor
    effect = predictor.effects()["baseline"]
    linear = [c.index for c in predictor.parameters.coefficients if c.name in COVARIATES]
    baseline = effect.basis(np.arange(1.0, PERIODS + 1)) @ point[effect.columns[0]]
    return FORMS[link][0](data, point[linear], baseline)


def gradient() -> Iterator[Row]:
    data = durations()
    for link, (_, against) in FORMS.items():
        model = build(data, link)
        point = near_the_start(model)
        ours = likelihood_gradient(model, point)
        theirs = with_gradient(partial(same_likelihood, data, model, link), point)
        np.testing.assert_allclose(ours()[1], theirs()[1], rtol=1e-6)
        work = f"Discrete-time gradient, {link}, 20,000 simulated people and 50 periods"
        yield Row(work, against, *best_seconds(ours, theirs), 2, headline=link == "cloglog")


def hand_written(data: pd.DataFrame, link: str) -> pm.Model:
    with pm.Model() as model:
        # A non-centred random walk about its own mean, with the same prior on its size.
        walk = pt.cumsum(pm.Normal("raw", shape=PERIODS)) / np.sqrt(PERIODS / 6)
        wiggles = pm.Deterministic("wiggles", pm.Exponential("sd", 1) * (walk - walk.mean()))
        effects = pm.Normal("effects", 0, 2.5, shape=len(COVARIATES))
        pm.Potential("events", FORMS[link][0](data, effects, pm.Normal("level", -4, 2.5) + wiggles))
    return model


def _sampling_row(link: str, against: str, settings: dict[str, Any], headline: bool) -> Row:
    data, people = durations(2000), f"{link}, 2,000 simulated people"
    peer = Peer(hand_written(data, link), against, settings)
    return ess_row(people, build(data, link), peer, 20, headline=headline)


def cloglog_sampling() -> Iterator[Row]:
    against = "that cumulative sum in PyMC, nutpie's low-rank adaptation"
    yield _sampling_row("cloglog", against, LOW_RANK, headline=True)


def logit_sampling() -> Iterator[Row]:
    # Low-rank adaptation is no better here.
    yield _sampling_row("logit", "person-period rows in PyMC, nutpie", {}, headline=False)


def _logit_model(size: int) -> Any:
    return build(durations(2000 * size), "logit")


def growth() -> Iterator[Row]:
    yield from growth_rows("2,000 logit durations", _logit_model)


HEADLINES = [gradient, cloglog_sampling]
BENCHMARKS = [*HEADLINES, logit_sampling, growth]
