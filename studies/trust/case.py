"""A simulated analysis with a known answer, and how its outcome is judged."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import hazardzoo as hz

RIGHT, CONCERN, DISTRUSTED, REFUSED, WRONG = "right", "concern", "distrusted", "refused", "wrong"
OUTCOMES = (RIGHT, CONCERN, DISTRUSTED, REFUSED, WRONG)
# An estimate is right within this many posterior sds of the truth, or this share of it.
MOST_SDS, NEGLIGIBLE = 4.0, 0.05


class Trial(NamedTuple):
    """One simulated data set's model, and the true values.

    Attributes
    ----------
    truth
        By row of the summary, or by key of `derived`.
    derived
        Gives a fit's draws of other quantities, such as predictions.
    """

    model: hz.Model
    truth: Mapping[str, float]
    derived: Callable[[Any], Mapping[str, ArrayLike]] = lambda fit: {}


@dataclass(frozen=True)
class Case:
    """A setting, or a mistake.

    Attributes
    ----------
    simulate
        Simulates the data and calls the factory, as a user would.
    sound
        Whether the model is right and the data are enough, so that any concern is a false alarm.
    cause
        For a mistake, a regular expression. A concern or refusal counts only if it matches.
    """

    name: str
    simulate: Callable[[np.random.Generator], Trial]
    sound: bool = False
    cause: str = ""
    method: str = "laplace"


def judge(case: Case, rng: np.random.Generator) -> tuple[str, str]:
    """Fit one replication; return its outcome, and the words or numbers behind that."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            trial = case.simulate(rng)
            fit = hz.fit(trial.model, case.method, random_seed=rng, progressbar=False)
        except hz.HazardzooError as error:
            named = not case.sound and re.search(case.cause, str(error))
            return REFUSED if named else WRONG, str(error)
        verdict = fit.diagnostics()
        if broken := [text for text in verdict.concerns if "could not be run" in text]:
            return WRONG, broken[0]
        if named_concerns := [text for text in verdict.concerns if re.search(case.cause, text)]:
            return CONCERN, named_concerns[0]
        if not verdict.ok:
            return DISTRUSTED, verdict.problems[0]
        draws = fit.scalars() | dict(trial.derived(fit))
    misses = []
    for name, truth in trial.truth.items():
        values = np.asarray(draws[name], dtype=float)
        if not abs(values.mean() - truth) <= max(MOST_SDS * values.std(), NEGLIGIBLE * abs(truth)):
            misses.append(f"{name} is {values.mean():.3g} (sd {values.std():.2g}), not {truth:.3g}")
    return (WRONG, "; ".join([*misses, *verdict.concerns])) if misses else (RIGHT, "")
