"""Runs of periods at risk, with no row for each period."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import Packed

LINKS = ("logit", "cloglog", "probit")
LOGIT, CLOGLOG, PROBIT = range(3)
SIZES, FIRST, CELL_ENDS, OUTCOME, COUNT, OWN, CURVES, WEIGHTS, STRENGTHS = range(9)
# The entries of SIZES.
LINK, N_CAUSES, N_SLOTS, LONGEST = range(4)


@dataclass(frozen=True)
class PeriodRows:
    """Rows that are at risk in the periods ``first`` to ``last - 1``, counted from 0.

    For a cause, a row's predictor in period k is ``predictor[own]`` plus, for each slot,
    ``weight * predictor[curve + k]``, times ``predictor[strength]`` where that place is not 0.

    Attributes
    ----------
    outcome
        The cause, from 1, of the event in the last period; 0 for none.
    count
        How many identical rows each stands for.
    own
        Rows by causes.
    curve, weight, strength
        Rows by causes by slots.
    """

    link: str
    first: Ints
    last: Ints
    outcome: Ints
    count: Floats
    own: Ints
    curve: Ints
    weight: Floats
    strength: Ints

    def take(self, rows: Ints) -> Self:
        taken: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **taken)

    @cached_property
    def packed(self) -> Packed:
        lengths = self.last - self.first
        return Packed.of(
            [LINKS.index(self.link), *self.curve.shape[1:], lengths.max(initial=0)],
            self.first,
            np.append(0, np.cumsum(lengths)),
            self.outcome,
            self.count.astype(float),
            self.own,
            self.curve,
            self.weight.astype(float),
            self.strength,
        )
