"""Which level each sweep is on, when an offset of its own could put it whole steps away."""

import numpy as np
from scipy.special import logsumexp, softmax

from hazardzoo.arrays import Floats

# In steps.
_SPREADS = np.geomspace(0.05, 5, 12)


def chances(places: Floats, log_likelihoods: Floats) -> Floats:
    """Weigh each sweep's possible offsets, which are in steps, as readings by sweeps.

    A sweep that never changes level fits any level. So the offsets are taken to share a Student t
    distribution, with the centre and spread that suit all the sweeps best.
    """
    likeliest = np.take_along_axis(places, log_likelihoods.argmax(axis=0)[None], axis=0)
    scores = (
        log_likelihoods - np.log(spread) - 2.5 * np.log1p(((places - centre) / spread) ** 2 / 4)
        for centre in np.quantile(likeliest, np.linspace(0, 1, 9), method="nearest")
        for spread in _SPREADS
    )
    return softmax(max(scores, key=lambda score: logsumexp(score, axis=0).sum()), axis=0)
