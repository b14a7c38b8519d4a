"""Linear and categorical effects, and offsets."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd

from hazardzoo import limits
from hazardzoo.additive.parameters import Coefficient
from hazardzoo.additive.terms.base import Piece, Term, TermContext
from hazardzoo.additive.terms.expression import Expression, Variable, centre_and_spread
from hazardzoo.arrays import Floats, Ints
from hazardzoo.errors import DataError, FormulaError

# The design is built, centred, sorted and packed.
_COPIES_OF_DESIGN = 4
# A factor in a column name of formulaic's, such as "v0_[T.2]:v1_".
_FACTOR = re.compile(r"(v\d+_)(?:\[(T\.)?(\d+)\])?")

_MOST_CELLS = 100_000


class Cells(NamedTuple):
    """The combinations of a term's factors: each row's, and each factor's name and levels."""

    term: str
    codes: Ints
    levels: dict[str, list[str]]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.levels.values()))

    def described(self, cell: int) -> str:
        codes = np.unravel_index(cell, [len(levels) for levels in self.levels.values()])
        pairs = zip(self.levels.items(), codes, strict=True)
        return " and ".join(f"{name} = {levels[code]}" for (name, levels), code in pairs)


class Linear(Term):
    """The ordinary terms of one formula, with treatment contrasts.

    Parameters
    ----------
    products
        The terms that the user wrote.
    implied
        Main effects that other terms need, such as ``x`` for ``tv(x)``.
    centred
        Whether the baselines' levels can absorb a constant, so that centring the columns
        changes the meaning of those levels but not the model.

    Attributes
    ----------
    variables_of, centres
        For each of the `coefficients`, the variables that it multiplies, and its column's centre.
    """

    def __init__(
        self,
        prefix: str,
        equations: tuple[int, ...],
        products: Sequence[Sequence[Expression]],
        implied: Sequence[Expression],
        centred: bool,
        context: TermContext,
    ) -> None:
        self.name, self.equations, self.prefix = f"{prefix}linear", equations, prefix
        written = {product[0].label for product in products if len(product) == 1}
        extra = {e.label: e for e in implied if e.label not in written}
        products = [*products, *((expression,) for expression in extra.values())]
        factors = {e.label: e for product in products for e in product}
        self.columns = [column for e in factors.values() for column in e.columns]
        self._variables = {f"v{i}_": context.variable(e) for i, e in enumerate(factors.values())}
        for variable in self._variables.values():
            if variable.levels is not None and not 1 < len(variable.levels) <= limits.FACTOR_LEVELS:
                remedy = (
                    "Remove it" if len(variable.levels) == 1 else f"Use frailty({variable.label})"
                )
                raise DataError(
                    f"{variable.label!r} has {len(variable.levels):,} level(s), and a factor needs "
                    f"2 to {limits.FACTOR_LEVELS:,}. {remedy}."
                )
        by_factor = dict(zip(factors, self._variables.values(), strict=True))
        _require_room(products, by_factor, len(context.frame_of(equations)))
        placeholder = dict(zip(factors, self._variables, strict=True))
        formula = " + ".join(":".join(placeholder[e.label] for e in term) for term in products)
        # formulaic decides the contrasts, on one row; multiplying them out here is much faster.
        example = {
            key: pd.Categorical([0], range(len(v.levels))) if v.levels else [1.0]
            for key, v in self._variables.items()
        }
        spec = formulaic.model_matrix(formula, pd.DataFrame(example), context={}).model_spec
        self._factors = [_FACTOR.findall(column) for column in spec.column_names[1:]]
        columns = self._columns(context.frame_of(equations))
        means, spreads = np.transpose([(c.mean(), centre_and_spread(c)[1]) for c in columns])
        labels = map(self._label, self._factors)
        optional = {i - 1 for label in extra for i in spec.term_indices[placeholder[label]]}
        self.centres = context.choices.decide(f"{self.name}.centres", lambda: means * centred)
        self.coefficients: list[Coefficient] = []
        for i, (label, spread) in enumerate(zip(labels, spreads.tolist(), strict=True)):
            name, unit = prefix + label, 1 / spread
            self.coefficients.append(Coefficient(name, name, unit, optional=i in optional))
        self.members = list(self.coefficients)
        self.variables = list(self._variables.values())
        self.variables_of = [[self._variables[key] for key, *_ in f] for f in self._factors]
        self._main_effects = {
            label: [self.coefficients[i - 1] for i in spec.term_indices[placeholder[label]]]
            for label in {*written, *extra}
        }

    def main_effect(self, label: str) -> list[Coefficient]:
        """Return the coefficients of a variable alone: one, or one for each contrast."""
        return self._main_effects[label]

    def cells(self, frame: pd.DataFrame) -> Iterator[Cells]:
        """Classify the rows by each term of factors and two-valued numbers, main effects first."""
        coded = {variable: _as_factor(variable, frame) for variable in self.variables}
        for product in sorted(dict.fromkeys(map(tuple, self.variables_of)), key=len):
            factors = {v.label: found for v in product if (found := coded[v]) is not None}
            sizes = [len(levels) for _, levels in factors.values()]
            if len(factors) == len(product) and math.prod(sizes) <= _MOST_CELLS:
                cell = np.ravel_multi_index([codes for codes, _ in factors.values()], sizes)
                named = {name: levels for name, (_, levels) in factors.items()}
                yield Cells(":".join(factors), cell, named)

    def empty_cells(self, frame: pd.DataFrame) -> str:
        """Say which combinations of an interaction have no rows, if any."""
        for cells in self.cells(frame):
            empty = np.flatnonzero(np.bincount(cells.codes, minlength=cells.size) == 0)
            if len(cells.levels) > 1 and len(empty):
                more = f" (nor {len(empty) - 1} other combinations)" * (len(empty) > 1)
                return (
                    f"No row at risk has {cells.described(empty[0])}{more}, so the interaction "
                    f"{cells.term!r} cannot be estimated. Merge that level with another, or join "
                    "the terms by + in place of * or :."
                )
        return ""

    def _label(self, factors: list[tuple[str, str, str]]) -> str:
        parts = []
        for key, contrast, code in factors:
            variable = self._variables[key]
            level = f"[{contrast}{variable.levels[int(code)]}]" if variable.levels else ""
            parts.append(variable.label + level)
        return ":".join(parts)

    def _columns(self, frame: pd.DataFrame) -> Iterator[Floats]:
        """Yield each coefficient's column, before centring."""
        data = {
            key: v.codes(frame) if v.levels else v.numbers(frame)
            for key, v in self._variables.items()
        }
        for factors in self._factors:
            parts = (data[key] == int(code) if code else data[key] for key, _, code in factors)
            yield np.ascontiguousarray(reduce(np.multiply, parts), dtype=float)

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        values = np.empty((len(self.coefficients), len(frame)))
        for row, column, centre in zip(values, self._columns(frame), self.centres, strict=True):
            np.subtract(column, centre, out=row)
        return [Piece(values.T, np.array([[c.index for c in self.coefficients]]))]


