"""A sensitivity study of ten hyperparameter settings, against the sampling within ten fits."""

import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import preliz as pz

import hazardzoo as hz
from benchmarks.tools import Row

PRIORS = [pz.Exponential(rate) for rate in np.geomspace(0.5, 8, 10)]
SETTINGS = {"target_accept": 0.9, "draws": 2000, "random_seed": 1, "progressbar": False}


def sleep_model() -> Any:
    nights = hz.datasets.simulate_sleep(10, random_seed=1)
    return hz.multistate(nights, {"*": "frailty()", "nrem -> rem": "cortisol"})


def small_model() -> Any:
    layout = {"time": "tstop", "entry": "tstart", "event": "status", "id": "id"}
    return hz.survival(hz.datasets.cgd(), "treat + frailty()", **layout)


MODELS = {"10 simulated nights": sleep_model, "cgd": small_model}


def study(name: str) -> float:
    model = MODELS[name]().with_priors({"*.sd": PRIORS[0]})
    began = time.perf_counter()
    hz.sensitivity(model, grid={"*.sd": PRIORS[1:]}, **SETTINGS)
    return time.perf_counter() - began


def _row(name: str) -> Row:
    model = MODELS[name]()
    with warnings.catch_warnings(action="ignore", category=hz.ConvergenceWarning):
        fits = [hz.fit(model.with_priors({"*.sd": prior}), **SETTINGS) for prior in PRIORS]
    sampling = sum(fit.info["sampling_seconds"] for fit in fits)
    # A new process, which must load its kernels and start any workers.
    command = [sys.executable, "-m", "benchmarks.workflow", name]
    seconds = float(subprocess.run(command, capture_output=True, check=True).stdout)
    work, against = f"`hz.sensitivity` under ten priors, {name}", "the sampling alone of ten fits"
    return Row(work, against, seconds, sampling, 1.3, ceiling=True, headline=name == "cgd")


def short_fits() -> Iterator[Row]:
    yield _row("cgd")


def longer_fits() -> Iterator[Row]:
    yield _row("10 simulated nights")


HEADLINES = [short_fits]
BENCHMARKS = [*HEADLINES, longer_fits]

if __name__ == "__main__":
    print(study(sys.argv[1]))
