"""Counts by region: exact, suppressed or missing; and expected counts by standardisation."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hazardzoo import limits
from hazardzoo.arrays import Floats
from hazardzoo.data import columns
from hazardzoo.errors import DataError, listing

_RANGE = re.compile(r"(<=?|\N{LESS-THAN OR EQUAL TO}|(\d+)\s*[-\N{EN DASH}])\s*(\d+)")


def count_ranges(frame: pd.DataFrame, name: str) -> tuple[Floats, Floats]:
    """Return each row's least and greatest count: "<5" is 0 to 4, and a missing one is NaN."""
    codes, values = pd.factorize(frame[name])
    ranges = np.full((len(values) + 1, 2), np.nan)
    readable = np.ones(len(ranges), dtype=bool)
    for i, text in enumerate(map(columns.label, values)):
        if found := _RANGE.fullmatch(text):
            ranges[i] = int(found[2] or 0), int(found[3]) - (found[1] == "<")
        elif re.fullmatch(r"\d+(\.0)?", text):
            ranges[i] = float(text)
        readable[i] = not text or 0 <= ranges[i, 1] - ranges[i, 0] <= limits.COUNT_RANGE
    bad = ~readable[codes]
    columns.reject(
        frame,
        bad,
        f"Column {name!r} has values that are not counts "
        f"({listing(frame[name][bad].unique().tolist())})",
        "Give whole numbers, a suppressed count as '<5' or '1-9', or nothing for a missing one.",
    )
    return ranges[codes, 0], ranges[codes, 1]


def expected_counts(
    data: pd.DataFrame,
    *,
    observed: str,
    population: str,
    strata: str | Sequence[str],
    by: str | Sequence[str],
    rate: str | None = None,
) -> pd.DataFrame:
    """Standardise indirectly: find the counts that each region would have at reference rates.

    Parameters
    ----------
    data : DataFrame
        One row a region and stratum.
    observed, population : str
        The columns of counts, and of people or person-years.
    strata : str or list of str
        The columns, such as age and sex, that define the strata.
    by : str or list of str
        The columns that define a row of the result: the region, and perhaps the period.
    rate : str, optional
        A column of reference rates. By default, each stratum's rate in all the data.

    Returns
    -------
    DataFrame
        The `by` columns, the totals of `observed` and `population`, ``expected``, and any other
        column that is constant within the rows.

    Examples
    --------
    >>> import hazardzoo as hz, pandas as pd
    >>> table = pd.DataFrame(
    ...     {"area": list("aabb"), "old": [0, 1] * 2, "died": [1, 9, 2, 1], "n": [100, 30, 200, 10]}
    ... )
    >>> hz.expected_counts(table, observed="died", population="n", strata="old", by="area")
      area  died    n  expected
    0    a    10  130       8.5
    1    b     3  210       4.5
    """
    strata, by = ([names] if isinstance(names, str) else list(names) for names in (strata, by))
    used = [observed, population, rate, *strata, *by]
    frame = columns.respelt(columns.as_frame(data), used)
    for name, column in columns.select(frame, used).items():
        columns.reject(
            frame,
            columns.is_missing(column),
            f"Column {name!r} is missing",
            "Fill it in: a total with a stratum left out would be wrong.",
        )
    amounts = pd.DataFrame(
        {name: columns.numbers(frame, name) for name in (observed, population, rate) if name}
    )
    for name in amounts:
        columns.reject(frame, amounts[name] < 0, f"Column {name!r} is negative", "Correct it.")
    if "expected" in frame:
        raise DataError("The result needs the column name 'expected'. Rename it in the data.")
    frame = frame.reset_index(drop=True)
    totals = amounts.groupby([frame[name] for name in strata], observed=True).transform("sum")
    rates = (
        amounts[rate]
        if rate
        else totals[observed] / totals[population].where(totals[population] > 0, np.inf)
    )
    numeric = {name: pd.to_numeric(frame[name]) for name in (observed, population)}
    groups = frame.assign(**numeric, expected=rates * amounts[population]).groupby(
        by, observed=True
    )
    constant = [
        name for name in frame if name not in used and groups[name].nunique(dropna=False).max() == 1
    ]
    return groups.agg(
        dict.fromkeys([observed, population, "expected"], "sum") | dict.fromkeys(constant, "first")
    ).reset_index()
