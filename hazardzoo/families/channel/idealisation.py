"""The likeliest path through the sweeps, and the dwell times and residuals along it."""

import numpy as np
import pandas as pd

from hazardzoo.arrays import Floats, Ints
from hazardzoo.families.channel.structure import ChannelStructure
from hazardzoo.ops.forward.paths import viterbi


def _by_condition(structure: ChannelStructure, values: Floats) -> Floats:
    order, n = structure.order, len(structure.patch.counts)
    size = n + n * n + structure.chain.n_emissions * (order + 1) * (order + 2)
    parameters = structure.chain_parameters(values)
    return parameters[: size * len(structure.conditions)].reshape(-1, size)


def _paths(structure: ChannelStructure, values: Floats) -> list[Ints]:
    blocks, paths = _by_condition(structure, values), []
    for i, sweep in enumerate(structure.sweeps):
        flat = np.append(np.full(structure.lead, np.nan), sweep - structure.baseline(values, i))
        block = blocks[structure.condition_of[i]]
        paths.append(viterbi(structure.chain, block, structure.order, flat)[structure.lead :])
    return paths


def likeliest_path(structure: ChannelStructure, values: Floats) -> pd.DataFrame:
    patch, scheme = structure.patch, structure.scheme
    paths = [structure.chain.base[p] for p in _paths(structure, values)]
    levels = values[structure.parameters.levels[structure.voltage_of]] @ patch.mix.T
    ideal = [
        levels[structure.condition_of[i], patch.level_of[path]] + structure.baseline(values, i)
        for i, path in enumerate(paths)
    ]
    states = np.concatenate(paths)
    return structure.specification.data.assign(
        time=np.concatenate([np.arange(len(path)) * structure.dt for path in paths]),
        state=pd.Categorical.from_codes(states, patch.labels(scheme.states)),
        open_channels=(patch.counts @ (scheme.class_of > 0))[states],
        level=np.concatenate(ideal),
    )[["sweep", "time", "current", "state", "open_channels", "level"]]


def standardised_errors(structure: ChannelStructure, values: Floats) -> list[Floats]:
    """Return each sample's standardised error, given the path and the earlier samples."""
    order, n = structure.order, len(structure.patch.counts)
    blocks, residuals = _by_condition(structure, values), []
    rows = blocks[:, n + n * n :].reshape(len(blocks), -1, order + 1, order + 2)[:, :, order]
    for i, path in enumerate(_paths(structure, values)):
        weights, emission = rows[structure.condition_of[i]], structure.chain.emission[path]
        flat = structure.sweeps[i] - structure.baseline(values, i)
        x, errors = np.append(np.full(order, np.nan), flat), -weights[emission, -1]
        for lag in range(order + 1):
            errors += weights[emission, lag] * x[order - lag : len(x) - lag]
        residuals.append(errors)
    return residuals


def autocorrelation(residuals: list[Floats], lags: int) -> Floats:
    """Pool the sweeps, pairing only samples of one sweep that are both present."""
    joined = np.concatenate([np.append(sweep, np.full(lags, np.nan)) for sweep in residuals])
    centred = np.nan_to_num(joined - np.nanmean(joined))
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return np.array(products) / (centred @ centred)


def stays(ideal: pd.DataFrame, dt: float) -> pd.DataFrame:
    """Merge samples into stays; one that touches an end or a gap is not `complete`."""
    sweep, count = ideal["sweep"].to_numpy(), ideal["open_channels"].to_numpy()
    new_sweep = np.diff(sweep, prepend=-1, append=-1) != 0
    bounds = np.flatnonzero(new_sweep | (np.diff(count, prepend=-1, append=-1) != 0))
    first, last = bounds[:-1], bounds[1:]
    gaps = np.append(0, ideal["current"].isna().cumsum())
    unbroken = gaps[np.minimum(last + 1, len(sweep))] == gaps[np.maximum(first - 1, 0)]
    complete = ~new_sweep[first] & ~new_sweep[last] & unbroken
    where = {"sweep": sweep[first], "start": ideal["time"].to_numpy()[first]}
    what = {"duration": (last - first) * dt, "open_channels": count[first], "complete": complete}
    return pd.DataFrame(where | what)
