"""The forward algorithm, on simulated channels."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from hmmlearn.base import BaseHMM
from hmmlearn.hmm import GaussianHMM
from scipy.linalg import expm

import hazardzoo as hz
from benchmarks.ess import Peer, ess_row
from benchmarks.tools import Row, best_seconds, growth_rows, peak_bytes, with_gradient
from hazardzoo.arrays import Floats

DT, SD = 1e-4, 0.25
SCHEME = hz.Scheme("C1 <-> O1 <-> C2 <-> O2 <-> C1", open=["O1", "O2"])
RATES = dict(zip(SCHEME.transitions, [2000, 2000, 500, 50, 200, 200, 50, 500], strict=True))
TRANSITION, CLASSES = expm(SCHEME.generator(RATES) * DT), SCHEME.class_of
LEVELS = np.array([0, 1, 0.1, 0.9])
HMMLEARN = "hmmlearn's forward and backward passes"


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


def _against_hmmlearn(y: Floats, classes: Any, levels: Floats, lengths: Any = None) -> list[float]:
    call = with_gradient(partial(ours, y, classes, lengths=lengths), point(levels))
    peer = by_hmmlearn(y, levels[classes], lengths)
    np.testing.assert_allclose(call()[0], peer()[0], rtol=1e-10)
    return best_seconds(call, peer)


def gradient() -> Iterator[Row]:
    seconds = _against_hmmlearn(trace(100_000), np.arange(4), LEVELS)
    work = "Hidden Markov gradient, 4 states and 4 levels, 100,000 simulated samples"
    yield Row(work, HMMLEARN, *seconds, 10, headline=True)


def two_levels() -> Iterator[Row]:
    y, levels = trace(100_000), np.array([0.0, 1.0])
    work = "Hidden Markov gradient, 4 states and 2 levels"
    calls = [with_gradient(partial(build, y, CLASSES), point(levels)) for build in (ours, by_scan)]
    np.testing.assert_allclose(calls[0]()[1], calls[1]()[1], rtol=1e-7)
    yield Row(work, "a `scan` forward pass", *best_seconds(*calls), 25)
    yield Row(work, HMMLEARN, *_against_hmmlearn(y, CLASSES, levels), 10)
    yield Row(
        f"{work}, 200 sweeps", HMMLEARN, *_against_hmmlearn(y, CLASSES, levels, [500] * 200), None
    )


class SameChain(BaseHMM):
    """A channel model's hidden chain in hmmlearn, which is given its matrices ready made."""

    def __init__(self, structure: Any, values: Floats) -> None:
        chain, n, order = structure.chain, len(structure.chain.home), structure.order
        super().__init__(len(chain.base), implementation="scaling")
        initial, matrix, rows = np.split(structure.chain_parameters(values), [n, n + n * n])
        self.transmat_ = np.zeros((len(chain.base),) * 2)
        self.transmat_[chain.source, chain.target] = matrix[chain.entry]
        lead = np.linalg.matrix_power(self.transmat_, structure.lead)
        self.startprob_ = initial @ lead[chain.home]
        self.rows, self.emission = rows.reshape(-1, order + 1, order + 2), chain.emission

    def _compute_likelihood(self, samples: Floats) -> Floats:
        y, order = samples[:, 0], self.rows.shape[1] - 1
        lagged = [np.pad(y, (lag, 0))[: len(y)] for lag in range(order + 1)]
        design = np.column_stack([*lagged, -np.ones(len(y))])

        def normal(design: Floats, rows: Floats) -> Floats:
            return np.exp(-0.5 * (design @ rows.T) ** 2) * (rows[:, 0] / np.sqrt(2 * np.pi))

        densities = normal(design, self.rows[:, order])
        for t in range(order):
            densities[t] = normal(design[t], self.rows[:, t])
        return densities.take(self.emission, axis=1)


def _model_row(work: str, model: Any) -> Row:
    structure = model.structure
    values, data = structure.starts()[0], list(map(pytensor.shared, structure.data))
    call = with_gradient(lambda vector: structure.graph(vector, *data), values)
    peer = partial(SameChain(structure, values).score_samples, structure.sweeps[0][:, None])
    np.testing.assert_allclose(call()[0], peer()[0], rtol=1e-9)
    against = f"hmmlearn on its {len(structure.chain.base)} hidden states"
    return Row(work, against, *best_seconds(call, peer, rounds=3), None, headline=True)


def three_states(samples: int, **filtered: float) -> Any:
    scheme = hz.Scheme("C1 <-> C2 <-> O", open=["O"])
    rates = dict(zip(scheme.parameters, [100, 400, 1500, 600], strict=True))
    sweeps = scheme.simulate(rates, dt=DT, samples=samples, noise_sd=SD, random_seed=1, **filtered)
    return hz.ion_channel(sweeps, scheme, dt=DT, **filtered)


def ten_states(samples: int) -> Any:
    """Build two tiers of five states, shut and open, as in the MWC model of a BK channel."""
    tiers = [" <-> ".join(f"{tier}{k}" for k in range(5)) for tier in "CO"]
    rungs = [f"C{k} <-> O{k}" for k in range(5)]
    scheme = hz.Scheme(", ".join(tiers + rungs), open=[f"O{k}" for k in range(5)])
    rng = np.random.default_rng(0)
    rates = {name: rng.uniform(100, 1000) for name in scheme.parameters}
    sweeps = scheme.simulate(rates, dt=DT, samples=samples, noise_sd=SD, random_seed=1)
    return hz.ion_channel(sweeps, scheme, dt=DT)


def schemes() -> Iterator[Row]:
    work = "Channel gradient, {}, 100,000 simulated samples"
    yield _model_row(work.format("3 states, `bessel=3000`"), three_states(100_000, bessel=3000))
    yield _model_row(work.format("10 states, white noise"), ten_states(100_000))


def hand_written(model: Any) -> pm.Model:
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
    return peer


def sampling() -> Iterator[Row]:
    model = three_states(5000)
    values = model.values(model.mode().free)
    # Started at the mode, it needs half the warm-up. Low-rank adaptation is no better.
    start = {"rates": values[:4], "levels": values[4:6], "sds": values[6:]}
    peer = Peer(hand_written(model), "a `scan` in PyMC, nutpie", {"tune": 200}, start)
    yield ess_row("3 states, 5,000 simulated samples", model, peer, 20, draws=500)


def _longer(size: int) -> Any:
    return three_states(10_000 * size)


def _long_gradient(samples: int) -> Callable[[], Any]:
    return with_gradient(partial(ours, trace(samples), CLASSES), point([0, 1]))


def _take_gradient(samples: int) -> None:
    _long_gradient(samples)()


def growth() -> Iterator[Row]:
    yield from growth_rows("10,000 samples", _longer)
    sizes, work = (10_000_000, 1_000_000), "Hidden Markov gradient, 10 million samples"
    seconds = best_seconds(*map(_long_gradient, sizes), rounds=3)
    yield Row(work, "1 million", *seconds, 12, ceiling=True)
    peaks = [peak_bytes(partial(_take_gradient, size)) for size in sizes]
    work = "Peak memory of a process that simulates them and takes that gradient"
    yield Row(work, "1 million", *peaks, None, "bytes", ceiling=True)


HEADLINES = [gradient, schemes, sampling]
BENCHMARKS = [*HEADLINES, two_levels, growth]
