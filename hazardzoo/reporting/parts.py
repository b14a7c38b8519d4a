"""The tables and pictures of a report, in the form that its template takes."""

import base64
import io
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.reporting.output import csv_bytes

_MOST_ROWS = 200
_DOTS_PER_INCH, _PIXELS_PER_INCH, _MOST_DOTS = 130, 84, 4000


def cell(value: Any) -> str:
    """Spell a number to three or more figures, and a missing value as nothing."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if not isinstance(value, Real):
        return "" if value is None else str(value)
    number = float(value)
    if not math.isfinite(number) or number == 0:
        return "" if math.isnan(number) else f"{number:g}"
    if not 1e-4 <= abs(number) < 1e9:
        return f"{number:.2e}"
    return f"{number:,.{max(0, 2 - math.floor(math.log10(abs(number))))}f}"


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


@dataclass(frozen=True)
class Table:
    """A table whose index has a name. With a `file` name, the page offers it whole as CSV."""

    title: str
    frame: pd.DataFrame
    caption: str = ""
    file: str = ""

    @property
    def headings(self) -> list[tuple[str, bool]]:
        """Each column's name, and whether it holds numbers."""
        return [(str(name), dtype.kind in "iuf") for name, dtype in self.frame.dtypes.items()]

    @property
    def rows(self) -> list[tuple[str, list[str]]]:
        shown = self.frame.head(_MOST_ROWS) if self.file else self.frame
        if "r_hat" in shown:
            # Three figures would hide which side of 1.01 it is on.
            shown = shown.assign(r_hat=shown["r_hat"].map("{:.3f}".format, na_action="ignore"))
        return [(str(label), [*map(cell, row)]) for label, *row in shown.itertuples(name=None)]

    @property
    def download(self) -> str:
        return _data_url("text/csv", csv_bytes(self.frame))


@dataclass(frozen=True)
class Plot:
    """A figure that is yet to be drawn."""

    title: str
    caption: str
    draw: Callable[[], Any]

    def picture(self) -> dict[str, Any]:
        """Return the image's address and size; or, if these data allow no such plot, why not."""
        import matplotlib.pyplot as plt

        already_open, content = set(plt.get_fignums()), io.BytesIO()
        try:
            with plt.ioff(), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                figure = self.draw()
                inches = figure.get_size_inches()
                dots = min(_DOTS_PER_INCH, _MOST_DOTS / inches.max())
                figure.savefig(content, format="png", dpi=dots, facecolor="white")
        except (ValueError, ArithmeticError) as error:
            return {"failure": str(error)}
        finally:
            for number in set(plt.get_fignums()) - already_open:
                plt.close(number)
        notes = [str(w.message) for w in caught if w.category.__module__.startswith("hazardzoo")]
        if any("missing from" in str(w.message) for w in caught):
            notes.append("The plot's font lacks some letters of the labels; the tables have them.")
        width, height = (round(side * _PIXELS_PER_INCH) for side in inches)
        source = _data_url("image/png", content.getvalue())
        return {"source": source, "width": width, "height": height, "notes": dict.fromkeys(notes)}
