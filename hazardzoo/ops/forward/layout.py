"""A hidden chain and its sweeps, packed for the kernels.

The kernels take one vector of parameters. For each condition it holds the initial
probabilities, the transition matrix and the emissions' coefficients; after those come an offset
and a slope for each sweep, if the layout has a baseline.

Gaussian emission e has the standardised residual ``w[0] x[t] + ... + w[p] x[t - p] - c``, and one
row ``(w, c)`` for each number of earlier samples, 0 to p, that the sweep can supply. A table of
log densities, samples by emissions, may stand in place of the coefficients.

If the layout is `smoothed`, the gradient goes on with each sample's probability of each base state.
"""

import math
from collections import defaultdict, namedtuple
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.ops.kernel import Packed, leaf
from hazardzoo.ops.lanes import LANES

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Above this, the backward variables say that a floor or an underflow could have mattered.
LARGEST_BACKWARD = 1e240
# The forward pass keeps this many numbers for the way back, and the rest is computed again.
KEPT_NUMBERS = 2**21

# The packed fields. NumPy's integers stop Numba from compiling a helper once for each value.
(
    _SHAPE, _SWEEPS, DEPTHS, EMISSION, BASE, HOME,
    SOURCE, TARGET, ENTRY, ARRIVING, LEAVING, LEAVING_TARGET, LEAVING_BOUNDS,
) = np.arange(13)  # fmt: skip

# There are n base states, and `smoothed` counts the probabilities that are wanted.
Shape = namedtuple("Shape", "n n_states n_emissions order table baseline smoothed n_sweeps")
# Sample t is at ``offset + t * lanes``, and is number ``first + t`` of all the samples. The other
# lanes hold the sweeps that follow in the layout. Each `_at` is a place among the parameters.
Sweep = namedtuple("Sweep", "number lanes length offset first chain_at emissions_at baseline_at")


@dataclass(frozen=True)
class Chain:
    """A chain whose states remember the classes of the last few states of a base chain.

    Attributes
    ----------
    source, target, entry
        Each edge's ends, and the flat position of its probability in the base matrix.
    emission, base
        Each state's emission and base state. The digits of an emission, lowest first, are the
        classes now and at each earlier sample.
    home
        For each base state, the state that has been there for as long as it remembers.
    """

    source: Ints
    target: Ints
    entry: Ints
    emission: Ints
    base: Ints
    home: Ints
    n_emissions: int

    @classmethod
    def of(cls, classes: Ints, allowed: Bools | None = None, history: int = 0) -> Self:
        n, count = len(classes), int(classes.max()) + 1
        pasts = count**history
        past, base = np.divmod(np.arange(pasts * n), n)
        emission = classes[base] + count * past
        source, onward = np.nonzero((np.ones((n, n), bool) if allowed is None else allowed)[base])
        target = emission[source] % pasts * n + onward
        order = np.argsort(target, kind="stable")
        home = classes * sum(count**lag for lag in range(history)) * n + np.arange(n)
        entry = base[source] * n + onward
        return cls(source[order], target[order], entry[order], emission, base, home, pasts * count)


def depths(samples: Floats, order: int) -> Ints:
    """Return 0 for a missing sample, else 1 plus the unbroken run before it, up to `order`."""
    present = ~np.isnan(samples)
    depth, run = present.astype(np.uint32), present.copy()
    for lag in range(1, order + 1):
        run[:lag] = False
        run[lag:] &= present[:-lag]
        depth += run
    return depth


def is_small(shape: Shape) -> bool:
    """Tell whether a chain has no memory, and few enough states to fill one vector's lanes."""
    return shape.n_states == shape.n <= 4 and not shape.order


def shape_in(ints: Ints) -> Shape:
    """Read the shape in Python, as `shape_of` does in a kernel."""
    return Shape(*ints[ints[2 * _SHAPE] : ints[2 * _SHAPE + 1]].tolist())


def pack(
    chain: Chain,
    sweeps: Sequence[Floats],
    conditions: Ints | None = None,
    *,
    order: int = 0,
    table: bool = False,
    baseline: bool = False,
    smoothed: bool = False,
) -> Packed:
    """Lay out sweeps, with NaN for missing. Eight of one length and condition share lanes.

    A small chain needs the lanes for its states.
    """
    conditions = np.zeros(len(sweeps), int) if conditions is None else conditions
    n, firsts = len(chain.home), np.cumsum([0, *map(len, sweeps)])
    size = n + n * n + chain.n_emissions * (firsts[-1] if table else (order + 1) * (order + 2))
    baselines_at = size * (conditions.max() + 1)
    counts = smoothed * firsts[-1] * n, len(sweeps)
    shape = Shape(n, len(chain.base), chain.n_emissions, order, table, baseline, *counts)
    lanes, alike = 1 if is_small(shape) else LANES, defaultdict(list)
    for i, sweep in enumerate(sweeps):
        alike[len(sweep), size * conditions[i]].append(i)
    rows, known, samples, offset = [], [], [], 0
    for (length, at), waiting in alike.items():
        while waiting:
            width = lanes if len(waiting) >= lanes else 1
            taken, waiting = waiting[:width], waiting[width:]
            offset += order * width
            for lane, i in enumerate(taken):
                places = at, at + n + n * n, baselines_at + 2 * i
                rows.append(Sweep(i, width, length, offset + lane, firsts[i], *places))
            known += [
                np.zeros(order * width, np.uint32),
                np.column_stack([depths(sweeps[i], order) for i in taken]).ravel(),
            ]
            block = np.column_stack([sweeps[i] for i in taken]).ravel()
            samples += [np.zeros(order * width), np.nan_to_num(block, copy=False)]
            offset += length * width
    states, leaving = np.arange(len(chain.base) + 1), np.argsort(chain.source, kind="stable")
    return Packed.of(
        np.array(shape),
        np.array(rows),
        np.concatenate(known),
        chain.emission,
        chain.base,
        chain.home,
        chain.source,
        chain.target,
        chain.entry,
        np.searchsorted(chain.target, states),
        leaving,
        chain.target[leaving],
        np.searchsorted(chain.source[leaving], states),
        np.empty(0) if table else np.concatenate(samples),
    )


@leaf
def _record(ints: Ints, field: int, position: int) -> tuple[Any, ...]:
    row, signed = ints[ints[2 * field] + 8 * position :], np.int64
    return (
        signed(row[0]), signed(row[1]), signed(row[2]), signed(row[3]),
        signed(row[4]), signed(row[5]), signed(row[6]), signed(row[7]),
    )  # fmt: skip


@leaf
def shape_of(ints: Ints) -> Shape:
    return Shape(*_record(ints, _SHAPE, np.int64(0)))


@leaf
def sweep_at(ints: Ints, position: int) -> Sweep:
    return Sweep(*_record(ints, _SWEEPS, position))
