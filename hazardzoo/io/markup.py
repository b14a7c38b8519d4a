"""Pieces of HTML for notebooks, in which all text is escaped."""

import html
import re
from collections.abc import Sequence

MOST_ROWS = 60


def _escaped(value: object) -> str:
    # MathJax reads the page after entities are decoded, but no delimiter can span two elements.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(str(value)))


def panel(*parts: str) -> str:
    """Join pieces, in a box that MathJax 2 and 3 are told to pass over."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def heading(text: str) -> str:
    return f"<p><strong>{_escaped(text)}</strong></p>"


def paragraph(text: str) -> str:
    return f"<p>{_escaped(text)}</p>" if text else ""


def remainder(rows: int) -> list[str]:
    """Say how many of a table's rows are not shown, if any."""
    left = rows - MOST_ROWS
    return [f"... and {left:,} more row{'s' * (left > 1)}"] if left > 0 else []


def table(
    rows: Sequence[Sequence[object]], header: Sequence[object] = (), align: str = "left"
) -> str:
    """Tabulate rows that each begin with a label. With no rows, give nothing."""

    def line(cells: Sequence[object], tag: str) -> str:
        label, *values = map(_escaped, cells)
        rest = "".join(f'<{tag} style="text-align: {align}">{value}</{tag}>' for value in values)
        return f'<tr><th style="text-align: left">{label}</th>{rest}</tr>'

    if not rows:
        return ""
    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows[:MOST_ROWS])
    cut = "".join(map(paragraph, remainder(len(rows))))
    return f"<table>{head}<tbody>{body}</tbody></table>{cut}"
