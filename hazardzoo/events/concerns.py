"""What looks mistaken in an event history, in continuous or discrete time, before any fit."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from hazardzoo.additive.concerns import levels_without_events, some_levels
from hazardzoo.additive.terms.base import Term
from hazardzoo.additive.terms.formula import POSITION
from hazardzoo.additive.terms.linear import Linear
from hazardzoo.additive.terms.smooth import Baseline
from hazardzoo.arrays import Bools, Floats
from hazardzoo.errors import listing
from hazardzoo.events.spells import Spells
from hazardzoo.events.structure import EventStructure, Formulas
from hazardzoo.io import columns
from hazardzoo.io.day_numbers import doubt_of_times

# A pattern in fewer subjects or events than this can be chance.
_ENOUGH = 15
_SAMPLE_ROWS = 2000
# With fewer events for each stratum or coefficient, effects are too large by a tenth or more.
_EVENTS_A_STRATUM, _EVENTS_A_COEFFICIENT = 10, 4
_MANY_STRATA, _MANY_COEFFICIENTS = 5, 10


def layout_concerns(structure: EventStructure) -> Iterator[str]:
    """Find signs that the columns do not mean what the model takes them to."""
    arguments = structure.specification.arguments
    yield from _outcome_as_covariate(structure)
    times = [arguments.get(name) for name in ("entry", "time", "start", "stop")]
    if "time_unit" not in arguments and (doubt := doubt_of_times(structure.spells.frame, times)):
        yield doubt
    if "time" not in arguments or arguments.get("person_period"):
        return
    spells = structure.spells
    yield from _reversed_events(spells, arguments)
    if arguments["entry"] is None:
        yield from list(_cumulative_rows(spells, arguments)) or _gaps_until_death(spells)
        yield from _nobody_leaves_early(spells, arguments)
    elif arguments["id"] is None:
        yield from _recurrences_without_id(spells)


def _outcome_as_covariate(structure: EventStructure) -> Iterator[str]:
    spells, arguments = structure.spells, structure.specification.arguments
    time, event = arguments.get("time") or arguments["stop"], arguments.get("event")
    names = [name for name in Formulas(arguments["formula"]).columns if name != POSITION]
    step = -(-len(spells) // _SAMPLE_ROWS)
    some, events = spells.frame.iloc[::step], spells.ends_in_event[::step]
    for name in names:
        if columns.folded(name) == columns.folded(event or arguments["to_state"]):
            yield f"The formula uses {name!r}, which is the outcome itself. Remove it."
        elif _tells(some[name], events):
            yield (
                f"Column {name!r} tells exactly which rows end in an event, so it seems to be the "
                "outcome itself in other codes. Remove it from the formula."
            )
    # Where each row is one period, its time is known at its start.
    if "link" in arguments and (spells.stop - spells.start == 1).all():
        return
    entry = arguments.get("entry", arguments.get("start"))
    stop = columns.numbers(some, time)
    start = np.zeros(len(some)) if entry is None else columns.numbers(some, entry)
    for name in names:
        if columns.folded(name) == columns.folded(time):
            seen = f"The formula uses {name!r}, which is the outcome's own time."
        elif some[name].dtype.kind in "iuf" and _follows(some[name], start, stop):
            seen = f"Column {name!r} is a function of {time!r}, the outcome's own time."
        else:
            continue
        yield (
            f"{seen} A row's covariates must be known when it starts, so the estimates are "
            "meaningless. Remove it: the baseline already varies over time, and tv(x) gives an "
            "effect of x that does."
        )


def _tells(column: pd.Series, events: Bools) -> bool:
    codes, values = pd.factorize(column)
    if min(events.sum(), (~events).sum()) < _ENOUGH or len(values) > 10:
        return False
    return not len(np.intersect1d(codes[events], codes[~events]))


def _follows(column: pd.Series, start: Floats, stop: Floats) -> bool:
    """Tell whether a column ranks the rows as their end or length does, wherever it is not 0."""
    values = column.to_numpy(float)
    rows = values != 0
    if len(np.unique(values[rows])) < _ENOUGH:
        return False

    def agrees(times: Floats) -> bool:
        ranks = rankdata([values[rows], times[rows]], axis=1)
        return bool(np.ptp(ranks[1]) and abs(np.corrcoef(ranks)[0, 1]) > 0.999)

    # On short rows, whatever advances with time follows their starts as well.
    return (agrees(stop) and not agrees(start)) or agrees(stop - start)


def _reversed_events(spells: Spells, arguments: dict[str, Any]) -> Iterator[str]:
    last, events = spells.stop == spells.stop.max(), spells.ends_in_event
    if (count := last.sum()) < max(_ENOUGH, 0.1 * events.sum()) or last.all():
        return
    before = spells.stop == spells.stop[~last].max()
    if events[last].mean() > 0.8 and events[before].sum() < 0.4 * (before.sum() + count):
        yield (
            f"{events[last].sum():,} of the {count:,} rows that reach the end of follow-up have an "
            f"event at that very time. Column {arguments['event']!r} may be 1 for censored, in "
            "which case every effect is wrong: pass censored=1."
        )


def _cumulative_rows(spells: Spells, arguments: dict[str, Any]) -> Iterator[str]:
    """Find separate spells whose outcome depends on which is a subject's longest."""
    if arguments["id"] is None:
        return
    longest = np.append(np.diff(spells.subject) != 0, True)
    several = np.bincount(spells.subject)[spells.subject] > 1
    last, earlier = spells.target[several & longest], spells.target[~longest]
    kinds, counts = np.unique(earlier, return_counts=True)
    common = kinds[counts > 0.02 * len(earlier)]
    only_last = ~np.isin(last, common)
    # Visits have events only at the end; recurrent events have censoring or death only there.
    visits = len(common) == 1 and common[0] < 0
    recurrences = len(common) > 0 and common[0] >= 0 and only_last.mean() > 0.8
    if only_last.sum() >= _ENOUGH and (visits or recurrences):
        periods = " If each row is one period, pass person_period=True." * ("link" in arguments)
        yield (
            f"Without `entry`, each row of a subject is a separate spell from time 0. But among "
            f"the {len(last):,} subjects with several rows, "
            f"{'events come' if visits else 'follow-up ends'} only in the row with the largest "
            f"{arguments['time']!r}, as when times are cumulative. Time at risk is then counted "
            f"again in every row, and all hazards are too low. Give each row's start with `entry`."
            f"{periods}"
        )


