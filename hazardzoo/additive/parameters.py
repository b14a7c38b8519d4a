"""The parameters of an additive predictor, and their places in one vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from hazardzoo.additive.blocks.base import BlockPrior, Hyper
from hazardzoo.additive.blocks.fields import Field
from hazardzoo.arrays import Floats, Ints
from hazardzoo.errors import FormulaError
from hazardzoo.priors import Prior, numeric
from hazardzoo.priors.symbolic import Scaled, register_given
from hazardzoo.priors.table import PriorTable, variable_name

# The default prior sd of an effect on the log scale, for a typical change in its covariate.
EFFECT_SD = 2.5


@dataclass(eq=False)
class Coefficient:
    """An unpenalised coefficient, with a prior of its own.

    Attributes
    ----------
    unit
        The size of a coefficient that moves the predictor by about 1.
    optional
        The user did not ask for it by name, so it goes if other terms already cover it.
    """

    name: str
    term: str
    unit: float = 1.0
    centre: float = 0.0
    optional: bool = True
    index: int = -1

    @property
    def default(self) -> Prior:
        return Prior.normal(self.centre, EFFECT_SD * self.unit)


@dataclass(eq=False)
class Block:
    """Penalised coefficients with a joint prior.

    Attributes
    ----------
    coords
        The labels of each dimension.
    grouped
        The rows are levels of a factor, so the information among them is sparse.
    shared
        Where two blocks' priors share hyperparameters, those that this one brings.
    """

    name: str
    term: str
    coords: dict[str, Sequence[object]]
    prior: BlockPrior
    grouped: bool = False
    shared: list[Hyper] | None = None
    first: int = -1
    first_hyper: int = -1

    @property
    def hypers(self) -> list[Hyper]:
        return self.prior.hypers if self.shared is None else self.shared

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))

    @property
    def indices(self) -> Ints:
        """The coefficients' places, as rows by columns."""
        places = np.arange(self.span.start, self.span.stop).reshape(self.shape)
        return places.reshape(len(places), -1) if self.grouped else np.atleast_2d(places)

    @property
    def expansion(self) -> sparse.csr_array:
        """Turns the block's part of the state into its coefficients."""
        if isinstance(self.prior, Field):
            return self.prior.expansion
        return sparse.eye_array(math.prod(self.shape), format="csr")


class Parameters:
    """Places every parameter in a *point*: smooths, coefficients, groups, hyperparameters.

    The smooths and coefficients are the *dense* part. Grouped blocks follow, smallest first,
    which keeps a factorisation from the last to the first sparse.
    """

    def __init__(self, members: Sequence[Coefficient | Block | Hyper]) -> None:
        self.members = list(members)
        self.coefficients = [m for m in members if isinstance(m, Coefficient)]
        self.blocks = [m for m in members if isinstance(m, Block)]
        self.likelihood_hypers = [m for m in members if isinstance(m, Hyper)]
        self.hypers = [h for m in members if not isinstance(m, Coefficient) for h in m.hypers]
        seen: set[str] = set()
        for name in (p.name for ps in (self.coefficients, self.blocks, self.hypers) for p in ps):
            if name in seen:
                raise FormulaError(f"The formula has {name!r} twice. Remove one.")
            seen.add(name)
        self.size = 0
        self._place([block for block in self.blocks if not block.grouped])
        for coefficient in self.coefficients:
            coefficient.index, self.size = self.size, self.size + 1
        self.n_dense = self.size
        self._place(sorted((b for b in self.blocks if b.grouped), key=lambda b: b.shape[0]))
        for block in self.blocks:
            block.first_hyper = self.size
        for index, hyper in enumerate(self.hypers):
            hyper.index = index

    def _place(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            block.first, self.size = self.size, self.size + math.prod(block.shape)

    @cached_property
    def places(self) -> dict[str, Ints]:
        """Each parameter's and each block's places in the point, in its own shape."""
        places = {c.name: np.array(c.index) for c in self.coefficients}
        places |= {h.name: np.array(self.size + h.index) for h in self.hypers}
        return places | {b.name: b.indices.reshape(b.shape) for b in self.blocks}

    def rescale(self, unit: float) -> None:
        """Stretch the terms' default priors, which suit a predictor whose unit is 1."""
        for coefficient in self.coefficients:
            coefficient.unit *= unit
        for sd in (h for block in self.blocks for h in block.hypers if h.name.endswith(".sd")):
            sd.default, sd.start = numeric.rescaled(sd.default, unit), sd.start * unit

    def start(self) -> Floats:
        """Return a point at which the model is the crude rate."""
        values = np.append(np.zeros(self.size), [hyper.start for hyper in self.hypers])
        for coefficient in self.coefficients:
            values[coefficient.index] = coefficient.centre
        return values


def define_point(parameters: Parameters, priors: PriorTable, information: Floats) -> TensorVariable:
    """Add every parameter to the current PyMC model, and return them as one vector.

    `information` is roughly what the data know of each coefficient.
    """
    model, parts, hyper = pm.modelcontext(None), {}, dict[Hyper, TensorVariable]()
    for member in parameters.members:
        if isinstance(member, Coefficient):
            transform = None if member.unit == 1 else Scaled(lambda *_, unit=member.unit: unit)
            free = member.name in priors
            value = priors[member.name].register(transform)[None] if free else pt.zeros(1)
            parts[member.index] = value
            continue
        for h in member.hypers:
            hyper[h] = priors[h.name].register() if h.name in priors else pt.as_tensor(np.nan)
        if isinstance(member, Block):
            coords = {variable_name(dim): labels for dim, labels in member.coords.items()}
            model.add_coords({dim: coords[dim] for dim in coords if dim not in model.coords})
            known, name = information[member.span].reshape(member.shape), variable_name(member.name)
            if member.name in priors.given_blocks:
                parts[member.first] = register_given(name, list(coords)).ravel()
            else:
                parts[member.first] = member.prior.variable(
                    name, list(coords), hyper, known
                ).ravel()
    coefficients = [parts[first] for first in sorted(parts)]
    return pt.concatenate([*coefficients, *(hyper[h][None] for h in parameters.hypers)])
