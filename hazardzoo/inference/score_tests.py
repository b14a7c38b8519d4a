"""Score tests of a fitted event history: proportional hazards, linearity and independence.

Each compares observed with expected events at one central point, so it costs a few gradients.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, ndtri

from hazardzoo.arrays import Floats, Ints
from hazardzoo.errors import listing
from hazardzoo.inference.concerns import SIGNIFICANCE
from hazardzoo.inference.history_concerns import layout_concerns
from hazardzoo.terms.base import MAIN
from hazardzoo.terms.expression import centre_and_spread
from hazardzoo.terms.frailty import GroupTerm
from hazardzoo.terms.linear import Linear
from hazardzoo.terms.smooth import Varying

if TYPE_CHECKING:
    from hazardzoo.inference.result import Fit

# A trend over time is the commonest fault, so it gets most of the family's false alarms.
_TREND_SIGNIFICANCE = 5 * SIGNIFICANCE
# The least sd, on the log scale, of what the model misses. A steady trend of that size changes a
# hazard ratio by half from the first events to the last.
_LEAST_DEPARTURE = 0.12
# Counts that vary this much more than expected make intervals a seventh too narrow.
_LEAST_DISPERSION = 1.35
_LEAST_EVENTS = 20
_WORKING_NUMBERS = 2_000_000


class Residuals(Protocol):
    """One point's observed events, expected events, and the variance of their difference."""

    def by_row(self, equation: int) -> Floats:
        """Return the three, by the equation's rows of the design, for one copy of each row."""

    def copies(self, equation: int) -> Floats:
        """Return how many spells each of those rows stands for."""

    def by_cell(self, equation: int, left: Floats, group: Ints, n_groups: int) -> Floats:
        """Sum each of the three times ``left[row]``: 3 by groups by time cells by columns."""


class _Column(NamedTuple):
    """A part of the predictor, standardised, and the covariate that a remedy would name."""

    name: str
    covariate: str
    values: Floats


def central_point(fit: "Fit") -> Floats:
    """Return the mode, or else the posterior mean with each frailty's mean as a multiplier."""
    if "mode" in fit.idata:
        return fit.model.to_points(fit.idata["mode"].to_dataset())[0, 0]
    draws = fit.pooled_points(400)
    point = draws.mean(axis=0)
    for block in fit.model.structure.predictor.parameters.blocks:
        if block.grouped and block.sd_of.shape[1] == 1:
            point[block.span] = logsumexp(draws[:, block.span], axis=0) - np.log(len(draws))
    return point


def score_concerns(fit: "Fit", point: Floats, residuals: Residuals, ratio: str) -> Iterator[str]:
    """`ratio` names what a coefficient keeps constant: "hazards" or "odds"."""
    if any(layout_concerns(fit.model.structure)):
        return  # That is the cause of any misfit, and has its own remedy.
    predictor, design = fit.model.structure.predictor, fit.model.structure.likelihood.design
    over_time, in_shape = [], []
    for equation, pieces in enumerate(design.pieces):
        if not pieces or residuals.by_row(equation)[0] @ residuals.copies(equation) < _LEAST_EVENTS:
            continue
        whose = f" for {predictor.equations[equation]!r}" * (len(design.pieces) > 1)
        constant, bends = _columns(fit, point, residuals, equation)
        strata = next(piece for piece in pieces if piece.curve and piece.scale == MAIN)
        columns = [*constant, *bends]
        for k, sums in enumerate(_scores(residuals, equation, columns, strata.levels)):
            found = over_time if k < len(constant) else in_shape
            found.append((columns[k], whose, _tested(*sums)))

    bounds = -ndtri(np.array([_TREND_SIGNIFICANCE, SIGNIFICANCE]) / 2 / max(len(over_time), 1))
    varying = [
        (column, whose, tests)
        for column, whose, tests in over_time
        if ((np.abs(tests[1:, 0]) > bounds) & (np.abs(tests[1:, 1]) > _LEAST_DEPARTURE)).any()
    ]
    if varying:
        column, whose, tests = max(varying, key=lambda found: np.abs(found[2][1:, 0]).max())
        z = tests[1:, 0]
        way = "falls and rises" if abs(z[1]) > abs(z[0]) else "rises" if z[0] > 0 else "falls"
        others = [f"{c.name}{w}" for c, w, _ in varying if c is not column]
        yield (
            f"The {ratio} are not proportional: the effect of {column.name!r}{whose} {way} over "
            f"time (z = {np.abs(z).max():.1f})"
            f"{f', and that of {listing(others)} changes too' * bool(others)}. One coefficient is "
            f"then only an average, and predictions are off. Use tv({column.covariate}), or "
            "strata() for a factor whose effect is of no interest."
        )
    bound = -ndtri(SIGNIFICANCE / 2 / max(len(in_shape), 1))
    for column, whose, tests in in_shape:
        if abs(tests[0, 0]) > bound and abs(tests[0, 1]) > _LEAST_DEPARTURE:
            yield (
                f"The effect of {column.name!r}{whose} is not a straight line (z = "
                f"{abs(tests[0, 0]):.1f} for a bend), so its coefficient misleads. Use "
                f"s({column.covariate}), or transform it, as by log(); and look for outliers."
            )
    yield from _repeated_events(fit, residuals)


