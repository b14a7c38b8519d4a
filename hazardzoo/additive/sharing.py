"""Curves, fields and group effects that a part takes from the enclosing model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from hazardzoo.additive.parameters import Block
from hazardzoo.additive.structure import AdditiveStructure
from hazardzoo.additive.terms.latent import Latent
from hazardzoo.additive.terms.smooth import Smooth
from hazardzoo.additive.terms.spatial import Car
from hazardzoo.core.model import Model
from hazardzoo.core.parts import Links, Rebuild, Sharing, part_of, parts_in, shapes_of
from hazardzoo.core.specification import Choices
from hazardzoo.errors import PriorError, listing
from hazardzoo.priors.symbolic import is_random
from hazardzoo.priors.table import variable_name

_BASIS = ("knots", "basis", "standardisation")
_TIME_ARGUMENTS = ("width", "cuts", "time_unit")


def shared_terms(structure: AdditiveStructure, links: Links, rebuild: Rebuild) -> Sharing:
    """Sort the links into scalars and blocks; a shared curve takes the earlier part's basis."""
    blocks = {block.name: block for block in structure.predictor.parameters.blocks}
    named = {name: value for key in links for name, value in _spelt_out(structure, key, links[key])}
    scalars = {name: value for name, value in named.items() if name not in blocks}
    given = {name: _as_tensor(name, value) for name, value in named.items() if name in blocks}
    for term in structure.predictor.terms:
        if isinstance(term, Latent) and term.name not in given:
            raise PriorError(f"{term.name} needs its tensor: pass priors={{{term.name!r}: ...}}.")
    borrowed: dict[str, Any] = {}
    for name, tensor in given.items():
        for other, block in _relatives(tensor):
            borrowed |= _basis_from(structure, blocks[name], other, block)
    if borrowed:
        old = structure
        choices = Choices(old.specification.choices.made | borrowed)
        structure = rebuild(replace(old.specification, choices=choices))
        structure.notes = old.notes
    own = structure.predictor.parameters.blocks
    given = {b.name: _fitting(b, given[b.name]) for b in own if b.name in given}
    used = {h.name for b in own if b.name not in given for h in b.prior.hypers} | set(scalars)
    unused = [h.name for b in own if b.name in given for h in b.hypers if h.name not in used]
    return Sharing(structure, scalars, given, unused)


