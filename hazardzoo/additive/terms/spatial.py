"""Spatial terms: CAR effects on a graph, effects correlated by distance, and a smooth surface."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from hazardzoo import limits
from hazardzoo.additive.blocks import sparse_algebra
from hazardzoo.additive.blocks.base import Hyper
from hazardzoo.additive.blocks.fields import Field, Multiplier
from hazardzoo.additive.blocks.process import CORRELATIONS, Process
from hazardzoo.additive.blocks.rows import Normal
from hazardzoo.additive.parameters import Block, Coefficient
from hazardzoo.additive.terms.base import Effect, Piece, Term, TermContext
from hazardzoo.additive.terms.formula import Special
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.specification import Choices
from hazardzoo.errors import (
    DataError,
    ExtrapolationWarning,
    FormulaError,
    HazardzooError,
    require_choice,
    warn,
)
from hazardzoo.geo.graph import Graph
from hazardzoo.geo.outlines import Outlines
from hazardzoo.io.columns import reject, rows_of
from hazardzoo.priors import Prior

CAR_KINDS = ("bym2", "icar", "bym", "leroux", "proper")
_SURFACE_KNOTS = 40


def kept_graph(choices: Choices, graph: Graph | None) -> Graph | None:
    """Put a graph among the choices, so that it is saved; or take it back from them."""
    if graph is not None:
        if not isinstance(graph, Graph):
            raise HazardzooError(
                "`graph` must be an hz.Graph: see hz.read_graph and the Graph.from_* methods."
            )
        parts = {
            name: getattr(graph, name) for name in ("labels", "edges", "points", "near_misses")
        }
        parts |= vars(graph.outlines) if graph.outlines else {}
        choices.made.update(
            {f"graph.{name}": part for name, part in parts.items() if part is not None}
        )
        return graph
    keys = [key for key in choices.made if key.startswith("graph.")]
    made = {key.removeprefix("graph."): choices.made[key] for key in keys}
    if "edges" not in made:
        return None
    outlines = Outlines(made["vertices"], made["ends"], made["region"]) if "ends" in made else None
    points, near_misses = made.get("points"), made.get("near_misses")
    return Graph(made["labels"], made["edges"], outlines, points, near_misses)


class AreaTerm(Term):
    """An effect for each of a fixed set of places, as the sum of one or two blocks."""

    blocks: list[Block]
    places: Sequence[str]

    def codes(self, frame: pd.DataFrame) -> Ints:
        raise NotImplementedError

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        return [Piece(np.ones((len(frame), len(self.blocks))), self._columns(), self.codes(frame))]

    def _columns(self) -> Ints:
        return np.column_stack([block.indices.ravel() for block in self.blocks])

    def effects(self) -> dict[str, Effect]:
        return {self.name: Effect(self._columns(), groups="region", labels=self.places, many=True)}


class Car(AreaTerm):
    """Conditionally autoregressive effects of a graph's regions."""

    def __init__(
        self, prefix: str, equations: tuple[int, ...], call: Special, context: TermContext
    ) -> None:
        self._region, self._choices = call.arguments[0], context.choices
        self.name = f"{prefix}car({self._region.label})"
        self.equations = equations
        self.columns = self._region.columns
        kind, scaled = call.options.get("kind", "bym2"), call.options.get("scaled", True)
        require_choice(f"{self.name}: kind", kind, CAR_KINDS, FormulaError)
        require_choice(f"{self.name}: scaled", scaled, [True, False], FormulaError)
        if kind == "bym2" and not scaled:
            raise FormulaError(
                f"{self.name}: BYM2 is always scaled. With scaled=False, use kind='bym' or 'icar'."
            )
        graph = kept_graph(context.choices, context.graph)
        if graph is None or not len(graph.edges):
            raise FormulaError(f"{self.name} needs `graph=`, an hz.Graph with some neighbours.")
        self.graph, self.places, self.kind, self.frame = graph, graph.labels, kind, context.frame
        sd, other = Hyper.sd(self.name), Hyper.share(f"{self.name}.rho")
        if kind == "bym":
            other = Hyper.sd(f"{self.name}.unstructured")
        fields = _car_fields(kind, graph, scaled, sd, other, context.choices)
        parts = ["structured", "unstructured"]
        names = [f"{self.name}.{part}" for part in parts] if len(fields) > 1 else [self.name]
        coords: dict[str, Sequence[object]] = {f"{self._region.label}.region": graph.labels}
        hypers = [sd] if kind == "icar" else [sd, other]
        self.blocks = [
            Block(name, self.name, coords, field, grouped=True, shared=shared)
            for name, field, shared in zip(names, fields, [hypers, []], strict=False)
        ]
        self.members, self._field = list(self.blocks), fields[0]

    @cached_property
    def spectrum(self) -> Floats:
        """The eigenvalues of an intrinsic field's precision, as rows of a count and a value."""
        regions, free = self._field.expansion.shape
        return sparse_algebra.spectrum(self._field.matrices[0], regions - free)

    def codes(self, frame: pd.DataFrame) -> Ints:
        regions = self._region.evaluate(frame, self._choices)
        return self.graph.codes(regions, f"column {self._region.label!r}")


