"""The coordinates in which NUTS and ADVI fit `hz.ou_volatility`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hazardzoo.arrays import Floats
from hazardzoo.core.parametric import ParametricModel
from hazardzoo.engines.target import PartTarget, compiled_once
from hazardzoo.families.volatility import shear
from hazardzoo.families.volatility.structure import VolatilityStructure

_LAG = 3
_graph = shear.Sheared().total


def straightened(
    model: ParametricModel[Any], structure: VolatilityStructure, progressbar: bool
) -> PartTarget:
    """Whiten at the mode; then shear, if the priors leave the values' logs linear in position."""
    mode = model.mode(progressbar=progressbar)
    whitened = model.whitened(mode.free, mode.root, 1.0, progressbar)
    entries = list(model.prior_table.values())
    size, is_log = structure.components, structure.is_log
    logged = np.arange(len(entries)) >= is_log
    supports = [(e.prior.lower, e.prior.upper) for e in entries[is_log:] if not e.prior.is_fixed]
    if any(support != (0, math.inf) for support in supports):
        return whitened
    points = model.values(mode.free + np.vstack([0 * mode.free, mode.root.T]))
    logs = np.log(points, out=points, where=logged)
    if len(structure.sandwich):
        centre, matrix = structure.sandwich[0], structure.sandwich[1:]
        logs = centre + (logs - centre) @ matrix.T
    origin, rows = logs[0], (logs[1:] - logs[0]).T
    scales = np.array([not is_log] + [0] * size + [1] * (size + is_log), dtype=float)
    direction = np.linalg.lstsq(rows[logged], scales[logged])[0]
    if not np.allclose(rows[logged] @ direction, scales[logged], rtol=0, atol=1e-10):
        return whitened  # A scale is fixed, so they cannot all move together.
    settings = np.array([structure.series.form, size, np.median(structure.series.noise), _LAG])
    packed = shear.pack(settings, origin, rows, direction)
    addresses = np.array([whitened.function.address, whitened.table.ctypes.data], np.uint64)
    data = [addresses, *packed, *whitened.data]

    def bent(z: Floats) -> Floats:
        return np.apply_along_axis(lambda x: shear.bend(x, *packed)[0], -1, z)

    return replace(
        whitened,
        function=compiled_once(_graph, "sheared", _graph, data[:3], progressbar),
        data=data,
        # By holding `whitened`, these also keep the two addresses valid.
        to_dataset=lambda z: whitened.to_dataset(bent(z)),
        to_points=lambda z: whitened.to_points(bent(z)),
        graph=lambda z, *inputs: whitened.graph(shear.Bend()(z, *inputs[1:3])[0], *inputs[3:]),
    )