def _spelt_out(structure: AdditiveStructure, key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Turn a term's name into those of its parameters. Any other key stays as it is."""
    term, places = structure.predictor.term(key), structure.predictor.parameters.places
    if term is not None and isinstance(value, Model):
        for member in term.members:
            if isinstance(member, Block):
                known = [h.name for h in member.hypers if h.name in value.prior_table]
                yield from ((name, value) for name in (member.name, *known))
            elif not member.name.endswith(".level") and member.name not in structure.redundant:
                yield member.name, value
    elif isinstance(term, Car) and len(term.blocks) > 1:
        yield from zip(
            (b.name for b in term.blocks), (value, np.zeros(len(term.places))), strict=True
        )
    elif term is not None and key not in places:
        names = (m.name for m in term.members)
        raise PriorError(
            f"{key!r} is a term with several parameters. Give it another part, to share that "
            f"part's; or give tensors to {listing(names)}."
        )
    elif isinstance(value, Model) and "*" in key and key not in places:
        raise PriorError(f"To share with another part, name each term or parameter, not {key!r}.")
    else:
        yield key, value


def _as_tensor(name: str, value: Any) -> TensorVariable:
    if not isinstance(value, Model):
        return pt.as_tensor(value.to_numpy(float) if isinstance(value, pd.Series) else value)
    if value.name_for(variable_name(name)) not in value.named_vars:
        raise PriorError(f"The part that is given for {name!r} has no such term.")
    return value[variable_name(name)]


def _random_vectors(tensor: Variable) -> set[Variable]:
    """Find those that reach a tensor entry by entry, with no indexing on the way."""
    sources = list(ancestors([tensor]))
    stops = [v for v in sources if is_random(v) or "Subtensor" in str(v.owner and v.owner.op)]
    return {v for v in ancestors([tensor], blockers=stops) if is_random(v) and v.ndim}


def _relatives(tensor: TensorVariable) -> Iterator[tuple[AdditiveStructure, Block]]:
    """Find the first block of an earlier part that is made of the same random numbers."""
    root, sources = pm.modelcontext(None).root, set(ancestors([tensor]))
    for part in (p for p in parts_in(root) if isinstance(p.structure, AdditiveStructure)):
        assert isinstance(part.structure, AdditiveStructure)
        for block in part.structure.predictor.parameters.blocks:
            variable = root.named_vars.get(part.variable(block.name))
            is_curve = not block.grouped and any(d.endswith(".direction") for d in block.coords)
            if variable is None or not is_curve:
                continue
            if variable in sources or _random_vectors(variable) & _random_vectors(tensor):
                yield part.structure, block
                return


def _basis_from(
    structure: AdditiveStructure, block: Block, other: AdditiveStructure, source: Block
) -> dict[str, Any]:
    """Return the choices under which two blocks' coefficients mean the same curve."""
    own, theirs = structure.predictor.term(block.term), other.predictor.term(source.term)
    mine, made = structure.specification.choices.made, other.specification.choices.made
    if block.grouped:
        return {}
    if not (isinstance(own, Smooth) and isinstance(theirs, Smooth)):
        common = (k for k in mine.keys() & made.keys() if k.endswith((*_BASIS, "locations")))
        if all(np.array_equal(mine[key], made[key]) for key in common):
            return {}
        raise PriorError(f"{block.term} can be shared only by parts with the same covariates.")
    times = [
        [s.specification.arguments.get(n) for n in _TIME_ARGUMENTS] for s in (structure, other)
    ]
    forms = [(s.basis.kind, s.basis.scaled, s.scale, s.copies) for s in (own, theirs)]
    if forms[0] != forms[1] or (own.scale is not None and times[0] != times[1]):
        raise PriorError(
            f"{block.term} can be shared only if both parts give it the same kind, scaling, levels "
            "and unit of time."
        )
    (first, last), (low, high) = own.basis.knots[[0, -1]], theirs.basis.knots[[0, -1]]
    if first < low or last > high:
        span = f"{min(first, low):g}, ..., {max(last, high):g}"
        raise PriorError(
            f"Here {block.term} runs from {first:g} to {last:g}, but the curve that it shares only "
            f"from {low:g} to {high:g}. In the first part, list knots that span both: "
            f"knots=[{span}]."
        )
    keys = (key for key in _BASIS if f"{source.term}.{key}" in made)
    return {f"{block.term}.{key}": made[f"{source.term}.{key}"] for key in keys}


def _fitting(block: Block, tensor: TensorVariable) -> TensorVariable:
    """Check a tensor's shape, and the labels of any variable that it is made of."""
    dim, labels = next(iter(block.coords.items()))
    if is_random(tensor) and tensor.name is None and not tensor.ndim:
        return change_dist_size(tensor, block.shape)
    if (shape := shapes_of([tensor])[0]) != block.shape:
        raise PriorError(
            f"{block.name!r} needs a tensor of shape {block.shape}, not {shape}: an entry for each "
            f"{dim.rpartition('.')[2]}, in the order {listing(labels, 4)}."
        )
    root, wanted = pm.modelcontext(None).root, list(map(str, labels))
    for variable in () if isinstance(labels, range) else _random_vectors(tensor):
        dims = root.named_vars_to_dims.get(variable.name) or [None]
        found = list(map(str, root.coords.get(dims[0]) or ()))
        is_of_part = part_of(variable) is not None
        if len(found) == len(wanted) and found != wanted and (is_of_part or set(found) & {*wanted}):
            raise PriorError(
                f"{block.name!r} has the labels {listing(wanted, 4)}, but {variable.name!r} has "
                f"{listing(found, 4)}. Index the tensor, to put its entries in the first order."
            )
    return tensor if tensor.dtype == "float64" else tensor.astype("float64")
