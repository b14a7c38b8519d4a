"""``latent(x)``: a tensor of an enclosing PyMC model, added to each row's predictor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.additive.blocks.base import BlockPrior
from hazardzoo.additive.parameters import Block
from hazardzoo.additive.terms.base import Effect, Piece, Term, TermContext
from hazardzoo.additive.terms.formula import POSITION, Special, parse
from hazardzoo.errors import FormulaError
from hazardzoo.io import columns


class Latent(Term):
    """A value for each row of the data. For new data, a column of its name is an offset."""

    def __init__(
        self, prefix: str, equations: tuple[int, ...], call: Special, context: TermContext
    ) -> None:
        self.name, self.equations = f"{prefix}latent({call.arguments[0].label})", equations
        size = context.choices.decide(POSITION, lambda: int(context.frame[POSITION].max()) + 1)
        prior = BlockPrior()
        prior.sds = []
        self.block = Block(self.name, self.name, {"latent.row": range(size)}, prior, grouped=True)
        self.members, self.columns = [self.block], []

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        if POSITION not in frame:
            return []
        return [Piece(np.ones((len(frame), 1)), self.block.indices, frame[POSITION].to_numpy(int))]

    def effects(self) -> dict[str, Effect]:
        rows = range(self.block.shape[0])
        return {self.name: Effect(self.block.indices, groups="row", labels=rows, many=True)}


def with_latent_columns(data: Any, formula: str | Mapping[str, str], name: object) -> Any:
    """Add the columns that any ``latent()`` terms read: the rows' positions, and zero offsets."""
    texts = formula.values() if isinstance(formula, Mapping) else [formula]
    mentions = (text for text in texts if isinstance(text, str) and "latent" in text)
    calls = [call for text in mentions for call in parse(text).calls("latent")]
    if not calls:
        return data
    names, frame = [call.arguments[0].columns[0] for call in calls], columns.as_frame(data)
    if name is None:
        raise FormulaError(
            f"latent({names[0]}) is a tensor of an enclosing model. Pass `name`, inside "
            "`with pm.Model():`. For known values, use offset()."
        )
    if taken := [column for column in names if columns.matches(frame.columns, column)]:
        raise FormulaError(
            f"latent({taken[0]}) names a tensor, but the data have a column {taken[0]!r}. Give the "
            "term another name, and its whole effect on the predictor in `priors`."
        )
    return frame.assign(**dict.fromkeys(names, 0.0), **{POSITION: np.arange(len(frame))})
