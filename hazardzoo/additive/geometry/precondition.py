"""From a Laplace fit to the change of variables that NUTS and ADVI work in."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular

from hazardzoo.additive.blocks.fields import Field, Multiplier
from hazardzoo.additive.blocks.process import Process
from hazardzoo.additive.blocks.rows import Normal, RowPrior
from hazardzoo.additive.geometry.transport import GAUSSIAN, LINKED, LOG_GAMMA, SCALAR
from hazardzoo.additive.geometry.transport_plan import TransportPlan
from hazardzoo.additive.laplace.factorisation import BorderedFactor, SparseFactor
from hazardzoo.additive.laplace.latent import LatentModel, Mode
from hazardzoo.additive.laplace.marginal import Marginal
from hazardzoo.additive.parameters import Block
from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.priors.prior import GIVEN, Prior
from hazardzoo.progress import progress

_WARP_SCORE, _MOST_CORRELATION, _PROBES = 1.5, 0.9, 16
# A large map's factor fills in faster than the map grows, mostly with links that move a coordinate
# by less than this share of its sd.
_MANY_LINKS, _LEAST_EFFECT = 50_000, 0.01


class _Priors:
    """Each coefficient's prior given the earlier ones, for the transport and at the mode."""

    def __init__(self, latent: LatentModel, mode: Mode) -> None:
        self._latent, self._mode, size = latent, mode, latent.size
        self.kind, self.row = np.full(size, SCALAR), np.zeros(size, dtype=int)
        self.row[latent.scalar_span] = np.arange(len(latent.scalars))
        self.precision, self.mean = np.zeros(size), np.zeros(size)
        self.factor_rows: list[list[int]] = []
        self.multipliers: list[Multiplier] = []
        self.owners, self.pivots = np.zeros((size, 2), dtype=int), np.zeros((size, 2))
        self.links = sparse.csr_array((size, size))
        self.rotations: dict[Block, Floats] = {}
        for block, span in latent.spans.items():
            match block.prior:
                case Field() as field:
                    self._add_field(field, span)
                case Process() as process:
                    self.rotations[block] = self._add_process(process, span)
                case RowPrior() as rows:
                    self._add_rows(rows, span)
        values = np.array([*(multiplier(mode.hyper) for multiplier in self.multipliers), 0.0])
        at_mode = values[self.owners]
        self.linked_precision = (at_mode * self.pivots).sum(axis=1)
        self.linked_at_mode = sparse.diags_array(at_mode[:, 0]) @ self.links

    def _add_rows(self, prior: RowPrior, span: slice) -> None:
        hyper, first_hyper = self._mode.hyper, self._latent.parameters.size
        partials = prior.partials if isinstance(prior, Normal) else []
        self.kind[span] = GAUSSIAN if isinstance(prior, Normal) else LOG_GAMMA
        self.row[span] = len(self.factor_rows) + prior.sd_of.ravel()
        for k, sd in enumerate(prior.sds):
            earlier = partials[k % len(partials)] if partials else []
            self.factor_rows.append([first_hyper + h.index for h in (*earlier, sd)])
        scales = prior.scales(hyper)
        if isinstance(prior, Normal) and partials:
            factor, effects = prior.correlation_factor(hyper), self._mode.state[span]
            scores = np.linalg.solve(factor, (effects.reshape(scales.shape) / scales).T).T
            self.mean[span] = (scales * (scores @ np.tril(factor, -1).T)).ravel()
            scales = scales * factor.diagonal()
        self.precision[span] = scales.ravel() ** -2

    def _add_field(self, field: Field, span: slice) -> None:
        """Blend the first two matrices' autoregressions, as the precision blends them."""
        self.kind[span] = LINKED
        parts = zip(field.multipliers, field.reduced[:2], strict=False)
        for k, (multiplier, matrix) in enumerate(parts):
            # The ridge lets an intrinsic field be factorised.
            ridge = sparse.diags_array(1e-10 * (1 + matrix.diagonal()), format="csr")
            lower = SparseFactor(matrix + ridge).lower
            self.owners[span, k], self.pivots[span, k] = len(self.multipliers), lower.diagonal()
            self.multipliers.append(multiplier)
            below = sparse.tril(lower, -1, format="coo")
            places = (below.row + span.start, below.col + span.start)
            self.links += sparse.csr_array((below.data, places), self.links.shape)

    def _add_process(self, process: Process, span: slice) -> Floats:
        """Work along the covariance's eigenvectors, each variance locally a power of the range."""
        hyper, longer = self._mode.hyper, self._mode.hyper.copy()
        longer[process.range.index] *= 1.01
        variances, rotation = np.linalg.eigh(process.covariance(hyper))
        at_longer = ((process.covariance(longer) @ rotation) * rotation).sum(axis=0)
        powers = np.log(at_longer / variances) / np.log(1.01)
        found = [Multiplier(process.sd, process.range, (-2, -power, 0, 0)) for power in powers]
        self.kind[span] = LINKED
        self.owners[span, 0] = len(self.multipliers) + np.arange(len(found))
        self.pivots[span, 0] = 1 / (variances * [multiplier(hyper) for multiplier in found])
        self.multipliers += found
        return rotation


