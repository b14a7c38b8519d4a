"""Gaussian Markov random fields: the priors of CAR effects and autoregressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hazardzoo.adapters.nutpie_dimensions import allow_commas
from hazardzoo.additive.blocks.base import BlockPrior, Hyper, HyperTensors
from hazardzoo.additive.blocks.coordinates import field_scores
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import PythonOp


@dataclass(frozen=True)
class Multiplier:
    """``sd**a * r**b * (1 - r)**c * (1 + r)**d``, for `powers` (a, b, c, d)."""

    sd: Hyper
    r: Hyper | None = None
    powers: tuple[float, float, float, float] = (-2, 0, 0, 0)

    def of(self, sd: Any, r: Any) -> Any:
        """Evaluate on numbers or tensors."""
        result = sd ** float(self.powers[0])
        for base, power in zip((r, 1 - r, 1 + r), self.powers[1:], strict=True):
            result = result * base ** float(power) if power else result
        return result

    def __call__(self, hyper: Floats) -> float:
        return float(self.of(hyper[self.sd.index], hyper[(self.r or self.sd).index]))


@dataclass
class Field(BlockPrior):
    """A Gaussian prior whose precision is the sum of ``multiplier * root' root``.

    Attributes
    ----------
    roots
        One for each of the first multipliers. Only the first may link different coefficients.
    weights, spectrum, constant
        The log determinant is ``constant + weights @ log(spectrum @ multipliers)``.
    expansion
        A sparse basis of the values allowed, in the order in which to factorise them.
    zero_sum
        For each coefficient, the set that it sums to zero with, or -1; None if there are none.
    """

    multipliers: Sequence[Multiplier]
    roots: Sequence[sparse.csr_array]
    weights: Floats
    spectrum: Floats
    expansion: sparse.csr_array
    constant: float = 0.0
    zero_sum: Ints | None = None

    def __post_init__(self) -> None:
        self.sds = [self.multipliers[0].sd]

    @property
    def hypers(self) -> list[Hyper]:
        return list(dict.fromkeys(h for m in self.multipliers for h in (m.sd, m.r) if h))

    @classmethod
    def independent(cls, multiplier: Multiplier, size: int) -> Self:
        identity = sparse.eye_array(size, format="csr")
        return cls([multiplier], [identity], np.array([float(size)]), np.ones((1, 1)), identity)

    @classmethod
    def autoregression(
        cls, sd: Hyper, rho: Hyper, length: int, copies: int, stationary_sd: bool
    ) -> Self:
        """Stationary AR(1) series; `sd` is that of the series, or else of its innovations."""
        shift = -1.0 if stationary_sd else 0.0
        # Over the innovation variance: rho * steps + (1 - rho)**2 * all + rho * (1 - rho) * ends.
        powers = [(1, 0, 0), (0, 2, 0), (1, 1, 0), (0, 0, 0), (0, 1, 1)]
        found = [Multiplier(sd, rho, (-2, b, c + shift, d + shift)) for b, c, d in powers]
        identity = np.eye(length)
        of_one = (np.diff(identity, axis=0), identity, identity[[0, -1]])
        roots = [sparse.csr_array(sparse.kron(sparse.eye_array(copies), root)) for root in of_one]
        weights = copies * np.array([length - 1.0, 1.0])
        unconstrained = sparse.eye_array(copies * length, format="csr")
        return cls(found, roots, weights, np.eye(5)[3:], unconstrained)

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        return [sparse.csr_array(root.T @ root) for root in self.roots]

    @cached_property
    def reduced(self) -> list[sparse.csr_array]:
        """The matrices in the coordinates of `expansion`."""
        return [sparse.csr_array(self.expansion.T @ m @ self.expansion) for m in self.matrices]

    def log_density(self, state: Floats, hyper: Floats) -> tuple[float, Floats]:
        m = np.array([multiplier(hyper) for multiplier in self.multipliers])
        values = self.expansion @ state
        weighted = zip(m, self.matrices, strict=False)
        pulled = sum(weight * (matrix @ values) for weight, matrix in weighted)
        value = 0.5 * (self.weights @ np.log(self.spectrum @ m) - pulled @ values)
        return value, -(self._contraction @ pulled)

    @cached_property
    def _contraction(self) -> sparse.csr_array:
        return sparse.csr_array(self.expansion.T)

    @cached_property
    def stacked_roots(self) -> tuple[sparse.coo_array, Ints]:
        """The roots one above another, and the multiplier of each row."""
        owner = np.repeat(np.arange(len(self.roots)), [root.shape[0] for root in self.roots])
        return sparse.coo_array(sparse.vstack(self.roots)), owner

    def correlate(self, multipliers: Floats, noise: Floats) -> Floats:
        """Perturb each of the precision's terms, and solve: the result has that precision."""
        root, owner = self.stacked_roots
        weighted = sparse.diags_array(np.sqrt(multipliers[owner])) @ root @ self.expansion
        solved = spsolve(sparse.csc_array(weighted.T @ weighted), weighted.T @ noise)
        return self.expansion @ np.atleast_1d(solved)

    def draw(self, hyper: Floats, rng: np.random.Generator) -> Floats:
        noise = rng.standard_normal(len(self.stacked_roots[1]))
        return self.correlate(np.array([m(hyper) for m in self.multipliers]), noise)

    def curvature(self, state: Floats, hyper: Floats) -> sparse.csr_array:
        weighted = zip(self.multipliers, self.reduced, strict=False)
        return sum(m(hyper) * matrix for m, matrix in weighted)

    def variable(
        self, name: str, dims: list[str], hyper: HyperTensors, information: Floats
    ) -> TensorVariable:
        (root, owner), rank = self.stacked_roots, self.expansion.shape[1]
        shape = information.shape

        def draw(multipliers: Any, *_: Any) -> Any:
            correlate = PythonOp(lambda *inputs: [self.correlate(*inputs)], ["float64"])
            return correlate(multipliers, pm.Normal.dist(size=len(owner))).reshape(shape)

        def log_density(value: Any, multipliers: Any, rows: Any, columns: Any, entries: Any) -> Any:
            steps = pt.zeros(len(owner))[rows].inc(entries * value.ravel()[columns])
            eigenvalues = pt.as_tensor(self.spectrum) @ multipliers
            log_determinant = self.constant + self.weights @ pt.log(eigenvalues)
            penalty = (multipliers[owner] * steps**2).sum()
            return 0.5 * (log_determinant - rank * np.log(2 * np.pi) - penalty)

        return pm.CustomDist(
            name,
            pt.stack([m.of(hyper[m.sd], hyper[m.r or m.sd]) for m in self.multipliers]),
            *map(pytensor.shared, (root.row, root.col, root.data)),
            dist=draw,
            logp=log_density,
            support_point=lambda *_: pt.zeros(shape),
            signature=f"(k),(e),(e),(e)->({','.join('ab'[: len(shape)])})",
            dims=allow_commas(dims),
            default_transform=field_scores(self.matrices, self.zero_sum, information),
            class_name="MarkovField",
        )
