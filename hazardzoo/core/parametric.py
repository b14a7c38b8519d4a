"""Models with a few named scalar parameters and a compiled likelihood."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import optimize

from hazardzoo import limits
from hazardzoo.adapters.kernels import Kernel
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.fit import Fit
from hazardzoo.core.model import Model
from hazardzoo.core.specification import Structure
from hazardzoo.draws import SAMPLE, balanced_normals
from hazardzoo.engines.target import PartTarget, Target, compiled_once
from hazardzoo.errors import HazardzooError
from hazardzoo.ops.kernel import Packed
from hazardzoo.ops.whitening import Unwhiten, pull_unwhiten, unwhiten
from hazardzoo.priors import PriorTable
from hazardzoo.priors.symbolic import distribution
from hazardzoo.priors.unconstrained import ScalarPriors
from hazardzoo.progress import progress

# An unconstrained direction that the data leave flatter than this is given this sd.
_WIDEST = 10.0


class ParametricStructure(Structure, Protocol):
    """A likelihood of *values*: the parameters in the prior table's order, fixed ones included."""

    @property
    def data(self) -> Sequence[Floats | Ints]:
        """The vectors that `graph` takes."""

    @property
    def graph(self) -> Callable[..., TensorVariable]:
        """Builds the log likelihood from ``(values, *data)``. Each is compiled once."""

    def starts(self) -> Sequence[Floats]:
        """Return one or more vectors of values from which to look for the mode."""


@dataclass(frozen=True)
class Mode:
    """A maximum on the unconstrained scale; ``root @ root.T`` is the covariance there."""

    free: Floats
    root: Floats
    log_density: float
    converged: bool


