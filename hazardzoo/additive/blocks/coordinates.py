"""The coordinates in which PyMC's own samplers move fields and frailties."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import linalg, sparse

from hazardzoo.additive.blocks.base import Hyper, partly_centred
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import PythonOp
from hazardzoo.priors.table import variable_name

# A larger field's modes would cost more at each gradient than they save in steps.
_MOST_FOR_MODES = 1_000


class FieldScores(Transform):
    """Standardises a field along fixed directions, given its hyperparameters and the data.

    That is non-centred in the directions where the data are weak, and centred where they are
    strong. Here the directions are the coefficients, less one for each set that sums to zero.
    """

    name = "scores"

    def __init__(
        self, matrices: Sequence[sparse.csr_array], sets: Ints | None, information: Floats
    ) -> None:
        self._matrices, self._information = matrices, np.maximum(information.ravel(), 0)
        self._shape, self.ndim_supp = information.shape, information.ndim
        self._sets = np.full(information.size, -1) if sets is None else sets
        found, first, sizes = np.unique(self._sets, return_index=True, return_counts=True)
        self._dropped = first[found >= 0]
        # Coefficients in no set form a last one of infinite size, which nothing changes.
        self._root = np.append(np.sqrt(sizes[found >= 0]), np.inf)
        self._kept = np.setdiff1d(np.arange(information.size), self._dropped)
        self._set = self._sets[self._kept] % len(self._root)

    def _curvatures(self) -> TensorVariable:
        """Return directions by sources: each of the prior's matrices, and last the data."""
        diagonals = [*(matrix.diagonal() for matrix in self._matrices), self._information]
        return pt.as_tensor(np.column_stack(diagonals)[self._kept])

    def _along(self, values: TensorVariable) -> TensorVariable:
        if not len(self._dropped):
            return values
        dropped = pt.concatenate([values[self._dropped], [0.0]])
        return values[self._kept] - (dropped / (self._root + 1))[self._set]

    def _combined(self, amounts: TensorVariable) -> TensorVariable:
        """Undo `_along`. Both keep lengths."""
        if not len(self._dropped):
            return amounts
        dropped = -pt.zeros(len(self._root))[self._set].inc(amounts) / self._root
        joined = pt.concatenate([amounts + (dropped / (self._root + 1))[self._set], dropped[:-1]])
        return joined[np.argsort(np.append(self._kept, self._dropped))]

    def _precisions(self, _size: object, multipliers: TensorVariable, *_: object) -> TensorVariable:
        curvatures = self._curvatures()
        by_prior = (curvatures[:, k] * multipliers[k] for k in range(len(self._matrices)))
        return sum(by_prior, curvatures[:, -1])

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._along(value.ravel()) * pt.sqrt(self._precisions(*inputs))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._combined(value / pt.sqrt(self._precisions(*inputs))).reshape(self._shape)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return -0.5 * pt.log(self._precisions(*inputs)).sum()


class ModeScores(FieldScores):
    """The directions are the field's modes, which are nearly independent at any hyperparameters."""

    @cached_property
    def _modes(self) -> list[Floats]:
        """Return the modes, their left inverse and their curvatures."""
        allowed = linalg.null_space(1.0 * (self._sets == np.arange(len(self._dropped))[:, None]))
        sources = [*self._matrices, sparse.diags_array(self._information)]
        first, second = (allowed.T @ (matrix @ allowed) for matrix in sources[:2])
        weights = linalg.eigh(first, first + second)[1]
        # With a determinant of 1, the modes add nothing to the Jacobian.
        weights /= np.exp(np.linalg.slogdet(weights)[1] / len(weights))
        modes = allowed @ weights
        curvatures = np.column_stack([(modes * (matrix @ modes)).sum(axis=0) for matrix in sources])
        return [modes, np.linalg.solve(weights, allowed.T), np.maximum(curvatures, 0)]

    def _deferred(self, which: int, *shape: int) -> TensorVariable:
        """PyTensor runs this when it first compiles a density, so building a model does not."""
        return PythonOp(lambda: [self._modes[which].ravel()], ["float64"])().reshape(shape)

    def _curvatures(self) -> TensorVariable:
        return self._deferred(2, len(self._kept), len(self._matrices) + 1)

    def _along(self, values: TensorVariable) -> TensorVariable:
        return self._deferred(1, len(self._kept), len(self._sets)) @ values

    def _combined(self, amounts: TensorVariable) -> TensorVariable:
        return self._deferred(0, len(self._sets), len(self._kept)) @ amounts


def field_scores(
    matrices: Sequence[sparse.csr_array], sets: Ints | None, information: Floats
) -> FieldScores:
    has_modes = sparse.triu(matrices[0], 1).nnz and information.size <= _MOST_FOR_MODES
    return (ModeScores if has_modes else FieldScores)(matrices, sets, information)


class LogGammaScores(Transform):
    """Makes a log-gamma effect nearly normal at any sd, by a Yeo-Johnson transform.

    Its log density falls linearly to the left and exponentially to the right, so the effect is
    quadratic in a negative score and logarithmic in a positive one.
    """

    name, ndim_supp = "scores", 0

    def __init__(self, information: Floats) -> None:
        # A group that expects few events often has none, and that only shifts its prior.
        self._information = information**2 / (1 + information)

    def _scale(self, _size: object, sd: TensorVariable, *_: object) -> TensorVariable:
        return partly_centred(sd, self._information) / np.sqrt(1 + self._information)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        below, above = _sides(value)
        return 2 * (pt.exp(above / 2) - pt.sqrt(1 - below)) / self._scale(*inputs)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        below, above = _sides(value * self._scale(*inputs))
        return below - below**2 / 4 + 2 * pt.log1p(above / 2)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        scale = self._scale(*inputs)
        below, above = _sides(value * scale)
        return pt.log(scale) + pt.log1p(-below / 2) - pt.log1p(above / 2)


def _sides(value: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Split into negative and positive parts, whose slopes add to 1 at zero too."""
    below = pt.switch(value < 0, value, 0.0)
    return below, value - below


class Softplus(Transform):
    """Is logarithmic below `unit`, and linear above it."""

    name, ndim_supp = "softplus", 0

    def __init__(self, unit: float) -> None:
        self._unit = unit

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value / self._unit + pt.log1mexp(-value / self._unit)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._unit * pt.softplus(value)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return np.log(self._unit) - pt.softplus(-value)


def sample_on_softplus(sd: Hyper, variable: TensorVariable) -> None:
    """Replace the log transform of many groups' sd, unless that is some other variable.

    Given the groups, its log is loose when it is small and tight when it is large, so no one step
    size suits both.
    """
    model = pm.modelcontext(None)
    is_own = str(variable.name).endswith(variable_name(sd.name))
    if is_own and model.rvs_to_transforms.get(variable) is pm.distributions.transforms.log:
        model.rvs_to_transforms[variable] = Softplus(sd.start / 2)
        model.rvs_to_values[variable].name = f"{variable.name}_{Softplus.name}__"
