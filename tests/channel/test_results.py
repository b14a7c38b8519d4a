"""What a fit reports, at known values: against scalcs, hmmlearn, closed forms and simulation."""

from itertools import groupby

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from scalcs import qmatlib, scalcslib
from scalcs.samples import samples
from scipy import stats
from scipy.linalg import expm

import hazardzoo as hz
from tests.channel.helpers import (
    DT,
    LOOP,
    THREE,
    THREE_RATES,
    TWO,
    TWO_RATES,
    build,
    fit_with,
    loop_rates,
    stationary,
)
from tests.helpers import SAMPLE

NOISE = {"shut.level": 0.0, "open.level": 1.0, "shut.sd": 0.2, "open.sd": 0.2}
TRACE = THREE.simulate(THREE_RATES, dt=DT, samples=3000, noise_sd=0.4, random_seed=0)[0]
STEP = hz.Scheme("C <-> O -> I, C -> I", open="O")
STEP_RATES = {"C -> O": 900.0, "O -> C": 300.0, "O -> I": 200.0, "C -> I": 100.0}


@pytest.mark.parametrize("concentration", [1e-7, 1e-5])
def test_dwell_times_match_scalcs(concentration):
    peer = samples.CH82()
    peer.set_eff("c", concentration)
    names = [f"{rate.State1.name} -> {rate.State2.name}" for rate in peer.Rates]
    rates = {name: rate.unit_rate() for name, rate in zip(names, peer.Rates, strict=True)}
    binding = ["R -> AR", "AR -> A2R", "AR* -> A2R*"]
    scheme = hz.Scheme(", ".join(names), open=["AR*", "A2R*"], concentration=binding)
    fit = fit_with(build(TRACE, scheme, concentration=1e-6), rates)
    times = np.geomspace(1e-5, 1, 20)
    sides = {"open": (peer.QAA, qmatlib.phiA(peer)), "shut": (peer.QII, qmatlib.phiF(peer))}
    for kind, (within, entry) in sides.items():
        decay, weights = scalcslib.ideal_dwell_time_pdf_components(within, entry)
        order = np.argsort(-decay)
        ours = fit.dwell_time_components(kind, concentration=concentration).mean(SAMPLE)
        np.testing.assert_allclose(ours["time_constant"], 1 / decay[order], rtol=1e-7)
        np.testing.assert_allclose(ours["area"], (weights / decay)[order], rtol=1e-6)
        density = fit.dwell_time_density(kind, times, concentration=concentration).mean(SAMPLE)
        np.testing.assert_allclose(density, np.exp(-np.outer(times, decay)) @ weights, 1e-6, 1e-12)
    chance = fit.open_probability(concentration=[concentration, 0]).mean(SAMPLE)
    np.testing.assert_allclose(chance, [qmatlib.pinf(peer.Q)[: peer.kA].sum(), 0], 1e-7, 1e-11)


def test_dwell_times_and_open_probability_before_absorption():
    fit, times = fit_with(build(TRACE, STEP, start="C"), STEP_RATES), np.array([3e-3, 0, 1e-3])
    for kind, rate in (("open", 500), ("shut", 1000)):
        density = fit.dwell_time_density(kind, times).mean(SAMPLE)
        np.testing.assert_allclose(density, rate * np.exp(-rate * times))
    exact = [expm(STEP.generator(STEP_RATES) * t)[0, 1] for t in times]
    np.testing.assert_allclose(fit.open_probability(times).mean(SAMPLE), exact)


def test_smoothing_and_viterbi_match_hmmlearn():
    sweeps, q = [TRACE[:2000], TRACE[2000:]], THREE.generator(THREE_RATES)
    fit = fit_with(build(sweeps, THREE), THREE_RATES | NOISE | {"open.sd": 0.3})
    peer = GaussianHMM(3)
    peer.startprob_, peer.transmat_ = stationary(q), expm(q * DT)
    peer.means_, peer.covars_ = np.array([[0.0], [0], [1]]), np.array([[0.04], [0.04], [0.09]])
    smoothed = fit.state_probabilities(1).mean(SAMPLE)
    np.testing.assert_allclose(smoothed, peer.predict_proba(sweeps[1][:, None]), atol=1e-9)
    path = peer.predict(TRACE[:, None], [2000, 1000])
    assert fit.idealise()["state"].tolist() == [THREE.states[i] for i in path]
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], [peer.score(s[:, None]) for s in sweeps])
    runs = [len(list(run)) for _, run in groupby(path[2000:] == 2)]
    stays = fit.dwell_times().query("sweep == 1")
    np.testing.assert_allclose(stays["duration"], np.multiply(runs, DT))
    assert stays["complete"].tolist() == [False, *[True] * (len(runs) - 2), False]


