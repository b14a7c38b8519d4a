"""The saved fit: one NetCDF file of arrays and JSON. docs/saving.md describes the format."""

import json
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from hazardzoo.core.joint.priors import JointPrior
from hazardzoo.core.joint.structure import JOINT, MODEL_DIGEST
from hazardzoo.core.model import Model
from hazardzoo.core.specification import Choices, Specification, plain
from hazardzoo.errors import DataWarning, FileFormatError, warn
from hazardzoo.priors import PriorTable
from hazardzoo.priors.table import NamedPrior
from hazardzoo.writing import write_atomically

FORMAT_VERSION = 1
_GROUP = "hazardzoo"
_EXTENDED = (
    "The model had variables added to it. Their draws are in the file, but their definitions "
    "are not: after loading, `fit.model` is the model as its factory built it."
)


@dataclass(frozen=True)
class SavedModel:
    """A model as data. A joint one has `parts`."""

    specification: Specification
    priors: PriorTable
    notes: list[str]
    is_part: bool
    parts: dict[str, "SavedModel"]


@dataclass(frozen=True)
class SavedFit:
    model: SavedModel
    method: str
    info: dict[str, Any]
    idata: xr.DataTree


def _encode(column: pd.Series | pd.Index) -> tuple[dict[str, Any], Any]:
    """Store a column as numbers: itself, or codes into a list of its values."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return {"dtype": column.dtype.name}, column.to_numpy()
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        zone = None if times.tz is None else str(times.tz)
        return {"dtype": "datetime", "unit": times.unit, "zone": zone}, times.asi8
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = pd.Categorical(column)
        levels, ordered = plain(list(values.categories)), bool(values.ordered)
        return {"dtype": "category", "values": levels, "ordered": ordered}, values.codes
    codes, distinct = pd.factorize(column)
    nullable = column.dtype.kind in "biuf"
    dtype = str(column.dtype) if nullable else "object"
    return {"dtype": dtype, "values": plain(list(distinct))}, codes


def _decode(description: dict[str, Any], stored: Any) -> Any:
    if description["dtype"] == "datetime":
        times = pd.DatetimeIndex(stored.astype(f"datetime64[{description['unit']}]"))
        zone = description["zone"]
        return times.tz_localize("UTC").tz_convert(zone) if zone else times
    if "values" not in description:
        return stored.astype(description["dtype"])
    if description["dtype"] == "category":
        return pd.Categorical.from_codes(stored, description["values"], description["ordered"])
    values = [tuple(v) if isinstance(v, list) else v for v in description["values"]]
    return pd.Series([*values, None], dtype=description["dtype"]).array[stored]


def _packed(model: Model[Any], group: str, more: dict[str, Any]) -> dict[str, xr.Dataset]:
    """Return a model's group, and those of any parts."""
    specification, parts = model.specification, getattr(model.structure, "parts", {})
    data, made = specification.data, specification.choices.made
    columns = [_encode(data.index.to_flat_index()), *(_encode(data[name]) for name in data)]
    arrays = {name: value for name, value in made.items() if isinstance(value, np.ndarray)}
    record = {
        "factory": specification.factory,
        "arguments": specification.arguments,
        "priors": model.prior_table.stored(),
        "notes": model.notes,
        **more,
        "column_names": list(data.columns),
        "columns": [description for description, _ in columns],
        "choices": {name: value for name, value in made.items() if name not in arrays},
        "array_choices": {name: value.shape for name, value in arrays.items()},
    }
    record |= {"parts": list(parts)} if parts else {}
    record |= {"is_part": True} if model.is_part or model.prior_table.given else {}
    vectors = {f"column_{i}": stored for i, (_, stored) in enumerate(columns)}
    vectors |= {f"choice_{i}": value.ravel() for i, value in enumerate(arrays.values())}
    vectors["record"] = np.frombuffer(json.dumps(plain(record)).encode(), dtype=np.uint8)
    groups = {group: xr.Dataset({n: (f"{n}_entry", vector) for n, vector in vectors.items()})}
    for i, part in enumerate(parts.values()):
        groups |= _packed(part, f"{group}_part_{i}", {})
    return groups


