"""Every prior of a model by name, and how the user's keys replace them."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from hazardzoo.arrays import Floats
from hazardzoo.errors import PriorError, listing, require_known, suggestion
from hazardzoo.priors import numeric, symbolic
from hazardzoo.priors.complexity import pc_prior
from hazardzoo.priors.conversion import as_prior
from hazardzoo.priors.prior import FLAT, GIVEN, Prior

type PriorSpec = Mapping[str, Any] | str | None

# The power that turns each way of stating a scale into an sd.
_POWERS = {"sd": 1.0, "variance": 0.5, "precision": -0.5}
RANGES = {
    "real": (-math.inf, math.inf),
    "positive": (0.0, math.inf),
    "correlation": (-1.0, 1.0),
    "share": (0.0, 1.0),
}
# Names that the models use for other things.
_DIMENSIONS = {"chain", "draw", "spell", "outcome", "observation"}
_OBSERVED = {"events", "counts", "suppressed", "estimates"}

_VAGUE_VARIANCE = Prior("InverseGamma", {"alpha": 0.001, "beta": 0.001}, lower=0.0)
_HALF_FLAT = Prior(FLAT, lower=0.0)
PRESETS: dict[str, dict[str, Prior]] = {
    "inverse_gamma": {"*.variance": _VAGUE_VARIANCE},
    "flat_effects": {"<effects>": Prior(FLAT)},
    "palmgren_ripatti": {
        "*.precision": Prior("Gamma", {"alpha": 1.0, "beta": 1.0}, lower=0.0),
        "<effects>": Prior(FLAT),
    },
    "kneib_hennerfeind": {"*.variance": _VAGUE_VARIANCE, "<effects>": Prior(FLAT)},
    "inla_pc": {
        "*.sd": Prior.exponential(-1 / math.log(0.01)),
        "*car(*).rho": pc_prior(),
        "<effects>": Prior.normal(0, 1000**0.5),
        **dict.fromkeys(("Intercept", "*.level", "*.trend"), Prior(FLAT)),
    },
}


def variable_name(name: str) -> str:
    """Spell a parameter's name as PyMC, xarray and NetCDF allow."""
    safe = name.replace("/", "\N{DIVISION SLASH}").replace("::", "\N{PROPORTION}")
    return f"{safe}_" if safe in _DIMENSIONS | _OBSERVED or safe.endswith(":") else safe


