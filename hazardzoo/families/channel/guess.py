"""Rough levels, noise, baselines and rates, which centre the priors and start the search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from hazardzoo.arrays import Floats
from hazardzoo.errors import DataError

_BINS = 400


@dataclass(frozen=True)
class _Mixture:
    means: Floats
    sds: Floats
    weights: Floats
    log_likelihood: float

    @property
    def separation(self) -> float:
        return float(np.ptp(self.means) / (len(self.means) - 1) / (self.weights @ self.sds))


def _histogram(samples: Floats) -> tuple[Floats, Floats]:
    """Bin the samples, leaving out those far beyond the rest."""
    low, high = np.quantile(samples, [0.002, 0.998])
    if low == high:
        raise DataError(
            "The trace is flat: nearly every sample is the same. Check the recording channel."
        )
    counts, edges = np.histogram(samples, _BINS, (low - (high - low) / 4, high + (high - low) / 4))
    return (edges[1:] + edges[:-1]) / 2, counts.astype(float)


def _mixture(samples: Floats, size: int, evenly: bool) -> _Mixture:
    """Fit a Gaussian mixture by EM, with one sd until the levels have settled."""
    x, counts = _histogram(samples)
    floor, rank, fits = x[1] - x[0], np.arange(size), []
    for tail in (0.003, 0.1):
        low, high = np.quantile(samples, [tail, 1 - tail])
        means = np.linspace(low, high, size)
        sds, weights = np.full(size, np.ptp(means) / (2 * size) + floor), np.full(size, 1 / size)
        for turn in range(60):
            joint = weights / sds * np.exp(-0.5 * ((x[:, None] - means) / sds) ** 2) + 1e-9 / floor
            share = joint * (counts / joint.sum(axis=1))[:, None]
            mass = share.sum(axis=0) + 1e-9
            weights, means = mass / mass.sum(), x @ share / mass
            if evenly:
                means = np.polyval(np.polyfit(rank, means, 1, w=np.sqrt(weights)), rank)
            squares = (share * (x[:, None] - means) ** 2).sum(axis=0)
            spread = squares / mass if turn == 59 else np.full(size, squares.sum() / mass.sum())
            sds = np.sqrt(spread + floor**2)
        order = np.argsort(means)
        score = float(counts @ np.log(joint.sum(axis=1)))
        fits.append(_Mixture(means[order], sds[order], weights[order], score))
    return max(fits, key=lambda fit: fit.log_likelihood)


def _levels(
    sweeps: Sequence[Floats], n_classes: int, channels: int
) -> tuple[_Mixture, list[Floats]]:
    """Find the levels, in a moving average if the raw samples do not show them."""
    tried = []
    for width in (1, 3, 9):
        smoothed = [uniform_filter1d(sweep, width) for sweep in sweeps]
        pooled = np.concatenate(smoothed)
        sizes = [(n_classes - 1) * k + 1 for k in range(1, channels + 1)]
        fits = [_mixture(pooled, size, evenly=channels > 1) for size in sizes]
        best = max(fits, key=lambda fit: fit.log_likelihood - 0.005 * len(pooled) * len(fit.means))
        tried.append((best, smoothed))
        if best.separation > 4:
            break
    return max(tried, key=lambda pair: pair[0].separation)


def _lines(
    times: Sequence[Floats], values: Sequence[Floats], baseline: str, drift: bool | str
) -> Floats:
    """Fit each sweep's (offset, slope per sample) by least squares, sharing what is shared."""
    moments = np.array(
        [
            [t.mean(), v.mean(), len(t) * t.var(), (t - t.mean()) @ v]
            for t, v in zip(times, values, strict=True)
        ]
    )
    time, mean, squares, products = moments.T
    slopes = np.zeros(len(times))
    if drift:
        slopes += (
            products / (squares + 1e-9)
            if drift == "sweep"
            else products.sum() / (squares.sum() + 1e-9)
        )
    offsets = mean - slopes * time
    return np.column_stack([(offsets - offsets[0]) * (baseline == "sweep"), slopes])


