"""The PyMC model of an ion channel, and its fit."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.arrays import Floats, Seed
from hazardzoo.core.fit import Fit
from hazardzoo.core.parametric import Mode, ParametricModel
from hazardzoo.core.per_draw import Drawing
from hazardzoo.engines.diagnostics import Diagnostics
from hazardzoo.engines.target import PartTarget
from hazardzoo.errors import DataWarning, HazardzooError, warn
from hazardzoo.families.channel import likelihood_ratio, modes, plots, predict
from hazardzoo.families.channel.checks import concerns, identifiability, record
from hazardzoo.families.channel.gating.scheme import Scheme
from hazardzoo.families.channel.idealisation import likeliest_path, stays
from hazardzoo.families.channel.observations import SweepObservations
from hazardzoo.families.channel.structure import ChannelStructure
from hazardzoo.families.channel.symmetries import Symmetries
from hazardzoo.jobs.executors import Executor
from hazardzoo.jobs.study import Folder, Study
from hazardzoo.ops.forward import channel, paths
from hazardzoo.ops.forward.op import Forward, forward_for
from hazardzoo.plotting import Figure
from hazardzoo.priors.symbolic import Scaled

_MOST_SAMPLES_SHOWN = 4000


class ChannelFit(Fit):
    """A fit of `hz.ion_channel`.

    The tests make the maximum likelihood fits that they need, so they give the same answer
    whichever method made this fit.

    Predictions have ``chain`` and ``draw`` dimensions, and ``condition`` if there are several.
    ``concentration=`` and ``voltage=`` ask for conditions other than the data's.

    Examples
    --------
    The examples of the methods use this fit to half a simulated second.

    >>> import hazardzoo as hz
    >>> scheme, rates = hz.Scheme("C <-> O", open="O"), {"C -> O": 100, "O -> C": 400}
    >>> trace = scheme.simulate(rates, dt=1e-4, samples=5000, random_seed=1)
    >>> gating = hz.fit(hz.ion_channel(trace, scheme, dt=1e-4), "laplace", random_seed=1)
    """

    model: "ChannelModel"

    @property
    def _structure(self) -> ChannelStructure:
        return self.model.structure

    @cached_property
    def _central(self) -> Floats:
        if "mode" in self.idata:
            return self.model.to_points(self.idata["mode"].to_dataset())[0, 0]
        return np.median(self.points, axis=(0, 1))

    def _check_family(self, report: Diagnostics) -> None:
        priors = self.model.prior_table
        identifiability.check(report, self._structure, priors, self.pooled_points(1000))

    def _fit_concerns(self) -> Iterable[str]:
        return concerns.about_fit(self._structure, self, self._central)

    def open_probability(
        self,
        times: ArrayLike | None = None,
        *,
        concentration: ArrayLike | None = None,
        voltage: ArrayLike | None = None,
    ) -> xr.DataArray:
        """Return the chance that one channel conducts: in the long run, or at `times` in a sweep.

        Examples
        --------
        >>> print(gating.open_probability().mean().round(1).item())
        0.2
        """
        where = concentration, voltage
        return predict.open_probability(self._structure, self.points, times, where)

    def dwell_time_density(
        self,
        kind: str,
        times: ArrayLike,
        *,
        concentration: ArrayLike | None = None,
        voltage: ArrayLike | None = None,
        draws: int | None = 400,
    ) -> xr.DataArray:
        """Return the density, per second, of one channel's stays that end, with none missed.

        `kind` is "shut", "open" (any conducting state) or the name of a sublevel.

        Examples
        --------
        >>> gating.dwell_time_density("open", [0.001, 0.01]).dims
        ('chain', 'draw', 'time')
        """
        where = concentration, voltage
        return predict.dwell_time_density(self._structure, self.points, kind, times, where, draws)

    def dwell_time_components(
        self, kind: str, *, concentration: ArrayLike | None = None, voltage: ArrayLike | None = None
    ) -> xr.Dataset:
        """Return that density's exponentials: each ``time_constant``, in seconds, and ``area``.

        Examples
        --------
        >>> gating.dwell_time_components("shut")["area"].mean().round(6).item()
        1.0
        """
        where = concentration, voltage
        return predict.dwell_time_components(self._structure, self.points, kind, where)

    def loop_imbalance(
        self,
        *,
        temperature: float = 295.15,
        concentration: ArrayLike | None = None,
        voltage: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Return how far each independent loop is from detailed balance.

        ``log_ratio`` is the log of the product of the rates along the loop over that against it.
        ``energy_meV`` is kT times that, at `temperature` in kelvin, and ``charges`` is the energy
        in units of one elementary charge moved across 70 mV.

        Examples
        --------
        >>> loop_fit.loop_imbalance()["charges"].quantile([0.025, 0.975])  # doctest: +SKIP
        """
        where = concentration, voltage
        return predict.loop_imbalance(self._structure, self.points, temperature, where)

    def mean_current(self, *, draws: int | None = 100) -> xr.DataArray:
        """Return the expected average of each condition's sweeps, with filter and baselines.

        Examples
        --------
        >>> gating.mean_current(draws=2).dims
        ('chain', 'draw', 'time')
        """
        return predict.mean_current(self._structure, self.points, draws)

    def state_probabilities(
        self,
        sweep: int = 0,
        *,
        start: float = 0.0,
        stop: float | None = None,
        draws: int | None = 40,
        summary: bool | float = False,
        progressbar: bool = True,
    ) -> xr.DataArray:
        """Return each state's probability at each sample of a sweep, given the whole sweep.

        `start` and `stop`, in seconds, limit what is returned. `summary` gives the mean, sd and
        interval in place of the draws.

        Examples
        --------
        >>> gating.state_probabilities(draws=4).sizes
        Frozen({'chain': 1, 'draw': 4, 'time': 5000, 'state': 2})
        """
        window = predict.window(self._structure, sweep, start, stop)
        drawing = Drawing(draws, summary, progressbar)
        return predict.state_probabilities(self._structure, self.points, sweep, window, drawing)

    def log_likelihood(self, *, draws: int | None = None, progressbar: bool = True) -> xr.DataArray:
        """Return the log likelihood of each sweep, for each draw.

        Examples
        --------
        >>> gating.log_likelihood(draws=10).dims
        ('chain', 'draw', 'sweep')
        """
        drawing = Drawing(draws, False, progressbar)
        return predict.log_likelihood(self._structure, self.points, drawing)

    def idealise(self) -> pd.DataFrame:
        """Return the Viterbi path at the mode, or at the posterior medians: a row a sample.

        Examples
        --------
        >>> list(gating.idealise())
        ['sweep', 'time', 'current', 'state', 'open_channels', 'level']
        """
        return likeliest_path(self._structure, self._central)

    def dwell_times(self) -> pd.DataFrame:
        """Return the idealised stays; one that touches an end or a gap is not ``complete``.

        Examples
        --------
        >>> list(gating.dwell_times())
        ['sweep', 'start', 'duration', 'open_channels', 'complete']
        """
        return stays(self.idealise(), self._structure.dt)

    def residual_autocorrelation(
        self, lags: int = 20, *, draws: int | None = 20, progressbar: bool = True
    ) -> xr.DataArray:
        """Return the autocorrelation of the errors that the noise model leaves, along the path.

        Examples
        --------
        >>> bool(abs(gating.residual_autocorrelation(5)).max() < 0.1)
        True
        """
        drawing = Drawing(draws, False, progressbar)
        return predict.residual_autocorrelation(self._structure, self.points, lags, drawing)

    def simulate(self, *, random_seed: Seed = None) -> list[Floats]:
        """Simulate sweeps like the data's, from one posterior draw taken at random.

        Examples
        --------
        >>> [len(sweep) for sweep in gating.simulate(random_seed=1)]
        [5000]
        """
        return self._simulated(random_seed)

    def plot(self, *, prob: float = 0.95) -> Figure:
        """Draw the scheme, with each rate's median and interval on its arrow.

        Examples
        --------
        >>> figure = gating.plot()
        """
        return plots.rates(self.model.scheme, self.pooled_points(), prob)

    def plot_trace(
        self, sweep: int = 0, *, start: float = 0.0, stop: float | None = None, prob: float = 0.95
    ) -> Figure:
        """Draw the Viterbi idealisation over the trace, and the smoothed state probabilities.

        `start` and `stop` are in seconds; by default up to 4,000 samples are shown.

        Examples
        --------
        >>> figure = gating.plot_trace(stop=0.1)
        """
        structure = self._structure
        stop = start + _MOST_SAMPLES_SHOWN * structure.dt if stop is None else stop
        chances = self.state_probabilities(sweep, start=start, stop=stop, draws=20)
        ideal = self.idealise().query("sweep == @sweep")
        shown = ideal.iloc[predict.window(structure, sweep, start, stop)]
        return plots.trace(structure, shown, chances, prob)

    def plot_dwell_times(self, prob: float = 0.95) -> Figure:
        """Draw open and shut time densities over log-binned histograms of the idealised stays.

        The curves are scaled to the stays longer than half a sample. A patch with several
        channels gets one channel's curves and no histograms.

        Examples
        --------
        >>> figure = gating.plot_dwell_times()
        """
        return plots.dwell_times(self._structure, self.pooled_points(200), self.dwell_times(), prob)

    def plot_mean_current(self, prob: float = 0.95) -> Figure:
        """Draw the model's mean current over the average of each condition's sweeps.

        Examples
        --------
        >>> figure = gating.plot_mean_current()
        """
        return plots.mean_current(self._structure, self.mean_current(), prob)

    def plot_open_probability(self, prob: float = 0.95) -> Figure:
        """Draw the open probability: along a sweep after a step, and otherwise by condition.

        Examples
        --------
        >>> figure = gating.plot_open_probability()
        """
        return plots.open_probability(self._structure, self.points, prob)

    def plot_residuals(self, lags: int = 20, prob: float = 0.95) -> Figure:
        """Draw the residual autocorrelation, with the range that white noise would keep to.

        Examples
        --------
        >>> figure = gating.plot_residuals()
        """
        return plots.residuals(self._structure, self.residual_autocorrelation(lags), prob)

    def likelihood_ratio_test(
        self,
        simpler: "Scheme | ChannelModel | ChannelFit",
        *,
        boundary: int | None = None,
        bootstrap: int = 0,
        executor: Executor = None,
        directory: Folder = None,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> pd.Series:
        """Test a model nested in this one, by maximum likelihood.

        Parameters
        ----------
        simpler : Scheme, or a model or fit of the same sweeps
            Its states must keep their names in this fit's scheme.
        boundary : int, optional
            How many of the extra parameters are 0 under the simpler model. The default counts the
            new rates that leave its states.
        bootstrap : int
            How many data sets to simulate from the simpler model, and refit under both.
        executor, directory, random_seed, progressbar
            For those fits, as for `hz.fit_many`.

        Returns
        -------
        Series
            Both log likelihoods, ``statistic``, ``df``, ``boundary``, ``p_value`` from the
            mixture of chi-squares, and any ``bootstrap_p_value``.

        Examples
        --------
        >>> import hazardzoo as hz
        >>> equal = hz.Scheme("C <-> O", open="O", tied={"C -> O": "O -> C"})
        >>> test = gating.likelihood_ratio_test(equal)
        >>> print(test["df"], test["p_value"] < 0.001)
        1.0 True
        """
        null = _of_same_sweeps(self.model, simpler)
        study = Study(executor, directory, random_seed, progressbar)
        return likelihood_ratio.compare(self.model, null, boundary, bootstrap, study)

    def detailed_balance_test(
        self,
        *,
        bootstrap: int = 0,
        executor: Executor = None,
        directory: Folder = None,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> pd.Series:
        """Test detailed balance on every loop; the result is as for `likelihood_ratio_test`.

        Examples
        --------
        >>> loop_fit.detailed_balance_test()["p_value"]  # doctest: +SKIP
        """
        schemes = likelihood_ratio.balance_schemes(self.model.scheme, self.model.prior_table)
        free, balanced = map(self.model.with_scheme, schemes)
        study = Study(executor, directory, random_seed, progressbar)
        return likelihood_ratio.compare(free, balanced, 0, bootstrap, study)


class ChannelModel(ParametricModel[ChannelFit]):
    """The model that `hz.ion_channel` returns."""

    result_class = ChannelFit
    observations_class = SweepObservations
    structure: ChannelStructure

    @property
    def scheme(self) -> Scheme:
        """The gating scheme."""
        return self.structure.scheme

    def with_scheme(self, scheme: Scheme) -> Self:
        """Return the model of the same sweeps and noise under another scheme.

        Priors that you set are kept wherever the new model has a parameter of that name.

        Examples
        --------
        >>> import hazardzoo as hz
        >>> two = hz.Scheme("C <-> O", open="O")
        >>> trace = two.simulate({"C -> O": 100, "O -> C": 400}, dt=1e-4, samples=2000)
        >>> model = hz.ion_channel(trace, two, dt=1e-4)
        >>> model.with_scheme(hz.Scheme("B <-> C <-> O", open="O")).scheme.states
        ['B', 'C', 'O']
        """
        self.require_whole()
        if not isinstance(scheme, Scheme) or self.is_extended:
            raise HazardzooError("with_scheme takes an hz.Scheme, and a model with nothing added.")
        other_classes = len(scheme.classes) != len(self.scheme.classes)
        structure = self.structure.rebuilt(guess_again=other_classes, scheme=scheme.arguments)
        defaults = structure.default_priors()
        stated = [entry for entry in self.prior_table.values() if not entry.is_default]
        kept = {entry.stated_as: entry.prior for entry in stated if entry.name in defaults}
        return type(self)(structure, defaults.updated(kept))

    def _define_point(self) -> TensorVariable:
        # PyMC starts each chain up to a unit away, and a whole unit of current could swap levels.
        defaults, values = self.structure.default_priors(), []
        for name, entry in self.prior_table.items():
            unit = defaults[name].prior.parameters.get("sigma", 1) / 10
            is_level = name.endswith(".level")
            values.append(entry.register(Scaled(lambda *_, unit=unit: unit) if is_level else None))
        return pt.stack(values)

    def warn_of_data(self) -> None:
        for doubt in self.structure.doubts:
            warn(
                f"{doubt} The data leave that in doubt: give openings='up' or 'down'.", DataWarning
            )
        if excess := identifiability.too_many_rates(self.structure, self.prior_table):
            warn(excess, DataWarning)

    def _data_concerns(self) -> Iterable[str]:
        return record.concerns(self.structure)

    def derived(self, values: Floats) -> dict[str, Floats]:
        return predict.derived(self.structure, values)

    @cached_property
    def _symmetries(self) -> Symmetries:
        return Symmetries(self.structure, self.prior_table)

    @cached_property
    def _modes(self) -> dict[bool, Mode]:
        return {}

    def best_mode(self, starts: Sequence[Floats], use_priors: bool, progressbar: bool) -> Mode:
        climb = partial(super().best_mode, use_priors=use_priors, progressbar=progressbar)
        return modes.highest(self, starts, climb)

    def mode(self, *, use_priors: bool = True, progressbar: bool = False) -> Mode:
        if use_priors not in self._modes:
            mode = super().mode(use_priors=use_priors, progressbar=progressbar)
            values = self.values(mode.free)
            if (canonical := self._symmetries.canonical(values)) is not values:
                mode = modes.search(self, [canonical], use_priors)
            self._modes[use_priors] = mode
        return self._modes[use_priors]

    def as_reported(self, points: Floats) -> Floats:
        return self._symmetries.nearest(points, self.values(self.mode().free))

    def kernels(self, method: str) -> list[Kernel]:
        forward = forward_for(self.structure.packed.ints).kernel
        own = [forward, *channel.KERNELS, *super().kernels(method), *paths.KERNELS]
        # The checks try a channel more, which with three states is no longer a small chain.
        return [*own, Forward.kernel] if len(self.scheme.states) > 2 else own

    def target(self, progressbar: bool) -> PartTarget:
        target = super().target(progressbar)
        if self.prior_table.given:
            return target
        mode = self.mode()

        def relabelled(z: Floats) -> xr.Dataset:
            return self.to_dataset(self.as_reported(self.values(mode.free + z @ mode.root.T)))

        return replace(target, to_dataset=relabelled)


def _of_same_sweeps(model: ChannelModel, other: object) -> ChannelModel:
    """Take a scheme, a model or a fit as a model of the same sweeps."""
    if isinstance(other, Scheme):
        return model.with_scheme(other)
    found = other if isinstance(other, ChannelModel) else getattr(other, "model", None)
    if not isinstance(found, ChannelModel):
        raise HazardzooError("Compare with an hz.Scheme, or a model or fit from hz.ion_channel.")
    if not found.specification.data.equals(model.specification.data):
        raise HazardzooError("The two models are of different sweeps, so they cannot be compared.")
    if found.is_extended or model.is_extended:
        raise HazardzooError("A comparison cannot include what was added to a model.")
    return found
