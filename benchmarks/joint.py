"""Joint models: the cost of an added variable, pooled trials, and compiling many parts."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import hazardzoo as hz
from benchmarks.ess import Peer, ess_rate, ess_row, our_sampler
from benchmarks.tools import Row
from hazardzoo.adapters.side_by_side import compile_together
from hazardzoo.additive.terms.time_scale import midpoints
from hazardzoo.core.joint.model import JointModel
from studies import models

# For each model, a parameter, and a value and sd that tell about as much as its own data do.
_ADDED = {
    "melanoma": ("ulcer", 1.0, 0.3),
    "infant_deaths": ("Intercept", 0.0, 0.05),
    "channel": ("O -> C2", 600.0, 30.0),
    "francs": ("ou1.sd", 0.4, 0.1),
}
_CUTS = np.linspace(0, 3, 101)


def added_variable() -> Iterator[Row]:
    for name, (parameter, value, sd) in _ADDED.items():
        with models.MODELS[name]() as extended:
            pm.Normal("earlier study", extended[parameter], sd, observed=value)
        sides = JointModel.of(extended), models.MODELS[name]()
        samplers = [our_sampler(model, 2000) for model in sides]
        rates = np.array([[ess_rate(s, seed) for s in samplers] for seed in (1, 2, 3)], float)
        work = f"Effective draws a second with an observed Normal added, {name.replace('_', ' ')}"
        medians = np.nanmedian(rates, axis=0)
        yield Row(work, "the model without it", *medians, 0.5, "ESS/s", headline=name == "melanoma")


def by_hand(data: pd.DataFrame, parts: list[hz.Model]) -> pm.Model:
    """The same posterior, vectorised over the trials: one cumulative sum and two look-ups."""
    count, cells, width = len(parts), len(_CUTS) - 1, _CUTS[1]
    rows = {
        name: data[name].to_numpy().reshape(count, -1) for name in ("treat", "age", "t", "died")
    }
    terms = [part.structure.predictor.term for part in parts]
    in_time = np.array([term("baseline").basis(midpoints(_CUTS)) for term in terms])
    in_age = np.array([term("s(age)").basis(a) for term, a in zip(terms, rows["age"], strict=True)])
    crude = [part.prior_table["baseline.level"].prior.parameters["mu"] for part in parts]
    cell = np.minimum(rows["t"] // width, cells - 1).astype(int)
    place, unspent = cell + cells * np.arange(count)[:, None], (cell + 1) * width - rows["t"]
    deaths = np.bincount(place.ravel(), rows["died"].ravel(), count * cells).reshape(count, -1)
    treat = rows["treat"] - rows["treat"].mean(axis=1, keepdims=True)

    def curve(name: str, basis: np.ndarray) -> pt.TensorVariable:
        trend = pm.Normal(f"{name} trend", 0, 2.5, shape=(count, 1))
        sd = pm.Exponential(f"{name} sd", 1, shape=(count, 1))
        wiggles = sd * pm.Normal(f"raw {name}", shape=(count, basis.shape[2] - 1))
        return (basis * pt.concatenate([trend, wiggles], axis=1)[:, None]).sum(axis=2)

    with pm.Model() as model:
        effect = pm.Normal("mu") + pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=count)
        log_hazard = pm.Normal("level", crude, 2.5)[:, None] + curve("baseline", in_time)
        own = effect[:, None] * treat + curve("age", in_age)
        hazard = pt.exp(log_hazard)
        exposure = width * hazard.cumsum(axis=1).ravel()[place] - hazard.ravel()[place] * unspent
        pm.Potential("deaths", (deaths * log_hazard).sum())
        pm.Potential("rows", (rows["died"] * own - pt.exp(own) * exposure).sum())
    return model


def pooled_trials() -> Iterator[Row]:
    data = models.trials(10)
    model = JointModel.of(models.pooled(data, "treat + s(age)", grid=_CUTS))
    described = "cumulative sums in PyMC, vectorised over the trials, nutpie"
    peer = Peer(by_hand(data, list(model.parts.values())), described, {"target_accept": 0.9})
    yield ess_row("ten simulated trials of 200, pooled", model, peer, 5)


def _seconds_compiling(count: int) -> float:
    """Time a first preparation less a second, which finds the modes again but compiles nothing."""
    model, seconds = JointModel.of(models.pooled(models.trials(count), "treat + s(age)")), []
    for _ in range(2):
        began = time.perf_counter()
        compile_together(model.kernels("nuts"))
        target = model.target(False)
        target.evaluate(target.centre[None])
        seconds.append(time.perf_counter() - began)
    return seconds[0] - seconds[1]


def compiling() -> Iterator[Row]:
    seconds = []
    for count in (30, 2):
        with tempfile.TemporaryDirectory() as caches:
            empty = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
            command = [sys.executable, "-m", __name__, str(count)]
            done = subprocess.run(command, env=os.environ | empty, capture_output=True, check=True)
            seconds.append(float(done.stdout))
    work = "Compiling thirty pooled trials, with empty caches"
    yield Row(work, "two trials", *seconds, 1, ceiling=True, headline=True)


HEADLINES = BENCHMARKS = [added_variable, pooled_trials, compiling]

if __name__ == "__main__":
    print(_seconds_compiling(int(sys.argv[1])))
