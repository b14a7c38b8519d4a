"""The priors of a joint model that can be swapped, and the model under others."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.pymc import Replacements, Substitute, copy_variables
from hazardzoo.core.joint.anatomy import Anatomy
from hazardzoo.core.parts import mark, part_of, prefix_of, shapes_of
from hazardzoo.errors import PriorError
from hazardzoo.priors import PriorSpec, symbolic
from hazardzoo.priors.conversion import as_prior
from hazardzoo.priors.prior import Prior
from hazardzoo.priors.table import NamedPrior, PriorTable, variable_name

# Any other transform, such as an ordering, changes what the prior means.
_PLAIN_TRANSFORMS = ("log", "logodds", "interval")


@dataclass(frozen=True)
class JointPrior(NamedPrior):
    """A prior of the `part` of that name, or with None of the user's own variable."""

    part: str | None = None
    is_score: bool = False

    def variable(self, spelling: str) -> str:
        if self.part is None:
            return spelling
        prefix = prefix_of(self.part)
        return prefix + variable_name(spelling.removeprefix(prefix))

    @property
    def spellings(self) -> list[str]:
        return [self.name] if self.part is None else super().spellings


def _of_part(name: str, table: PriorTable) -> Iterator[JointPrior]:
    prefix = prefix_of(name)
    for entry in (entry for entry in table.values() if not entry.prior.is_given):
        named, stated = prefix + entry.name, prefix + entry.stated_as
        yield JointPrior(named, entry.domain, entry.prior, stated, entry.is_default, name)


def _in_part(entry: JointPrior) -> NamedPrior:
    name, stated = (
        n.removeprefix(prefix_of(entry.part or "")) for n in (entry.name, entry.stated_as)
    )
    return NamedPrior(name, entry.domain, entry.prior, stated, entry.is_default)


def _of_user(model: pm.Model, variable: TensorVariable) -> JointPrior | None:
    """Read a variable's prior, if all its entries have the same one, with constant parameters."""
    if (entry := getattr(variable.tag, "prior", None)) and entry.name == variable.name:
        return entry
    transform = model.rvs_to_transforms.get(variable)
    if variable.owner is None or getattr(transform, "name", "log") not in _PLAIN_TRANSFORMS:
        return None
    if _is_hierarchical(variable):
        return None
    try:
        prior = as_prior(_one_entry(variable) if variable.ndim else variable)
    except (PriorError, AttributeError, TypeError, ValueError):
        return None
    domains = {"share": prior.lower >= 0 and prior.upper <= 1, "positive": prior.lower >= 0}
    domains["correlation"] = (prior.lower, prior.upper) == (-1, 1)
    domain = next((name for name, holds in domains.items() if holds), "real")
    entry = JointPrior(variable.name, domain, prior, variable.name)
    sources = ancestors(
        getattr(variable.owner.op, "dist_params", lambda n: n.inputs)(variable.owner)
    )
    if all(isinstance(v, Constant) for v in sources if v.owner is None):
        variable.tag.prior = entry  # Reading it is slow, and copies of the model keep tags.
    return entry


def _one_entry(variable: TensorVariable) -> Variable:
    node = variable.owner
    parameters = [parameter.squeeze() for parameter in node.op.dist_params(node)]
    if hasattr(node.op, "rv_op"):
        return node.op.rv_op(*parameters)
    return node.op.make_node(node.op.rng_param(node), None, *parameters).default_output()


def swappable(anatomy: Anatomy) -> PriorTable:
    """List the user's variables that have plain priors, and then each part's parameters."""
    fixed = [v for v in anatomy.model.data_vars if hasattr(v.tag, "prior")]
    own = list(filter(None, (_of_user(anatomy.model, v) for v in [*anatomy.free, *fixed])))
    scores = set(_scores(anatomy.model, PriorTable(own)))
    own = [replace(entry, is_score=entry.name in scores) for entry in own]
    parts = (_of_part(name, member.priors) for name, member in anatomy.members.items())
    listed = {entry.name for entry in own}
    others = (v.name for v in anatomy.free if v.name not in listed and not _is_hierarchical(v))
    return PriorTable([*own, *(entry for entries in parts for entry in entries)], others=others)


def _is_hierarchical(variable: TensorVariable) -> bool:
    """Tell whether a distribution depends on another of the model's variables."""
    return any(v.name and symbolic.is_random(v) for v in ancestors(variable.owner.inputs))


def _scores(model: pm.Model, table: PriorTable) -> Iterator[str]:
    """Name the standard normals that a positive variable scales, as in ``mu + tau * z``."""
    for node in (v.owner for v in ancestors(model.named_vars.values()) if v.owner):
        if node.op == pt.mul:
            factors = [v if v.name or not v.owner else v.owner.inputs[0] for v in node.inputs]
            entries = [table[v.name] for v in factors if v.name in table]
            if any(entry.domain == "positive" for entry in entries):
                yield from (entry.name for entry in entries if entry.prior == Prior.normal(0, 1))


def under_priors(anatomy: Anatomy, priors: PriorSpec, target: pm.Model) -> None:
    """Fill an empty model with this one's variables, some of them under other priors."""
    old, source = swappable(anatomy), anatomy.model
    if isinstance(priors, str):
        # A preset knows the families' parameters, and nothing of the user's.
        parts = (_of_part(n, m.priors.updated(priors)) for n, m in anatomy.members.items())
        new = old.with_entries(e for entries in parts for e in entries if e.name in old)
    else:
        new = old.updated(priors)
    changed = [e for name, e in new.items() if isinstance(e, JointPrior) and e != old[name]]
    substitutes: dict[str, Substitute] = {}
    for entry in changed:
        substitutes[entry.variable(old[entry.name].stated_as)] = dict
        substitutes[entry.variable(entry.name)] = partial(
            _substitute, source, old[entry.name], entry
        )
    copy_variables(source, target, substitutes=substitutes)
    for name, member in anatomy.members.items():
        part, own = member.part, [e for e in changed if e.part == name]
        added = {e.variable(spelling) for e in own for spelling in (e.name, e.stated_as)}
        fixed = {e.variable(e.name): np.array(e.fixed_value) for e in own if e.prior.is_fixed}
        data = {n: values for n, values in part.data.items() if n not in added} | fixed
        table = member.part.priors.with_entries(map(_in_part, own))
        if own:
            variables = target.named_vars.items()
            kept = [v for n, v in variables if part_of(v) is part or n in added]
            mark(kept, replace(part, priors=table, data=data))


def _substitute(source: pm.Model, old: NamedPrior, new: JointPrior) -> Replacements:
    variable = source[new.variable(new.name)]
    if new.part is not None:
        transform = source.rvs_to_transforms.get(variable)
        value = new.register(None if old.prior.is_bounded else transform)
        stated = source[new.variable(old.stated_as)]
        return {stated: value ** (1 / old.power), variable: value}
    dims, shape = source.named_vars_to_dims.get(new.name), shapes_of([variable])[0]
    value = symbolic.register(new.prior, new.name, shape=shape, dims=dims)
    value.tag.prior = new
    return {variable: value}
