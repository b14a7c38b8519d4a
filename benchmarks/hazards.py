"""Continuous-time hazards, on flchain with 100 intervals."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import hazardzoo as hz
from benchmarks.tools import (
    Row,
    Unavailable,
    best_seconds,
    ess_rates,
    likelihood_gradient,
    peak_bytes,
    real_path,
    with_gradient,
)

FORMULA = "age + sex + log(kappa) + log(lambda) + mgus"


def flchain() -> pd.DataFrame:
    return pd.read_csv(real_path("hazards/flchain.csv"))


def build(data: pd.DataFrame, formula: str = FORMULA) -> Any:
    return hz.survival(data, formula, time="futime", event="death", grid=100)


class PoissonRows:
    """The usual expansion, written for speed: two index vectors, and the events summed first."""

    def __init__(self, data: pd.DataFrame, model: Any) -> None:
        cuts, time = model.grid, data["futime"].to_numpy(dtype=float)
        last = np.searchsorted(cuts[1:-1], time)
        self.subject, self.cell = np.nonzero(np.arange(len(cuts) - 1) <= last[:, None])
        self.exposure = np.minimum(time[self.subject], cuts[self.cell + 1]) - cuts[self.cell]
        self.event = (self.cell == last[self.subject]) * data["death"].to_numpy()[self.subject]
        x = np.column_stack(
            [data.age, data.sex == "M", np.log(data.kappa), np.log(data["lambda"]), data.mgus]
        )
        self.x = x - x.mean(axis=0)
        self.middle = (cuts[:-1] + cuts[1:]) / 2
        self.basis = model.structure.predictor.terms[0].basis(self.middle)

    def log_likelihood(
        self, own: Any, baseline: Any, varying: tuple[Any, Any] | None = None
    ) -> Any:
        subject, cell, exposure = map(pytensor.shared, (self.subject, self.cell, self.exposure))
        predictor = own[subject] + baseline[cell]
        events = own @ np.bincount(self.subject, self.event) + baseline @ np.bincount(
            self.cell, self.event
        )
        if varying is not None:
            weight, curve = varying[0][self.subject], varying[1]
            predictor += pytensor.shared(weight) * curve[cell]
            events += curve @ np.bincount(self.cell, self.event * weight)
        return events - (exposure * pt.exp(predictor)).sum()


def gradient() -> Iterator[Row]:
    data = flchain()
    for work, extra, target in (
        ("Hazard gradient", "", 60),
        ("The same, with a continuous `tv`", " + tv(log(kappa))", 4),
    ):
        model = build(data, FORMULA + extra)
        rows, parameters = PoissonRows(data, model), model.structure.predictor.parameters
        start = parameters.start()
        point = start + 0.01 * np.random.default_rng(0).normal(size=len(start))
        ours, theirs = (
            likelihood_gradient(model, point),
            with_gradient(partial(_same_likelihood, model, rows), point),
        )
        np.testing.assert_allclose(ours()[1], theirs()[1], rtol=1e-6)
        yield Row(
            f"{work}, flchain",
            "indexed Poisson rows in PyTensor",
            *best_seconds(ours, theirs),
            target,
        )


def _same_likelihood(model: Any, rows: PoissonRows, point: Any) -> Any:
    predictor = model.structure.predictor
    linear = [c.index for c in predictor.parameters.coefficients if c.name == c.term]
    curves = [
        effect.basis(rows.middle)[:, i:] @ point[effect.columns[0, i:]]
        for i, effect in enumerate(predictor.effects().values())
    ]
    varying = (rows.x[:, 2], curves[1]) if len(curves) > 1 else None
    return rows.log_likelihood(pytensor.shared(rows.x) @ point[linear], curves[0], varying)


def sampling() -> Iterator[Row]:
    data = flchain()
    model = build(data)
    rows = PoissonRows(data, model)
    spread = rows.x.std(axis=0)
    with pm.Model() as peer:
        level = pm.Normal("level", np.log(data.death.sum() / data.futime.sum()), 2.5)
        wiggles = pm.Exponential("sd", 1) * pm.Normal("z", shape=rows.basis.shape[1] - 1)
        baseline = (
            level + pm.Normal("trend", 0, 2.5) * rows.basis[:, 0] + rows.basis[:, 1:] @ wiggles
        )
        own = pm.Data("x", rows.x / spread) @ pm.Normal("effects", 0, 2.5, shape=5)
        pm.Potential("events", rows.log_likelihood(own, baseline))
    yield Row(
        "Smallest ESS a second, flchain",
        "non-centred PyMC model, nutpie",
        *ess_rates(model, peer, draws=300),
        20,
        "ESS/s",
    )


def growth() -> Iterator[Row]:
    data = flchain()
    # Jittered, so that the copies are distinct subjects.
    jitter = np.random.default_rng(0).uniform(0.99, 1.01, 10 * len(data))
    larger = pd.concat([data] * 10, ignore_index=True).assign(kappa=lambda t: t.kappa * jitter)
    models = [build(table) for table in (larger, data)]
    calls = [
        likelihood_gradient(model, model.structure.predictor.parameters.start()) for model in models
    ]
    work = "Ten times the spells"
    yield Row(f"{work}: gradient", "flchain itself", *best_seconds(*calls), 12, ceiling=True)
    fits = [
        lambda table=table: hz.fit(build(table), random_seed=1, progressbar=False)
        for table in (larger, data)
    ]
    yield Row(
        f"{work}: building and NUTS",
        "flchain itself",
        *best_seconds(*fits, rounds=1),
        12,
        ceiling=True,
    )
    yield Row(
        f"{work}: peak memory of that",
        "flchain itself",
        *map(peak_bytes, fits),
        12,
        "bytes",
        ceiling=True,
    )


def empirical_bayes() -> Iterator[Row]:
    if shutil.which("Rscript") is None:
        raise Unavailable("R with mgcv is not installed")
    data = flchain()
    rows = PoissonRows(data, build(data))
    table = pd.DataFrame(rows.x[rows.subject]).add_prefix("x")
    # The trend is the time axis on which our knots are even. Poisson rows need some exposure.
    table = table.assign(
        event=rows.event,
        exposure=np.maximum(rows.exposure, 1e-6),
        position=rows.basis[rows.cell, 0],
    )
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "rows.csv", index=False)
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
    against = "`mgcv::bam(discrete=TRUE)` on ready rows"
    yield Row("Building and Laplace fit, flchain", against, laplace, seconds, 5)
    yield Row("Building and NUTS fit to ESS over 400, flchain", against, nuts, seconds, 1)


def prediction() -> Iterator[Row]:
    data = flchain()
    fit = hz.fit(build(data), "laplace", random_seed=1, progressbar=False)
    predict = partial(
        fit.survival, np.linspace(0, 5000, 100), data[:1000], summary=True, progressbar=False
    )
    yield Row(
        "Peak memory: survival of 1,000 subjects at 100 times",
        "its 2,000 draws held whole",
        peak_bytes(predict),
        8 * 1000 * 100 * 2000,
        None,
        "bytes",
    )


BENCHMARKS = [gradient, sampling, growth, empirical_bayes, prediction]
