"""A coefficient that parts share or pool must mean the same in each.

Knots, centres, scales and reference levels are taken from each part's own rows. A later part
adopts the earlier one's where that changes only its coordinates, and is refused otherwise.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from hazardzoo.additive.parameters import Block, Coefficient
from hazardzoo.additive.structure import AdditiveStructure
from hazardzoo.additive.terms.linear import Linear
from hazardzoo.additive.terms.smooth import Smooth
from hazardzoo.core.model import Model
from hazardzoo.core.parts import Links, parts_in
from hazardzoo.errors import PriorError
from hazardzoo.priors.symbolic import is_random
from hazardzoo.priors.table import variable_name

_BASIS = ("knots", "basis", "standardisation")
_LEAST_SPAN = 0.1
_TIME_ARGUMENTS = ("width", "cuts", "time_unit")


def common_choices(
    structure: AdditiveStructure, scalars: Links, blocks: Mapping[str, Variable]
) -> dict[str, Any]:
    """Return the choices to adopt from earlier parts, given what this one shares with them."""
    parameters, table = structure.predictor.parameters, structure.default_priors()
    coefficients, borrowed = {c.name: c for c in parameters.coefficients}, dict[str, Any]()
    for block in (b for b in parameters.blocks if b.name in blocks):
        for other, term in _related_curve(blocks[block.name]) if _is_curve(block) else ():
            borrowed |= _basis_from(structure, block.term, other, term)
        for other in _related(block.name, blocks[block.name]) if block.grouped else ():
            borrowed |= _origin_from(block, other, scalars)
    for key, value in scalars.items():
        for name in (name for name in table.spelt(key) if name in coefficients):
            for other in _related(name, value):
                borrowed |= _choices_for(coefficients[name], structure, other)
    own = structure.specification.choices.made
    return {
        key: value for key, value in borrowed.items() if not np.array_equal(value, own.get(key, ()))
    }


def _is_curve(block: Block) -> bool:
    return any(dim.endswith(".direction") for dim in block.coords)


def _origin_from(block: Block, other: AdditiveStructure, scalars: Links) -> dict[str, Any]:
    """A frailty with slopes is its groups' effect at the origin of those covariates."""
    theirs = next(b for b in other.predictor.parameters.blocks if b.name == block.name)
    has_sd = any(hyper.name in scalars for hyper in block.hypers)
    if has_sd and type(block.prior) is not type(theirs.prior):
        raise PriorError(f"{block.name} can be shared only if both parts give it the same `dist`.")
    if list(block.coords.values())[1:] != list(theirs.coords.values())[1:] and not _is_curve(block):
        raise PriorError(f"{block.name} can be shared only if both parts give it the same slopes.")
    key, made = f"{block.term}.standardisation", other.specification.choices.made
    return {key: made[key]} if key in made else {}


def _earlier() -> Iterator[tuple[AdditiveStructure, dict[str, Variable]]]:
    """Yield each earlier part with a formula, and its variables by parameter."""
    root = pm.modelcontext(None).root
    for part in parts_in(root):
        if isinstance(part.structure, AdditiveStructure):
            names = {n: part.variable(n) for n in part.structure.predictor.parameters.places}
            yield part.structure, {n: root[v] for n, v in names.items() if v in root.named_vars}


def _related(name: str, value: Any) -> Iterator[AdditiveStructure]:
    """Find the first part whose parameter of this name depends on a variable that `value` does."""
    if isinstance(value, Model):
        value = value.named_vars.get(value.name_for(variable_name(name)))
    sources = set(filter(is_random, ancestors([value]))) if isinstance(value, Variable) else set()
    for structure, variables in _earlier():
        if name in variables and sources.intersection(ancestors([variables[name]])):
            yield structure
            return


def _related_curve(tensor: Variable) -> Iterator[tuple[AdditiveStructure, str]]:
    """Find the first curve of an earlier part that is made of the same random numbers."""
    sources, vectors = set(ancestors([tensor])), random_vectors(tensor)
    for structure, variables in _earlier():
        for block in structure.predictor.parameters.blocks:
            variable = variables[block.name]
            if _is_curve(block) and (variable in sources or random_vectors(variable) & vectors):
                yield structure, block.term
                return


