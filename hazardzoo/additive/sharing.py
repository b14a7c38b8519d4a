"""Curves, fields and group effects that a part takes from the enclosing model."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from hazardzoo.additive.meanings import common_choices, random_vectors
from hazardzoo.additive.parameters import Block
from hazardzoo.additive.structure import AdditiveStructure
from hazardzoo.additive.terms.latent import Latent
from hazardzoo.additive.terms.spatial import Car
from hazardzoo.arrays import Ints
from hazardzoo.core.model import Model
from hazardzoo.core.parts import Links, Rebuild, Sharing, part_of, shapes_of
from hazardzoo.core.specification import Choices
from hazardzoo.errors import PriorError, listing
from hazardzoo.priors.symbolic import is_random
from hazardzoo.priors.table import variable_name


def shared_terms(structure: AdditiveStructure, links: Links, rebuild: Rebuild) -> Sharing:
    """Sort the links into scalars and blocks; what is shared takes the earlier part's basis."""
    blocks = {block.name: block for block in structure.predictor.parameters.blocks}
    named = {name: value for key in links for name, value in _spelt_out(structure, key, links[key])}
    scalars = {name: value for name, value in named.items() if name not in blocks}
    given = {n: _as_tensor(structure, blocks[n], v) for n, v in named.items() if n in blocks}
    for term in structure.predictor.terms:
        if isinstance(term, Latent) and term.name not in given:
            raise PriorError(f"{term.name} needs its tensor: pass priors={{{term.name!r}: ...}}.")
    if borrowed := common_choices(structure, scalars, given):
        old = structure
        choices = Choices(old.specification.choices.made | borrowed)
        structure = rebuild(replace(old.specification, choices=choices))
        structure.notes = list(dict.fromkeys(old.notes))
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


def _as_tensor(structure: AdditiveStructure, block: Block, value: Any) -> TensorVariable:
    """Where the value has labels of its own, put its entries in the block's order."""
    labels: Any = next(iter(block.coords.values()))
    if isinstance(value, pd.Series):
        is_latent = isinstance(structure.predictor.term(block.term), Latent)
        labels = structure.specification.data.index if is_latent else labels
        is_unlabelled = value.index.equals(pd.RangeIndex(len(value))) and is_latent
        if not value.index.equals(pd.Index(labels)) and (
            not is_unlabelled or set(labels) == set(value.index)
        ):
            value = value.iloc[_order(block, labels, value.index, "Series")]
        return pt.as_tensor(value.to_numpy(float))
    if not isinstance(value, Model):
        return pt.as_tensor(value)
    name = value.name_for(variable_name(block.name))
    if name not in value.named_vars:
        raise PriorError(f"The part that is given for {block.name!r} has no such term.")
    theirs = value.coords[value.named_vars_to_dims[name][0]]
    if isinstance(labels, range) or list(theirs) == list(labels):
        return value[name]
    return value[name][_order(block, labels, theirs, "part")]


def _order(block: Block, wanted: Iterable[object], found: Iterable[object], what: str) -> Ints:
    index, labels = pd.Index(list(map(str, found))), list(map(str, wanted))
    if index.has_duplicates or (absent := [label for label in labels if label not in index]):
        problem = "has a label twice" if index.has_duplicates else f"lacks {listing(absent, 4)}"
        raise PriorError(
            f"The {what} that is given for {block.name!r} {problem}. It needs one value for each "
            f"of {listing(labels, 4)}."
        )
    return index.get_indexer(pd.Index(labels))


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
    for variable in () if isinstance(labels, range) else random_vectors(tensor):
        dims = root.named_vars_to_dims.get(variable.name) or [None]
        found = list(map(str, root.coords.get(dims[0]) or ()))
        is_of_part = part_of(variable) is not None
        if len(found) == len(wanted) and found != wanted and (is_of_part or set(found) & {*wanted}):
            raise PriorError(
                f"{block.name!r} has the labels {listing(wanted, 4)}, but {variable.name!r} has "
                f"{listing(found, 4)}. Index the tensor, to put its entries in the first order."
            )
    return tensor if tensor.dtype == "float64" else tensor.astype("float64")
