"""Where a shifted Gaussian misdescribes an effect, found by quadrature along one line.

On an effect's line, every other coefficient is at its Gaussian mean given that effect.
"""

import numpy as np
from scipy.special import softmax

from hazardzoo.additive.laplace.latent import LatentModel, Mode
from hazardzoo.arrays import Floats

# In sds of the Gaussian. The nodes reach far, for a heavy tail or a second mode.
_PROBES, _STEP = np.array([-5.0, -2.0, 2.0, 5.0]), 0.05
_NODES = np.sinh(np.linspace(-4.4, 4.4, 89))
# A line needs no quadrature if each probe's root deviance is this near its distance, as a share.
_NEARLY_GAUSSIAN = 0.08
_MOST_SHIFT, _MOST_RATIO = 0.15, 1.15


def misfits(latent: LatentModel, mode: Mode) -> dict[str, dict[str, float]]:
    """Return the badly described effects: the error of each mean in sds, and its ratio of sds."""
    found = {}
    for k, effect in enumerate(latent.scalars):
        shift, ratio = _errors(latent, mode, k)
        if not (abs(shift) <= _MOST_SHIFT and 1 / _MOST_RATIO <= ratio <= _MOST_RATIO):
            found[effect.name] = {"shift": shift, "ratio": ratio}
    return found


def _errors(latent: LatentModel, mode: Mode, k: int) -> tuple[float, float]:
    span = latent.scalar_span
    column = mode.factor.solve(np.eye(1, latent.size, span.start + k)[0])
    direction = column / np.sqrt(column[span.start + k])

    def falls(distances: Floats) -> Floats:
        states = (mode.state + distance * direction for distance in distances)
        with np.errstate(all="ignore"):
            heights = np.array([latent.log_joint(state, mode.hyper)[0] for state in states])
        return mode.log_joint - np.where(np.isfinite(heights), heights, -np.inf)

    if np.allclose(2 * falls(_PROBES), _PROBES**2, rtol=2 * _NEARLY_GAUSSIAN, atol=0):
        return 0.0, 1.0
    # The third derivative, by which the fit has moved its mean.
    centre = -falls(_STEP * np.array([2.0, 1, -1, -2])) @ [1, -2, 2, -1] / (4 * _STEP**3)
    values = latent.scalar_priors.constrain(mode.state[span] + np.outer(_NODES, direction[span]))
    moments = []
    for fall in ((_NODES - centre) ** 2 / 2, falls(_NODES)):
        weights = softmax(np.log(np.gradient(_NODES)) - fall)
        mean = weights @ values[:, k]
        moments.append((mean, np.sqrt(weights @ (values[:, k] - mean) ** 2)))
    (fitted_mean, fitted_sd), (mean, sd) = moments
    return float((fitted_mean - mean) / sd), float(fitted_sd / sd)
