"""The terms of every equation, from formulas that each name some of the equations."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hazardzoo.additive.blocks.base import Hyper
from hazardzoo.additive.parameters import Parameters
from hazardzoo.additive.terms.base import MAIN, Effect, Grouping, Term, TermContext
from hazardzoo.additive.terms.formula import Formula, Special
from hazardzoo.additive.terms.frailty import frailty_terms, spans_equations
from hazardzoo.additive.terms.latent import Latent
from hazardzoo.additive.terms.linear import Intercept, Linear, Offset
from hazardzoo.additive.terms.smooth import Baseline, Smooth, Strength, Varying, correlate_steps
from hazardzoo.additive.terms.spatial import SPATIAL
from hazardzoo.arrays import Floats
from hazardzoo.errors import FormulaError
from hazardzoo.io.columns import take_rows


@dataclass(frozen=True)
class Entry:
    """A formula whose terms are shared by some equations; `prefix` begins their names."""

    prefix: str
    equations: tuple[int, ...]
    formula: Formula


def own_prefix(equations: Sequence[str], equation: int) -> str:
    return f"{equations[equation]}: " if len(equations) > 1 else ""


def copies_of(formula: Formula, equations: Sequence[str]) -> list[Entry]:
    """Give each equation its own copy of the terms, except those that join the equations."""
    if len(equations) == 1:
        return [Entry("", (0,), formula)]
    joint = tuple(call for call in formula.specials if spans_equations(call))
    own = Formula(formula.linear, tuple(call for call in formula.specials if call not in joint))
    entries = [Entry(own_prefix(equations, e), (e,), own) for e in range(len(equations))]
    return [*entries, Entry("*: ", tuple(range(len(equations))), Formula((), joint))]


class Predictor:
    """All terms, with their parameters placed in one vector."""

    def __init__(
        self, entries: Sequence[Entry], context: TermContext, others: Sequence[Hyper] = ()
    ) -> None:
        self.equations = list(context.equations)
        self.offsets = [
            Offset(entry.equations, call.arguments[0], context)
            for entry in entries
            for call in (*entry.formula.calls("offset"), *entry.formula.calls("latent"))
        ]
        _reject_unavailable(entries, context)
        baselines: Sequence[Term] = (
            self._baselines(entries, context)
            if context.scales
            else [Intercept(self._level_centre([0], context)(None, 0))]
        )
        terms: list[Term] = list(baselines)
        for entry in entries:
            shares = _level_shares(entry.equations, baselines, len(self.equations))
            terms += _effects_of(entry, shares is not None, context)
        if context.correlated_steps:
            terms += _joint_steps(terms)
        self.terms = sorted(terms, key=lambda term: (-len(term.equations), term.equations))
        members = [member for term in self.terms for member in term.members]
        self.parameters, self.unit = Parameters([*members, *others]), context.unit
        if self.unit != 1:
            self.parameters.rescale(self.unit)

    def term(self, name: str) -> Term | None:
        return next((term for term in self.terms if term.name == name), None)

    def linear_effects(self, present: Collection[str]) -> list[str]:
        """Name the coefficients that are terms by themselves, among those `present`."""
        coefficients = self.parameters.coefficients
        return [c.name for c in coefficients if c.term == c.name and c.name in present]

    def terms_of(self, equation: int) -> list[Term]:
        """List an equation's terms, a baseline first."""
        terms = [term for term in self.terms if equation in term.equations]
        return sorted(terms, key=lambda term: not isinstance(term, Baseline))

    def offset(self, frame: pd.DataFrame, equation: int) -> Floats:
        known = (offset.values(frame) for offset in self.offsets if equation in offset.equations)
        return sum(known, np.zeros(len(frame)))

    def effects(self) -> dict[str, Effect]:
        return {name: effect for term in self.terms for name, effect in term.effects().items()}

    def centring(self, present: Collection[str]) -> dict[str, dict[str, float]]:
        """Say how much of each linear effect each level has absorbed, by the columns' centring.

        `present` names the parameters that are not redundant.
        """
        every = [term for term in self.terms if isinstance(term, Baseline | Intercept)]
        baselines = [term for term in every if all(c.name in present for c in term.levels)]
        found: dict[str, dict[str, float]] = {}
        for term in (t for t in self.terms if isinstance(t, Linear) and t.centres.any()):
            shares = _level_shares(term.equations, baselines, len(self.equations))
            for baseline, share in zip(baselines, [] if shares is None else shares, strict=False):
                for level in baseline.levels if abs(share) > 1e-9 else ():
                    centres = zip(term.coefficients, term.centres, strict=True)
                    held = {c.name: share * centre for c, centre in centres if c.name in present}
                    found.setdefault(level.name, {}).update(held)
        return found

    def _baselines(self, entries: Sequence[Entry], context: TermContext) -> list[Baseline]:
        calls = [(e.prefix, e.equations, c) for e in entries for c in e.formula.calls("baseline")]
        given = {equation for _, equations, _ in calls for equation in equations}
        lacking = [e for e in range(len(self.equations)) if e not in given]
        calls += [(own_prefix(self.equations, e), (e,), Special("baseline")) for e in lacking]
        stratifiers = [entry for entry in entries if entry.formula.calls("strata")]
        unstratified = {(entry.prefix, e) for entry in stratifiers for e in entry.equations}
        baselines: list[Baseline] = []
        for prefix, equations, call in sorted(calls, key=lambda found: -len(found[1])):
            covering = [entry for entry in stratifiers if set(equations) <= set(entry.equations)]
            unstratified -= {(entry.prefix, e) for entry in covering for e in equations}
            strata_calls = [s for entry in covering for s in entry.formula.calls("strata")]
            factors = {a.label: a for s in strata_calls for a in s.arguments}
            strata = Grouping(list(factors.values()), context) if factors else None
            covered = {e for baseline in baselines for e in baseline.equations}
            centre = self._level_centre([e for e in equations if e not in covered], context)
            baselines.append(Baseline(prefix, equations, call.options, strata, centre, context))
        if unstratified:
            raise FormulaError(
                f"strata() for {self.equations[min(unstratified)[1]]!r} would split a baseline "
                "that "
                "other transitions share. Put strata() in the entry that has the baseline."
            )
        return baselines

    def _level_centre(
        self, equations: list[int], context: TermContext
    ) -> Callable[[Grouping | None, int], float]:
        """Centre a first baseline on the crude rate, and one that is added to it on 0."""
        frames = {e: take_rows(context.frame, context.rows[e]) for e in equations}
        offsets = {e: self.offset(frame, e) for e, frame in frames.items()}
        codes: dict[int, np.ndarray] = {}

        def centre(strata: Grouping | None, level: int) -> float:
            if not equations:
                return 0.0
            if not codes:
                for e, f in frames.items():
                    codes[e] = strata.codes(f) if strata else np.zeros(len(f))
            inside = {e: np.flatnonzero(codes[e] == level) for e in equations}
            rows = {e: context.rows[e][at] for e, at in inside.items()}
            return context.crude_level(rows, {e: offsets[e][at] for e, at in inside.items()})

        return centre


