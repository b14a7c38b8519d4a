"""From spells and formulas to transitions, time scales, terms and a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.arrays import Floats, Ints
from hazardzoo.data.columns import reject, rows_of
from hazardzoo.data.spells import Spells
from hazardzoo.data.transitions import Transition, named_transitions, transition_name
from hazardzoo.errors import DataError, FormulaError, listing
from hazardzoo.families.multistate.likelihood import HazardLikelihood
from hazardzoo.inference.additive import Structure
from hazardzoo.inference.model import Specification
from hazardzoo.ops.piecewise.layout import Curves, RiskRows
from hazardzoo.terms.base import MAIN, SECOND, Setting
from hazardzoo.terms.design import Design
from hazardzoo.terms.expression import Variable
from hazardzoo.terms.formula import Formula, parse
from hazardzoo.terms.predictor import Entry, Predictor, copies_of
from hazardzoo.terms.time_scale import TimeScale, midpoints

TIME, TIME_IN_STATE, SUBJECT = "time_since_origin", "time_in_state", "subject"
_MOST_STATES = 50


@dataclass(frozen=True)
class Clock:
    """A time scale: time since the origin, time in the state, or a covariate that advances."""

    label: str
    resets: bool = False
    variable: Variable | None = None
    rate: float = 1.0

    def shift(self, frame: pd.DataFrame, entered: Floats) -> Floats:
        """Return what each row adds to time since the origin to get this clock's reading."""
        if self.variable is not None:
            return self.variable.numbers(frame) / self.rate
        return -entered if self.resets else np.zeros(len(frame))


class Formulas:
    """One formula for every transition, or formulas by key."""

    def __init__(self, formula: str | Mapping[str, str]) -> None:
        self.by_key: dict[str | None, Formula] = (
            {str(key): parse(text) for key, text in formula.items()}
            if isinstance(formula, Mapping)
            else {None: parse(formula)}
        )
        self.clock_calls = [
            call
            for parsed in self.by_key.values()
            for call in parsed.calls("s")
            if call.arguments[0].label in (TIME, TIME_IN_STATE) or "advances" in call.options
        ]

    @property
    def columns(self) -> list[str]:
        """List the columns needed; a time scale's name is one only outside ``s()``."""
        clocks = [call.arguments[0] for call in self.clock_calls if "advances" not in call.options]
        expressions = (
            e for parsed in self.by_key.values() for e in parsed.expressions if e not in clocks
        )
        return list(dict.fromkeys(column for e in expressions for column in e.columns))

    def entries(self, states: list[str], transitions: list[Transition]) -> list[Entry]:
        if None in self.by_key:
            return copies_of(self.by_key[None], [transition_name(states, t) for t in transitions])
        entries = []
        for key, formula in self.by_key.items():
            assert key is not None
            named = named_transitions(key, states, transitions)
            if unknown := [transition_name(states, t) for t in named if t not in transitions]:
                raise FormulaError(
                    f"The key {key!r} names {listing(unknown)}, which the model cannot have."
                )
            label = (
                key.strip() if "*" in key else ", ".join(transition_name(states, t) for t in named)
            )
            prefix = f"{label}: " if len(transitions) > 1 else ""
            entries.append(
                Entry(prefix, tuple(sorted(transitions.index(t) for t in named)), formula)
            )
        return entries


@dataclass
class HistoryStructure(Structure):
    """The structure of an event-history model.

    Attributes
    ----------
    clocks, cuts
        The main time scale and perhaps a second, and the grid on each.
    """

    likelihood: HazardLikelihood
    spells: Spells
    transitions: list[Transition]
    clocks: list[Clock]
    scales: list[TimeScale]
    cuts: list[Floats]

    @property
    def names(self) -> list[str]:
        return self.predictor.equations

    @property
    def is_markov(self) -> bool:
        """Whether no hazard depends on the time in state, which is time itself in a first state."""
        entered = {target for _, target in self.transitions}
        repeats = any(source in entered for source, _ in self.transitions)
        return not (repeats and any(clock.resets for clock in self.clocks))


def find_transitions(
    spells: Spells, formulas: Formulas, declared: Sequence[str] | None
) -> list[Transition]:
    """Return the declared transitions; without any, those observed or named by a key."""
    states, counts = spells.states, spells.counts()
    if len(states) > _MOST_STATES:
        raise DataError(
            f"There are {len(states):,} states, over the limit of {_MOST_STATES}. Check the "
            "columns of states."
        )
    observed = [(int(a), int(b)) for a, b in np.argwhere(counts)]
    if declared is None:
        keys = [key for key in formulas.by_key if key and "*" not in key]
        transitions = sorted(
            {*observed, *(t for key in keys for t in named_transitions(key, states, observed))}
        )
    else:
        transitions = list(
            dict.fromkeys(t for text in declared for t in named_transitions(text, states, observed))
        )
        for source, target in sorted(set(observed) - set(transitions)):
            reject(
                spells.frame,
                (spells.source == source) & (spells.target == target),
                f"The transition {transition_name(states, (source, target))!r} is not declared, "
                "but happens",
                "Add it to `transitions`, or correct the states.",
            )
    if not transitions:
        raise DataError("No row ends in a transition. Check the column of states entered.")
    if unseen := [transition_name(states, t) for t in transitions if not counts[t]]:
        spells.notes.append(
            f"{listing(unseen)} is never observed. Its hazard is fitted, but the data can only "
            "say that it is low: its level and effects come from their priors."
        )
    return transitions


