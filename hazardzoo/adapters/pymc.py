"""Moving variables between PyMC models, and the density of some of a model's variables.

This rests on a model's own lists and on two functions that PyMC does not export, which
tests/joint watches.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable, clone_get_equiv
from pytensor.graph.traversal import ancestors

type Replacements = dict[Variable, Variable]
# Adds a variable of that name to the current model, and says what stands in for the old ones.
type Substitute = Callable[[], Replacements]


def cloned(outputs: Sequence[Variable], replacements: Replacements) -> list[Variable]:
    """Rebuild graphs on some replaced variables. Each copy is added to the `replacements`."""
    known = [v for v in ancestors(outputs, blockers=replacements) if v in replacements]
    memo: Any = {v: replacements[v] for v in known}
    memo |= {v: v for v in outputs if v.owner is None and v not in memo}
    clone_get_equiv(known, outputs, copy_inputs=False, copy_orphans=False, memo=memo)
    for old, new in memo.items():
        if isinstance(old, Variable):
            replacements.setdefault(old, new)
    return [memo[output] for output in outputs]


def copy_variables(
    source: pm.Model,
    target: pm.Model,
    prefix: str = "",
    substitutes: Mapping[str, Substitute] | None = None,
) -> None:
    """Add a model's variables to another, with a prefix on their dimensions.

    With `substitutes`, the others are rebuilt on those; otherwise the two models share them.
    """
    for dim, labels in source.coords.items():
        target.add_coord(prefix + dim, labels, length=source.dim_lengths[dim])
    lists = ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars")
    roles = {variable: role for role in lists for variable in getattr(source, role)}
    replacements: Replacements = {}
    for name, old in source.named_vars.items():
        if substitutes and name in substitutes:
            with target:
                replacements |= substitutes[name]()
            continue
        new = old if substitutes is None else cloned([old], replacements)[0]
        # A node whose inputs have changed type is made anew, and loses these.
        new.name, new.tag = name, old.tag if new is old else copy(old.tag)
        if old in roles:
            getattr(target, roles[old]).append(new)
        if old in source.rvs_to_values:
            value, transform = source.rvs_to_values[old], source.rvs_to_transforms[old]
            target.create_value_var(
                new, transform=transform, default_transform=None, value_var=value
            )
        if roles.get(old) == "free_RVs":
            target.set_initval(new, source.rvs_to_initial_values.get(old))
        dims = source.named_vars_to_dims.get(name)
        target.add_named_variable(new, dims and tuple(dim and prefix + dim for dim in dims))


def in_values(
    values: Replacements, transforms: Mapping[Variable, Any], expressions: Iterable[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """Return the log density of each random variable, and some expressions, in their values."""
    given = {"rvs_to_values": values, "rvs_to_transforms": dict(transforms)}
    densities = transformed_conditional_logp(list(values), **given) if values else []
    return densities, list(replace_rvs_by_values(list(expressions), **given))


def initial_values(
    transforms: Mapping[Variable, Any], strategies: Mapping[Variable, Any]
) -> list[Variable]:
    """Build the unconstrained values from which PyMC would start some free variables."""
    return make_initial_point_expression(
        free_rvs=list(transforms),
        rvs_to_transforms=dict(transforms),
        initval_strategies=dict(strategies),
        return_transformed=True,
    )


def adopt_variables(source: pm.Model, target: pm.Model) -> None:
    """Give an empty model another's variables, but no attributes named after them."""
    copy_variables(source, plain := pm.Model(model=None))
    for name, kept in vars(pm.Model(model=None)).items():
        if isinstance(kept, list | dict):
            setattr(target, name, getattr(plain, name))