def _reject_unavailable(entries: Sequence[Entry], context: TermContext) -> None:
    for call in (call for entry in entries for call in entry.formula.specials):
        drifts = call.function == "frailty" and "kind" in call.options
        in_time = call.function in ("baseline", "tv", "strata") or "advances" in call.options
        if not context.scales and (in_time or drifts):
            raise FormulaError(
                f"{call.function}() as written needs a time scale. For a trend over periods, use "
                "s(year) or year."
            )
        if call.function == "damped" and context.period is None:
            raise FormulaError("damped() needs discrete time: use hz.discrete_duration.")


def _joint_steps(terms: Sequence[Term]) -> list[Term]:
    groups: dict[tuple[int, ...], list[Smooth]] = {}
    for term in terms:
        if isinstance(term, Baseline | Varying) and term.scale == MAIN and term.basis.n_penalised:
            groups.setdefault(term.equations, []).append(term)
    joint = [
        correlate_steps("".join(smooths[0].name.rpartition(": ")[:2]), smooths)
        for smooths in groups.values()
        if sum(len(smooth.copy_names) for smooth in smooths) > 1
    ]
    if not joint:
        raise FormulaError(
            "Correlated steps need two or more curves in one equation: add a tv() term."
        )
    return joint


def _level_shares(
    equations: Sequence[int], baselines: Sequence[Term], n_equations: int
) -> Floats | None:
    """Return what each baseline's level must gain to add 1 to just these equations, if any can."""
    every = np.arange(n_equations)
    covers = [np.isin(every, baseline.equations) for baseline in baselines]
    levels = np.array(covers, float).reshape(-1, len(every))
    wanted = np.isin(every, equations).astype(float)
    shares = np.linalg.lstsq(levels.T, wanted)[0]
    return shares if np.allclose(shares @ levels, wanted) else None


def _effects_of(entry: Entry, centred: bool, context: TermContext) -> list[Term]:
    formula, prefix, equations = entry.formula, entry.prefix, entry.equations
    varying = [c for c in formula.specials if c.function in ("s", "tv")]
    smooths = [Varying(prefix, equations, c, context) for c in varying]
    implied = [smooth.by.expression for smooth in smooths if smooth.by]
    implied += [e for c in formula.calls("frailty") for e in c.column_options.get("slope", [])]
    terms: list[Term] = []
    if formula.linear or implied:
        linear = Linear(prefix, equations, formula.linear, implied, centred, context)
        for smooth in smooths:
            smooth.main_effect = linear.main_effect(smooth.by.label) if smooth.by else []
        terms.append(linear)
    terms += smooths
    for call in formula.calls("damped"):
        shape = Varying(prefix, equations, call, context)
        terms += [shape, Strength(shape, context)]
    spatial = [c for c in formula.specials if c.function in SPATIAL]
    terms += [SPATIAL[c.function](prefix, equations, c, context) for c in spatial]
    terms += [Latent(prefix, equations, call, context) for call in formula.calls("latent")]
    for call in formula.calls("frailty"):
        terms += frailty_terms(prefix, equations, call, context)
    return terms
