"""A scalar prior as a PyMC distribution."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy.special import betaln

from hazardzoo.errors import PriorError
from hazardzoo.ops import densities
from hazardzoo.ops.kernel import PythonOp
from hazardzoo.priors import numeric
from hazardzoo.priors.complexity import PC, MixingPrior
from hazardzoo.priors.prior import FLAT, Prior

# PyMC lacks these, or has them only for some of the distributions that they can be made of.
_CUSTOM = ("BetaPrime", "Frechet", "LogLogistic", "Truncated", "Mixture", PC)


class Scaled(Transform):
    """Samples ``value / scale``, where the scale may depend on the distribution's parameters."""

    name = "scaled"

    def __init__(self, scale: Callable[..., Any], ndim_supp: int = 0) -> None:
        self.scale, self.ndim_supp = scale, ndim_supp

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.scale(*inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.scale(*inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        log_scale = pt.log(self.scale(*inputs)) + pt.zeros_like(value)
        return log_scale.sum(axis=-1) if self.ndim_supp else log_scale


def distribution(prior: Prior) -> TensorVariable:
    """Return the PyMC distribution, outside any model."""
    p = prior.parameters
    if prior.family == FLAT:
        if numeric.is_proper(prior):
            return pm.Uniform.dist(prior.lower, prior.upper)
        return pm.HalfFlat.dist() if prior.is_bounded else pm.Flat.dist()
    if prior.family == "BetaScaled":
        parameters = p["alpha"], p["beta"], prior.lower, prior.upper
        return pm.CustomDist.dist(*parameters, dist=_scaled_beta, class_name=prior.family)
    if prior.family in _CUSTOM:
        median = numeric.quantile(prior, np.array(0.5))
        return pm.CustomDist.dist(
            dist=partial(_draw, prior),
            logp=lambda value: log_density(prior, value),
            support_point=lambda rv, *_: pt.full_like(rv, median),
            class_name=prior.family,
        )
    if prior.family == "AsymmetricLaplace":
        p = p | {"b": 1 / p["b"]}  # PreliZ's b is a scale, and PyMC's a rate.
    # The name may come from a file, so it must be a distribution and nothing else.
    family: Any = getattr(pm.distributions, prior.family, None)
    if family is not pm.LogitNormal and pm.Continuous not in getattr(family, "__mro__", ()):
        raise PriorError(f"There is no continuous distribution {prior.family!r} here. Use another.")
    return family.dist(**p)


def register(
    prior: Prior,
    name: str,
    transform: Transform | None = None,
    shape: tuple[int, ...] = (),
    dims: tuple[str, ...] | None = None,
) -> TensorVariable:
    """Add a parameter to the current model; `transform` serves if it is unbounded."""
    if prior.is_fixed:
        return pm.Data(name, np.full(shape, prior.lower) if shape else prior.lower, dims=dims)
    if prior.is_given:
        return register_given(name)
    if prior.is_bounded:
        bounds = [None if math.isinf(bound) else bound for bound in (prior.lower, prior.upper)]
        transform = pm.distributions.transforms.log if bounds == [0, None] else Interval(*bounds)
    variable = change_dist_size(distribution(prior), shape) if shape else distribution(prior)
    return pm.modelcontext(None).register_rv(variable, name, default_transform=transform, dims=dims)


def is_random(variable: Variable) -> bool:
    """Tell whether a tensor is a distribution, in a model or outside any."""
    return hasattr(getattr(variable.owner, "op", None), "_print_name")


def register_given(name: str, dims: list[str] | None = None) -> TensorVariable:
    """Add to the current part the tensor, or the distribution, that it was given as `name`."""
    part = pm.modelcontext(None)
    value = part.links[name]
    if is_random(value) and value.name is None:
        return part.register_rv(value, name, dims=dims)
    return pm.Deterministic(name, value, dims=dims)


def log_density(prior: Prior, value: TensorVariable) -> TensorVariable:
    """Return the normalised log density of a tensor."""
    inside = pt.gt(value, prior.lower) & pt.le(value, prior.upper)
    interior = densities.constrain.py_func(0.0, prior.lower, prior.upper)[0]
    # Off the support a formula's gradient may be NaN, which would spoil a whole mixture's.
    x = pt.switch(inside, value, interior)
    return pt.switch(inside, _on_support(prior, x), -np.inf)


def _on_support(prior: Prior, x: TensorVariable) -> TensorVariable:
    p = {name: np.float64(value) for name, value in prior.parameters.items()}
    match prior.family:
        case "BetaPrime":
            a, b = p["alpha"], p["beta"]
            return (a - 1) * pt.log(x) - (a + b) * pt.log1p(x) - betaln(a, b)
        case "Frechet":
            z = -p["alpha"] * pt.log(x / p["sigma"])
            return pt.log(p["alpha"] / x) + z - pt.exp(z)
        case "LogLogistic":
            z = p["beta"] * pt.log(x / p["alpha"])
            return pt.log(p["beta"] / x) + z - 2 * pt.softplus(z)
        case "Truncated":
            return log_density(prior.parts[0], x) - np.log(numeric.frozen(prior).mass)
        case "Mixture":
            parts = pt.stack([log_density(part, x) for part in prior.parts], axis=-1)
            return pt.logsumexp(parts + np.log(p["weights"]), axis=-1)
        case "PC":
            return MixingPrior(prior).logpdf(x, pt) - np.log(numeric.frozen(prior).mass)
    return pm.logp(distribution(prior), x)


def _draw(prior: Prior, size: TensorVariable) -> TensorVariable:
    levels = pm.Uniform.dist(size=size)
    invert = PythonOp(lambda flat: [numeric.quantile(prior, flat)], ["float64"])
    return invert(levels.ravel()).reshape(levels.shape, ndim=levels.ndim)


def _scaled_beta(
    alpha: TensorVariable,
    beta: TensorVariable,
    lower: TensorVariable,
    upper: TensorVariable,
    size: TensorVariable,
) -> TensorVariable:
    return lower + (upper - lower) * pm.Beta.dist(alpha, beta, size=size)
