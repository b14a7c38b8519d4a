"""Concerns about frailties that an event history needs, or cannot bear."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hazardzoo.additive.terms.frailty import Frailty
from hazardzoo.arrays import Bools, Floats
from hazardzoo.core.concerns import SIGNIFICANCE
from hazardzoo.errors import listing
from hazardzoo.events.observations import SubjectObservations
from hazardzoo.events.residuals import Residuals
from hazardzoo.events.spells import Spells
from hazardzoo.events.structure import EventStructure

# Counts that vary this much more than expected make intervals a seventh too narrow.
_LEAST_DISPERSION = 1.35
_LEAST_CORRELATION = 0.1
# Deaths before entry remove whole groups only if those are small; and lower the frailty this much.
_SMALL_GROUP, _LEAST_SELECTION = 3, 0.1


def frailty_concerns(
    observations: SubjectObservations, point: Floats, residuals: Residuals
) -> Iterator[str]:
    structure = observations.structure
    frailties = [term for term in structure.predictor.terms if isinstance(term, Frailty)]
    if (id := structure.specification.arguments["id"]) is not None:
        counts = _by_subject(observations, residuals)
        own = [term for term in frailties if id in term.grouping.columns]
        yield from _subjects_differ(structure, id, counts, {e for t in own for e in t.equations})
        yield from _unshared_with_death(structure, id, counts, own)
    for term in frailties:
        sds = point[[term.block.first_hyper + sd.index for sd in term.prior.sds]]
        yield from _selected_by_entry(structure, term, float(sds[term.prior.sd_of[:, 0]].mean()))


def _by_subject(observations: SubjectObservations, residuals: Residuals) -> Floats:
    """Return equations by observed, expected and variance, by subjects."""
    bounds = observations.structure.likelihood.design.bounds
    rows, subject = observations.design_rows()
    counts = np.zeros((len(bounds) - 1, 3, subject.max() + 1))
    for equation, sums in enumerate(counts):
        own = (rows >= bounds[equation]) & (rows < bounds[equation + 1])
        parts = residuals.by_row(equation)[:, rows[own] - bounds[equation]]
        sums[:] = [np.bincount(subject[own], part, sums.shape[1]) for part in parts]
    return counts


def _subjects_differ(
    structure: EventStructure, id: str, counts: Floats, covered: set[int]
) -> Iterator[str]:
    """Find counts of one event that vary between subjects more than independent events would."""
    found, names = {}, structure.predictor.equations
    for equation, (observed, expected, variance) in enumerate(counts):
        if equation in covered or (observed > 1).sum() < 5:
            continue
        excess = (observed - expected) ** 2 - variance
        # The first is the excess's variance if counts are Poisson.
        noise = max((variance + 2 * variance**2).sum(), excess.var() * len(excess))
        dispersion = 1 + excess.sum() / variance.sum()
        beyond_chance = excess.sum() / np.sqrt(noise) > -ndtri(SIGNIFICANCE / len(names))
        if beyond_chance and dispersion > _LEAST_DISPERSION:
            found[names[equation]] = dispersion
    if found:
        which = f" of {listing(found)}" * (len(names) > 1)
        yield (
            f"Subjects differ: their numbers of events{which} vary up to {max(found.values()):.1f} "
            "times as much as the model expects, so its intervals are too narrow. "
            + (_joint_frailty(id) if structure.spells.terminal else f"Add frailty({id}).")
        )


def _joint_frailty(id: str) -> str:
    return (
        f"Give the events and death a joint frailty: frailty({id}, correlated=True), or one that "
        f"they share, as in {{'*': 'frailty({id})'}}."
    )


def _unshared_with_death(
    structure: EventStructure, id: str, counts: Floats, frailties: list[Frailty]
) -> Iterator[str]:
    """Test whether those with more events than expected also die sooner, or later."""
    ends = np.isin([target for _, target in structure.transitions], structure.spells.terminal)
    apart = [e for t in frailties if not ends[list(t.equations)].any() for e in t.equations]
    if not ends.any() or not apart or any(len(set(ends[[*t.equations]])) > 1 for t in frailties):
        return
    errors = counts[:, 0] - counts[:, 1]
    events, deaths = (e - e.mean() for e in (errors[apart].sum(axis=0), errors[ends].sum(axis=0)))
    total, size = events @ deaths, np.linalg.norm(events) * np.linalg.norm(deaths)
    bound = -ndtri(SIGNIFICANCE / 2) * np.linalg.norm(events * deaths)
    if abs(total) > max(bound, _LEAST_CORRELATION * size):
        yield (
            f"Subjects with more events than expected reach the terminal event "
            f"{'sooner' if total > 0 else 'later'} (their residuals have a correlation of "
            f"{total / size:.2f}), but the model's frailties are independent. `mean_events` is "
            f"then too {'high' if total > 0 else 'low'}. {_joint_frailty(id)}"
        )


def _selected_by_entry(structure: EventStructure, term: Frailty, sd: float) -> Iterator[str]:
    """The likelihood gives a group its frailty at entry, however many died before that."""
    spells, (source, target) = structure.spells, np.array(structure.transitions).T
    final = ~np.isin(target, source) & ~spells.recurs[target]
    subjects, groups = np.count_nonzero(np.bincount(spells.subject)), len(term.grouping.levels)
    if not final[list(term.equations)].any() or subjects > _SMALL_GROUP * groups:
        return
    entries = pd.Series(spells.start).groupby(term.grouping.codes(spells.frame)).min().to_numpy()
    before = _cumulative_hazard(spells, np.isin(spells.target, target[final]), entries)
    if (fall := 1 - np.mean(1 / (1 + sd**2 * before))) > _LEAST_SELECTION:
        yield (
            f"With {term.name} and delayed entry, those who enter late are survivors, whose "
            f"frailties are lower: by about {fall:.0%} on average here. The model does not allow "
            "for that, so it understates the frailty's sd and later risks. For predictions, leave "
            "the frailty out, or keep only the subjects who were followed from the start."
        )


def _cumulative_hazard(spells: Spells, ended: Bools, times: Floats) -> Floats:
    ends = np.sort(spells.stop[ended])
    # The first few to enter must not decide it.
    totals = np.append(0, np.cumsum(1 / np.maximum(spells.at_risk(ends), 10)))
    return totals[np.searchsorted(ends, times)]