@dataclass(frozen=True)
class NamedPrior:
    """A parameter's prior, which for a scale may be on its variance or its precision.

    Attributes
    ----------
    domain
        "real", "positive", "share" or "correlation".
    stated_as
        The name that the prior is on.
    """

    name: str
    domain: str
    prior: Prior
    stated_as: str
    is_default: bool = True
    # Whether it is the z of a non-centred effect, ``tau * z``. Only a joint model has any.
    is_score = False

    @classmethod
    def on_support(cls, name: str, prior: Prior) -> Self:
        """Name a parameter that ranges over its default prior's support."""
        domain = {-math.inf: "real", 0: "positive", -1: "correlation"}[prior.lower]
        return cls(name, domain, prior, name)

    def variable(self, spelling: str) -> str:
        """Name the PyMC variable of one of its `spellings`."""
        return variable_name(spelling)

    @property
    def spellings(self) -> list[str]:
        if self.domain == "positive" and self.name.endswith(".sd"):
            return [self.name.removesuffix("sd") + form for form in _POWERS]
        return [self.name]

    @property
    def power(self) -> float:
        return 1.0 if self.stated_as == self.name else _POWERS[self.stated_as.rpartition(".")[2]]

    @property
    def fixed_value(self) -> float:
        return self.prior.lower**self.power

    @property
    def range(self) -> list[float]:
        """The least and greatest values of the parameter itself that the prior allows."""
        with np.errstate(divide="ignore"):
            return sorted(np.array([self.prior.lower, self.prior.upper]) ** self.power)

    def log_density(self, values: Floats) -> Floats:
        """Return the prior density of the parameter itself, whatever form it is stated on."""
        if self.power == 1:
            return numeric.log_density(self.prior, values)
        with np.errstate(all="ignore"):
            stated = values ** (1 / self.power)
            jacobian = np.log(stated / values / abs(self.power))
            return numeric.log_density(self.prior, stated) + jacobian

    def restated(self, spelling: str, prior: Prior) -> Self:
        lower, upper = RANGES[self.domain]
        if prior.family == FLAT and not prior.is_bounded:
            prior = replace(prior, lower=lower, upper=upper)
        on_edge = prior.is_fixed and prior.lower in (lower, upper)
        if not prior.is_given and (prior.lower < lower or prior.upper > upper or on_edge):
            example = "pz.HalfNormal(1)" if math.isinf(upper) else f"pz.Uniform({lower:g}, 1)"
            raise PriorError(
                f"{spelling!r} lies strictly between {lower:g} and {upper:g}, so its prior cannot "
                f"be {prior}. Use one on that range, such as {example}."
            )
        return replace(self, prior=prior, stated_as=spelling, is_default=False)

    def draws(self, values: Floats) -> dict[str, Floats]:
        """Name a free parameter's draws, also in the form that its prior is on."""
        return {self.stated_as: values ** (1 / self.power), self.name: values}

    def read(self, draws: xr.Dataset) -> Floats:
        """Return the parameter as chains by draws, whether it is free or fixed."""
        if self.prior.is_fixed:
            return np.full((draws.sizes["chain"], draws.sizes["draw"]), self.fixed_value)
        return draws[self.variable(self.name)].to_numpy()

    def log_prior(self, draws: xr.Dataset) -> Floats:
        """Return chains by draws: the density of the form that is stated, summed over a vector."""
        values = numeric.log_density(self.prior, self.read(draws) ** (1 / self.power))
        return values.reshape(*values.shape[:2], -1).sum(axis=-1)

    def register(self, transform: Transform | None = None) -> TensorVariable:
        """Add the parameter to the current PyMC model. A scale is returned as an sd."""
        if self.prior.is_fixed:
            return symbolic.register(Prior.fixed(self.fixed_value), self.variable(self.name))
        stated = symbolic.register(self.prior, self.variable(self.stated_as), transform)
        if self.power == 1:
            return stated
        return pm.Deterministic(self.variable(self.name), stated**self.power)


