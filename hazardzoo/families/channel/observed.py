"""The observed variable: every sample that is not missing, with a log density for each sweep."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from hazardzoo.arrays import Floats
from hazardzoo.families.channel.structure import ChannelStructure
from hazardzoo.ops.forward.op import ChannelForward
from hazardzoo.ops.kernel import Packed, PythonOp


def register(structure: ChannelStructure, values: Any) -> Any:
    """Add the variable "current" to the current model."""
    samples = np.concatenate(structure.sweeps)
    present = ~np.isnan(samples)
    observed = samples[present]
    data, mechanism = structure.packed.shared(), structure.mechanism.shared()

    def draw(values: Floats, *_: Any, rng: np.random.Generator, size: Any) -> Floats:
        shape = values.shape[:-1] if size is None else tuple(size)
        points = np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])
        drawn = [np.concatenate(structure.simulate(point, rng))[present] for point in points]
        return np.reshape(drawn, (*shape, len(observed)))

    def packed_for(currents: Floats) -> Packed:
        """Pack currents other than the observed ones, as ``pm.logp`` may ask."""
        filled = samples.copy()
        filled[present] = currents
        ends = np.cumsum([len(sweep) for sweep in structure.sweeps])
        return structure.pack(np.split(filled, ends[:-1]))

    def log_density(value: Any, values: Any, _like: Any) -> Any:
        same = isinstance(value, Constant) and np.array_equal(value.data, observed)
        packed = data if same else PythonOp(packed_for, ["uint32", "float64"])(value)
        return ChannelForward()(values, np.empty(0), *packed, *mechanism)[2]

    # The second parameter only tells PyMC the length of a draw.
    return pm.CustomDist(
        "current",
        values,
        pt.zeros(len(observed)),
        random=draw,
        logp=log_density,
        support_point=lambda *_: pt.as_tensor(observed),
        signature="(p),(n)->(n)",
        observed=observed,
    )
