"""A fit's predictions as one long table."""

import inspect
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hazardzoo import plotting
from hazardzoo.cli.building import read_rows
from hazardzoo.data import columns
from hazardzoo.errors import HazardzooError, listing, suggestion
from hazardzoo.plotting import SAMPLE

_HISTORIES = [
    "survival",
    "state_probabilities",
    "cumulative_incidence",
    "hazard",
    "cumulative_hazard",
    "hazard_ratio",
    "hazard_contrast",
    "transition_probabilities",
    "length_of_stay",
    "restricted_mean",
    "effect",
]
_AREAS = ["smr", "exceedance", "effect"]
_VOLATILITY = ["forecast", "value_at_risk", "actual_variance", "one_step", "half_lives"]
# The first is the default.
QUANTITIES = {
    "survival": _HISTORIES,
    "multistate": [_HISTORIES[1], _HISTORIES[0], *_HISTORIES[2:]],
    "discrete_duration": [
        "survival",
        "hazard",
        "event_probabilities",
        "cumulative_incidence",
        "effect",
    ],
    "disease_map": _AREAS,
    "area_regression": _AREAS,
    "ion_channel": [
        "open_probability",
        "dwell_time_density",
        "dwell_time_components",
        "mean_current",
        "state_probabilities",
        "idealise",
        "dwell_times",
    ],
    "ou_volatility": [*_VOLATILITY, "one_step_value_at_risk"],
    "latent_volatility": [*_VOLATILITY, "one_step_value_at_risk"],
}
_TIMES, _STEPS = 20, 22


def _quantities(fit: Any) -> list[str]:
    recurs = hasattr(fit, "mean_events") and fit.model.structure.spells.recurrent
    return QUANTITIES[fit.model.specification.factory] + ["mean_events"] * recurs


def described(fit: Any) -> str:
    """List the quantities, each with the first line of its docstring."""
    names = _quantities(fit)
    meanings = {name: inspect.getdoc(getattr(fit, name)) or "" for name in names}
    return "\n".join(f"{name:26}{text.partition('\n')[0]}" for name, text in meanings.items())


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or name in ("summary", "progressbar", "newdata", "series"):
        raise HazardzooError(f"Cannot use --set {text}. Write it like --set start_time=30.")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value  # The shell has taken the quotes.


def _series(fit: Any, path: Path) -> dict[str, Any]:
    """Read another daily series, whose columns have the names of the factory's arguments."""
    table, names = read_rows(path), list(fit.model.specification.data)
    if dated := [name for name in table if table[name].dtype.kind == "M"]:
        table = table.set_index(dated[0])
    own = table if table.shape[1] == 1 else columns.select(table, names[:1])
    return {"series": own.iloc[:, 0]} | {name: table[name] for name in names[1:] if name in table}


def _arguments(fit: Any, name: str, given: Namespace) -> dict[str, Any]:
    parameters = inspect.signature(getattr(fit, name)).parameters
    arguments, takes_more = dict(map(_setting, given.set)), "options" in parameters
    if given.newdata and "series" in parameters:
        arguments |= _series(fit, given.newdata)
    elif given.newdata and "newdata" in parameters:
        arguments["newdata"] = read_rows(given.newdata)
    elif given.newdata:
        raise HazardzooError(f"{name} takes no --newdata.")
    for flag in ("times", "steps"):
        key = "at" if flag == "times" and "at" in parameters else flag
        if (value := getattr(given, flag)) is not None:
            if key not in parameters:
                raise HazardzooError(f"{name} takes no --{flag}.")
            arguments[key] = value
    if hasattr(fit.model, "grid") and "times" in parameters:
        start = arguments.get("start_time")
        start = start if isinstance(start, int | float) else fit.model.grid[0]
        arguments.setdefault("times", np.linspace(start, fit.model.grid[-1], _TIMES + 1)[1:])
    if "steps" in parameters:
        arguments.setdefault("steps", _STEPS)
    needed = [n for n, p in parameters.items() if p.default is p.empty and n != "options"]
    if lacking := [n for n in needed if n not in arguments]:
        flags = [f"--{n}" if n in ("times", "newdata") else f"--set {n}=..." for n in lacking]
        raise HazardzooError(f"{name} needs {' and '.join(flags)}")
    volatility = fit.model.specification.factory.endswith("volatility")
    further = ("draws", "returns_per_day", "quarticity") if takes_more else ()
    for key in arguments:
        if key not in (*parameters, *further) and (volatility or not takes_more):
            known = [n for n in (*parameters, *further) if n != "options"]
            raise HazardzooError(
                f"{name} has no argument {key!r}. It has {listing(known) or 'none'}."
            )
    if given.random_seed is not None and ("random_seed" in parameters or takes_more):
        arguments["random_seed"] = given.random_seed
    if takes_more or "progressbar" in parameters:
        arguments["progressbar"] = not given.quiet
    if "prob" in parameters:
        arguments |= {} if given.prob is None else {"prob": given.prob}
    elif takes_more or "summary" in parameters:
        # Summarising as it goes keeps a large table of subjects within memory.
        arguments["summary"] = given.prob or 0.95
    return arguments


def prediction_table(fit: Any, given: Namespace) -> pd.DataFrame:
    known = _quantities(fit)
    name = (given.quantity or known[0]).replace("-", "_")
    if name not in known:
        raise HazardzooError(f"This fit has no quantity {name!r}. {suggestion(name, known)}")
    arguments = _arguments(fit, name, given)
    result = getattr(fit, name)(**arguments)
    if isinstance(result, pd.DataFrame):
        return result
    if isinstance(result, xr.Dataset):
        result = result.to_dataarray("quantity")
    table = _long(result.rename(name), given.prob or 0.95)
    if covariates := result.attrs.get("covariates"):
        table.insert(0, "covariates", covariates)
    newdata, key = arguments.get("newdata"), "row" if "row" in table else "subject"
    if newdata is not None and "changes" not in arguments:
        own = newdata.rename(columns=lambda n: f"{n} (newdata)" if n in table else n)
        table = own.join(table.set_index(key), how="right").rename_axis(key).reset_index()
    return table


def _long(result: xr.DataArray, prob: float) -> pd.DataFrame:
    """Give each combination of the coordinates a row, with its mean, sd and interval."""
    if "draw" in result.dims:
        mean, (lower, upper) = result.mean(SAMPLE), plotting.interval(result, prob)
        ends = {"lower": (mean.dims, lower), "upper": (mean.dims, upper)}
        wide = xr.Dataset({"mean": mean, "sd": result.std(SAMPLE, ddof=1), **ends})
    else:
        wide = result.to_dataset("statistic" if "statistic" in result.dims else None)
    if not wide.sizes:
        return wide.expand_dims("only").to_dataframe().reset_index(drop=True)
    table = wide.to_dataframe([dim for dim in result.dims if dim in wide.dims]).reset_index()
    return table[sorted(table, key=lambda name: name in wide.data_vars)]
