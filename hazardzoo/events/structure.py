"""From spells and formulas to equations and clocks, in continuous or discrete time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo import limits
from hazardzoo.additive.structure import AdditiveStructure
from hazardzoo.additive.terms.base import MAIN, SECOND, TermContext
from hazardzoo.additive.terms.expression import Variable
from hazardzoo.additive.terms.formula import Formula, parse
from hazardzoo.additive.terms.frailty import Frailty
from hazardzoo.additive.terms.predictor import Entry, Predictor, copies_of
from hazardzoo.additive.terms.spatial import kept_graph
from hazardzoo.additive.terms.time_scale import TimeScale
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.specification import Choices
from hazardzoo.errors import DataError, FormulaError, listing
from hazardzoo.events.spells import Spells
from hazardzoo.events.transitions import Transition, named_transitions, transition_name
from hazardzoo.io.columns import reject

TIME, TIME_IN_STATE, SUBJECT = "time_since_origin", "time_in_state", "subject"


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


@dataclass
class EventStructure(AdditiveStructure):
    """The structure of a model with an equation for each transition, on one time scale or two."""

    spells: Spells
    transitions: list[Transition]
    scales: list[TimeScale]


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
        expressions = (e for f in self.by_key.values() for e in f.expressions if e not in clocks)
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
            spelt = ", ".join(transition_name(states, t) for t in named)
            label = key.strip() if "*" in key else spelt
            prefix = f"{label}: " if len(transitions) > 1 else ""
            equations = tuple(sorted(transitions.index(t) for t in named))
            entries.append(Entry(prefix, equations, formula))
        return entries


def find_transitions(
    spells: Spells, formulas: Formulas, declared: Sequence[str] | None
) -> list[Transition]:
    """Return the declared transitions; without any, those observed or named by a key."""
    states, counts = spells.states, spells.counts()
    if len(states) > limits.STATES:
        raise DataError(
            f"There are {len(states):,} states, over the limit of {limits.STATES}. Check the "
            "columns of states."
        )
    observed = [(int(a), int(b)) for a, b in np.argwhere(counts)]
    if declared is None:
        keys = [key for key in formulas.by_key if key and "*" not in key]
        named = [t for key in keys for t in named_transitions(key, states, observed)]
        transitions = sorted({*observed, *named})
    else:
        named = [t for text in declared for t in named_transitions(text, states, observed)]
        transitions = list(dict.fromkeys(named))
        for source, target in sorted(set(observed) - set(transitions)):
            name = transition_name(states, (source, target))
            happens = (spells.source == source) & (spells.target == target)
            problem = f"The transition {name!r} is not declared, but happens"
            reject(
                spells.frame, happens, problem, "Add it to `transitions`, or correct the states."
            )
    if not transitions:
        raise DataError("No row ends in a transition. Check the column of states entered.")
    if unseen := [transition_name(states, t) for t in transitions if not counts[t]]:
        spells.notes.append(
            f"{listing(unseen)} is never observed. Its hazard is fitted, but the data can only "
            "say that it is low: its level and effects come from their priors."
        )
    return transitions


def find_clocks(formulas: Formulas, spells: Spells, resets: bool, choices: Choices) -> list[Clock]:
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
        variable = Variable(argument, spells.frame, choices)
        others[argument.label, float(rate)] = Clock(argument.label, False, variable, float(rate))
    if len(others) > 1:
        raise FormulaError(
            "A model can have one time scale besides its clock, but this has "
            f"{listing(label for label, _ in others)}."
        )
    return [main, *others.values()]


def with_subjects(spells: Spells, formulas: Formulas, id: str | None) -> tuple[Spells, str]:
    """Make sure that a column names the subjects, for ``frailty()``; return its name too."""
    calls = (call for formula in formulas.by_key.values() for call in formula.calls("frailty"))
    if id is not None or all(call.arguments for call in calls):
        return spells, id or SUBJECT
    name = SUBJECT if SUBJECT not in spells.frame else f"{SUBJECT}_"
    labels = pd.Index(spells.subjects, tupleize_cols=False)[spells.subject].to_numpy()
    return replace(spells, frame=spells.frame.assign(**{name: labels})), name


def history_predictor(
    spells: Spells,
    formulas: Formulas,
    transitions: list[Transition],
    scales: list[TimeScale],
    link: Callable[[float], float],
    *,
    resets: bool = False,
    **context: Any,
) -> Predictor:
    """Build an equation for each transition. `link` turns a crude rate into a predictor."""
    length = spells.stop - spells.start

    def crude_level(chosen: dict[int, Ints], offsets: dict[int, Floats]) -> float:
        count = sum((spells.target[at] == transitions[e][1]).sum() for e, at in chosen.items())
        with np.errstate(over="ignore"):
            exposure = sum(length[at] @ np.exp(offsets[e]) for e, at in chosen.items())
        if not np.isfinite(exposure):
            raise DataError(
                "An offset is too large to exponentiate. Give it on the log scale, as "
                "offset(log(x))."
            )
        # Half an event keeps the rate of a transition that is never seen finite.
        return float(link(max(count, 0.5) / float(exposure or length.sum())))

    kept_graph(context["choices"], context["graph"])
    main, other = (TIME_IN_STATE, TIME) if resets else (TIME, TIME_IN_STATE)
    entries = formulas.entries(spells.states, transitions)
    names = [transition_name(spells.states, transition) for transition in transitions]
    rows = [np.flatnonzero(spells.source == source) for source, _ in transitions]
    clocks = {main: MAIN, other: SECOND}
    whole = TermContext(
        spells.frame, names, rows, scales, clocks, crude_level=crude_level, **context
    )
    predictor = Predictor(entries, whole)
    for term in predictor.terms:
        if isinstance(term, Frailty) and _single_spells(term, spells, transitions):
            own_copy = len(term.equations) < len(transitions)
            spells.notes.append(
                f"{term.name} is only weakly identified: no group has more than one event, so it "
                "competes with the baseline and with time-varying effects, and its sd rests "
                "largely on the prior. Compare priors, or leave it out."
                + " The key '*' shares one frailty between the transitions."
                * own_copy
            )
    return predictor


def _single_spells(term: Frailty, spells: Spells, transitions: list[Transition]) -> bool:
    counted = np.zeros(len(spells), dtype=bool)
    for source, target in (transitions[e] for e in term.equations):
        counted |= (spells.source == source) & (spells.target == target)
    if counted.sum() > len(term.grouping.levels):
        return False
    return bool(np.bincount(term.grouping.codes(spells.frame), counted).max() <= 1)
