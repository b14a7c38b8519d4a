"""The levels of a record, from Gaussian mixtures fitted to its amplitude histogram."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.ndimage import uniform_filter1d

from hazardzoo.arrays import Floats
from hazardzoo.errors import DataError

# The density, per bin, of samples that belong to no level.
_STRAY = 1e-8
# Noise alone gains a few log units when it is split into levels.
_LEAST_GAIN = 10.0


@dataclass(frozen=True)
class Histogram:
    """The bins that hold a sample, however far out: a rare level may lie anywhere."""

    centres: Floats
    counts: Floats
    width: float

    @classmethod
    def of(cls, samples: Floats) -> "Histogram":
        least, low, middle, high, most = np.quantile(samples, [0.002, 0.05, 0.5, 0.95, 0.998])
        if least == most:
            raise DataError(
                "The trace is flat: nearly every sample is the same. Check the recording channel."
            )
        width = max((high - low) / 64, (most - least) / 1000)
        bins, counts = np.unique(np.round((samples - middle) / width), return_counts=True)
        return cls(middle + width * bins, counts.astype(float), float(width))

    def chances(self, means: Floats, sds: Floats) -> Floats:
        """Return each bin's probability, as mixtures by levels by bins."""
        z = (self.centres - means[..., None]) / sds[..., None]
        peak = self.width / (np.sqrt(2 * np.pi) * sds[..., None])
        return peak * np.exp(-0.5 * np.minimum(z * z, 100))

    def log_likelihood(self, chances: Floats) -> Floats:
        return np.log(chances + _STRAY) @ self.counts


@dataclass(frozen=True)
class Mixture:
    """Levels in rising order. `gain` is the log likelihood less that of a single Gaussian."""

    means: Floats
    sds: Floats
    weights: Floats
    gain: float

    @property
    def separation(self) -> float:
        """The mean step between levels, in noise sds."""
        return float(np.ptp(self.means) / (len(self.means) - 1) / (self.weights @ self.sds))

    def nearest(self, samples: Floats) -> Floats:
        return self.means[np.searchsorted((self.means[1:] + self.means[:-1]) / 2, samples)]


def _settle(histogram: Histogram, means: Floats, evenly: bool) -> tuple[Floats, Floats, Floats]:
    """Run EM from each row of evenly spaced means; return the means, one sd, and the weights."""
    x, ranks = histogram.centres, np.arange(means.shape[1])
    sd, weights = (means[:, 1:2] - means[:, :1]) / 4, np.full(means.shape, 1 / len(ranks))
    for _ in range(25):
        joint = weights[..., None] * histogram.chances(means, sd)
        share = joint * (histogram.counts / (joint.sum(axis=1) + _STRAY))[:, None]
        mass = share.sum(axis=2) + 1e-9
        weights, means = mass / mass.sum(axis=1, keepdims=True), (share @ x + 1e-9 * means) / mass
        if evenly:
            centred = ranks - (weights @ ranks)[:, None]
            step = (weights * centred * means).sum(axis=1) / (weights * centred**2).sum(axis=1)
            means = (weights * means).sum(axis=1, keepdims=True) + step[:, None] * centred
        squares = (share * (x - means[..., None]) ** 2).sum(axis=(1, 2))
        sd = np.sqrt(squares / mass.sum(axis=1) + histogram.width**2 / 4)[:, None]
    return means, sd, weights


def _steps(histogram: Histogram, size: int) -> Floats:
    """List trial steps: closely within the bulk of the samples, and thinly out to the farthest."""
    bulk = 64 * histogram.width
    farthest = max(np.ptp(histogram.centres), bulk)
    within = np.geomspace(bulk / (size + 1), bulk, min(2 * size + 2, 30), endpoint=False)
    return np.append(within, np.geomspace(bulk, farthest, 6))[:, None]


def _single_channel(histogram: Histogram, size: int) -> tuple[Floats, float, Floats]:
    """Fit freely spaced levels, with the histogram's peak as each of them in turn."""
    peak, steps = histogram.centres[histogram.counts.argmax()], _steps(histogram, size)
    starts = np.vstack([peak + steps * (np.arange(size) - rank) for rank in range(size)])
    means, sd, weights = _settle(histogram, starts, evenly=False)
    chances = (weights[..., None] * histogram.chances(means, sd)).sum(axis=1)
    best = histogram.log_likelihood(chances).argmax()
    order = np.argsort(means[best])
    return means[best, order], sd[best, 0], weights[best, order]


