"""Factorising a precision matrix that is dense in a few coefficients and sparse in the groups."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from hazardzoo.additive.information import BorderedMatrix
from hazardzoo.arrays import Floats


def _reversed(matrix: sparse.csc_array) -> sparse.csc_array:
    """Return ``matrix[::-1, ::-1]``, at a fraction of the cost of indexing."""
    rows, ends = matrix.shape[0] - 1 - matrix.indices[::-1], matrix.nnz - matrix.indptr[::-1]
    return sparse.csc_array((matrix.data[::-1].copy(), rows, ends), matrix.shape)


class SparseFactor:
    """``S = U' D^-1 U`` with U lower triangular, found by eliminating from the last row up."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.pivots = matrix.diagonal()
        self._lu = None
        if matrix.nnz > len(self.pivots):
            symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            self._lu = splu(_reversed(matrix.tocsc()), permc_spec="NATURAL", **symmetric)
            self.pivots = self._lu.U.diagonal()[::-1]
        if not (self.pivots > 0).all():
            raise np.linalg.LinAlgError("The precision matrix is not positive definite.")

    @cached_property
    def lower(self) -> sparse.csr_array:
        """U: row i is the precision of coefficient i given the earlier ones."""
        if self._lu is None:
            return sparse.diags_array(self.pivots, format="csr")
        return _reversed(self._lu.U).tocsr()

    def solve(self, right: Floats) -> Floats:
        if self._lu is None:
            return (right.T / self.pivots).T
        return self._lu.solve(right[::-1])[::-1]

    def correlate(self, noise: Floats) -> Floats:
        """Turn columns of standard normals into draws with this precision."""
        scaled = noise / np.sqrt(self.pivots)[:, None]
        return scaled if self._lu is None else self.solve(self.lower.T @ scaled)


class BorderedFactor:
    """Eliminates the groups, and then factorises the small dense matrix that is left.

    Attributes
    ----------
    regression
        How far the groups' conditional means fall for a unit rise in each dense coefficient.
    marginal
        The precision of the dense coefficients, with the groups integrated out.
    ridge
        The share of its own size that is first added to the diagonal.
    """

    def __init__(self, matrix: BorderedMatrix, ridge: float = 0.0) -> None:
        self.ridge = ridge
        if ridge:
            dense, grouped = np.split(ridge * np.abs(matrix.diagonal()), [len(matrix.dense)])
            matrix = matrix.plus(np.diag(dense), sparse.diags_array(grouped, format="csr"))
        self.groups = SparseFactor(matrix.grouped)
        self.regression = self.groups.solve(matrix.border)
        self.marginal = matrix.dense - matrix.border.T @ self.regression
        self._cholesky = np.linalg.cholesky(self.marginal)
        self.n_dense = len(self.marginal)
        of_dense = 2 * np.log(self._cholesky.diagonal()).sum()
        self.log_determinant = float(of_dense + np.log(self.groups.pivots).sum())
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("The precision matrix is not finite.")

    def solve(self, right: Floats) -> Floats:
        top, bottom = right[: self.n_dense], right[self.n_dense :]
        reduced = top - self.regression.T @ bottom
        dense = linalg.cho_solve((self._cholesky, True), reduced, check_finite=False)
        return np.concatenate([dense, self.groups.solve(bottom) - self.regression @ dense])

    def correlate(self, noise: Floats) -> Floats:
        """Turn rows of standard normals into draws with this precision."""
        top, bottom = noise.T[: self.n_dense], noise.T[self.n_dense :]
        dense = linalg.solve_triangular(self._cholesky.T, top, check_finite=False)
        return np.vstack([dense, self.groups.correlate(bottom) - self.regression @ dense]).T

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the dense coefficients."""
        return linalg.cho_solve((self._cholesky, True), np.eye(self.n_dense))


def damped_factor(matrix: BorderedMatrix) -> BorderedFactor:
    """Factorise with the least ridge that will do: far from its mode, a density may be convex."""
    for ridge in (0.0, *np.geomspace(1e-3, 1e6, 15)):
        with suppress(np.linalg.LinAlgError, RuntimeError):
            return BorderedFactor(matrix, ridge)
    raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
