"""What a family with a formula builds from its data: terms, a likelihood and default priors."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from hazardzoo.additive.information import BorderedMatrix
from hazardzoo.additive.likelihood import Likelihood
from hazardzoo.additive.parameters import Coefficient
from hazardzoo.additive.terms.linear import Linear
from hazardzoo.additive.terms.predictor import Predictor
from hazardzoo.additive.terms.spatial import Car
from hazardzoo.core.specification import Specification
from hazardzoo.errors import DataError, listing
from hazardzoo.priors.complexity import PC
from hazardzoo.priors.table import NamedPrior, PriorTable

# A column is redundant if earlier ones explain all but this share of its information.
_REDUNDANT = 1e-10


@dataclass
class AdditiveStructure:
    """What a family builds from the data once, and shares between choices of priors.

    Attributes
    ----------
    curvature
        Roughly the information about each coefficient.
    """

    specification: Specification
    predictor: Predictor
    likelihood: Likelihood
    notes: list[str]

    def __post_init__(self) -> None:
        start = self.predictor.parameters.start()
        information = self.likelihood.rough_information(start)
        self.curvature = information.diagonal()
        # At the start a damped smooth is flat, so the data would say nothing of its strength.
        shapes = {t.name for t in self.predictor.terms if getattr(t, "function", "") == "damped"}
        if trends := [c.index for c in self.predictor.parameters.coefficients if c.term in shapes]:
            start[trends] += 1
            sloped = self.likelihood.rough_information(start).diagonal()
            self.curvature = np.where(self.curvature > 0, self.curvature, sloped)
        self.redundant: list[str] = self.specification.choices.decide(
            "redundant", lambda: self._find_redundant(information)
        )

    def _find_redundant(self, information: BorderedMatrix) -> list[str]:
        """Name the levels and trends that other terms already supply."""
        kept: list[Coefficient] = []
        redundant, unidentified = [], []
        inverse_root = np.zeros((len(self.predictor.parameters.coefficients),) * 2)
        # A baseline's own terms come first, then what the user wrote, then what was implied.
        ranked = sorted(
            self.predictor.parameters.coefficients,
            key=lambda c: (not c.term.endswith(("baseline", "Intercept")), c.optional),
        )
        for coefficient in ranked:
            own, n = information.dense[coefficient.index, coefficient.index], len(kept)
            places = [c.index for c in kept]
            projection = inverse_root[:n, :n] @ information.dense[places, coefficient.index]
            left, weights = own - projection @ projection, projection @ inverse_root[:n, :n]
            varies = coefficient.optional or own * coefficient.unit**2 > 1e-20
            if left > _REDUNDANT * own and varies:
                inverse_root[n, : n + 1] = np.append(-weights, 1) / np.sqrt(left)
                kept.append(coefficient)
            elif not coefficient.optional:
                sizes = np.abs(weights) * np.sqrt(information.dense.diagonal()[places])
                involved = compress(kept, sizes > 1e-4 * np.sqrt(own))
                others = [c.name for c in involved if not c.optional]
                unidentified.append(
                    f"{coefficient.name!r} is "
                    f"{f'a combination of {listing(others)}' if others else 'constant'}"
                )
            elif own > 0:
                redundant.append(coefficient.name)
        if unidentified and len(self.predictor.equations) == 1:
            terms = (term for term in self.predictor.terms if isinstance(term, Linear))
            raise DataError(
                "".join(term.empty_cells(self.specification.data.dropna()) for term in terms)
                or f"Among the rows at risk, {'; '.join(unidentified[:8])}. Remove it from the "
                "formula."
            )
        if unidentified:
            self.notes.append(
                f"Among the rows at risk, {'; '.join(unidentified[:8])}. Only priors identify "
                f"these {len(unidentified)} effect(s)."
            )
        return redundant

    def default_priors(self) -> PriorTable:
        entries = []
        for member in self.predictor.parameters.members:
            if not isinstance(member, Coefficient):
                entries += [NamedPrior(h.name, h.domain, h.default, h.name) for h in member.hypers]
            elif member.name not in self.redundant:
                entries.append(NamedPrior(member.name, "real", member.default, member.name))
        return PriorTable(entries)

    def on_maps(self, priors: PriorTable) -> PriorTable:
        """Tell each PC prior of a BYM2 term which graph it is on."""
        entries = dict(priors)
        for term in self.predictor.terms:
            if isinstance(term, Car) and term.kind == "bym2":
                entry = entries.get(f"{term.name}.rho")
                if entry and entry.prior.family == PC and not entry.prior.spectrum:
                    prior = replace(entry.prior, spectrum=term.spectrum.tolist())
                    entries[entry.name] = replace(entry, prior=prior)
        return priors.with_entries(entries.values())