def plan_transport(latent: LatentModel, progressbar: bool) -> TransportPlan:
    # The free hyperparameters of each field or process. Two of them tend to trade off.
    linked = [block for block in latent.blocks if not isinstance(block.prior, RowPrior)]
    joint = [[latent.hypers.index(h) for h in b.hypers if h in latent.hypers] for b in linked]
    drivers = np.array([j for own in joint for j in own], dtype=int)
    with progress("Finding the mode", show=progressbar) as bar:
        marginal = Marginal(latent, True, bar)
        every = np.arange(len(marginal.free))
        marginal.maximise(every, 0.1)
        profiles = zip(marginal.free, marginal.profiles(every, _WARP_SCORE), strict=True)
        warp = np.array([_warp(best, *profile) for best, profile in profiles])
        pairs = np.array([own for own in joint if len(own) == 2], dtype=int).reshape(-1, 2)
        correlations = np.array([_correlation(marginal, pair, warp[pair]) for pair in pairs])
    mode, size = marginal.mode, latent.parameters.size
    priors = _Priors(latent, mode)
    lower, rotations = _autoregression(latent, mode, priors)
    centre = mode.state.copy()
    for first, rotation in rotations:
        centre[first : first + len(rotation)] = rotation.T @ centre[first : first + len(rotation)]

    pivots, links = lower.diagonal(), sparse.tril(lower, -1, format="coo")
    # Links too weak to matter, even all together, only cost time. A field's coordinates vary far
    # more than their pivots suggest, so its links are judged by their effect.
    typical = np.sqrt(pivots[links.row] * pivots[links.col] / latent.size)
    strong = np.abs(links.data) > 0.05 * typical
    strong |= np.isin(links.col, priors.links.tocoo().coords)
    places = links.row[strong], links.col[strong]
    links = sparse.csr_array((links.data[strong], places), links.shape)
    if links.nnz > _MANY_LINKS and priors.links.nnz:
        kept = _effective(lower, abs(links).maximum(abs(priors.linked_at_mode)))
        links, priors.links, priors.linked_at_mode = (
            kept * matrix for matrix in (links, priors.links, priors.linked_at_mode)
        )
    ones = np.ones(latent.n_dense), (latent.place, np.arange(latent.n_dense))
    dense = sparse.csr_array(ones, (latent.parameters.n_dense, latent.n_dense))
    return TransportPlan(
        start=np.append(latent.fixed_coefficients, latent.fixed_hyper),
        hyper_place=size + latent.hyper_place,
        hyper_priors=latent.hyper_priors.table,
        hyper_power=latent.powers,
        hyper_warp=warp,
        hyper_pairs=pairs,
        hyper_correlations=correlations,
        drivers=drivers,
        drift=np.zeros((len(drivers), latent.size)),
        factor_rows=priors.factor_rows,
        kind=priors.kind,
        row=priors.row,
        scalar_priors=latent.scalar_priors.table,
        information=np.maximum(pivots - priors.precision - priors.linked_precision, 0),
        pull=pivots * centre + links @ centre - priors.precision * priors.mean,
        links=sparse.csr_array(links - priors.linked_at_mode),
        multipliers=pack_multipliers(priors.multipliers, size),
        owners=priors.owners,
        prior_pivots=priors.pivots,
        prior_links=priors.links,
        rotations=rotations,
        spread=sparse.coo_array(sparse.block_diag([dense, latent.expansion])),
    )


def with_given(
    plan: TransportPlan, places: Ints, origin: Floats, unit: Floats, drive: Bools
) -> TransportPlan:
    """Put first a coordinate for each given entry of the point, which has no prior here.

    Those that `drive` move the other coefficients' means, once `with_drift` has measured how.
    """
    n, drivers = len(places), np.flatnonzero(drive)
    return replace(
        plan,
        hyper_place=np.append(places, plan.hyper_place),
        hyper_priors=np.append(np.tile(Prior(GIVEN).kernel_row() or [], n), plan.hyper_priors),
        hyper_power=np.append(np.ones(n), plan.hyper_power),
        hyper_warp=np.append(np.column_stack([origin, unit, np.zeros(n)]), plan.hyper_warp),
        hyper_pairs=plan.hyper_pairs + n,
        drivers=np.append(drivers, plan.drivers + n),
        drift=np.vstack([np.zeros((len(drivers), len(plan.kind))), plan.drift]),
    )


