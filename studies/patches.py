"""Does the search find the highest mode of a patch? Run `python -m studies.patches`.

Each simulated patch has 1 to 8 two-state channels, an open probability from 0.0002 to 0.95, steps
of 4 to 16 noise sds in either direction, and any baseline. The simulator and the forward pass here
share no code with hazardzoo.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from tqdm import tqdm

import hazardzoo as hz
from hazardzoo.arrays import Floats
from studies.models import print_table

DT, TARGET = 1e-4, 0.98
NAMES = ("C -> O", "O -> C", "shut.level", "open.level", "shut.sd", "open.sd")


class Patch(NamedTuple):
    """The number of channels, then the parameters in the order of `NAMES`."""

    channels: int
    opening: float
    shutting: float
    shut_level: float
    open_level: float
    shut_sd: float
    open_sd: float

    @property
    def open_probability(self) -> float:
        return self.opening / (self.opening + self.shutting)

    @property
    def truth(self) -> dict[str, float]:
        return dict(zip(NAMES, self[1:], strict=True))

    def emission(self, count: Floats) -> tuple[Floats, Floats]:
        """Return the current's mean and sd while `count` channels are open."""
        variance = self.shut_sd**2 + count * (self.open_sd**2 - self.shut_sd**2)
        mean = self.shut_level + count * (self.open_level - self.shut_level)
        return mean, np.sqrt(np.maximum(variance, 1e-300))

    def open_channels(self, samples: int, rng: np.random.Generator) -> Floats:
        """Draw each channel's stays in continuous time, from equilibrium, and sample them."""
        times, count = DT * np.arange(samples), np.zeros(samples)
        for _ in range(self.channels):
            first = int(rng.random() < self.open_probability)
            means, ends = np.roll([1 / self.opening, 1 / self.shutting], first), np.zeros(1)
            while ends[-1] <= times[-1]:
                ends = np.append(ends, ends[-1] + rng.exponential(np.tile(means, 500)).cumsum())
            count += (first + np.searchsorted(ends[1:], times)) % 2
        return count

    def record(self, samples: int, rng: np.random.Generator) -> Floats:
        return rng.normal(*self.emission(self.open_channels(samples, rng)))

    def log_likelihood(self, current: Floats) -> float:
        count = np.arange(self.channels + 1.0)
        rates = np.diag(self.opening * count[:0:-1], 1) + np.diag(self.shutting * count[1:], -1)
        transition = linalg.expm((rates - np.diag(rates.sum(axis=1))) * DT)
        chances = stats.binom.pmf(count, self.channels, self.open_probability)
        totals = np.empty(len(current))
        for t, density in enumerate(stats.norm.pdf(current[:, None], *self.emission(count))):
            totals[t] = chances @ density
            chances = (chances * density / totals[t]) @ transition
        return float(np.log(totals).sum())


def random_patch(rng: np.random.Generator) -> Patch:
    """Half have rare openings. The briefer of the two stays lasts 5 to 100 samples on average."""
    p = (
        stats.loguniform.rvs(2e-4, 0.05, random_state=rng)
        if rng.random() < 0.5
        else rng.uniform(0.05, 0.95)
    )
    total = stats.loguniform.rvs(100, 2000, random_state=rng) / max(p, 1 - p)
    step = rng.choice([-1, 1]) * stats.loguniform.rvs(0.5, 10, random_state=rng)
    channels, shut = int(rng.integers(1, 9)), rng.normal(0, 3) * step
    # The noisiest level, with every channel open, has the stated ratio of step to noise.
    noisiest, excess = abs(step) / (4 * 4 ** rng.random() ** 2), rng.choice([0, 0.2])
    sd = noisiest / np.sqrt(1 + channels * excess)
    return Patch(
        channels, p * total, (1 - p) * total, shut, shut + step, sd, sd * np.sqrt(1 + excess)
    )


def trial(rng: np.random.Generator) -> dict[str, float]:
    patch = random_patch(rng)
    # Long enough for five openings on average, within 3 to 20 seconds.
    samples = int(np.clip(5 / (patch.channels * patch.opening * DT), 30_000, 200_000))
    current = patch.record(samples, rng)
    openings = "up" if patch.open_level > patch.shut_level else "down"
    scheme = hz.Scheme("C <-> O", open=["O"])
    with warnings.catch_warnings(action="ignore"):
        model = hz.ion_channel(current, scheme, dt=DT, channels=patch.channels, openings=openings)
        fit = hz.fit(model, "laplace", draws=200, random_seed=rng, progressbar=False)
    found = Patch(patch.channels, *fit.summary().loc[list(NAMES), "mode"])
    return {
        "channels": patch.channels,
        "open probability": patch.open_probability,
        "excess": found.log_likelihood(current) - patch.log_likelihood(current),
        "passed": fit.diagnostics().ok and not fit.diagnostics().concerns,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.patches", description=__doc__)
    parser.add_argument("--patches", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    seeds = tqdm(range(given.patches), disable=None)
    rows = [{"patch": k} | trial(np.random.default_rng([given.seed, k])) for k in seeds]
    if misses := [row for row in rows if not row["excess"] >= 0]:
        print("The mode's log likelihood, less the truth's, is the excess.\n")
        print_table([{name: f"{value:.3g}" for name, value in row.items()} for row in misses])
    print(
        f"\nThe mode was at least as likely as the truth in {len(rows) - len(misses)} of "
        f"{len(rows)} patches. {sum(row['passed'] for row in rows)} fits passed every check."
    )
    sys.exit(len(rows) - len(misses) < TARGET * len(rows))
