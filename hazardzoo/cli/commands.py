"""The commands that need a model. Only results go to standard output."""

import io
import shlex
import sys
import textwrap
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import hazardzoo as hz
from hazardzoo.cli import building, predictions
from hazardzoo.cli.parser import OK, UNTRUSTED, tell
from hazardzoo.cli.spec import fit_table, is_saved_fit, read_spec, spec_text
from hazardzoo.core import storage
from hazardzoo.core.fit import Fit
from hazardzoo.core.report_parts import Table
from hazardzoo.errors import HazardzooError, listing, require_choice, require_known
from hazardzoo.io.output import csv_bytes, csv_text, destination, write_file
from hazardzoo.workflow.sensitivity_result import ORIGINAL


def _check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any long work, an output that cannot be written or would replace an input."""
    seen = []
    for path in filter(None, outputs):
        final = destination(path)
        if final.exists() and any(p and p.exists() and final.samefile(p) for p in inputs):
            raise HazardzooError(f"{path} is an input, and would be lost. Name another output.")
        if final in seen:
            raise HazardzooError(f"Two outputs are both named {path}. Rename one.")
        seen.append(final)


def _tell_concerns(concerns: Sequence[str]) -> None:
    for concern in concerns:
        print(f"hazardzoo: concern: {concern}", file=sys.stderr)


def _status(result: Fit, given: Namespace) -> int:
    verdict = result.diagnostics()
    if verdict.problems:
        print(f"hazardzoo: do not trust this fit. {' '.join(verdict.problems)}", file=sys.stderr)
    return UNTRUSTED if verdict.problems or (given.strict and verdict.concerns) else OK


def _aligned(summary: pd.DataFrame) -> str:
    rows = dict(Table("", summary).rows)
    return pd.DataFrame.from_dict(rows, orient="index", columns=summary.columns).to_string()


def fit(given: Namespace) -> int:
    spec, prob = read_spec(given.spec), given.prob or 0.95
    output = given.output or spec.path.with_suffix(".nc")
    _check_outputs([output, given.summary, given.report], spec.files)
    options = building.fit_options(spec.fit, given.method, given.random_seed)
    model, method = building.build_model(spec), options.pop("method")
    # Standard error gets them too, since standard output may go to a file.
    _tell_concerns(model.concerns)
    result = hz.fit(model, method, progressbar=not given.quiet, **options)
    verdict = result.diagnostics()
    _tell_concerns(verdict.concerns[len(model.concerns) :])
    result.info |= {"data_file": spec.file("data").name}
    summary = result.summary(prob, at_zero=given.at_zero).rename_axis("parameter")
    footnote = textwrap.fill(result.centring_note(given.at_zero, "--at-zero adds"), 100)
    estimates = f"{_aligned(summary)}\n{footnote}".rstrip()
    try:
        result.save(output.resolve())
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(output)) from None
    finally:
        # Even if the fit cannot be saved, its estimates are not lost.
        print(f"{verdict}\n\n{estimates}" if verdict.concerns else f"{estimates}\n\n{verdict}")
    if given.summary:
        write_file(given.summary, csv_bytes(summary))
    if given.report:
        hz.report(result, given.report, prob=prob, progressbar=not given.quiet)
    written = [str(path) for path in (output, given.summary, given.report) if path]
    tell(given, f"Wrote {', '.join(written)}.")
    if not given.report:
        tell(given, f"Next: hazardzoo report {shlex.quote(str(output))}")
    return _status(result, given)


def _load(path: Path, part: str | None) -> Any:
    if path.suffix.lower() == ".toml":
        raise HazardzooError(f"{path} is a spec. Give the .nc file that 'hazardzoo fit' saves.")
    result = hz.load(path)
    if part is None:
        return result
    if not isinstance(result, hz.JointFit):
        raise HazardzooError(f"{path} is not a joint fit, so it takes no --part.")
    require_known(part, result.parts, "There is no part")
    return result.parts[part]


def report(given: Namespace) -> int:
    result = _load(given.fit, given.part)
    output = given.output or given.fit.with_suffix(".html")
    _check_outputs([output], [given.fit])
    _tell_concerns(result.diagnostics().concerns)
    prob = given.prob or 0.95
    hz.report(result, output, title=given.title, prob=prob, progressbar=not given.quiet)
    tell(given, f"Wrote {output}.")
    return _status(result, given)


def predict(given: Namespace) -> int:
    _check_outputs([given.output], [given.fit, given.newdata])
    result = _load(given.fit, given.part)
    if isinstance(result, hz.JointFit):
        raise HazardzooError(f"This is a joint fit. Choose a --part: {listing(result.parts)}.")
    if given.list:
        print(predictions.described(result))
        return OK
    _tell_concerns(result.diagnostics().concerns)
    table = predictions.prediction_table(result, given)
    if given.output:
        write_file(given.output, csv_bytes(table))
        tell(given, f"Wrote {given.output}.")
    else:
        print(csv_text(table), end="")
    return _status(result, given)


def sensitivity(given: Namespace) -> int:
    described = None if given.spec.exists() and is_saved_fit(given.spec) else read_spec(given.spec)
    output = given.output or given.spec.with_name(f"{given.spec.stem}-sensitivity.csv")
    _check_outputs([output, given.plot], described.files if described else [given.spec])
    if given.plot:
        require_choice("--plot's ending", given.plot.suffix.lower(), [".png", ".pdf", ".svg"])
    if described:
        options = building.sensitivity_options(described.sensitivity)
        base, table = building.build_model(described), described.fit
    else:
        base, options = hz.load(given.spec), {}
        table = fit_table(base)
    options |= building.fit_options(table, given.method, given.random_seed)
    flags = {"executor": given.jobs, "directory": given.directory, "prob": given.prob or 0.95}
    result = hz.sensitivity(base, progressbar=not given.quiet, **options | flags)
    write_file(output, csv_bytes(result.table))
    print(result)
    if given.plot:
        picture = io.BytesIO()
        result.plot().savefig(picture, format=given.plot.suffix[1:].lower(), dpi=130)
        write_file(given.plot, picture.getvalue())
    tell(given, f"Wrote {', '.join(str(path) for path in (output, given.plot) if path)}.")
    poor = [*result.failures, *(n for n, fit in result.fits.items() if not fit.computation.ok)]
    if poor:
        print(f"hazardzoo: do not trust the results under {listing(poor)}.", file=sys.stderr)
    concerns = result.fits[ORIGINAL].diagnostics().concerns
    return UNTRUSTED if poor or (given.strict and concerns) else OK


def spec(given: Namespace) -> int:
    saved = storage.read(given.fit)
    if not given.output:
        print(spec_text(saved, given.fit, Path()), end="")
        return OK
    if given.output.exists():
        raise HazardzooError(f"{given.output} exists, and is left as it is. Name another file.")
    write_file(given.output, spec_text(saved, given.fit, given.output.parent).encode())
    tell(given, f"Wrote {given.output}.")
    return OK
