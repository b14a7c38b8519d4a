"""Hazards and state occupancy for new subjects, draw by draw."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax
from scipy.stats import qmc

from hazardzoo.arrays import Floats, Ints
from hazardzoo.families.multistate.propagate import product_integral, simulated_occupancy
from hazardzoo.families.multistate.scenario import Course, Scenario
from hazardzoo.families.multistate.structure import HistoryStructure
from hazardzoo.inference.predicting import Options, as_times, predict, subjects_of

_LATTICE_JUMPS = 4
_OUTSTAYING_SHARE = 0.01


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
        subjects = subjects_of(structure, structure.spells.frame, newdata, options.changes)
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
        return predict(
            name,
            points,
            subjects,
            {"time": self.times, **coords},
            compute,
            lambda subject: self.scenario.cost(subject) + per_time,
            options,
            typical=self._typical,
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
        return scenario.profiles.averaged(np.array(results).transpose(2, 3, 1, 0, 4))[
            :, self._as_asked
        ]


def _running_total(steps: Floats) -> Floats:
    totals = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    np.cumsum(steps, axis=-1, out=totals[..., 1:])
    return totals
