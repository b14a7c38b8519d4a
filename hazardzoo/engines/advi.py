"""ADVI, run until the approximation stops moving."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import softmax
from tqdm import tqdm

from hazardzoo import limits
from hazardzoo.adapters.arviz import pareto_k
from hazardzoo.arrays import Floats
from hazardzoo.engines.target import Target
from hazardzoo.errors import HazardzooError
from hazardzoo.progress import progress

_WINDOW = 50
_FIRST_RATE, _LAST_RATE = 0.2, 0.025
_FIRST_SAMPLES, _MOST_SAMPLES = 8, 64


class _Gaussian:
    """Its triangular scale is `diagonal`, and `below` that in the first few columns or in all."""

    def __init__(self, mean: Floats, diagonal: Floats, below: Floats) -> None:
        self.mean, self.diagonal, self.below = mean, diagonal, below
        self.width = below.shape[1]

    @property
    def parts(self) -> list[Floats]:
        return [self.mean, self.diagonal, self.below]

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.diagonal**2 + (self.below**2).sum(axis=1))

    def spread(self, noise: Floats) -> Floats:
        return noise * self.diagonal + noise[..., : self.width] @ self.below.T

    def step(self, target: Target, samples: int, rate: float, rng: np.random.Generator) -> None:
        """Take a natural-gradient step. Its noise vanishes as the posterior becomes Gaussian."""
        noise = rng.standard_normal((samples // 2, len(self.mean)))
        noise = np.vstack([noise, -noise])
        values, gradients = target.evaluate(self.mean + self.spread(noise))
        if not np.isfinite(values).all():
            self.diagonal, self.below = self.diagonal * 0.9, self.below * 0.9
            return
        mismatch, width = gradients * self.diagonal + noise, self.width
        mismatch[:, :width] += gradients @ self.below
        self.mean = self.mean + self.spread(np.clip(rate * mismatch.mean(axis=0), -1, 1))
        stretch = np.exp(np.clip(0.5 * rate * (mismatch * noise).mean(axis=0), -0.5, 0.5))
        # A few samples see only a few of the directions, so a full step would amplify their noise.
        pace = min(rate / samples, 0.4 / len(self.mean))
        shear = np.tril(mismatch.T @ noise[:, :width], -1) * pace
        shear /= max(1.0, 4 * np.linalg.norm(shear, axis=1).max())
        self.below = self.below * stretch[:width] + self.spread(shear.T).T
        self.diagonal = self.diagonal * stretch


def _ascend(
    target: Target,
    current: _Gaussian,
    samples: int,
    tolerance: float,
    max_steps: int,
    rng: np.random.Generator,
    bar: tqdm,
) -> tuple[_Gaussian, int, float]:
    """Return the last window's average, the steps taken, and how far that average moved.

    The move is in sds: its root mean square, or a fifth of its largest entry if that is more.
    When it stops shrinking, the step halves and the number of samples doubles.
    """
    average, rate, steps, change = _Gaussian(*current.parts), _FIRST_RATE, 0, np.inf
    while (
        change >= tolerance and steps + (window := int(_WINDOW * _FIRST_RATE / rate)) <= max_steps
    ):
        sums = [np.zeros(part.shape) for part in current.parts]
        for _ in range(window):
            current.step(target, samples, rate, rng)
            for total, part in zip(sums, current.parts, strict=True):
                total += part / window
            bar.update()
        previous, average, steps = average, _Gaussian(*sums), steps + window
        shift = (average.mean - previous.mean) / average.sd
        moves = np.abs([shift, np.log(average.sd / previous.sd)])
        last_change, change = change, float(max(np.sqrt((moves**2).mean()), moves.max() / 5))
        if change > 0.5 * last_change:
            rate, samples = max(rate / 2, _LAST_RATE), min(2 * samples, _MOST_SAMPLES)
    return average, steps, change


def advi(
    target: Target,
    rng: np.random.Generator,
    progressbar: bool,
    *,
    full_rank: bool,
    draws: int = 2000,
    tolerance: float = 0.02,
    max_steps: int = 20_000,
) -> tuple[Floats, Floats, dict[str, Any]]:
    """Return draws, their importance weights, and a report.

    A mean-field fit comes first. It then learns how everything depends on the hyperparameters,
    or with `full_rank` on everything else.
    """
    size = len(target.centre)
    if full_rank and size > limits.FULL_RANK_PARAMETERS:
        raise HazardzooError(
            f"Full-rank ADVI takes up to {limits.FULL_RANK_PARAMETERS:,} parameters, and this "
            f"model has {size:,}. Use method='advi' or method='laplace'."
        )
    with progress("ADVI", show=progressbar, delay=0) as bar:
        start = _Gaussian(target.centre, np.full(size, 0.3), np.zeros((size, 0)))
        average, steps, change = _ascend(
            target, start, _FIRST_SAMPLES, tolerance, max_steps, rng, bar
        )
        if width := size if full_rank else target.n_hyper:
            start = _Gaussian(average.mean, average.diagonal, np.zeros((size, width)))
            average, more, change = _ascend(
                target, start, _MOST_SAMPLES, tolerance, max_steps - steps, rng, bar
            )
            steps += more
    noise = rng.standard_normal((draws, size))
    positions = average.mean + average.spread(noise)
    weights, info = importance(target, positions, noise)
    return positions[None], weights, {"converged": change < tolerance, "steps": steps} | info


def importance(target: Target, positions: Floats, noise: Floats) -> tuple[Floats, dict[str, Any]]:
    """Weigh a Gaussian's draws, made from standard normal `noise`, and judge the weights."""
    log_ratios = target.evaluate(positions)[0] + 0.5 * (noise**2).sum(axis=1)
    weights = softmax(log_ratios)
    evenness = float(1 / (len(weights) * (weights**2).sum()))
    return weights, {"pareto_k": pareto_k(log_ratios), "weight_evenness": evenness}


def weighted_errors(estimates: Mapping[str, Floats], weights: Floats) -> dict[str, Any]:
    """Estimate each parameter's error in mean (in sds) and in sd (as a share), by reweighting."""
    errors = {}
    for name, draws in estimates.items():
        values = draws.ravel()
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2) + 1e-9 * values.std()
        errors[name] = [(values.mean() - mean) / sd, values.std() / sd - 1]
    return errors
