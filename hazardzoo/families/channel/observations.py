"""Currents, as sweeps or stretches to hold out and outcomes to simulate."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import signal
from tqdm import tqdm

from hazardzoo.arrays import Bools, Floats, Ints
from hazardzoo.core.observations import Curve, Observations, Units, packed_value
from hazardzoo.errors import HazardzooError
from hazardzoo.families.channel.structure import ChannelStructure, structure_of
from hazardzoo.ops.forward.op import ChainParameters, forward_for
from hazardzoo.ops.kernel import Packed

_FEWEST_SWEEPS, _STRETCHES = 5, 20


class SweepObservations(Observations):
    """Outcomes are a list of sweeps."""

    unit = "sweep"
    structure: ChannelStructure

    def register(self, point: TensorVariable) -> None:
        """Add "current": every sample that is not missing, with a log density for each sweep."""
        structure = self.structure
        samples = np.concatenate(structure.sweeps)
        present = ~np.isnan(samples)
        observed = samples[present]
        data, mechanism = structure.packed.shared(), structure.mechanism.shared()

        def draw(values: Floats, *_: object, rng: np.random.Generator, size: Ints | None) -> Floats:
            shape = values.shape[:-1] if size is None else tuple(size)
            points = np.broadcast_to(values, (*shape, values.shape[-1]))
            drawn = [structure.simulate(points[at], rng) for at in np.ndindex(shape)]
            return np.reshape([np.concatenate(d)[present] for d in drawn], (*shape, len(observed)))

        def packed_for(currents: Floats) -> Packed:
            filled = samples.copy()
            filled[present] = currents
            ends = np.cumsum([len(sweep) for sweep in structure.sweeps])
            return structure.pack(np.split(filled, ends[:-1]))

        def log_density(
            value: TensorVariable, values: TensorVariable, _like: object
        ) -> TensorVariable:
            packed = packed_value(value, observed, data, packed_for)
            parameters = ChainParameters()(values, np.empty(0), *mechanism)
            return forward_for(structure.packed.ints)(parameters, np.empty(0), *packed)[2]

        # The second parameter only tells PyMC the length of a draw.
        pm.CustomDist(
            "current",
            point,
            pt.zeros(len(observed)),
            random=draw,
            logp=log_density,
            support_point=lambda *_: pt.as_tensor(observed),
            signature="(p),(n)->(n)",
            observed=observed,
            class_name="HiddenMarkov",
        )

    def records(self) -> pd.DataFrame:
        sweeps = self.structure.sweeps
        totals = [(np.sum(~np.isnan(s)), np.nansum(s), np.nansum(np.diff(s) ** 2)) for s in sweeps]
        return pd.DataFrame(totals, columns=["samples", "current", "squared steps"])

    def column(self, name: str) -> pd.Series | None:
        given = self.structure.arguments[name] if name in ("concentration", "voltage") else None
        return None if given is None else pd.Series(given)

    def divided(self, others: list[Observations], folds: int | None) -> Observations:
        """Too few sweeps, or a baseline that only its own sweep can tell, call for stretches."""
        separate = any(structure_of(other).has_sweep_baselines for other in others)
        if separate or len(self.structure.sweeps) < (folds or _FEWEST_SWEEPS):
            return StretchObservations(self.structure, self.priors)
        return self

    def pointwise(self, point: Floats) -> Floats:
        return self.structure.log_likelihood(point)

    def hiding(self, held_out: Bools) -> list[Floats]:
        """Return the sweeps, with some units missing."""
        pairs = zip(self.structure.sweeps, held_out, strict=True)
        return [sweep * np.nan if hidden else sweep for sweep, hidden in pairs]

    def without(self, held_out: Bools) -> ChannelStructure:
        return self.structure.rebuilt(self.hiding(held_out))

    def simulate(self, point: Floats, rng: np.random.Generator) -> list[Floats]:
        return self.structure.simulate(point, rng)

    def with_outcomes(self, outcomes: list[Floats]) -> ChannelStructure:
        """The search for the mode starts from guesses at the new currents, as a user's would."""
        try:
            return self.structure.rebuilt(outcomes, guess_again=True)
        except HazardzooError:
            return self.structure.rebuilt(outcomes)

    def summaries(self, outcomes: list[Floats] | None) -> dict[str, Curve]:
        sweeps = self.structure.sweeps if outcomes is None else outcomes
        samples = np.concatenate(sweeps)
        counts, edges = np.histogram(samples[~np.isnan(samples)], 80, density=True)
        longest = self.structure.longest
        lags = np.unique(np.geomspace(1, max(longest // 10, 2), 60).astype(int))
        products = np.zeros(longest)
        for sweep in sweeps:
            centred = np.nan_to_num(sweep - np.nanmean(samples))
            products[: len(sweep)] += signal.correlate(centred, centred)[len(sweep) - 1 :]
        milliseconds = 1e3 * self.structure.dt * lags
        correlations = products[lags] / products[0]
        memory = Curve(milliseconds, correlations, "lag (ms)", "autocorrelation", log_x=True)
        return {
            "amplitudes": Curve((edges[1:] + edges[:-1]) / 2, counts, "current", "density"),
            "time scales": memory,
        }


class StretchObservations(SweepObservations):
    """Unit k is the k-th of twenty equal stretches of every sweep."""

    unit = "stretch"

    def records(self) -> pd.DataFrame:
        return pd.DataFrame({"samples": np.ones(_STRETCHES)})

    def column(self, name: str) -> None:
        return None

    def hiding(self, held_out: Bools) -> list[Floats]:
        return [
            np.where(held_out[np.arange(len(sweep)) * len(held_out) // len(sweep)], np.nan, sweep)
            for sweep in self.structure.sweeps
        ]

    def log_likelihood(
        self, points: Floats, units: Units, held_out: Bools | None, bar: tqdm
    ) -> Floats:
        """A stretch's density given others is what the likelihood gains by adding it to them."""
        hidden = np.zeros(len(units), dtype=bool) if held_out is None else held_out
        wanted = np.flatnonzero(~hidden if held_out is None else hidden)
        masks = [hidden, *(hidden ^ (np.arange(len(units)) == unit) for unit in wanted)]
        totals = np.empty((len(points), len(masks)))
        for k, mask in enumerate(masks):
            packed = self.structure.pack(self.hiding(mask[units.of]))
            totals[:, k] = [self.structure.log_likelihood(p, packed).sum() for p in points]
            bar.update(len(points) * (k + 1) // len(masks) - len(points) * k // len(masks))
        return (totals[:, 1:] - totals[:, :1]) * (-1 if held_out is None else 1)
