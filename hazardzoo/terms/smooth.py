"""Smooth terms: baselines, time-varying effects, and smooths of covariates or time scales."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.arrays import Floats, Ints
from hazardzoo.data.columns import rows_of
from hazardzoo.errors import DataError, ExtrapolationWarning, FormulaError, require_choice, warn
from hazardzoo.terms.base import MAIN, SECOND, Effect, Grouping, Piece, Setting, Term
from hazardzoo.terms.basis import KINDS, Basis
from hazardzoo.terms.expression import Variable, centre_and_spread
from hazardzoo.terms.formula import Special
from hazardzoo.terms.parameters import Block, Coefficient, Hyper

BASELINE_KNOTS, EFFECT_KNOTS = 20, 10
_MOST_KNOTS = 500
_MOST_SMOOTH_COEFFICIENTS = 5_000
_TYPICAL_SHARES = (np.arange(1000) + 0.5) / 1000


def make_basis(
    name: str,
    options: Mapping[str, Any],
    default_knots: int,
    argument: int | Floats,
    equations: Sequence[int],
    setting: Setting,
) -> Basis:
    """Build the basis of a time scale, given by its position, or of a covariate's values."""
    kind, knots = options.get("kind", "pspline"), options.get("knots", default_knots)
    spacing = options.get("spacing", "quantile" if isinstance(argument, int) else "even")
    require_choice(f"{name}: kind", kind, KINDS, FormulaError)
    require_choice(f"{name}: spacing", spacing, ["quantile", "even"], FormulaError)
    require_choice(f"{name}: scaled", options.get("scaled", True), [True, False], FormulaError)
    listed = isinstance(knots, list | tuple) and all(isinstance(k, Real) for k in knots)
    count = len(knots) if listed else knots
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= _MOST_KNOTS:
        raise FormulaError(
            f"{name}: `knots` must be 1 to {_MOST_KNOTS} inner knots, as a count or a list."
        )
    if listed and not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise FormulaError(f"{name}: the list of `knots` must increase.")
    if kind == "constant":
        return Basis.constant()

    quantiles: Callable[[Floats], Floats]
    tidy: Callable[[Floats], Floats]
    if isinstance(argument, int):
        scale = setting.scales[argument]
        (first, last), tidy = scale.span(equations), scale.coarsen
        quantiles = partial(scale.quantiles, groups=[equations])
    else:
        if len(np.unique(argument)) < 3:
            raise DataError(f"{name} needs three or more distinct values. Use a linear effect.")
        first, last, tidy = argument.min(), argument.max(), np.unique
        quantiles = partial(np.quantile, argument)

    def place_knots() -> Floats:
        if listed:
            return np.unique([min(first, knots[0]), *knots, max(last, knots[-1])]).astype(float)
        if spacing == "even":
            return np.linspace(first, last, count + 2)
        return tidy(
            np.concatenate([[first], quantiles(np.linspace(0, 1, count + 2)[1:-1]), [last]])
        )

    def typical() -> Floats:
        values = quantiles(_TYPICAL_SHARES)
        # A covariate that is nearly always one value still needs its range represented.
        return (
            values if isinstance(argument, int) else np.append(values, np.linspace(first, last, 10))
        )

    placed = setting.choices.decide(f"{name}.knots", place_knots)
    scaled = options.get("scaled", True)
    return Basis(
        kind,
        placed,
        setting.choices.decide(
            f"{name}.basis", lambda: Basis.split(kind, placed, typical(), scaled)
        ),
    )


class Smooth(Term):
    """One or more copies of a basis, with a trend each and one sd between them."""

    def __init__(
        self,
        name: str,
        equations: tuple[int, ...],
        basis: Basis,
        copies: Sequence[str],
        groups: str,
    ) -> None:
        self.name, self.equations, self.basis = name, equations, basis
        self.copies, self.groups = list(copies), groups
        self.copy_names = [f"{name}[{copy}]" for copy in copies] if len(copies) > 1 else [name]
        if len(self.copy_names) * basis.n_penalised > _MOST_SMOOTH_COEFFICIENTS:
            raise FormulaError(
                f"{name} would need {len(copies):,} curves of {basis.n_penalised} coefficients, "
                "over the "
                f"limit of {_MOST_SMOOTH_COEFFICIENTS:,} in all. Use fewer levels or knots, or a "
                "frailty."
            )
        self._trends = [Coefficient(f"{n}.trend", name) for n in self.copy_names if basis.has_trend]
        coords: dict[str, Sequence[object]] = (
            {f"{name}.copy": self.copies} if len(copies) > 1 else {}
        )
        coords[f"{name}.direction"] = range(basis.n_penalised)
        sd_of = np.zeros((len(self.copy_names), basis.n_penalised), dtype=int)
        self._block = Block(f"{name}.coef", name, coords, [Hyper.sd(name)], sd_of)
        self.members = [*self._trends, *([self._block] if basis.n_penalised else [])]

    def _columns(self, levels: Sequence[Coefficient] = ()) -> Ints:
        leading = [[c.index for c in group] for group in (levels, self._trends) if group]
        return np.column_stack([*leading, self._block.indices]).astype(int)

    def _effect(
        self, levels: Sequence[Coefficient], axis: str, span: tuple[float, float], per: float = 1.0
    ) -> Effect:
        """Report the level plus the smooth, for each `per` units of the covariate."""

        def basis(x: Floats) -> Floats:
            return np.column_stack([np.ones((len(x), int(bool(levels)))), self.basis(x) / per])

        groups = self.groups if len(self.copies) > 1 else ""
        return Effect(self._columns(levels), basis, axis, span, groups, self.copies)