def _car_fields(
    kind: str, graph: Graph, scaled: bool, sd: Hyper, other: Hyper, choices: Choices
) -> list[Field]:
    size, component, degree = len(graph), graph.components, graph.adjacency.sum(axis=1)
    islands, sizes = np.flatnonzero(degree == 0), np.bincount(component)
    laplacian = sparse.csr_array(sparse.diags_array(degree) - graph.adjacency)
    *variances, log_determinant = choices.decide(
        "car.scales", lambda: np.append(*sparse_algebra.intrinsic_scales(laplacian, component))
    )
    scale = np.array(variances) if scaled else np.ones(len(sizes))
    # One row for each edge, and one that gives each island an independent effect.
    identity = sparse.eye_array(size, format="csr")
    differences = identity[graph.edges[:, 0]] - identity[graph.edges[:, 1]]
    steps = sparse.vstack([differences, identity[islands]])
    root = sparse.csr_array(steps @ sparse.diags_array(np.sqrt(scale[component])))
    structure = sparse.csr_array(root.T @ root)

    if kind in ("leroux", "proper"):
        own = np.ones(size) if kind == "leroux" else structure.diagonal()
        whitening = sparse.diags_array(own**-0.5)
        whitened = sparse.csr_array(whitening @ structure @ whitening)
        key, n_zero = f"car.{kind}.{scaled}.spectrum", int((sizes > 1).sum())
        table = choices.decide(key, lambda: sparse_algebra.spectrum(whitened, n_zero))
        multipliers = [Multiplier(sd, other, (-2, 1, 0, 0)), Multiplier(sd, other, (-2, 0, 1, 0))]
        roots = [root, sparse.diags_array(np.sqrt(own), format="csr")]
        order = sparse_algebra.elimination_order(structure)
        spectrum = np.column_stack([table[:, 1], np.ones(len(table))])
        constant = float(np.log(own).sum())
        return [Field(multipliers, roots, table[:, 0], spectrum, identity[:, order], constant)]
    basis = sparse_algebra.zero_sum_basis(graph.adjacency)
    basis = basis[:, sparse_algebra.elimination_order(abs(basis).T @ abs(structure) @ abs(basis))]
    sets = np.where(degree == 0, -1, np.cumsum(sizes > 1)[component] - 1)
    rank = np.array([float(basis.shape[1])])
    constant = log_determinant + (sizes - 1) @ np.log(scale)
    structured = Field([Multiplier(sd)], [root], rank, np.ones((1, 1)), basis, constant, sets)
    if kind == "icar":
        return [structured]
    if kind == "bym":
        return [structured, Field.independent(Multiplier(other), size)]
    structured = replace(structured, multipliers=[Multiplier(sd, other, (-2, -1, 0, 0))])
    return [structured, Field.independent(Multiplier(sd, other, (-2, 0, -1, 0)), size)]


class _Coordinates:
    def __init__(self, call: Special, context: TermContext) -> None:
        self._variables = [context.variable(argument) for argument in call.arguments]
        self.labels = [variable.label for variable in self._variables]
        self.columns = [column for argument in call.arguments for column in argument.columns]
        self.distinct = context.choices.decide(
            f"{self.labels}.locations", lambda: _distinct_rows(self(context.frame))[0]
        )

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return np.column_stack([variable.numbers(frame) for variable in self._variables])


def _distinct_rows(points: Floats) -> tuple[Floats, Ints]:
    """Return the distinct locations, and each row's place among them."""
    distinct, back = np.unique(points @ [1, 1j], return_inverse=True)
    return np.column_stack([distinct.real, distinct.imag]), back


class Gp(AreaTerm):
    """An effect for each distinct location, with a correlation that falls with distance."""

    def __init__(
        self, prefix: str, equations: tuple[int, ...], call: Special, context: TermContext
    ) -> None:
        self._coordinates = _Coordinates(call, context)
        self.name, self.equations = f"{prefix}gp({', '.join(self._coordinates.labels)})", equations
        self.columns, self.points = self._coordinates.columns, self._coordinates.distinct
        kind = call.options.get("kind", "exponential")
        require_choice(f"{self.name}: kind", kind, CORRELATIONS, FormulaError)
        if not 3 <= len(self.points) <= limits.GP_LOCATIONS:
            raise DataError(
                f"{self.name} takes 3 to {limits.GP_LOCATIONS:,} distinct locations, not "
                f"{len(self.points):,}. Use areas' centres, surface() or car()."
            )
        distances = cdist(self.points, self.points)
        typical = float(np.median(distances[distances > 0]) / 3)
        reach = Hyper(f"{self.name}.range", Prior.log_normal(typical, 0.75), start=typical)
        sd, self.places = Hyper.sd(self.name), [f"({x:.10g}, {y:.10g})" for x, y in self.points]
        coords: dict[str, Sequence[object]] = {f"{self.name}.location": self.places}
        self.blocks = [Block(self.name, self.name, coords, Process(sd, reach, kind, distances))]
        self.members = list(self.blocks)

    def codes(self, frame: pd.DataFrame) -> Ints:
        codes = pd.Index(self.points @ [1, 1j]).get_indexer(self._coordinates(frame) @ [1, 1j])
        problem = f"{self.name} has a location that the model has not seen"
        reject(frame, codes < 0, problem, "Use one from the data; surface() predicts anywhere.")
        return codes


