"""What every term is given, and what it gives back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hazardzoo.additive.blocks.base import Hyper
from hazardzoo.additive.parameters import Block, Coefficient
from hazardzoo.additive.terms.expression import Expression, Variable
from hazardzoo.additive.terms.time_scale import TimeScale
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.specification import Choices
from hazardzoo.geo.graph import Graph
from hazardzoo.io.columns import reject, take_rows

MAIN, SECOND = 0, 1


@dataclass(frozen=True)
class TermContext:
    """The data, as a family presents them to the terms.

    An *equation* is one linear predictor: a transition, in a multi-state model.

    Attributes
    ----------
    rows
        For each equation, the positions in `frame` of the rows that it applies to.
    scales
        The main time scale, and a second one if the model has it.
    scale_of
        The position in `scales` of each name that means a time scale in ``s()``.
    subject
        The column that ``frailty()`` groups by.
    crude_level
        The predictor that fits the overall rate of some rows of some equations, with offsets.
    period
        In discrete time, the length of a period; the time scales then count periods.
    correlated_steps
        Whether the curves of one equation take correlated steps.
    unit
        A large change in the predictor: 1 on a log or logit scale, and otherwise the outcome's sd.
    """

    frame: pd.DataFrame
    equations: Sequence[str]
    rows: Sequence[Ints]
    scales: Sequence[TimeScale]
    scale_of: dict[str, int]
    subject: str
    crude_level: Callable[[dict[int, Ints], dict[int, Floats]], float]
    choices: Choices
    graph: Graph | None = None
    period: float | None = None
    correlated_steps: bool = False
    unit: float = 1.0

    def variable(self, expression: Expression, *, grouping: bool = False) -> Variable:
        return Variable(expression, self.frame, self.choices, grouping=grouping)

    def time_axis(
        self, equations: Sequence[int], scale: int = MAIN
    ) -> tuple[str, tuple[float, float]]:
        """Return a time scale's label, and the span on which the equations are at risk."""
        return self.scales[scale].label, self.scales[scale].span(equations)

    def frame_of(self, equations: Sequence[int]) -> pd.DataFrame:
        """Return the rows that any of the equations applies to, or all if there are none."""
        rows = np.flatnonzero(np.bincount(np.concatenate([self.rows[e] for e in equations])))
        return take_rows(self.frame, rows) if len(rows) else self.frame


@dataclass(frozen=True)
class Piece:
    """A term's contribution to some rows of one equation.

    Without a curve, row r gains ``values[r] @ coefficients[columns[level[r]]]``. With one, it
    gains ``values[r, 0] * curve(t) @ coefficients[columns[level[r]]]`` on time scale `scale`.
    No `level` means level 0. A curve with a `strength` is also multiplied by that piece's value.
    """

    values: Floats
    columns: Ints
    level: Ints | None = None
    curve: Callable[[Floats], Floats] | None = None
    scale: int = MAIN
    strength: "Piece | None" = None

    @property
    def levels(self) -> Ints:
        return np.zeros(len(self.values), dtype=int) if self.level is None else self.level

    def take(self, rows: Ints) -> Self:
        level = None if self.level is None else self.level[rows]
        values = np.ascontiguousarray(self.values).take(rows, axis=0)
        strength = self.strength and self.strength.take(rows)
        return replace(self, values=values, level=level, strength=strength)


@dataclass(frozen=True)
class Effect:
    """A curve, or a set of group effects, to report: ``basis(x) @ coefficients[columns[i]]``.

    Attributes
    ----------
    axis, span
        The name and range of x. With no `basis` there is no x.
    groups, labels
        The name of the dimension that the rows of `columns` form, and their labels.
    many
        There are too many rows to label each.
    """

    columns: Ints
    basis: Callable[[Floats], Floats] | None = None
    axis: str = ""
    span: tuple[float, float] = (0.0, 1.0)
    groups: str = ""
    labels: Sequence[object] = ()
    many: bool = False
    constant: float = 0.0


class Term:
    """A named part of the predictor of one or more equations."""

    name: str
    equations: tuple[int, ...]
    members: list[Coefficient | Block | Hyper]
    columns: list[str]

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        return []

    def effects(self) -> dict[str, Effect]:
        return {}

    def forecast(self, draws: Floats, times: Floats, rng: np.random.Generator) -> Floats | None:
        """Return how far the term's curves move after the data end: draws by levels by times."""
        return None


class Grouping:
    """The combinations of one or more factors that occur in the data."""

    def __init__(self, expressions: Sequence[Expression], context: TermContext) -> None:
        self.variables = [context.variable(e, grouping=True) for e in expressions]
        self.label = ":".join(variable.label for variable in self.variables)
        self.columns = [column for e in expressions for column in e.columns]
        self._seen = context.choices.decide(
            f"{self.label}.combinations", lambda: np.unique(self._keys(context.frame, ""))
        )
        names = [np.array(variable.levels, dtype=object) for variable in self.variables]
        parts = np.unravel_index(self._seen, [len(levels) for levels in names])
        by_column = [n[p] for n, p in zip(names, parts, strict=True)]
        self.levels = [":".join(row) for row in zip(*by_column, strict=True)]

    def _keys(self, frame: pd.DataFrame, remedy: str) -> Ints:
        codes = [variable.codes(frame, remedy) for variable in self.variables]
        return np.ravel_multi_index(codes, [len(v.levels or ()) for v in self.variables])

    def codes(self, frame: pd.DataFrame, remedy: str = "") -> Ints:
        keys = self._keys(frame, remedy)
        if len(self._seen) == math.prod(len(v.levels or ()) for v in self.variables):
            return keys
        codes = np.minimum(np.searchsorted(self._seen, keys), len(self._seen) - 1)
        problem = f"{self.label!r} has a combination that the model has not seen"
        reject(frame, self._seen[codes] != keys, problem, remedy or "Use one from the data.")
        return codes
