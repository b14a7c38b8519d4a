"""What a study follows from fit to fit: parameters, curves, or the user's own functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import xarray as xr

from hazardzoo.additive.fit import AdditiveFit
from hazardzoo.additive.model import AdditiveModel
from hazardzoo.additive.terms.base import Effect
from hazardzoo.core.fit import Fit
from hazardzoo.core.joint.fit import JointFit
from hazardzoo.core.joint.model import JointModel
from hazardzoo.core.model import Model
from hazardzoo.core.parts import prefix_of
from hazardzoo.draws import SAMPLE
from hazardzoo.errors import HazardzooError, suggestion

type Quantity = str | Callable[[Any], Any]
type Quantities = Quantity | Sequence[Quantity] | Mapping[str, Quantity] | None


def effects_of(model: Model[Any]) -> dict[str, Effect]:
    if isinstance(model, JointModel):
        return {
            prefix_of(part) + name: replace(effect, columns=first + effect.columns)
            for part, first in model.structure.first_places().items()
            for name, effect in effects_of(model.parts[part]).items()
        }
    return model.structure.predictor.effects() if isinstance(model, AdditiveModel) else {}


def _scalar_names(model: Model[Any]) -> list[str]:
    """Name the free parameters, and what the family derives from them."""
    return [*model.prior_table.top_level, *model.derived_names()]


def choose(model: Model[Any], quantities: Quantities) -> dict[str, Quantity]:
    """Name and check the quantities; by default, every scalar and every smooth's curve."""
    scalars, terms = _scalar_names(model), effects_of(model)
    if quantities is None:
        curves = [name for name, effect in terms.items() if effect.basis and not effect.many]
        return {name: name for name in [*scalars, *curves]}
    others = model.structure.shapes if isinstance(model, JointModel) else {}
    known = list(dict.fromkeys([*scalars, *model.prior_table, *terms, *others]))
    if isinstance(quantities, Mapping):
        chosen = dict(quantities)
    else:
        chosen = {}
        items: Any = quantities if isinstance(quantities, list | tuple) else [quantities]
        for item in items:
            if isinstance(item, str) and item not in known:
                pattern = item.replace("[", "[[]")
                chosen |= {n: n for n in known if fnmatchcase(n, pattern)} or {item: item}
            elif (name := getattr(item, "__name__", str(item))) in chosen and callable(item):
                raise HazardzooError("Give `quantities` as a dict, to name each function.")
            else:
                chosen[name] = item
    for item in chosen.values():
        if not callable(item) and item not in known:
            raise HazardzooError(
                f"{item!r} is not a parameter, a term or a function. {suggestion(item, known)}"
            )
    if not chosen:
        raise HazardzooError("`quantities` is empty.")
    return chosen


def evaluate(fit: Fit, chosen: Mapping[str, Quantity]) -> dict[str, xr.DataArray]:
    """Return each quantity's draws, with ``chain`` and ``draw`` first."""
    scalars, posterior = fit.scalars(), fit.idata["posterior"]
    sample = {dim: posterior[dim].to_numpy() for dim in SAMPLE}
    found, effects = {}, effects_of(fit.model)
    for name, quantity in chosen.items():
        if callable(quantity):
            values = quantity(fit)
        elif quantity in scalars:
            values = scalars[quantity]
        elif quantity in effects and isinstance(fit, AdditiveFit | JointFit):
            values = fit.effect(quantity)
        else:
            values = posterior[quantity]
        shape = tuple(map(len, sample.values()))
        if isinstance(values, np.ndarray) and values.shape[:2] == shape:
            dims = [*SAMPLE, *(f"axis_{i}" for i in range(values.ndim - 2))]
            values = xr.DataArray(values, sample, dims)
        if not isinstance(values, xr.DataArray) or not set(SAMPLE) <= set(values.dims):
            raise HazardzooError(
                f"The quantity {name!r} must give draws: a DataArray with `chain` and `draw`, as "
                "predictions are without summary=True."
            )
        single = [dim for dim in values.dims if dim not in SAMPLE and values.sizes[dim] == 1]
        found[name] = values.squeeze(single, drop=True).transpose(*SAMPLE, ...).astype(float)
    return found


def place(values: xr.DataArray, position: int) -> str:
    """Say where an entry of a quantity with further dimensions is."""
    indices = np.unravel_index(position, values.shape[2:])
    labels = [values[dim].to_numpy()[i] for dim, i in zip(values.dims[2:], indices, strict=True)]
    return ", ".join(
        f"{dim}={label:.4g}" if isinstance(label, float) else f"{dim}={label}"
        for dim, label in zip(values.dims[2:], labels, strict=True)
    )