class PriorTable(Mapping[str, NamedPrior]):
    """An immutable mapping from parameter names to their priors.

    Attributes
    ----------
    given_blocks
        The curves and group effects whose coefficients an enclosing model gives.
    others
        The user's own variables that have a prior, but not one that can be swapped.
    """

    def __init__(
        self,
        entries: Iterable[NamedPrior],
        given_blocks: Iterable[str] = (),
        others: Iterable[str] = (),
    ) -> None:
        self._entries = {entry.name: entry for entry in entries}
        self.given_blocks, self.others = tuple(given_blocks), tuple(others)

    @property
    def unvaried(self) -> str:
        """Say which priors a study leaves alone, if any."""
        if not self.others:
            return ""
        return (
            f"The priors of {listing(self.others)} cannot be varied, so the results may depend on "
            "them unseen. Build the model under others, and compare the fits with hz.fit_many."
        )

    @cached_property
    def given(self) -> list[str]:
        """Name all that an enclosing model gives, in the order in which a `Target` takes it."""
        return [*(name for name, e in self.items() if e.prior.is_given), *self.given_blocks]

    @cached_property
    def free(self) -> dict[str, NamedPrior]:
        """The parameters that have a distribution of their own."""
        return {n: e for n, e in self.items() if not (e.prior.is_fixed or e.prior.is_given)}

    @property
    def top_level(self) -> dict[str, NamedPrior]:
        """The free priors that a study varies by default. A score's would only restate its sd's."""
        return {name: entry for name, entry in self.free.items() if not entry.is_score}

    def giving(self, names: Iterable[str]) -> "PriorTable":
        """Leave some parameters or blocks to an enclosing model."""
        names = list(names)
        given = [self[n].restated(n, Prior(GIVEN)) for n in names if n in self]
        blocks = dict.fromkeys([*self.given_blocks, *(n for n in names if n not in self)])
        return PriorTable([*self.values(), *given], blocks)

    def with_entries(self, entries: Iterable[NamedPrior]) -> "PriorTable":
        return PriorTable([*self.values(), *entries], self.given_blocks, self.others)

    def __getitem__(self, name: str) -> NamedPrior:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def updated(self, priors: PriorSpec) -> "PriorTable":
        """Apply a preset or a mapping. Exact keys beat wildcards; later ones beat earlier."""
        if priors is None:
            return self
        is_preset = isinstance(priors, str)
        if isinstance(priors, str):
            require_known(priors, PRESETS, "There is no preset", PriorError)
            priors = PRESETS[priors]
        if not isinstance(priors, Mapping):
            raise PriorError("`priors` must be a dict from names to priors, or a preset's name.")
        entries = dict(self._entries)
        spellings = {form: name for name, entry in entries.items() for form in entry.spellings}
        exact = [spellings[key] for key in priors if key in spellings]
        if twice := {name for name in exact if exact.count(name) > 1}:
            raise PriorError(f"{min(twice)!r} is given twice, in two forms. Keep one.")
        for key in sorted(priors, key=lambda key: key in spellings):
            matches = {spellings[key]: key} if key in spellings else self._matches(str(key))
            if not matches and not is_preset:
                known = spellings if re.search("variance|precision", str(key)) else self
                near = self.unvaried if key in self.others else suggestion(key, known)
                raise PriorError(f"The prior key {key!r} matches no parameter. {near}")
            try:
                prior = as_prior(priors[key])
            except PriorError as error:
                raise PriorError(f"Prior for {key!r}: {error}") from None
            for name, spelling in matches.items():
                entries[name] = entries[name].restated(spelling, prior)
        return self.with_entries(entries.values())

    def matching(self, keys: list[str]) -> list[str]:
        """Name the parameters that any of the keys match."""
        found: list[str] = []
        for key in keys:
            if not (matches := self.spelt(key)):
                raise PriorError(f"The key {key!r} matches no parameter. {suggestion(key, self)}")
            found += matches
        return list(dict.fromkeys(found))

    def spelt(self, key: str) -> list[str]:
        """Name the parameters that one key matches, if any."""
        return [key] if key in self else list(self._matches(str(key)))

    def _matches(self, key: str) -> dict[str, str]:
        if key == "<effects>":
            return {name: name for name, entry in self.items() if entry.domain == "real"}
        pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", key))), re.DOTALL)
        return {
            name: form
            for name, entry in self.items()
            for form in reversed(entry.spellings)
            # A variance or precision is meant only by a key that spells it out.
            if pattern.fullmatch(form) and (form == name or key.endswith(form.rpartition(".")[2]))
        }

    def frame(self) -> pd.DataFrame:
        rows = {}
        for name, entry in self.items():
            half_flat = " above 0" if entry.domain == "real" and entry.prior == _HALF_FLAT else ""
            on = entry.stated_as.rpartition(".")[2] if len(entry.spellings) > 1 else ""
            rows[name] = f"{entry.prior}{half_flat}", on, entry.is_default
        rows |= dict.fromkeys(self.given_blocks, (str(Prior(GIVEN)), "", False))
        return pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "on", "default"])

    def stored(self) -> list[dict[str, Any]]:
        entries = [vars(entry) | {"prior": entry.prior.stored()} for entry in self.values()]
        named = {"block": self.given_blocks, "other": self.others}
        return [*entries, *({kind: name} for kind, names in named.items() for name in names)]

    @classmethod
    def from_stored(cls, stored: list[dict[str, Any]], kind: type[NamedPrior] = NamedPrior) -> Self:
        scalars = (e for e in stored if "prior" in e)
        entries = [replace(kind(**e), prior=Prior.from_stored(e["prior"])) for e in scalars]
        return cls(entries, *([e[key] for e in stored if key in e] for key in ("block", "other")))
