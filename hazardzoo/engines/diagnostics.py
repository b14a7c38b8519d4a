"""Whether to trust a fit, in plain words."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from hazardzoo.arrays import Floats
from hazardzoo.engines.mixing import mixing
from hazardzoo.errors import listing
from hazardzoo.io import markup

MOST_R_HAT, LEAST_ESS, MOST_PARETO_K = 1.01, 400, 0.7
# In posterior sds.
_NOTABLE_SHIFT = 0.25
# The tail shape of weights that hardly vary means nothing.
_EVEN_WEIGHTS = 0.9
# Reweighting sees only part of an error, so this is below the 0.25 that ADVI is held to.
_MOST_ADVI_ERROR = 0.2
_MOST_NAMED = 10


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """The verdict on a fit. Print it to read it.

    Attributes
    ----------
    problems
        What is wrong with the computation, each with its remedy.
    passed
        The checks that passed.
    notes
        What else the reader should know, such as rules applied to the data.
    figures
        The numbers behind the words.
    concerns
        Ways in which the model does not suit the data, or the data look mistaken. Each says what
        was seen and what to do.
    """

    problems: list[str] = field(default_factory=list)
    passed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    concerns: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether the computation can be trusted. Read `concerns` too."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """The whole in one sentence."""
        if not self.ok:
            return "Do not trust this fit as it stands."
        if count := len(self.concerns):
            concerns = "is a concern" if count == 1 else f"are {count} concerns"
            return f"The computation is sound, but there {concerns} about the model or the data."
        return "The fit passed every check."

    def check(self, passes: bool, good: str, bad: str) -> None:
        (self.passed if passes else self.problems).append(good if passes else bad)

    def __repr__(self) -> str:
        groups = {"CONCERN": self.concerns, "PROBLEM": self.problems}
        groups |= {"ok": self.passed, "note": self.notes}
        lines = [
            textwrap.fill(text, 100, initial_indent=f"  {tag:8}", subsequent_indent=" " * 10)
            for tag, texts in groups.items()
            for text in texts
        ]
        return "\n".join([self.verdict, *lines])

    def _repr_html_(self) -> str:
        groups = {"Concern": self.concerns, "Problem": self.problems}
        groups |= {"Passed": self.passed, "Note": self.notes}
        rows = [(tag, text) for tag, texts in groups.items() for text in texts]
        return markup.panel(markup.heading(self.verdict), markup.table(rows))


def _flattened(posterior: xr.Dataset) -> Iterator[tuple[str, Floats]]:
    for name, values in posterior.items():
        yield str(name), np.moveaxis(values.to_numpy().reshape(*values.shape[:2], -1), 2, 0)


def check_nuts(report: Diagnostics, idata: xr.DataTree, info: Mapping[str, Any]) -> None:
    statistics, posterior = idata["sample_stats"], idata["posterior"].to_dataset()
    divergences, total = int(statistics["diverging"].sum()), statistics["diverging"].size
    mixed = {name: mixing(values) for name, values in _flattened(posterior)}
    known = {name: m for name, m in mixed.items() if np.isfinite(m["r_hat"]).any()}
    r_hat = {name: float(np.nanmax(m["r_hat"])) for name, m in known.items()}
    ess = {name: float(np.nanmin(m["ess_bulk"])) for name, m in known.items()}
    report.figures.update(
        divergences=divergences,
        r_hat=max(r_hat.values(), default=np.nan),
        ess_bulk=min(ess.values(), default=np.nan),
    )
    report.check(
        not divergences,
        f"No divergences in {total:,} draws.",
        f"{divergences} of {total:,} draws diverged, so part of the posterior may be missed. "
        "Raise target_accept, or give the sds tighter priors.",
    )
    if not known:
        report.problems.append("There are too few distinct draws to judge convergence. Take more.")
        return
    worst, least = max(r_hat, key=r_hat.__getitem__), min(ess, key=ess.__getitem__)
    report.check(
        r_hat[worst] < MOST_R_HAT,
        f"The chains agree: the largest R-hat is {r_hat[worst]:.3f}.",
        f"The chains have not converged: R-hat is {r_hat[worst]:.3f} for {worst!r}, and should be "
        f"below {MOST_R_HAT}. Raise tune and draws.",
    )
    report.check(
        ess[least] > LEAST_ESS,
        f"There are enough draws: the smallest bulk ESS is {ess[least]:,.0f}.",
        f"There are too few effective draws: bulk ESS is {ess[least]:,.0f} for {least!r}, and "
        f"should be above {LEAST_ESS}. Raise draws.",
    )
    at_limit = statistics.get("reached_max_treedepth")
    if at_limit is not None and (cut := int(at_limit.sum())):
        report.notes.append(
            f"{cut} trajectories were cut short, which wastes time. Raise max_treedepth."
        )
    for run in info.get("earlier_runs", []):
        report.notes.append(
            f"An earlier run, with {run}, was replaced by one with smaller steps or more draws."
        )


def check_advi(report: Diagnostics, info: Mapping[str, Any]) -> None:
    report.figures.update(converged=info["converged"], steps=info["steps"])
    report.check(
        info["converged"],
        f"ADVI converged in {info['steps']:,} steps.",
        f"ADVI had not converged after {info['steps']:,} steps. Raise max_steps, or use NUTS.",
    )
    _check_importance_weights(report, info)


def _check_importance_weights(report: Diagnostics, info: Mapping[str, Any]) -> None:
    k, even = info["pareto_k"], info["weight_evenness"] > _EVEN_WEIGHTS
    report.figures.update(pareto_k=k, weight_evenness=info["weight_evenness"])
    evidence = "its importance weights are nearly equal" if even else f"Pareto k {k:.2f}"
    report.check(
        even or k <= MOST_PARETO_K,
        f"The approximation is {'close to' if even or k < 0.5 else 'a usable match for'} the "
        f"posterior ({evidence}).",
        f"The approximation misses part of the joint posterior (Pareto k {k:.2f}, above "
        f"{MOST_PARETO_K}). Means are often still close, but intervals may be too narrow, for sds "
        "above all. Confirm with NUTS.",
    )
    if even or k <= MOST_PARETO_K:
        _check_weighted_errors(report, info.get("errors", {}))


def _check_weighted_errors(report: Diagnostics, errors: Mapping[str, Any]) -> None:
    """An error in an effect or a rate is a problem; in a scale, which is expected, a note."""
    large = [name for name, error in errors.items() if np.abs(error).max() > _MOST_ADVI_ERROR]
    for texts, is_scale in ((report.problems, False), (report.notes, True)):
        names = [name for name in large if name.endswith((".sd", ".rho")) == is_scale]
        texts.extend(
            f"Importance weights suggest that the mean of {name!r} is off by "
            f"{errors[name][0]:+.2f} posterior sd, and its sd by {errors[name][1]:+.0%}. Confirm "
            "with NUTS."
            for name in names[:_MOST_NAMED]
        )
        if others := names[_MOST_NAMED:]:
            texts.append(f"They suggest the same of {listing(others)}.")


def check_laplace(report: Diagnostics, info: Mapping[str, Any]) -> None:
    if info.get("joint"):
        report.figures["converged"] = found = info["converged"]
        report.check(found, "The search for the mode converged.", "No mode was found. Use NUTS.")
        _check_importance_weights(report, info)
        return
    edf = sum(info["edf"].values())
    report.figures.update(converged=info["converged"], edf=edf, aic=info["aic"])
    report.check(
        info["converged"],
        f"The search for the mode converged: {edf:.1f} effective degrees of freedom, AIC "
        f"{info['aic']:.1f}.",
        "The search for the mode did not converge. It needs proper priors with no sharp peak; or "
        "use NUTS.",
    )
    if "mean_shifts" in info:
        _note_shifts(report, info["mean_shifts"])
    if info.get("skew", 0) > _NOTABLE_SHIFT:
        report.notes.append(
            "The draws are centred on the mode, but the posterior is skewed. Some means are likely "
            f"to be {info['skew']:.1f} sd away or more, and their intervals too narrow. Use NUTS."
        )


def _note_shifts(report: Diagnostics, shifts: Mapping[str, float]) -> None:
    """`shifts` has each effect's posterior mean less its mode, in sds."""
    name, shift = max(shifts.items(), key=lambda item: abs(item[1]), default=("", 0.0))
    report.figures["mean_shift"] = abs(shift)
    if abs(shift) > _NOTABLE_SHIFT:
        others = [n for n, size in shifts.items() if abs(size) > _NOTABLE_SHIFT and n != name]
        report.notes.append(
            f"The draws are centred on the mode, but the posterior mean of {name!r} is about "
            f"{abs(shift):.1f} sd {'above' if shift > 0 else 'below'} it. "
            + f"It is also over {_NOTABLE_SHIFT} sd away for {listing(others)}. " * bool(others)
            + "Pass integrate=True to correct that, or use NUTS."
        )


def check_reweighted(report: Diagnostics, info: Mapping[str, Any]) -> None:
    report.figures.update(pareto_k=info["pareto_k"], ess_bulk=info["ess"])
    report.passed.append(
        f"Draws made under other priors were reweighted to these, leaving about {info['ess']:,.0f} "
        f"effective draws (Pareto k {info['pareto_k']:.2f})."
    )
    report.problems.extend(f"In the fit that was reweighted: {p}" for p in info["source_problems"])