def _stacked(histogram: Histogram, size: int, steady: bool) -> tuple[Floats, float, Floats]:
    """Fit evenly spaced levels on both sides of the peak, and choose `size` adjacent ones.

    The outer levels may never be visited. What places them, and rules out half the true step, is
    that the number of open channels is binomial; or beta-binomial, if its mean varies.
    """
    peak, top = histogram.centres[histogram.counts.argmax()], size - 1
    starts = peak + _steps(histogram, size) * np.arange(-top, size)
    means, sd, weights = _settle(histogram, starts, evenly=True)
    chances, counts = histogram.chances(means, sd), np.arange(size)
    windows = counts[:, None] + counts
    seen = weights[:, windows] / weights[:, windows].sum(axis=2, keepdims=True)
    p = np.clip(seen @ counts / top, 1e-9, 1 - 1e-9)[..., None]
    laws = [stats.binom.pmf(counts, top, p)]
    laws += [] if steady else [stats.betabinom.pmf(counts, top, c * p, c * (1 - p)) for c in (4, 1)]
    shares = np.stack(laws, axis=2)
    scores = [histogram.log_likelihood(shares[:, k] @ chances[:, k : k + size]) for k in counts]
    window, best, _ = np.unravel_index(np.argmax(scores), np.shape(scores))
    return means[best, windows[window]], sd[best, 0], seen[best, window]


def _mixture(samples: Floats, size: int, channels: int, steady: bool) -> Mixture:
    histogram = Histogram.of(samples)
    # In bins from the peak, EM is the same in any unit and at any offset.
    origin, unit = histogram.centres[histogram.counts.argmax()], histogram.width
    histogram = replace(histogram, centres=(histogram.centres - origin) / unit, width=1.0)
    means, sd, weights = (
        _single_channel(histogram, size) if channels == 1 else _stacked(histogram, size, steady)
    )
    joint = weights[:, None] * histogram.chances(means, np.array([sd]))
    share = joint * histogram.counts / (joint.sum(axis=0) + _STRAY)
    squares = (share * (histogram.centres - means[:, None]) ** 2).sum(axis=1)
    # Ten samples' worth of the common sd steadies that of a rare level.
    sds = np.sqrt((squares + 10 * sd**2) / (share.sum(axis=1) + 10))
    single = histogram.chances((samples.mean() - origin) / unit, samples.std() / unit)
    gain = histogram.log_likelihood(joint.sum(axis=0)) - histogram.log_likelihood(single)
    return Mixture(origin + unit * means, unit * sds, weights, float(gain))


def without_edges(samples: Floats) -> Floats:
    """Drop the samples on a steep slope, which a filter leaves between the levels."""
    slopes = np.abs(samples[2:] - samples[:-2])
    if len(slopes) < 100 or not (typical := np.median(slopes)):
        return samples
    return samples[1:-1][slopes < 4 * typical]


def find_levels(
    sweeps: Sequence[Floats], n_classes: int, channels: int, steady: bool
) -> tuple[Mixture, list[Floats]]:
    """Find every level of the patch, in a moving average if the raw samples do not show them.

    The sweeps have no missing samples. They are `steady` if they share one open probability, which
    does not change with time. Return the levels, and the sweeps as they were averaged.
    """
    tried, size = [], (n_classes - 1) * channels + 1
    for width in (1, 3, 9):
        smoothed = [uniform_filter1d(sweep, width) for sweep in sweeps]
        kept = without_edges(np.concatenate(smoothed))
        mixture = _mixture(kept, size, channels, steady and n_classes == 2)
        real = mixture.gain > _LEAST_GAIN * width
        tried.append((real * mixture.separation, mixture, smoothed))
        # The rarer the steps, the clearer they must be to outnumber the noise's excursions.
        if real and stats.norm.sf(0.75 * mixture.separation) < 0.01 * (1 - mixture.weights.max()):
            return mixture, smoothed
    return max(tried, key=lambda trial: trial[0])[1:]
