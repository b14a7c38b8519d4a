"""Linear and categorical effects, and offsets."""

import math
import re
from collections.abc import Sequence

import formulaic
import numpy as np
import pandas as pd

from hazardzoo import limits
from hazardzoo.arrays import Floats
from hazardzoo.errors import DataError, FormulaError
from hazardzoo.terms.base import Piece, Setting, Term
from hazardzoo.terms.expression import Expression, Variable, centre_and_spread
from hazardzoo.terms.parameters import Coefficient

# The design is built, centred, sorted and packed.
_COPIES_OF_DESIGN = 4
# A factor in a column name of formulaic's, such as "v0_[T.2]:v1_".
_FACTOR = re.compile(r"(v\d+_)(?:\[(T\.)?(\d+)\])?")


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
    """

    def __init__(
        self,
        prefix: str,
        equations: tuple[int, ...],
        products: Sequence[Sequence[Expression]],
        implied: Sequence[Expression],
        centred: bool,
        setting: Setting,
    ) -> None:
        self.name, self.equations = f"{prefix}linear", equations
        written = {product[0].label for product in products if len(product) == 1}
        extra = {e.label: e for e in implied if e.label not in written}
        products = [*products, *((expression,) for expression in extra.values())]
        factors = {e.label: e for product in products for e in product}
        self.columns = [column for e in factors.values() for column in e.columns]
        self._variables = {f"v{i}_": setting.variable(e) for i, e in enumerate(factors.values())}
        for variable in self._variables.values():
            if variable.levels is not None and not 1 < len(variable.levels) <= limits.FACTOR_LEVELS:
                remedy = (
                    "Remove it" if len(variable.levels) == 1 else f"Use frailty({variable.label})"
                )
                raise DataError(
                    f"{variable.label!r} has {len(variable.levels):,} level(s), and a factor needs "
                    f"2 to {limits.FACTOR_LEVELS:,}. {remedy}."
                )
        _require_room(
            products,
            dict(zip(factors, self._variables.values(), strict=True)),
            len(setting.frame_of(equations)),
        )
        stand_in = dict(zip(factors, self._variables, strict=True))
        formula = " + ".join(":".join(stand_in[e.label] for e in product) for product in products)
        # formulaic decides the contrasts, on one row; multiplying them out here is much faster.
        example = {
            key: pd.Categorical([0], range(len(v.levels))) if v.levels else [1.0]
            for key, v in self._variables.items()
        }
        spec = formulaic.model_matrix(formula, pd.DataFrame(example), context={}).model_spec
        self._factors = [_FACTOR.findall(column) for column in spec.column_names[1:]]
        values, labels = (
            self._values(setting.frame_of(equations)).T,
            map(self._label, self._factors),
        )
        optional = {i - 1 for label in extra for i in spec.term_indices[stand_in[label]]}
        self._centres = setting.choices.decide(
            f"{self.name}.centres", lambda: values.mean(axis=0) * centred
        )
        self._coefficients = [
            Coefficient(
                prefix + label,
                prefix + label,
                1 / centre_and_spread(column)[1],
                optional=i in optional,
            )
            for i, (label, column) in enumerate(zip(labels, values.T, strict=True))
        ]
        self.members = list(self._coefficients)
        self._main_effects = {
            label: [self._coefficients[i - 1] for i in spec.term_indices[stand_in[label]]]
            for label in {*written, *extra}
        }

    def main_effect(self, label: str) -> list[Coefficient]:
        """Return the coefficients of a variable alone: one, or one for each contrast."""
        return self._main_effects[label]

    def _label(self, factors: list[tuple[str, str, str]]) -> str:
        parts = []
        for key, contrast, code in factors:
            variable = self._variables[key]
            parts.append(
                variable.label
                + (f"[{contrast}{variable.levels[int(code)]}]" if variable.levels else "")
            )
        return ":".join(parts)

    def _values(self, frame: pd.DataFrame) -> Floats:
        """Return coefficients by rows."""
        data = {
            key: v.codes(frame) if v.levels else v.numbers(frame)
            for key, v in self._variables.items()
        }
        values = np.ones((len(self._factors), len(frame)))
        for row, factors in zip(values, self._factors, strict=True):
            for key, _, code in factors:
                row *= data[key] == int(code) if code else data[key]
        return values

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        values = self._values(frame).T
        values -= self._centres
        return [Piece(values, np.array([[c.index for c in self._coefficients]]))]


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
        self._level = Coefficient(self.name, self.name, centre=centre)
        self.members, self.columns = [self._level], []

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        return [Piece(np.ones((len(frame), 1)), np.array([[self._level.index]]))]


class Offset:
    """A known part of the predictor."""

    def __init__(
        self, equations: tuple[int, ...], expression: Expression, setting: Setting
    ) -> None:
        self.equations, self.columns = equations, expression.columns
        self._variable = setting.variable(expression)

    def values(self, frame: pd.DataFrame) -> Floats:
        return self._variable.numbers(frame)
