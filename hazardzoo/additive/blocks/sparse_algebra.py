"""Orderings, marginal variances and determinants of graph precisions, with no dense matrix."""

from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu
from scipy.special import expit

from hazardzoo.arrays import Floats, Ints

_MOST_FOR_EIGENVALUES = 1_000


def _factorise(matrix: Any) -> Any:
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **symmetric)


def _log_determinant(factor: Any) -> float:
    return float(np.log(factor.U.diagonal()).sum())


def elimination_order(matrix: Any) -> Ints:
    """Order a pattern so that eliminating from the last to the first fills it in little."""
    pattern = abs(matrix)
    factor = _factorise(pattern + sparse.diags_array(pattern.sum(axis=1) + 1))
    return np.argsort(factor.perm_c)[::-1]


def _inverse_diagonal(factor: Any) -> Floats:
    """Return the diagonal of a factorised matrix's inverse, by Takahashi's recurrences.

    Column j of the inverse is needed only on L's pattern, which lies within that of j's parent.
    """
    lower, pivots = sparse.csc_array(factor.L), factor.U.diagonal()
    lower.sort_indices()
    patterns, children = np.split(lower.indices, lower.indptr[1:-1]), np.zeros(len(pivots), int)
    for rows in patterns:
        if len(rows) > 1:
            # SciPy leaves out entries that have underflowed, so the parent may lack some.
            patterns[rows[1]] = np.union1d(patterns[rows[1]], rows[1:])
            children[rows[1]] += 1
    # The inverse on a column's pattern, kept until that column's last child is done.
    squares: dict[int, Floats] = {}
    diagonal = np.empty(len(pivots))
    for j in reversed(range(len(pivots))):
        rows, stored = patterns[j][1:], slice(lower.indptr[j] + 1, lower.indptr[j + 1])
        entries, square = np.zeros(len(rows)), np.empty((len(rows) + 1,) * 2)
        entries[np.searchsorted(rows, lower.indices[stored])] = lower.data[stored]
        if len(rows):
            places = np.searchsorted(patterns[rows[0]], rows)
            square[1:, 1:] = squares[rows[0]][places][:, places]
            children[rows[0]] -= 1
            if not children[rows[0]]:
                del squares[rows[0]]
        square[0, 1:] = square[1:, 0] = -(square[1:, 1:] @ entries)
        square[0, 0] = diagonal[j] = 1 / pivots[j] - entries @ square[0, 1:]
        if children[j]:
            squares[j] = square
    return diagonal[factor.perm_c]


def intrinsic_scales(laplacian: sparse.csr_array, component: Ints) -> tuple[Floats, float]:
    """Return each component's typical variance under its constraint, and the log determinant.

    The variance is the geometric mean over its regions, and 1 for an island. The determinant is
    the product of the non-zero eigenvalues.
    """
    sizes, pinned = np.bincount(component), np.unique(component, return_index=True)[1]
    free = np.setdiff1d(np.arange(len(component)), pinned)
    if not len(free):
        return np.ones(len(sizes)), 0.0
    # With one region of each component held at 0, the field is proper; centring it gives the rest.
    factor = _factorise(laplacian[free][:, free])
    variance, with_sum = np.zeros(len(component)), np.zeros(len(component))
    variance[free] = _inverse_diagonal(factor)
    with_sum[free] = factor.solve(np.ones(len(free)))
    of_mean = np.bincount(component, with_sum) / sizes**2
    variance += of_mean[component] - 2 * with_sum / sizes[component]
    variance[sizes[component] == 1] = 1
    typical = np.exp(np.bincount(component, np.log(variance)) / sizes)
    return typical, _log_determinant(factor) + np.log(sizes).sum()


def zero_sum_basis(adjacency: sparse.csr_array) -> sparse.csr_array:
    """Span the values that sum to zero in each component, by differences along a tree.

    It is the elimination tree, which links only regions that factorising would link anyway. An
    island is unconstrained.
    """
    degree = adjacency.sum(axis=1)
    # The ridge is small so that no entry of the factor underflows and leaves the pattern.
    factor = _factorise(sparse.diags_array(degree + 1e-6) - adjacency)
    region, lower = np.argsort(factor.perm_c), sparse.tril(factor.L, -1, format="csc")
    lower.sort_indices()
    children = np.flatnonzero(np.diff(lower.indptr))
    parents = lower.indices[lower.indptr[children]]
    identity = sparse.eye_array(len(degree), format="csc")
    differences = identity[:, region[children]] - identity[:, region[parents]]
    return sparse.csr_array(sparse.hstack([differences, identity[:, degree == 0]]))


def spectrum(matrix: sparse.csr_array, n_zero: int) -> Floats:
    """Return rows (w, e) such that ``log|a M + b I| = sum(w * log(a * e + b))``.

    For a large matrix they are a quadrature, fitted to exact sparse determinants.
    """
    size = matrix.shape[0]
    if size <= _MOST_FOR_EIGENVALUES:
        values = np.linalg.eigvalsh(matrix.toarray())
        return np.column_stack([np.ones(size), np.where(np.arange(size) < n_zero, 0, values)])
    largest = abs(matrix).sum(axis=1).max()
    ridges = largest * np.geomspace(1e-8, 30, 40)
    ridged = (_factorise(matrix + ridge * sparse.eye_array(size)) for ridge in ridges)
    exact = np.array([_log_determinant(factor) for factor in ridged])
    nodes = largest * expit(np.linspace(-18, 5, 300))
    table = np.vstack([np.log(nodes + ridges[:, None]), 1e3 * np.ones(len(nodes))])
    wanted = np.append(exact - n_zero * np.log(ridges), 1e3 * (size - n_zero))
    weights = optimize.nnls(table, wanted, maxiter=100_000)[0]
    weights *= (size - n_zero) / weights.sum()
    return np.vstack([[n_zero, 0], np.column_stack([weights, nodes])[weights > 0]])
