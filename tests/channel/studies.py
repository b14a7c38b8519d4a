"""Print the figures of docs/ion-channels.md: ``python -m tests.channel.studies [name ...]``."""

import sys
import warnings

import numpy as np
import pandas as pd

import hazardzoo as hz
from hazardzoo.progress import progress
from tests.channel.helpers import (
    DT,
    LONG_CLUSTERS,
    LOOP,
    ONE_OPEN,
    SODIUM_RATES,
    THREE,
    TWO,
    TWO_OPEN,
    build,
    exact_filtered,
    fit_with,
    loop_rates,
    values_of,
    z_scores,
)
from tests.helpers import REAL_DATA, laplace, nuts


def _table(record, models):
    fits = {
        name: laplace(hz.ion_channel(record, s, **options)) for name, (s, options) in models.items()
    }
    scores = hz.compare(fits, folds=5, draws=200, executor=1, random_seed=1)
    rows = {}
    for name, fit in fits.items():
        mode = fit.summary()["mode"]
        rows[name] = {
            "shut": mode["shut.level"],
            "open": mode["open.level"],
            "opening": mode.get("C -> O", mode.get("C2 -> O")),
            "shutting": mode.get("O -> C", mode.get("O -> C2")),
            "lag 1": fit.residual_autocorrelation(1).mean().item(),
            "ok": fit.diagnostics().ok,
        }
    scores = scores[["difference", "difference_se"]]
    return pd.DataFrame(rows).T.infer_objects().join(scores).round(2)


def real():
    models = {
        "two states, white": (TWO, {}),
        "three states, white": (THREE, {}),
        "two states, ar": (TWO, {"noise": "ar"}),
        "two states, Bessel": (TWO, {"bessel": 3000}),
        "two states, 3 taps": (TWO, {"taps": 3}),
        "three states, 3 taps": (THREE, {"taps": 3}),
    }
    cluster = hz.read_sweeps(REAL_DATA / "channels/cluster.abf")
    yield nuts(hz.ion_channel(cluster, TWO)).summary().round(3)
    yield _table(cluster, models)
    long = hz.read_sweeps(REAL_DATA / "channels/clusters_long.abf")
    del models["two states, Bessel"]
    yield _table(long.between(*LONG_CLUSTERS).decimate(8), models)


def approximation():
    rates, rows = {"C -> O": 1500.0, "O -> C": 2500.0}, {}
    named = rates | {"shut.level": 0, "open.level": 1, "shut.sd": 0.2, "open.sd": 0.2}
    for taps in ([0.7, 0.3], [0.15, 0.7, 0.15], [0.25, 0.5, 0.25]):
        sweeps = TWO.simulate(rates, dt=DT, samples=10, sweeps=100, taps=taps, random_seed=0)
        exact = [exact_filtered(y, TWO.generator(rates), [0, 1], [0.2, 0.2], taps) for y in sweeps]
        models = {"white": build(sweeps)} | {
            k: build(sweeps, taps=taps, order=k) for k in (1, 2, 4, 6)
        }
        rows[str(taps)] = {
            name: np.abs(model.structure.log_likelihood(values_of(model, named)) - exact).mean()
            for name, model in models.items()
        }
    yield pd.DataFrame(rows).T.round(4)


def loop():
    rows = {}
    for ratio in (10, 3, 1.5, 1):
        truth = loop_rates(ratio)
        model = build(LOOP.simulate(truth, dt=DT, samples=30_000, random_seed=1), LOOP)
        # Fixed settings: near equal dwell times, the automatic reruns take many minutes.
        fit = nuts(model, draws=500, tune=300, chains=2, target_accept=0.9, max_treedepth=6)
        table, report = fit.summary().loc[list(truth)], fit.diagnostics()
        rows[ratio] = {
            "widest upper/lower": (table["upper"] / table["lower"]).max(),
            "median upper/lower": (table["upper"] / table["lower"]).median(),
            "imbalance sd": fit.loop_imbalance()["log_ratio"].std().item(),
            "covered": pd.Series(truth).between(table["lower"], table["upper"]).sum(),
            "divergences": report.figures["divergences"],
            "r_hat": report.figures["r_hat"],
            "warned": any("nearly equal" in problem for problem in report.problems),
        }
    yield pd.DataFrame(rows).T.infer_objects().round(3)


def sodium():
    step, rows = {"dt": 5e-5, "start": "C"}, []
    made = {"samples": 120, "sweeps": 600, "levels": [0, -1.5], "bessel": 5000}
    records = [(sd, seed) for sd, count in ((0.5, 10), (0.3, 3)) for seed in range(count)]
    with progress("Sodium channels", len(records)) as bar:
        for sd, seed in records:
            sweeps = ONE_OPEN.simulate(SODIUM_RATES, noise_sd=sd, random_seed=seed, **made, **step)
            for name, bessel in {"white": None, "filtered": 5000}.items():
                fit = fit_with(hz.ion_channel(sweeps, TWO_OPEN, bessel=bessel, **step), {})
                test = fit.likelihood_ratio_test(ONE_OPEN, progressbar=False)
                rows.append(
                    (sd, name, test["statistic"], test["p_value"] < 0.05, test["p_value"] < 0.01)
                )
            bar.update()
    table = pd.DataFrame(rows, columns=["sd", "noise", "statistic", "at 5%", "at 1%"])
    totals = {"statistic": ["min", "median", "max"], "at 5%": "sum", "at 1%": "sum"}
    yield table.groupby(["sd", "noise"]).agg(totals).round(1)


def recovery(replicates=40):
    """Compare Laplace estimates with the truth, in posterior sds, over simulated records."""
    step = {"dt": 5e-5, "start": "C", "bessel": 5000}
    made = {"samples": 120, "sweeps": 200, "levels": [0, -1.5], "noise_sd": 0.5}
    cases = {
        "driven loop": (LOOP, loop_rates(drive=5), {"dt": DT}, {"samples": 30_000}),
        "filtered sodium": (ONE_OPEN, SODIUM_RATES, step, made),
    }
    for name, (scheme, truth, shared, own) in cases.items():
        scores = []
        for seed in range(replicates):
            sweeps = scheme.simulate(truth, random_seed=seed, **shared, **own)
            model = hz.ion_channel(sweeps, scheme, **shared)
            scores.append(z_scores(laplace(model), truth))
        table = pd.DataFrame(scores)
        summary = {
            "mean z": table.mean(),
            "sd of z": table.std(),
            "within 2": (table.abs() < 2).mean(),
        }
        yield pd.DataFrame(summary).round(2).rename_axis(name)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hz.ConvergenceWarning)
    studies = {study.__name__: study for study in (approximation, recovery, loop, real, sodium)}
    for name in sys.argv[1:] or studies:
        for result in studies[name]():
            print(f"\n{name}\n{result.to_string()}", flush=True)
