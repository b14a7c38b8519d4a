"""Rank-normalised R-hat and ESS (Vehtari et al. 2021), for thousands of parameters at once.

They equal ArviZ's, which takes longer over them than NUTS takes to sample a large model.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from hazardzoo.arrays import Floats, Ints

# So few numbers at a time stay in the processor's cache.
_NUMBERS_AT_ONCE = 100_000
_FEWEST_DRAWS, _FIRST_LAGS = 8, 8


def _normal_scores(ordered: Floats, order: Ints, table: Floats) -> Floats:
    """Score each row's ranks, and ties by their mean rank; `table` has every half rank's score."""
    by_rank = np.tile(table[::2], len(ordered))
    row, rank = np.nonzero(ordered[:, 1:] == ordered[:, :-1])
    if len(tied := row * ordered.shape[1] + rank):
        begins = np.diff(tied, prepend=-2) > 1
        run, ends = np.cumsum(begins) - 1, np.roll(begins, -1)
        by_rank[tied] = by_rank[tied + 1] = table[rank[begins] + rank[ends] + 1][run]
    scores = np.empty(ordered.size)
    scores[order.ravel()] = by_rank
    return scores


def _centre(chains: Floats) -> tuple[Floats, Floats]:
    """Centre each chain; return each parameter's variance within them, and the pooled estimate."""
    _, n_chains, n = chains.shape
    means = chains.mean(axis=2)
    chains -= means[..., None]
    within = np.einsum("pci,pci->p", chains, chains) / (n_chains * (n - 1))
    return within, within * (n - 1) / n + means.var(axis=1, ddof=1)


def _effective_size(chains: Floats, within: Floats, pooled: Floats) -> Floats:
    """Sum centred chains' autocorrelations in pairs, while those are positive (Geyer's rule)."""
    n, size = chains.shape[2], chains[0].size
    lags = (n - 1) // 2 * 2
    covariances = np.zeros((len(chains), lags))
    for lag in range(1, min(_FIRST_LAGS, lags)):
        covariances[:, lag] = np.einsum("pci,pci->p", chains[..., lag:], chains[..., :-lag]) / size
    # Most chains have forgotten their past by now, and only the others need every lag.
    early = 1 - (within[:, None] - covariances[:, :_FIRST_LAGS]) / pooled[:, None]
    if (slow := (early[:, 2::2] + early[:, 3::2] > 0).all(axis=1)).any():
        length = fft.next_fast_len(2 * n, real=True)
        power = (np.abs(fft.rfft(chains[slow], length)) ** 2).sum(axis=1)
        covariances[slow] = fft.irfft(power, length)[:, :lags] / size
    correlations = 1 - (within[:, None] - covariances) / pooled[:, None]
    correlations[:, 0] = 1.0
    even, pairs = correlations[:, ::2], correlations[:, ::2] + correlations[:, 1::2]
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    time = 2 * np.minimum.accumulate(pairs[:, :-1], axis=1).sum(axis=1, where=counted) - 1
    after = np.arange(len(pairs)), counted.sum(axis=1)
    time += np.where((even[after] > 0) | (pairs[after] >= 0), even[after], 0.0)
    return np.where(pooled > 0, size / np.maximum(time, 1 / np.log10(size)), size)


def _bulk(chains: Floats, table: Floats) -> tuple[Floats, Floats]:
    values = chains.reshape(len(chains), -1)
    n, offsets = values.shape[1], np.arange(0, values.size, values.shape[1])[:, None]
    order = values.argsort(axis=1) + offsets
    ordered = values.take(order)
    scores = _normal_scores(ordered, order, table).reshape(chains.shape)
    within, pooled = _centre(scores)
    distances = np.abs(ordered - (ordered[:, [n // 2 - 1]] + ordered[:, [n // 2]]) / 2)
    # They fall and then rise, and a stable sort merges two such runs in one pass.
    merged = distances.argsort(axis=1, kind="stable") + offsets
    folded = _normal_scores(distances.take(merged), order.take(merged), table)
    folded_within, folded_pooled = _centre(folded.reshape(chains.shape))
    r_hat = np.sqrt(np.fmax(pooled / within, folded_pooled / folded_within))
    return r_hat, _effective_size(scores, within, pooled)


def _tail(chains: Floats, limits: Floats) -> Floats:
    lower, upper = ((chains <= limit[:, None, None]).astype(float) for limit in limits)
    return np.minimum(*(_effective_size(side, *_centre(side)) for side in (lower, upper)))


def mixing(draws: Floats, *, tail: bool = False) -> dict[str, Floats]:
    """Return R-hat and the ESS of draws given as parameters by chains by draws.

    Every chain is split in two, so that one alone is compared with itself.
    """
    result = np.full((2 + tail, len(draws)), np.nan)
    half, n_halves = draws.shape[2] // 2, 2 * draws.shape[1]
    size = half * n_halves
    table = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    step = max(1, _NUMBERS_AT_ONCE // max(size, 1))
    for first in range(0, len(draws) * (draws.shape[2] >= _FEWEST_DRAWS), step):
        some = np.ascontiguousarray(draws[first : first + step], dtype=float)
        moving = np.flatnonzero(np.ptp(some, axis=(1, 2)) > 0)
        if not len(moving):
            continue
        halves = np.concatenate([some[moving, :, :half], some[moving, :, -half:]], axis=2)
        halves = halves.reshape(len(moving), n_halves, half)
        with np.errstate(divide="ignore", invalid="ignore"):
            result[:2, first + moving] = _bulk(halves, table)
            if tail:
                limits = np.quantile(some[moving], [0.05, 0.95], axis=(1, 2))
                result[2, first + moving] = _tail(halves, limits)
    return dict(zip(("r_hat", "ess_bulk", "ess_tail"), result, strict=False))
