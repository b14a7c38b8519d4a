"""The observed variable: every sample that is not missing, with a log density for each sweep."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op

from hazardzoo.arrays import Floats
from hazardzoo.families.channel.structure import ChannelStructure
from hazardzoo.ops.forward.op import ChannelForward


def register(structure: ChannelStructure, values: Any) -> Any:
    """Add the variable "current" to the current model."""
    samples = np.concatenate(structure.sweeps)
    present = ~np.isnan(samples)
    observed, repack = samples[present], _Repack(structure)
    data, mechanism = structure.packed.shared(), structure.mechanism.shared()

    def draw(values: Floats, *_: Any, rng: np.random.Generator, size: Any) -> Floats:
        shape = values.shape[:-1] if size is None else tuple(size)
        points = np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])
        drawn = [np.concatenate(structure.simulate(point, rng))[present] for point in points]
        return np.reshape(drawn, (*shape, len(observed)))

    def log_density(value: Any, values: Any, _like: Any) -> Any:
        same = isinstance(value, Constant) and np.array_equal(value.data, observed)
        return ChannelForward()(
            values, np.empty(0), *(data if same else repack(value)), *mechanism
        )[2]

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


class _Repack(Op):
    """Packs currents other than the observed ones, as ``pm.logp`` may ask."""

    def __init__(self, structure: ChannelStructure) -> None:
        self.structure = structure

    def make_node(self, value: Any) -> Any:
        return Apply(self, [pt.as_tensor(value)], [pt.vector(dtype="uint32"), pt.dvector()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        samples = np.concatenate(self.structure.sweeps)
        samples[~np.isnan(samples)] = inputs[0]
        ends = np.cumsum([len(sweep) for sweep in self.structure.sweeps])
        outputs[0][0], outputs[1][0] = self.structure.pack(np.split(samples, ends[:-1]))
