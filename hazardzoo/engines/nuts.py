"""NUTS by nutpie, on a compiled target."""

import time
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from hazardzoo.adapters import nutpie
from hazardzoo.adapters.kernels import raise_any_failure
from hazardzoo.arrays import Floats
from hazardzoo.engines.target import Target
from hazardzoo.errors import HazardzooError
from hazardzoo.progress import progress

_MANY_COORDINATES, _TRIED_STARTS = 1000, 200
# When one chain fails, nutpie's other threads go on reading the data, so a failed run keeps them.
_RUNNING: dict[int, Target] = {}


def _start(centre: Floats, seed: int) -> Floats:
    """Start within a unit of the centre; among many coordinates, exactly a unit away in each.

    nutpie takes its first scales from the gradient, and one near 0 makes the first trees huge.
    """
    offsets = np.random.default_rng(seed).uniform(-1, 1, len(centre))
    return centre + (np.sign(offsets) if len(centre) > _MANY_COORDINATES else offsets)


def nuts(
    target: Target,
    rng: np.random.Generator,
    progressbar: bool,
    *,
    draws: int,
    target_accept: float,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    max_treedepth: int = 10,
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return the groups of a fit, and its report."""
    # The kernels that a step reaches are compiled or loaded here, and not by every chain at once.
    starts = chain([target.centre], (_start(target.centre, seed) for seed in range(_TRIED_STARTS)))
    if not any(np.isfinite(target.evaluate(start[None])[0][0]) for start in starts):
        raise HazardzooError(nutpie.NO_START)
    began, total = time.perf_counter(), chains * (tune + draws)
    start = partial(_start, target.centre)
    _RUNNING[id(target)] = target
    with progress("NUTS", total, show=progressbar, delay=0) as bar:
        positions, statistics = nutpie.sample(
            nutpie.describe(target.function, target.data, target.table, len(target.centre), start),
            lambda finished: bar.update(finished - bar.n),
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            seed=int(rng.integers(2**63)),
            target_accept=target_accept,
            maxdepth=max_treedepth,
            adaptation="diag" if target.is_whitened else "low_rank",
        )
        bar.update(total - bar.n)
    _RUNNING.pop(id(target), None)
    raise_any_failure()
    seconds = time.perf_counter() - began
    info = {"tune": tune, "target_accept": target_accept, "sampling_seconds": seconds}
    return {"posterior": target.to_dataset(positions), "sample_stats": statistics}, info
