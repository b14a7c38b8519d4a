"""Each likelihood's kernel, beside the time of the work that it cannot avoid.

A kernel is timed alone, from its predictor or parameters to its value and gradient. Its first row
has the slower of two limits: its exponentials and logarithms, or one read of its inputs and
gradient. Where something else binds it, a second row has that.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np

from benchmarks import channels, discrete, hazards, volatility
from benchmarks.tools import Row, best_seconds
from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.discrete.op import DiscreteHazard
from hazardzoo.ops.forward.layout import Chain, pack
from hazardzoo.ops.forward.op import SmallForward
from hazardzoo.ops.kalman import system
from hazardzoo.ops.kalman.op import Kalman
from hazardzoo.ops.kernel import SAFE_FASTMATH, int_field
from hazardzoo.ops.lanes import WIDE, lane_sum, spread, zero_wide
from hazardzoo.ops.lattice import filtering, sampling
from hazardzoo.ops.piecewise import layout
from hazardzoo.ops.piecewise.op import PiecewiseExponential
from hazardzoo.ops.vector_math import exp_in_place, log1p_in_place

Limit = tuple[str, Callable[[], Any]]
ONES = np.empty(0)
IN_CACHE = 1024
# Not cached on disk, where a change to the functions that these call would go unseen.
compiled = numba.njit(fastmath=SAFE_FASTMATH, error_model="numpy")


@compiled
def _transcendentals(exps: int, logs: int) -> float:
    # Neither function branches, so their speed does not depend on the values.
    values = np.ones(IN_CACHE)
    for done in range(0, logs, IN_CACHE):
        log1p_in_place(values, 0, min(IN_CACHE, logs - done))
    for done in range(0, exps, IN_CACHE):
        exp_in_place(values, 0, min(IN_CACHE, exps - done))
    return values[0]


@compiled
def _read(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@compiled
def _divisions(count: int, by: float) -> float:
    x = y = divisor = spread(by, zero_wide())
    y = y + y
    for _ in range(0, count, 2 * WIDE):
        x, y = divisor / x, divisor / y
    return lane_sum(x + y)


@compiled
def _multiply_adds(count: int, by: float) -> float:
    factor = spread(by, zero_wide())
    x, y, z = factor, factor + factor, zero_wide()
    for _ in range(0, count, 3 * WIDE):
        x, y, z = x * factor + factor, y * factor + factor, z * factor + factor
    return lane_sum(x + y + z)


@compiled
def _scattered_additions(places: Ints, totals: Floats, count: int) -> None:
    for done in range(0, count, places.size):
        for i in range(min(places.size, count - done)):
            totals[places[i]] += 1.0


@compiled
def _filter_chain(series: Floats, phi: float, gain: float, is_steady: bool) -> float:
    """Wait as a filter must: on the forecast or on its variance, then on the reverse sweep."""
    slow = fast = variance = 0.5
    for sweep in range(2):
        if is_steady or sweep:
            for y in series:
                error = y - slow - fast
                slow, fast = phi * slow + gain * error, gain * fast + gain * error
        else:
            for y in series:
                row = gain - phi * variance
                variance = phi * variance + row * row * (1 / (y * y + 2 - variance))
    return slow + fast + variance


def compare(work: str, calls: list[Any], exps: int, logs: int, *others: Limit) -> Iterator[Row]:
    """Time `calls`, each a kernel and its arguments, against the two limits and any `others`."""
    size = sum(array.nbytes for _, *arrays in calls for array in (arrays[0], *arrays))
    limits = [
        (
            f"its {exps:,} exponentials" + (f" and {logs:,} logarithms" if logs else ""),
            partial(_transcendentals, exps, logs),
        ),
        (f"reading its {size / 1000:,.0f} kB", partial(_read, np.ones(size // 8))),
        *others,
    ]

    def run() -> list[Any]:
        return [kernel.compiled(*arrays) for kernel, *arrays in calls]

    assert all(np.isfinite(result[0]).all() for result in run()), work
    ours, *times = best_seconds(run, *(call for _, call in limits), rounds=3)
    for i in (int(times[1] > times[0]), *range(2, len(limits))):
        yield Row(f"Kernel: {work}", limits[i][0], ours, times[i], None, ceiling=True)


def _at_start(model: Any) -> tuple[Any, Floats]:
    likelihood = model.structure.likelihood
    return likelihood, likelihood.predictor(model.structure.predictor.parameters.start())


def _exponentials(rows: Any) -> int:
    """Count one for each row, and one for each cell of each pattern."""
    spans = int_field(rows.packed.ints, layout.PATTERN_CELLS).astype(int)
    return len(rows) + int((spans[1::2] - spans[::2]).sum())


def piecewise() -> Iterator[Row]:
    data, formula = hazards.flchain(), hazards.FORMULA
    for work, terms in (
        ("hazards, flchain", formula),
        ("hazards with a continuous `tv`", f"{formula} + tv(log(kappa))"),
        ("hazards on two clocks", formula.replace("age", "s(age, advances=1/365.25)")),
    ):
        likelihood, predictor = _at_start(hazards.build(data, terms))
        rows, others = likelihood.rows, []
        if rows.second is not None:
            cells = int_field(rows.packed.ints, layout.SECOND_CELLS).astype(int)
            count = 3 * int((cells[1::2] - cells[::2] + 1).sum()) + 2 * len(rows)
            places = np.random.default_rng(0).integers(300, size=IN_CACHE, dtype=np.uint32)
            additions = partial(_scattered_additions, places, np.zeros(300), count)
            others.append((f"its {count:,} scattered additions", additions))
        call = (PiecewiseExponential.kernel, predictor, ONES, *rows.packed)
        yield from compare(work, [call], _exponentials(rows), 0, *others)


def durations() -> Iterator[Row]:
    data = discrete.durations()
    likelihood, predictor = _at_start(discrete.build(data, "logit"))
    rows = likelihood.rows
    n, cells = len(rows.first), int((rows.last - rows.first).sum())
    divisions = (f"its {cells:,} divisions", partial(_divisions, cells, 1.5))
    call = (DiscreteHazard.kernel, predictor, ONES, *rows.packed)
    yield from compare("logit durations", [call], n + discrete.PERIODS, n, divisions)

    likelihood, predictor = _at_start(discrete.build(data, "cloglog"))
    events = int(data.event.sum())
    calls = [
        (DiscreteHazard.kernel, predictor, ONES, *likelihood.data[2:4]),
        (PiecewiseExponential.kernel, predictor, *likelihood.data[4:]),
    ]
    exps = 2 * events + _exponentials(likelihood.survived)
    yield from compare("cloglog durations", calls, exps, events)


def forward() -> Iterator[Row]:
    y, rows = channels.trace(100_000), np.column_stack([np.ones(4), channels.LEVELS]) / channels.SD
    parameters = np.concatenate([np.full(4, 0.25), channels.TRANSITION.ravel(), rows.ravel()])
    call = (SmallForward.kernel, parameters, ONES, *pack(Chain.of(np.arange(4)), [y]))
    # For each state: its density, the way out, the way back, and its level's slopes.
    count = 4 * len(y) * (14 + 8 + 10 + 3)
    products = (f"its {count / 1e6:.1f} million multiply-adds", partial(_multiply_adds, count, 0.5))
    yield from compare("forward, 4 states", [call], 4 * len(y), 0, products)


def kalman() -> Iterator[Row]:
    days, (mean, noise, *system_values) = volatility.DAYS, volatility.POINT
    rng = np.random.default_rng(0)
    series = volatility.StateSpace(np.zeros(days), 0.0).simulate(volatility.POINT, days, rng=rng)
    for label, known in (("constant", np.zeros(1)), ("per-day", rng.gamma(4, 0.01, days))):
        values = np.concatenate([system_values, mean + 0 * known, noise + known])
        packed = system.pack(system.SAMPLED, 2, np.arange(days) % len(known))
        chain = partial(_filter_chain, series, 0.9, 0.1, len(known) == 1)
        call = (Kalman.kernel, values, ONES, series, *packed)
        yield from compare(
            f"Kalman, {label} noise", [call], 2, 0, ("its chain of dependent steps", chain)
        )


def lattice() -> Iterator[Row]:
    rng, values = np.random.default_rng(0), np.array([0.03, 0, -0.3, 0.02, 0.9, -0.6, 8])
    returns = sampling.generate(values, rng.standard_t(10, 5000), rng.normal(size=5000))[0]
    tape = filtering.forward(values, returns)
    points = np.count_nonzero(tape[4][filtering.FILTERED, : tape[3][-1]])
    call = (filtering.value_and_gradient, values, ONES, returns)
    yield from compare("lattice, 5,000 days", [call], 3 * points, points)


BENCHMARKS = [piecewise, durations, forward, kalman, lattice]
