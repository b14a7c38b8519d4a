"""Concerns from comparing the idealised record with one that the fitted model makes.

Idealising misses brief events, and the filtered likelihood is approximate, so even the true model
leaves patterns in its residuals. A simulated replicate, idealised alike, shows how large they are.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
from scipy import special, stats

from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.concerns import SIGNIFICANCE
from hazardzoo.families.channel.checks.levels import channel_count
from hazardzoo.families.channel.checks.record import FEWEST_SAMPLES
from hazardzoo.families.channel.idealisation import (
    autocorrelation,
    likeliest_path,
    standardised_errors,
    stays,
)
from hazardzoo.families.channel.structure import ChannelStructure
from hazardzoo.priors import PriorTable

_STRETCHES, _LAGS = 50, 5
# The smallest departures that matter. The first two are in noise sds.
_SPIKE, _WANDER = 6.0, 0.3
# A fit hides a large wander in its noise and among its levels, so it is also judged in steps.
_WANDER_IN_STEPS = 0.04
_CORRELATION, _DWELL_GAP, _START_GAP = 0.1, 0.1, 0.1
_RATE_RATIO = 1.2
_NOISE_REMEDIES = {
    "white": "Describe the recording filter with `bessel`, estimate it with taps=3, or use "
    "noise='ar' if the edges of openings are sharp.",
    "ar": "Raise `order`, or use noise='filtered' if the edges of openings are rounded.",
    "filtered": "Estimate the filter, with more `taps` if you already do; raise `order`; or thin "
    "the record with Sweeps.decimate.",
}


def idealised(structure: ChannelStructure, values: Floats) -> pd.DataFrame:
    """Idealise, and add each sample's stretch of time, and its step and errors in noise sds."""
    patch, named = structure.patch, structure.parameters
    table = likeliest_path(structure, values)
    sweep, level = table["sweep"].to_numpy(), patch.level_of[table["state"].cat.codes]
    voltage = structure.voltage_of[structure.condition_of][sweep]
    means = values[named.levels] @ patch.mix.T
    sd = np.sqrt(patch.variances(values[named.sds])[voltage, level])
    error = (table["current"] - table["level"]).to_numpy()
    flat = error + means[voltage, level]
    outside = np.maximum(flat - means.max(axis=1)[voltage], means.min(axis=1)[voltage] - flat)
    size = max(FEWEST_SAMPLES, len(table) // _STRETCHES)
    pieces = [np.arange(n) * max(n // size, 1) // n for n in map(len, structure.sweeps)]
    return table.assign(
        voltage=voltage,
        condition=structure.condition_of[sweep],
        stretch=np.concatenate([np.diff(piece, prepend=-1) for piece in pieces]).cumsum(),
        step=np.ptp(values[named.levels], axis=1)[voltage] / sd,
        error=error / sd,
        outside=outside / sd,
        residual=np.concatenate(standardised_errors(structure, values)),
    )


def _replicates(structure: ChannelStructure, values: Floats) -> Iterator[pd.DataFrame]:
    """Simulate and idealise, with a fixed seed so that the verdict is fixed too."""
    rng = np.random.default_rng(2718)
    while True:
        yield idealised(structure.rebuilt(structure.simulate(values, rng)), values)


def concerns(
    structure: ChannelStructure, priors: PriorTable, values: Floats, seen: pd.DataFrame
) -> list[str]:
    """Judge the gating only if the levels and noise pass, since those make the idealisation."""
    if seen["residual"].count() < FEWEST_SAMPLES:
        return []
    replicates = _replicates(structure, values)
    expected = next(replicates)
    spikes, found = list(_spikes(seen, expected)), list(_unvisited(structure, seen, expected))
    found += [*_wander(structure, seen, expected), *_correlation(structure, seen, expected)]
    if found or structure.thinning > 1:
        return spikes + found
    # A level that is seldom reached, and that `channels` leaves out, looks like spikes.
    recount = channel_count(structure, priors, values, int(seen["open_channels"].max()))
    if spikes:
        return [*recount, *spikes]
    # One condition may hold few transitions, so the model's share of the chance is averaged down.
    more = islice(replicates, 3 if len(structure.conditions) > 1 else 0)
    return (
        list(_start(structure, seen, expected))
        or list(_activity(structure, seen, [expected, *more]))
        or list(_dwell_times(structure, seen, expected))
        or list(recount)
    )


def _spikes(seen: pd.DataFrame, expected: pd.DataFrame) -> Iterator[str]:
    spikes = seen[seen["outside"] > _SPIKE]
    if len(spikes) <= 5 * (expected["outside"] > _SPIKE).sum():
        return
    # They matter if they could pass for a share of the openings, or inflate a level's noise.
    openings = (seen["open_channels"].diff() > 0).sum()
    inflation = (spikes["error"] ** 2).groupby(spikes["open_channels"]).sum()
    most = (inflation / seen["open_channels"].value_counts()).max()
    if len(spikes) > 0.02 * openings or most > 0.1:
        worst = spikes.loc[spikes["outside"].idxmax()]
        yield (
            f"There are transients or spikes: {len(spikes):,} sample(s) lie over {_SPIKE:g} noise "
            f"sds beyond every level. The farthest is {worst['current']:.3g}, at "
            f"{worst['time']:.4g} s in sweep {worst['sweep']}. They pass for openings and inflate "
            "the noise. Set them to NaN, or cut them out with Sweeps.between; if they are stacked "
            "openings, raise `channels`."
        )


def _wander(
    structure: ChannelStructure, seen: pd.DataFrame, expected: pd.DataFrame
) -> Iterator[str]:
    def variance(table: pd.DataFrame) -> float:
        means = table["error"].clip(-3, 3).groupby(table["stretch"]).transform("mean")
        return float(means.var())

    sizes = seen.groupby("stretch")["error"].count()
    count = sizes.sum() ** 2 / (sizes**2).sum()
    found, usual = variance(seen), variance(expected)
    least = min(_WANDER, _WANDER_IN_STEPS * seen["step"].mean())
    if found > usual + least**2 and stats.f.sf(found / usual, count - 1, count - 1) < SIGNIFICANCE:
        yield (
            "The baseline wanders: the mean residual of stretches of "
            f"{sizes.median() * structure.dt:.2g} s varies by {np.sqrt(found - usual):.2f} noise "
            "sds, and more may have been taken for gating or noise. Use drift=True for a steady "
            "slope, and baseline='sweep' for offsets between sweeps. Otherwise subtract the "
            "baseline first, or cut the record into short sweeps with Sweeps.between and give "
            "baseline='sweep', drift='sweep'."
        )


def _correlation(
    structure: ChannelStructure, seen: pd.DataFrame, expected: pd.DataFrame
) -> Iterator[str]:
    def correlations(table: pd.DataFrame) -> Floats:
        # Spikes and slow wander are judged on their own.
        residual = table["residual"].clip(-4, 4)
        local = residual - residual.groupby(table["stretch"]).transform("mean")
        ends = np.flatnonzero(np.diff(table["sweep"])) + 1
        return autocorrelation(np.split(local.to_numpy(), ends), _LAGS)

    found, usual = correlations(seen), correlations(expected)
    chance = stats.norm.isf(SIGNIFICANCE / _LAGS / 2) * np.sqrt(2 / seen["residual"].count())
    excess = np.minimum(abs(found), abs(found - usual))
    if excess[lag := int(excess.argmax())] > max(_CORRELATION, chance):
        yield (
            f"The residuals are autocorrelated: {found[lag]:.2f} at lag {lag + 1}, where the model "
            f"expects {usual[lag]:.2f}. The intervals are then too narrow, and noise can pass for "
            f"brief events. {_NOISE_REMEDIES[structure.noise]} Mains hum, or a sublevel that the "
            "scheme lacks, has the same effect: see plot_residuals() and plot_trace()."
        )


def no_memory(seen: pd.DataFrame) -> Iterator[str]:
    count = seen["open_channels"].to_numpy(float)
    if count.std() and (memory := autocorrelation([count], 1)[0]) < _CORRELATION:
        yield (
            f"The level of one sample says nothing about the next (a correlation of {memory:.2f}). "
            "Either the gating is too fast for `dt`, or the openings are spikes, or the record is "
            "not a current in time order: a list of dwell times, for example, is not."
        )


def _unvisited(
    structure: ChannelStructure, seen: pd.DataFrame, expected: pd.DataFrame
) -> Iterator[str]:
    channels = structure.patch.channels

    def reached(table: pd.DataFrame) -> Ints:
        """Count the stretches in which each level is entered, because entries come in bursts."""
        entries = table.loc[table["open_channels"].diff() != 0, ["stretch", "open_channels"]]
        return np.bincount(entries.drop_duplicates()["open_channels"], minlength=channels + 1)

    found, usual = reached(seen), reached(expected)
    p_values = np.where(usual > 3 * found, stats.binom.cdf(found, found + usual, 0.5), 1.0)
    if channels > 1 and p_values[count := int(p_values.argmin())] < SIGNIFICANCE:
        yield (
            f"With channels={channels}, the model reaches {count} open at once in {usual[count]} "
            f"stretches of the record, but that is seen in {found[count]}. The patch may hold "
            "fewer channels, or they may not be independent. Lower `channels`, and compare the "
            "fits with hz.compare."
        )


def _start(
    structure: ChannelStructure, seen: pd.DataFrame, expected: pd.DataFrame
) -> Iterator[str]:
    """Compare the first samples of the sweeps, where a step would show."""
    if len(structure.sweeps) < 10:
        return
    early = (t[t["time"] < 3 * structure.dt].groupby("sweep") for t in (seen, expected))
    found, usual = (sweeps["open_channels"].mean() / structure.patch.channels for sweeps in early)
    error = np.sqrt((found.var() + usual.var()) / len(found))
    if abs(found.mean() - usual.mean()) > max(_START_GAP, stats.norm.isf(SIGNIFICANCE / 2) * error):
        yield (
            f"At the start of a sweep {found.mean():.0%} of the channels are open, where the model "
            f"expects {usual.mean():.0%}. If the sweeps follow a step, give start='free' or the "
            "state that they start in."
        )


def _dwell_times(
    structure: ChannelStructure, seen: pd.DataFrame, expected: pd.DataFrame
) -> Iterator[str]:
    whole = (stays(table, structure.dt).query("complete") for table in (seen, expected))
    found, usual = (dict(list(table.groupby("open_channels")["duration"])) for table in whole)
    shared = sorted(found.keys() & usual.keys())
    for count in shared:
        if min(len(found[count]), len(usual[count])) < 10:
            continue
        test = stats.ks_2samp(found[count], usual[count], method="asymp")
        if test.pvalue < SIGNIFICANCE / len(shared) and test.statistic > _DWELL_GAP:
            limit, kind = test.statistic_location, f"stays with {count} channel(s) open"
            if structure.patch.channels == 1:
                kind = "open times" if count else "shut times"
            yield (
                f"The dwell times do not fit the scheme: of the {kind}, "
                f"{np.mean(found[count] <= limit):.0%} last {limit:.2g} s or less, where the model "
                f"expects {np.mean(usual[count] <= limit):.0%}. The rates are then averages over "
                "states or periods that differ. See plot_dwell_times(); add a state, or fit a "
                "steady part of the record. Blanked stretches, and spikes of an opening's size, "
                "have the same effect: set them to NaN."
            )
            return


def _tallies(table: pd.DataFrame, channels: int) -> pd.DataFrame:
    """Count each stretch's transitions, and the samples that its channels spend open and shut."""
    change = table.groupby("sweep")["open_channels"].diff()
    table = table.assign(change=change).dropna(subset="current")
    return (
        table[["condition", "stretch"]]
        .assign(
            openings=table["change"].clip(lower=0),
            shuttings=-table["change"].clip(upper=0),
            open=table["open_channels"],
            shut=channels - table["open_channels"],
        )
        .groupby(["condition", "stretch"])
        .sum()
    )


def _rate_gap(pair: list[pd.DataFrame], events: str, exposure: str) -> float:
    """Return the deviance between two tallies' rates, or 0 if they are too close to matter."""
    totals, times = (np.array([t[name].sum() for t in pair]) for name in (events, exposure))
    if not (totals.any() and times.all()):
        return 0.0
    if (rates := totals / times).max() < _RATE_RATIO * rates.min():
        return 0.0
    # Bursts make the counts vary more than Poisson's.
    errors = (t[events] - r * t[exposure] for t, r in zip(pair, rates, strict=True))
    scatter = sum((error**2).sum() for error in errors)
    deviance = 2 * special.rel_entr(totals, times * totals.sum() / times.sum()).sum()
    return float(deviance / max(scatter / totals.sum(), 1))


def _activity(
    structure: ChannelStructure, seen: pd.DataFrame, replicates: list[pd.DataFrame]
) -> Iterator[str]:
    """Compare two rates, which between them set the open share and the number of transitions."""
    real, *simulated = (_tallies(table, structure.patch.channels) for table in (seen, *replicates))
    tallies = [real, pd.concat(simulated)]
    pairs, remedy = {"": tallies}, "Check any rate that you fixed, tied or gave a prior, in 1/s."
    if len(structure.conditions) > 1:
        remedy += (
            " Check the scheme's `concentration` and `voltage` too: a rate may lack a dependence, "
            "or binding may take another number of steps. Fitting each condition alone shows how "
            "the rates vary."
        )
        for k, condition in enumerate(structure.conditions):
            pairs[f" at {condition.describe(' and ')}"] = [tally.loc[[k]] for tally in tallies]
    gaps = {
        where: max(_rate_gap(pair, "openings", "shut"), _rate_gap(pair, "shuttings", "open"))
        for where, pair in pairs.items()
    }
    where = max(gaps, key=gaps.__getitem__)
    if gaps[where] > stats.chi2.isf(SIGNIFICANCE / len(gaps) / 2, 1):
        found, usual = (
            f"{total['open'] / (total['open'] + total['shut']):.1%} of the time, with "
            f"{total['openings'] / copies:,.0f} opening(s)"
            for total, copies in zip(
                (t.sum() for t in pairs[where]), (1, len(replicates)), strict=True
            )
        )
        yield (
            f"The rates do not fit the record{where}: a channel is open for {found}, where a "
            f"simulation of the model gives {usual}. {remedy}"
        )
