"""The spec file, and the spec that a saved fit holds. docs/command-line.md gives the format."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from hazardzoo.cli.prior_text import written
from hazardzoo.core.fit import Fit
from hazardzoo.core.fitting import METHODS
from hazardzoo.core.joint.structure import JOINT
from hazardzoo.core.storage import SavedFit
from hazardzoo.errors import HazardzooError, suggestion
from hazardzoo.families import FAMILIES, family_of
from hazardzoo.io.signatures import check_keys, check_type

FORMAT_VERSION = 1
_TABLES = ("data", "prepare", "graph", "arguments", "fit", "sensitivity")
_LARGEST_BYTES = 2**22
_HDF5 = b"\x89HDF"


@dataclass(frozen=True)
class Spec:
    """A spec's tables, as they were written."""

    path: Path
    factory: str
    priors: Any = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    prepare: dict[str, Any] = field(default_factory=dict)
    graph: dict[str, Any] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    sensitivity: dict[str, Any] = field(default_factory=dict)

    def file(self, table: str) -> Path:
        """Return the file that [data] or [graph] names, relative to the spec."""
        return self.path.parent / Path(getattr(self, table)["path"]).expanduser()

    def options(self, table: str) -> dict[str, Any]:
        """Return the other keys of that table, for the file's reader."""
        return {name: value for name, value in getattr(self, table).items() if name != "path"}

    @property
    def files(self) -> list[Path]:
        return [self.path, self.file("data"), *([self.file("graph")] if self.graph else [])]


def is_saved_fit(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HDF5)) == _HDF5


def _document(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise HazardzooError(f"There is no file {path}. 'hazardzoo init FAMILY' writes a spec.")
    with path.open("rb") as file:
        content = file.read(_LARGEST_BYTES + 1)
    if content.startswith(_HDF5):
        raise HazardzooError(f"{path} is a saved fit. 'hazardzoo spec {path}' writes its spec.")
    if len(content) > _LARGEST_BYTES:
        raise HazardzooError(f"{path} is too large to be a spec. Is it the data?")
    marked = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if marked else "utf-8-sig")
        return tomllib.loads(text)
    except UnicodeDecodeError:
        raise HazardzooError(f"{path} is not UTF-8 text. Save the spec as that.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = 'Each line is like name = "text", and a name with spaces or signs needs quotes too.'
        if "\N{LEFT DOUBLE QUOTATION MARK}" in text:
            hint = 'It has curly quotes: use plain ones (").'
        elif "\\" in text:
            hint = "Write a path with / or in 'single quotes', if it has a backslash."
        raise HazardzooError(f"{path} is not a TOML spec: {error}. {hint}") from None


def read_spec(path: Path) -> Spec:
    document = _document(path)
    found = document.pop("format", FORMAT_VERSION)
    if found != FORMAT_VERSION:
        raise HazardzooError(
            f"{path} has format {found!r}, and this release reads format {FORMAT_VERSION}. "
            "Correct it, or upgrade hazardzoo."
        )
    check_keys(str(path), document, ["factory", "priors", *_TABLES])
    factory = document.get("factory")
    if not isinstance(factory, str) or factory not in FAMILIES:
        problem = f"There is no factory {factory!r}." if factory else "Its top needs `factory`."
        raise HazardzooError(f"{path}: {problem} {suggestion(factory, FAMILIES)}")
    for name in _TABLES:
        check_type(f"{path}: [{name}]", document.get(name, {}), Mapping)
    for name in ("data", "graph") if "graph" in document else ("data",):
        if not isinstance(document.get(name, {}).get("path"), str):
            raise HazardzooError(f'{path}: [{name}] needs a file, as in path = "{name}.csv".')
    return Spec(path, **document)


def fit_table(saved: SavedFit | Fit) -> dict[str, Any]:
    """Return the [fit] table of a fit: its options if it kept them, and else what they came to."""
    info, sizes = saved.info, saved.idata["posterior"].sizes
    if saved.method not in METHODS:
        return {"method": "nuts"}
    if "options" in info:
        return {"method": saved.method, **info["options"]}
    table = {"method": saved.method, "draws": sizes["draw"]}
    table |= {"chains": sizes["chain"]} if saved.method == "nuts" else {}
    names = ("tune", "target_accept", "smoothing", "use_priors")
    return table | {name: info[name] for name in names if name in info}


def _without_none(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML has no null; an argument that is left out is None."""
    given = {name: value for name, value in table.items() if value is not None}
    return {name: _without_none(v) if isinstance(v, Mapping) else v for name, v in given.items()}


def spec_text(saved: SavedFit, path: Path, folder: Path) -> str:
    """Write the spec of the fit saved at `path`, for a spec file in `folder`."""
    specification = saved.model.specification
    if saved.model.is_part or specification.factory == JOINT:
        raise HazardzooError(f"{path} is from a joint model, which a spec cannot describe.")
    arguments = _without_none(specification.arguments)
    # These describe the data as they were first read; the saved ones are plain numbers.
    unit = arguments.get("time_unit")
    arguments = {k: v for k, v in arguments.items() if k not in ("unit", "origin", "time_unit")}
    times = f" Their times are in {unit}." if unit else ""
    arguments = family_of(specification.factory).spec.implied(specification.data) | arguments
    try:
        source = Path(os.path.relpath(path.resolve(), folder.resolve()))
    except ValueError:  # It is on another drive.
        source = path.resolve()
    document = {
        "format": FORMAT_VERSION,
        "factory": specification.factory,
        "data": {"path": source.as_posix()},
        "arguments": arguments,
        "fit": fit_table(saved),
    }
    priors = [
        "# " * entry.is_default + tomli_w.dumps({entry.stated_as: written(entry)})
        for entry in saved.model.priors.values()
    ]
    return (
        f"# The data, and any graph, are those that the saved fit holds.{times}\n"
        f"{tomli_w.dumps(document)}\n[priors]\n# Defaults are shown as comments.\n{''.join(priors)}"
    )
