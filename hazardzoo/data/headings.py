"""Finding the table among a sheet's rows: its headings, and what is above and below it."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.data.cells import is_blank, is_value, tidy
from hazardzoo.data.delimited import Rows
from hazardzoo.errors import DataError, DataWarning, listing, warn

_SAMPLE = 200
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|mean|average", re.IGNORECASE)


def table_of(rows: Rows, header: int | None, skip: Sequence[int]) -> pd.DataFrame:
    """Return the cells under their headings, indexed by line."""
    skipped = set(skip)
    lines = [n for n, row in rows.items() if n not in skipped and not _is_empty(row)]
    if not lines:
        raise DataError("It is empty.")
    if header is not None and header not in lines:
        raise DataError(f"header={header!r} is not a line with headings. The first line is 1.")
    top = _heading_line(rows, lines) if header is None else header
    names = [heading(cell) for cell in rows[top]]
    if _is_comment(rows[top]):
        names[0] = names[0].lstrip("# ")
    body = _body(rows, lines[lines.index(top) + 1 :], rows[top])
    if not body:
        raise DataError(f"It has headings, on line {top}, but no rows of data.")
    if header is None:
        _reject_second_heading(rows, top, body)
    width = len(names)
    if long := [n for n in body if len(rows[n]) > width and _filled(rows[n][width:])]:
        if not _has_row_names(rows, body, width):
            raise DataError(
                f"Line(s) {listing(long)} have more cells than the {width} headings on line {top}. "
                "Put quotes around values that hold the separator, or pass `separator` or `header`."
            )
        names, width = ["", *names], width + 1
    if width == 1:
        # In a single column, an empty line is a missing value; dropping it would shift a series.
        gaps = {
            n: [None]
            for n in range(top + 1, body[-1])
            if n not in skipped and _is_empty(rows.get(n, []))
        }
        rows, body = rows | gaps, sorted([*body, *gaps])
    named = max(_filled(names)) + 1
    if short := [n for n in body if len(rows[n]) < named]:
        warn(
            f"Line(s) {listing(short)} have fewer cells than the {named} headings, so their last "
            "columns are read as missing. Check that the file is whole.",
            DataWarning,
        )
    cells = np.empty((len(body), width), dtype=object)
    cells[:] = [
        row if len(row := rows[n]) == width else (row + [None] * width)[:width] for n in body
    ]
    kept = [j for j, name in enumerate(names) if name or not all(map(is_blank, cells[:, j]))]
    columns = distinct([names[j] or f"column_{j + 1}" for j in kept])
    return pd.DataFrame(cells[:, kept], index=body, columns=columns, dtype=object)


def heading(cell: Any) -> str:
    """Spell a heading on one line, with single spaces."""
    return "" if cell is None else " ".join(tidy(str(cell)).split())


def distinct(names: list[str]) -> list[str]:
    """Refuse repeated headings."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"Several columns are headed {listing(repeated)}. Rename all but one.")
    return names


def _filled(row: list[Any]) -> list[int]:
    return [j for j, cell in enumerate(row) if not is_blank(cell)]


def _is_empty(row: list[Any]) -> bool:
    """Recognise blank rows, and rules of dashes."""
    if len(row) == 1:
        return is_blank(row[0])
    if row and isinstance(row[0], str) and row[0].isalnum():  # The quick answer for most rows.
        return False
    return all(
        cell is None or (isinstance(cell, str) and not cell.strip(" \t\u00a0-")) for cell in row
    )


def _is_comment(row: list[Any]) -> bool:
    return isinstance(row[0], str) and re.match(r"#[\s#]", row[0]) is not None


