"""Continuous-time hazards, on flchain with 100 intervals."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import hazardzoo as hz
from benchmarks.ess import LOW_RANK, Peer, ess_row
from benchmarks.tools import (
    Row,
    Unavailable,
    best_seconds,
    growth_rows,
    likelihood_gradient,
    near_the_start,
    peak_bytes,
    real_path,
    with_gradient,
)
from hazardzoo.arrays import Floats, Ints

FORMULA = "age + sex + log(kappa) + log(lambda) + mgus"
CUMULATIVE = "one cumulative sum and two look-ups in PyTensor"


def flchain() -> pd.DataFrame:
    return pd.read_csv(real_path("hazards/flchain.csv"))


def build(data: pd.DataFrame, formula: str = FORMULA) -> Any:
    return hz.survival(data, formula, time="futime", event="death", grid=100)


def covariates(data: pd.DataFrame) -> Floats:
    x = np.column_stack(
        [data.age, data.sex == "M", np.log(data.kappa), np.log(data["lambda"]), data.mgus]
    )
    return x - x.mean(axis=0)


def last_cells(data: pd.DataFrame, model: Any) -> Ints:
    return np.searchsorted(model.grid[1:-1], data.futime)


def _middles(model: Any) -> Floats:
    return (model.grid[:-1] + model.grid[1:]) / 2


def times_vector(x: Floats, effects: Any) -> Any:
    """Store a tall design by columns, which BLAS multiplies much faster."""
    return effects @ pytensor.shared(np.ascontiguousarray(x.T))


def by_cumulative_sum(
    data: pd.DataFrame, model: Any, x: Floats, effects: Any, baseline: Any, varying: Any = None
) -> Any:
    """Write the likelihood as an expert would: one cumulative sum, and the events summed first.

    With a `varying` effect of log(kappa), each distinct value of that has its own sum.
    """
    cuts, last, event = model.grid, last_cells(data, model), data.death.to_numpy()
    events = effects @ (event @ x) + baseline @ np.bincount(last, event, len(cuts) - 1)
    log_rate, place = baseline, last
    if varying is not None:
        weight = covariates(data)[:, 2]
        values, which = np.unique(weight, return_inverse=True)
        log_rate, place = baseline + values[:, None] * varying, which * (len(cuts) - 1) + last
        events += varying @ np.bincount(last, event * weight, len(cuts) - 1)
    rate, at = pt.exp(log_rate), pytensor.shared(place.astype(np.uint32))
    unspent = pytensor.shared(cuts[last + 1] - data.futime.to_numpy())
    exposure = pt.cumsum(rate * np.diff(cuts), axis=-1).ravel()[at] - rate.ravel()[at] * unspent
    return events - (pt.exp(times_vector(x, effects)) * exposure).sum()


def _parts(model: Any, point: Any) -> list[Any]:
    """Split our model's point into the linear effects, the baseline and any varying effect."""
    predictor = model.structure.predictor
    linear = [c.index for c in predictor.parameters.coefficients if c.name == c.term]
    curves = [
        effect.basis(_middles(model))[:, i:] @ point[effect.columns[0, i:]]
        for i, effect in enumerate(predictor.effects().values())
    ]
    return [point[linear], *curves]


def _gradients(data: pd.DataFrame, model: Any, *others: Callable[..., Any]) -> list[float]:
    """Time the model's gradient, the expert's, and any others of the same parts."""
    point = near_the_start(model)
    calls = [likelihood_gradient(model, point)]
    for form in (partial(by_cumulative_sum, data, model, covariates(data)), *others):
        calls.append(with_gradient(lambda p, form=form: form(*_parts(model, p)), point))
        np.testing.assert_allclose(calls[-1]()[1], calls[0]()[1], rtol=1e-6)
    return best_seconds(*calls)


def gradient() -> Iterator[Row]:
    data = flchain()
    model = build(data)

    def by_op(effects: Any, baseline: Any) -> Any:
        own = times_vector(covariates(data), effects)
        spells = {"cuts": model.grid, "stop": data.futime, "event": data.death}
        return hz.ops.piecewise_exponential(own, baseline, **spells).sum()

    ours, theirs, op = _gradients(data, model, by_op)
    yield Row("Hazard gradient, flchain's 7,874 people", CUMULATIVE, ours, theirs, 4, headline=True)
    work = "That gradient in your own PyMC model, by `hz.ops`"
    yield Row(work, CUMULATIVE, op, theirs, 3, headline=True)


def varying_gradient() -> Iterator[Row]:
    data = flchain()
    seconds = _gradients(data, build(data, f"{FORMULA} + tv(log(kappa))"))
    against = "a cumulative sum for each distinct value, in PyTensor"
    yield Row("Hazard gradient with a continuous `tv`, flchain", against, *seconds, None)