def _gaps_until_death(spells: Spells) -> Iterator[str]:
    """Find a cause that no subject has twice, among separate spells in which another recurs."""
    counts = np.zeros((len(spells.states), len(spells.subjects)), dtype=int)
    np.add.at(counts, (np.maximum(spells.target, 0), spells.subject), 1)
    several = counts[1:, counts.sum(axis=0) > 1]
    once = (several.sum(axis=1) >= 2 * _ENOUGH) & (several.max(axis=1, initial=0) == 1)
    if once.any() and (several[~once] > 1).any():
        names = np.array(spells.states[1:])[once].tolist()
        yield (
            f"No subject has {listing(names)} twice, though other causes recur, so the rows seem "
            "to be the gaps of one history that it ends. Survival and incidence then describe a "
            "single gap, and not a life. Add the gaps up into `entry` and `time`, pass "
            f"terminal={names}, and put s(time_in_state) in the formula."
        )


def _recurrences_without_id(spells: Spells) -> Iterator[str]:
    """Find rows that start just when others end in an event, beyond those that continue a row."""
    events = spells.ends_in_event
    kinds = spells.start[spells.start > 0], spells.stop[events], spells.stop[~events]
    starts, ended, censored = (pd.Series(times).value_counts() for times in kinds)
    unexplained = starts.sub(censored, fill_value=0).clip(lower=0)
    matched = int(np.minimum(*unexplained.align(ended, join="inner")).sum())
    if matched >= max(_ENOUGH, 0.5 * events.sum(), 0.95 * unexplained.sum()):
        yield (
            f"{matched:,} rows start just when another ends in an event, as with recurrent events. "
            "Without `id` each row is a subject of its own, whose event ends its history, so "
            "predictions of survival and incidence are wrong. Give the column of subjects as `id`."
        )


