"""The forward algorithm, on a simulated four-state channel."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from hmmlearn.hmm import GaussianHMM
from scipy.linalg import expm

import hazardzoo as hz
from benchmarks.ess import Peer, ess_row
from benchmarks.tools import Row, best_seconds, growth_rows, peak_bytes, with_gradient

DT, SD = 1e-4, 0.25
SCHEME = hz.Scheme("C1 <-> O1 <-> C2 <-> O2 <-> C1", open=["O1", "O2"])
RATES = dict(zip(SCHEME.transitions, [2000, 2000, 500, 50, 200, 200, 50, 500], strict=True))
TRANSITION, CLASSES = expm(SCHEME.generator(RATES) * DT), SCHEME.class_of


def trace(samples: int, levels: Any = (0, 1)) -> Any:
    return SCHEME.simulate(
        RATES, dt=DT, samples=samples, levels=levels, noise_sd=SD, random_seed=1
    )[0]


def point(levels: Any) -> Any:
    return np.concatenate([np.full(4, 0.25), TRANSITION.ravel(), levels, np.full(len(levels), SD)])


def split(vector: Any, classes: Any) -> tuple[Any, Any, Any, Any]:
    count = max(classes) + 1
    return vector[:4], vector[4:20].reshape((4, 4)), vector[20 : 20 + count], vector[20 + count :]


def ours(y: Any, classes: Any, vector: Any, lengths: Any = None) -> Any:
    initial, transition, mean, sd = split(vector, classes)
    return hz.ops.hmm_log_likelihood(
        initial, transition, observed=y, mean=mean, sd=sd, classes=classes, lengths=lengths
    ).sum()


def by_scan(y: Any, classes: Any, vector: Any) -> Any:
    return scan_forward(y, classes, *split(vector, classes))


def scan_forward(y: Any, classes: Any, initial: Any, transition: Any, mean: Any, sd: Any) -> Any:
    """The scaled recursion, with the densities and the logarithms outside the loop."""
    z = (pytensor.shared(y)[:, None] - mean) / sd
    densities = (pt.exp(-0.5 * z**2) / (sd * np.sqrt(2 * np.pi)))[:, classes]

    def step(density: Any, predicted: Any, transition: Any) -> tuple[Any, Any]:
        joint = predicted * density
        total = joint.sum()
        return (joint / total) @ transition, total

    _, totals = pytensor.scan(
        step, densities, [initial, None], non_sequences=transition, return_updates=False
    )
    return pt.log(totals).sum()


def by_hmmlearn(y: Any, means: Any, lengths: Any = None) -> Callable[[], Any]:
    peer = GaussianHMM(4, implementation="scaling")
    peer.startprob_, peer.transmat_ = np.full(4, 0.25), TRANSITION
    peer.means_, peer.covars_ = means[:, None], np.full((4, 1), SD**2)
    return partial(peer.score_samples, y[:, None], lengths)


def gradient() -> Iterator[Row]:
    y, levels, work = (
        trace(100_000),
        np.array([0.0, 1.0]),
        "Forward gradient, 4 states, 100,000 samples",
    )
    against = "hmmlearn's `score_samples`, scaling"
    calls = [with_gradient(partial(build, y, CLASSES), point(levels)) for build in (ours, by_scan)]
    calls.append(by_hmmlearn(y, levels[CLASSES]))
    np.testing.assert_allclose(calls[0]()[1], calls[1]()[1], rtol=1e-7)
    np.testing.assert_allclose(calls[0]()[0], calls[2]()[0], rtol=1e-10)
    op, scan, peer = best_seconds(*calls)
    yield Row(work, "a `scan` forward pass", op, scan, 25)
    yield Row(work, against, op, peer, 12)

    for label, classes, means, lengths, target in (
        ("with a level for each state", np.arange(4), np.array([0, 1, 0.1, 0.9]), None, 12),
        ("in 200 sweeps", CLASSES, levels, [500] * 200, None),
    ):
        call = with_gradient(partial(ours, y, classes, lengths=lengths), point(means))
        other = by_hmmlearn(y, means[classes], lengths)
        np.testing.assert_allclose(call()[0], other()[0], rtol=1e-10)
        yield Row(f"The same, {label}", against, *best_seconds(call, other), target)


def three_states(samples: int) -> Any:
    scheme = hz.Scheme("C1 <-> C2 <-> O", open=["O"])
    rates = dict(zip(scheme.parameters, [100, 400, 1500, 600], strict=True))
    sweeps = scheme.simulate(rates, dt=DT, samples=samples, noise_sd=SD, random_seed=1)
    return hz.ion_channel(sweeps, scheme, dt=DT)


def sampling() -> Iterator[Row]:
    model = three_states(10_000)
    normals = np.array([list(e.prior.parameters.values()) for e in model.prior_table.values()])
    with pm.Model() as peer:
        rates = pm.LogNormal("rates", *normals[:4].T)
        mean, sd = pm.Normal("levels", *normals[4:6].T), pm.LogNormal("sds", *normals[6:].T)
        moves = pt.zeros((3, 3))[tuple(np.transpose(model.scheme.edges))].set(rates)
        start = pt.cumprod(pt.stack([1.0, moves[0, 1] / moves[1, 0], moves[1, 2] / moves[2, 1]]))
        # A series and squarings, since PyTensor's expm has no compiled gradient.
        small = (moves - pt.diag(moves.sum(axis=1))) * DT / 16
        transition = pt.eye(3) + small + small @ small / 2 + small @ small @ small / 6
        for _ in range(4):
            transition = transition @ transition
        y, classes = model.structure.sweeps[0], model.scheme.class_of
        pm.Potential("y", scan_forward(y, classes, start / start.sum(), transition, mean, sd))
    yield ess_row("3 states", model, Peer(peer, "a `scan` in PyMC, nutpie"), 20)


def growth() -> Iterator[Row]:
    yield from growth_rows("10,000 samples", lambda n: three_states(10_000 * n))
    y = trace(10_000_000)
    small, large = (
        with_gradient(partial(ours, part, CLASSES), point([0, 1])) for part in (y[:1_000_000], y)
    )
    work = "Forward gradient, 10 million samples"
    yield Row(work, "1 million", *best_seconds(large, small, rounds=3), 12, ceiling=True)
    yield Row(
        f"Peak memory: {work.lower()}", "the samples", peak_bytes(large), y.nbytes, None, "bytes"
    )


BENCHMARKS = [gradient, sampling, growth]
