"""`hz.report`: a fit as one HTML page."""

from collections.abc import Iterator, Mapping
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from os import PathLike
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from hazardzoo.core.fit import Fit
from hazardzoo.core.joint.fit import JointFit
from hazardzoo.core.report_parts import Contents, Plot, Table, cell, how_many
from hazardzoo.errors import HazardzooError
from hazardzoo.families import family_of
from hazardzoo.io.columns import labels
from hazardzoo.io.output import destination, write_file
from hazardzoo.progress import progress

_MOST_LEVELS, _MOST_PLOTTED_PARTS = 6, 12
_SMOOTHING = {
    "posterior": "chosen by the marginal likelihood and the priors",
    "reml": "chosen by the marginal likelihood alone (REML)",
    "aic": "chosen by AIC",
}
_METHODS = {
    "nuts": "NUTS, which samples the posterior itself",
    "laplace": "Laplace's method, a Gaussian approximation around the mode",
    "advi": "Mean-field ADVI, an approximation to the posterior",
    "fullrank_advi": "Full-rank ADVI, an approximation to the posterior",
    "reweighted": "Draws made under other priors, reweighted to these",
    "prior": "No method: these are draws from the prior",
}


def report(
    fit: Fit,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    prob: float = 0.95,
    progressbar: bool = True,
) -> None:
    """Write one self-contained HTML page: verdict, data, model, priors, estimates and plots.

    The page has no scripts and loads nothing. It holds summaries of the columns, and the labels
    of groups and regions. A failed write leaves an earlier file whole.

    Parameters
    ----------
    fit : Fit
    path : str or path
    title : str, optional
        By default, the kind of model.
    prob : float
        The probability within each interval and band.
    progressbar : bool

    Examples
    --------
    >>> import hazardzoo as hz
    >>> model = hz.survival(hz.datasets.melanoma(), "ulcer", time="time", event="died")
    >>> hz.report(hz.fit(model, "laplace"), "melanoma.html")  # doctest: +SKIP
    """
    if not isinstance(fit, Fit):
        raise HazardzooError(
            f"hz.report takes the result of hz.fit or hz.load, not a {type(fit).__name__}."
        )
    destination(path)
    specification, estimates = fit.model.specification, _estimates(fit, prob)
    if isinstance(fit, JointFit):
        contents, described = _joint_contents(fit), []
    else:
        contents = family_of(specification.factory).report(fit, prob)
        arguments = pd.Series(dict(_flattened(specification.arguments)), name="value")
        described = [
            Table(f"hz.{specification.factory}", arguments.rename_axis("argument").to_frame()),
            Table("Columns used", _columns(specification.data)),
        ]
    sections = {
        "Estimates": [*estimates, *contents.estimates],
        "Checks": contents.checks,
        "Data and model": [*described, *contents.model],
        "Priors": _priors(fit),
    }
    plots = [part for parts in sections.values() for part in parts if isinstance(part, Plot)]
    pictures = {}
    with progress("Report", len(plots), show=progressbar) as bar:
        for plot in plots:
            pictures[plot] = plot.picture()
            bar.update()
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(template).render(
        title=title or contents.title,
        facts=_facts(fit, contents, prob),
        diagnostics=fit.diagnostics(),
        sections=sections,
        pictures=pictures,
        version=version("hazardzoo"),
    )
    write_file(path, page.encode(errors="replace"))


def _joint_contents(fit: JointFit) -> Contents:
    rows = {
        name: (
            f"hz.{part.model.specification.factory}",
            len(part.model.specification.data),
            ", ".join(part.model.prior_table.given),
            len(part.diagnostics().concerns),
        )
        for name, part in fit.parts.items()
    }
    headings = ["factory", "rows", "given by the enclosing model", "concerns"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=headings).rename_axis("part")
    caption = "Each has a report of its own: hz.report(fit.parts[name], path)."
    checks = [
        Plot(f"Simulated data: {name}", "", partial(part.plot_predictive, 20, random_seed=0))
        for name, part in list(fit.parts.items())[:_MOST_PLOTTED_PARTS]
    ]
    parts = [Table("Parts", table, caption)]
    return Contents("Joint model", how_many(len(rows), "part"), model=[*parts], checks=[*checks])


