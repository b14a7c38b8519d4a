"""The forward and backward recursions over one block of samples.

Arrays are states (or emissions) by cells, and a cell is a sample of one lane. With densities b:

    a[t] = c[t] predicted[t] b[t]      predicted[t + 1] = a[t] A
    g[t] = A w[t + 1]                  w[t] = c[t] b[t] g[t]

where c is the scale. The smoothed probabilities are ``a g``, and the derivative by A is the sum of
the outer products ``a[t] w[t + 1]``. `ending` is added to g at the block's last sample: it is the
sweep's weight in its final block, and otherwise 0.
"""

import numpy as np

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.forward.layout import ARRIVING, EMISSION, LEAVING_BOUNDS, LEAVING_TARGET, SOURCE
from hazardzoo.ops.kernel import int_field, leaf
from hazardzoo.ops.lanes import Lanes, load, spread, store


@leaf
def forward(
    ints: Ints, chance: Floats, b: Floats, a: Floats, c: Floats, predicted: Floats,
    steps: int, lanes: int, zero: Lanes,
) -> None:  # fmt: skip
    source, arriving = int_field(ints, SOURCE), int_field(ints, ARRIVING)
    emission, (n, stride) = int_field(ints, EMISSION), a.shape
    for cell in range(0, steps * lanes, lanes):
        total = zero
        for i in range(np.uint64(n)):
            row = np.int64(i)
            joint = load(predicted, row * lanes, zero) * load(b, emission[i] * stride + cell, zero)
            store(a, row * stride + cell, joint)
            total = total + joint
        scale = spread(1.0, zero) / total
        store(c, cell, scale)
        for j in range(n):
            total = zero
            for k in range(arriving[j], arriving[j + 1]):
                total = total + spread(chance[k], zero) * load(a, source[k] * stride + cell, zero)
            store(predicted, j * lanes, total * scale)
        for j in range(n):
            store(a, j * stride + cell, load(a, j * stride + cell, zero) * scale)


@leaf
def backward(
    ints: Ints, leaving_chance: Floats, b: Floats, c: Floats, g: Floats, w: Floats,
    ending: Floats, steps: int, lanes: int, zero: Lanes,
) -> None:  # fmt: skip
    target, bounds = int_field(ints, LEAVING_TARGET), int_field(ints, LEAVING_BOUNDS)
    emission, (n, stride) = int_field(ints, EMISSION), g.shape
    added = load(ending, 0, zero)
    for cell in range((steps - 1) * lanes, -1, -lanes):
        scale = load(c, cell, zero)
        for i in range(n):
            total = added
            for k in range(bounds[i], bounds[i + 1]):
                later = load(w, target[k] * stride + cell + lanes, zero)
                total = total + spread(leaving_chance[k], zero) * later
            store(g, i * stride + cell, total)
            store(
                w, i * stride + cell, total * (scale * load(b, emission[i] * stride + cell, zero))
            )
        added = zero
