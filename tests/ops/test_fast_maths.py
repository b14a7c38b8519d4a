"""The hot loops fill vector lanes, and reordered arithmetic still honours NaN and infinity."""

import platform
import re

import numba
import numpy as np
import pytest
from llvmlite import binding
from scipy import special

from hazardzoo.ops import lanes, vector_math
from hazardzoo.ops.discrete import likelihood as discrete
from hazardzoo.ops.discrete import odds
from hazardzoo.ops.discrete.layout import LINKS, PeriodRows
from hazardzoo.ops.forward import few
from hazardzoo.ops.kalman import system
from hazardzoo.ops.kalman.op import Kalman, PointwiseKalman
from hazardzoo.ops.lattice import filtering, steps
from hazardzoo.ops.piecewise import likelihood as piecewise
from tests.channel.helpers import in_logs, normal_table
from tests.channel.test_forward import random_chain, run
from tests.ops.test_piecewise import random_rows
from tests.volatility.test_latent import RETURNS, VALUES

NONE = np.empty(0)
V, M, INDICES, RANGE = np.ones(1), np.ones((1, 1)), np.ones(1, np.uint32), (0, 0)
# Each loop, arguments of its types, and an instruction that it must apply to whole vectors.
LOOPS = {
    "exp": (vector_math.exp_into, (V, V, 0, 0), "vfn?madd"),
    "log1p": (vector_math.log1p_in_place, (V, 0, 0), "vdiv"),
    "curves": (piecewise._subtract_from_curves, (V, INDICES, V, RANGE, RANGE, V), "vfn?madd"),
    "logit": (odds._survive, (0.0, V, 0, 0, 0.0, V), "vdiv"),
    "forward": (few._forward, (V, V, 0, 0), "vfn?madd"),
    "lattice": (steps.retreat, (V, V, V, V, 0, 0, 0.0, M), "vfn?madd"),
}


@pytest.mark.parametrize(("loop", "arguments", "instruction"), LOOPS.values(), ids=LOOPS)
def test_vector_instructions(loop, arguments, instruction):
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    if not is_x86 or numba.config.CPU_NAME or not binding.get_host_cpu_features().get("avx2"):
        pytest.skip("The instructions looked for are those of x86 processors with AVX2.")
    # A function from the disk cache has no assembly.
    fresh = numba.jit(**loop.targetoptions)(loop.__wrapped__)
    fresh.compile(tuple(map(numba.typeof, arguments)))
    assert re.search(rf"{instruction}\d*pd\s.*%[yz]mm", fresh.inspect_asm(fresh.signatures[0]))


def test_vector_logarithm():
    rng = np.random.default_rng(0)
    values = np.append(np.exp(rng.uniform(-700, 709, 50_000)), rng.uniform(0, 4, 50_000))
    result = values.copy()
    vector_math.log1p_in_place(result, 0, len(result))
    np.testing.assert_array_max_ulp(result, np.log1p(values), 3)
    result = np.tile([np.nan, np.inf, 0], 13)
    vector_math.log1p_in_place(result, 0, len(result))
    np.testing.assert_array_equal(result, np.tile([np.nan, np.inf, 0], 13))


def test_floored_power_of_two():
    @numba.njit
    def powers(values):
        for at in range(0, len(values), lanes.LANES):
            exponents = lanes.load(values, at, lanes.zero_lanes())
            lanes.store(values, at, vector_math.floored_exp2(exponents))
        return values

    values = np.random.default_rng(0).uniform(-860, 0, 8000)
    np.testing.assert_allclose(powers(values.copy()), np.exp2(values), rtol=1e-13)
    edges = powers(np.tile([0, -np.inf, -1e300, np.nan], 2))
    np.testing.assert_allclose(edges, np.tile([1, 0, np.exp(-600), np.nan], 2), rtol=1e-12)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_hazards(seed, bad):
    rows, predictor = random_rows(seed)
    event = np.flatnonzero(rows.event & (rows.stop > rows.start))[0]
    curves = [np.s_[len(rows) :], np.s_[-rows.scales[-1].count * rows.scales[-1].n_cells :]]
    for place in (event, *curves):
        point = predictor.copy()
        point[place] = bad
        total = piecewise.value_and_gradient(point, NONE, *rows.packed)[0][0]
        for value in (total, piecewise.pointwise(point, *rows.packed).sum()):
            assert np.isnan(value) or (value == -np.inf and not np.isnan(bad))