def _facts(fit: Fit, contents: Contents, prob: float) -> dict[str, str]:
    sizes, source = fit.idata["posterior"].sizes, fit.info.get("data_file")
    draws = f"{sizes['chain'] * sizes['draw']:,} draws"
    draws += f" in {sizes['chain']} chains" * (sizes["chain"] > 1)
    facts = {"Data": f"{source}: {contents.data}" if source else contents.data}
    if formula := fit.model.specification.arguments.get("formula") or contents.description:
        terms = formula if isinstance(formula, str) else map(": ".join, formula.items())
        facts["Model"] = terms if isinstance(terms, str) else "\n".join(terms)
    facts["Method"] = f"{_METHODS.get(fit.method, 'A sampler outside hazardzoo')}; {draws}."
    if fit.info.get("integrate") and "bands" not in fit.info:
        facts["Method"] = f"Laplace's method, with the means corrected for skewness; {draws}."
        facts["Smoothness"] = "The variances are integrated over."
    elif smoothing := fit.info.get("smoothing"):
        given = "".join(f"{term} has {df} df. " for term, df in smoothing.items() if term != "*")
        rule = _SMOOTHING[smoothing["*"]]
        facts["Smoothness"] = f"{given}The rest is {rule}." if given else f"It is {rule}."
    if fit.info.get("use_priors") is False:
        facts["Priors"] = "Not used: this is the maximum likelihood fit."
    if fit.info.get("bands") == "sandwich":
        facts["Covariance"] = "The sandwich, which leaves out smoothing bias."
    if fit.model.is_part:
        facts["Joint"] = "This is one part of a joint model, whose other data inform it too."
    elif fit.model.is_extended:
        facts["Extended"] = "The fit includes additions to the model that are not described here."
    facts["Intervals"] = f"{100 * prob:g}%, with equal tails; bands are pointwise."
    if "sandwich" in fit.idata:
        facts["Intervals"] += " Dashed bands are from the sandwich covariance."
    return facts


def _estimates(fit: Fit, prob: float) -> list[Table]:
    caption = "Posterior means, standard deviations and intervals."
    if "formula" in fit.model.specification.arguments:
        caption += " Effects add on the link's scale; an .sd is the typical size of its term."
    if fit.method == "nuts":
        caption += " r_hat should be below 1.01, and ess_bulk, the effective draws, above 400."
    table = fit.summary(prob, at_zero=True).rename_axis("parameter")
    at_zero = np.arange(len(table)) >= len(table) - len(levels := fit.model.centring())
    if not levels:
        return [Table("Parameters", table, caption, "summary.csv")]
    caption += " An Intercept or a baseline's level is at the covariates' means."
    meaning = "With every number in an ordinary term at 0, and every factor at its reference."
    return [
        Table("Parameters", table[~at_zero], caption, "summary.csv"),
        Table("Levels at zero", table[at_zero], meaning),
    ]


def _priors(fit: Fit) -> list[Table | Plot]:
    caption = "A posterior that looks like its prior has learnt little from the data."
    return [
        Table("Each prior", fit.model.priors.rename_axis("parameter")),
        Plot("Priors and posteriors", caption, fit.plot_priors),
    ]


def _flattened(arguments: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}: ")
        elif value is not None and value not in ("", []):
            values = value if isinstance(value, list) else [value]
            shown = (f"{v:.10g}" if isinstance(v, float) else str(v) for v in values)
            yield prefix + name, ", ".join(shown)


def _columns(data: pd.DataFrame) -> pd.DataFrame:
    rows = {
        name: (int(column.count()), int(column.isna().sum()), _described(column.dropna()))
        for name, column in data.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["given", "missing", "values"])
    return table.rename_axis("column")


def _described(column: pd.Series) -> str:
    if (distinct := column.nunique()) <= _MOST_LEVELS:
        counts = pd.Series(labels(column)).value_counts().sort_index()
        return "; ".join(f"{level} ({count:,})" for level, count in counts.items())
    if column.dtype.kind in "iuf":
        low, middle, high = column.min(), column.quantile(0.5, interpolation="lower"), column.max()
        return f"{cell(low)} to {cell(high)}, median {cell(middle)}"
    if column.dtype.kind == "M":
        return f"{column.min():%Y-%m-%d} to {column.max():%Y-%m-%d}"
    return f"{distinct:,} distinct"