def _heading_line(rows: Rows, lines: list[int]) -> int:
    """Take the line that names most columns, of those above the first numbers or dates."""
    sample = lines[:_SAMPLE]
    widths = {n: len(_filled(rows[n])) for n in sample}
    usual = float(np.median([w for w in widths.values() if w > 1] or [1]))
    if sum(w > 1 for w in widths.values()) < len(sample) / 4:
        usual = 1
    # pandas and R leave their column of row numbers without a heading.
    if usual == 2 and _filled(rows[sample[0]]) == [1] == _filled(rows[sample[-1]])[1:]:
        widths[sample[0]] = 2
    above: list[int] = []
    for n, after in zip(sample, [*sample[1:], sample[-1]], strict=True):
        wide = widths[n] >= usual or widths[n] > max(usual / 2, 2)
        free = not _is_comment(rows[n])
        dated = _has_years(rows[n]) and not _has_years(rows[after])
        if wide and free and any(map(is_value, rows[n])) and not dated:
            if not any(widths[m] > usual / 2 for m in above):
                raise DataError(
                    f"Line {n} holds data, but a line above it must name the columns. Add a line "
                    f"of headings, or pass header={n} to hz.read_table if these are the headings."
                )
            break
        above.append(n)
        if widths[n] >= usual and free:
            break
    # NumPy writes its headings as a comment.
    top = max(above, key=lambda n: (widths[n] > usual / 2, not _is_comment(rows[n]), widths[n]))
    if doubtful := [n for n in above if n < top and widths[n] > 2 and not _is_comment(rows[n])]:
        warn(
            f"The headings are taken from line {top}, and line(s) {listing(doubtful)} are left "
            "out as titles. Pass `header` to choose.",
            DataWarning,
        )
    return top


def _has_years(row: list[Any]) -> bool:
    """Recognise the headings of a table with a column for each year."""
    values = [heading(cell) for cell in row if is_value(cell)]
    return len(values) > 1 and all(re.fullmatch(r"(19|20)\d\d(\.0)?", v) for v in values)


def _reject_second_heading(rows: Rows, top: int, body: list[int]) -> None:
    first, rest = rows[body[0]], [rows[n] for n in islice(body, 1, _SAMPLE)]
    if len(rest) < 2 or any(map(is_value, first)):
        return
    for j in _filled(first):
        below = [row[j] for row in rest if j < len(row) and not is_blank(row[j], spelt=True)]
        if below and all(map(is_value, below)) and not is_blank(first[j], spelt=True):
            raise DataError(
                f"Lines {top} and {body[0]} both look like headings. Pass header={body[0]} if the "
                f"second names the columns, skip=[{body[0]}] if it holds units or notes, or "
                f"header={top} if it is data."
            )


def _body(rows: Rows, lines: list[int], headings: list[Any]) -> list[int]:
    """Leave out repeated headings, comments, and the notes and totals under the table."""
    width = len(_filled(headings))

    def is_note(n: int) -> bool:
        filled = _filled(rows[n])
        first = rows[n][filled[0]]
        if not isinstance(first, str) or is_value(first) or width == 1:
            return False
        if _TOTAL.fullmatch(first.strip()):
            return sum(first in rows[m] for m in lines) == 1
        return len(filled) == 1 and (" " in first.strip() or n - 1 not in present)

    present, end = set(lines), len(lines)
    while end > 1 and is_note(lines[end - 1]):
        end -= 1
    aside = [
        n
        for n in lines[:end]
        if rows[n] == headings or (len(rows[n]) < width and _is_comment(rows[n]))
    ] + lines[end:]
    if aside:
        shown = listing(heading(rows[n][_filled(rows[n])[0]])[:40] for n in aside)
        warn(
            f"Line(s) {listing(aside)} are left out as notes, totals or repeated headings: they "
            f"start with {shown}.",
            DataWarning,
        )
    return sorted(present - set(aside))


def _has_row_names(rows: Rows, body: list[int], width: int) -> bool:
    """Recognise R's write.table, which gives the row numbers no heading."""
    first = [str(rows[n][0]) for n in body]
    return all(len(rows[n]) == width + 1 for n in body) and first == [
        str(i + 1) for i in range(len(body))
    ]
