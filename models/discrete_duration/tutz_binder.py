"""Repeat Tutz & Binder's simulation study, and show their artefact. All data are simulated."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit, logit
from tqdm import tqdm

import hazardzoo as hz

PERIODS = np.arange(1, 16)
# The paper's medians: for each table its columns (c, n), and its rows by the effect's size.
COLUMNS = {
    1: [(0.1, 100), (0.2, 20), (0.2, 50), (0.2, 100), (0.4, 100)],
    2: [(0.2, 100), (0.4, 50), (0.4, 100), (0.4, 200)],
}
PUBLISHED = {
    1: {
        0.1: [0.6605, 1.001, 0.7654, 0.4706, 0.3296],
        0.2: [0.2847, 0.7911, 0.4034, 0.2026, 0.1548],
        0.3: [0.1788, 0.6662, 0.2889, 0.1323, 0.1365],
    },
    2: {
        1: [1.008, 1.006, 1.001, 0.8057],
        2: [0.9910, 0.9982, 0.5643, 0.3594],
        3: [0.7922, 0.8587, 0.5874, 0.3648],
    },
}
FLEXIBLE_AND_RESTRICTED = {1: ("tv(x, kind='pspline')", "x"), 2: ("damped(x)", "s(x)")}


def durations(x: np.ndarray, predictor: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    happens = rng.random(predictor.shape) < expit(predictor)
    event = happens.any(axis=1)
    return pd.DataFrame(
        {"x": x, "time": np.where(event, happens.argmax(axis=1) + 1, len(PERIODS)), "event": event}
    )


def error_ratio(
    table: int, b: float, c: float, n: int, smoothing: str, replication: int
) -> tuple[float, bool]:
    """Return the ratio of the two models' squared errors, and whether both converged."""
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng([table, round(10 * b), round(10 * c), n, replication])
    x = rng.uniform(-23, 23, n) if table == 1 else rng.uniform(18, 64, n)
    effect = b * x if table == 1 else b * (np.sin(x / 10) + 0.2478)
    predictor = logit(0.1) + effect[:, None] * 2 * expit(-c * (PERIODS - 1))
    hazard, data = expit(predictor), durations(x, predictor, rng)
    truth = hazard * np.cumprod(1 - hazard, axis=1) / (1 - hazard)
    errors, converged = [], True
    for formula in FLEXIBLE_AND_RESTRICTED[table]:
        model = hz.discrete_duration(data, formula, time="time", event="event")
        fit = hz.fit(
            model, "laplace", smoothing=smoothing, draws=200, random_seed=rng, progressbar=False
        )
        found = fit.event_probabilities(PERIODS, data, random_seed=rng).mean(["chain", "draw"])
        errors.append(float(((found - truth) ** 2).sum()))
        converged &= fit.diagnostics().ok
    return errors[0] / errors[1], converged


def artefact(path: Path) -> None:
    """Fit a time-varying linear effect to data whose effect is quadratic and constant."""
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 2, 2000)
    data = durations(x, np.tile(x[:, None] ** 2 - 3, len(PERIODS)), rng)
    fits = {
        formula: hz.fit(
            hz.discrete_duration(data, formula, time="time", event="event"),
            "laplace",
            random_seed=1,
        )
        for formula in ("tv(x)", "s(x) + tv(x)", "s(x)")
    }
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for axis, formula in zip(axes, fits, strict=False):
        draws = fits[formula].effect("tv(x)", PERIODS[:10])
        draws = draws - draws.sel(period=1)
        axis.plot(draws["period"], draws.mean(["chain", "draw"]))
        axis.fill_between(
            draws["period"], *draws.quantile([0.025, 0.975], ["chain", "draw"]), alpha=0.2
        )
        axis.axhline(0, color="0.6", linewidth=0.8)
        axis.set(title=formula, xlabel="period", ylabel="change in the slope of x")
        last = draws.sel(period=10)
        print(
            f"{formula}: the slope changes by {float(last.mean()):.2f} (sd "
            f"{float(last.std()):.2f}) by period 10"
        )
    axes[1].sharey(axes[0])
    print("AIC:", {formula: round(fit.aic, 1) for formula, fit in fits.items()})
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--smoothing", default="reml", choices=["posterior", "reml", "aic"])
    parser.add_argument("--workers", type=int, help="processes; all cores by default")
    parser.add_argument("--output", type=Path, default=Path("output/tutz_binder"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    artefact(arguments.output / "artefact.png")

    cells = [
        (table, b, c, n, theirs)
        for table, rows in PUBLISHED.items()
        for b, row in rows.items()
        for (c, n), theirs in zip(COLUMNS[table], row, strict=True)
    ]
    rows = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for *cell, theirs in tqdm(cells, "Cells"):
            results = pool.map(
                partial(error_ratio, *cell, arguments.smoothing), range(arguments.replications)
            )
            ratios, converged = zip(*results, strict=True)
            rows.append((*cell, theirs, np.median(ratios), converged.count(False)))
    results = pd.DataFrame(rows, columns=["table", "b", "c", "n", "paper", "ours", "not converged"])
    results.to_csv(arguments.output / "tables.csv", index=False)
    print("Median of the flexible model's squared error over the restricted model's")
    print(results.round(4).to_string(index=False))


if __name__ == "__main__":
    main()