class ParametricModel[F: Fit](Model[F]):
    """A model whose parameters are the entries of its prior table.

    A family adds the observed variable and any derived quantities. NUTS and ADVI work in
    coordinates whitened at the mode.
    """

    structure: ParametricStructure
    laplace_options = ("draws", "use_priors")

    def __init__(
        self, structure: ParametricStructure, priors: PriorTable, *, with_variables: bool = True
    ) -> None:
        self._entries = list(priors.values())
        varying = [*priors.given, *priors.free]
        self._free = np.array([list(priors).index(name) for name in varying], dtype=int)
        self._powers = np.array([self._entries[i].power for i in self._free])
        self._fixed = np.array([e.fixed_value if e.prior.is_fixed else 0.0 for e in self._entries])
        self._scalar_priors = ScalarPriors([self._entries[i].prior for i in self._free])
        super().__init__(structure, priors, with_variables=with_variables)

    def _define_point(self) -> TensorVariable:
        return pt.stack([entry.register() for entry in self._entries])

    def places(self) -> dict[str, Ints]:
        return {name: np.array(i) for i, name in enumerate(self.prior_table)}

    def derived(self, values: Floats) -> dict[str, Floats]:
        """Return further scalars for the summary, from values as chains by draws by parameters."""
        return {}

    def derived_names(self) -> list[str]:
        return list(self.derived(self.structure.starts()[0][None, None]))

    def values(self, free: Floats) -> Floats:
        """Map unconstrained parameters, with any leading dimensions, to values."""
        flat = self._scalar_priors.constrain(free.reshape(-1, free.shape[-1])) ** self._powers
        values = np.tile(self._fixed, (len(flat), 1))
        values[:, self._free] = flat
        return values.reshape(*free.shape[:-1], -1)

    def to_dataset(self, values: Floats) -> xr.Dataset:
        named = self.derived(values)
        for i in self._free:
            named = named | self._entries[i].draws(values[..., i])
        return self._dataset({name: (SAMPLE, draws) for name, draws in named.items()}, values)

    def to_points(self, draws: xr.Dataset) -> Floats:
        return np.stack([entry.read(draws) for entry in self._entries], axis=-1)

    def prior_points(self, count: int, rng: np.random.Generator) -> Floats:
        return np.column_stack(list(self._scalar_prior_draws(count, rng).values()))

    def as_fit(self, idata: xr.DataTree) -> F:
        fit = super().as_fit(idata)
        draws = fit.posterior
        derived = self.derived(self.to_points(draws))
        fit.idata["posterior"] = draws.assign({name: (SAMPLE, v) for name, v in derived.items()})
        return fit

    def whitened(
        self, centre: Floats, root: Floats, prior_weight: float, progressbar: bool
    ) -> PartTarget:
        """Return the density of z, for unconstrained parameters ``centre + root @ z``."""
        priors, graph = self._scalar_priors, self.structure.graph
        fields = centre, root, priors.table, [prior_weight], self._powers.astype(float)
        packed = Packed.of(*fields, self._free, self._fixed)
        vectors = *packed, np.array([prior_weight]), *self.structure.data
        data = [np.ascontiguousarray(vector) for vector in vectors]
        by_pymc = [(int(self._free[i]), self._powers[i], p) for i, p in priors.by_pymc.items()]

        def build(
            z: TensorVariable, *inputs: TensorVariable
        ) -> tuple[TensorVariable, TensorVariable]:
            values, log_prior, _ = Unwhiten()(z, *inputs[:2])
            terms = [log_prior[0], graph(values, *inputs[3:])]
            for at, power, prior in by_pymc:
                terms.append(inputs[2][0] * pm.logp(distribution(prior), values[at] ** (1 / power)))
            return pt.add(*terms), values

        def to_points(z: Floats) -> Floats:
            return self.values(centre + z @ root.T)

        variant = json.dumps([(at, float(power), prior.stored()) for at, power, prior in by_pymc])
        n_given = len(self.prior_table.given)
        return PartTarget(
            compiled_once(graph, variant, lambda *inputs: build(*inputs)[0], data, progressbar),
            data,
            np.zeros(len(centre)),
            lambda z: self.to_dataset(to_points(z)),
            graph=build,
            to_points=to_points,
            origin=np.zeros(n_given),
            unit=np.ones(n_given),
        )

    def mode(self, *, use_priors: bool = True, progressbar: bool = False) -> Mode:
        """Find the posterior mode on the unconstrained scale, or the maximum likelihood."""
        return self.best_mode(self.structure.starts(), use_priors, progressbar)

    def best_mode(self, starts: Sequence[Floats], use_priors: bool, progressbar: bool) -> Mode:
        """Climb from each of several vectors of values, and keep the highest mode."""
        if not len(self._free):
            raise HazardzooError("Every parameter is fixed, so there is nothing to fit.")
        # An unbounded parameter has no natural unit, except the width of its prior.
        priors = self._scalar_priors
        units = [1.0 if p.is_bounded else p.parameters.get("sigma", 1.0) for p in priors.priors]
        found = []
        with progress("Finding the mode", len(starts), show=progressbar) as bar:
            for start in starts:
                free = priors.unconstrain(start[self._free] ** (1 / self._powers))
                first = Mode(free, 0.1 * np.diag(units), -np.inf, False)
                found.append(self._climb(first, float(use_priors), progressbar))
                bar.update()
        best = max(found, key=lambda mode: mode.log_density)
        if not np.isfinite(best.log_density):
            raise HazardzooError(
                "The likelihood is not finite at the starting values. Check the data and priors."
            )
        return best

    def _climb(self, mode: Mode, prior_weight: float, progressbar: bool) -> Mode:
        """Alternate quasi-Newton searches with whitening by a differenced Hessian."""
        size, limit = len(mode.free), np.linalg.inv(mode.root) * 0.1 / _WIDEST
        for _ in range(12):
            target = self.whitened(mode.free, mode.root, prior_weight, progressbar)
            steps = 1e-3 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
            values, gradients = target.evaluate(steps)
            if not np.isfinite(values[0]):
                return mode
            curvature = (gradients[size + 1 :] - gradients[1 : size + 1]) / 2e-3
            floor = limit @ mode.root
            try:
                strengths, axes = np.linalg.eigh((curvature + curvature.T) / 2)
                factor = np.linalg.cholesky((axes * np.abs(strengths)) @ axes.T + floor.T @ floor)
            except np.linalg.LinAlgError:
                # Rounding has swamped the curvature, as when an sd runs to 0 or a prior is far out.
                return replace(mode, log_density=values[0])
            whitening = np.linalg.inv(factor).T
            converged = bool(np.abs(gradients[0] @ whitening).max() < 1e-3)
            mode = Mode(mode.free, mode.root @ whitening, values[0], converged)
            if converged:
                break
            target = self.whitened(mode.free, mode.root, prior_weight, progressbar)
            found = _quasi_newton(target, mode.log_density)
            higher = mode.free + mode.root @ found.x
            mode = replace(mode, free=higher, log_density=mode.log_density - found.fun)
        return mode

    def kernels(self, method: str) -> list[Kernel]:
        return [*super().kernels(method), unwhiten, pull_unwhiten]

    def target(self, progressbar: bool) -> PartTarget:
        if not (given := self.prior_table.given) and self.prior_table.free:
            mode = self.mode(progressbar=progressbar)
            return self.whitened(mode.free, mode.root, 1.0, progressbar)
        if not len(self._free):
            return self.whitened(np.zeros(0), np.zeros((0, 0)), 1.0, progressbar)
        # The part's own parameters are whitened given the others, at its mode when alone.
        alone, n = self.standing_alone(), len(given)
        mode, order = alone.mode(progressbar=progressbar), np.argsort(np.argsort(self._free))
        root = np.linalg.qr(mode.root[order].T, mode="r").T
        root[:, :n] = np.eye(len(root), n)
        target = self.whitened(np.append(np.zeros(n), mode.free[order][n:]), root, 1.0, progressbar)
        target.centre[:n] = alone.values(mode.free)[self._free[:n]]
        return target

    def own_estimates(self, point: Floats) -> dict[str, tuple[float, float]]:
        alone = self.standing_alone()
        mode, free = alone.mode(), np.sort(self._free)
        at_point = alone._scalar_priors.unconstrain(point[free] ** (1 / alone._powers))
        scores = (at_point - mode.free) / np.linalg.norm(mode.root, axis=1)
        found = zip(free, alone.values(mode.free)[free], scores, strict=True)
        given = self.prior_table.given
        return {name: (v, z) for i, v, z in found if (name := self._entries[i].name) in given}

    def laplace(
        self, rng: np.random.Generator, progressbar: bool, **options: Any
    ) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        draws, use_priors = options.get("draws", 2000), bool(options.get("use_priors", True))
        limits.require_room_for_draws(draws, len(self._entries))
        mode = self.mode(use_priors=use_priors, progressbar=progressbar)
        size, target = len(mode.free), self.whitened(mode.free, mode.root, 0.0, progressbar)
        log_likelihood = float(target.evaluate(np.zeros((1, size)))[0][0])
        scores = {"posterior": balanced_normals(draws, size, rng), "mode": np.zeros((1, size))}
        groups = {group: target.to_dataset(z[None]) for group, z in scores.items()}
        info: dict[str, Any] = {"use_priors": use_priors, "converged": mode.converged}
        info |= {"log_likelihood": log_likelihood, "edf": {"parameters": size}}
        if use_priors:
            info["skew"] = self._skew(mode)
        return groups, info | {"aic": 2 * (size - log_likelihood)}

    def _skew(self, mode: Mode) -> float:
        """Return the most sds by which the third derivatives would move a mean from the mode.

        On a bent ridge that gives only the order of the error, and not whose it is.
        """
        size, step = len(mode.free), 0.3
        steps = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        gradients = self.whitened(mode.free, mode.root, 1.0, False).evaluate(steps)[1]
        moved = mode.root @ (gradients[1:] - gradients[0]).sum(axis=0) / (2 * step**2)
        return float(np.abs(moved / np.linalg.norm(mode.root, axis=1)).max())


def _quasi_newton(target: Target, level: float) -> optimize.OptimizeResult:
    """Minimise how far a log density lies below `level`."""

    def loss(z: Floats) -> tuple[float, Floats]:
        value, gradient = target.evaluate(z[None])
        return min(level - value[0], 1e10), -gradient[0]

    options = {"gtol": 1e-4, "ftol": 0, "maxiter": 60, "maxcor": 30}
    return optimize.minimize(loss, target.centre, jac=True, method="L-BFGS-B", options=options)
