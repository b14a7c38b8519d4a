"""Score tests of a fitted event history: proportional hazards and straight lines.

Each compares observed with expected events at one central point, so it costs a few gradients.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from hazardzoo.additive.fit import AdditiveFit
from hazardzoo.additive.structure import AdditiveStructure
from hazardzoo.additive.terms.base import MAIN, Piece
from hazardzoo.additive.terms.expression import centre_and_spread
from hazardzoo.additive.terms.linear import Linear
from hazardzoo.additive.terms.smooth import Varying
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.concerns import SIGNIFICANCE
from hazardzoo.events.residuals import Residuals

# A trend over time is the commonest fault, so it gets most of the family's false alarms.
_TREND_SIGNIFICANCE = 5 * SIGNIFICANCE
# The least sd, on the log scale, of what the model misses. A steady trend of that size changes a
# hazard ratio by half from the first events to the last.
_LEAST_DEPARTURE = 0.12
_LEAST_EVENTS = 20
_SAMPLE_ROWS = 20_000
# Numbers in the columns that are tested at once, and in as many of their rows as stay in the cache.
_WORKING_NUMBERS, _CACHED_NUMBERS = 12_000_000, 20_000


class _Column(NamedTuple):
    """A part of the predictor, standardised, and the covariate that a remedy would name.

    Its values are ``clip(design @ weights, *ends) - design @ fitted``.
    """

    name: str
    covariate: str
    weights: Floats
    ends: tuple[float, float] = (-np.inf, np.inf)
    fitted: Floats | None = None


class _Result(NamedTuple):
    """A column's tests, for a shape over time that is constant, linear and quadratic."""

    effect: str
    covariate: str
    z: Floats
    size: Floats


def central_point(fit: AdditiveFit) -> Floats:
    """Return the mode, or else the posterior mean with each frailty's mean as a multiplier."""
    if "mode" in fit.idata:
        return fit.model.to_points(fit.idata["mode"].to_dataset())[0, 0]
    draws = fit.pooled_points(400)
    point = draws.mean(axis=0)
    for block in fit.model.structure.predictor.parameters.blocks:
        if block.grouped and block.indices.shape[1] == 1:
            point[block.span] = logsumexp(draws[:, block.span], axis=0) - np.log(len(draws))
    return point


def score_concerns(
    structure: AdditiveStructure, point: Floats, residuals: Residuals, ratio: str
) -> Iterator[str]:
    """`ratio` names what a coefficient keeps constant: "hazards" or "odds"."""
    over_time: list[_Result] = []
    in_shape: list[_Result] = []
    for equation, pieces in enumerate(structure.likelihood.design.pieces):
        if (plain := next((p for p in pieces if not p.curve and p.level is None), None)) is None:
            continue
        events, _, weight = residuals.by_row(equation) * residuals.copies(equation)
        if events.sum() < _LEAST_EVENTS:
            continue
        names = structure.predictor.equations
        whose = f" for {names[equation]!r}" * (len(names) > 1)
        constant, straight = _columns(structure, point, plain, equation)
        strata = next(piece for piece in pieces if piece.curve and piece.scale == MAIN).levels
        columns = [*constant, *_bends(straight, plain.values, weight)]
        scores = _scores(residuals, equation, plain.values, columns, strata)
        for k, (column, sums) in enumerate(zip(columns, scores, strict=True)):
            result = _Result(f"{column.name!r}{whose}", column.covariate, *_tested(*sums))
            (over_time if k < len(constant) else in_shape).append(result)
    yield from _not_proportional(over_time, ratio)
    yield from _not_straight(in_shape)


def _failing(results: list[_Result], levels: Floats) -> list[_Result]:
    """Keep the significant and sizeable, worst first. A level of 0 leaves that power untested."""
    bounds = -ndtri(levels / 2 / max(len(results), 1))
    found = [
        r._replace(z=r.z * (np.abs(r.z) > bounds) * (r.size > _LEAST_DEPARTURE)) for r in results
    ]
    return sorted((r for r in found if r.z.any()), key=lambda r: -np.abs(r.z).max())


def _not_proportional(results: list[_Result], ratio: str) -> Iterator[str]:
    if failing := _failing(results, np.array([0, _TREND_SIGNIFICANCE, SIGNIFICANCE])):
        worst, others = failing[0], "; ".join(result.effect for result in failing[1:5])
        way = "rises" if worst.z[1] > 0 else "falls" if worst.z[1] else "bends"
        yield (
            f"The {ratio} are not proportional: the effect of {worst.effect} {way} over time (z = "
            f"{np.abs(worst.z).max():.1f}). One coefficient is then only an average, and "
            f"predictions are off. Use tv({worst.covariate}), or strata() for a factor whose "
            f"effect is of no interest.{f' Also not constant: {others}.' * bool(others)}"
        )


