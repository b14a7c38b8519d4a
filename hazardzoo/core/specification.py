"""What a model is built from: its arguments, its data, and the decisions taken from them."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self, cast

import numpy as np
import pandas as pd

from hazardzoo.io.frames import from_other
from hazardzoo.jobs.study import digest
from hazardzoo.priors.table import PriorTable


class Choices:
    """Knots, grids, levels, centres and bases, by name.

    A saved fit holds them, so its draws keep their meaning if a later release, or another
    linear algebra library, would decide otherwise. A value is an array, or plain JSON.
    """

    def __init__(self, made: Mapping[str, Any] | None = None) -> None:
        self._made = dict(made or {})
        self._deferred: dict[str, Callable[[], Any]] = {}

    def decide[T](self, name: str, rule: Callable[[], T]) -> T:
        """Return the earlier decision, or take it now."""
        if name not in self._made:
            self._made[name] = rule()
        self._deferred.pop(name, None)
        return cast(T, self._made[name])

    def defer(self, name: str, rule: Callable[[], Any]) -> None:
        """Leave a slow decision until it, or the whole record, is asked for."""
        self._deferred[name] = rule

    @property
    def made(self) -> dict[str, Any]:
        for name, rule in list(self._deferred.items()):
            self.decide(name, rule)
        return self._made


@dataclass(frozen=True)
class Specification:
    """All that is needed to build a model again, apart from its priors.

    Attributes
    ----------
    factory, arguments
        The factory's name, and its arguments as JSON values.
    data
        The columns that the model uses, with the rows as the user gave them.
    """

    factory: str
    arguments: dict[str, Any]
    data: pd.DataFrame
    choices: Choices

    @classmethod
    def of(cls, factory: str, arguments: Mapping[str, object], data: pd.DataFrame) -> Self:
        """Record a call of a factory, before anything has been decided."""
        return cls(factory, plain(arguments), data, Choices())

    @cached_property
    def digest(self) -> str:
        rows = pd.util.hash_pandas_object(self.data).to_numpy()
        return digest(self.factory, self.arguments, list(self.data), rows, self.choices.made)


def plain(value: Any) -> Any:
    """Turn NumPy values and tuples into what JSON holds; other objects become their text."""

    def convert(item: Any) -> Any:
        item = from_other(item)
        is_numpy = isinstance(item, np.ndarray | np.generic | pd.Index | pd.Series)
        return item.tolist() if is_numpy else str(item)

    return json.loads(json.dumps(value, default=convert))


class Structure(Protocol):
    """What a family builds from the data once, and shares between choices of priors.

    Attributes
    ----------
    notes
        The rules that had to be applied to the data, in words.
    """

    specification: Specification
    notes: list[str]

    def default_priors(self) -> PriorTable: ...
