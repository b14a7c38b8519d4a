"""One scalar prior, as plain data that can be saved and turned back into a PyMC distribution."""

import math
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from hazardzoo.errors import PriorError
from hazardzoo.ops import densities

FLAT, FIXED = "flat", "fixed"

# Families whose density the kernels know, with the parameters that they are stored by.
_CANONICAL = {
    "Normal": ("mu", "sigma"),
    "HalfNormal": ("sigma",),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "StudentT": ("nu", "mu", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Uniform": ("lower", "upper"),
    "Beta": ("alpha", "beta"),
    "BetaScaled": ("alpha", "beta", "lower", "upper"),
}


@dataclass(frozen=True)
class Prior:
    """A distribution, "flat" or "fixed", by family name and parameters.

    Attributes
    ----------
    lower, upper
        The support.
    parts
        The distributions inside a truncation or a mixture.
    """

    family: str
    parameters: dict[str, Any] = field(default_factory=dict)
    lower: float = -math.inf
    upper: float = math.inf
    parts: tuple["Prior", ...] = ()

    @classmethod
    def normal(cls, mu: float, sigma: float) -> Self:
        return cls("Normal", {"mu": float(mu), "sigma": float(sigma)})

    @classmethod
    def exponential(cls, mean: float) -> Self:
        return cls("Exponential", {"lam": 1 / float(mean)}, lower=0.0)

    @classmethod
    def correlation(cls, shape: float) -> Self:
        parameters = {"alpha": float(shape), "beta": float(shape), "lower": -1.0, "upper": 1.0}
        return cls("BetaScaled", parameters, -1.0, 1.0)

    @classmethod
    def fixed(cls, value: float) -> Self:
        return cls(FIXED, {"value": float(value)}, float(value), float(value))

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        parts = tuple(map(cls.from_stored, stored["parts"]))
        return cls(stored["family"], stored["parameters"], stored["lower"], stored["upper"], parts)

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def is_fixed(self) -> bool:
        return self.family == FIXED

    @property
    def is_bounded(self) -> bool:
        return (self.lower, self.upper) != (-math.inf, math.inf)

    def __str__(self) -> str:
        if self.family == FLAT:
            return FLAT
        if self.is_fixed:
            return f"fixed at {self.lower:.4g}"
        shown = [
            f"{name}={value:.4g}" if np.ndim(value) == 0 else f"{name}={value}"
            for name, value in self.parameters.items()
        ]
        return f"{self.family}({', '.join([*map(str, self.parts), *shown])})"

    def kernel_row(self) -> list[float] | None:
        """Return the row for `ops.densities`, or None if PyMC must supply the density."""
        p, bounds = self.parameters, [self.lower, self.upper]
        match self.family:
            case "flat" | "Uniform":
                row = [densities.FLAT, 0, 0, 0]
            case "Normal" | "HalfNormal" | "TruncatedNormal":
                row = [densities.NORMAL, p.get("mu", 0), p["sigma"], 0]
            case "StudentT" | "HalfStudentT":
                row = [densities.STUDENT, p.get("mu", 0), p["sigma"], p["nu"]]
            case "Cauchy" | "HalfCauchy":
                row = [densities.STUDENT, p.get("alpha", 0), p["beta"], 1]
            case "Exponential":
                row = [densities.POWER, 0, p["lam"], 0]
            case "Gamma":
                row = [densities.POWER, p["alpha"] - 1, p["beta"], 0]
            case "InverseGamma":
                row = [densities.POWER, -p["alpha"] - 1, 0, p["beta"]]
            case "LogNormal":
                row = [densities.LOGNORMAL, p["mu"], p["sigma"], 0]
            case "Beta" | "BetaScaled":
                row = [densities.BETA, p["alpha"], p["beta"], 0]
            case _:
                return None
        return [*map(float, row), *bounds]

    def dist(self) -> Any:
        """Return the PyMC distribution, outside any model."""
        p = self.parameters
        if self.family == FLAT:
            if self.lower == 0:
                return pm.HalfFlat.dist()
            return pm.Uniform.dist(self.lower, self.upper) if self.is_bounded else pm.Flat.dist()
        if self.family == "BetaScaled":
            return pm.CustomDist.dist(
                p["alpha"], p["beta"], self.lower, self.upper, dist=_scaled_beta
            )
        if self.family == "Truncated":
            return pm.Truncated.dist(self.parts[0].dist(), **p)
        if self.family == "Mixture":
            return pm.Mixture.dist(p["weights"], [part.dist() for part in self.parts])
        # The name may come from a file, so it must be a distribution and nothing else.
        family = getattr(pm.distributions, self.family, None)
        if family is None or pm.Continuous not in getattr(family, "__mro__", ()):
            raise PriorError(f"PyMC has no continuous distribution {self.family!r}. Use another.")
        return family.dist(**p)

    def register(self, name: str, transform: Any = None) -> Any:
        """Add the parameter to the current model; `transform` serves if it is unbounded."""
        if self.is_fixed:
            return pm.Data(name, self.lower)
        if self.is_bounded:
            bounds = [None if math.isinf(bound) else bound for bound in (self.lower, self.upper)]
            transform = (
                pm.distributions.transforms.log if bounds == [0, None] else Interval(*bounds)
            )
        return pm.modelcontext(None).register_rv(self.dist(), name, default_transform=transform)

    def within(self, lower: float, upper: float) -> Self:
        """Give a flat prior the parameter's own range."""
        return replace(self, lower=lower, upper=upper) if self.family == FLAT else self


def _scaled_beta(alpha: Any, beta: Any, lower: Any, upper: Any, size: Any) -> Any:
    return lower + (upper - lower) * pm.Beta.dist(alpha, beta, size=size)


def as_prior(value: Any) -> Prior:
    """Read a PreliZ or PyMC distribution, "flat", or a number."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, str) and value == FLAT:
        return Prior(FLAT)
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return Prior.fixed(float(value))
    if isinstance(value, Variable) and hasattr(getattr(value.owner, "op", None), "_print_name"):
        return _from_pymc(value)
    if type(value).__module__.startswith("preliz"):
        return _from_preliz(value)
    raise PriorError(
        f"{value!r} is not a prior. Give a PreliZ distribution such as pz.Normal(0, 1), "
        "a pm.Normal.dist(0, 1), 'flat', or a number that fixes the parameter."
    )


def _from_preliz(distribution: Any) -> Prior:
    family = type(distribution).__name__
    if not distribution.is_frozen:
        raise PriorError(f"The {family} prior lacks parameters. Give them all.")
    if distribution.kind != "continuous" or family in ("Censored", "Hurdle"):
        raise PriorError(f"{family} is not continuous, so it cannot be a prior here.")
    parts: tuple[Prior, ...] = ()
    if family == "Mixture":
        parts = tuple(map(_from_preliz, distribution.dist))
        parameters = {"weights": np.asarray(distribution.weights, dtype=float).tolist()}
    else:
        if family == "Truncated":
            parts, given = (
                (_from_preliz(distribution.dist),),
                {"lower": distribution.lower, "upper": distribution.upper},
            )
        elif family in _CANONICAL:
            given = {name: getattr(distribution, name) for name in _CANONICAL[family]}
        else:
            given = distribution.params_dict
        if any(np.size(value) != 1 for value in given.values()):
            raise PriorError(f"The {family} prior has array parameters. Give one number for each.")
        parameters = {name: float(np.ravel(value)[0]) for name, value in given.items()}
    lower, upper = (float(np.ravel(bound)[0]) for bound in distribution.support)
    prior = Prior(family, parameters, lower, upper, parts)
    _check_parameters(prior)
    return prior


def _check_parameters(prior: Prior) -> None:
    signed = {"mu", "lower", "upper", *(["alpha"] if prior.family == "Cauchy" else [])}
    if prior.family in _CANONICAL:
        positive = [value for name, value in prior.parameters.items() if name not in signed]
        valid = all(0 < value < math.inf for value in positive) and math.isfinite(
            prior.parameters.get("mu", 0)
        )
        if not valid or not prior.lower < prior.upper:
            raise PriorError(f"{prior} has a parameter out of range. Correct it.")
        return
    try:
        prior.dist()
    except TypeError as error:
        raise PriorError(
            f"PyMC does not take the parameters of {prior}. Use another form."
        ) from error


def _from_pymc(variable: Any) -> Prior:
    import preliz  # Slow to import, and needed only here.

    family = variable.owner.op._print_name[0]
    if family in ("Flat", "HalfFlat"):
        return Prior(FLAT) if family == "Flat" else Prior(FLAT, lower=0.0)
    inputs = list(ancestors(variable.owner.inputs))
    random = any(hasattr(getattr(v.owner, "op", None), "_print_name") for v in inputs)
    if variable.ndim or (random and family != "Mixture"):
        raise PriorError(f"The {family} prior must be a scalar with constant parameters.")
    try:
        return _from_preliz(preliz.from_pymc(variable))
    except PriorError:
        raise
    except Exception as error:
        raise PriorError(
            f"Cannot read this {family} prior. Give it as a PreliZ distribution with constant "
            "parameters."
        ) from error