def _columns(
    fit: "Fit", point: Floats, residuals: Residuals, equation: int
) -> tuple[list[_Column], list[_Column]]:
    """List the effects that are constant over time, and a bend for each straight line."""
    structure = fit.model.structure
    plain = [p for p in structure.likelihood.design.pieces[equation] if not p.curve]
    if (piece := next((p for p in plain if p.level is None), None)) is None:
        return [], []
    terms, place = structure.predictor.terms_of(equation), piece.columns[0].tolist()
    smooths = [term for term in terms if isinstance(term, Varying)]
    in_time = {s.by.label for s in smooths if s.by and s.scale is not None}
    in_time |= {s.argument.label for s in smooths if s.argument and s.function == "damped"}
    curved = {name for s in smooths if s.argument for name in s.argument.expression.columns}
    constant, straight = [], []
    for term in (term for term in terms if isinstance(term, Linear)):
        for coefficient, variables in zip(term.coefficients, term.variables_of, strict=True):
            values, label = piece.values[:, place.index(coefficient.index)], variables[0].label
            name = coefficient.name.removeprefix(term.prefix)
            column = _Column(name, label, values * coefficient.unit)
            if len(variables) > 1 or label not in in_time:
                constant.append(column)
            measured = len(variables) == 1 and variables[0].levels is None
            if measured and not curved & set(variables[0].expression.columns):
                straight.append(column)
    for smooth in smooths:
        if smooth.argument and not smooth.by and smooth.argument.label not in in_time:
            own = np.isin(place, smooth.indices)
            values = piece.values[:, own] @ point[piece.columns[0, own]]
            scaled = values / centre_and_spread(values)[1]
            constant.append(_Column(f"s({smooth.argument.label})", smooth.argument.label, scaled))
    weight = residuals.by_row(equation)[2] * residuals.copies(equation)
    return constant, _bends(straight, piece.values, weight)


