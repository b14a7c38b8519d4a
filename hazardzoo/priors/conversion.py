"""From what a user gives to a prior, whose parameters mean what they do in PreliZ."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from hazardzoo.errors import PriorError
from hazardzoo.priors import numeric
from hazardzoo.priors.prior import FLAT, Prior
from hazardzoo.priors.symbolic import is_random


def as_prior(value: object) -> Prior:
    """Read a PreliZ or PyMC distribution, "flat", or a number."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, str) and value == FLAT:
        return Prior(FLAT)
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return Prior.fixed(float(value))
    if isinstance(value, Variable) and is_random(value):
        return _from_pymc(value)
    if type(value).__module__.startswith("preliz"):
        return _from_preliz(value)
    raise PriorError(
        f"{value!r} is not a prior. Give a PreliZ distribution such as pz.Normal(0, 1), "
        "a pm.Normal.dist(0, 1), 'flat', or a number that fixes the parameter."
    )


def truncated(dist: object, lower: float = -math.inf, upper: float = math.inf) -> Prior:
    part, bounds = _part(dist), _scalars("Truncated", {"lower": lower, "upper": upper})
    lower, upper = max(bounds["lower"], part.lower), min(bounds["upper"], part.upper)
    prior = Prior("Truncated", bounds, lower, upper, (part,))
    if not (lower < upper and numeric.frozen(prior).mass > 0):
        raise PriorError(f"{prior} has next to no probability between its bounds. Move them.")
    return prior


def mixture(dists: Sequence[object], weights: ArrayLike) -> Prior:
    shares = np.asarray(weights, dtype=float)
    if shares.shape != (len(dists),) or not (shares.min() >= 0 and 0 < shares.sum() < math.inf):
        raise PriorError("A Mixture needs a list of distributions, and a positive weight for each.")
    # Weights that already sum to 1 are left alone, so that a written prior reads back exactly.
    shares = shares if math.isclose(shares.sum(), 1) else shares / shares.sum()
    parts = tuple(_part(dist) for dist, share in zip(dists, shares, strict=True) if share)
    lowers, uppers = np.sort([[part.lower, part.upper] for part in parts], axis=0).T.tolist()
    prior = Prior("Mixture", {"weights": shares[shares > 0].tolist()}, lowers[0], uppers[-1], parts)
    if np.greater(lowers[1:], uppers[:-1]).any():
        raise PriorError(f"{prior} has a gap, which a sampler cannot cross. Let its parts overlap.")
    return prior


def shifted_wald(dist: Any, alpha: float) -> Prior:
    """Give a Wald distribution PyMC's shift, which PreliZ lacks."""
    if not alpha:
        return as_prior(dist)
    if not alpha > 0:
        raise PriorError(f"A Wald prior's shift, alpha, cannot be {alpha}. Make it positive.")
    given = {"mu": dist.mu, "lam": dist.lam, "alpha": alpha}
    return _checked(Prior("Wald", _scalars("Wald", given), lower=float(alpha)))


def _part(dist: object) -> Prior:
    prior = as_prior(dist)
    if prior.is_fixed or prior.family == FLAT:
        raise PriorError(f"Only proper distributions can be truncated or mixed, not {prior}.")
    return prior


def _scalars(family: str, given: dict[str, Any]) -> dict[str, float]:
    if any(np.size(value) != 1 for value in given.values()):
        raise PriorError(f"The {family} prior has array parameters. Give one number for each.")
    return {name: float(np.ravel(value)[0]) for name, value in given.items()}


def _from_preliz(distribution: Any) -> Prior:
    family = type(distribution).__name__
    if not distribution.is_frozen:
        raise PriorError(f"The {family} prior lacks parameters. Give them all.")
    if distribution.kind != "continuous" or family in ("Censored", "Hurdle"):
        raise PriorError(
            f"{family} is not continuous: it gives some single values a probability of their own, "
            "so it cannot be a prior here. To bound a prior, use Truncated."
        )
    if family == "Mixture":
        return mixture(distribution.dist, distribution.weights)
    if family == "Truncated":
        return truncated(distribution.dist, distribution.lower, distribution.upper)
    if family == "ChiSquared":
        family, given = "Gamma", {"alpha": distribution.nu / 2, "beta": 0.5}
    else:
        # A blank distribution names the parameters of its family's usual form.
        given = {name: getattr(distribution, name) for name in type(distribution)().param_names}
    parameters = _scalars(family, given)
    lower, upper = (float(np.ravel(bound)[0]) for bound in distribution.support)
    return _checked(Prior(family, parameters, lower, upper))


def _checked(prior: Prior) -> Prior:
    bounds = ("lower", "upper") if prior.family == "TruncatedNormal" else ()
    finite = all(math.isfinite(v) for name, v in prior.parameters.items() if name not in bounds)
    try:
        with np.errstate(all="ignore"):
            # SciPy answers NaN where the parameters make no distribution.
            if finite and not np.isnan(numeric.quantile(prior, np.array(0.5))):
                return prior
    except ZeroDivisionError:
        pass
    raise PriorError(f"{prior} has a parameter out of range. Correct it.")


def _evaluated(tensor: Variable) -> Any:
    with np.errstate(all="ignore"):
        return tensor.eval(mode="FAST_COMPILE")


def _from_pymc(variable: Variable) -> Prior:
    family = variable.owner.op._print_name[0]
    if family in ("Flat", "HalfFlat"):
        return Prior(FLAT) if family == "Flat" else Prior(FLAT, lower=0.0)
    remedy = "Give it as a PreliZ distribution with constant parameters."
    try:
        prior = _translated(variable, family)
        # A translation by name and position can drop a parameter, or take it for another.
        x = numeric.quantile(prior, np.array([0.1, 0.4, 0.8]))
        x = x[(x > prior.lower) & (x < prior.upper)]
        same = np.allclose(_evaluated(pm.logp(variable, x)), numeric.log_density(prior, x))
    except PriorError:
        raise
    except Exception as error:
        raise PriorError(f"Cannot read this {family} prior. {remedy}") from error
    if not same:
        raise PriorError(f"This {family} prior does not have the density of {prior}. {remedy}")
    return prior


def _translated(variable: Variable, family: str) -> Prior:
    import preliz  # Slow to import, and needed only here.

    op, inputs = variable.owner.op, variable.owner.inputs
    constants = {"Mixture": inputs[:2], "Censored": []}.get(family, inputs)
    if variable.ndim or any(map(is_random, ancestors(constants))):
        raise PriorError(f"The {family} prior must be a scalar with constant parameters.")
    if family == "Mixture":
        return mixture(inputs[2:], _evaluated(inputs[1]))
    if hasattr(op, "base_rv_op"):
        base = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        return truncated(base, *map(_evaluated, inputs[-2:]))
    found = preliz.from_pymc(variable)
    if family == "Wald":
        return shifted_wald(found, _evaluated(inputs[-1]))
    if family == "AsymmetricLaplace":
        found = preliz.AsymmetricLaplace(found.kappa, found.mu, 1 / found.b)
    return _from_preliz(found)
