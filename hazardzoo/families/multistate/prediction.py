"""Hazards and state occupancy for new subjects, draw by draw."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax
from scipy.stats import qmc

from hazardzoo.arrays import Floats, Ints
from hazardzoo.errors import HazardzooError, suggestion
from hazardzoo.families.multistate.propagate import product_integral, simulated_occupancy
from hazardzoo.families.multistate.scenario import (
    Course,
    Scenario,
    as_times,
    covariate_note,
    subjects_of,
)
from hazardzoo.families.multistate.structure import HistoryStructure
from hazardzoo.inference.draws import over_draws
from hazardzoo.terms.profiles import FrailtyRule

_LATTICE_JUMPS = 4
_OUTSTAYING_SHARE = 0.01


@dataclass(frozen=True)
class Options:
    """What every prediction takes; `EventHistoryFit` documents them."""

    start_time: float | None = None
    time_in_state: float = 0.0
    frailty: FrailtyRule = None
    changes: str | None = None
    draws: int | None = None
    summary: bool | float = False
    paths: int = 1024
    random_seed: int | np.random.Generator | None = None
    progressbar: bool = True

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        names = [field.name for field in fields(cls)]
        for name in given:
            if name not in names:
                raise HazardzooError(
                    f"This prediction has no option {name!r}. {suggestion(name, names)}"
                )
        options = cls(**given)
        for name in ("start_time", "time_in_state"):
            value = getattr(options, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise HazardzooError(f"`{name}` must be a number, 0 or more.")
        if not isinstance(options.paths, int) or not 1 <= options.paths <= 2**22:
            raise HazardzooError(f"`paths` must be a whole number from 1 to {2**22:,}.")
        return options


class Prediction:
    """One call's subjects and times. Its quantities are for one subject and some draws."""

    def __init__(
        self,
        structure: HistoryStructure,
        world: Mapping[str, float],
        times: ArrayLike,
        newdata: Any,
        options: Options,
        *,
        moving: bool = False,
        unknown: str = "marginal",
    ) -> None:
        self.options, self._typical = options, newdata is None
        self._simulated = moving and not structure.is_markov
        earliest = 0.0 if structure.clocks[0].resets else float(structure.spells.start.min())
        start = earliest if options.start_time is None else float(options.start_time)
        self._entered = start - options.time_in_state
        self.times = as_times(times, start)
        self._distinct, self._as_asked = np.unique(self.times, return_inverse=True)
        self._rng = np.random.default_rng(options.random_seed)
        subjects = subjects_of(structure, newdata, options.changes)
        self.scenario = Scenario(
            structure,
            subjects,
            world,
            options.frailty,
            self._rng,
            simulated=self._simulated,
            unknown=unknown,
        )
        self._course: Callable[[int], Course] = lru_cache(1)(
            lambda subject: self.scenario.course(subject, start, self._entered, self._distinct)
        )
        if self._simulated:
            each = max(1, options.paths // len(self.scenario.profiles.weights))
            self._lattice = qmc.Sobol(2 * _LATTICE_JUMPS, rng=self._rng).random_base2(
                (each - 1).bit_length()
            )
        # Each transition's rivals for the same subjects; recurrent events remove nobody.
        self._rivals = (self.scenario.source[:, None] == self.scenario.source) * float(
            not structure.spells.recurrent
        )

    def run(
        self,
        name: str,
        points: Floats,
        coords: Mapping[str, Any],
        compute: Callable[[int, Floats, int], Floats],
    ) -> xr.DataArray:
        subjects, options = self.scenario.subjects, self.options
        per_time = (
            len(self.scenario.profiles.weights)
            * len(self.scenario.structure.spells.states)
            * len(self.times)
        )
        result = over_draws(
            name,
            points,
            subjects.labels,
            {"time": self.times, **coords},
            compute,
            lambda subject: self.scenario.cost(subject) + per_time,
            draws=options.draws,
            summary=options.summary,
            progressbar=options.progressbar,
        )
        if not self._typical:
            return result
        return result.isel(subject=0, drop=True).assign_attrs(
            covariates=covariate_note(subjects.frame)
        )

    def _staying(self, subject: int, draws: Floats, first: int) -> tuple[Floats, Floats, Ints]:
        """Return rates (draws, nodes, transitions, cells), cell widths and the times' places."""
        course = self._course(subject)
        rates = self.scenario.rates(subject, course, draws, first)[0]
        return (
            rates.reshape(len(draws), -1, *rates.shape[1:]),
            np.diff(course.nodes),
            np.searchsorted(course.nodes, self.times),
        )

    def _log_still_there(self, steps: Floats) -> Floats:
        """Weigh each frailty node by its chance of not having left, at each node of the course."""
        return np.log(self.scenario.profiles.weights)[:, None, None] - _running_total(
            self._rivals @ steps
        )

    def hazard(self, subject: int, draws: Floats, first: int) -> Floats:
        rates, widths, at = self._staying(subject, draws, first)
        wanted = rates[..., np.maximum(at - 1, 0)]
        if rates.shape[1] > 1:
            wanted = wanted * softmax(self._log_still_there(rates * widths)[..., at], axis=1)
        return wanted.sum(axis=1).transpose(0, 2, 1)

    def cumulative_hazard(self, subject: int, draws: Floats, first: int) -> Floats:
        rates, widths, at = self._staying(subject, draws, first)
        steps = rates * widths
        if rates.shape[1] == 1:
            return _running_total(steps[:, 0])[..., at].transpose(0, 2, 1)
        still = self._log_still_there(steps)
        weights, total = softmax(still[..., :-1], axis=1), np.maximum(self._rivals @ steps, 1e-300)
        leaving = -np.expm1(-total)
        # Events of each kind in a cell, over all departures, share out the fall in log survival.
        own, every = (
            (weights * leaving / total * steps).sum(axis=1),
            (weights * leaving).sum(axis=1),
        )
        fall = np.where(
            every < 0.5, -np.log1p(-np.minimum(every, 0.5)), -np.diff(logsumexp(still, axis=1))
        )
        return _running_total(own * (fall / every))[..., at].transpose(0, 2, 1)

    def occupancy(
        self, subject: int, draws: Floats, first: int, starts: Floats, absorbing: Ints | None = None
    ) -> Floats:
        """Return probabilities and times spent: draws by times by 2 by rows of `starts` by states.

        Row i is run with the state ``absorbing[i]`` made absorbing.
        """
        course, scenario = self._course(subject), self.scenario
        rates, factors = scenario.rates(subject, course, draws, first)
        results = []
        for i, start in enumerate(starts):
            used = (
                rates if absorbing is None else rates * (scenario.source != absorbing[i])[:, None]
            )
            if self._simulated:
                timeline = (course.nodes, course.row, scenario.durations)
                result, outstaying = simulated_occupancy(
                    used,
                    factors,
                    timeline,
                    self._distinct,
                    scenario.source,
                    scenario.target,
                    start,
                    self._entered,
                    self._lattice,
                    self._rng,
                )
                if outstaying > _OUTSTAYING_SHARE:
                    scenario.warn_beyond()
            else:
                reported = np.searchsorted(course.nodes, self._distinct)
                result = product_integral(
                    used, course.nodes, reported, scenario.source, scenario.target, start
                )
            results.append(result)
        return scenario.averaged(np.array(results).transpose(2, 3, 1, 0, 4))[:, self._as_asked]


def _running_total(steps: Floats) -> Floats:
    totals = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    np.cumsum(steps, axis=-1, out=totals[..., 1:])
    return totals