def build_structure(
    specification: Specification,
    spells: Spells,
    formulas: Formulas,
    transitions: list[Transition],
    *,
    subject: str | None,
    resets: bool,
    grid: Any,
) -> HistoryStructure:
    choices = specification.choices
    if subject is None:
        subject = SUBJECT if SUBJECT not in spells.frame else f"{SUBJECT}_"
        labels = pd.Categorical.from_codes(spells.subject, spells.subjects)
        spells = replace(spells, frame=spells.frame.assign(**{subject: labels}))
    rows = [np.flatnonzero(spells.source == source) for source, _ in transitions]
    events = [
        spells.target[at] == target for at, (_, target) in zip(rows, transitions, strict=True)
    ]
    clocks = _clocks(formulas, spells, resets, specification)
    scales = []
    for clock in clocks:
        shift = clock.shift(spells.frame, spells.entered)
        start, stop = (
            [(times + shift)[at] for at in rows] for times in (spells.start, spells.stop)
        )
        scales.append(TimeScale.of(clock.label, start, stop, events))

    def crude_level(chosen: dict[int, Ints], offsets: dict[int, Floats]) -> float:
        count = sum((spells.target[at] == transitions[e][1]).sum() for e, at in chosen.items())
        with np.errstate(over="ignore"):
            exposure = sum(
                (spells.stop - spells.start)[at] @ np.exp(offsets[e]) for e, at in chosen.items()
            )
        if not np.isfinite(exposure):
            raise DataError(
                "An offset is too large to exponentiate. Give it on the log scale, as "
                "offset(log(x))."
            )
        # Half an event keeps the rate of a transition that is never seen finite.
        return float(np.log(max(count, 0.5) / (exposure or (spells.stop - spells.start).sum())))

    names = [transition_name(spells.states, transition) for transition in transitions]
    main_name, other_name = (TIME_IN_STATE, TIME) if resets else (TIME, TIME_IN_STATE)
    setting = Setting(
        spells.frame,
        names,
        rows,
        scales,
        {main_name: MAIN, other_name: SECOND},
        subject,
        crude_level,
        choices,
    )
    predictor = Predictor(formulas.entries(spells.states, transitions), setting)

    def cuts_on(scale: int) -> Floats:
        bases = [getattr(term, "basis", None) for term in predictor.terms]
        knots = max(len(basis.knots) for basis in bases if basis)
        default = max(200, 3 * knots) + 25 * min(len(transitions) - 1, 8)
        if scale == MAIN:
            return scales[scale].grid(grid, default)
        return scales[scale].grid(None, (grid if isinstance(grid, int) else default) // 4 + 1)

    cuts = [
        choices.decide(f"grid.{scale}", partial(cuts_on, scale)) for scale in range(len(scales))
    ]
    likelihood = _likelihood(spells, transitions, predictor, clocks, cuts)
    return HistoryStructure(
        specification,
        predictor,
        likelihood,
        spells.notes,
        spells,
        transitions,
        clocks,
        scales,
        cuts,
    )


def note_unknown_entries(spells: Spells) -> None:
    """Say so if a clock counts from a state's entry that was not seen."""
    follows = np.append(False, spells.subject[1:] == spells.subject[:-1])
    seen = follows & (np.roll(spells.target, 1) == spells.source)
    guessed = ~seen & (spells.entered == spells.start) & (spells.start > 0)
    if guessed.any():
        spells.notes.append(
            f"{guessed.sum()} stay(s) were under way when observation began "
            f"({rows_of(spells.frame, guessed)}). Their time in state counts from then; "
            "give the true times of entry with `entered=` if you have them."
        )


def _clocks(
    formulas: Formulas, spells: Spells, resets: bool, specification: Specification
) -> list[Clock]:
    main = Clock(TIME_IN_STATE if resets else "time", resets)
    others: dict[tuple[str, float], Clock] = {}
    for call in formulas.clock_calls:
        argument, rate = call.arguments[0], call.options.get("advances")
        if rate is None:
            if (argument.label == TIME_IN_STATE) != resets:
                others[argument.label, 1] = Clock(argument.label, not resets)
            continue
        if not isinstance(rate, Real) or not 0 < float(rate) < np.inf:
            raise FormulaError(
                f"s({argument.label}): `advances` must be its positive gain in one unit of time."
            )
        variable = Variable(argument, spells.frame, specification.choices)
        others[argument.label, float(rate)] = Clock(argument.label, False, variable, float(rate))
    if len(others) > 1:
        raise FormulaError(
            "A model can have one time scale besides its clock, but this has "
            f"{listing(label for label, _ in others)}."
        )
    return [main, *others.values()]


def _likelihood(
    spells: Spells,
    transitions: list[Transition],
    predictor: Predictor,
    clocks: list[Clock],
    cuts: list[Floats],
) -> HazardLikelihood:
    rows = [np.flatnonzero(spells.source == source) for source, _ in transitions]
    design = Design.of(
        predictor, [spells.frame.iloc[at] for at in rows], [midpoints(grid) for grid in cuts]
    )
    spell = np.concatenate(rows)
    target = np.repeat([target for _, target in transitions], [len(at) for at in rows])
    shifts = [clock.shift(spells.frame, spells.entered)[spell] for clock in clocks]
    second = (
        Curves(cuts[SECOND], *design.curves(SECOND), shifts[SECOND] - shifts[MAIN])
        if len(clocks) > 1
        else None
    )
    risk = RiskRows(
        spells.start[spell] + shifts[MAIN],
        spells.stop[spell] + shifts[MAIN],
        spells.target[spell] == target,
        Curves(cuts[MAIN], *design.curves(MAIN)),
        second,
        # Observations are numbered in the order of the user's rows.
        np.argsort(np.argsort(spells.position, kind="stable"))[spell],
        len(spells),
    )
    return HazardLikelihood(design.reordered(risk.order), risk.take(risk.order))