def test_idealisation_sees_through_a_filter_and_a_drift():
    truth = np.repeat([0, 1, 0, 1, 0, 1, 0], [40, 1, 30, 25, 1, 30, 40])
    taps, rng = [0.3, 0.4, 0.3], np.random.default_rng(0)
    trace = np.convolve(np.r_[0, 0, truth] + 0.05 * rng.normal(size=169), taps, "valid")
    model = build(trace + 10 * DT * np.arange(167), taps=taps, drift=True)
    fit = fit_with(
        model, TWO_RATES | NOISE | {"shut.sd": 0.03, "open.sd": 0.03, "baseline.drift": 10}
    )
    np.testing.assert_allclose(fit.idealise()["level"], truth + 10 * DT * np.arange(167))
    np.testing.assert_allclose(fit.state_probabilities().sel(state="O")[0, 0], truth, atol=1e-3)


def test_mean_current_is_the_average_of_simulated_sweeps():
    options = {"start": "C", "channels": 2, "taps": [0.2, 0.5, 0.3]}
    sweeps = STEP.simulate(STEP_RATES, dt=DT, samples=50, sweeps=4000, random_seed=0, **options)
    fit = fit_with(build(sweeps, STEP, order=1, **options), STEP_RATES | NOISE)
    for drawn in (sweeps, np.array(fit.simulate(random_seed=1))):
        error = fit.mean_current().mean(SAMPLE) - drawn.mean(axis=0)
        assert np.abs(error / stats.sem(drawn)).max() < 4


def test_simulated_dwell_times_and_noise():
    rates = {"C -> O": 30.0, "O -> C": 70.0}
    [clean] = TWO.simulate(rates, dt=DT, samples=10**6, noise_sd=0.0, random_seed=0)
    openings = [len(list(run)) * DT for level, run in groupby(clean) if level]
    assert stats.kstest(openings, stats.expon(scale=1 / 70).cdf).pvalue > 0.001
    for options, lag_one in (({"ar": [0.6, -0.3]}, 0.6), ({"taps": [1, 2, 1]}, 4 / 6)):
        [y] = TWO.simulate(rates, dt=DT, samples=10**5, levels=[0, 0], random_seed=0, **options)
        assert (y.std(), np.corrcoef(y[1:], y[:-1])[0, 1]) == pytest.approx(
            (0.2, lag_one), rel=0.02
        )


def test_residual_autocorrelation_shows_the_noise_left_unmodelled():
    sweeps = TWO.simulate(TWO_RATES, dt=DT, samples=20_000, noise_sd=0.1, ar=[0.6], random_seed=0)
    sweeps[0, 100:110] = np.nan
    named = TWO_RATES | NOISE | {"shut.sd": 0.1, "open.sd": 0.1}
    white = fit_with(build(sweeps), named).residual_autocorrelation(4).mean(SAMPLE)
    np.testing.assert_allclose(white, 0.6 ** np.arange(1, 5), atol=0.03)
    right = fit_with(build(sweeps, noise="ar"), named | {"noise.pacf[1]": 0.6})
    np.testing.assert_allclose(right.residual_autocorrelation(4), 0, atol=0.03)


def test_loop_imbalance():
    fit = fit_with(build(TRACE, LOOP), loop_rates(drive=np.e**2))
    imbalance = fit.loop_imbalance(temperature=300).sel(loop="C1 -> O1 -> C2 -> O2 -> C1")
    found = imbalance.mean().to_dataarray()
    np.testing.assert_allclose(found, [2, 2 * 25.852, 2 * 25.852 / 70], rtol=1e-4)
    with pytest.raises(hz.HazardzooError, match="no reversible loop"):
        fit_with(build(TRACE), {}).loop_imbalance()


PLOTTED = {
    "one sweep": (TWO, {}),
    "steps": (STEP, {"start": "free", "voltage": [-40, -20], "baseline": "sweep"}),
    "patch": (
        hz.Scheme("C <-> O", "O", concentration="C -> O"),
        {"channels": 2, "concentration": [0, 2]},
    ),
}


@pytest.mark.parametrize(("scheme", "options"), PLOTTED.values(), ids=PLOTTED)
def test_plots(scheme, options):
    fit = fit_with(build([TRACE[:900], TRACE[900:]] if options else TRACE, scheme, **options), {})
    for name in ("trace", "dwell_times", "mean_current", "open_probability", "residuals"):
        figure = getattr(fit, f"plot_{name}")()
        figure.canvas.draw()
        assert all(axis.lines or "time ends" in axis.get_title() for axis in figure.axes)
    drawn = fit.plot_trace(stop=0.05).axes[0].lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, fit.idealise()["level"][:500])
    for figure in (fit.plot(), scheme.plot()):
        assert set(scheme.states) <= {text.get_text() for text in figure.axes[0].texts}
