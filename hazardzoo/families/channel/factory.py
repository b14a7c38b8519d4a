"""`hz.ion_channel`."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hazardzoo.core.joint.building import built
from hazardzoo.core.specification import Specification
from hazardzoo.errors import DataError, HazardzooError, require_choice
from hazardzoo.families.channel.data.sweeps import Sweeps, as_sweeps, require_signal
from hazardzoo.families.channel.fit import ChannelModel
from hazardzoo.families.channel.gating.scheme import Scheme
from hazardzoo.families.channel.structure import ChannelStructure, sweep_frame
from hazardzoo.priors import PriorSpec


def ion_channel(
    sweeps: ArrayLike | Sequence[ArrayLike] | pd.DataFrame | Sweeps,
    scheme: Scheme,
    *,
    dt: float | None = None,
    start: str | Mapping[str, float] = "equilibrium",
    concentration: ArrayLike | None = None,
    voltage: ArrayLike | None = None,
    channels: int = 1,
    openings: str | Sequence[str] | None = None,
    noise: str | None = None,
    order: int | None = None,
    taps: int | ArrayLike | None = None,
    bessel: float | None = None,
    poles: int = 8,
    baseline: str = "shared",
    drift: bool | str = False,
    priors: PriorSpec = None,
    name: Hashable = None,
) -> ChannelModel:
    """Build a hidden Markov model of raw single-channel currents.

    Parameters
    ----------
    sweeps : array, list of arrays, DataFrame or Sweeps
        The currents, in any unit, with NaN for missing samples. A matrix has a sweep in each row,
        and a DataFrame one in each column.
    scheme : Scheme
    dt : float
        The seconds between samples. The result of `hz.read_sweeps` brings its own.
    start : "equilibrium", "free", a state, or a dict of probabilities by state
        Where each channel is at a sweep's first sample. "free" estimates it.
    concentration, voltage : float, or one for each sweep
        In any unit. Each voltage has its own levels and noise.
    channels : int
        The number of identical, independent channels in the patch.
    openings : "up" or "down", or one for each sweep, optional
        By default the shut level is the one near zero, or else the quieter.
    noise : {"white", "ar", "filtered"}
        The default is "filtered" if `taps` or `bessel` is given, and otherwise "white".
    order : int, optional
        How many earlier samples predict each sample: the order of "ar" noise (default 1), or the
        depth of the "filtered" likelihood's approximation (default 2).
    taps : list of float, or int
        The moving average that signal and noise both pass through, newest sample first; or the
        number of its taps, to estimate them (3 if the filter is not described).
    bessel, poles
        That filter as the -3 dB frequency, in hertz, of a Bessel filter with `poles` poles.
    baseline : {"shared", "sweep"}
        "sweep" gives each sweep after the first an offset.
    drift : bool or "sweep"
        A baseline that is linear in the time since a sweep began, with one slope or one a sweep.
    priors : dict, optional
        As for `Model.with_priors`.
    name : str, optional
        Inside ``with pm.Model():``, makes this a part of that model. A value in `priors` may
        then be one of its variables or expressions, or another part.

    Returns
    -------
    ChannelModel

    Examples
    --------
    >>> import hazardzoo as hz
    >>> scheme = hz.Scheme("C <-> O", open=["O"])
    >>> rates = {"C -> O": 100, "O -> C": 400}
    >>> trace = scheme.simulate(rates, dt=1e-4, samples=50_000, random_seed=1)
    >>> fit = hz.fit(hz.ion_channel(trace, scheme, dt=1e-4), "laplace", random_seed=1)
    >>> fit.summary().loc[list(rates), "mean"].round(-2).tolist()
    [100.0, 400.0]
    """
    if not isinstance(scheme, Scheme):
        raise HazardzooError("`scheme` must be an hz.Scheme, such as hz.Scheme('C <-> O', ['O']).")
    data = as_sweeps(sweeps, dt)
    require_signal(data)
    require_choice("baseline", baseline, ("shared", "sweep"))
    require_choice("drift", drift, (False, True, "sweep"))
    if concentration is not None and not scheme.binding.any():
        raise HazardzooError("No rate depends on `concentration`. List some in the Scheme.")
    arguments = {
        "scheme": scheme.arguments,
        "dt": data.dt,
        "unit": data.unit,
        "start": start,
        "concentration": _by_sweep("concentration", concentration, len(data), 0.0),
        "voltage": _by_sweep("voltage", voltage, len(data), -np.inf),
        "channels": channels,
        "openings": _directions(openings, len(data)),
        **_noise(noise, order, taps, bessel),
        "poles": poles,
        "baseline": baseline,
        "drift": drift,
    }
    frame = sweep_frame(data.currents)
    structure = ChannelStructure(Specification.of("ion_channel", arguments, frame))
    return built(ChannelModel, structure, priors, name, ChannelStructure)


def _by_sweep(name: str, given: ArrayLike | None, count: int, least: float) -> list[float] | None:
    if given is None:
        return None
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), count)
    except (TypeError, ValueError):
        raise DataError(
            f"`{name}` must be one number, or one for each of {count} sweeps."
        ) from None
    if len(bad := np.flatnonzero(~np.isfinite(values) | (values < least))):
        raise DataError(f"`{name}` is {values[bad[0]]} for sweep {bad[0]}. Correct it.")
    return values.tolist()


def _directions(openings: Any, count: int) -> list[str] | None:
    if openings is None:
        return None
    directions = [openings] * count if np.ndim(openings) == 0 else list(openings)
    for direction in directions:
        require_choice("openings", direction, ("up", "down"))
    if len(directions) != count:
        raise DataError(f"`openings` must be one direction, or one for each of {count} sweeps.")
    return directions


def _noise(
    noise: str | None, order: int | None, taps: ArrayLike | None, bessel: float | None
) -> dict[str, Any]:
    described = taps is not None or bessel is not None
    noise = noise or ("filtered" if described else "white")
    require_choice("noise", noise, ("white", "ar", "filtered"))
    if described and noise != "filtered":
        raise HazardzooError(
            "`taps` and `bessel` describe noise='filtered'. Leave out one or other."
        )
    is_count = isinstance(order, Integral) and int(order) >= 1
    if order is not None and (noise == "white" or not is_count):
        raise HazardzooError("`order` is a positive whole number, for 'ar' or 'filtered' noise.")
    if isinstance(taps, Integral) and (int(taps) < 2 or bessel is not None):
        raise HazardzooError("To estimate the filter, ask for 2 or more `taps`, and no `bessel`.")
    taps = 3 if noise == "filtered" and not described else taps
    return {"noise": noise, "order": order, "taps": taps, "bessel": bessel}
