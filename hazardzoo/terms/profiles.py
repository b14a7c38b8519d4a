"""New subjects' covariates, and their predictors for each posterior draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, roots_hermitenorm
from scipy.stats import qmc

from hazardzoo.arrays import Floats, Ints
from hazardzoo.data import columns
from hazardzoo.data.spells import Spells
from hazardzoo.errors import DataError, HazardzooError, require_choice, suggestion
from hazardzoo.terms.base import MAIN, Piece, Term
from hazardzoo.terms.frailty import GroupTerm
from hazardzoo.terms.predictor import Predictor
from hazardzoo.terms.spatial import AreaTerm

type FrailtyRule = str | Mapping[str, str] | None

_RULES = ("known", "new", "marginal", "typical")
_HERMITE_NODES = {1: 24, 2: 12}
_SOBOL_NODES = 256


@cache
def normal_nodes(dimension: int, equal_weights: bool) -> tuple[Floats, Floats]:
    """Return nodes and weights that average over a standard normal vector."""
    if dimension == 0:
        return np.zeros((1, 0)), np.ones(1)
    if dimension in _HERMITE_NODES and not equal_weights:
        points, weights = roots_hermitenorm(_HERMITE_NODES[dimension])
        grid = np.indices([len(points)] * dimension).reshape(dimension, -1).T
        return points[grid], (weights / weights.sum())[grid].prod(axis=1)
    nodes = ndtri(qmc.Sobol(dimension, scramble=False).random(_SOBOL_NODES) + 0.5 / _SOBOL_NODES)
    return nodes / nodes.std(axis=0), np.full(_SOBOL_NODES, 1 / _SOBOL_NODES)


def typical_row(frame: pd.DataFrame, predictor: Predictor) -> pd.DataFrame:
    """Take numeric columns' lower medians, other columns' commonest values, and a real place."""
    row = {
        name: frame[name].sort_values().iloc[(len(frame) - 1) // 2]
        if frame[name].dtype.kind in "biuf"
        else frame[name].value_counts().index[0]
        for name in covariates(predictor)
    }
    for term in predictor.terms:
        if isinstance(term, AreaTerm):
            row |= dict(zip(term.columns, frame[term.columns].value_counts().index[0], strict=True))
    return pd.DataFrame(row, index=[0])


@dataclass(frozen=True)
class Subjects:
    """Rows of covariates, grouped into subjects.

    Attributes
    ----------
    rows
        For each subject, its rows in order of time.
    since
        The time from which each row holds; the first also holds before that.
    """

    frame: pd.DataFrame
    labels: list[Any]
    rows: list[Ints]
    since: Floats

    @classmethod
    def of(cls, frame: pd.DataFrame, changes: str | None, id: str | None) -> "Subjects":
        if changes is None:
            return cls(
                frame,
                frame.index.tolist(),
                list(np.arange(len(frame))[:, None]),
                np.zeros(len(frame)),
            )
        owner = next((name for name in (id, "id") if name in frame), None)
        columns.complete_rows(
            columns.select(frame, [changes, owner]), [changes, owner], "error", []
        )
        since = columns.numbers(frame, changes)
        codes, labels = pd.factorize(frame[owner] if owner else np.zeros(len(frame), dtype=int))
        repeated = pd.DataFrame({"subject": codes, "since": since}).duplicated(keep=False)
        columns.reject(
            frame,
            repeated,
            f"Column {changes!r} repeats within a path",
            f"Tell subjects apart by a column {id or 'id'!r}.",
        )
        order = np.lexsort((since, codes))
        return cls(
            frame,
            labels.tolist(),
            np.split(order, np.flatnonzero(np.diff(codes[order])) + 1),
            since,
        )

    def beside(self, history: pd.DataFrame, rows: Ints, names: Sequence[str]) -> pd.DataFrame:
        """Add to a simulated history the covariates of the rows that it followed."""
        kept = (
            self.frame[[name for name in names if name in self.frame]]
            .iloc[rows]
            .reset_index(drop=True)
        )
        return history.assign(
            **{
                name if name == "id" or name not in history else f"{name}_": kept[name]
                for name in kept
            }
        )

    @classmethod
    def as_observed(cls, spells: Spells, names: list[str]) -> "Subjects":
        """Follow each subject's covariates, with a row wherever one of them changes."""
        frame = spells.frame[names]
        # Spells of one subject that each start at 0 are separate histories.
        first = np.append(
            True,
            (np.diff(spells.subject) != 0) | (spells.start[1:] < spells.stop[:-1] * (1 - 1e-9)),
        )
        changes = first | frame.ne(frame.shift()).any(axis=1).to_numpy()
        rows = np.flatnonzero(changes)
        groups = np.split(rows, np.flatnonzero(first[rows])[1:])
        return cls(
            spells.frame, [spells.subjects[s] for s in spells.subject[first]], groups, spells.start
        )


