"""The accuracy of predicted risks of a first event."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hazardzoo.additive.new_data import covariates
from hazardzoo.additive.predict import Options
from hazardzoo.additive.terms.formula import POSITION
from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.errors import DataError, DataWarning, HazardzooError, warn
from hazardzoo.events import durations
from hazardzoo.events.predict import as_times, squeezed
from hazardzoo.events.spells import Spells
from hazardzoo.families.discrete.checks import counts_by_period
from hazardzoo.families.discrete.predict import predict_by_period
from hazardzoo.families.discrete.structure import PeriodStructure, read_spells
from hazardzoo.io.frames import NewData


def _first_spells(spells: Spells) -> Spells:
    """Reduce each subject to its first covariates, and its unbroken time to a first event.

    Subjects who enter late have no risk from the start.
    """
    continues = spells.follows & (spells.start == np.roll(spells.stop, 1))
    continues &= ~np.roll(spells.ends_in_event, 1)
    first, last = np.flatnonzero(~continues), np.flatnonzero(~np.append(continues[1:], False))
    from_start = spells.start[first] == 0
    if not from_start.any():
        raise DataError(
            "No subject is at risk from the first period, so risks from the start cannot be scored."
        )
    if len(late := np.setdiff1d(spells.subject, spells.subject[first[from_start]])):
        note = f"{len(late)} subject(s) enter after the first period, and are not scored."
        warn(note, DataWarning)
    first, last = first[from_start], last[from_start]
    return replace(spells.take(first), stop=spells.stop[last], target=spells.target[last])


def censoring_weights(spells: Spells, periods: Ints) -> tuple[Floats, Bools]:
    """Return, by subject and period, the weight and whether an event has come."""
    n_periods = max(int(spells.stop.max()), periods.max())
    at_risk, events = counts_by_period(spells, n_periods)
    survivors = at_risk - events.sum(axis=0)
    # The chance of still being followed in a period, for someone who has survived until it.
    stay = np.divide(at_risk[1:], survivors[:-1], np.ones(n_periods - 1), where=survivors[:-1] > 0)
    followed = np.append(1, np.cumprod(stay))
    happened = spells.ends_in_event[:, None] & (spells.stop[:, None] <= periods)
    known = happened | (spells.stop[:, None] >= periods)
    chance = followed[np.minimum(spells.stop.astype(int)[:, None], periods) - 1]
    return np.divide(1, chance, out=np.zeros(chance.shape), where=known), happened


def first_risks(
    structure: PeriodStructure, points: Floats, times: ArrayLike, data: NewData
) -> tuple[Spells, xr.DataArray]:
    """Return first spells, and their posterior mean risks as subjects by times by causes."""
    arguments, spells = structure.specification.arguments, structure.spells
    names = covariates(structure.predictor)
    if data is None and POSITION in spells.frame:
        raise HazardzooError(
            "A latent() term was estimated from the very outcomes to be predicted. Pass `data`, "
            "with a column of its values."
        )
    if data is not None:
        entry, id, origin, unit = map(arguments.get, ("entry", "id", "origin", "time_unit"))
        data = durations.counted(data, [arguments["time"]], entry, id, origin, unit)[0]
        spells = read_spells(data, names, arguments | {"missing": "error"}, structure.periods)
    spells, asked = _first_spells(spells), as_times(times, 0)
    last = structure.periods.end(np.array(int(spells.stop.max())))
    if not 0 < asked.min() <= asked.max() <= last:
        raise HazardzooError(f"Risks can be scored at times after 0, up to {last:g}.")
    # A subject's own frailty was estimated from the very outcome to be predicted.
    options = Options(frailty="marginal", draws=100, summary=True, start_time=0)
    newdata = spells.frame[names].assign(_=0)
    risks = predict_by_period("first_event", structure, points, asked, newdata, options)
    risks = risks.sel(statistic="mean", drop=True)
    if "cause" not in risks.dims:
        risks = risks.expand_dims(cause=structure.causes, axis=-1)
    return spells, risks


def brier_score(spells: Spells, risks: xr.DataArray) -> xr.DataArray:
    weights, happened = censoring_weights(spells, risks["period"].to_numpy())
    of_cause = spells.target[:, None, None] == np.arange(1, len(spells.states))
    outcomes = happened[:, :, None] & of_cause
    overall = (weights[..., None] * outcomes).mean(axis=0)
    errors = (outcomes - guess for guess in (risks.to_numpy(), overall))
    scores = [(weights[..., None] * error**2).mean(axis=0) for error in errors]
    coords = [("model", ["fitted", "life table"])]
    coords += [(name, risks[name].data) for name in ("time", "cause")]
    return squeezed(xr.DataArray(scores, coords, name="brier_score"), "cause")
