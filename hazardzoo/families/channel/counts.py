"""Whether another number of channels explains the record better than the stated one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hazardzoo.arrays import Floats
from hazardzoo.errors import HazardzooError
from hazardzoo.families.channel import modes
from hazardzoo.families.channel.guess import AT_ZERO
from hazardzoo.families.channel.structure import ChannelStructure, sweep_frame
from hazardzoo.priors import PriorTable

# One channel more or fewer than this changes the rates by under 5%.
_MOST_CHANNELS = 20


def _without_spikes(structure: ChannelStructure, values: Floats) -> list[Floats]:
    """Blank what lies beyond every level, if it is too brief or too far to be one more level."""
    sweeps = [sweep.copy() for sweep in structure.sweeps]
    for voltage, places in enumerate(structure.parameters.levels):
        means, step = structure.patch.mix @ values[places], abs(structure.step(values, voltage))
        farthest = step + 4 * values[structure.parameters.sds[voltage]].max()
        for i in structure.sweeps_at(voltage):
            flat = sweeps[i] - structure.baseline(values, i)
            beyond = np.maximum(flat - means.max(), means.min() - flat)
            runs = ndimage.label(beyond > step / 2)[0]
            spiky = (np.bincount(runs) < 3) | (np.bincount(runs, beyond > farthest) > 0)
            sweeps[i][(runs > 0) & spiky[runs]] = np.nan
    return sweeps


def _gains(
    structure: ChannelStructure, values: Floats, readings: set[tuple[int, int]]
) -> dict[tuple[int, int], float]:
    """Try each reading: a number of channels, and how many more count as open at every sample."""
    sweeps, old = _without_spikes(structure, values), structure.specification
    height, gains = structure.log_likelihood(values, structure.pack(sweeps)).sum(), {}
    for channels in sorted({channels for channels, _ in readings if channels > 0}):
        arguments = old.arguments | {"channels": channels}
        try:
            other = ChannelStructure(replace(old, arguments=arguments, data=sweep_frame(sweeps)))
        except HazardzooError:
            continue  # It has too many hidden states.
        for by in sorted(by for count, by in readings if count == channels):
            moved: Floats | None = values
            for voltage in range(len(structure.voltages)):
                if moved is not None:
                    moved = modes.shifted(structure, moved, voltage, by, channels)
            if moved is not None:
                gains[channels, by] = float(other.log_likelihood(moved).sum() - height)
    return gains


def concerns(
    structure: ChannelStructure, priors: PriorTable, values: Floats, most_open: int
) -> Iterator[str]:
    """Add or drop a level at either end, and drop all above the `most_open` that were seen."""
    stated = structure.patch.channels
    if stated > _MOST_CHANNELS:
        return
    readings = {(stated + more, by) for more in (-1, 1) for by in (0, more)}
    readings |= {(most_open, 0)} if most_open < stated else set()
    shut, step = values[structure.parameters.levels[0, 0]], structure.step(values, 0)
    away = round(shut / step)
    if zero_tells := (
        stated > 1
        and abs(away) in (1, 2)
        and abs(shut / step - away) < AT_ZERO
        and not modes.stated_levels(structure, priors, 0)
    ):
        readings.add((stated + away, away))
    gains = _gains(structure, values, readings)
    if zero_tells and gains.get((stated + away, away), -np.inf) > -modes.DECISIVE:
        name = list(priors)[structure.parameters.levels[0, 0]]
        yield (
            f"With channels={stated} the shut level is {shut:.3g}, which is {abs(away)} whole "
            f"step(s) from zero. If the baseline is at zero, give channels={stated + away}, which "
            f"changes the rates. If it is not, give {name!r} a prior from the measured baseline."
        )
    elif gains and gains[best := max(gains, key=gains.__getitem__)] > modes.DECISIVE:
        kind, remedy = ("more", "raise") if best[0] > stated else ("fewer", "lower")
        yield (
            f"The patch may hold {kind} channels: channels={best[0]} beats channels={stated} by "
            f"{gains[best]:.0f} in log likelihood, and gives other rates. Unless the channels are "
            f"unlike or not independent, {remedy} `channels`."
        )
