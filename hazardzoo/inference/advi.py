"""Mean-field and full-rank ADVI, run until the approximation stops moving."""

from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import softmax

from hazardzoo.arrays import Floats
from hazardzoo.errors import HazardzooError
from hazardzoo.inference.target import Target
from hazardzoo.progress import progress

_WINDOW = 50
_FIRST_RATE, _LAST_RATE = 0.2, 0.025
_FIRST_SAMPLES, _MOST_SAMPLES = 8, 64
_LARGEST_FULL_RANK = 2_000


class _Gaussian:
    """Its scale is a vector of sds (mean-field) or a lower-triangular matrix (full-rank)."""

    def __init__(self, mean: Floats, scale: Floats) -> None:
        self.mean, self.scale = mean, scale

    @property
    def sd(self) -> Floats:
        return self.scale if self.scale.ndim == 1 else np.linalg.norm(self.scale, axis=1)

    def spread(self, noise: Floats) -> Floats:
        return noise * self.scale if self.scale.ndim == 1 else noise @ self.scale.T

    def step(self, target: Target, samples: int, rate: float, rng: np.random.Generator) -> None:
        """Take a natural-gradient step. Its noise vanishes as the posterior becomes Gaussian."""
        noise = rng.standard_normal((samples // 2, len(self.mean)))
        noise = np.vstack([noise, -noise])
        values, gradients = target.evaluate(self.mean + self.spread(noise))
        if not np.isfinite(values).all():
            self.scale = self.scale * 0.9
            return
        mismatch = (
            gradients * self.scale if self.scale.ndim == 1 else gradients @ self.scale
        ) + noise
        self.mean = self.mean + self.spread(np.clip(rate * mismatch.mean(axis=0), -1, 1))
        stretch = np.exp(np.clip(0.5 * rate * (mismatch * noise).mean(axis=0), -0.5, 0.5))
        if self.scale.ndim == 1:
            self.scale = self.scale * stretch
            return
        # A few samples see only a few of the directions, so a full step would amplify their noise.
        shear = np.tril(mismatch.T @ noise, -1) * min(rate / samples, 0.4 / len(self.mean))
        shear /= max(1.0, 4 * np.linalg.norm(shear, axis=1).max())
        self.scale = self.scale @ (shear + np.diag(stretch))


def _ascend(
    target: Target,
    current: _Gaussian,
    samples: int,
    tolerance: float,
    max_steps: int,
    rng: np.random.Generator,
    bar: Any,
) -> tuple[_Gaussian, int, float]:
    """Return the last window's average, the steps taken, and how far that average moved.

    The move is in sds: its root mean square, or a fifth of its largest entry if that is more.
    When it stops shrinking, the step halves and the number of samples doubles.
    """
    average, rate, steps, change = _Gaussian(current.mean, current.scale), _FIRST_RATE, 0, np.inf
    while (
        change >= tolerance and steps + (window := int(_WINDOW * _FIRST_RATE / rate)) <= max_steps
    ):
        mean, scale = np.zeros(current.mean.shape), np.zeros(current.scale.shape)
        for _ in range(window):
            current.step(target, samples, rate, rng)
            mean, scale = mean + current.mean / window, scale + current.scale / window
            bar.update()
        previous, average, steps = average, _Gaussian(mean, scale), steps + window
        moves = np.abs([(mean - previous.mean) / average.sd, np.log(average.sd / previous.sd)])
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
) -> tuple[Floats, dict[str, Any]]:
    """Return draws and a report. Full-rank ADVI starts from the mean-field fit."""
    size = len(target.centre)
    if full_rank and size > _LARGEST_FULL_RANK:
        raise HazardzooError(
            f"Full-rank ADVI takes up to {_LARGEST_FULL_RANK:,} parameters, and this model has "
            f"{size:,}. Use method='advi' or method='laplace'."
        )
    with progress("ADVI", show=progressbar, delay=0) as bar:
        start = _Gaussian(target.centre, np.full(size, 0.3))
        average, steps, change = _ascend(
            target, start, _FIRST_SAMPLES, tolerance, max_steps, rng, bar
        )
        if full_rank:
            start = _Gaussian(average.mean, np.diag(average.scale))
            average, more, change = _ascend(
                target, start, _MOST_SAMPLES, tolerance, max_steps - steps, rng, bar
            )
            steps += more
    noise = rng.standard_normal((draws, size))
    positions = average.mean + average.spread(noise)
    log_ratios = target.evaluate(positions)[0] + 0.5 * (noise**2).sum(axis=1)
    return positions[None], {
        "converged": change < tolerance,
        "steps": steps,
        "pareto_k": _pareto_k(log_ratios),
        "weight_evenness": float(1 / (draws * (softmax(log_ratios) ** 2).sum())),
    }


def _pareto_k(log_ratios: Floats) -> float:
    """Return the tail shape of the importance ratios; infinity where it cannot be estimated."""
    finite = log_ratios[np.isfinite(log_ratios)]
    if len(finite) < max(100, 0.9 * len(log_ratios)):
        return np.inf
    if np.ptp(finite) < 1e-6:
        return 0.0
    return float(
        array_stats.pareto_khat(np.exp(finite - finite.max())[None], tail="right", r_eff=1)
    )