def _effective(lower: sparse.csr_array, sizes: sparse.csr_array) -> sparse.csr_array:
    """Mark the links that matter, with each coordinate's sd taken from a few draws."""
    roots = np.sqrt(lower.diagonal())
    scores = np.random.default_rng(0).standard_normal((len(roots), 2 * _PROBES))
    sds = spsolve_triangular(lower, roots[:, None] * scores).std(axis=1)
    return sparse.diags_array(1 / roots) @ sizes @ sparse.diags_array(sds) > _LEAST_EFFECT


def _warp(best: float, roots: Floats, values: Floats) -> tuple[float, float, float]:
    """Fit the skewed map that makes a hyperparameter's posterior nearly standard normal."""
    ends = np.interp([-_WARP_SCORE, _WARP_SCORE], roots, values)
    below, above = np.maximum(np.abs(ends - best), 1e-3)
    spread = (below + above) / (2 * _WARP_SCORE)
    skew = (below - above) / (2 * (np.hypot(1, _WARP_SCORE) - 1))
    return best, spread, float(np.clip(skew, -0.75 * spread, 0.75 * spread))


def with_drift(
    plan: TransportPlan, evaluate: Callable[[Floats], tuple[Floats, Floats]], centre: Floats
) -> TransportPlan:
    """Measure how the scores' means move with each driver, and make the transport follow them.

    A field's approximation is exact only at the mode, and ignores the likelihood's skew. The scores
    are nearly standard normal, so their mean gradient is the mean that they are left with.
    """
    n_hyper, drift = len(plan.hyper_place), np.zeros(plan.drift.shape)
    half = np.random.default_rng(0).standard_normal((_PROBES, n_hyper + len(plan.kind)))
    half[:, :n_hyper] = 0
    probes = centre + np.vstack([half, -half])
    for row, j in zip(drift, plan.drivers, strict=True):
        step = np.eye(1, probes.shape[1], j)
        (high, above), (low, below) = evaluate(probes + step), evaluate(probes - step)
        slopes = (above - below)[:, n_hyper:].mean(axis=0) / 2
        if np.isfinite(high + low).all():
            row[:] = slopes
    return replace(plan, drift=plan.drift + drift)


def _correlation(marginal: Marginal, pair: Ints, warp: Floats) -> float:
    """Estimate two warped hyperparameters' correlation from the corners of a square."""
    centre, spread, skew = warp.T
    corners = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]])
    free = np.tile(marginal.free, (len(corners), 1))
    free[:, pair] = centre + spread * corners - skew * (np.sqrt(2) - 1)
    try:
        twist = marginal.survey(free) @ corners.prod(axis=1) / 4
    except np.linalg.LinAlgError:
        return 0.0
    return float(np.clip(np.nan_to_num(twist), -_MOST_CORRELATION, _MOST_CORRELATION))


def _autoregression(
    latent: LatentModel, mode: Mode, priors: _Priors
) -> tuple[sparse.csr_array, list[tuple[int, Floats]]]:
    """Write the Gaussian approximation as each coefficient given the earlier ones.

    Row i of the lower-triangular result is that conditional's precision. A smooth is first
    rotated so that its own coefficients are independent, which its prior does not notice.
    """
    n_dense, information = latent.n_dense, mode.information
    dense, grouped = latent.penalty_matrix(
        mode.state, mode.hyper, [b for b in latent.blocks if not isinstance(b.prior, RowPrior)]
    )
    of_groups = sparse.diags_array(priors.precision[n_dense:], format="csr")
    rows = np.diag(priors.precision[:n_dense]), of_groups
    factor = BorderedFactor(information.plus(dense, grouped).plus(*rows), mode.factor.ridge)
    marginal, border = factor.marginal.copy(), factor.groups.lower @ factor.regression
    root = linalg.cholesky(marginal[::-1, ::-1])[::-1, ::-1]
    rotations = []
    for block, span in latent.spans.items():
        rotation = priors.rotations.get(block)
        if not block.grouped and isinstance(block.prior, Normal) and not block.prior.partials:
            rotation = np.linalg.svd(root[span, span])[2].T
        if rotation is not None:
            marginal[span] = rotation.T @ marginal[span]
            marginal[:, span] = marginal[:, span] @ rotation
            border[:, span] = border[:, span] @ rotation
            rotations.append((span.start, rotation))
    root = linalg.cholesky(marginal[::-1, ::-1])[::-1, ::-1]
    top = sparse.csr_array(root * root.diagonal()[:, None])
    blocks = [[top, None], [sparse.csr_array(border), factor.groups.lower]]
    return sparse.csr_array(sparse.block_array(blocks)), rotations


def pack_multipliers(found: Sequence[Multiplier], first_hyper: int) -> tuple[Ints, Floats]:
    places = np.array([(m.sd.index, (m.r or m.sd).index) for m in found], dtype=int)
    return first_hyper + places, np.array([m.powers for m in found], dtype=float)
