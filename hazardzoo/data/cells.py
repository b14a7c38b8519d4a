"""What a column of cells holds: numbers, dates, truth values or text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.arrays import Floats, Ints
from hazardzoo.data import dates
from hazardzoo.errors import DataError, DataWarning, listing, warn

_MISSING = {"", ".", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "null", "#null!"}
_MISSING |= {"\\n", "nat"}
# Among words these can be answers: no treatment, a negative test.
_MISSING_AMONG_VALUES = {"-", "--", "\u2013", "\u2014", "?", "..", "none", "missing", "nil", "n.d."}
_MISSING_AMONG_VALUES |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?"}
_TRUTH = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}
_TRUTH |= {"verdadero": True, "falso": False}
# A column with more is free text, whose letter case is of no account.
_MOST_LEVELS_COMPARED = 100
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
# East Asian keyboards type digits and signs at full width.
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "0123456789+-.,/:"}
_GROUPING = " '\u2019\u00a0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[-+\u2212]?\d+)?|inf)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-", **dict.fromkeys(other + _GROUPING)})
    for mark, other in (".,", ",.")
}
# A leading zero, or more digits than a float keeps, marks an identifier.
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")
_NOT_PLAIN = re.compile(r"[^-+.0-9e\n]|\n0\d")
# A point that three digits do not follow cannot be grouping thousands.
_CLEAR_POINT = re.compile(r"\.(?!\d{3}\n)")


def tidy(text: str) -> str:
    """Trim a cell, and give its accents one spelling."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\u00a0", " ")
        text = narrow if (narrow := text.translate(_NARROW)).isascii() else text
    text = text.strip()
    # Exports write ="007" to stop a spreadsheet from dropping the zeros.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def is_blank(cell: Any, spelt: bool = False) -> bool:
    """Say whether a cell is empty or, if `spelt`, any spelling of a missing value."""
    if not isinstance(cell, str):
        return cell is None
    if spelt:
        return tidy(cell).casefold() in _MISSING or tidy(cell).casefold() in _MISSING_AMONG_VALUES
    return not cell.strip()


def is_value(cell: Any) -> bool:
    """Say whether a cell is a number or a date."""
    if not isinstance(cell, str):
        return cell is not None
    text = tidy(cell)
    return any(form.fullmatch(text) for form in _NUMBER.values()) or dates.is_date(text)


@dataclass
class _Column:
    """A column's distinct values, None where missing, and each row's position among them."""

    name: str
    values: list[Any]
    codes: Ints
    lines: pd.Index

    def __post_init__(self) -> None:
        self.present = [
            None if isinstance(v, str) and v.casefold() in _MISSING_AMONG_VALUES else v
            for v in self.values
        ]
        self.texts = [v for v in self.present if isinstance(v, str)]
        self.others = [v for v in self.present if v is not None and not isinstance(v, str)]

    def where(self, value: Any) -> str:
        line = self.lines[(self.codes == self.values.index(value)).argmax()]
        return f"{value!r} in column {self.name!r}, line {line},"

    def marks(self) -> list[str]:
        """List the decimal marks with which every value is a number."""
        if not all(isinstance(v, Real) for v in self.others):
            return []
        if any(map(_IDENTIFIER.fullmatch, self.texts)) and all(map(str.isdecimal, self.texts)):
            return []
        return [mark for mark, form in _NUMBER.items() if all(map(form.fullmatch, self.texts))]

    def as_text(self) -> pd.Series:
        spelt = [np.nan if v is None else _spell(v) for v in self.values]
        return pd.Series(np.array(spelt, dtype=object)[self.codes])


