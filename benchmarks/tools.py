"""Timing, table rows and data for the benchmarks."""

import multiprocessing
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

import hazardzoo as hz
from benchmarks.first_fit import peak_of_this_process
from hazardzoo.arrays import Floats

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"


class Unavailable(Exception):
    """A benchmark's data or peer is not on this machine."""


def real_path(name: str) -> Path:
    if not (REAL_DATA / name).exists():
        raise Unavailable(f"{name} is not beside the checkout")
    return REAL_DATA / name


@dataclass(frozen=True)
class Row:
    """One comparison, in "s", "bytes" or "ESS/s". A `ceiling` limits ours over theirs.

    A `headline` row belongs in docs/performance.md, so its `work` and `against` are in a user's
    words. Those two identify it there; what may change between runs goes in `note`.
    """

    work: str
    against: str
    ours: float
    theirs: float
    target: float | None
    unit: str = "s"
    ceiling: bool = False
    headline: bool = False
    note: str = ""

    def _show(self, value: float) -> str:
        if np.isnan(value):
            return "none"
        if self.unit == "bytes":
            return f"{value / 2**20:,.0f} MB"
        if self.unit == "s" and value < 1:
            return f"{value * 1e6:.3g} µs" if value < 1e-3 else f"{value * 1e3:.3g} ms"
        return f"{value:,.{0 if value >= 100 else 1}f} {self.unit}"

    def __str__(self) -> str:
        ratio = (
            self.ours / self.theirs
            if self.ceiling or self.unit == "ESS/s"
            else self.theirs / self.ours
        )
        verdict, digits = "", 0 if ratio >= 100 else 1 if ratio >= 2 else 2
        if self.target is not None and not np.isnan(ratio):
            met = ratio <= self.target if self.ceiling else ratio >= self.target
            verdict = f"{'≤' if self.ceiling else '≥'} {self.target:g}{'' if met else ', missed'}"
        cells = [
            self.work,
            self.against,
            self._show(self.ours),
            self._show(self.theirs),
            "none" if np.isnan(ratio) else f"{ratio:,.{digits}f}",
            f"{verdict} ({self.note})".strip() if self.note else verdict,
        ]
        return f"| {' | '.join(cells)} |"


def best_seconds(*calls: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Time each call, warm, in alternating rounds of at least 0.2 s; keep each one's best."""
    timers = [timeit.Timer(call) for call in calls]
    for call in calls:
        call()
    counts = [timer.autorange()[0] for timer in timers]
    return np.min(
        [[t.timeit(n) / n for t, n in zip(timers, counts, strict=True)] for _ in range(rounds)],
        axis=0,
    ).tolist()


def _peak_after(call: Callable[[], Any]) -> int:
    with warnings.catch_warnings(action="ignore"):
        call()
    return peak_of_this_process()


def peak_bytes(call: Callable[[], Any]) -> int:
    """Return the peak resident memory of a new process that makes a call, imports included.

    Make the call here first, so that the process loads its compiled code from disk.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_after, call).result()


def with_gradient(build: Callable[[Any], Any], point: Any) -> Callable[[], Any]:
    """Compile a scalar graph of one vector, and its gradient, as a call at `point`."""
    vector = pt.dvector()
    value = build(vector)
    function = pytensor.function([vector], [value, pt.grad(value, vector)], trust_input=True)
    return lambda: function(point)


def near_the_start(model: Any) -> Floats:
    start = model.structure.predictor.parameters.start()
    return start + 0.01 * np.random.default_rng(0).normal(size=len(start))


def likelihood_gradient(model: Any, point: Any) -> Callable[[], Any]:
    """Compile an additive model's log likelihood, through its Ops."""
    likelihood = model.structure.likelihood
    return with_gradient(
        lambda vector: likelihood.graph(vector, *map(pytensor.shared, likelihood.data)), point
    )


def _short_fit(build: Callable[[int], Any], size: int) -> None:
    # Set here, so that neither size is sampled for longer or a second time.
    settings = {"draws": 300, "tune": 300, "chains": 2, "target_accept": 0.9}
    with warnings.catch_warnings(action="ignore", category=hz.ConvergenceWarning):
        hz.fit(build(size), random_seed=1, progressbar=False, **settings)


def growth_rows(what: str, build: Callable[[int], Any], most: float | None = None) -> list[Row]:
    """Compare building and fitting ``build(10)`` with ``build(1)``, in time and in memory."""
    fits = [partial(_short_fit, build, size) for size in (10, 1)]
    fits[1]()
    seconds = [min(timeit.repeat(fit, number=1, repeat=2)) for fit in fits]
    work, against = f"Ten times the {what}", "the original size"
    peaks = [peak_bytes(fit) for fit in fits]
    return [
        Row(f"{work}: building and NUTS", against, *seconds, most, ceiling=True),
        Row(f"{work}: peak memory of that process", against, *peaks, None, "bytes", ceiling=True),
    ]