def random_vectors(tensor: Variable) -> set[Variable]:
    """Find those that reach a tensor entry by entry, with no indexing on the way."""
    sources = list(ancestors([tensor]))
    stops = [v for v in sources if is_random(v) or "Subtensor" in str(v.owner and v.owner.op)]
    return {v for v in ancestors([tensor], blockers=stops) if is_random(v) and v.ndim}


def _choices_for(
    coefficient: Coefficient, structure: AdditiveStructure, other: AdditiveStructure
) -> dict[str, Any]:
    name, made = coefficient.name, other.specification.choices.made
    if name.endswith(".trend") and coefficient.term != name:
        return _basis_from(structure, coefficient.term, other, coefficient.term)
    pairs = [(t, other.predictor.term(t.name)) for t in structure.predictor.terms]
    linear = [(t, same) for t, same in pairs if isinstance(t, Linear) and isinstance(same, Linear)]
    found, is_level = {}, name == "Intercept" or name.endswith(".level")
    for term, same in linear:
        if coefficient in term.coefficients:
            _require_same_coding(coefficient, term, made)
        elif is_level and [c.name for c in term.coefficients] == [
            c.name for c in same.coefficients
        ]:
            # A level is at the covariates' centres.
            found[f"{term.name}.centres"] = same.centres
    return found


def _require_same_coding(coefficient: Coefficient, term: Linear, made: Mapping[str, Any]) -> None:
    """An effect depends on how its variables are coded, and those that they interact with."""
    own = set(term.variables_of[term.coefficients.index(coefficient)])
    involved = {v for product in term.variables_of if own <= set(product) for v in product}
    for variable in sorted(involved, key=lambda variable: variable.label):
        label, theirs = variable.label, made.get(f"{variable.label}.levels")
        if variable.levels and theirs and variable.levels[0] != theirs[0]:
            raise PriorError(
                f"{coefficient.name!r} cannot be shared: the reference level of {label!r} is "
                f"{variable.levels[0]!r} here, but {theirs[0]!r} in the earlier part. Choose one "
                "that every part has, as in C(x, ref='a')."
            )
        for key in (
            k for k in made if k.endswith(".moments") and k.removesuffix(".moments") in label
        ):
            is_plain_slope = (
                key == f"{label}.moments" and label.startswith("center(") and variable in own
            )
            if not is_plain_slope and variable.choices.made.get(key, made[key]) != made[key]:
                raise PriorError(
                    f"{coefficient.name!r} cannot be shared: each part works out {label} from its "
                    "own rows. Centre or scale the column yourself, before you divide the data."
                )


def _basis_from(
    structure: AdditiveStructure, term: str, other: AdditiveStructure, source: str
) -> dict[str, Any]:
    """Return the choices under which two terms' coefficients mean the same curve."""
    own, theirs = structure.predictor.term(term), other.predictor.term(source)
    mine, made = structure.specification.choices.made, other.specification.choices.made
    if not (isinstance(own, Smooth) and isinstance(theirs, Smooth)):
        common = (k for k in mine.keys() & made.keys() if k.endswith((*_BASIS, "locations")))
        if all(np.array_equal(mine[key], made[key]) for key in common):
            return {}
        raise PriorError(
            f"{term} can be shared only by parts with the same values of its covariates."
        )
    times = [
        [s.specification.arguments.get(n) for n in _TIME_ARGUMENTS] for s in (structure, other)
    ]
    forms = [(s.basis.kind, s.basis.scaled, s.scale, s.copies) for s in (own, theirs)]
    if forms[0] != forms[1] or (own.scale is not None and times[0] != times[1]):
        raise PriorError(
            f"{term} can be shared only if both parts give it the same kind, scaling, levels "
            "and unit of time."
        )
    (first, last), (low, high) = own.basis.knots[[0, -1]], theirs.basis.knots[[0, -1]]
    if first < low or last > high:
        span = f"{min(first, low):g}, ..., {max(last, high):g}"
        raise PriorError(
            f"Here {term} runs from {first:g} to {last:g}, but the curve that it shares only "
            f"from {low:g} to {high:g}. In the first part, list knots that span both: "
            f"knots=[{span}]."
        )
    if last - first < _LEAST_SPAN * (high - low):
        structure.notes.append(
            f"Here {term} runs only from {first:g} to {last:g}, and the curve that it shares from "
            f"{low:g} to {high:g}. Check that the parts use the same units."
        )
    keys = (key for key in _BASIS if f"{source}.{key}" in made)
    return {f"{term}.{key}": made[f"{source}.{key}"] for key in keys}
