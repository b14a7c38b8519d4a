"""From a spec to its data, its model and its options."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import hazardzoo as hz
from hazardzoo.additive.terms.spatial import kept_graph
from hazardzoo.cli.prior_text import dotted, read_prior, read_priors
from hazardzoo.cli.spec import Spec, is_saved_fit
from hazardzoo.core import storage
from hazardzoo.core.family import Source
from hazardzoo.core.model import Model
from hazardzoo.core.specification import Specification
from hazardzoo.errors import HazardzooError, require_choice
from hazardzoo.families import family_of
from hazardzoo.geo.graph import Graph
from hazardzoo.io.signatures import check_arguments, check_keys, check_type

_PREPARATIONS = (
    "spells_from_wide",
    "spells_from_mstate",
    "spells_from_epochs",
    "realised_measures",
)


def read_rows(path: Path, **options: Any) -> pd.DataFrame:
    """Read a table, with its rows numbered from 1 for messages and results."""
    table = hz.read_table(path, **options)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def build_model(spec: Spec) -> Model[Any]:
    family, path = family_of(spec.factory), spec.file("data")
    supplied = (*family.spec.supplied, "graph", "priors", "name")
    check_arguments("[arguments]", spec.arguments, family.factory, supplied, family.spec.extra)
    arguments = spec.arguments | {"priors": read_priors(spec.priors)}
    saved = storage.read(path).model.specification if is_saved_fit(path) else None
    if saved:
        check_keys("[data] from a saved fit", spec.data, ["path"])
    takes_graph = "graph" in inspect.signature(family.factory).parameters
    if spec.graph and not takes_graph:
        raise HazardzooError(f"{spec.factory} takes no [graph]. Remove it.")
    read = partial(_table, spec, saved)
    source = Source(path, spec.options("data"), saved, bool(spec.prepare), read)
    arguments = family.spec.read(source, arguments)
    return family.factory(**arguments | ({"graph": _graph(spec, saved)} if takes_graph else {}))


def _graph(spec: Spec, saved: Specification | None) -> Graph | None:
    if spec.graph:
        check_arguments("[graph]", spec.graph, hz.read_graph)
        return hz.read_graph(spec.file("graph"), **spec.options("graph"))
    graph = kept_graph(saved.choices, None) if saved else None
    if graph is None and "car(" in str(spec.arguments.get("formula")):
        raise HazardzooError('car() needs neighbours. Add [graph], with path = "their file".')
    return graph


def _table(spec: Spec, saved: Specification | None) -> pd.DataFrame:
    check_arguments("[data]", spec.data, hz.read_table)
    table = saved.data if saved else read_rows(spec.file("data"), **spec.options("data"))
    if not (options := dict(spec.prepare)):
        return table
    require_choice("[prepare] function", name := options.pop("function", None), _PREPARATIONS)
    check_arguments("[prepare]", options, getattr(hz, name), ["data"])
    return getattr(hz, name)(table, **options)


def fit_options(table: Mapping[str, Any], method: str | None, seed: int | None) -> dict[str, Any]:
    """Check [fit], and apply the flags. Another method takes none of the table's settings."""
    options = {"method": "nuts", **table}
    check_type("[fit] method", options["method"], str)
    if method not in (None, options["method"]):
        options = {"method": method} | {k: v for k, v in table.items() if k == "random_seed"}
    options |= {} if seed is None else {"random_seed": seed}
    check_type("[fit] random_seed", options.get("random_seed", 0), int)
    if options.get("random_seed", 0) < 0:
        raise HazardzooError("[fit] random_seed must be 0 or more.")
    if "progressbar" in options:
        raise HazardzooError("[fit] has no key 'progressbar'. Use --quiet.")
    return options


def sensitivity_options(table: Mapping[str, Any]) -> dict[str, Any]:
    kinds = {"priors": Mapping, "grid": Mapping, "quantities": Sequence, "reweight": bool}
    check_keys("[sensitivity]", table, kinds)
    options = dict(table)
    for name, value in table.items():
        check_type(f"[sensitivity] {name}", value, kinds[name])
    if "priors" in table:
        options["priors"] = {name: read_priors(each) for name, each in table["priors"].items()}
    if "grid" in table:
        options["grid"] = {}
        for key, values in dotted(table["grid"]):
            check_type(f"[sensitivity.grid] {key}", values, Sequence)
            options["grid"][key] = [read_prior(value, key) for value in values]
    return options
