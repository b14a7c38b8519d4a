"""From a spec to its data, its model and its options."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import hazardzoo as hz
from hazardzoo.cli.prior_text import dotted, read_prior, read_priors
from hazardzoo.cli.signatures import check_arguments, check_keys, check_type
from hazardzoo.cli.spec import SERIES, Spec, is_saved_fit
from hazardzoo.data import columns
from hazardzoo.data.day_labels import spelt_days
from hazardzoo.data.sweeps import Sweeps
from hazardzoo.errors import HazardzooError, require_choice
from hazardzoo.inference import storage
from hazardzoo.terms.spatial import kept_graph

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


def column_of(table: pd.DataFrame, name: str) -> pd.Series:
    return columns.select(table, [name]).iloc[:, 0]


def build_model(spec: Spec) -> Any:
    factory, arguments = getattr(hz, spec.factory), dict(spec.arguments)
    is_series = spec.factory.endswith("volatility")
    supplied = ("data", "sweeps", "graph", "priors")
    check_arguments("[arguments]", arguments, factory, supplied, ["date"] * is_series)
    arguments["priors"] = read_priors(spec.priors)
    saved = storage.read(spec.file("data")) if is_saved_fit(spec.file("data")) else None
    if saved:
        check_keys("[data] from a saved fit", spec.data, ["path"])
    if spec.graph and (is_series or spec.factory == "ion_channel"):
        raise HazardzooError(f"{spec.factory} takes no [graph]. Remove it.")
    if spec.factory == "ion_channel":
        check_type("[arguments] scheme", arguments["scheme"], Mapping)
        check_arguments("[arguments.scheme]", arguments["scheme"], hz.Scheme)
        arguments["scheme"] = hz.Scheme(**arguments["scheme"])
        return factory(_sweeps(spec, saved), **arguments)
    table = _prepared(spec.prepare, saved.data if saved else _table(spec))
    if is_series:
        return factory(**_with_series(arguments, table))
    graph = kept_graph(saved.choices, None) if saved else None
    if spec.graph:
        check_arguments("[graph]", spec.graph, hz.read_graph)
        graph = hz.read_graph(spec.file("graph"), **spec.options("graph"))
    elif graph is None and "car(" in str(arguments.get("formula")):
        raise HazardzooError('car() needs neighbours. Add [graph], with path = "their file".')
    return factory(table, graph=graph, **arguments)


def _table(spec: Spec) -> pd.DataFrame:
    check_arguments("[data]", spec.data, hz.read_table)
    return read_rows(spec.file("data"), **spec.options("data"))


def _prepared(prepare: Mapping[str, Any], table: pd.DataFrame) -> pd.DataFrame:
    if not prepare:
        return table
    options = dict(prepare)
    require_choice("[prepare] function", name := options.pop("function", None), _PREPARATIONS)
    check_arguments("[prepare]", options, getattr(hz, name), ["data"])
    return getattr(hz, name)(table, **options)


def _with_series(arguments: dict[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    if (date := arguments.pop("date", None)) is not None:
        check_type("[arguments] date", date, str)
        table = table.set_index(column_of(table, date))
    elif table.index.dtype.kind != "M" and (dated := _date_columns(table)):
        # Without their dates, rows that run from the newest would be fitted backwards.
        if len(dated) > 1:
            raise HazardzooError(f"Several columns hold dates. Name one, as date = {dated[0]!r}.")
        table = table.set_index(dated[0])
    for name in [name for name in SERIES if name in arguments]:
        is_count = name == "returns_per_day"
        check_type(f"[arguments] {name}", arguments[name], str | float if is_count else str)
        if isinstance(arguments[name], str):
            arguments[name] = column_of(table, arguments[name])
    return arguments


def _date_columns(table: pd.DataFrame) -> list[str]:
    """Name the columns of dates; failing those, any that spell dates or are headed "date"."""
    return (
        [name for name in table if table[name].dtype.kind == "M"]
        or [name for name in table if spelt_days(pd.Index(table[name]), name) is not None]
        or columns.matches(table.columns, "date")
    )


def _sweeps(spec: Spec, saved: storage.SavedFit | None) -> Sweeps:
    if spec.prepare:
        raise HazardzooError("Sweeps take no [prepare]. [data] has `between` and `decimate`.")
    if saved:
        if saved.factory != spec.factory:
            raise HazardzooError(f"{spec.file('data')} holds no sweeps.")
        currents = [sweep.to_numpy() for _, sweep in saved.data.groupby("sweep")["current"]]
        return Sweeps(currents, saved.arguments["dt"], saved.arguments["unit"])
    options: dict[str, Any] = {"dt": spec.arguments.get("dt")} | spec.options("data")
    check_arguments("[data]", spec.data, hz.read_sweeps, also=["between", "decimate"])
    windows, every = options.pop("between", []), options.pop("decimate", 1)
    sweeps = hz.read_sweeps(spec.file("data"), **options)
    if not isinstance(windows, list) or not all(map(_is_window, windows)):
        raise HazardzooError("[data] between is a list of windows in seconds, as [[0.1, 0.5]].")
    return (sweeps.between(*windows) if windows else sweeps).decimate(every)


def _is_window(window: Any) -> bool:
    return isinstance(window, list) and [isinstance(t, int | float) for t in window] == [True] * 2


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