class Surface(Term):
    """A thin-plate spline of two coordinates: two trends, and a penalised rest."""

    def __init__(
        self, prefix: str, equations: tuple[int, ...], call: Special, context: TermContext
    ) -> None:
        self._coordinates = _Coordinates(call, context)
        self.axes = self._coordinates.labels
        self.columns = self._coordinates.columns
        self.points = self._coordinates.distinct
        self.name, self.equations = f"{prefix}surface({', '.join(self.axes)})", equations
        count = call.options.get("knots", _SURFACE_KNOTS)
        if not isinstance(count, int) or not 4 <= count <= limits.SURFACE_KNOTS:
            raise FormulaError(
                f"{self.name}: `knots` must be a count from 4 to {limits.SURFACE_KNOTS}."
            )
        if len(self.points) < 4 or np.linalg.matrix_rank(self.points - self.points.mean(0)) < 2:
            raise DataError(f"{self.name} needs four or more locations that are not in a line.")
        self._origin = self.points.mean(axis=0)
        self._unit = float(np.sqrt(self.points.var(axis=0).sum()))
        key = f"{self.name}.knots"
        self._knots = context.choices.decide(key, lambda: _spread_out(self.points, count))
        self._transform = context.choices.decide(f"{self.name}.basis", self._split)
        self._trends = [Coefficient(f"{self.name}[{axis}].trend", self.name) for axis in self.axes]
        width = self._transform.shape[1] - 2
        prior = Normal.alike(Hyper.sd(self.name), 1, width)
        coords: dict[str, Sequence[object]] = {f"{self.name}.direction": range(width)}
        self._block = Block(f"{self.name}.coef", self.name, coords, prior)
        self.members = [*self._trends, self._block]

    def _raw(self, points: Floats) -> Floats:
        squares = cdist(points, self._knots, "sqeuclidean") / self._unit**2
        plane = (points - self._origin) / self._unit
        return np.column_stack([np.ones(len(points)), plane, xlogy(squares, squares)])

    def _split(self) -> Floats:
        """Whiten the bending energy, take the plane out, and scale to a mean square of 1."""
        at_knots = self._raw(self._knots)
        raw = self._raw(self.points[:: -(-len(self.points) // 20_000)])
        allowed = linalg.null_space(at_knots[:, :3].T)
        energies, axes = np.linalg.eigh(allowed.T @ at_knots[:, 3:] @ allowed)
        bent = allowed @ axes / np.sqrt(np.maximum(energies, 1e-12 * energies.max()))
        penalised = np.vstack([-np.linalg.lstsq(raw[:, :3], raw[:, 3:] @ bent)[0], bent])
        trends = np.eye(raw.shape[1])[:, 1:3] / raw[:, 1:3].std(axis=0)
        return np.hstack([trends, penalised / np.sqrt(((raw @ penalised) ** 2).sum(axis=1).mean())])

    def basis(self, points: Floats) -> Floats:
        return self._raw(points) @ self._transform

    @property
    def places_in_point(self) -> Ints:
        return np.append([trend.index for trend in self._trends], self._block.indices)[None]

    def pieces(self, frame: pd.DataFrame, equation: int) -> list[Piece]:
        points = self._coordinates(frame)
        outside = (points < self.points.min(axis=0)) | (points > self.points.max(axis=0))
        if (beyond := outside.any(axis=1)).any():
            problem = f"{self.name} is extended beyond the data's locations"
            warn(f"{problem} in {rows_of(frame, beyond)}.", ExtrapolationWarning)
        distinct, back = _distinct_rows(points)
        return [Piece(self.basis(distinct)[back], self.places_in_point)]

    def effects(self) -> dict[str, Effect]:
        return {self.name: Effect(self.places_in_point, self.basis, "location")}


def _spread_out(points: Floats, count: int) -> Floats:
    """Choose points one by one, each as far as possible from those before."""
    chosen = [int(cdist(points, points.mean(axis=0)[None]).argmin())]
    nearest = cdist(points, points[chosen])[:, 0]
    while len(chosen) < min(count, len(points)):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, cdist(points, points[chosen[-1:]])[:, 0])
    return points[chosen]


SPATIAL: dict[str, Any] = {"car": Car, "gp": Gp, "surface": Surface}
