"""Hazards by period for new subjects, draw by draw."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from hazardzoo import limits
from hazardzoo.arrays import Floats
from hazardzoo.data.columns import spelt_like
from hazardzoo.errors import ExtrapolationWarning, HazardzooError, warn
from hazardzoo.families.discrete.structure import PeriodStructure, whole_shift
from hazardzoo.inference.draws import thinned
from hazardzoo.inference.predicting import Options, as_times, predict
from hazardzoo.terms.base import MAIN, SECOND
from hazardzoo.terms.profiles import Profiles, Subjects


def inverse_link(link: str, predictor: Floats) -> Floats:
    """Turn predictors, with causes in the last dimension but one, into hazards."""
    if link == "cloglog":
        return -np.expm1(-np.exp(np.minimum(predictor, 40)))
    if link == "probit":
        return ndtr(predictor)
    odds = np.exp(np.minimum(predictor, 600))
    return odds / (1 + odds.sum(axis=-2, keepdims=True))


class Hazards:
    """Evaluates subjects in the periods 1 to `n_periods`, continuing the walks past the data."""

    def __init__(
        self,
        structure: PeriodStructure,
        subjects: Subjects,
        n_periods: int,
        draws: Floats,
        options: Options,
        rng: np.random.Generator,
        unknown: str = "marginal",
    ) -> None:
        if n_periods > limits.PERIODS:
            raise HazardzooError(
                f"That is {n_periods:,} periods, over the limit of {limits.PERIODS:,}. Ask for "
                "earlier times."
            )
        names = structure.specification.data.columns
        subjects = replace(subjects, frame=spelt_like(subjects.frame, names))
        self._structure, self.subjects, self.n_periods = structure, subjects, n_periods
        self._shift = whole_shift(structure.second, subjects.frame, np.zeros(len(subjects.frame)))
        points = [np.arange(1.0, n_periods + 1)]
        if structure.second is not None:
            readings = np.unique(
                np.unique(self._shift)[:, None]
                + np.arange(-n_periods * structure.second.resets, n_periods)
                + 1.0
            )
            points.append(readings)
            first, last = structure.scales[SECOND].span()
            if self._shift.min() + 1 < first or readings.max() > last:
                warn(
                    f"{structure.second.label} goes beyond the data, and its smooth is held at "
                    "the nearer end.",
                    ExtrapolationWarning,
                )
        self._points = points
        self.profiles = Profiles(
            structure.predictor, subjects, points, options.frailty, rng, unknown=unknown
        )
        self.profiles.continue_walks(draws)
        if n_periods > structure.n_periods:
            warn(
                f"The data end with period {structure.n_periods}. Later periods are forecast by "
                "continuing each curve's random walk.",
                ExtrapolationWarning,
            )

    def cost(self, subject: int) -> int:
        per_row = len(self._structure.causes) * sum(map(len, self._points))
        return len(self.profiles.weights) * len(self.subjects.rows[subject]) * per_row

    def rows_in_force(self, subject: int) -> Any:
        """Return, for each period, the subject's row that holds when it begins."""
        since = self.subjects.since[self.subjects.rows[subject]][1:]
        return np.searchsorted(
            self._structure.periods.position(since), np.arange(self.n_periods), side="right"
        )

    def __call__(self, subject: int, draws: Floats, first_draw: int, entered: int = 0) -> Floats:
        """Return draws and nodes by causes by periods; `entered` is the last event's period."""
        parts, row = self.profiles.evaluate(subject, draws, first_draw), self.rows_in_force(subject)
        periods = np.arange(self.n_periods)
        predictor = parts[MAIN].transpose(0, 2, 1, 3)[:, :, row, periods]
        if (second := self._structure.second) is not None:
            readings = (
                self._shift[self.subjects.rows[subject]][row]
                + periods
                + 1
                - entered * second.resets
            )
            predictor += parts[SECOND].transpose(0, 2, 1, 3)[
                :, :, row, np.searchsorted(self._points[SECOND], readings)
            ]
        return inverse_link(self._structure.link, predictor)


def predict_by_period(
    name: str,
    structure: PeriodStructure,
    points: Floats,
    times: ArrayLike | None,
    subjects: Subjects,
    options: Options,
    *,
    typical: bool,
) -> xr.DataArray:
    """Predict "hazard", "survival", "event_probability" or "cumulative_incidence"."""
    periods = structure.periods
    start = int(
        structure.spells.start.min()
        if options.start_time is None
        else periods.containing(np.array(options.start_time))
    )
    by_default = periods.end(np.arange(start + 1, max(structure.n_periods, start + 1) + 1))
    asked = by_default if times is None else as_times(times, float(periods.end(np.array(start))))
    number = periods.containing(asked)
    if name in ("hazard", "event_probability"):
        number = np.maximum(number, start + 1)
    draws = points[:, thinned(points, options.draws)].reshape(-1, points.shape[-1])
    causes = 1 if name == "survival" else len(structure.causes)
    limits.require_room_for_prediction(
        len(draws), len(subjects.rows), len(asked), causes, summary=options.summary
    )
    hazards = Hazards(
        structure,
        subjects,
        max(number.max(), start + 1),
        draws,
        options,
        np.random.default_rng(options.random_seed),
    )
    average: Callable[[Floats], Floats] = hazards.profiles.averaged

    def compute(subject: int, some: Floats, first: int) -> Floats:
        hazard = hazards(subject, some, first)[..., start:]
        surviving = np.ones((len(hazard), 1, hazard.shape[-1] + 1))
        np.cumprod(
            np.maximum(1 - hazard.sum(axis=1, keepdims=True), 0), axis=-1, out=surviving[..., 1:]
        )
        if name == "survival":
            return average(surviving)[:, 0, number - start]
        if name == "cumulative_incidence":
            total = np.pad(
                average(hazard * surviving[..., :-1]).cumsum(axis=-1), [(0, 0), (0, 0), (1, 0)]
            )
            return total[..., number - start].transpose(0, 2, 1)
        # Recurrent events remove nobody, so they do not thin out the frail.
        weight = (
            np.ones(surviving.shape)
            if name == "hazard" and structure.spells.recurrent
            else np.maximum(surviving, 1e-300)
        )
        values = average(hazard * weight[..., :-1]) / (
            average(weight[..., :-1]) if name == "hazard" else 1
        )
        return values[..., number - start - 1].transpose(0, 2, 1)

    coords = {"time": asked} | ({} if name == "survival" else {"cause": structure.causes})
    result = predict(
        name, points, subjects, coords, compute, hazards.cost, options, typical=typical
    )
    result = result.assign_coords(period=("time", number))
    return (
        result.isel(cause=0, drop=True)
        if name != "survival" and len(structure.causes) == 1
        else result
    )
