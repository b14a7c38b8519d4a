"""Densities, quantiles and draws of a scalar prior, with nothing to compile."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from hazardzoo.arrays import Floats
from hazardzoo.errors import PriorError
from hazardzoo.priors.prior import FLAT, Prior

# The parameter that sets each family's width, and the power of the width that it is.
_WIDTHS = {
    **dict.fromkeys(("Normal", "HalfNormal", "TruncatedNormal", "LogNormal"), ("sigma", 1)),
    **dict.fromkeys(("StudentT", "HalfStudentT"), ("sigma", 1)),
    **dict.fromkeys(("Cauchy", "HalfCauchy", "InverseGamma"), ("beta", 1)),
    "Exponential": ("lam", -1),
    "Gamma": ("beta", -1),
}


def _preliz(prior: Prior) -> Any:
    import preliz  # Slow to import, and it compiles each distribution.

    if prior.family == "Mixture":
        return preliz.Mixture(list(map(_preliz, prior.parts)), **prior.parameters)
    prior.dist()  # Refuses a name, perhaps from a file, that is no distribution.
    return getattr(preliz, prior.family)(*map(_preliz, prior.parts), **prior.parameters)


def _frozen(prior: Prior) -> Any:
    p, lower, width = prior.parameters, prior.lower, prior.upper - prior.lower
    match prior.family:
        case "Normal":
            return stats.norm(p["mu"], p["sigma"])
        case "HalfNormal" | "TruncatedNormal":
            mu, sigma = p.get("mu", 0), p["sigma"]
            return stats.truncnorm((lower - mu) / sigma, (prior.upper - mu) / sigma, mu, sigma)
        case "StudentT" | "HalfStudentT":
            return stats.t(p["nu"], p.get("mu", 0), p["sigma"])
        case "Cauchy" | "HalfCauchy":
            return stats.cauchy(p.get("alpha", 0), p["beta"])
        case "Exponential":
            return stats.expon(scale=1 / p["lam"])
        case "Gamma":
            return stats.gamma(p["alpha"], scale=1 / p["beta"])
        case "InverseGamma":
            return stats.invgamma(p["alpha"], scale=p["beta"])
        case "LogNormal":
            return stats.lognorm(p["sigma"], scale=np.exp(p["mu"]))
        case "Uniform" | "Beta" | "BetaScaled" | "flat":
            return stats.beta(p.get("alpha", 1), p.get("beta", 1), lower, width)
    return _preliz(prior)


def _is_folded(prior: Prior) -> bool:
    """Whether `_frozen` gives the whole of a distribution that the prior is half of."""
    return prior.family in ("HalfStudentT", "HalfCauchy")


def is_proper(prior: Prior) -> bool:
    return prior.family != FLAT or bool(np.isfinite(prior.upper - prior.lower))


def log_density(prior: Prior, values: Floats) -> Floats:
    """Return the normalised log density; an improper prior's is 0 on its support."""
    inside = (values >= prior.lower) & (values <= prior.upper)
    with np.errstate(all="ignore"):
        found = _frozen(prior).logpdf(values) if is_proper(prior) else 0.0
    return np.where(inside, found + np.log(2) * _is_folded(prior), -np.inf)


def quantile(prior: Prior, levels: Floats) -> Floats:
    if prior.is_fixed:
        return np.full(np.shape(levels), prior.lower)
    if not is_proper(prior):
        raise PriorError("A flat prior cannot be drawn from.")
    with np.errstate(all="ignore"):
        return np.asarray(_frozen(prior).ppf((1 + levels) / 2 if _is_folded(prior) else levels))


def rescaled(prior: Prior, factor: float) -> Prior:
    """Return the prior `factor` times as wide; or as it is, if no parameter sets its width."""
    if prior.family not in _WIDTHS:
        return prior
    name, power = _WIDTHS[prior.family]
    return replace(
        prior, parameters=prior.parameters | {name: prior.parameters[name] * factor**power}
    )
