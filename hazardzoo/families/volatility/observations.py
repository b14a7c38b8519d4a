"""A daily series, as days to predict from the earlier ones and outcomes to simulate."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from hazardzoo.arrays import Bools, Floats
from hazardzoo.core.observations import Curve, Observations
from hazardzoo.core.specification import Choices
from hazardzoo.errors import DataWarning, warn
from hazardzoo.families.volatility.data.daily import in_order
from hazardzoo.families.volatility.likelihood.returns import ReturnSeries
from hazardzoo.families.volatility.structure import (
    LatentStructure,
    SeriesStructure,
    VolatilityStructure,
)
from hazardzoo.ops.kalman import smoothing
from hazardzoo.ops.kalman.op import GenerateSeries, PointwiseKalman
from hazardzoo.ops.kernel import PythonOp
from hazardzoo.ops.lattice.filtering import EXCESS_DF, NORMAL_DF
from hazardzoo.ops.lattice.op import GenerateReturns, PointwiseLattice

_LAGS = 100
_NOT_ADJUSTED = (
    "The sandwich adjustment belongs to the model's own days, so these others have none, and "
    "intervals may be too narrow. To adjust them, give them to hz.ou_volatility."
)


class DayObservations(Observations):
    """Outcomes are a value for each day seen."""

    unit, is_sequence = "day", True
    structure: SeriesStructure

    def _labels(self) -> pd.Index:
        labels = self.structure.series.days.labels
        is_usable = labels.is_unique and labels.dtype.kind in "iuM"
        return labels if is_usable else pd.RangeIndex(len(labels))

    def _add_days(self) -> str:
        """Give the current model a coordinate for the days seen, and return its name."""
        pm.modelcontext(None).add_coord("time", self._labels()[self.structure.series.days.is_seen])
        return "time"

    def records(self) -> pd.DataFrame:
        days = self.structure.series.days
        labels = self._labels()
        if not labels.is_monotonic_increasing:
            labels = pd.RangeIndex(len(labels))
        return pd.DataFrame({days.series.name: days.seen.to_numpy()}, labels[days.is_seen])

    def pointwise(self, point: Floats) -> Floats:
        return self.structure.series.log_likelihood(point)

    def without(self, held_out: Bools) -> SeriesStructure:
        """Stop before the first day held out. Only what fixes the model's form is kept."""
        old, days = self.structure.specification, self.structure.series.days
        end = np.flatnonzero(days.is_seen)[held_out.argmax()]
        table = in_order(old.data, []).iloc[:end]
        choices = Choices({"position": days.position[:end]})
        return type(self.structure)(replace(old, data=table, choices=choices))

    def simulate(self, point: Floats, rng: np.random.Generator) -> Floats:
        return self.structure.series.simulate(point, rng)

    def summaries(self, outcomes: Floats | None) -> dict[str, Curve]:
        seen = self.structure.series.days.seen
        values = np.abs(seen.to_numpy() if outcomes is None else outcomes)
        sizes = values if seen.name == "returns" else np.sqrt(values)
        label = "absolute return" if seen.name == "returns" else "realised volatility"
        shares, centred = np.linspace(0.02, 0.998, 100), sizes - sizes.mean()
        lags = np.arange(1, min(_LAGS, len(sizes) // 4) + 1)
        memory = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
        return {
            "size": Curve(shares, np.quantile(sizes, shares), "share of days", label, log_y=True),
            "memory": Curve(lags, memory, "lag (days)", f"autocorrelation of {label}"),
        }


class RealisedObservations(DayObservations):
    """Realised variances, whose likelihood may have a sandwich adjustment."""

    structure: VolatilityStructure

    def total_log_likelihood(self, points: Floats) -> Floats:
        return np.array([smoothing.pointwise(p, *self.structure.data).sum() for p in points])

    def with_outcomes(self, outcomes: Floats) -> VolatilityStructure:
        """Simulated days are Gaussian, so they need no adjustment."""
        structure, series = copy(self.structure), self.structure.series
        structure.series = replace(series, days=series.days.with_seen(outcomes))
        structure.sandwich, structure.packed = np.empty(0), structure.series.packed
        return structure

    def register(self, point: TensorVariable) -> None:
        series, is_log = self.structure.series, self.structure.is_log
        observed, n_days = series.days.seen.to_numpy(), series.days.length
        is_adjusted = self.structure.specification.arguments["sandwich"]

        def draw(values: TensorVariable, *data: TensorVariable) -> TensorVariable:
            _, _, ints, reals, _size = data  # The second pair has no sandwich adjustment.
            drawn = GenerateSeries()(values, pm.Normal.dist(size=2 * n_days), ints, reals)[0]
            return pt.specify_shape(pt.exp(drawn) if is_log else drawn, observed.shape)

        def log_density(
            value: TensorVariable, values: TensorVariable, *data: TensorVariable
        ) -> TensorVariable:
            is_other = isinstance(value, Constant) and not np.array_equal(value.data, observed)
            if is_other and is_adjusted:
                warn(_NOT_ADJUSTED, DataWarning)
            value = pt.specify_shape(value, observed.shape)
            packed = data[2:4] if is_other else data[:2]
            return PointwiseKalman()(values, pt.log(value) if is_log else value, *packed)

        plain = adjusted = series.packed.shared()
        if is_adjusted:
            # PyTensor runs this once, when it first compiles the density.
            adjusted = PythonOp(lambda: self.structure.packed, ["uint32", "float64"])()
        pm.CustomDist(
            "realised_variance",
            point,
            *adjusted,
            *plain,
            dist=draw,
            logp=log_density,
            support_point=lambda *_: pt.as_tensor(observed),
            signature="(p),(i),(r),(j),(s)->(n)",
            observed=observed,
            class_name="RealisedVariance",
            dims=self._add_days(),
        )


class ReturnObservations(DayObservations):
    """Daily returns."""

    structure: LatentStructure

    def with_outcomes(self, outcomes: Floats) -> LatentStructure:
        structure = copy(self.structure)
        structure.series = ReturnSeries(structure.series.days.with_seen(outcomes))
        return structure

    def register(self, point: TensorVariable) -> None:
        every, has_tails = self.structure.series.observed, self.structure.has_tails
        seen = np.flatnonzero(~np.isnan(every))

        def draw(values: TensorVariable, _size: TensorVariable) -> TensorVariable:
            df = 2 + values[EXCESS_DF] if has_tails else NORMAL_DF
            students = pm.StudentT.dist(nu=df, size=len(every))
            return GenerateReturns()(values, students, pm.Normal.dist(size=len(every)))[0][seen]

        def log_density(value: TensorVariable, values: TensorVariable) -> TensorVariable:
            return PointwiseLattice()(values, pt.as_tensor(every)[seen].set(value))

        pm.CustomDist(
            "returns",
            point,
            dist=draw,
            logp=log_density,
            support_point=lambda *_: pt.as_tensor(every[seen]),
            signature="(p)->(n)",
            observed=every[seen],
            class_name="StochasticVolatility",
            dims=self._add_days(),
        )
