"""One scalar prior, as plain data that can be saved."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hazardzoo.errors import DataWarning, warn
from hazardzoo.ops import densities

# A given parameter is a variable or an expression of an enclosing model.
FLAT, FIXED, GIVEN = "flat", "fixed", "given"


@dataclass(frozen=True)
class Prior:
    """A distribution, "flat", "fixed" or "given", by family name and parameters.

    Attributes
    ----------
    lower, upper
        The support.
    parts
        The distributions inside a truncation or a mixture.
    spectrum
        For a PC prior, the map that it is on: each eigenvalue's count, and the eigenvalue.
    """

    family: str
    parameters: dict[str, Any] = field(default_factory=dict)
    lower: float = -math.inf
    upper: float = math.inf
    parts: tuple["Prior", ...] = ()
    spectrum: list[list[float]] = field(default_factory=list, repr=False)

    @classmethod
    def normal(cls, mu: float, sigma: float) -> Self:
        return cls("Normal", {"mu": float(mu), "sigma": float(sigma)})

    @classmethod
    def log_normal(cls, median: float, sigma: float) -> Self:
        return cls("LogNormal", {"mu": math.log(median), "sigma": float(sigma)}, lower=0.0)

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
        family, parameters = stored["family"], stored["parameters"]
        if family == "AsymmetricLaplace" and not stored.get("b_is_scale"):
            # The file's draws were made with b as a rate, so that is the prior that they have.
            parameters = parameters | {"b": 1 / parameters["b"]}
            warn(
                "The release that saved this fit took an AsymmetricLaplace prior's b as a rate, as "
                f"PyMC does, so the draws have a scale of {parameters['b']:.4g}, which the priors "
                "now show as b. If you gave PreliZ's distribution, give it again and refit.",
                DataWarning,
            )
        parts = tuple(map(cls.from_stored, stored["parts"]))
        spectrum = stored.get("spectrum", [])
        return cls(family, parameters, stored["lower"], stored["upper"], parts, spectrum)

    def stored(self) -> dict[str, Any]:
        stored = vars(self) | {"parts": [part.stored() for part in self.parts]}
        if not self.spectrum:
            del stored["spectrum"]
        return stored | ({"b_is_scale": True} if self.family == "AsymmetricLaplace" else {})

    @property
    def is_fixed(self) -> bool:
        return self.family == FIXED

    @property
    def is_given(self) -> bool:
        return self.family == GIVEN

    @property
    def is_bounded(self) -> bool:
        return (self.lower, self.upper) != (-math.inf, math.inf)

    def __str__(self) -> str:
        if self.family == FLAT:
            return FLAT
        if self.is_given:
            return "from the enclosing model"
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
            case "flat" | "given" | "Uniform":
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
