"""The Kalman likelihood on simulated days, and fits of USD/CHF."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from statsmodels.tsa.statespace.mlemodel import MLEModel

import hazardzoo as hz
from benchmarks.ess import LOW_RANK, Peer, ess_row
from benchmarks.tools import Row, best_seconds, growth_rows, with_gradient

DAYS = 5000
# The mean, the noise variance, two rates and two variances, near those of the S&P 500.
POINT = np.array([-9.5, 0.15, 0.008, 0.2, 0.75, 0.16])


class StateSpace(MLEModel):
    """Two states, with a known stationary start, which spares a Lyapunov solve."""

    def __init__(self, series: Any, known: Any) -> None:
        super().__init__(series, k_states=2)
        self["design"], self["selection"], self.known = np.ones((1, 2)), np.eye(2), known

    def update(self, params: Any, **options: Any) -> None:
        params = super().update(params, **options)
        phi, variances = np.exp(-params[2:4]), params[4:]
        self["obs_intercept"] = params[:1]
        self["obs_cov"] = np.reshape(params[1] + self.known, (1, 1, -1))
        self["transition"], self["state_cov"] = np.diag(phi), np.diag(variances * (1 - phi**2))
        self.ssm.initialize_known(np.zeros(2, dtype=params.dtype), np.diag(variances))


def by_scan(series: Any, known: Any, point: Any) -> Any:
    """Write the filter in scalars, which `scan` runs faster than small matrices."""

    def step(y: Any, noise: Any, a: Any, b: Any, aa: Any, ab: Any, bb: Any, *fixed: Any) -> Any:
        phi_a, phi_b, step_a, step_b = fixed
        error, with_a, with_b = y - a - b, aa + ab, ab + bb
        variance = with_a + with_b + noise
        gain_a, gain_b = with_a / variance, with_b / variance
        return (
            phi_a * (a + gain_a * error),
            phi_b * (b + gain_b * error),
            phi_a**2 * (aa - gain_a * with_a) + step_a,
            phi_a * phi_b * (ab - gain_a * with_b),
            phi_b**2 * (bb - gain_b * with_b) + step_b,
            pt.log(2 * np.pi * variance) + error**2 / variance,
        )

    phi, zero = pt.exp(-point[2:4]), pt.zeros(())
    steps = point[4:] * (1 - phi**2)
    outputs = pytensor.scan(
        step,
        sequences=[
            pytensor.shared(series) - point[0],
            pytensor.shared(known + 0 * series) + point[1],
        ],
        outputs_info=[zero, zero, point[4], zero, point[5], None],
        non_sequences=[phi[0], phi[1], steps[0], steps[1]],
        return_updates=False,
    )
    return -0.5 * outputs[-1].sum()


def contenders(known: Any) -> list[Any]:
    """Return our call, statsmodels' and `scan`'s, having checked that they agree."""
    series = StateSpace(np.zeros(DAYS), known).simulate(POINT, DAYS, rng=np.random.default_rng(0))
    peer = StateSpace(series, known)
    calls = [
        with_gradient(
            lambda p: hz.ops.kalman_log_likelihood(
                series, mean=p[0], noise=p[1] + known, rates=p[2:4], variances=p[4:]
            ).sum(),
            POINT,
        ),
        lambda: (peer.loglike(POINT), peer.score(POINT)),
        with_gradient(lambda point: by_scan(series, known, point), POINT),
    ]
    for call in calls[1:]:
        np.testing.assert_allclose(np.hstack(call()), np.hstack(calls[0]()), rtol=1e-4)
    return calls


def _gradient_rows(noise: str, known: Any, target: float, headline: bool) -> Iterator[Row]:
    ours, statsmodels, scan = best_seconds(*contenders(known))
    work = f"Volatility gradient, two components, 5,000 simulated days, {noise} noise"
    yield Row(work, "a Kalman filter in `scan`", ours, scan, 20, headline=headline)
    yield Row(work, "statsmodels' `loglike` and its numerical `score`", ours, statsmodels, target)


def gradient() -> Iterator[Row]:
    by_day = np.random.default_rng(1).gamma(4, 0.01, DAYS)
    yield from _gradient_rows("daily", by_day, 30, headline=True)


def steady_gradient() -> Iterator[Row]:
    yield from _gradient_rows("constant", 0.0, 100, headline=False)


def sampling() -> Iterator[Row]:
    days = hz.realised_measures(hz.datasets.usdchf(), "30min")["realised_variance"].dropna()
    series = np.log(days.to_numpy())
    with pm.Model() as written:
        # Our priors, on two AR(1) components.
        slow, gap = pm.LogNormal("rate", np.log(0.02), 1.5), pm.LogNormal("gap", np.log(10), 1)
        mean, slow_sd = pm.Normal("mean", series.mean(), 2), pm.Gamma("slow_sd", 2, 4)
        # The data fix the daily variation, and hardly how the noise and the fast part share it.
        size, angle = pm.HalfFlat("raw_size"), pm.Uniform("raw_angle", 0, np.pi / 2)
        stretched = size / pt.sqrt(-pt.expm1(-slow * (1 + gap)))
        fast_sd = pm.Deterministic("fast_sd", stretched * pt.cos(angle))
        noise = pm.Deterministic("noise", size * pt.sin(angle))
        priors = pm.logp(pm.Gamma.dist(2, 4), fast_sd) + pm.logp(pm.Gamma.dist(3, 10), noise)
        pm.Potential("priors", priors + pt.log(stretched))
        point = pt.stack([mean, noise**2, slow, slow * (1 + gap), slow_sd**2, fast_sd**2])
        pm.Potential("days", by_scan(series, 2 / 48, point))
    # From a random start, one of the peer's chains can stay on a minor peak.
    start = {"rate": 0.02, "gap": 20.0, "slow_sd": 0.4, "raw_size": 0.4, "raw_angle": 1.0}
    peer = Peer(written, "a `scan` in PyMC, nutpie's low-rank adaptation", LOW_RANK, start)
    model = hz.ou_volatility(days, returns_per_day=48)
    yield ess_row("USD/CHF, two components", model, peer, 20, draws=3000, headline=False)


def value_at_risk() -> Iterator[Row]:
    returns = hz.realised_measures(hz.datasets.usdchf())["return"]

    def fit() -> Any:
        return hz.fit(hz.latent_volatility(returns), "laplace", random_seed=1, progressbar=False)

    fitted = fit()
    seconds = best_seconds(
        lambda: fitted.value_at_risk(random_seed=1, progressbar=False), fit, rounds=2
    )
    work = f"One-day value at risk from `latent_volatility`, {len(returns):,} days of USD/CHF"
    yield Row(work, "its Laplace fit", *seconds, 1, ceiling=True, headline=True)


def _longer(size: int) -> Any:
    days = size * DAYS
    series = StateSpace(np.zeros(days), 0.0).simulate(POINT, days, rng=np.random.default_rng(0))
    return hz.ou_volatility(np.exp(series), returns_per_day=78)


def growth() -> Iterator[Row]:
    yield from growth_rows("5,000 days", _longer)


HEADLINES = [gradient, value_at_risk]
BENCHMARKS = [*HEADLINES, sampling, steady_gradient, growth]