def _baselines(
    times: Sequence[Floats], sweeps: Sequence[Floats], sizes: tuple[int, int], options: Any
) -> tuple[Floats, list[Floats]]:
    """Follow the edge of the trace that leaves the sharper histogram, then refine."""

    def flattened(lines: Floats) -> list[Floats]:
        return [y - a - b * t for t, y, (a, b) in zip(times, sweeps, lines, strict=True)]

    def entropy(lines: Floats) -> float:
        x, counts = _histogram(np.concatenate(flattened(lines)))
        shares = counts[counts > 0] / counts.sum()
        return float(-shares @ np.log(shares / (x[1] - x[0])))

    pieces = [int(np.clip(len(t) // 100, 1, 12)) if options[1] else 1 for t in times]
    centres = [
        np.array([p.mean() for p in np.array_split(t, k)])
        for t, k in zip(times, pieces, strict=True)
    ]
    candidates = [np.zeros((len(sweeps), 2))]
    for edge in (0.03, 0.97):
        edges = [
            np.array([np.quantile(piece, edge) for piece in np.array_split(sweep, k)])
            for sweep, k in zip(sweeps, pieces, strict=True)
        ]
        candidates.append(_lines(centres, edges, *options))
    lines = min(candidates, key=entropy)
    for _ in range(3):
        mixture, smoothed = _levels(flattened(lines), *sizes)
        cuts = (mixture.means[1:] + mixture.means[:-1]) / 2
        ideal = [mixture.means[np.searchsorted(cuts, sweep)] for sweep in smoothed]
        lines = _lines(times, [y - level for y, level in zip(sweeps, ideal, strict=True)], *options)
    return lines, flattened(lines)


def _opens_upward(mixture: _Mixture) -> tuple[bool, bool]:
    """Take the level nearer zero as shut, unless zero is far from both and one is quieter.

    Also say whether the evidence conflicts or is absent.
    """
    (low, high), (low_sd, high_sd) = mixture.means[[0, -1]], mixture.sds[[0, -1]]
    by_zero, by_noise = bool(abs(low) <= abs(high)), bool(low_sd <= high_sd)
    noise_tells = max(low_sd, high_sd) > 1.2 * min(low_sd, high_sd)
    if min(abs(low), abs(high)) < 0.35 * (high - low):
        return by_zero, bool(noise_tells and by_noise != by_zero and mixture.weights.min() > 0.15)
    return (by_noise, by_noise != by_zero) if noise_tells else (by_zero, True)


def guess(
    sweeps: Sequence[Floats],
    n_classes: int,
    channels: int,
    openings: str | None,
    baseline: str,
    drift: bool | str,
) -> dict[str, Any]:
    """Return plain values for sweeps at one voltage. Rates and slopes are per sample."""
    times = [np.flatnonzero(~np.isnan(sweep)).astype(float) for sweep in sweeps]
    present, lines = [sweep[~np.isnan(sweep)] for sweep in sweeps], np.zeros((len(sweeps), 2))
    if drift or baseline == "sweep":
        lines, present = _baselines(times, present, (n_classes, channels), (baseline, drift))
    mixture, smoothed = _levels(present, n_classes, channels)
    upward, doubtful = _opens_upward(mixture) if openings is None else (openings == "up", False)
    means = mixture.means if upward else mixture.means[::-1]
    amplitude = means[n_classes - 1] - means[0]

    # Count the open channels with hysteresis, so that noise makes few false transitions.
    crossings, open_time = 0.0, 0.0
    for sweep in smoothed:
        height = np.clip((sweep - means[0]) / amplitude, 0, channels)
        settled = np.round(height[np.abs(height - np.round(height)) < 0.25])
        crossings, open_time = (
            crossings + np.abs(np.diff(settled)).sum(),
            open_time + height.round().sum(),
        )
    raw, cuts = np.concatenate(present), (mixture.means[1:] + mixture.means[:-1]) / 2
    residuals = raw - mixture.means[np.searchsorted(cuts, np.concatenate(smoothed))]
    sd = max(1.4826 * float(np.median(np.abs(residuals))), 1e-3 * abs(amplitude))
    clipped = np.clip(residuals, -3 * sd, 3 * sd)
    return {
        "levels": means[:n_classes].tolist(),
        "sd": sd,
        "correlation": float(clipped[1:] @ clipped[:-1] / (clipped @ clipped + 1e-6 * sd**2)),
        "opening": float((crossings / 2 + 1) / (channels * len(raw) - open_time + 2)),
        "shutting": float((crossings / 2 + 1) / (open_time + 2)),
        "baselines": lines.tolist(),
        "upward": upward,
        "doubtful": bool(doubtful),
    }
