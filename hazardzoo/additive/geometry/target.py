"""The log posterior of an additive model, in the transport's coordinates."""

import json
from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import sparse

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.additive.blocks.fields import Field, Multiplier
from hazardzoo.additive.blocks.process import Process, correlation
from hazardzoo.additive.geometry import transport
from hazardzoo.additive.geometry.field_density import FieldDensity, field_density
from hazardzoo.additive.geometry.precondition import (
    pack_multipliers,
    plan_transport,
    with_drift,
    with_given,
)
from hazardzoo.additive.geometry.transport_fields import linked_backward, linked_forward
from hazardzoo.additive.laplace.latent import LatentModel
from hazardzoo.additive.parameters import Block
from hazardzoo.arrays import Floats
from hazardzoo.engines.target import LogDensity, PartTarget, compiled_once
from hazardzoo.ops.kernel import Packed
from hazardzoo.ops.programs import add
from hazardzoo.priors.symbolic import distribution


def _has_fields(blocks: Sequence[Block]) -> bool:
    return any(isinstance(block.prior, Field) for block in blocks)


def transport_kernels(blocks: Sequence[Block]) -> list[Kernel]:
    for_fields = [linked_forward, linked_backward, field_density, add] * _has_fields(blocks)
    return [*for_fields, transport.forward, transport.backward]


def additive_target(
    latent: LatentModel,
    to_dataset: Callable[[Floats], xr.Dataset],
    progressbar: bool,
    spreads: Floats | None = None,
) -> PartTarget:
    """Put the likelihood's Ops behind a transport fitted to this posterior.

    `spreads` is a point that holds the rough sds of any given coefficients, and otherwise zeros.
    """
    has_fields, size = _has_fields(latent.blocks), latent.parameters.size
    places = [latent.parameters.places[name].ravel() for name in latent.priors.given]
    given = np.concatenate([np.empty(0, int), *places])
    sds = np.zeros(len(given)) if spreads is None else spreads[given]
    origin, unit = latent.given[given] * (sds > 0), np.where(sds > 0, sds, 1)
    plan = with_given(plan_transport(latent, progressbar), given, origin, unit, sds > 0)
    packed = plan.pack()
    processes = [(b, b.prior) for b in latent.blocks if isinstance(b.prior, Process)]
    data = [*packed, *pack_fields(latent.blocks, size)]
    for block, process in processes:
        hypers = size + np.array([process.sd.index, process.range.index])
        data += [np.append(block.indices, hypers), process.distances.ravel()]
    data += latent.likelihood.data
    # The priors that the kernels lack: each one's place in the point, its power, and itself.
    by_pymc = [(latent.scalars[i].index, 1.0, p) for i, p in latent.scalar_priors.by_pymc.items()]
    for i, prior in latent.hyper_priors.by_pymc.items():
        by_pymc.append((size + latent.hypers[i].index, latent.powers[i], prior))
    graph = latent.likelihood.graph

    def build(
        position: TensorVariable, *inputs: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        point, log_prior, _ = transport.Transport()(position, *inputs[:2])
        terms = [log_prior[0]]
        if has_fields:
            terms.append(FieldDensity()(point, *inputs[2:4])[0][0])
        terms += [pm.logp(distribution(p), point[at] ** (1 / power)) for at, power, p in by_pymc]
        for i, (_, process) in enumerate(processes):
            values, distances = point[inputs[4 + 2 * i]], inputs[5 + 2 * i]
            effects, sd, reach = values[:-2], values[-2], values[-1]
            in_ranges = distances.reshape((effects.size, -1)) / reach
            matrix = correlation(process.kind, in_ranges, pt.exp)
            terms.append(pm.logp(pm.MvNormal.dist(pt.zeros_like(effects), sd**2 * matrix), effects))
        return sum(terms, graph(point, *inputs[4 + 2 * len(processes) :])), point

    priors = [(at, power, p.stored()) for at, power, p in by_pymc]
    variant = json.dumps([priors, [process.kind for _, process in processes], has_fields])
    function = compiled_once(graph, variant, lambda *inputs: build(*inputs)[0], data, progressbar)

    def to_points(positions: Floats) -> Floats:
        points = np.empty((*positions.shape[:-1], len(plan.start)))
        forward, flat = transport.forward.compiled, points.reshape(-1, len(plan.start))
        for i, position in enumerate(np.ascontiguousarray(positions).reshape(len(flat), -1)):
            flat[i] = forward(position, *packed)[0]
        return points

    own = np.zeros(len(latent.hypers) + latent.size)
    centre = np.append((latent.given[given] - origin) / unit, own)
    if len(plan.drivers):
        packed = with_drift(plan, LogDensity(function, data).evaluate, centre).pack()
    return PartTarget(
        function,
        [*packed, *data[2:]],
        centre,
        lambda positions: to_dataset(to_points(positions)),
        len(plan.hyper_place),
        graph=build,
        to_points=to_points,
        origin=origin,
        unit=unit,
    )


def pack_fields(blocks: Sequence[Block], first_hyper: int) -> Packed:
    """Pack the blocks' fields for `field_density`."""
    found: list[Multiplier] = []
    parts = [(np.empty(0, int), np.empty(0), np.empty(0, int), np.empty(0, int), np.empty(0))]
    spectra, weights = [sparse.csr_array((0, 0))], [np.empty(0)]
    for block in blocks:
        if isinstance(field := block.prior, Field):
            for k, matrix in enumerate(field.matrices):
                below = sparse.tril(matrix, -1, format="coo")
                # Taken diagonal by diagonal, an entry seldom waits for the sum of the one before.
                order = np.argsort(below.row - below.col, kind="stable")
                layout = np.array([len(found) + k, block.first, matrix.shape[0], below.nnz])
                entries = below.row[order], below.col[order], below.data[order]
                parts.append((layout, matrix.diagonal(), *entries))
            found += field.multipliers
            spectra.append(sparse.csr_array(field.spectrum))
            weights.append(field.weights)
    spectrum = sparse.block_diag(spectra, format="csr")
    multipliers = pack_multipliers(found, first_hyper)
    joined = [np.concatenate(part) for part in zip(*parts, strict=True)]
    entries = spectrum.indptr, spectrum.indices, spectrum.data
    return Packed.of(*multipliers, *joined, *entries, np.concatenate(weights))
