"""Models, fits and diagnostics as a notebook or a terminal shows them."""

import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from hazardzoo.engines.diagnostics import Diagnostics
from hazardzoo.io.markup import MOST_ROWS, heading, panel, paragraph, remainder, table

_COUNTS, _R_HAT = ("ess_bulk", "ess_tail"), "r_hat"


def fit_html(title: str, summary: pd.DataFrame, diagnostics: Diagnostics) -> str:
    """Show a fit's verdict, its summary, and whatever is wrong with it."""
    rows = [
        [name, *(_figure(column, value) for column, value in row.items())]
        for name, row in zip(summary.index, summary.to_dict("records"), strict=True)
    ]
    doubts = [("Concern", text) for text in diagnostics.concerns]
    doubts += [("Problem", text) for text in diagnostics.problems]
    return panel(
        heading(title),
        heading(diagnostics.verdict),
        table(doubts),
        table(rows, ["", *summary.columns], align="right"),
        paragraph(getattr(summary, "footnote", "")),
    )


def _figure(column: object, value: float) -> str:
    if pd.isna(value):
        return ""
    if column == _R_HAT:
        return f"{value:.3f}"
    return f"{value:,.0f}" if column in _COUNTS or 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def model_html(
    title: str, facts: Mapping[str, str], priors: pd.DataFrame, notes: Sequence[str]
) -> str:
    """Show a model in a notebook. Every argument is taken as text, and never as markup."""
    return panel(
        heading(title),
        table(list(facts.items())),
        table(list(priors.itertuples(name=None)), ["", *priors.columns]),
        table([("Note", note) for note in notes]),
    )


def model_text(
    title: str, facts: Mapping[str, str], priors: pd.DataFrame, notes: Sequence[str]
) -> str:
    """Show a model in a terminal."""
    lines = [title, *_tagged(list(facts.items()))]
    if len(priors):
        lines += ["", priors.head(MOST_ROWS).to_string(), *remainder(len(priors))]
    if notes:
        lines += ["", *_tagged([("note", note) for note in notes])]
    return "\n".join(lines)


def _tagged(rows: Sequence[tuple[str, str]]) -> list[str]:
    shown = rows[:MOST_ROWS]
    width = max((len(tag) for tag, _ in shown), default=0) + 2
    lines = [
        f"  {tag:{width}}" + f"\n  {'':{width}}".join(textwrap.wrap(text, max(98 - width, 40)))
        for tag, text in shown
    ]
    return [*lines, *remainder(len(rows))]