class Profiles:
    """Evaluates every equation for new subjects, one subject and a few draws at a time.

    Results have a leading dimension of draws by nodes, where nodes average over the frailties
    that are marginal.

    Attributes
    ----------
    weights
        The nodes' weights.
    """

    def __init__(
        self,
        predictor: Predictor,
        subjects: Subjects,
        points: Sequence[Floats],
        frailty: FrailtyRule,
        rng: np.random.Generator,
        *,
        unknown: str = "marginal",
        equal_weights: bool = False,
    ) -> None:
        self.subjects, self._size, frame = subjects, predictor.parameters.size, subjects.frame
        groups = [term for term in predictor.terms if isinstance(term, GroupTerm)]
        rules = {term: _rule(term, groups, frame, frailty, unknown) for term in groups}
        needed = covariates(predictor, [term for term in groups if rules[term] == "known"])
        if absent := [name for name in needed if name not in frame]:
            raise DataError(
                f"`newdata` lacks the column {absent[0]!r}. The model needs "
                f"{', '.join(map(repr, needed))}."
            )
        columns.complete_rows(columns.select(frame, needed), needed, "error", [])

        self._unknown = {term: rule for term, rule in rules.items() if rule in ("new", "marginal")}
        self._sd_of = {term: term.new_sd_of(frame) for term in self._unknown}
        self._group = {term: _new_groups(term, subjects) for term in self._unknown}
        self._seed = int(rng.integers(2**63))
        widths = [
            term.block.sd_of.shape[1] * (rule == "marginal") for term, rule in self._unknown.items()
        ]
        nodes, self.weights = normal_nodes(sum(widths), equal_weights)
        self._nodes = dict(
            zip(self._unknown, np.split(nodes, np.cumsum(widths), axis=1), strict=False)
        )

        self._offsets = [predictor.offset(frame, e) for e in range(len(predictor.equations))]
        self._pieces: list[list[tuple[Term, Piece, Floats | None]]] = []
        for equation in range(len(predictor.equations)):
            found: list[tuple[Term, Piece]] = []
            for term in predictor.terms_of(equation):
                if not isinstance(term, GroupTerm) or rules[term] == "known":
                    found += [(term, piece) for piece in term.pieces(frame, equation)]
                elif term in self._unknown:
                    found.append((term, term.new_piece(frame, equation)))
            self._pieces.append(
                [(term, p, p.curve(points[p.scale]).T if p.curve else None) for term, p in found]
            )
        self._terms, self._points = predictor.terms, points
        self._futures: dict[Term, Floats] = {}

    def continue_walks(self, draws: Floats) -> None:
        """Let curves walk on past the data, for all the `draws` that will be evaluated."""
        for term in self._terms:
            future = term.forecast(draws, self._points[MAIN], np.random.default_rng(self._seed))
            if future is not None:
                self._futures[term] = future

    def evaluate(self, subject: int, draws: Floats, first_draw: int) -> list[Floats]:
        """Return, for each time scale: draws and nodes, the subject's rows, equations, points.

        The first also holds everything that does not vary with time.
        """
        rows, n_nodes = self.subjects.rows[subject], len(self.weights)
        effects: dict[Term, Floats] = {
            term: self._new_effects(term, subject, draws, first_draw) for term in self._unknown
        }
        shape = (len(draws), n_nodes, len(rows), len(self._pieces))
        results = [np.zeros((*shape, len(times))) for times in self._points or [np.zeros(1)]]
        for equation, pieces in enumerate(self._pieces):
            constant = np.zeros(shape[:3]) + self._offsets[equation][rows]
            for term, piece, basis in pieces:
                level = np.zeros(1, int) if piece.level is None else piece.level[rows]
                coefficients = effects.get(term, draws[:, None])[:, :, piece.columns[level]]
                weight = piece.values[rows]
                if basis is None:
                    constant += (coefficients * weight).sum(axis=-1)
                    continue
                if (strength := piece.strength) is not None:
                    weight = (draws[:, strength.columns[0]] @ strength.values[rows].T)[
                        :, None, :, None
                    ]
                curves = (coefficients.reshape(-1, len(basis)) @ basis).reshape(
                    *coefficients.shape[:3], -1
                )
                if term in self._futures:
                    curves += self._futures[term][first_draw : first_draw + len(draws), None, level]
                results[piece.scale][:, :, :, equation] += curves * weight
            results[0][:, :, :, equation] += constant[..., None]
        return [result.reshape(-1, *result.shape[2:]) for result in results]

    def averaged(self, values: Floats) -> Floats:
        """Average over the frailty nodes, which vary fastest in the first dimension."""
        weights = self.weights
        if len(weights) == 1:
            return values
        return np.tensordot(weights, values.reshape(-1, len(weights), *values.shape[1:]), (0, 1))

    def _new_effects(self, term: GroupTerm, subject: int, draws: Floats, first_draw: int) -> Floats:
        row = self.subjects.rows[subject][0]
        if self._unknown[term] == "marginal":
            scores = self._nodes[term][None]
        else:
            # Seeded by group, so that subjects of one new group share its effect.
            key = [self._seed, list(self._unknown).index(term), int(self._group[term][row])]
            shape = (first_draw + len(draws), 1, term.block.sd_of.shape[1])
            scores = np.random.default_rng(key).standard_normal(shape)[first_draw:]
        return term.new_effects(draws[:, self._size :], self._sd_of[term][row], scores)