def sampling() -> Iterator[Row]:
    data = flchain()
    model, x = build(data), covariates(data)
    basis = model.structure.predictor.terms[0].basis(_middles(model))
    # Rotations make the covariates, and the spline's coefficients, nearly independent.
    x, spline = np.linalg.qr(x)[0] * np.sqrt(len(x)), basis[:, 1:]
    events = np.bincount(last_cells(data, model), data.death, len(basis))
    spline = spline @ np.linalg.eigh(spline.T * events @ spline)[1]
    with pm.Model() as peer:
        level = pm.Normal("level", np.log(data.death.sum() / data.futime.sum()), 2.5)
        raw = pm.Normal("raw", shape=spline.shape[1])
        wiggles = pm.Deterministic("wiggles", pm.Exponential("sd", 1) * raw)
        baseline = level + pm.Normal("trend", 0, 2.5) * basis[:, 0] + spline @ wiggles
        effects = pm.Normal("effects", 0, 2.5, shape=x.shape[1])
        pm.Potential("events", by_cumulative_sum(data, model, x, effects, baseline))
    against = "that cumulative sum in PyMC, nutpie's low-rank adaptation"
    yield ess_row("flchain", model, Peer(peer, against, LOW_RANK), 40, draws=3000)


def _copies(count: int) -> Any:
    data = pd.concat([flchain()] * count, ignore_index=True)
    # Jittered, so that the copies are distinct subjects.
    jitter = np.random.default_rng(0).uniform(0.99, 1.01, len(data))
    return build(data.assign(kappa=data.kappa * jitter))


def growth() -> Iterator[Row]:
    calls = [likelihood_gradient(m, near_the_start(m)) for m in map(_copies, (10, 1))]
    work = "Ten times the spells of flchain: gradient"
    yield Row(work, "the original size", *best_seconds(*calls), 12, ceiling=True)
    yield from growth_rows("spells of flchain", _copies, 12)


def _poisson_rows(data: pd.DataFrame, model: Any) -> pd.DataFrame:
    """Expand the spells as `bam` needs."""
    cuts, last = model.grid, last_cells(data, model)
    subject, cell = np.nonzero(np.arange(len(cuts) - 1) <= last[:, None])
    exposure = np.minimum(data.futime.to_numpy()[subject], cuts[cell + 1]) - cuts[cell]
    # The trend is the time axis on which our knots are even. Poisson rows need some exposure.
    return (
        pd.DataFrame(covariates(data)[subject])
        .add_prefix("x")
        .assign(
            event=(cell == last[subject]) * data.death.to_numpy()[subject],
            exposure=np.maximum(exposure, 1e-6),
            position=model.structure.predictor.terms[0].basis(_middles(model))[cell, 0],
        )
    )


def empirical_bayes() -> Iterator[Row]:
    if shutil.which("Rscript") is None:
        raise Unavailable("R with mgcv is not installed")
    data = flchain()
    with tempfile.TemporaryDirectory() as folder:
        _poisson_rows(data, build(data)).to_csv(Path(folder) / "rows.csv", index=False)
        command = [
            "Rscript",
            str(Path(__file__).with_name("bam.R")),
            str(Path(folder) / "rows.csv"),
        ]
        seconds, age = map(
            float, subprocess.run(command, capture_output=True, check=True).stdout.split()
        )

    def fit(method: str) -> Any:
        return hz.fit(build(data), method, random_seed=1, progressbar=False)

    np.testing.assert_allclose(fit("laplace").summary().loc["age", "mean"], age, atol=2e-4)
    assert fit("nuts").diagnostics().ok
    laplace, nuts = best_seconds(partial(fit, "laplace"), partial(fit, "nuts"), rounds=3)
    against = "R's `mgcv::bam(discrete=TRUE)`, on rows already expanded"
    yield Row("Building and Laplace fit, flchain", against, laplace, seconds, 5, headline=True)
    yield Row("Building and NUTS fit, flchain", against, nuts, seconds, 1)


def _predict(subjects: int) -> None:
    data = flchain()
    fit = hz.fit(build(data), "laplace", random_seed=1, progressbar=False)
    fit.survival(np.linspace(0, 5000, 100), data[:subjects], summary=True, progressbar=False)


def prediction() -> Iterator[Row]:
    _predict(1)
    peaks = [peak_bytes(partial(_predict, subjects)) for subjects in (1000, 1)]
    work = "Peak memory of a process that fits, and summarises 1,000 survival curves"
    yield Row(work, "the same with one curve", *peaks, None, "bytes", ceiling=True)


HEADLINES = [gradient, sampling, empirical_bayes]
BENCHMARKS = [*HEADLINES, varying_gradient, growth, prediction]