def _nobody_leaves_early(spells: Spells, arguments: dict[str, Any]) -> Iterator[str]:
    first, tenth, last = np.quantile(spells.stop, [0, 0.1, 1])
    if spells.ends_in_event.sum() < 2 * _ENOUGH or first < 0.25 * last:
        return
    # A Weibull law would need a shape of over 15 for exits to begin so suddenly.
    sudden = len(np.unique(spells.stop)) > 100 and (tenth / first) ** 15 < 0.1 * len(spells)
    if sudden or first > 0.5 * last:
        times = columns.numbers(spells.frame, arguments["time"])
        yield (
            f"Column {arguments['time']!r} runs from {times.min():g} to {times.max():g}, and "
            "everyone is taken to be at risk from 0. If it is an age, a year or a date, give the "
            "start of each subject's follow-up with `entry`, or subtract it."
        )


def sparse_concerns(structure: EventStructure, given: Collection[str]) -> Iterator[str]:
    """Find the transitions, levels and strata that have too few events to be estimated."""
    spells, predictor = structure.spells, structure.predictor
    counts, several = spells.counts(), len(structure.transitions) > 1
    unseen = [e for e, transition in enumerate(structure.transitions) if not counts[transition]]
    if unseen:
        names = f" of {listing(predictor.equations[e] for e in unseen)}" * several
        yield (
            f"There are no events{names}. The data say only that the hazard is low; its size and "
            "every effect on it come from the priors. Check the codes of the events, or leave the "
            "transition out."
        )
    levels = []
    for term in predictor.terms:
        if set(term.equations) <= set(unseen) or not isinstance(term, Linear | Baseline):
            continue
        frame, events = _risk_set(structure, term)
        whose = f" for {listing(predictor.equations[e] for e in term.equations)}" * several
        if isinstance(term, Linear):
            size, count = len(term.coefficients), events.sum()
            if size >= _MANY_COEFFICIENTS and count < _EVENTS_A_COEFFICIENT * size:
                yield (
                    f"There are {size:,} coefficients{whose} and only {count:,.0f} events, so "
                    "effects are exaggerated. Use fewer terms or tighter priors; for a factor with "
                    "many levels, such as matched sets or centres, use frailty()."
                )
            else:
                found = levels_without_events(term, frame, events, given)
                levels += [f"{level}{whose}" for level in found]
        elif term.strata is not None:
            codes, label = term.strata.codes(frame), term.strata.label
            each = np.bincount(codes, events)[present := np.flatnonzero(np.bincount(codes))]
            if len(each) >= _MANY_STRATA and each.mean() < _EVENTS_A_STRATUM:
                yield (
                    f"strata({label}) has {len(each):,} strata with {each.mean():.1f} events each"
                    f"{whose}. Unlike a stratified Cox model, this one estimates a baseline for "
                    "every stratum, which exaggerates the effects and is slow. For matched sets or "
                    f"small centres use frailty({label}) instead."
                )
            else:
                empty = (term.strata.levels[code] for code in present[each == 0])
                levels += [f"the stratum {level!r} of {label}{whose}" for level in empty]
    if levels:
        yield (
            f"There are no events in the rows with {some_levels(levels)}. The data say "
            "only that the hazard there is low, so the prior sets each estimate that involves "
            "them. Merge such a level with another, or report only the upper limit."
        )


def _risk_set(structure: EventStructure, term: Term) -> tuple[pd.DataFrame, Floats]:
    """Return the rows that a term applies to, and which of them end in one of its transitions."""
    spells = structure.spells
    covered = np.zeros((len(spells.states),) * 2, dtype=bool)
    for equation in term.equations:
        covered[structure.transitions[equation]] = True
    events = spells.ends_in_event & covered[spells.source, spells.target]
    at_risk = np.flatnonzero(covered.any(axis=1)[spells.source])
    return columns.take_rows(spells.frame, at_risk), events[at_risk].astype(float)
