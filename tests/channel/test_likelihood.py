"""The channel likelihood, against SciPy's matrix exponential and sums over paths."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm, toeplitz
from scipy.special import logsumexp

import hazardzoo as hz
from hazardzoo.ops.forward import logs
from hazardzoo.ops.forward.channel import parameters_or_pullback
from hazardzoo.ops.forward.layout import pack, sweep_at
from hazardzoo.ops.forward.op import forward_for
from tests.channel.helpers import (
    DT,
    LOOP,
    THREE,
    THREE_RATES,
    TWO,
    TWO_RATES,
    build,
    every_path,
    exact_filtered,
    in_logs,
    normal_table,
    stationary,
    values_of,
)
from tests.helpers import finite_differences

NOISE = {"shut.level": 0.1, "open.level": 1.2, "shut.sd": 0.2, "open.sd": 0.3}
FAST = {"C -> O": 1500.0, "O -> C": 2500.0}
GATED = hz.Scheme(
    "C1 <-> C2 <-> O <-> C1, O <-> S",
    open={"O": "open", "S": "sub"},
    tied={"S -> O": "2 * C2 -> C1"},
    concentration=["C1 -> C2", "C1 -> O"],
    voltage=["C2 -> O", "O -> C1"],
    detailed_balance=True,
)


def traces(lengths, seed=0):
    rng = np.random.default_rng(seed)
    return [TWO.simulate(FAST, dt=DT, samples=n, random_seed=rng)[0] for n in lengths]


def likelihood(model, named):
    return model.structure.log_likelihood(values_of(model, named))


@pytest.mark.parametrize("speed", [1e-3, 1, 1e3])
def test_white_noise_with_gaps_offsets_and_drift(speed):
    sweeps, rates = traces([300, 40]), {k: speed * v for k, v in THREE_RATES.items()}
    sweeps[0][[0, 7, 8]] = np.nan
    lines = {"baseline.offset[1]": 0.3, "baseline.drift[0]": 5.0, "baseline.drift[1]": -20.0}
    model = build(sweeps, THREE, baseline="sweep", drift="sweep")
    q = THREE.generator(rates)
    flat = [sweeps[0] - 5 * DT * np.arange(300), sweeps[1] - 0.3 + 20 * DT * np.arange(40)]
    tables = [normal_table(y, [0.1, 0.1, 1.2], [0.2, 0.2, 0.3]) for y in flat]
    exact = [in_logs(stationary(q), expm(q * DT), table) for table in tables]
    np.testing.assert_allclose(likelihood(model, rates | NOISE | lines), exact, rtol=1e-10)


@pytest.mark.parametrize("start", ["equilibrium", "free", {"C1": 3, "O": 1}])
def test_three_channels_equal_the_product_chain(start):
    [y], q = traces([60]), THREE.generator(THREE_RATES)
    odds = {"start.odds[C2]": 2.0, "start.odds[O]": 1.0} if start == "free" else {}
    first = {"equilibrium": stationary(q), "free": [0.25, 0.5, 0.25]}.get(
        str(start), [0.75, 0, 0.25]
    )
    step, opened = expm(q * DT), (np.indices((3, 3, 3)) == 2).sum(axis=0).ravel()
    table = normal_table(2 * y, 0.1 + 1.1 * opened, np.sqrt(0.04 + 0.05 * opened))
    exact = in_logs(
        np.kron(np.kron(first, first), first), np.kron(np.kron(step, step), step), table
    )
    model = build(2 * y, THREE, channels=3, start=start)
    assert likelihood(model, THREE_RATES | NOISE | odds)[0] == pytest.approx(exact, rel=1e-10)


def test_conditions():
    scheme = hz.Scheme("C <-> O", "O", concentration="C -> O", voltage="O -> C")
    sweeps, doses, volts = traces([50, 60, 70]), [2.0, 0.5, 2.0], [-60, -60, 20]
    named = TWO_RATES | {"O -> C: voltage": 0.01}
    for volt in (-60, 20):
        named |= {k.replace(".", f"[{volt}]."): v * (1 + volt / 100) for k, v in NOISE.items()}
    ours = likelihood(build(sweeps, scheme, concentration=doses, voltage=volts), named)
    for found, y, dose, volt in zip(ours, sweeps, doses, volts, strict=True):
        up, down, size = 300 * dose, 700 * np.exp(0.01 * volt), 1 + volt / 100
        q = np.array([[-up, up], [down, -down]])
        table = normal_table(y, size * np.array([0.1, 1.2]), size * np.array([0.2, 0.3]))
        assert found == pytest.approx(in_logs(stationary(q), expm(q * DT), table), rel=1e-10)


def test_autoregressive_noise_is_exact():
    sweeps, q = traces([200, 8]), TWO.generator(FAST)
    named = FAST | NOISE | {"open.sd": 0.2, "noise.pacf[1]": 0.6, "noise.pacf[2]": -0.3}
    correlations = [1, 0.6]
    while len(correlations) < 8:
        correlations.append(0.6 * 1.3 * correlations[-1] - 0.3 * correlations[-2])
    paths, prior = every_path(stationary(q), expm(q * DT), 8)
    noise = stats.multivariate_normal(cov=0.04 * toeplitz(correlations))
    exact = logsumexp(prior + noise.logpdf(sweeps[1] - np.array([0.1, 1.2])[paths]))
    assert likelihood(build(sweeps, noise="ar", order=2), named)[1] == pytest.approx(exact)


@pytest.mark.parametrize("taps", [[0.7, 0.3], [0.25, 0.5, 0.25]])
def test_filtered_likelihood_approaches_the_exact_one(taps):
    options = {"levels": [0.1, 1.2], "noise_sd": [0.2, 0.3], "taps": taps, "random_seed": 0}
    sweeps = TWO.simulate(FAST, dt=DT, samples=8, sweeps=24, **options)
    exact = [exact_filtered(y, TWO.generator(FAST), [0.1, 1.2], [0.2, 0.3], taps) for y in sweeps]
    models = [build(sweeps), *(build(sweeps, taps=taps, order=order) for order in (1, 2, 4, 7))]
    errors = [np.abs(likelihood(model, FAST | NOISE) - exact).mean() for model in models]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-10


def test_estimated_taps_equal_given_ones():
    sweeps, taps = traces([100]), {"filter.tap[1]": 0.5, "filter.tap[2]": 0.1}
    given = likelihood(build(sweeps, taps=[4, 5, 1]), FAST | NOISE)
    np.testing.assert_allclose(likelihood(build(sweeps, taps=3), FAST | NOISE | taps), given)


CASES = {
    "loop": (LOOP, {}),
    "ar": (TWO, {"noise": "ar", "drift": True}),
    "ar2": (THREE, {"noise": "ar", "order": 2, "baseline": "sweep", "drift": "sweep"}),
    "filter": (THREE, {"taps": 3, "start": "free", "drift": True}),
    "bessel": (TWO, {"bessel": 3000, "channels": 2, "order": 1}),
    "absorbing": (hz.Scheme("C <-> O -> I", "O"), {"start": "C", "channels": 2}),
    "free patch": (THREE, {"start": "free", "channels": 2}),
    "gated": (GATED, {"concentration": [0, 3] + [1] * 8, "voltage": [-50, 10] + [10] * 8}),
}


def by_kernels(structure, values, weights):
    forward = forward_for(structure.packed.ints).kernel
    total, given, sweeps = forward(structure.chain_parameters(values), weights, *structure.packed)
    return total, parameters_or_pullback(values, given, *structure.mechanism), sweeps


@pytest.mark.parametrize(("scheme", "options"), CASES.values(), ids=CASES)
def test_gradient(scheme, options):
    sweeps = traces([600, 31] + [70] * 8)
    sweeps[0][[3, 510]] = sweeps[4][20] = np.nan
    model, rng = build(sweeps, scheme, **options), np.random.default_rng(1)
    scale = np.abs(start := model.structure.starts()[0]) + 0.01
    point, weights = start + 0.05 * scale * rng.normal(size=len(start)), rng.normal(size=10)

    def call(x):
        return by_kernels(model.structure, point + scale * x, weights)

    differences = finite_differences(lambda x: call(x)[2] @ weights, np.zeros(len(point)))
    np.testing.assert_allclose(call(0)[1] * scale, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("scheme", "options"), CASES.values(), ids=CASES)
def test_the_pass_in_logarithms_equals_the_scaled_ones(scheme, options):
    sweeps, weights = traces([600, 31] + [70] * 8), np.random.default_rng(1).normal(size=10)
    sweeps[0][[3, 510]] = sweeps[4][20] = np.nan
    structure = build(sweeps, scheme, **options).structure
    parameters = structure.chain_parameters(structure.starts()[0] + 0.01)
    layout = {"order": structure.order, "baseline": structure.has_baseline, "smoothed": True}
    packed = pack(structure.chain, sweeps, structure.condition_of, **layout)
    _, scaled, by_sweep = forward_for(packed.ints).kernel(parameters, weights, *packed)
    gradient = np.zeros(len(scaled))
    for position in range(len(sweeps)):
        i = sweep_at(packed.ints, position).number
        value = logs.add_sweep(parameters, *packed, position, weights[i], gradient)
        assert value == pytest.approx(by_sweep[i], rel=1e-11)
    np.testing.assert_allclose(gradient, scaled, rtol=1e-8, atol=1e-8)


def test_far_outlier_in_an_absorbing_scheme():
    scheme, rates = hz.Scheme("C -> O -> I", "O"), {"C -> O": 500.0, "O -> I": 200.0}
    sweeps = scheme.simulate(rates, dt=DT, samples=200, sweeps=8, start="C", random_seed=0)
    sweeps[0, 0] = 1e3
    model, step = build(sweeps, scheme, start="C"), expm(scheme.generator(rates) * DT)
    values = values_of(model, rates | NOISE)
    _, gradient, ours = by_kernels(model.structure, values, np.empty(0))
    tables = [normal_table(y, [0.1, 1.2, 0.1], [0.2, 0.3, 0.2]) for y in sweeps]
    np.testing.assert_allclose(ours, [in_logs([1.0, 0, 0], step, table) for table in tables])
    assert np.isfinite(gradient).all()
