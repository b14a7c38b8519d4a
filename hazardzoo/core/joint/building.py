"""The last step of every factory: a model that stands alone, or a part of the enclosing one."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.pymc import copy_variables
from hazardzoo.arrays import Seed
from hazardzoo.core.joint.anatomy import Anatomy
from hazardzoo.core.joint.fit import JointFit
from hazardzoo.core.joint.model import JointModel
from hazardzoo.core.joint.priors import swappable, under_priors
from hazardzoo.core.model import Model
from hazardzoo.core.parts import Links, Rebuild, parts_in, prefix_of, shapes_of
from hazardzoo.core.specification import Structure
from hazardzoo.errors import DataWarning, HazardzooError, PriorError, listing, warn
from hazardzoo.priors import PriorSpec, PriorTable
from hazardzoo.priors.prior import GIVEN, Prior
from hazardzoo.priors.symbolic import is_random
from hazardzoo.priors.table import variable_name

_LINK_TYPES: Any = (Variable, Model, np.ndarray, pd.Series)


class EnclosingModel(pm.Model):
    """What a plain `pm.Model` becomes when it gains a part: the same, with these few methods."""

    @property
    def priors(self) -> pd.DataFrame:
        """Every prior that can be swapped: of your own variables, and as ``part::name``."""
        return swappable(Anatomy(self)).frame()

    def with_priors(self, priors: PriorSpec) -> "EnclosingModel":
        """Return a copy with some of `priors` replaced, as `Model.with_priors` does."""
        other = EnclosingModel(model=None)
        under_priors(Anatomy(self), priors, other)
        return other

    def as_fit(self, idata: xr.DataTree) -> JointFit:
        """Wrap draws that PyMC made from this model, as `Model.as_fit` does."""
        return JointModel.of(self).as_fit(idata)

    def sample_prior(self, draws: int = 1000, *, random_seed: Seed = None) -> JointFit:
        """Draw from the priors alone, as a fit whose parts' predictions show what they imply."""
        return JointModel.of(self).sample_prior(draws, random_seed=random_seed)

    def __repr__(self) -> str:
        return f"<A PyMC model with the parts {listing(part.name for part in parts_in(self))}>"

    def _repr_html_(self) -> str | None:
        return None if self.discrete_value_vars else JointModel.of(self)._repr_html_()


def built[M: Model[Any]](
    kind: type[M],
    structure: Structure,
    priors: PriorSpec,
    name: Hashable,
    rebuild: Rebuild,
    preset: str | None = None,
) -> M:
    """Build a factory's model. With a `name`, also add it to the current PyMC model."""
    parent = pm.Model.get_context(error_if_none=False)
    links = _links(priors, parent, name)
    if name is None:
        return kind.new(structure, priors, preset)
    label = _label(name, parent)
    sharing = kind.with_shared_terms(structure, links, rebuild)
    defaults = sharing.structure.default_priors()
    table = PriorTable(e for n, e in defaults.updated(preset).items() if n not in sharing.unused)
    if isinstance(priors, Mapping):
        # A key's place among the others decides what it matches, so tensors wait their turn too.
        marked = {key: Prior(GIVEN, {"key": key}) for key in sharing.scalars}
        kept = {k: marked.get(k, v) for k, v in priors.items() if k in marked or k not in links}
        priors = marked | kept
    table, tensors = table.updated(priors), dict(sharing.blocks)
    for entry in (table[name] for name in table.given):
        key = entry.prior.parameters["key"]
        tensors[entry.name] = _scalar(key, sharing.scalars[key], entry.name, entry.power)
    model = kind(sharing.structure, table.giving(tensors), with_variables=False)
    model.name = prefix_of(label).removesuffix("::")
    model.add_variables(label, {variable_name(n): tensor for n, tensor in tensors.items()})
    if taken := [name for name in model.named_vars if name in parent.root.named_vars]:
        raise HazardzooError(f"The model already has {taken[0]!r}. Give this part another `name`.")
    copy_variables(model, parent, prefix_of(label))
    model.is_part = True
    if type(parent.root) is pm.Model:
        parent.root.__class__ = EnclosingModel
    model.warn_of_data()
    return model


def _label(name: Hashable, parent: Any) -> str:
    if parent is None:
        raise HazardzooError(
            "`name` makes this a part of a PyMC model. Call the factory inside `with pm.Model():`, "
            "or leave `name` out."
        )
    if not str(name).strip() or "::" in str(name):
        raise HazardzooError(f"A part's name cannot be blank or hold '::', as {name!r} does.")
    label = f"{parent.prefix}::{name}" if parent.prefix else str(name)
    if prefix_of(label) in (prefix_of(part.name) for part in parts_in(parent.root)):
        raise HazardzooError(f"The model already has a part {label!r}. Give each its own `name`.")
    return label


def _links(priors: PriorSpec, parent: Any, name: Hashable) -> Links:
    """Find the values of `priors` that are not priors, but belong to the enclosing model."""
    links, known = {}, set() if parent is None else set(parent.root.named_vars.values())
    for key, value in priors.items() if isinstance(priors, Mapping) else ():
        if not isinstance(value, _LINK_TYPES):
            continue
        drawn = (
            [v for v in ancestors([value]) if is_random(v)] if isinstance(value, Variable) else []
        )
        is_distribution = bool(drawn) and drawn[0] is value
        if name is None:
            if is_distribution and value in known:
                warn(
                    f"Without `name`, this model stands alone: {key!r} gets a copy of the prior of "
                    f"{value.name!r}, and is not that variable. Pass `name` to share it.",
                    DataWarning,
                )
            elif isinstance(value, Model) or known.intersection(drawn):
                raise PriorError(
                    f"{key!r} is given something of the enclosing model. Pass `name`, to make "
                    "this model a part of it."
                )
        elif not is_distribution or value.name or value.ndim or known.intersection(drawn):
            _require_known(key, value, known)
            links[key] = value
    return links


def _require_known(key: str, value: Any, known: set[Variable]) -> None:
    """A draw that is no variable of the model would never be inferred."""
    if isinstance(value, Model):
        strangers = [v for v in value.named_vars.values() if v not in known]
    elif isinstance(value, Variable):
        roots = value.owner.inputs if is_random(value) and not value.name else [value]
        sources = ancestors(roots, blockers=known)
        strangers = [v for v in sources if is_random(v) and v not in known]
    else:
        return
    if strangers:
        what = repr(strangers[0].name) if strangers[0].name else "a distribution"
        raise PriorError(
            f"The value for {key!r} uses {what}, which is not a variable of the enclosing model. "
            "Create it inside the same `with pm.Model():`, as pm.Normal('a name') does."
        )


def _scalar(key: str, value: Any, name: str, power: float) -> TensorVariable:
    if isinstance(value, Model):
        if name not in value.prior_table:
            raise PriorError(f"The part that is given for {key!r} has no parameter {name!r}.")
        return value[variable_name(name)]
    tensor = pt.as_tensor(np.asarray(value) if isinstance(value, pd.Series) else value)
    if tensor.ndim:
        raise PriorError(
            f"{name!r} is one number, but the value for {key!r} has shape "
            f"{shapes_of([tensor])[0]}. Index it, as effects[i]."
        )
    if not (is_random(tensor) and tensor.name is None):
        return tensor.astype("float64") if power == 1 else tensor**power
    if power != 1:
        raise PriorError(f"Give the distribution for {key!r} to {name!r} itself, the sd.")
    # Each parameter that a key matches gets a variable of its own.
    return change_dist_size(tensor, (), expand=True)
