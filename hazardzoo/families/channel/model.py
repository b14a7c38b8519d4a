"""The PyMC model of an ion channel."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hazardzoo.arrays import Floats
from hazardzoo.errors import HazardzooError
from hazardzoo.families.channel import concerns, modes
from hazardzoo.families.channel.kinetics import occupancy
from hazardzoo.families.channel.labels import Symmetries
from hazardzoo.families.channel.observations import SweepObservations
from hazardzoo.families.channel.result import ChannelFit
from hazardzoo.families.channel.scheme import Scheme
from hazardzoo.families.channel.structure import ChannelStructure
from hazardzoo.inference.parametric import ParametricModel, Peak
from hazardzoo.inference.target import Target

# Two climbs of one peak end within this of each other, in log density.
_SAME_HEIGHT = 1e-3
_MOST_REALIGNMENTS = 6


class ChannelModel(ParametricModel):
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
        if not isinstance(scheme, Scheme) or self.is_extended:
            raise HazardzooError("with_scheme takes an hz.Scheme, and a model with nothing added.")
        old = self.specification
        made = dict(old.choices.made)
        if len(scheme.classes) != len(self.scheme.classes):
            del made["guesses"]
        arguments = old.arguments | {"scheme": scheme.arguments}
        structure = ChannelStructure(
            replace(old, arguments=arguments, choices=type(old.choices)(made))
        )
        defaults = structure.parameters.priors
        kept = {
            entry.stated_as: entry.prior
            for name, entry in self.prior_table.items()
            if name in defaults and not entry.is_default
        }
        return type(self)(structure, defaults.updated(kept))

    def _data_concerns(self) -> Iterable[str]:
        return concerns.about_record(self.structure)

    def derived(self, values: Floats) -> dict[str, Floats]:
        structure, scheme = self.structure, self.scheme
        first, last = len(scheme.free_rates), len(scheme.parameters)
        rates, slopes = (
            scheme.rates(values, 1.0, 0.0),
            values[..., first:last] @ scheme.slopes.matrix.T,
        )
        named = {name: rates[..., k] for k, name in enumerate(scheme.transitions)}
        for k in np.flatnonzero(scheme.charged):
            named[f"{scheme.transitions[k]}: voltage"] = slopes[..., k]
        named = {name: draws for name, draws in named.items() if name not in self.prior_table}
        if structure.free_start and (start := structure.start_probabilities(values)) is not None:
            named |= {f"start[{state}]": start[..., i] for i, state in enumerate(scheme.states)}
        if structure.at_equilibrium and len(structure.conditions) == 1:
            shares = occupancy(scheme.arrange(scheme.rates(values, *structure.conditions[0])))
            named["open_probability"] = shares[..., scheme.class_of > 0].sum(axis=-1)
        return named

    @cached_property
    def _symmetries(self) -> Symmetries:
        return Symmetries(self.structure, self.prior_table)

    @cached_property
    def _peaks(self) -> dict[bool, Peak]:
        return {}

    def search(
        self, starts: Sequence[Floats], use_priors: bool, sweeps: Sequence[Floats] | None = None
    ) -> Peak:
        """Climb from `starts`, on these sweeps or on other currents of the same shape."""
        structure = self.structure if sweeps is None else self.structure.with_sweeps(sweeps)
        return self.bare(structure, self.prior_table).best_peak(starts, use_priors, False)

    def best_peak(self, starts: Sequence[Floats], use_priors: bool, progressbar: bool) -> Peak:
        """Also start from the levels that the user stated, and try other levels as the shut one."""
        stated = modes.at_stated_levels(self.structure, self.prior_table, starts[0])
        best = self._aligned_peak([*starts, *stated], use_priors, progressbar)
        for _ in range(self.structure.patch.channels - 1):
            if not (rivals := modes.rivals(self.structure, self.values(best.free))):
                break
            found = self._aligned_peak([rival.values for rival in rivals], use_priors, progressbar)
            if found.log_density < best.log_density + _SAME_HEIGHT:
                break
            best = found
        return best

    def _aligned_peak(self, starts: Sequence[Floats], use_priors: bool, progressbar: bool) -> Peak:
        """Climb, and climb again for as long as some sweep is better a whole step away."""
        peak = super().best_peak(starts, use_priors, progressbar)
        for _ in range(_MOST_REALIGNMENTS):
            moved = modes.realigned(self.structure, self.prior_table, self.values(peak.free))
            if moved is None:
                break
            peak = super().best_peak([moved], use_priors, progressbar)
        return peak

    def peak(self, *, use_priors: bool = True, progressbar: bool = False) -> Peak:
        if use_priors not in self._peaks:
            peak = super().peak(use_priors=use_priors, progressbar=progressbar)
            values = self.values(peak.free)
            if (canonical := self._symmetries.canonical(values)) is not values:
                peak = self.search([canonical], use_priors)
            self._peaks[use_priors] = peak
        return self._peaks[use_priors]

    def as_reported(self, points: Floats) -> Floats:
        return self._symmetries.nearest(points, self.values(self.peak().free))

    def target(self, progressbar: bool) -> Target:
        target = super().target(progressbar)
        if self.is_extended:
            return target
        peak = self.peak()

        def relabelled(z: Floats) -> Any:
            return self.to_dataset(self.as_reported(self.values(peak.free + z @ peak.root.T)))

        return replace(target, to_dataset=relabelled)