class Baseline(Smooth):
    """A level and a smooth of the main time scale, for each stratum."""

    def __init__(
        self,
        prefix: str,
        equations: tuple[int, ...],
        options: Mapping[str, Any],
        strata: Grouping | None,
        centre: Callable[[Grouping | None, int], float],
        setting: Setting,
    ) -> None:
        name = f"{prefix}baseline"
        basis = make_basis(name, options, BASELINE_KNOTS, MAIN, equations, setting)
        super().__init__(name, equations, basis, strata.levels if strata else [], "stratum")
        self._strata, self.columns = strata, strata.columns if strata else []
        self._axis = (setting.scales[MAIN].label, setting.scales[MAIN].span(equations))
        self._levels = [
            Coefficient(f"{copy}.level", name, centre=centre(strata, i))
            for i, copy in enumerate(self.copy_names)
        ]
        self.members = [*self._levels, *self.members]

    def _curve(self, times: Floats) -> Floats:
        return np.column_stack([np.ones(len(times)), self.basis(times)])

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        level = self._strata.codes(frame) if self._strata else None
        return [Piece(np.ones((len(frame), 1)), self._columns(self._levels), level, self._curve)]

    def effects(self) -> dict[str, Effect]:
        return {self.name: self._effect(self._levels, *self._axis)}


class Varying(Smooth):
    """``s(x)``, ``s(x, by=w)`` or ``tv(w)``: a centred smooth, times a covariate if there is one.

    Attributes
    ----------
    main_effect
        The coefficients of the covariate alone, which are this smooth's level.
    """

    def __init__(
        self, prefix: str, equations: tuple[int, ...], call: Special, setting: Setting
    ) -> None:
        is_tv, argument = call.function == "tv", call.arguments[0]
        by = argument if is_tv else call.by
        times = "" if is_tv or by is None else f", by={by.label}"
        name = f"{prefix}{call.function}({argument.label}{times})"
        frame = setting.frame_of(equations)
        self.main_effect: list[Coefficient] = []
        self.by: Variable | None = None if by is None else setting.variable(by)
        self._scale = (
            MAIN
            if is_tv
            else SECOND
            if "advances" in call.options
            else setting.scale_of.get(argument.label)
        )
        self._argument = setting.variable(argument) if self._scale is None else None
        self.columns = [
            *(argument.columns if self._argument or "advances" in call.options else []),
            *(by.columns if by else []),
        ]
        if self._argument is not None:
            values = self._argument.numbers(frame)
            basis = make_basis(name, call.options, EFFECT_KNOTS, values, equations, setting)
            self._axis = (argument.label, (float(values.min()), float(values.max())))
        else:
            assert self._scale is not None
            basis = make_basis(name, call.options, EFFECT_KNOTS, self._scale, equations, setting)
            self._axis = (
                setting.scales[self._scale].label,
                setting.scales[self._scale].span(equations),
            )
        # Time scales are kept in the unit of time; a clock such as age is reported in its own.
        self._rate = float(call.options.get("advances", 1.0))

        # tv() contrasts a factor's levels with the first; s() gives each level a smooth.
        self._skipped = int(is_tv)
        copies = self.by.levels[self._skipped :] if self.by and self.by.levels else []
        super().__init__(name, equations, basis, copies, "level")
        self._centre, self._spread = 0.0, 1.0
        if self.by and self.by.levels is None and call.options.get("scaled", True):
            weights = self.by.numbers(frame)
            self._centre, self._spread = setting.choices.decide(
                f"{name}.standardisation",
                lambda: centre_and_spread(weights) if is_tv else [0.0, _typical_size(weights)],
            )

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        weight, level = np.ones(len(frame)), None
        if self.by is not None and self.by.levels is None:
            weight = (self.by.numbers(frame) - self._centre) / self._spread
        elif self.by is not None:
            level = self.by.codes(frame) - self._skipped
            weight, level = (level >= 0).astype(float), np.maximum(level, 0)
        if not self.members:
            return []
        if self._argument is None:
            assert self._scale is not None
            return [Piece(weight[:, None], self._columns(), level, self.basis, self._scale)]
        values = self._argument.numbers(frame)
        first, last = self.basis.knots[[0, -1]]
        if (beyond := (values < first) | (values > last)).any():
            warn(
                f"{self._argument.label!r} is beyond the data's range ({first:g} to {last:g}) in "
                f"{rows_of(frame, beyond)}; {self.name} is held at its value at the nearer end.",
                ExtrapolationWarning,
            )
        return [Piece(weight[:, None] * self.basis(values), self._columns(), level)]

    def effects(self) -> dict[str, Effect]:
        # Each level of a factor has a smooth, but only the contrasts have main effects.
        levels = self.main_effect if len(self.main_effect) == len(self.copy_names) else []
        label, (first, last) = self._axis
        effect = self._effect(levels, label, (first * self._rate, last * self._rate), self._spread)
        in_time = effect.basis
        assert in_time is not None
        return {self.name: replace(effect, basis=lambda x: in_time(x / self._rate))}


def _typical_size(weights: Floats) -> float:
    nonzero = weights[weights != 0]
    return float(np.sqrt(np.mean(nonzero**2))) if len(nonzero) else 1.0