def _as_factor(variable: Variable, frame: pd.DataFrame) -> tuple[Ints, list[str]] | None:
    if variable.levels is not None:
        return variable.codes(frame), [repr(level) for level in variable.levels]
    if len(np.unique(variable.numbers(frame.iloc[:100]))) > 2:
        return None
    values = variable.numbers(frame)
    low, high = values.min(), values.max()
    if low < high and ((values == low) | (values == high)).all():
        return (values == high).astype(int), [f"{low:g}", f"{high:g}"]
    return None


def _require_room(
    products: Sequence[Sequence[Expression]], variables: dict[str, Variable], rows: int
) -> None:
    """Refuse interactions, and designs, that are too large, before any column is made."""
    contrasts = {name: len(v.levels) - 1 if v.levels else 1 for name, v in variables.items()}
    sizes = {
        ":".join(e.label for e in product): math.prod(contrasts[e.label] for e in product)
        for product in products
    }
    largest, count = max(sizes, key=sizes.__getitem__), sum(sizes.values())
    remedy = f"The largest term is {largest!r}: merge its levels, or use frailty() for the groups."
    if count > limits.LINEAR_COEFFICIENTS:
        raise FormulaError(
            f"The ordinary terms need {count:,} or more coefficients, over the limit of "
            f"{limits.LINEAR_COEFFICIENTS:,}. {remedy}"
        )
    what = f"A design of {rows:,} rows and {count:,} coefficients"
    limits.require_memory(8.0 * _COPIES_OF_DESIGN * rows * count, what, remedy)


class Intercept(Term):
    """The level of a model that has no baseline."""

    name, equations = "Intercept", (0,)

    def __init__(self, centre: float) -> None:
        self.levels = [Coefficient(self.name, self.name, centre=centre)]
        self.members, self.columns = [*self.levels], []

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        return [Piece(np.ones((len(frame), 1)), np.array([[self.levels[0].index]]))]


class Offset:
    """A known part of the predictor."""

    def __init__(
        self, equations: tuple[int, ...], expression: Expression, context: TermContext
    ) -> None:
        self.equations, self.columns = equations, expression.columns
        self._variable = context.variable(expression)

    def values(self, frame: pd.DataFrame) -> Floats:
        return self._variable.numbers(frame)