def covariates(predictor: Predictor, known: Sequence[GroupTerm] = ()) -> list[str]:
    """List the columns that a prediction needs, with the groups of the `known` frailties."""
    needed = [
        name
        for term in predictor.terms
        for name in (
            term.own_columns if isinstance(term, GroupTerm) and term not in known else term.columns
        )
    ]
    return list(
        dict.fromkeys([*needed, *(name for offset in predictor.offsets for name in offset.columns)])
    )


def _rule(
    term: GroupTerm, terms: list[GroupTerm], frame: pd.DataFrame, frailty: FrailtyRule, unknown: str
) -> str:
    if isinstance(frailty, Mapping):
        names = [other.name for other in terms]
        for name in frailty:
            if name not in names:
                raise HazardzooError(f"There is no frailty {name!r}. {suggestion(name, names)}")
        frailty = frailty.get(term.name, frailty.get(term.name.removesuffix(".drift")))
    if frailty is None:
        return "known" if all(name in frame for name in term.grouping.columns) else unknown
    require_choice("frailty", frailty, _RULES)
    return frailty


def _new_groups(term: GroupTerm, subjects: Subjects) -> Ints:
    names = term.grouping.columns
    if all(name in subjects.frame for name in names):
        return (
            subjects.frame.groupby(names, dropna=False, observed=True, sort=False)
            .ngroup()
            .to_numpy()
        )
    return np.arange(len(subjects.frame))