def typed(
    cells: pd.DataFrame,
    *,
    text: Collection[str] = (),
    na_values: Sequence[Any] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    separator: str | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Give each column its type. One column's "2,5" or "25/12" settles the others' spelling."""
    absent = {_spell(value).casefold() for value in na_values} | {""}
    usual = [name for name in cells if name not in text and absent == {""} and decimal != ","]
    result = {name: found for name in usual if (found := _plain_numbers(cells[name])) is not None}
    columns = [
        _column(name, cells[name], absent if name in text else absent | _MISSING)
        for name in cells
        if name not in result
    ]
    free = [column for column in columns if column.name not in text]
    marks = {column.name: column.marks() for column in free}
    shown = {found[0] for found in marks.values() if len(found) == 1}
    shown |= {"." for values in result.values() if (values % 1 > 0).any()}
    dated = {
        c.name: c
        for c in free
        if not marks[c.name]
        and all(isinstance(v, date) for v in c.others)
        and all(map(dates.is_date, c.texts))
    }
    if dayfirst is None:
        orders = {order for c in dated.values() for order in dates.orders_shown(c.texts)}
        dayfirst = orders.pop() if len(orders) == 1 else None
    for column in columns:
        if column.name in text:
            values = column.as_text()
        elif marks[column.name]:
            values = _numbers(column, _mark(column, marks[column.name], decimal, shown, separator))
        elif column.name in dated:
            values = dates.parse(column.present, dayfirst, column.where).take(column.codes)
        else:
            values = column.as_text() if quiet else _words(column)
        result[column.name] = values.reset_index(drop=True)
    return pd.DataFrame({name: result[name] for name in cells})


def _plain_numbers(cells: pd.Series) -> pd.Series | None:
    """Read at once a column that has only one reading, as a program writes it. It saves time."""
    try:
        joined = "\n".join(["", *cells.tolist(), ""])
        if _NOT_PLAIN.search(joined) or ("." in joined and not _CLEAR_POINT.search(joined)):
            return None
        values = np.where(cells == "", "nan", cells).astype(float)
    except (TypeError, ValueError):
        return None
    return None if (np.abs(values) >= 1e15).any() else pd.Series(_whole_if_all(values))


def _whole_if_all(values: Floats) -> Any:
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def _spell(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _column(name: str, cells: pd.Series, absent: set[str]) -> _Column:
    codes, distinct = pd.factorize(cells.to_numpy(dtype=object))
    values = [tidy(v) if isinstance(v, str) else v for v in distinct]
    values = [None if _spell(v).casefold() in absent else v for v in values]
    if (codes < 0).any():
        codes, values = np.where(codes < 0, len(values), codes), [*values, None]
    return _Column(name, values, codes, cells.index)


def _mark(
    column: _Column, possible: list[str], given: str | None, shown: set[str], separator: str | None
) -> str:
    if given is not None and given not in possible:
        value = next(v for v in column.texts if not _NUMBER[given].fullmatch(v))
        raise DataError(f"{column.where(value)} is not a number with decimal={given!r}.")
    if given is not None or len(possible) == 1:
        return given or possible[0]
    value = next((v for v in column.texts if "," in v or "." in v), "")
    if value and len(shown) == 1:
        return next(iter(shown))
    if not value or (separator != ";" and not shown and "," not in "".join(column.texts)):
        return "."
    point, comma = (float(value.translate(_PLAIN[mark])) for mark in ".,")
    raise DataError(
        f"{column.where(value)} is {point:.12g} with decimal='.' and {comma:.12g} with "
        "decimal=','. Pass the one that is meant."
    )


def _numbers(column: _Column, mark: str) -> pd.Series:
    plain = _PLAIN[mark]
    read = [float(v.translate(plain)) if isinstance(v, str) else v for v in column.present]
    values = np.array(read, dtype=float)
    if all(isinstance(v, bool) for v in read):
        return pd.Series(values.astype(bool)[column.codes])
    return pd.Series(_whole_if_all(values)[column.codes])


def _words(column: _Column) -> pd.Series:
    if not column.texts and all(isinstance(v, timedelta) for v in column.others):
        return pd.Series(pd.to_timedelta(column.present).take(column.codes))
    folded = {_spell(v).casefold() for v in column.present if v is not None}
    if folded <= set(_TRUTH):
        truth = [np.nan if v is None else _TRUTH[_spell(v).casefold()] for v in column.present]
        return pd.Series(np.array(truth)[column.codes])
    if folded <= {"yes", "no"}:
        # "Yes" and "yes" are one answer, which takes its first spelling.
        first = {v.casefold(): v for v in reversed(column.texts)}
        column.values = [v and first[v.casefold()] for v in column.present]
        return column.as_text()
    distinct = list(dict.fromkeys(column.texts))
    words = [v for v in distinct if not is_value(v)]
    if len(distinct) + len(column.others) > 3 * len(words) > 0:
        warn(
            f"{column.where(words[0])} is no number or date, so the whole column is read as text. "
            f"Correct {listing(words, 4)}, or list them in `na_values`, or the column in `text`.",
            DataWarning,
        )
    elif len(distinct) <= _MOST_LEVELS_COMPARED:
        warn_of_case(f"Column {column.name!r}", distinct)
    return column.as_text()


def warn_of_case(owner: str, distinct: list[str]) -> None:
    """Warn of labels that were probably meant to be one."""
    counts = Counter(v.casefold() for v in distinct)
    if alike := sorted((v for v in distinct if counts[v.casefold()] > 1), key=str.casefold):
        warn(
            f"{owner} has {listing(alike)}, which differ only in letter case and count as "
            "different values. Spell them alike if they are one.",
            DataWarning,
        )


def plain(
    name: str, values: pd.Series, absent: set[str], as_text: bool, dayfirst: bool | None
) -> pd.Series:
    """Tidy a column that has a type already. Its text stays text, unless it spells dates."""
    if values.dtype.kind in "mM" and not as_text:
        return values.dt.as_unit("us")
    if values.dtype.kind in "iuf" and absent == {""} and not as_text:
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        numbers = np.where(np.isnan(numbers), np.nan, numbers)  # R's NA would signal.
        if (np.abs(numbers) >= 2**53).any():
            return values
        return pd.Series(_whole_if_all(numbers))
    try:
        column = _column(name, values.set_axis(values.index + 1), {a.casefold() for a in absent})
    except TypeError:  # Lists and records cannot be compared, and no model uses them.
        return values
    if as_text:
        return column.as_text()
    if not column.texts and all(isinstance(v, Real | Decimal | np.bool_) for v in column.others):
        return _numbers(column, ".")
    if all(isinstance(v, date) for v in column.others) and all(map(dates.is_date, column.texts)):
        return (
            dates.parse(column.present, dayfirst, column.where)
            .take(column.codes)
            .set_axis(values.index)
        )
    return column.as_text()
