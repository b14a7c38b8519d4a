"""The units that several fits have in common, and their division into folds."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.arrays import Bools
from hazardzoo.core.fit import Fit
from hazardzoo.core.joint.observations import JointObservations
from hazardzoo.core.observations import Observations, Units
from hazardzoo.errors import DataError, HazardzooError, listing
from hazardzoo.io import columns


def require_same_data(observations: Mapping[Any, Observations], *, ordered: bool = False) -> None:
    (first, one), *others = observations.items()
    ours = one.records()
    for name, other in others:
        theirs, problem = other.records(), ""
        if other.kind is not one.kind or set(theirs) != set(ours):
            problem = "their outcomes are of different kinds"
        elif len(absent := ours.index.symmetric_difference(theirs.index, sort=False)):
            problem = f"only one of them has {one.record}(s) {listing(absent.tolist())}"
        elif ordered and not ours.index.equals(theirs.index):
            problem = "their rows are in different orders"
        else:
            aligned = theirs.loc[ours.index, ours.columns]
            differs = ~np.isclose(ours, aligned, rtol=1e-9, atol=0).all(axis=1)
            if differs.any():
                which = listing(ours.index[differs].tolist())
                problem = f"the outcomes of {one.record}(s) {which} differ"
        if problem:
            raise DataError(
                f"{first!r} and {name!r} were fitted to different data: {problem}. Fit both to the "
                "same rows, with the same `id` and time scale."
            )


def _groups(observations: list[Observations], by: Any) -> tuple[str, pd.Series | None]:
    """Return the unit's name, and the group of each of the family's own units, by label."""
    unit, labels = observations[0].unit, observations[0].records().index
    if by is None:
        natural = next(filter(None, (own.natural_grouping() for own in observations)), None)
        return unit, None if natural is None else _groups(observations, natural)[1]
    if observations[0].is_sequence:
        raise HazardzooError("A daily series is predicted day by day, and takes no `by`.")
    if isinstance(by, str):
        found = next((c for own in observations if (c := own.column(by)) is not None), None)
        if found is None:
            raise DataError(
                f"None of the models uses a column {by!r}. Give `by` as a Series or dict, with the "
                f"group of each {observations[0].record}'s label."
            )
        return by, found
    groups = pd.Series(by)
    groups.index, named = (pd.Index(columns.labels(i.to_series())) for i in (groups.index, labels))
    if groups.index.has_duplicates:
        raise DataError(f"`by` must name each {observations[0].record} once.")
    if (absent := groups.reindex(named).isna().to_numpy()).any():
        raise DataError(
            f"`by` has no group for {observations[0].record}(s) {listing(labels[absent].tolist())}."
        )
    return str(groups.name or "group"), groups.reindex(named).set_axis(labels)


def common_units(
    fits: Mapping[Any, Fit], by: Any, folds: int | None, part: Hashable = None
) -> tuple[dict[Any, Observations], dict[Any, Units]]:
    """Check that the fits are of one data set, and give each its view of the same units."""
    whole = {name: fit.model.observations for name, fit in fits.items()}
    if part is not None:
        joint = {n: o.of_part(part) for n, o in whole.items() if isinstance(o, JointObservations)}
        if not joint:
            raise HazardzooError("`part` names a part of a joint model, and no fit here is of one.")
        whole |= joint
    require_same_data(whole)
    every = list(whole.values())
    observations = {n: o.divided(every, folds) if by is None else o for n, o in whole.items()}
    name, groups = _groups(list(observations.values()), by)
    labels = {key: own.records().index for key, own in observations.items()}
    units = {
        key: Units.grouping(name, own if groups is None else groups.loc[own].to_numpy())
        for key, own in labels.items()
    }
    if len(next(iter(units.values()))) < 2:
        raise DataError(f"There is only one {name}, so none can be held out.")
    return observations, units


def assign_folds(
    units: Units, folds: int, is_sequence: bool, rng: np.random.Generator
) -> list[tuple[Bools, Bools]]:
    """Return, for each fold, the units that its fit does not see, and those that it scores."""
    place = np.arange(len(units))
    candidates = place[len(units) // 3 :] if is_sequence else rng.permutation(place)
    if folds > len(candidates):
        raise HazardzooError(
            f"There are {len(candidates)} {units.name}s to hold out, too few for {folds} folds."
        )
    parts = np.array_split(candidates, folds)
    return [(place >= p[0] if is_sequence else np.isin(place, p), np.isin(place, p)) for p in parts]