def write(
    model: Model[Any],
    idata: xr.DataTree,
    method: str,
    info: dict[str, Any],
    path: str | os.PathLike[str],
) -> None:
    more: dict[str, Any] = {"method": method, "info": info}
    if model.is_extended and not model.is_part:
        warn(_EXTENDED, DataWarning)
        more["notes"] = [*model.notes, _EXTENDED]
    tree = idata.copy()
    for name, group in _packed(model, _GROUP, more).items():
        tree[name] = group
    stamp = {"hazardzoo_format": FORMAT_VERSION, "hazardzoo_version": version("hazardzoo")}
    if getattr(model.structure, "anatomy", None):
        stamp[MODEL_DIGEST] = model.digest
    tree.attrs = tree.attrs | stamp

    # Built in memory: HDF5 cannot recover cleanly from a disk that fills as it writes.
    with _without_cluster():
        write_atomically(path, tree.to_netcdf(engine="h5netcdf"))


def _without_cluster() -> AbstractContextManager[Any]:
    """While a Dask client is open, xarray would ask it for a lock on our buffer, and fail."""
    dask = sys.modules.get("dask")
    return nullcontext() if dask is None else dask.config.set(scheduler="synchronous")


def read(path: str | os.PathLike[str]) -> SavedFit:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        # h5netcdf prints a traceback of its own if the root's attributes are damaged.
        with h5py.File(path) as file:
            list(file.attrs.values())
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as opened:
            found = opened.attrs.get("hazardzoo_format")
            tree = opened.load() if found == FORMAT_VERSION else opened
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise FileFormatError(
            f"{path} is not a saved fit, or it is damaged or cut short."
        ) from error
    if found is None:
        raise FileFormatError(f"{path} is a NetCDF file, but not one written by `fit.save`.")
    if found != FORMAT_VERSION:
        raise FileFormatError(
            f"{path} has format {found}, from hazardzoo {tree.attrs.get('hazardzoo_version')}. "
            f"This release reads up to format {FORMAT_VERSION}: upgrade hazardzoo."
        )
    try:
        return _unpack(tree)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise FileFormatError(f"{path} is damaged: its specification cannot be read.") from error


def _unpack(tree: xr.DataTree) -> SavedFit:
    record = json.loads(tree[_GROUP]["record"].to_numpy().tobytes())
    idata = tree.drop_nodes([name for name in tree.children if name.startswith(_GROUP)])
    # Files from before joint fits say only in a note that the model had additions.
    info = record["info"] | ({"joint": True} if _EXTENDED in record["notes"] else {})
    return SavedFit(_unpack_model(tree, _GROUP), record["method"], info, idata)


def _unpack_model(tree: xr.DataTree, group: str) -> SavedModel:
    stored = {str(name): values.to_numpy() for name, values in tree[group].data_vars.items()}
    record = json.loads(stored["record"].tobytes())
    index, *columns = (_decode(d, stored[f"column_{i}"]) for i, d in enumerate(record["columns"]))
    data = pd.DataFrame(dict(zip(record["column_names"], columns, strict=True)))
    data.index = pd.Index(index)
    arrays = {
        name: stored[f"choice_{i}"].reshape(shape)
        for i, (name, shape) in enumerate(record["array_choices"].items())
    }
    choices = Choices(record["choices"] | arrays)
    specification = Specification(record["factory"], record["arguments"], data, choices)
    names = enumerate(record.get("parts", []))
    parts = {name: _unpack_model(tree, f"{group}_part_{i}") for i, name in names}
    kind = JointPrior if record["factory"] == JOINT else NamedPrior
    priors = PriorTable.from_stored(record["priors"], kind)
    return SavedModel(specification, priors, record["notes"], "is_part" in record, parts)
