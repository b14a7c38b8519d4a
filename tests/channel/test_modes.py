"""The highest mode of simulated patches, judged by a simulator and forward pass of their own."""

import numpy as np
import preliz as pz
import pytest

import hazardzoo as hz
from studies.patches import NAMES, Patch, trial
from studies.trust.channels import SUBLEVEL, SUBSTATE
from tests.channel.helpers import DT, TWO, TWO_RATES, build, values_of, z_scores
from tests.helpers import laplace, quietly, real_table

FIVE = Patch(5, 150, 60, 0, 1, 0.2, 0.2)
PATCHES = {
    "five channels": (FIVE, 15_000),
    "never all shut": (Patch(8, 950, 50, 3, 1, 0.5, 0.5), 10_000),
    "rare openings": (Patch(1, 0.5, 1000, 0, 2, 0.3, 0.3), 200_000),
    "rare openings of 4 sds": (Patch(1, 1, 1000, 5, 3.8, 0.3, 0.3), 100_000),
    "rare openings of many channels": (Patch(6, 1, 1000, 0, -2, 0.3, 0.3), 20_000),
}


def simulated(patch, samples, **options):
    current = patch.record(samples, np.random.default_rng(1))
    openings = "up" if patch.open_level > patch.shut_level else "down"
    return current, build(current, channels=patch.channels, openings=openings, **options)


@pytest.mark.parametrize(("patch", "samples"), PATCHES.values(), ids=PATCHES)
def test_the_mode_is_at_least_as_likely_as_the_truth(patch, samples):
    current, model = simulated(patch, samples)
    fit = laplace(model)
    found = Patch(patch.channels, *fit.summary().loc[list(NAMES), "mode"])
    assert found.log_likelihood(current) >= patch.log_likelihood(current)
    assert z_scores(fit, patch.truth).abs().max() < 4
    assert fit.diagnostics().verdict == "The fit passed every check."


def test_the_study_of_random_patches():
    assert all(trial(np.random.default_rng([0, k]))["excess"] >= 0 for k in range(3))


@pytest.mark.parametrize("method", ["laplace", "advi", "nuts"])
def test_every_method_leaves_a_start_that_is_one_level_out(method, monkeypatch):
    _, model = simulated(Patch(3, 300, 100, 0, 1, 0.2, 0.2), 3000)
    start = values_of(model, {"shut.level": 1, "open.level": 2})
    monkeypatch.setattr(model.structure, "starts", lambda: [start])
    options = {"chains": 1, "draws": 100, "tune": 100} if method == "nuts" else {}
    fit = quietly(hz.fit, model, method, random_seed=1, progressbar=False, **options)
    means = fit.summary().loc[["shut.level", "open.level", "open_probability"], "mean"]
    assert means.tolist() == pytest.approx([0, 1, 0.75], abs=0.07)


def test_a_start_one_level_out_with_noisy_openings(monkeypatch):
    _, model = simulated(Patch(6, 900, 300, 0, 1, 0.05, 0.1), 10_000)
    start = values_of(model, {"shut.level": -1, "open.level": 0})
    monkeypatch.setattr(model.structure, "starts", lambda: [start])
    assert laplace(model).summary().loc["shut.level", "mode"] == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("prior", [0.0, pz.Normal(0, 0.02)])
def test_a_stated_baseline_moves_the_start(prior, monkeypatch):
    _, model = simulated(FIVE, 5000, priors={"shut.level": prior})
    start = values_of(model, {"shut.level": 3, "open.level": 4})
    monkeypatch.setattr(model.structure, "starts", lambda: [start])
    assert laplace(model).summary().loc["open.level", "mode"] == pytest.approx(1, abs=0.02)


def test_unvisited_levels_may_not_forbid_a_quieter_opening():
    patch = Patch(8, 1, 1000, 0, 2, 0.3, 0.3)
    current, model = simulated(patch, 5000)
    assert current.max() < 3.2
    quieter = patch._replace(open_sd=0.25)
    ours = model.structure.log_likelihood(values_of(model, quieter.truth)).sum()
    assert ours == pytest.approx(quieter.log_likelihood(current), rel=1e-9)


def test_two_channels_with_a_sublevel():
    sweeps = SUBLEVEL.simulate(
        SUBSTATE, dt=DT, samples=10_000, levels=[0, -4, -1.2], channels=2, random_seed=1
    )
    fit = laplace(build(sweeps, SUBLEVEL, channels=2))
    assert z_scores(fit, SUBSTATE | {"open.level": -4, "sub.level": -1.2}).abs().max() < 4


def test_a_climb_whose_curvature_breaks_down_is_reported():
    sweeps = TWO.simulate(TWO_RATES, dt=DT, samples=40, levels=[1e4, 1e4 - 1], random_seed=1)
    model = build(sweeps, channels=2, drift=True, priors={"shut.level": 0})
    assert not quietly(laplace, model).diagnostics().ok


def test_five_channels_through_a_real_amplifier():
    data = real_table("channels/five_channels.csv")
    fit = quietly(laplace, build(data["current"].to_numpy(), TWO, channels=5))
    assert fit.open_probability().mean() == pytest.approx(data["n_open"].mean() / 5, abs=0.02)
    assert np.mean(fit.idealise()["open_channels"] == data["n_open"]) >= 0.97