def period_rows(link, n=40, causes=1):
    """Rows of up to 30 periods, with late entry and runs that share their curve's weight."""
    rng = np.random.default_rng(n)
    first, last = np.sort([rng.choice(31, 2, replace=False) for _ in range(n)]).T
    slots = np.ones((n, causes, 1), int)
    weight = np.repeat(rng.uniform(0.5, 1, n // 4), 4)[:, None, None] * slots
    own = np.repeat(np.arange(n), causes).reshape(n, causes)
    rows = PeriodRows(
        link, first, last, np.arange(n) % 2, np.ones(n), own, n * slots, weight, 0 * slots
    )
    return rows, rng.normal(size=n + 30)


@pytest.mark.parametrize(("link", "causes"), [*((link, 1) for link in LINKS), ("logit", 2)])
def test_durations(link, causes):
    rows, predictor = period_rows(link, causes=causes)
    # Row 0 is censored and row 1 has an event.
    for place, bad in [(0, np.nan), (1, np.nan), (55, np.nan), (0, np.inf), (1, -np.inf)]:
        point = predictor.copy()
        point[place] = bad
        value = discrete.value_and_gradient(point, NONE, *rows.packed)[0][0]
        assert np.isnan(value) or (value == -np.inf and not np.isnan(bad)), (place, bad)
    predictor[0] = -np.inf
    assert discrete.pointwise(predictor, *rows.packed)[0] == 0


@pytest.mark.parametrize(
    ("own", "curve"), [(0, 0), (-250, 300), (250, -900), (-750, 900), (0, 900), (40, 0), (-40, 0)]
)
def test_logit_whatever_the_size_of_its_two_factors(own, curve):
    rows, predictor = period_rows("logit")
    predictor += np.repeat([own, curve], [40, 30])
    weights, periods = np.random.default_rng(0).normal(size=40), np.arange(30)
    eta = predictor[:40, None] + rows.weight[:, 0] * predictor[40:]
    at_risk = (periods >= rows.first[:, None]) & (periods < rows.last[:, None])
    sign = np.where((periods == rows.last[:, None] - 1) & (rows.outcome[:, None] > 0), 1, -1)
    score = weights[:, None] * at_risk * sign * special.expit(-sign * eta)
    exact = (at_risk * special.log_expit(sign * eta)).sum(axis=1)
    found = discrete.pointwise(predictor, *rows.packed)
    np.testing.assert_allclose(found, exact, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(
        discrete.value_and_gradient(predictor, weights, *rows.packed)[1],
        np.append(score.sum(axis=1), rows.weight[:, 0, 0] @ score),
        atol=1e-11,
    )


@pytest.mark.parametrize("lengths", [[1600], [100], [100] * 8], ids=["long", "short", "lanes"])
@pytest.mark.parametrize("n", [2, 4, 5])
def test_forward(lengths, n):
    rng = np.random.default_rng(n)
    sweeps = [rng.normal(size=length) for length in lengths]
    point, call = run(*random_chain(rng, n), rng.normal(size=n), np.ones(n), sweeps)
    for place in range(len(point)):
        for bad in (np.nan, np.inf):
            spoilt = point.copy()
            spoilt[place] = bad
            # An infinite level only rules its state out.
            is_level = bad == np.inf and place >= n + n * n and (len(point) - place) % 2
            value = call(spoilt)[0][0]
            assert np.isfinite(value) if is_level else not np.isfinite(value), (place, bad)


@pytest.mark.parametrize("stay", [0, 1e-12, 1e-9])
def test_forward_with_a_state_that_is_left_at_once(stay):
    y, means, sds = np.random.default_rng(0).normal(size=1600), np.array([-1.0, 1]), np.ones(2)
    initial, transition = np.full(2, 0.5), np.array([[stay, 1 - stay], [0.3, 0.7]])
    point, call = run(initial, transition, means, sds, [y])
    exact = in_logs(initial, transition, normal_table(y, means, sds))
    assert call(point)[0][0] == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("kinds", [1, 200])
def test_kalman(size, kinds):
    series = np.random.default_rng(0).normal(size=200)
    packed = system.pack(system.SAMPLED, size, np.arange(200) % kinds)
    values = np.full(2 * (size + kinds), 0.5)
    # A rate, a variance, a mean and a noise. An infinite rate is white noise, which is valid.
    for place in (0, size, 2 * size, -1):
        for bad in (np.nan, np.inf, -np.inf):
            point = values.copy()
            point[place] = bad
            total = Kalman.kernel(point, NONE, series, *packed)[0][0]
            for value in (total, PointwiseKalman.kernel(point, series, *packed).sum()):
                is_valid = place == 0 and bad == np.inf
                assert np.isfinite(value) if is_valid else not value > -np.inf, (place, bad)


@pytest.mark.parametrize("place", range(7))
def test_lattice_refuses_nan(place):
    values = VALUES.copy()
    values[place] = np.nan
    assert filtering.value_and_gradient(values, NONE, RETURNS)[0][0] == -np.inf
    assert filtering.pointwise(values, RETURNS).sum() == -np.inf
