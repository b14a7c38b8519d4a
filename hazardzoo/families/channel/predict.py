"""What a channel fit predicts: draws of kinetic quantities, and of the hidden states.

`points` are the values as chains by draws by parameters. `ChannelFit` documents each result.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import constants

from hazardzoo.arrays import Floats
from hazardzoo.core.per_draw import Drawing, each_draw
from hazardzoo.draws import thinned
from hazardzoo.errors import HazardzooError, require_choice, require_count
from hazardzoo.families.channel import idealisation
from hazardzoo.families.channel.gating import kinetics
from hazardzoo.families.channel.gating.scheme import Condition
from hazardzoo.families.channel.structure import ChannelStructure
from hazardzoo.ops.forward.layout import pack
from hazardzoo.ops.forward.op import forward_for

_MEMBRANE_MILLIVOLTS = 70.0

# The concentrations and voltages that were asked for; None for those of the data.
type Where = tuple[ArrayLike | None, ArrayLike | None]


def _seconds(times: ArrayLike) -> Floats:
    values = np.atleast_1d(np.asarray(times, dtype=float))
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise HazardzooError("`times` must be seconds, none of them negative.")
    return values


def _conditions(structure: ChannelStructure, where: Where) -> list[Condition]:
    if all(given is None for given in where):
        return structure.conditions
    columns = []
    for name, given in zip(Condition._fields, where, strict=True):
        seen = {getattr(condition, name) for condition in structure.conditions}
        if given is None and len(seen) > 1:
            raise HazardzooError(f"The data have more than one {name}. Give `{name}` too.")
        column = np.array(seen.pop() if given is None else given, ndmin=1)
        least = 0 if name == "concentration" else -np.inf
        if given is not None and not (np.isfinite(column) & (column >= least)).all():
            raise HazardzooError(f"`{name}` has a value that is not possible. Correct it.")
        columns.append(column)
    return list(map(Condition, *(column.tolist() for column in np.broadcast_arrays(*columns))))


def _by_condition(
    points: Floats,
    name: str,
    compute: Callable[[Floats, Condition], Floats],
    coords: Mapping[str, Any],
    conditions: list[Condition],
    draws: int | None = None,
) -> xr.DataArray:
    kept = thinned(points, draws)
    array = np.stack([compute(points[:, kept], c) for c in conditions], axis=2)
    every = {"chain": range(len(array)), "draw": kept, "condition": range(len(conditions))}
    result = xr.DataArray(array, {**every, **coords}, [*every, *coords], name)
    for label in Condition._fields:
        if (column := [getattr(c, label) for c in conditions])[0] is not None:
            result.coords[label] = ("condition", column)
    return result.squeeze("condition").drop_vars("condition") if len(conditions) == 1 else result


def derived(structure: ChannelStructure, values: Floats) -> dict[str, Floats]:
    """Return the summary's scalars that follow from the parameters."""
    scheme = structure.scheme
    rates, slopes = scheme.base_rates(values), scheme.voltage_slopes(values)
    named = {name: rates[..., k] for k, name in enumerate(scheme.transitions)}
    for k in np.flatnonzero(scheme.charged):
        named[f"{scheme.transitions[k]}: voltage"] = slopes[..., k]
    named = {name: draws for name, draws in named.items() if name not in scheme.parameters}
    if structure.free_start and (start := structure.start_probabilities(values)) is not None:
        named |= {f"start[{state}]": start[..., i] for i, state in enumerate(scheme.states)}
    if structure.at_equilibrium and len(structure.conditions) == 1:
        shares = kinetics.occupancy(scheme.generators(values, structure.conditions[0]))
        named["open_probability"] = shares[..., scheme.class_of > 0].sum(axis=-1)
    return named


def dwell(
    structure: ChannelStructure, kind: str, values: Floats, condition: Condition
) -> kinetics.Dwell:
    scheme = structure.scheme
    require_choice("kind", kind, dict.fromkeys(["open", *scheme.classes]))
    classes = scheme.class_of
    inside = classes > 0 if kind == "open" else classes == scheme.classes.index(kind)
    if not kinetics.can_leave(scheme.allowed, inside).any():
        raise HazardzooError(f"In this scheme a stay in {kind!r} never ends.")
    start = structure.start_probabilities(values)
    return kinetics.Dwell(scheme.generators(values, condition), start, scheme.allowed, inside)


def open_probability(
    structure: ChannelStructure,
    points: Floats,
    times: ArrayLike | None,
    where: Where = (None, None),
) -> xr.DataArray:
    conducting, coords = structure.scheme.class_of > 0, {}
    if times is not None:
        coords["time"] = _seconds(times)

    def compute(values: Floats, condition: Condition) -> Floats:
        generator = structure.scheme.generators(values, condition)
        start = structure.start_probabilities(values)
        if times is None:
            return kinetics.occupancy(generator, start) @ conducting
        start = kinetics.occupancy(generator) if start is None else start
        return kinetics.relaxation(generator, start, coords["time"]) @ conducting

    conditions = _conditions(structure, where)
    return _by_condition(points, "open_probability", compute, coords, conditions)


