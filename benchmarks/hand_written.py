"""The README's melanoma analysis as an expert would write it in PyMC, with no hazardzoo."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from benchmarks.first_fit import report

MELANOMA = Path(__file__).parents[1] / "hazardzoo" / "datasets" / "melanoma.csv"
CELLS, KNOTS = 200, 20


def spline(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a cubic P-spline's linear trend, and its wiggles with unit prior variance."""
    x = (x - x.min()) / np.ptp(x)
    knots = np.arange(-3, KNOTS + 3) / (KNOTS - 1)
    basis = BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray()
    wiggles = basis @ np.linalg.pinv(np.diff(np.eye(basis.shape[1]), 2, axis=0))
    wiggles -= wiggles.mean(axis=0)
    return x - x.mean(), wiggles / np.sqrt((wiggles**2).sum(axis=1).mean())


def analyse() -> np.ndarray:
    data = pd.read_csv(MELANOMA)
    time, died = data["time"].to_numpy(float), (data["status"] == 1).to_numpy(float)
    ulcer, sex = data["ulcer"].to_numpy(), data["sex"].to_numpy(float)
    width = time.max() / CELLS
    cell = np.minimum(time // width, CELLS - 1).astype(int)
    place, unspent = ulcer * CELLS + cell, (cell + 1) * width - time
    trend, wiggles = spline(np.arange(CELLS) + 0.5)
    thickness, bends = spline(data["thickness"].to_numpy())
    # Plain vectors and one design keep the graph small, and so quick to compile.
    in_time = np.kron(np.tri(2), np.column_stack([np.ones(CELLS), trend, wiggles]))
    design = block_diag(in_time, np.column_stack([sex, thickness, bends]))
    is_wiggle = np.tile(np.arange(KNOTS + 2) >= 2, 3)
    owners = np.repeat(np.eye(3), KNOTS + 2, axis=0) * is_wiggle[:, None]
    deaths = np.append(np.bincount(place, died, 2 * CELLS), died) @ design
    crude = np.log(died.sum() / time.sum())
    with pm.Model():
        sd, z = pm.Exponential("sd", 1, shape=3), pm.Normal("z", shape=len(owners))
        theta = z * (owners @ sd + 2.5 * ~is_wiggle)
        rates = pt.exp(design @ theta)
        hazard, own = rates[: 2 * CELLS], rates[2 * CELLS :]
        cumulative = hazard.reshape((2, CELLS)).cumsum(axis=1).ravel()
        exposure = width * cumulative[place] - hazard[place] * unspent
        pm.Potential("deaths", deaths @ theta - np.exp(crude) * (own * exposure).sum())
        draws = pm.sample(chains=4, target_accept=0.9, random_seed=1, progressbar=False)
    az.summary(draws)
    sds, scores = (draws.posterior[name].to_numpy() for name in ("sd", "z"))
    log_hazards = scores * (sds @ owners.T + 2.5 * ~is_wiggle) @ design[: int(1825 / width)].T
    return np.exp(-width * np.exp(crude + log_hazards).sum(axis=-1))


if __name__ == "__main__":
    analyse()
    report()
