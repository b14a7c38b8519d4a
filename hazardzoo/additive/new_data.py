"""New subjects' predictors for each posterior draw, and the frailties that are not known."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, roots_hermitenorm, softmax
from scipy.stats import qmc

from hazardzoo.additive.subjects import Subjects
from hazardzoo.additive.terms.base import MAIN, Piece, Term
from hazardzoo.additive.terms.formula import POSITION
from hazardzoo.additive.terms.frailty import GroupTerm
from hazardzoo.additive.terms.latent import Latent
from hazardzoo.additive.terms.predictor import Predictor
from hazardzoo.arrays import Floats, Ints
from hazardzoo.errors import DataError, HazardzooError, require_choice, require_known
from hazardzoo.io import columns

type _Rule = Literal["known", "new", "marginal", "typical"]
type FrailtyRule = _Rule | Mapping[str, _Rule] | None

_HERMITE_NODES = {1: 24, 2: 12}
_SOBOL_NODES = 256
# A new group's frailty, given survival so far, is chosen among this many stratified ones.
_CANDIDATES = 64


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


class Condition(NamedTuple):
    """What a subject's past says of the frailties that are not known.

    Attributes
    ----------
    weights
        Draws, or one row for all, by the nodes of the marginal frailties.
    candidates
        Draws by 1: which value the frailties of new groups take. None leaves them as drawn.
    """

    weights: Floats
    candidates: Ints | None = None

    def averaged(self, values: Floats) -> Floats:
        """Average over the nodes, which vary fastest in the first dimension."""
        if self.weights.shape[1] == 1:
            return values
        by_node = values.reshape(-1, self.weights.shape[1], values[0].size)
        return (self.weights[:, None] @ by_node).reshape(-1, *values.shape[1:])


class NewPredictors:
    """Evaluates every equation for new subjects, one subject and a few draws at a time.

    Results have a leading dimension of draws by nodes, where nodes average over the frailties
    that are marginal.

    Attributes
    ----------
    weights
        The nodes' weights.
    n_candidates
        How many values of the new groups' frailties `given` chooses among.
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
        widths = [t.prior.sd_of.shape[1] * (r == "marginal") for t, r in self._unknown.items()]
        nodes, self.weights = normal_nodes(sum(widths), equal_weights)
        by_term = np.split(nodes, np.cumsum(widths), axis=1)
        self._nodes = dict(zip(self._unknown, by_term, strict=False))
        self._new = [term for term, rule in self._unknown.items() if rule == "new"]
        self.n_candidates = _CANDIDATES if self._new else 1

        self._offsets = [predictor.offset(frame, e) for e in range(len(predictor.equations))]
        self._pieces: list[list[tuple[Term, Piece, Floats | None]]] = []
        for equation in range(len(predictor.equations)):
            found: list[tuple[Term, Piece]] = []
            for term in predictor.terms_of(equation):
                if not isinstance(term, GroupTerm) or rules[term] == "known":
                    found += [(term, piece) for piece in term.pieces(frame, equation)]
                elif term in self._unknown:
                    found.append((term, term.new_piece(frame, equation)))
            with_bases = [(t, p, p.curve(points[p.scale]).T if p.curve else None) for t, p in found]
            self._pieces.append(with_bases)
        self._terms, self._points = predictor.terms, points
        self._futures: dict[Term, Floats] = {}

    def continue_walks(self, draws: Floats) -> None:
        """Let curves walk on past the data, for all the `draws` that will be evaluated."""
        for term in self._terms:
            future = term.forecast(draws, self._points[MAIN], np.random.default_rng(self._seed))
            if future is not None:
                _require_sds(future, term, "Predict within the data's times")
                self._futures[term] = future

    def evaluate(
        self, subject: int, draws: Floats, first_draw: int, candidates: Ints | None = None
    ) -> list[Floats]:
        """Return, for each time scale: draws and nodes, the subject's rows, equations, points.

        The first also holds everything that does not vary with time. With `candidates`, there is
        a set of nodes for each of its columns.
        """
        rows = self.subjects.rows[subject]
        n_nodes = len(self.weights) * (1 if candidates is None else candidates.shape[1])
        effects: dict[Term, Floats] = {
            term: self._new_effects(term, subject, draws, first_draw, candidates)
            for term in self._unknown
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
                    weight = draws[:, strength.columns[0]] @ strength.values[rows].T
                    weight = weight[:, None, :, None]
                curves = coefficients.reshape(-1, len(basis)) @ basis
                curves = curves.reshape(*coefficients.shape[:3], -1)
                if term in self._futures:
                    curves += self._futures[term][first_draw : first_draw + len(draws), None, level]
                results[piece.scale][:, :, :, equation] += curves * weight
            results[0][:, :, :, equation] += constant[..., None]
        return [result.reshape(-1, *result.shape[2:]) for result in results]

    @property
    def unconditional(self) -> Condition:
        return Condition(self.weights[None])

    @property
    def has_unknown(self) -> bool:
        """Whether a subject's past can say anything of its frailties."""
        return bool(self._unknown)

    @property
    def every_candidate(self) -> Ints | None:
        return np.arange(_CANDIDATES)[None] if self._new else None

    def given(self, log_chance: Floats, subject: int, first_draw: int) -> Condition:
        """Apply Bayes' rule to the chance of the past, as evaluated for `every_candidate`."""
        logs = log_chance.reshape(-1, self.n_candidates, len(self.weights))
        # A past that no frailty makes possible says nothing of them.
        logs = np.maximum(logs, -1e6) + np.log(self.weights)
        if not self._new:
            return Condition(softmax(logs[:, 0], axis=1))
        rng = self._rng_of(self._new[0], subject, 1)
        uniforms = rng.random((first_draw + len(logs), 1))[first_draw:]
        shares = softmax(logs, axis=(1, 2)).sum(axis=2).cumsum(axis=1)
        chosen = (shares[:, :-1] < uniforms).sum(axis=1)
        return Condition(softmax(logs[np.arange(len(logs)), chosen], axis=1), chosen[:, None])

    def _rng_of(self, term: GroupTerm, subject: int, *stream: int) -> np.random.Generator:
        """Seed by group, so that subjects of one new group share its effect."""
        group = int(self._group[term][self.subjects.rows[subject][0]])
        return np.random.default_rng([self._seed, list(self._unknown).index(term), group, *stream])

    def _new_effects(
        self, term: GroupTerm, subject: int, draws: Floats, first_draw: int, candidates: Ints | None
    ) -> Floats:
        if term not in self._new:
            copies = 1 if candidates is None else candidates.shape[1]
            scores = np.tile(self._nodes[term], (1, copies, 1))
        else:
            shape = (first_draw + len(draws), 1, term.prior.sd_of.shape[1])
            scores = self._rng_of(term, subject).standard_normal(shape)[first_draw:]
            if candidates is not None:
                scores = self._stratified(term, scores, candidates).repeat(len(self.weights), 1)
        sd_of = self._sd_of[term][self.subjects.rows[subject][0]]
        effects = term.prior.from_scores(draws[:, self._size :], sd_of, scores)
        _require_sds(effects, term, "Name a group of the data, pass frailty='typical'")
        return effects

    def _stratified(self, term: GroupTerm, scores: Floats, candidates: Ints) -> Floats:
        """Shift an even design at random. Its first axis stays in order, for `given` to invert."""
        ends = np.cumsum([0, *(other.prior.sd_of.shape[1] for other in self._new)])
        axes = np.arange(*ends[self._new.index(term) :][:2])
        shifts = ndtr(scores) / np.where(axes == 0, _CANDIDATES, 1)
        return ndtri(np.maximum((_even_design(ends[-1])[:, axes][candidates] + shifts) % 1, 1e-15))


def _require_sds(drawn: Floats, term: Term, remedy: str) -> None:
    if np.isnan(drawn).all():
        raise HazardzooError(
            f"The enclosing model gives {term.name} but not its sd, so no new values of it can be "
            f"drawn. {remedy}, or give its sd in `priors` too."
        )


@cache
def _even_design(dimension: int) -> Floats:
    points = qmc.Sobol(dimension, scramble=False).random(_CANDIDATES)
    return points[np.argsort(points[:, 0])]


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


def all_covariates(predictor: Predictor) -> list[str]:
    """List the columns that the predictor of the data's own rows needs."""
    groups = [term for term in predictor.terms if isinstance(term, GroupTerm)]
    has_latent = any(isinstance(term, Latent) for term in predictor.terms)
    return covariates(predictor, groups) + [POSITION] * has_latent


def _rule(
    term: GroupTerm, terms: list[GroupTerm], frame: pd.DataFrame, frailty: FrailtyRule, unknown: str
) -> str:
    if isinstance(frailty, Mapping):
        names = [other.name for other in terms]
        for name in frailty:
            require_known(name, names, "There is no frailty")
        frailty = frailty.get(term.name, frailty.get(term.name.removesuffix(".drift")))
    if frailty is None:
        return "known" if all(name in frame for name in term.grouping.columns) else unknown
    require_choice("frailty", frailty, get_args(_Rule.__value__))
    return frailty


def _new_groups(term: GroupTerm, subjects: Subjects) -> Ints:
    names = term.grouping.columns
    if all(name in subjects.frame for name in names):
        groups = subjects.frame.groupby(names, dropna=False, observed=True, sort=False)
        return groups.ngroup().to_numpy()
    return np.arange(len(subjects.frame))
