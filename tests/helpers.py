"""Data and brute-force calculations that several test files use."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hazardzoo as hz

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"
SAMPLE = ["chain", "draw"]


def real_path(name):
    path = REAL_DATA / name
    if not path.exists():
        pytest.skip(f"the real data set {name} is not beside the checkout")
    return path


def real_table(name):
    return pd.read_csv(real_path(name))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        for category in (
            hz.DataWarning,
            hz.ConvergenceWarning,
            hz.ExtrapolationWarning,
            hz.ModelWarning,
        ):
            warnings.simplefilter("ignore", category)
        return function(*arguments, **options)


def laplace(model, **options):
    return hz.fit(model, "laplace", random_seed=1, progressbar=False, **options)


def nuts(model, **options):
    return hz.fit(model, random_seed=1, progressbar=False, **options)


def assert_converged(fit):
    figures = fit.diagnostics().figures
    assert figures["divergences"] == 0
    assert figures["r_hat"] < 1.01
    assert figures["ess_bulk"] > 400


def melanoma_model(formula="sex + ulcer + log(thickness)", data=None, **options):
    data = hz.datasets.melanoma() if data is None else data
    return hz.survival(data, formula, time="time", event="died", **options)


def cgd_model(formula, **options):
    layout = {"time": "tstop", "entry": "tstart", "event": "status", "id": "id"}
    return hz.survival(hz.datasets.cgd(), formula, **layout, **options)


def finite_differences(function, x, step=1e-6):
    moves = step * np.eye(len(x))
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in moves])


def fit_at(model, points):
    """Wrap chosen parameter values as a fit, so that predictions can be tested with no sampling."""
    import xarray as xr

    draws = model.to_dataset(np.atleast_2d(points)[None])
    return model.as_fit(xr.DataTree.from_dict({"posterior": draws}))


def fixed_fit(model, copies=1):
    """Wrap the values that a model's priors fix, with every other coefficient at its centre."""
    latent = model.latent()
    state, free = latent.start()
    return fit_at(model, np.tile(latent.point(state, latent.hyper(free)), (copies, 1)))


def values(prediction):
    return prediction.to_numpy().squeeze()


def random_points(model, rng, count=1, spread=0.3):
    latent = model.latent()
    state, free = latent.start()
    states = state + spread * rng.standard_normal((count, len(state)))
    frees = free + spread * rng.standard_normal((count, len(free)))
    return latent.point(states, latent.hyper(frees))


def illness_death(rng, n=300, recovery=0.0, shape=1.0, frailty_sd=0.0):
    """Simulate spells with Weibull stays; x multiplies the hazard of illness by exp(0.5)."""
    rows = []
    for subject in range(n):
        x, z, group = rng.integers(2), rng.normal(), "abc"[rng.integers(3)]
        frailty = np.exp(frailty_sd * rng.normal())
        state, now, end = "well", 0.0, rng.uniform(2, 6)
        while state != "dead" and now < end:
            rates = (
                {"ill": 0.4 * np.exp(0.5 * x), "dead": 0.1}
                if state == "well"
                else {"dead": 0.3, "well": recovery}
            )
            waits = {
                to: (rng.exponential() / (rate * frailty)) ** (1 / shape)
                for to, rate in rates.items()
                if rate
            }
            target = min(waits, key=waits.get)
            stop = min(now + waits[target], end)
            rows.append((subject, now, stop, state, target if stop < end else None, x, z, group))
            state, now = target, stop
    return pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "x", "z", "group"])
