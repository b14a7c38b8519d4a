"""Concerns about any model with a formula: its covariates, and what its priors decide."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from hazardzoo.additive.structure import AdditiveStructure
from hazardzoo.additive.terms.frailty import Frailty
from hazardzoo.additive.terms.linear import Linear
from hazardzoo.additive.terms.predictor import Predictor
from hazardzoo.additive.terms.smooth import Varying
from hazardzoo.arrays import Floats
from hazardzoo.core.concerns import set_by_prior
from hazardzoo.errors import listing
from hazardzoo.io.columns import rows_of
from hazardzoo.priors import numeric
from hazardzoo.priors.table import PriorTable

MISSING_CODES = {
    sign * float(repeated * digits + last)
    for sign in (1, -1)
    for digits in range(7)
    for repeated, last in ("99", "98", "97", "88", "77")
    if digits or last == "9"
} | {-1.0, 99.9, -99.9, 999.9, -999.9}
# A default prior sets an estimate if it moves it this many posterior sds, and it stays this wide.
_MOST_PULL, _WIDE = 0.5, 0.25
# Against its default prior, a posterior this wide has learnt little. Two copies of one covariate
# each have 0.71.
_UNINFORMED = 0.6


def missing_value_codes(structure: AdditiveStructure) -> Iterator[str]:
    """Find a number such as 999 or -9 that lies far from the rest of a covariate."""
    specification, names = structure.specification, []
    for term in structure.predictor.terms:
        if isinstance(term, Linear | Varying):
            names += [n for v in term.variables if v.levels is None for n in v.expression.columns]
    for name in dict.fromkeys(names):
        column = specification.data[name]
        if column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy(float, na_value=np.nan)
        ends = [end for end in (np.nanmin(values), np.nanmax(values)) if end in MISSING_CODES]
        rest = values[~np.isin(values, list(MISSING_CODES)) & ~np.isnan(values)] if ends else []
        if not len(rest) or not np.ptp(rest):
            continue
        low, high = np.min(rest), np.max(rest)
        for code in ends:
            far = max(low - code, code - high) > 1.5 * (high - low)
            # Nothing but a code is negative in a measurement with many positive values.
            negative = code < 0 <= low and len(np.unique(rest)) > 10 and (code < -1 or low > 4)
            if (far or negative) and f"= {code:g}" not in str(specification.arguments["formula"]):
                yield (
                    f"Column {name!r} is {code:g} in {rows_of(column, values == code)}, and "
                    f"otherwise runs from {low:g} to {high:g}. If that is a code for a missing "
                    "value, it distorts the effect: make it missing, and pass missing='drop'."
                )


def levels_without_events(
    term: Linear, frame: pd.DataFrame, events: Floats, given: Collection[str] = ()
) -> list[str]:
    """Describe the levels, and cells of interactions, that have rows but none of the events.

    That is no fault in an effect that is `given`, since other parts' data inform it.
    """
    pairs = zip(term.coefficients, term.variables_of, strict=True)
    own = {":".join(v.label for v in product) for c, product in pairs if c.name not in given}
    found, explained = [], np.zeros(len(frame), dtype=bool)
    with_events = np.flatnonzero(events)
    for cells in (cells for cells in term.cells(frame) if cells.term in own):
        empty = np.bincount(cells.codes[with_events], minlength=cells.size) == 0
        if not empty.any():
            continue
        empty &= np.bincount(cells.codes, ~explained, cells.size) > 0
        found += [cells.described(cell) for cell in np.flatnonzero(empty).tolist()]
        explained |= empty[cells.codes]
    return found


def some_levels(levels: list[str]) -> str:
    """Join the first few descriptions, and count the rest."""
    return "; ".join(levels[:6]) + f"; and {len(levels) - 6} more" * (len(levels) > 6)


def prior_sets_estimates(
    predictor: Predictor, table: PriorTable, draws: xr.Dataset, explained: bool
) -> Iterator[str]:
    """`explained` says that a concern about the data, such as an empty level, has given a cause."""
    linear = [term for term in predictor.terms if isinstance(term, Linear)]
    effects = [c.name for term in linear for c in term.coefficients if c.name in table]
    held = []
    stated = [name for name in effects if not table[name].is_default]
    uninformed = set_by_prior(table, draws, stated)
    for name in (name for name in effects if table[name].is_default):
        scores = table[name].read(draws) / table[name].prior.parameters["sigma"]
        if scores.std() > _UNINFORMED:
            uninformed.append(name)
        elif scores.std() > _WIDE and scores.std() * abs(scores.mean()) > _MOST_PULL:
            held.append(name)
    if uninformed:
        yield (
            f"The data say little about {listing(uninformed)}: the posterior is not much narrower "
            "than the prior, which therefore sets the estimate. Look for covariates that repeat "
            "one another, and for levels with almost no events. In a product or a power, use "
            "center() on a covariate that lies far from 0, such as a year."
        )
    if held and not explained:
        yield (
            f"Only the prior keeps {listing(held)} from being far larger: the data give a sign, "
            "but hardly a size. That happens with very few events, or a covariate that separates "
            "the outcomes. Simplify the formula, and compare priors with hz.sensitivity."
        )
    levels, vague = np.array([0.1, 0.9]), []
    for term in predictor.terms:
        for sd in term.prior.sds if isinstance(term, Frailty) else ():
            if (entry := table.get(sd.name)) and entry.is_default:
                before = np.ptp(numeric.quantile(entry.prior, levels))
                if np.ptp(np.quantile(entry.read(draws), levels)) > _UNINFORMED * before:
                    vague.append(sd.name)
    if vague:
        yield (
            f"The data say little about {listing(vague)}, so the prior largely sets it. A frailty "
            "needs many groups, with several events in some. Compare priors with hz.sensitivity; "
            "with only a few groups, use an ordinary factor."
        )


def method_notes(structure: AdditiveStructure, method: str, integrated: bool) -> Iterator[str]:
    """Say where a method is known to err with these terms or this likelihood."""
    predictor, likelihood = structure.predictor, structure.likelihood
    if method != "prior" and likelihood.may_have_other_modes:
        yield (
            "This likelihood may have several modes, as heavy tails do with outlying covariates. "
            "The fit describes one of them, and a search for a higher one can miss it."
        )
    if method == "laplace" and not integrated:
        yield (
            "Intervals take the variances as known, so they are a little narrower than NUTS would "
            "give."
        )
        if any(isinstance(term, Frailty) for term in predictor.terms):
            yield (
                "With few events in each group of a frailty, this method puts absolute risks too "
                "high, above all those of the data's own groups. Use integrate=True or NUTS for "
                "those."
            )
    elif "advi" in method and any(block.grouped for block in predictor.parameters.blocks):
        yield (
            "With few events in each group, ADVI's interval for a frailty's sd tends to be too "
            "narrow."
        )
