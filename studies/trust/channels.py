"""Simulated patch-clamp records: sound ones at the extremes, and the mistakes that users make."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import hazardzoo as hz
from hazardzoo.arrays import Floats
from studies.patches import DT, Patch
from studies.trust.case import Case, Trial

TWO = hz.Scheme("C <-> O", open=["O"])
THREE = hz.Scheme("C1 <-> C2 <-> O", open=["O"])
STEP = hz.Scheme("C <-> O -> I, C -> I", open=["O"])
SUBLEVEL = hz.Scheme("C <-> O <-> S", open={"O": "open", "S": "sub"})
RATES = {"C -> O": 100.0, "O -> C": 400.0}
BURSTS = {"C1 -> C2": 100.0, "C2 -> C1": 400.0, "C2 -> O": 1500.0, "O -> C2": 600.0}
SODIUM = {"C -> O": 2000.0, "O -> C": 600.0, "O -> I": 900.0, "C -> I": 500.0}
SUBSTATE = RATES | {"O -> S": 200.0, "S -> O": 500.0}
USUAL = Patch(1, 100, 400, shut_level=0, open_level=2, shut_sd=0.3, open_sd=0.3)

type Simulate = Callable[[np.random.Generator], Trial]
type Change = Callable[[Floats, np.random.Generator], Any]


def patch(
    samples: int = 30_000,
    change: Change = lambda current, rng: current,
    given: dict[str, Any] | None = None,
    **settings: float,
) -> Simulate:
    """Simulate with the independent simulator, `change` the record, and fit as `given`."""

    def simulate(rng: np.random.Generator) -> Trial:
        true = USUAL._replace(**settings)
        options = {"dt": DT, "channels": true.channels} | (given or {})
        model = hz.ion_channel(change(true.record(samples, rng), rng), TWO, **options)
        truth = {name: true.truth[name] for name in RATES}
        return Trial(model, truth | {"step": true.open_level - true.shut_level}, step)

    return simulate


def step(fit: Any) -> dict[str, Floats]:
    return {"step": fit.scalars()["open.level"] - fit.scalars()["shut.level"]}


def gated(
    scheme: hz.Scheme, rates: dict[str, float], given: dict[str, Any] | None = None, **made: Any
) -> Simulate:
    """Simulate any scheme. `given` may name another `scheme` to fit."""

    def simulate(rng: np.random.Generator) -> Trial:
        sweeps = scheme.simulate(rates, dt=DT, random_seed=rng, **{"samples": 20_000} | made)
        model = hz.ion_channel(sweeps, dt=DT, **{"scheme": scheme} | (given or {}))
        # Where the scheme is wrong, no value of a rate is right.
        return Trial(model, {n: rates.get(n, np.nan) for n in model.scheme.parameters})

    return simulate


def conditions(rng: np.random.Generator, channels: int) -> Trial:
    scheme = hz.Scheme("C <-> O", open=["O"], concentration=["C -> O"], voltage=["O -> C"])
    rates = {"C -> O": 1e8, "O -> C": 300.0, "O -> C: voltage": 0.01}
    doses, voltages = [1e-7, 3e-5, 2e-6], [-60, -60, 40]
    draw = partial(scheme.simulate, rates, dt=DT, samples=10_000, channels=channels)
    sweeps = [
        draw(concentration=c, voltage=v, levels=[0, v / 30], random_seed=rng)[0]
        for c, v in zip(doses, voltages, strict=True)
    ]
    given = {"concentration": doses, "voltage": voltages, "channels": channels}
    return Trial(hz.ion_channel(sweeps, scheme, dt=DT, **given), rates)


def wrong_power(rng: np.random.Generator) -> Trial:
    doses = [1, 3, 10]
    sweeps = [USUAL._replace(opening=40 * dose**0.5).record(20_000, rng) for dose in doses]
    scheme = hz.Scheme("C <-> O", open=["O"], concentration=["C -> O"])
    return Trial(hz.ion_channel(sweeps, scheme, dt=DT, concentration=doses), {"C -> O": np.nan})


def missing_slope(rng: np.random.Generator) -> Trial:
    voltages = [-60, 60]
    sweeps = [USUAL._replace(shutting=400 * np.exp(v / 100)).record(20_000, rng) for v in voltages]
    scheme = hz.Scheme("C <-> O", open=["O"], voltage=["C -> O"])
    return Trial(hz.ion_channel(sweeps, scheme, dt=DT, voltage=voltages), {"O -> C": np.nan})


def plus(added: Callable[[Floats], Floats]) -> Change:
    """Add a function of the time in seconds."""
    return lambda current, rng: current + added(DT * np.arange(len(current)))


def spikes(size: float, count: int) -> Change:
    return lambda y, rng: (
        y + size * (rng.permutation(len(y)) < count) * rng.uniform(0.5, 1.5, len(y))
    )


def gaps(current: Floats, rng: np.random.Generator) -> Floats:
    return np.where(np.repeat(rng.random(len(current) // 50) < 0.2, 50), np.nan, current)


def offsets(current: Floats, rng: np.random.Generator) -> Floats:
    return current.reshape(6, -1) + np.append(0, rng.normal(0, 1, 5))[:, None]


def short_sweeps(length: int, spread: float) -> Change:
    def change(current: Floats, rng: np.random.Generator) -> Floats:
        sweeps = current.reshape(-1, length)
        return sweeps + np.append(0, rng.normal(0, spread, len(sweeps) - 1))[:, None]

    return change


def padded(current: Floats, rng: np.random.Generator) -> Floats:
    sweeps = current.reshape(-1, 1000)
    return sweeps * (np.arange(1000) < rng.integers(500, 1000, (len(sweeps), 1)))


def transients(current: Floats, rng: np.random.Generator) -> Floats:
    return current.reshape(-1, 2000) + 100 * np.exp(-np.arange(2000) / 3)


def with_times(current: Floats, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({"seconds": DT * np.arange(len(current)), "pA": current})


def smoothed(current: Floats, rng: np.random.Generator) -> Floats:
    return signal.lfilter(*signal.bessel(4, 1000, fs=1 / DT, norm="mag"), current)


def rundown(current: Floats, rng: np.random.Generator) -> Floats:
    return np.append(current, USUAL._replace(opening=10).record(5 * len(current), rng))


def bessel(channels: int, rates: dict[str, float]) -> Simulate:
    options = {"bessel": 3000, "channels": channels}
    return gated(
        TWO, rates, options | {"order": 2 if channels == 1 else 1}, noise_sd=0.1, **options
    )


AFTER_STEP = {"samples": 100, "sweeps": 200, "start": "C"}
MANY = {"channels": 8, "opening": 900, "shutting": 100}
BY_SWEEP = {"baseline": "sweep", "openings": "up"}
SLOW = {"opening": 30, "shutting": 30, "given": BY_SWEEP}
SOUND = {
    "one channel": patch(),
    "one channel, 2,000 samples": patch(2000),
    "one channel, a million samples": patch(1_000_000),
    "nearly always open": patch(opening=1000, shutting=10),
    "rare openings": patch(200_000, opening=1, shutting=1000),
    "rare openings of 4 sds": patch(200_000, opening=1, shutting=1000, open_level=-1.2),
    "rare openings of six channels": patch(60_000, channels=6, opening=1, shutting=1000),
    "fast gating": patch(opening=2000, shutting=4000),
    "steps of 1.5 sds": patch(shut_sd=1.3, open_sd=1.3),
    "steps of 200 sds": patch(shut_sd=0.01, open_sd=0.01),
    "noisy openings": patch(shut_sd=0.1, open_sd=0.5),
    "three slow channels": patch(channels=3, opening=2, shutting=4),
    "two channels in bursts": gated(THREE, BURSTS | {"C1 -> C2": 10}, {"channels": 2}, channels=2),
    "five channels": patch(channels=5, opening=150, shutting=60),
    "eight channels, never all shut": patch(**MANY, open_level=-2),
    "amperes": patch(open_level=-2e-12, shut_sd=3e-13, open_sd=3e-13),
    "coarse rounding, far from zero": patch(
        change=lambda y, rng: np.round(4 * y) / 4 + 2048, given={"openings": "up"}
    ),
    "missing stretches": patch(change=gaps),
    "offsets between sweeps": patch(change=offsets, given={"baseline": "sweep"}),
    "offsets, and sweeps that never shut": patch(12_000, short_sweeps(200, 0.1), **SLOW),
    "offsets of half a step, and stacked openings": patch(
        15_000, short_sweeps(500, 1), BY_SWEEP, channels=4, opening=200, shutting=200
    ),
    "a digitiser as coarse as the noise": patch(change=lambda y, rng: np.round(y / 0.4) * 0.4),
    "linear drift": patch(change=plus(lambda t: 2 * t), given={"drift": True}),
    "a negligible wander": patch(300_000, plus(lambda t: 0.03 * np.sin(3 * t))),
    "one spike in a long record": patch(300_000, spikes(8, 1)),
    "bursts": gated(THREE, BURSTS),
    "a sublevel": gated(SUBLEVEL, SUBSTATE, levels=[0, -3, -1.2]),
    "two channels with a sublevel": gated(
        SUBLEVEL, SUBSTATE, {"channels": 2}, channels=2, levels=[0, 4, 1.2]
    ),
    "autoregressive noise": gated(TWO, RATES, {"noise": "ar"}, ar=[0.7]),
    "a Bessel filter": bessel(1, RATES),
    "two channels through a Bessel filter": bessel(2, {"C -> O": 20, "O -> C": 1500}),
    "an estimated filter": gated(TWO, RATES, {"taps": 3}, taps=[0.2, 0.7, 0.1], samples=8000),
    "sweeps after a step": gated(STEP, SODIUM, {"start": "C"}, **AFTER_STEP),
    "four channels after a step": gated(
        STEP, SODIUM, {"start": "C", "channels": 4}, channels=4, **AFTER_STEP
    ),
    "concentrations and voltages": partial(conditions, channels=1),
    "three channels in several conditions": partial(conditions, channels=3),
}
MISTAKES = {
    "too few samples": (patch(60), ""),
    "three openings": (patch(opening=1, shutting=1000), ""),
    "a brief record of many channels": (
        patch(
            1500, **MANY | {"opening": 100}, shut_level=7, open_level=9, given={"openings": "up"}
        ),
        "is shut|No channel",
    ),
    "no channel": (patch(open_level=0), "No channel"),
    "no channel in coloured noise": (patch(change=smoothed, open_level=0), "autocorrelated"),
    "no channel in coloured noise, modelled": (
        gated(TWO, RATES, {"noise": "ar"}, ar=[0.7], levels=[0, 0]),
        "No channel",
    ),
    "no channel, but spikes": (patch(change=spikes(5, 40), open_level=0), "spikes"),
    "a filter ignored": (patch(change=smoothed), "autocorrelated"),
    "sampling far above the cut-off": (
        gated(TWO, RATES, {"bessel": 1500}, bessel=1500, samples=3000),
        r"decimate\(2\)",
    ),
    "a noisy record sampled at five times the cut-off": (
        gated(TWO, RATES, {"bessel": 2000}, bessel=2000, samples=3000, noise_sd=0.3),
        r"decimate\(2\)",
    ),
    "mains hum": (patch(change=plus(lambda t: 0.6 * np.sin(100 * np.pi * t))), "hum"),
    "a wandering baseline": (patch(change=plus(lambda t: 1.5 * np.sin(2.5 * t))), "wanders"),
    "drift ignored": (patch(change=plus(lambda t: t)), "wanders"),
    "offsets ignored": (patch(change=offsets), "wanders|levels"),
    "offsets that hide a sweep's level": (
        patch(12_000, short_sweeps(200, 4), **SLOW),
        "whole step away",
    ),
    "a jump in the baseline": (patch(change=plus(lambda t: 1.0 * (t > 2))), "wanders|levels"),
    "capacitive transients": (patch(change=transients), "transients"),
    "spikes": (patch(change=spikes(-10, 30)), "spikes"),
    "spikes among rare openings": (patch(100_000, spikes(8, 10), opening=2), "spikes"),
    "a missing-value code": (
        patch(change=lambda y, rng: np.nan_to_num(gaps(y, rng), nan=-999)),
        "",
    ),
    "sweeps padded with zeros": (patch(change=padded), "one exact value"),
    "half the record blanked": (
        patch(change=lambda y, rng: y * (np.arange(len(y)) >= len(y) // 2)),
        "one exact value",
    ),
    "a saturated amplifier": (patch(change=lambda y, rng: np.minimum(y, 1.5)), ""),
    "two channels as one": (
        patch(channels=2, opening=20, given={"channels": 1}),
        "raise `channels`",
    ),
    "five channels as two": (
        patch(channels=5, opening=300, given={"channels": 2}),
        "raise `channels`",
    ),
    "one channel as three": (patch(given={"channels": 3}), "fewer channels"),
    "three channels as five": (
        patch(channels=3, opening=400, given={"channels": 5}),
        "fewer channels",
    ),
    "three channels as six": (
        patch(channels=3, opening=130, given={"channels": 6}),
        "fewer channels",
    ),
    "five channels as six": (
        patch(channels=5, opening=400, shutting=100, given={"channels": 6, "openings": "up"}),
        "channels=5",
    ),
    "five channels as four": (
        patch(channels=5, opening=400, shutting=100, given={"channels": 4, "openings": "up"}),
        "channels=5|at least 5",
    ),
    "four busy channels as three": (
        patch(channels=4, opening=950, shutting=50, given={"channels": 3, "openings": "up"}),
        "channels=4|at least 4",
    ),
    "a rate fixed per millisecond": (patch(given={"priors": {"O -> C": 0.4}}), "rates do not fit"),
    "sds fixed too low": (patch(given={"priors": {"*.sd": 0.1}}), "noise has an sd"),
    "a wrong power of concentration": (wrong_power, "do not fit the record at concentration"),
    "a voltage dependence left out": (missing_slope, "do not fit the record at voltage"),
    "a sublevel ignored": (
        gated(SUBLEVEL, SUBSTATE, {"scheme": TWO}, levels=[0, 2, 1]),
        "sublevel",
    ),
    "a sublevel that is not there": (gated(TWO, RATES, {"scheme": SUBLEVEL}), "one class fewer"),
    "a shut state ignored": (gated(THREE, BURSTS, {"scheme": TWO}), "dwell times"),
    "rundown": (patch(change=rundown), "dwell times"),
    "a step ignored": (
        gated(TWO, {"C -> O": 900, "O -> C": 300}, **AFTER_STEP | {"samples": 30}),
        "start",
    ),
    "a leak that hides the direction": (patch(shut_level=2.2, open_level=0.2), "is shut"),
    "a large leak": (patch(shut_level=20, open_level=18, opening=800), "is shut"),
    "the wrong direction": (patch(open_level=-2, given={"openings": "up"}), "is shut"),
    "dt in milliseconds": (patch(given={"dt": 0.1}), "in seconds"),
    "the sampling rate as dt": (patch(given={"dt": 10_000}), "in seconds"),
    "sweeps in columns": (patch(change=lambda y, rng: y.reshape(10, -1).T), "transpose"),
    "times read as a sweep": (patch(change=with_times), "not be a current"),
    "a voltage command": (
        patch(change=lambda y, rng: np.tile(np.repeat([-80, 0], 500), 9)),
        "not be a current",
    ),
    "an idealised trace": (patch(change=lambda y, rng: y > 1), "not be a current"),
    "a list of dwell times": (
        patch(change=lambda y, rng: rng.exponential(np.tile([10, 2.5], 2000))),
        "not a current",
    ),
}
CASES = [
    *(Case(name, simulate, sound=True) for name, simulate in SOUND.items()),
    *(Case(name, simulate, cause=cause) for name, (simulate, cause) in MISTAKES.items()),
]
