"""From a Laplace fit to the change of variables that NUTS and ADVI work in."""

import numpy as np
from scipy import linalg, sparse

from hazardzoo.arrays import Floats
from hazardzoo.inference.arrow import ArrowFactor
from hazardzoo.inference.latent import Latent, Mode
from hazardzoo.inference.marginal import Marginal
from hazardzoo.ops.transport import GAUSSIAN, LOG_GAMMA, SCALAR, TransportPlan
from hazardzoo.progress import progress
from hazardzoo.terms.information import Arrow

_WARP_SCORE = 1.5


def plan_transport(latent: Latent, progressbar: bool) -> TransportPlan:
    with progress("Finding the mode", show=progressbar) as bar:
        marginal = Marginal(latent, True, bar)
        every = np.arange(len(marginal.free))
        marginal.maximise(every, 0.1)
        warp = np.array(
            [_warp(marginal.free[j], *marginal.profile(j, _WARP_SCORE)) for j in every.tolist()]
        )
    mode, size = marginal.mode, latent.parameters.size

    kind, row = np.full(len(mode.state), SCALAR), np.zeros(len(mode.state), dtype=int)
    row[latent.scalar_span] = np.arange(len(latent.scalars))
    # Each coefficient's prior precision and mean, given those before it.
    precision, prior_mean = np.zeros(len(kind)), np.zeros(len(kind))
    factor_rows: list[list[int]] = []
    for block in latent.blocks:
        span, width = latent.span(block), block.sd_of.shape[1]
        kind[span] = LOG_GAMMA if block.log_gamma else GAUSSIAN
        row[span] = len(factor_rows) + block.sd_of.ravel()
        for k, sd in enumerate(block.sds):
            partials = block.partials[k % width] if block.partials else []
            factor_rows.append([size + hyper.index for hyper in (*partials, sd)])
        scales = block.scales(mode.hyper)
        if block.partials:
            factor = block.correlation_factor(mode.hyper)
            scores = np.linalg.solve(factor, (mode.state[span].reshape(scales.shape) / scales).T).T
            prior_mean[span] = (scales * (scores @ np.tril(factor, -1).T)).ravel()
            scales = scales * factor.diagonal()
        precision[span] = scales.ravel() ** -2

    lower, rotations = _autoregression(latent, mode, precision)
    centre = mode.state.copy()
    for first, rotation in rotations:
        centre[first : first + len(rotation)] = rotation.T @ centre[first : first + len(rotation)]
    pivots, links = lower.diagonal(), sparse.tril(lower, -1, format="coo")
    # Links too weak to matter, even all together, only cost time.
    strong = np.abs(links.data) > 0.05 * np.sqrt(pivots[links.row] * pivots[links.col] / len(kind))
    links = sparse.csr_array(
        (links.data[strong], (links.row[strong], links.col[strong])), links.shape
    )
    return TransportPlan(
        start=np.append(latent.fixed_coefficients, latent.fixed_hyper),
        hyper_place=size + latent.hyper_place,
        hyper_priors=latent.hyper_priors.table,
        hyper_power=latent.powers,
        hyper_warp=warp,
        factor_rows=factor_rows,
        place=latent.place,
        kind=kind,
        row=row,
        scalar_priors=latent.scalar_priors.table,
        information=np.maximum(pivots - precision, 0),
        pull=pivots * centre + links @ centre - precision * prior_mean,
        links=links,
        rotations=rotations,
    )


def _warp(peak: float, roots: Floats, values: Floats) -> tuple[float, float, float]:
    """Fit the skewed map that makes a hyperparameter's posterior nearly standard normal."""
    below, above = np.maximum(
        np.abs(np.interp([-_WARP_SCORE, _WARP_SCORE], roots, values) - peak), 1e-3
    )
    spread = (below + above) / (2 * _WARP_SCORE)
    skew = (below - above) / (2 * (np.hypot(1, _WARP_SCORE) - 1))
    return peak, spread, float(np.clip(skew, -0.75 * spread, 0.75 * spread))


def _autoregression(
    latent: Latent, mode: Mode, precision: Floats
) -> tuple[sparse.csr_array, list[tuple[int, Floats]]]:
    """Write the Gaussian approximation as each coefficient given the earlier ones.

    Row i of the lower-triangular result is that conditional's precision. Each smooth is first
    rotated so that its own coefficients are independent, which its prior does not notice.
    """
    n_dense, information = latent.n_dense, mode.information
    factor = ArrowFactor(
        Arrow(
            information.dense + np.diag(precision[:n_dense]),
            information.border,
            information.grouped + sparse.diags_array(precision[n_dense:], format="csr"),
        )
    )
    root = linalg.cholesky(factor.marginal[::-1, ::-1])[::-1, ::-1]
    dense, border = root * root.diagonal()[:, None], factor.groups.lower @ factor.regression
    rotations = []
    for block in (block for block in latent.blocks if not block.grouped):
        span = latent.span(block)
        rotation = np.linalg.svd(root[span, span])[2].T
        dense[span] = rotation.T @ root[span, span].T @ (dense[span] / root.diagonal()[span, None])
        dense[:, span] = dense[:, span] @ rotation
        border[:, span] = border[:, span] @ rotation
        rotations.append((span.start, rotation))
    lower = sparse.block_array(
        [[np.tril(dense), None], [sparse.csr_array(border), factor.groups.lower]]
    )
    return sparse.csr_array(lower), rotations