def _not_straight(results: list[_Result]) -> Iterator[str]:
    if failing := _failing(results, np.array([SIGNIFICANCE, 0, 0])):
        worst, (_, *rest) = failing[0], dict.fromkeys(result.effect for result in failing)
        yield (
            f"The effect of {worst.effect} is not a straight line (z = {abs(worst.z[0]):.1f} for a "
            f"bend), so its coefficient misleads. Use s({worst.covariate}) or a transformation, "
            f"and look for outliers.{f' Also not straight: {"; ".join(rest[:4])}.' * bool(rest)}"
        )


def _columns(
    structure: AdditiveStructure, point: Floats, piece: Piece, equation: int
) -> tuple[list[_Column], list[_Column]]:
    """List the effects that are constant over time, and those that are straight lines."""
    terms, place = structure.predictor.terms_of(equation), piece.columns[0]
    smooths = [term for term in terms if isinstance(term, Varying)]
    in_time = {s.by.label for s in smooths if s.by and s.scale is not None}
    in_time |= {s.argument.label for s in smooths if s.argument and s.function == "damped"}
    curved = {name for s in smooths if s.argument for name in s.argument.expression.columns}
    constant, straight = [], []
    for term in (term for term in terms if isinstance(term, Linear)):
        for coefficient, variables in zip(term.coefficients, term.variables_of, strict=True):
            name, label = coefficient.name.removeprefix(term.prefix), variables[0].label
            column = _Column(name, label, (place == coefficient.index) * coefficient.unit)
            if len(variables) > 1 or label not in in_time:
                constant.append(column)
            measured = len(variables) == 1 and variables[0].levels is None
            if measured and not curved & set(variables[0].expression.columns):
                straight.append(column)
    for smooth in smooths:
        if smooth.argument and not smooth.by and smooth.argument.label not in in_time:
            weights = np.isin(place, smooth.indices) * point[place]
            scaled = weights / centre_and_spread(piece.values @ weights)[1]
            constant.append(_Column(f"s({smooth.argument.label})", smooth.argument.label, scaled))
    return constant, straight


def _bends(columns: list[_Column], design: Floats, weight: Floats) -> list[_Column]:
    """Bend each measurement at its median and in its tails, less what the design already fits."""
    step = max(1, len(design) // _SAMPLE_ROWS)
    sample, bends = np.ascontiguousarray(design[::step]), list[_Column]()
    for column in columns:
        if len(np.unique(values := sample @ column.weights)) >= 5:
            low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
            bends += [column._replace(ends=(median, np.inf)), column._replace(ends=(low, high))]
    if not bends:
        return []
    # Rounding can leave a spell of no length with a negative expectation.
    root = np.sqrt(np.maximum(weight[::step, None], 0))
    known = np.column_stack([np.ones(len(root)), sample]) * root
    sizes = np.maximum(np.linalg.norm(known, axis=0), 1e-300)
    bent = _values(sample, bends)[:, 1:]
    fitted = np.linalg.lstsq(known / sizes, bent * root)[0] / sizes[:, None]
    return [bend._replace(fitted=own) for bend, own in zip(bends, fitted[1:].T, strict=True)]


def _values(design: Floats, columns: list[_Column]) -> Floats:
    """Return, by row, a 1 and then the columns' values."""
    none = np.zeros(design.shape[1])
    columns = [_Column("", "", none, (1.0, 1.0)), *columns]
    weights = np.column_stack([column.weights for column in columns])
    fitted = np.column_stack([none if c.fitted is None else c.fitted for c in columns])
    values, step = np.empty((len(design), len(columns))), max(_CACHED_NUMBERS // len(columns), 100)
    # Broadcasting along short rows would be several times slower.
    low, high = (np.tile(end, (step, 1)) for end in zip(*(c.ends for c in columns), strict=True))
    for first in range(0, len(design), step):
        rows, some = design[first : first + step], values[first : first + step]
        np.matmul(rows, weights, out=some)
        np.minimum(np.maximum(some, low[: len(some)], out=some), high[: len(some)], out=some)
        some -= rows @ fitted
    return values


def _scores(
    residuals: Residuals, equation: int, design: Floats, columns: list[_Column], strata: Ints
) -> Iterator[Floats]:
    """Yield, by time cell: a column's score, its variance, that from the events, and the events.

    The column is centred within each stratum's risk set, as in Schoenfeld's residuals.
    """
    n_strata, strata = int(strata.max()) + 1, strata.astype(np.uint32)
    width = max(1, _WORKING_NUMBERS // max(len(strata), 2000 * n_strata))
    for first in range(0, len(columns), width):
        left = _values(design, columns[first : first + width])
        count, total = np.split(residuals.by_cell(equation, left, strata, n_strata), [1], axis=-1)
        squares = residuals.by_cell(equation, np.square(left, out=left), strata, n_strata)[..., 1:]
        del left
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
    variance, result = np.maximum(variance, 0), np.zeros((2, 3))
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
        z = shape @ score / np.sqrt(max(1.0, float(shape**2 @ seen)))
        spread = np.sqrt(variance.sum() if power else events.sum())
        result[:, power] = z, abs(shape @ score) / spread
    return result
