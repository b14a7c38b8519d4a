"""The groups `log_likelihood` and `log_prior`, as ArviZ takes them."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from hazardzoo import limits
from hazardzoo.arrays import Floats
from hazardzoo.core.observations import Observations, Units
from hazardzoo.draws import SAMPLE, labelled, pooled
from hazardzoo.priors.table import PriorTable
from hazardzoo.progress import progress

GROUPS = ("log_likelihood", "log_prior")


def default_units(observations: Observations) -> Units:
    """Return the units that `hz.compare` holds out, from data that are already `divided`."""
    column = observations.natural_grouping()
    labels = observations.records().index if column is None else observations.column(column)
    return Units.grouping(observations.unit, labels)


def unit_densities(
    observations: Observations, units: Units, points: Floats, remedy: str, progressbar: bool
) -> Floats:
    """Return points by units, with each unit's own random effects integrated out."""
    # Each point's row is held until all are copied into one array.
    size = 16.0 * len(points) * len(units)
    limits.require_memory(
        size, f"The log likelihood of {len(units):,} units at {len(points):,} draws", remedy
    )
    with progress("Log likelihood", len(points), show=progressbar) as bar:
        return observations.log_likelihood(points, units, None, bar)


def log_likelihood(
    whole: Observations, points: Floats, posterior: xr.Dataset, progressbar: bool
) -> xr.Dataset:
    """Return one variable, by chain, draw and unit."""
    observations = whole.divided([whole], None)
    units = _in_order_of_records(default_units(observations), observations.records().index)
    remedy = "Fit with fewer `draws`, or use hz.compare, which can thin them."
    values = unit_densities(observations, units, pooled(points), remedy, progressbar)
    coords = {dim: posterior[dim].to_numpy() for dim in SAMPLE}
    coords[units.name] = _storable(units.labels)
    return labelled(values, coords, "log_likelihood").to_dataset()


def _in_order_of_records(units: Units, records: pd.Index) -> Units:
    """ArviZ pairs models' units by position, and one may name regions where another has rows."""
    order = pd.unique(units.of[np.argsort(Units.grouping("record", records).of)])
    return Units(units.name, units.labels[order], np.argsort(order)[units.of])


def _storable(labels: pd.Index) -> NDArray[np.generic]:
    """Give labels as NetCDF can hold them: numbers, dates without a zone, or text."""
    inferred = pd.Index(labels.tolist(), tupleize_cols=False)
    if isinstance(inferred, pd.DatetimeIndex):
        return inferred.tz_localize(None).to_numpy()
    if inferred.dtype.kind in "iuf":
        return inferred.to_numpy()
    return np.array([str(label) for label in inferred], dtype=object)


def log_prior(priors: PriorTable, posterior: xr.Dataset) -> xr.Dataset:
    """Return each free named prior's log density, in the form that the prior is stated on."""
    entries = priors.top_level.values()
    variables = {e.variable(e.stated_as): (SAMPLE, e.log_prior(posterior)) for e in entries}
    return xr.Dataset(variables, {dim: posterior[dim].to_numpy() for dim in SAMPLE})