def dwell_time_density(
    structure: ChannelStructure,
    points: Floats,
    kind: str,
    times: ArrayLike,
    where: Where,
    draws: int | None,
) -> xr.DataArray:
    grid = _seconds(times)

    def compute(values: Floats, condition: Condition) -> Floats:
        return dwell(structure, kind, values, condition).density(grid)

    conditions = _conditions(structure, where)
    return _by_condition(points, f"{kind}_time_density", compute, {"time": grid}, conditions, draws)


def dwell_time_components(
    structure: ChannelStructure, points: Floats, kind: str, where: Where
) -> xr.Dataset:
    def compute(values: Floats, condition: Condition) -> Floats:
        return np.stack(dwell(structure, kind, values, condition).components(), -2)

    conditions = _conditions(structure, where)
    size = dwell(structure, kind, points[0, 0], conditions[0]).exit.size
    coords = {"part": ["time_constant", "area"], "component": range(size)}
    return _by_condition(points, kind, compute, coords, conditions).to_dataset("part")


def loop_imbalance(
    structure: ChannelStructure, points: Floats, temperature: float, where: Where
) -> xr.Dataset:
    scheme = structure.scheme
    if not scheme.loops:
        raise HazardzooError("The scheme has no reversible loop, so there is no imbalance.")
    if not 200 < temperature < 400:
        raise HazardzooError("`temperature` is in kelvin, such as 295.")

    def compute(values: Floats, condition: Condition) -> Floats:
        # Concentrations cancel around a loop that binds as often one way as the other.
        with np.errstate(divide="ignore"):
            concentration = condition.concentration
            log_concentration = np.log(1.0 if concentration is None else concentration)
        binding = [n * log_concentration if n else 0 for n in scheme.circulation @ scheme.binding]
        return np.log(scheme.rates(values, 1.0, condition.voltage)) @ scheme.circulation.T + binding

    conditions = _conditions(structure, where)
    ratio = _by_condition(points, "log_ratio", compute, {"loop": scheme.loops}, conditions)
    energy = ratio * 1e3 * constants.k * temperature / constants.e
    charges = energy / _MEMBRANE_MILLIVOLTS
    return xr.Dataset({"log_ratio": ratio, "energy_meV": energy, "charges": charges})


def mean_current(structure: ChannelStructure, points: Floats, draws: int | None) -> xr.DataArray:
    def one(values: Floats, condition: int) -> Floats:
        baselines = [structure.baseline(values, i) for i in structure.sweeps_in(condition)]
        current = structure.recording(values, condition).mean(structure.longest)
        return current + average(structure, baselines, condition)

    def compute(values: Floats, condition: Condition) -> Floats:
        return np.apply_along_axis(one, -1, values, structure.conditions.index(condition))

    coords = {"time": np.arange(structure.longest) * structure.dt}
    return _by_condition(points, "mean_current", compute, coords, structure.conditions, draws)


def average(structure: ChannelStructure, curves: list[Floats], condition: int) -> Floats:
    """Average a curve for each of a condition's sweeps, where those sweeps have samples."""
    total, count = np.zeros((2, structure.longest))
    for curve, sweep in zip(curves, structure.sweeps_in(condition), strict=True):
        present = ~np.isnan(structure.sweeps[sweep])
        total[: len(curve)] += np.where(present, curve, 0)
        count[: len(curve)] += present
    return total / np.where(count > 0, count, np.nan)


def window(structure: ChannelStructure, sweep: int, start: float, stop: float | None) -> slice:
    """Return the samples of a sweep that lie between two times."""
    require_count("sweep", sweep, 0, len(structure.sweeps) - 1)
    dt, size = structure.dt, len(structure.sweeps[sweep])
    first, last = round(start / dt), size if stop is None else min(size, round(stop / dt))
    if not 0 <= first < last:
        raise HazardzooError(f"`start` and `stop` must be in order, within 0 to {size * dt:g} s.")
    return slice(first, last)


def state_probabilities(
    structure: ChannelStructure, points: Floats, sweep: int, shown: slice, drawing: Drawing
) -> xr.DataArray:
    samples, n, lead = structure.sweeps[sweep], len(structure.patch.counts), structure.lead

    def one(values: Floats) -> Floats:
        flat = np.append(np.full(lead, np.nan), samples - structure.baseline(values, sweep))
        condition = structure.condition_of[[sweep]]
        packed = pack(structure.chain, [flat], condition, order=structure.order, smoothed=True)
        parameters = structure.chain_parameters(values)
        gradient = forward_for(packed.ints).kernel(parameters, np.empty(0), *packed)[1]
        return gradient[len(parameters) :].reshape(-1, n)[lead:][shown].copy()

    time = np.arange(len(samples))[shown] * structure.dt
    state = structure.patch.labels(structure.scheme.states)
    return each_draw("state_probabilities", points, one, drawing, time=time, state=state)


def log_likelihood(structure: ChannelStructure, points: Floats, drawing: Drawing) -> xr.DataArray:
    sweep = np.arange(len(structure.sweeps))
    return each_draw("log_likelihood", points, structure.log_likelihood, drawing, sweep=sweep)


def residual_autocorrelation(
    structure: ChannelStructure, points: Floats, lags: int, drawing: Drawing
) -> xr.DataArray:
    require_count("lags", lags)

    def one(values: Floats) -> Floats:
        errors = idealisation.standardised_errors(structure, values)
        return idealisation.autocorrelation(errors, lags)

    return each_draw("residual_autocorrelation", points, one, drawing, lag=np.arange(1, lags + 1))
