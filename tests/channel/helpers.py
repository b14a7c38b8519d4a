"""Schemes, and slow calculations that share no code with the kernels."""

from itertools import product

import numpy as np
import xarray as xr
from scipy import stats
from scipy.linalg import expm, null_space
from scipy.special import logsumexp

import hazardzoo as hz
from tests.helpers import quietly

DT = 1e-4
# Seconds of clusters_long.abf that hold a cluster with no double opening.
LONG_CLUSTERS = [(1.89, 2.39), (7.24, 7.64), (17.3, 18.0)]
TWO = hz.Scheme("C <-> O", open=["O"])
TWO_RATES = {"C -> O": 300.0, "O -> C": 700.0}
THREE = hz.Scheme("C1 <-> C2 <-> O", open=["O"])
THREE_RATES = {"C1 -> C2": 100.0, "C2 -> C1": 400.0, "C2 -> O": 1500.0, "O -> C2": 600.0}
ONE_OPEN = hz.Scheme("C <-> O -> I, C -> I", open="O")
TWO_OPEN = hz.Scheme("C <-> O -> I <-> O2, C -> I", open=["O", "O2"])
SODIUM_RATES = {"C -> O": 2000, "O -> C": 600, "O -> I": 900, "C -> I": 500}
LOOP = hz.Scheme("C1 <-> O1 <-> C2 <-> O2 <-> C1", open=["O1", "O2"])


def loop_rates(open_ratio=10.0, drive=1.0):
    """O1 is left `open_ratio` times faster than O2; the loop's products differ by `drive`."""
    rates = {"C1 -> O1": 2000, "C1 -> O2": 500, "C2 -> O1": 50, "C2 -> O2": 200}
    rates |= {"O1 -> C1": 200 * open_ratio, "O1 -> C2": 50 * open_ratio}
    return rates | {"O2 -> C1": 250 * drive / (4 + drive), "O2 -> C2": 1000 / (4 + drive)}


def log(x):
    with np.errstate(divide="ignore"):
        return np.log(x)


def every_path(initial, transition, length):
    paths = np.array(list(product(range(len(initial)), repeat=length)))
    return paths, log(initial)[paths[:, 0]] + log(transition)[paths[:, :-1], paths[:, 1:]].sum(1)


def enumerated(initial, transition, log_emission):
    paths, prior = every_path(initial, transition, len(log_emission))
    return logsumexp(prior + log_emission[np.arange(len(log_emission)), paths].sum(axis=1))


def in_logs(initial, transition, log_emission):
    message = log(initial) + log_emission[0]
    for row in log_emission[1:]:
        message = np.logaddexp.reduce(message[:, None] + log(transition), axis=0) + row
    return logsumexp(message)


def normal_table(samples, means, sds):
    return np.nan_to_num(stats.norm(means, sds).logpdf(samples[:, None]), nan=0.0)


def stationary(generator):
    vector = null_space(generator.T)[:, 0]
    return vector / vector.sum()


def exact_filtered(samples, generator, levels, sds, taps):
    """Sum the multivariate normal density of a short trace over every path, from equilibrium."""
    size, taps = len(samples) + len(taps) - 1, np.asarray(taps)
    moving = np.array([np.convolve(row, taps, "valid") for row in np.eye(size)]).T
    paths, prior = every_path(stationary(generator), expm(generator * DT), size)
    variances = np.asarray(sds)[paths] ** 2 / (taps @ taps)
    covariance = np.einsum("ik,pk,jk->pij", moving, variances, moving)
    error = samples - np.asarray(levels)[paths] @ moving.T
    squares = (error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(axis=1)
    return logsumexp(prior - 0.5 * (squares + np.linalg.slogdet(2 * np.pi * covariance)[1]))


def build(sweeps, scheme=TWO, **options):
    return quietly(hz.ion_channel, sweeps, scheme, dt=DT, **options)


def values_of(model, named):
    """Take the named values, and the model's starting values for the rest."""
    assert set(named) <= set(model.prior_table)
    start = model.structure.starts()[0]
    return np.array([named.get(n, x) for n, x in zip(model.prior_table, start, strict=True)], float)


def fit_with(model, named):
    draws = model.to_dataset(np.tile(values_of(model, named), (1, 2, 1)))
    return model.as_fit(xr.DataTree.from_dict({"posterior": draws}))


def z_scores(fit, truth):
    """Return each estimate's distance from the truth, in posterior sds."""
    table = fit.summary().loc[list(truth)]
    return (table["mean"] - list(truth.values())) / table["sd"]
