"""Decisions that a model takes from its data, kept so that it can be rebuilt exactly."""

from collections.abc import Callable, Mapping
from typing import Any, cast


class Choices:
    """Knots, grids, levels, centres and bases, by name.

    A saved fit holds them, so its draws keep their meaning if a later release, or another
    linear algebra library, would decide otherwise. A value is an array, or plain JSON.
    """

    def __init__(self, made: Mapping[str, Any] | None = None) -> None:
        self.made = dict(made or {})

    def decide[T](self, name: str, rule: Callable[[], T]) -> T:
        """Return the earlier decision, or take it now."""
        if name not in self.made:
            self.made[name] = rule()
        return cast(T, self.made[name])
