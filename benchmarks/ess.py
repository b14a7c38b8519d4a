"""Effective draws a second, for one of our models and a hand-written one, both under nutpie."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

import hazardzoo as hz
from benchmarks.tools import Row
from hazardzoo.engines.diagnostics import LEAST_ESS, MOST_R_HAT
from hazardzoo.engines.mixing import mixing
from hazardzoo.engines.nuts import nuts

_RUNS, _MOST_RUNS, _CHAINS, _TUNE = 3, 5, 2, 400
# Our own fits allow none. A peer would often be left with no run at all.
_MOST_DIVERGING = 0.005

LOW_RANK = {"adaptation": "low_rank"}

# From a seed to the draws, and which of them diverged.
type Sampler = Callable[[int], tuple[xr.Dataset, xr.DataArray]]


@dataclass(frozen=True)
class Peer:
    """A PyMC model with the best of nutpie's `settings` for it, and any values to `start` from.

    Variables whose names start with "raw" only serve the sampler, so their ESS does not count.
    """

    model: pm.Model
    description: str
    settings: dict[str, Any] = field(default_factory=dict)
    start: dict[str, Any] | None = None

    def sampler(self, draws: int) -> Sampler:
        placed = {"initial_points": self.start, "jitter_rvs": set()} if self.start else {}
        compiled = nutpie.compile_pymc_model(self.model, **placed)
        settings = {"draws": draws, "tune": _TUNE, "chains": _CHAINS} | self.settings

        def sample(seed: int) -> tuple[xr.Dataset, xr.DataArray]:
            run = nutpie.sample(
                compiled, seed=seed, progress_bar=False, save_warmup=False, **settings
            )
            posterior = run["posterior"].to_dataset()
            kept = [name for name in posterior if not name.startswith("raw")]
            return posterior[kept], run["sample_stats"]["diverging"]

        return sample


def our_sampler(model: Any, draws: int) -> Sampler:
    settings = {"draws": draws, "tune": _TUNE, "chains": _CHAINS}
    # A first short fit compiles, and reports the default `target_accept` for this model.
    with warnings.catch_warnings(action="ignore", category=hz.ConvergenceWarning):
        first = hz.fit(model, random_seed=0, progressbar=False, **settings | {"draws": 100})
    settings["target_accept"] = first.info["target_accept"]

    def sample(seed: int) -> tuple[xr.Dataset, xr.DataArray]:
        fresh = type(model)(model.structure, model.prior_table)  # It has not yet found its mode.
        groups, _ = nuts(fresh.target(False), np.random.default_rng(seed), False, **settings)
        return groups["posterior"], groups["sample_stats"]["diverging"]

    return sample


def ess_rate(sample: Sampler, seed: int) -> float | None:
    """Return the smallest bulk ESS a second, or None if the run did not converge.

    The time includes warm-up and our preconditioning, but not the computing of R-hat and ESS.
    """
    began = time.perf_counter()
    draws, diverging = sample(seed)
    seconds = time.perf_counter() - began
    every = np.concatenate([v.to_numpy().reshape(*v.shape[:2], -1) for v in draws.values()], -1)
    mixed = mixing(np.moveaxis(every, -1, 0))
    r_hat, ess = np.nanmax(mixed["r_hat"]), np.nanmin(mixed["ess_bulk"])
    converged = r_hat < MOST_R_HAT and ess > LEAST_ESS and diverging.mean() <= _MOST_DIVERGING
    return ess / seconds if converged else None


def ess_row(
    data: str, model: Any, peer: Peer, target: float, draws: int = 2000, headline: bool = True
) -> Row:
    """Compare the medians of each side's first three seeds that converge, among five."""
    samplers = {"our": our_sampler(model, draws), "the peer's": peer.sampler(draws)}
    medians, notes = [], []
    for whose, sample in samplers.items():
        rates, seed = [], 0
        while len(rates) < _RUNS and seed < _MOST_RUNS:
            seed += 1
            if (rate := ess_rate(sample, seed)) is not None:
                rates.append(rate)
        medians.append(np.median(rates) if rates else np.nan)
        if failed := seed - len(rates):
            notes.append(f"left out: {failed} of {whose} {seed} runs, which did not converge")
    work, note = f"Effective draws a second, {data}", "; ".join(notes)
    return Row(work, peer.description, *medians, target, "ESS/s", headline=headline, note=note)