def _bends(columns: list[_Column], design: Floats, weight: Floats) -> list[_Column]:
    """Bend each measurement at its median, less what the design can already fit."""
    step = max(1, len(design) // 20_000)
    columns = [column for column in columns if len(np.unique(column.values[::step])) >= 5]
    if not columns:
        return []
    bends = np.column_stack([np.abs(c.values - np.median(c.values[::step])) for c in columns])
    root = np.sqrt(weight[::step, None])
    known = np.column_stack([np.ones(len(root)), design[::step]]) * root
    sizes = np.maximum(np.linalg.norm(known, axis=0), 1e-300)
    fitted = np.linalg.lstsq(known / sizes, bends[::step] * root)[0] / sizes[:, None]
    bends -= fitted[0] + design @ fitted[1:]
    return [column._replace(values=bend) for column, bend in zip(columns, bends.T, strict=True)]


def _scores(
    residuals: Residuals, equation: int, columns: list[_Column], strata: Ints
) -> Iterator[Floats]:
    """Yield, by time cell: a column's score, its variance, that from the events, and the events.

    The column is centred within each stratum's risk set, as in Schoenfeld's residuals.
    """
    n_strata = int(strata.max()) + 1
    width = max(1, _WORKING_NUMBERS // max(len(strata), 500 * n_strata))
    for first in range(0, len(columns), width):
        x = np.column_stack([column.values for column in columns[first : first + width]])
        sums = residuals.by_cell(
            equation,
            np.column_stack([np.ones(len(x)), x, x**2]),
            strata.astype(np.uint32),
            n_strata,
        )
        count, total, squares = np.split(sums, [1, 1 + x.shape[1]], axis=-1)
        mean = total[2] / np.where(count[2] > 0, count[2], np.inf)
        spread = squares - 2 * mean * total + mean**2 * count
        score = (total[0] - total[1]) - mean * (count[0] - count[1])
        seen = spread[0] * count[2] / np.where(count[1] > 0, count[1], np.inf)
        parts = np.broadcast_arrays(score, spread[2], seen, count[0])
        yield from np.sum(parts, axis=1).transpose(2, 0, 1)


def _tested(score: Floats, variance: Floats, seen: Floats, events: Floats) -> Floats:
    """Return z and a size for an effect that is constant, linear or quadratic in the events' rank.

    The size is an sd on the log scale: over the rows for the first, and else over time.
    """
    variance, result = np.maximum(variance, 0), np.zeros((3, 2))
    rank, root = (events.cumsum() - events / 2) / events.sum(), np.sqrt(variance)
    if variance.sum() < 1e-9 * events.sum():
        return result
    shapes: list[Floats] = []
    for power in range(3):
        shape = rank**power
        for earlier in shapes:
            shape = shape - earlier * ((earlier * root) @ (shape * root))
        if (size := np.linalg.norm(shape * root)) < 1e-6 * np.linalg.norm(root):
            break
        shapes.append(shape := shape / size)
        # A skewed covariate makes a few events count for much, which the second variance sees.
        z = shape @ score / np.sqrt(max(1.0, shape**2 @ seen))
        result[power] = z, shape @ score / np.sqrt(variance.sum() if power else events.sum())
    return result


def _repeated_events(fit: "Fit", residuals: Residuals) -> Iterator[str]:
    """Find subjects whose counts of one event vary more than independent events would."""
    structure = fit.model.structure
    id, predictor = structure.specification.arguments["id"], structure.predictor
    if id is None:
        return
    rows, subject = fit.model.observations.design_rows()
    bounds, found = structure.likelihood.design.bounds, {}
    for equation, name in enumerate(predictor.equations):
        groups = (term for term in predictor.terms_of(equation) if isinstance(term, GroupTerm))
        own = (rows >= bounds[equation]) & (rows < bounds[equation + 1])
        if any(id in term.grouping.columns for term in groups) or not own.any():
            continue
        parts = residuals.by_row(equation)[:, rows[own] - bounds[equation]]
        observed, expected, variance = (np.bincount(subject[own], part) for part in parts)
        if (observed > 1).sum() < 5:
            continue
        excess = (observed - expected) ** 2 - variance
        # Independent counts would give each subject's excess this variance.
        z = excess.sum() / np.sqrt(
            max((variance + 2 * variance**2).sum(), excess.var() * len(excess))
        )
        dispersion = 1 + excess.sum() / variance.sum()
        if z > -ndtri(SIGNIFICANCE / len(predictor.equations)) and dispersion > _LEAST_DISPERSION:
            found[name] = dispersion
    if found:
        which = f" of {listing(found)}" * (len(predictor.equations) > 1)
        yield (
            f"Subjects differ: their numbers of events{which} vary up to {max(found.values()):.1f} "
            "times as much as the model expects, so its intervals are too narrow. Add "
            f"frailty({id}) to the formula."
        )
