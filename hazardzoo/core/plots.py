"""Priors against posteriors, and simulated data against the real."""

import textwrap
from collections.abc import Sequence

import numpy as np
import xarray as xr

from hazardzoo import plotting
from hazardzoo.arrays import Floats
from hazardzoo.core.observations import Observations
from hazardzoo.errors import HazardzooError, require_known
from hazardzoo.plotting import Figure
from hazardzoo.priors import numeric
from hazardzoo.priors.table import PriorTable

_MOST_PANELS = 24


def prior_and_posterior(
    priors: PriorTable, posterior: xr.Dataset, names: str | Sequence[str] | None
) -> Figure:
    free = priors.free
    chosen = list(free) if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen:
        require_known(name, free, "There is no free parameter")
    if not chosen:
        raise HazardzooError("Every parameter is fixed, so there is no prior to plot.")
    if names is None and len(chosen) > _MOST_PANELS:
        # Scales are where priors matter most.
        chosen = sorted(chosen, key=lambda name: free[name].domain == "real")[:_MOST_PANELS]
    figure, axes = plotting.panels(len(chosen), 4 if len(chosen) > 6 else None, (3.2, 2.3))
    if names is None and len(chosen) < len(free):
        figure.suptitle(f"{len(chosen)} of {len(free)} parameters; choose others with names=")
    for name, axis in zip(chosen, axes, strict=True):
        entry = free[name]
        draws = entry.read(posterior).ravel()
        low, high = np.quantile(draws, [0.002, 0.998])
        shown = axis.hist(draws, 40, range=(low, high), density=True, alpha=0.6, label="posterior")
        left, right = low - 0.7 * (high - low), high + 0.7 * (high - low)
        least = {"real": -np.inf, "correlation": -1}.get(entry.domain, 0)
        x = np.linspace(max(left, least), right, 400)
        if numeric.is_proper(entry.prior):
            axis.plot(x[1:], np.exp(entry.log_density(x[1:])), color="0.15", label="prior")
        on = "" if entry.power == 1 else f" on the {entry.stated_as.rpartition('.')[2]}"
        axis.set(xlim=(x[0], x[-1]), ylim=(0, 1.3 * np.max(shown[0])), yticks=[])
        axis.set_title(textwrap.fill(plotting.text(name), 34), fontsize="medium")
        axis.set_xlabel(f"{entry.prior}{on}", fontsize="x-small", wrap=True)
        axis.locator_params("x", nbins=5)
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def predictive(
    observations: Observations, points: Floats, source: str, rng: np.random.Generator
) -> Figure:
    real = observations.summaries(None)
    figure, axes = plotting.panels(len(real))
    for k, point in enumerate(points):
        with np.errstate(all="ignore"):
            simulated = observations.summaries(observations.simulate(point, rng))
        for axis, curve in zip(axes, simulated.values(), strict=True):
            label = None if k else f"simulated from the {source}"
            axis.plot(curve.x, curve.y, color="C0", alpha=0.3, linewidth=0.8, label=label)
    for axis, (title, curve) in zip(axes, real.items(), strict=True):
        axis.plot(curve.x, curve.y, color="0.1", linewidth=1.8, label="data")
        axis.set(title=plotting.text(title), xlabel=plotting.text(curve.x_label))
        axis.set(xscale="log" if curve.log_x else "linear")
        axis.set(yscale="log" if curve.log_y else "linear", ylabel=curve.y_label)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    return figure
